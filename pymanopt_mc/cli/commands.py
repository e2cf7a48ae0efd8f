"""What each command does."""

import errno
import glob
import os
import sys
import warnings
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

import pymanopt_mc as mc
from pymanopt_mc.atomic import atomic_write
from pymanopt_mc.cli import summary
from pymanopt_mc.cli.cluster import cluster_table
from pymanopt_mc.errors import require, warn
from pymanopt_mc.io.options import Options
from pymanopt_mc.io.pairs import Axis, read_pairs
from pymanopt_mc.io.reader import read_table
from pymanopt_mc.io.table import Table
from pymanopt_mc.io.write import Output, check_size, output_format, write
from pymanopt_mc.methods.baselines import column_means

_FIT_OPTIONS = ("tolerance", "max_iterations", "max_time", "offsets", "standardize")
_PLOT_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def complete(arguments: Namespace) -> None:
    """Fit a table, write what was asked for, and print a summary."""
    outputs = [arguments.output, arguments.model, arguments.plot, arguments.checkpoint]
    if arguments.scheduler is not None:
        _check_outputs(arguments, glob.glob(arguments.table), outputs)
        with cluster_table(arguments, _reading(arguments)) as table:
            _complete_table(arguments, table)
        return
    _check_outputs(arguments, [arguments.table], outputs)
    if arguments.plot:
        _check_plot(arguments.plot)
    if arguments.threads is not None:
        mc.set_threads(arguments.threads)
    _complete_table(arguments, read_table(arguments.table, _reading(arguments)))


def _complete_table(arguments: Namespace, table: Table) -> None:
    observations = table.observations
    if arguments.output and table.is_wide:
        check_size(arguments.output, observations.shape)

    scores, tested = {}, None
    if arguments.holdout is not None:
        train, test = observations.split(arguments.holdout, random_state=arguments.seed)
        with warnings.catch_warnings(record=True) as caught:
            # Hidden cells may leave rows empty; the final fit warns of what the data lack.
            warnings.simplefilter("ignore", mc.DataWarning)
            trial = _fit(train, arguments)
            scores = {
                "holdout_cells": len(test),
                "holdout_rmse": trial.rmse(test),
                "baseline_rmse": column_means(train).rmse(test),
            }
        for warning in caught:
            warn(f"in the held-out test: {warning.message}", warning.category)
        tested = trial, test
    # Resuming the trial from the checkpoint would show it the hidden cells.
    completion = _fit(observations, arguments, checkpoint=arguments.checkpoint)

    if arguments.model:
        completion.save(arguments.model)
    if arguments.output:
        write(arguments.output, table.completed(completion))
    if arguments.plot:
        from pymanopt_mc.plots import overview

        figure = overview(completion, observations, held_out=tested)
        with atomic_write(arguments.plot) as file:
            figure.savefig(file, format=Path(arguments.plot).suffix[1:].lower())
    report = summary.as_json if arguments.json else summary.as_text
    stream = sys.stderr if arguments.output == "-" else sys.stdout
    text = report(arguments, table, completion, scores)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _fit(observations: mc.Observations, arguments: Namespace, **more: Any) -> mc.Completion:
    options = {name: getattr(arguments, name) for name in _FIT_OPTIONS} | more
    return mc.complete(
        observations,
        arguments.rank,
        method=arguments.method,
        random_state=arguments.seed,
        **{name: value for name, value in options.items() if value is not None},
    )


def predict(arguments: Namespace) -> None:
    """Write a prediction for each listed pair, in their order."""
    _check_outputs(arguments, [arguments.model, arguments.pairs], [arguments.output])
    completion = mc.load(arguments.model)
    output, (rows, columns) = read_pairs(arguments.pairs, _reading(arguments), _axes(completion))
    if arguments.std:
        values, deviations = completion.predict(rows, columns, return_std=True)
        output = output.beside(prediction=values, std=deviations)
    else:
        output = output.beside(prediction=completion.predict(rows, columns))
    write(arguments.output or "-", output)


def top(arguments: Namespace) -> None:
    """Write the best columns for a row, best first."""
    _check_outputs(arguments, [arguments.model, arguments.exclude], [arguments.output])
    completion = mc.load(arguments.model)
    rows, columns = _axes(completion)
    row = rows.match([arguments.label])[0]
    seen = set()
    if arguments.exclude:
        table = read_table(arguments.exclude, _reading(arguments)).observations
        index = Axis("row", table.row_labels, table.shape[0]).position(arguments.label)
        if index < 0:
            message = f"{arguments.exclude} has no row {arguments.label!r}, so nothing is left out"
            warn(message, mc.DataWarning)
        cells = table.columns[table.rows == index]
        labels = cells if table.column_labels is None else table.column_labels[cells]
        seen = {columns.position(label) for label in labels.tolist()}
    # The table's labels may differ in type from the model's, so they are compared as typed.
    best, values = completion.top(row, arguments.n + len(seen) * (arguments.n > 0))
    kept = np.flatnonzero([columns.position(label) not in seen for label in best])[: arguments.n]
    write(arguments.output or "-", Output.new(["column", "prediction"], [best[kept], values[kept]]))


COMMANDS = {"complete": complete, "predict": predict, "top": top}


def _axes(completion: mc.Completion) -> tuple[Axis, Axis]:
    m, n = completion.shape
    return Axis("row", completion.row_labels, m), Axis("column", completion.column_labels, n)


def _reading(arguments: Namespace) -> Options:
    given = {f.name: getattr(arguments, f.name) for f in fields(Options) if f.name in arguments}
    return Options(**given, shell=True)


def _check_outputs(arguments: Namespace, inputs: list[str], outputs: list[str]) -> None:
    """Find out before the work whether its results can be written."""
    if arguments.output:
        output_format(arguments.output)
    files = [path for path in outputs if path not in (None, "-")]
    if len({os.path.realpath(path) for path in files}) < len(files):
        raise ValueError("two outputs name the same file; give each its own")
    for path in files:
        folder = os.path.dirname(os.path.realpath(path))
        if os.path.isdir(path or "."):
            raise ValueError(f"cannot write {path!r}: it is a folder")
        if not os.path.isdir(folder):
            raise ValueError(f"cannot write {path}: there is no folder {folder}")
        is_device = os.path.exists(path) and not os.path.isfile(path)
        if not (is_device or os.access(folder, os.W_OK)):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
        if not arguments.overwrite and any(_is_same_file(path, each) for each in inputs if each):
            raise ValueError(f"{path} is an input. Choose another name, or add --overwrite.")


def _is_same_file(output: str, source: str) -> bool:
    try:
        read = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
        return os.path.isfile(output) and os.path.samestat(os.stat(output), read)
    except OSError:
        return False


def _check_plot(path: str) -> None:
    if Path(path).suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"cannot draw {path}: its name must end in {', '.join(_PLOT_FORMATS)}")
    require("matplotlib", "plot")
