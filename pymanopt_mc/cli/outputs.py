"""The tables that `complete` writes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.cli.fitting import Job
from pymanopt_mc.cli.scores import categories
from pymanopt_mc.io.write import Output
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.model.contract import dense


def completed(job: Job, completion: Completion) -> Output:
    """The table with its gaps filled, or a long table's entries with their predictions."""
    output = job.table.completed(completion)
    if job.texts:
        output = _with_fills(job, output, completion.to_dense())
    return _without_empty(job, completion, output)


def _without_empty(job: Job, completion: Completion, output: Output) -> Output:
    """Leave the empty columns as they were read, since nothing says what they hold."""
    if not (unfilled := job.unfilled(completion)):
        return output
    places = set(np.take(job.places, unfilled).tolist())
    return replace(output, numbers={j: x for j, x in output.numbers.items() if j not in places})


def _with_fills(job: Job, output: Output, fills: Matrix) -> Output:
    """A wide table with these values in its gaps."""
    given = dense(job.data, job.data.shape[1])
    frame, numbers = output.frame.copy(deep=False), {}
    for place, known, values in zip(job.places, given.T, fills[: len(given)].T, strict=False):
        gaps = np.isnan(known)
        if place in job.texts:
            # A gap copies a cell of its level, and so has the column's own spelling and type.
            levels, firsts = np.unique(known, return_index=True)
            rows = np.arange(len(frame))
            rows[np.flatnonzero(gaps)] = firsts[np.searchsorted(levels, values[gaps])]
            frame[place] = frame[place].take(rows).set_axis(frame.index)
        else:
            sign = output.numbers[place][2] if output.numbers else "{}"
            numbers[place] = np.where(gaps, values, known), gaps, sign
    return replace(output, frame=frame, numbers=numbers)


def draws(job: Job, completion: Completion, count: int, seed: int) -> Iterator[Output]:
    """Copies of a wide table with their gaps drawn at random, each after a column of its number."""
    output = _bare(job, job.table.completed(completion))
    names = ["draw", *output.names] if output.names else None
    for number, drawn in enumerate(completion.draws(job.data, count, random_state=seed), 1):
        copy = _without_empty(
            job, completion, _with_fills(job, output, dense(drawn, drawn.shape[1]))
        )
        frame = pd.concat([pd.Series(number, copy.frame.index), copy.frame], axis=1)
        numbers = {place + 1: column for place, column in copy.numbers.items()}
        yield Output(
            frame.set_axis(range(frame.shape[1]), axis=1), names, copy.dialect, numbers=numbers
        )


def deviations(job: Job, completion: Completion) -> Output:
    """A wide table with each gap's standard deviation, or a long one with a column of them."""
    output = job.table.completed(completion)
    if not job.table.is_wide:
        pairs = job.table.pairs() if job.table.pairs else (output.frame[0], output.frame[1])
        return output.beside(std=predictions(completion, *pairs)[1])
    gaps = np.isnan(dense(job.data, job.data.shape[1]))
    table, (rows, columns) = np.zeros(gaps.shape), np.nonzero(gaps)
    table[gaps] = completion._posterior.deviation(rows, columns)
    table[gaps & categories(completion)[: gaps.shape[1]]] = np.nan
    numbers = {
        place: (values, np.ones(len(values), bool), "{}")
        for place, values in zip(job.places, table.T, strict=True)
        if place not in job.texts
    }
    return _without_empty(job, completion, replace(_bare(job, output), numbers=numbers))


def _bare(job: Job, output: Output) -> Output:
    """A wide table without its titles, totals and notes."""
    return replace(output, frame=output.frame.iloc[: job.data.shape[0]], above=(), below=())


def outliers(completion: Completion) -> Output:
    """The cells that the fit left out, with what it expected there."""
    rows, columns, values = completion._posterior.outliers
    order = np.lexsort((columns, rows))
    cells = [
        positions[order] if labels is None else labels[positions[order]]
        for positions, labels in (
            (rows, completion.row_labels),
            (columns, completion.column_labels),
        )
    ]
    names = ["row", "column", "value", "prediction", "std"]
    return Output.new(names, [*cells, values[order], *predictions(completion, *cells)])


def predictions(completion: Completion, rows: Any, columns: Any) -> tuple[NDArray[Any], Any]:
    """The cells' predictions and standard deviations, of which a category has none."""
    values, spreads = completion.predict(rows, columns, return_std=True)
    return values, np.where(
        categories(completion)[completion._axes[1].find(columns)], np.nan, spreads
    )
