"""What each command does."""

import errno
import glob
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path

import pymanopt_mc as mc
from pymanopt_mc.atomic import atomic_write
from pymanopt_mc.cli import outputs, scores, summary
from pymanopt_mc.cli.cluster import cluster_table
from pymanopt_mc.cli.fitting import Job, check_flags, key_columns, make_job
from pymanopt_mc.cli.top import all_lists, one_list
from pymanopt_mc.errors import check_memory, require, warn
from pymanopt_mc.io.options import Options
from pymanopt_mc.io.pairs import Axis, read_clicks, read_pairs
from pymanopt_mc.io.reader import read_grid, read_table
from pymanopt_mc.io.write import check_size, output_format, write

_PLOT_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def complete(arguments: Namespace) -> None:
    """Fit a table, write what was asked for, and print a summary."""
    check_flags(arguments)
    tables = [arguments.output, arguments.std, arguments.outliers]
    others = [arguments.model, arguments.plot, arguments.checkpoint]
    features = [arguments.row_features, arguments.column_features]
    if arguments.implicit:
        vars(arguments).setdefault("duplicates", "sum")
    if arguments.scheduler is not None:
        _check_files(arguments, [*glob.glob(arguments.table), *features], tables, others)
        with cluster_table(arguments, _reading(arguments)) as table:
            _complete(arguments, make_job(arguments, table))
        return
    _check_files(arguments, [arguments.table, *features], tables, others)
    if arguments.plot:
        _check_plot(arguments.plot)
    if arguments.threads is not None:
        mc.set_threads(arguments.threads)
    if arguments.implicit:
        table = read_clicks(arguments.table, _reading(arguments))
    else:
        interpret = partial(read_grid, needs_numbers=not (arguments.categories or arguments.types))
        table = read_table(arguments.table, _reading(arguments), interpret)
    _complete(arguments, make_job(arguments, table))


def _complete(arguments: Namespace, job: Job) -> None:
    data, is_wide = job.data, job.table.is_wide
    if is_wide:
        m, n = data.shape
        for path, copies in (arguments.output, arguments.draws or 1), (arguments.std, 1):
            if path:
                check_size(path, (copies * m, n))
        if arguments.draws:
            check_memory(8.0 * arguments.draws * m * n, f"{arguments.draws:,} draws of this table")

    found: scores.Scores = {}
    tested = None
    if arguments.holdout is not None:
        with warnings.catch_warnings(record=True) as caught:
            # Hidden cells may leave rows empty; the final fit warns of what the data lack.
            warnings.simplefilter("ignore", mc.DataWarning)
            found, tested = _test(job, arguments.holdout, arguments.seed)
        for warning in caught:
            warn(f"in the held-out test: {warning.message}", warning.category)
    # Resuming the trial from the checkpoint would show it the hidden cells.
    completion = mc.complete(data, **job.options, checkpoint=arguments.checkpoint)

    _write_results(arguments, job, completion)
    if arguments.plot:
        from pymanopt_mc.plots import overview

        figure = overview(completion, data, held_out=tested)
        with atomic_write(arguments.plot) as file:
            figure.savefig(file, format=Path(arguments.plot).suffix[1:].lower())
    found["train_rmse"] = None
    if not arguments.implicit:
        found["train_rmse"] = scores.rmse(completion, data, scores.categories(completion))
        found |= scores.expected(
            completion, data, is_wide, arguments.seed, job.unfilled(completion)
        )
    report = summary.as_json if arguments.json else summary.as_text
    is_piped = "-" in (arguments.output, arguments.std, arguments.outliers)
    stream = sys.stderr if is_piped else sys.stdout
    text = report(arguments, job, completion, found)
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def _test(
    job: Job, fraction: float, seed: int
) -> tuple[scores.Scores, tuple[mc.Completion, mc.Observations] | None]:
    """The scores on hidden cells, and what a plot needs of them."""
    if job.options.get("implicit"):
        return scores.ranking(job.data, fraction, job.options), None
    train, test = job.data.split(fraction, random_state=seed)
    trial = mc.complete(train, **job.options)
    return scores.held_out(trial, job.data, train, test, job.table.is_wide), (trial, test)


def _write_results(arguments: Namespace, job: Job, completion: mc.Completion) -> None:
    if arguments.model:
        completion.save(arguments.model)
    if arguments.draws:
        copies = outputs.draws(job, completion, arguments.draws, arguments.seed)
        write(arguments.output, next(copies), copies)
    elif arguments.output:
        write(arguments.output, outputs.completed(job, completion))
    if arguments.std:
        write(arguments.std, outputs.deviations(job, completion))
    if arguments.outliers:
        write(arguments.outliers, outputs.outliers(completion))


def predict(arguments: Namespace) -> None:
    """Write a prediction for each listed pair, in their order."""
    _check_files(arguments, [arguments.model, arguments.pairs], [arguments.output])
    completion = mc.load(arguments.model)
    if arguments.std and _is_implicit(completion):
        raise ValueError("--std does not work for a model of clicks, which only ranks the cells")
    output, (rows, columns) = read_pairs(arguments.pairs, _reading(arguments), _axes(completion))
    if arguments.std:
        values, deviations = outputs.predictions(completion, rows, columns)
        output = output.beside(prediction=values, std=deviations)
    else:
        output = output.beside(prediction=completion.predict(rows, columns))
    write(arguments.output or "-", output)


def top(arguments: Namespace) -> None:
    """Write the best columns for a row or for all, best first."""
    if arguments.all == (arguments.label is not None):
        raise ValueError("either ROW or --all is required, and not both")
    _check_files(arguments, [arguments.model, arguments.exclude], [arguments.output])
    completion, name, seen = mc.load(arguments.model), arguments.exclude, None
    if name:
        if _is_implicit(completion):
            vars(arguments).setdefault("duplicates", "sum")
        read = read_clicks if _is_implicit(completion) else read_table
        seen = read(name, _reading(arguments)).observations
    path = arguments.output or "-"
    if arguments.all:
        m, n = completion.shape
        check_size(path, (m * min(arguments.n, n), 4))
        lists = all_lists(completion, arguments.n, seen, name)
        write(path, next(lists), lists)
    else:
        write(path, one_list(completion, arguments.label, arguments.n, seen, name))


COMMANDS = {"complete": complete, "predict": predict, "top": top}


def _axes(completion: mc.Completion) -> tuple[Axis, Axis]:
    m, n = completion.shape
    return Axis("row", completion.row_labels, m), Axis("column", completion.column_labels, n)


def _is_implicit(completion: mc.Completion) -> bool:
    return completion._posterior.scores_only


def _reading(arguments: Namespace) -> Options:
    given = {f.name: getattr(arguments, f.name) for f in fields(Options) if f.name in arguments}
    given |= {"keys": tuple(key_columns(arguments).values()), "shell": True}
    for option, flag in ("clicks", "implicit"), ("censored", "censored"):
        given[option] = bool(vars(arguments).get(flag))
    return Options(**given)


def _check_files(
    arguments: Namespace, inputs: list[str], tables: list[str], others: Sequence[str] = ()
) -> None:
    """Find out before the work whether its results can be written."""
    for path in filter(None, tables):
        output_format(path)
    for paths, stream in (inputs, "input"), (tables, "output"):
        if paths.count("-") > 1:
            raise ValueError(f"only one file can be standard {stream}; give the others names")
    files = [path for path in (*tables, *others) if path not in (None, "-")]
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
