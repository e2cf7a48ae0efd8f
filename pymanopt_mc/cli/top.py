"""The lists that `top` writes."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.errors import DataWarning, warn
from pymanopt_mc.io.pairs import Axis
from pymanopt_mc.io.write import Output
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.sampling import Observations
from pymanopt_mc.sampling.labels import Labels

# The lines that are made and written at a time, which bounds the memory.
_LINES = 2**18


def one_list(
    completion: Completion, label: str, n: int, table: Observations | None, name: str
) -> Output:
    """A row's best columns, without those that it has in a table of this name."""
    row, seen = Axis("row", completion.row_labels, completion.shape[0]).match([label]), None
    if table is not None:
        places = np.full(table.shape[0], -1)
        if (found := Axis("row", table.row_labels, table.shape[0]).position(label)) < 0:
            warn(f"{name} has no row {label!r}, so nothing is left out", DataWarning)
        elif completion.row_labels is None:
            places[found] = row[0]
            seen = _seen(completion, table, places, None, name)
        else:
            places[found] = 0
            seen = _seen(completion, table, places, row, name)
    columns, values = completion.top(row[0], n, exclude=seen)
    return Output.new(["column", "prediction"], [columns, values])


def all_lists(
    completion: Completion, n: int, table: Observations | None, name: str
) -> Iterator[Output]:
    """Every row's best columns, some rows at a time."""
    m, labels, seen = completion.shape[0], completion.row_labels, None
    if table is not None:
        places = Axis("row", labels, m).positions(table.row_labels, table.shape[0])
        if (places < 0).all():
            warn(f"{name} has none of the model's rows, so nothing is left out", DataWarning)
        seen = _seen(completion, table, places, labels, name)
    rows = np.arange(m) if labels is None else labels
    step = _LINES // max(min(n, completion.shape[1]), 1) + 1
    for start in range(0, m, step):
        columns, values = completion.top(rows[start : start + step], n, exclude=seen)
        i, ranks = kept = np.nonzero(values > -np.inf)
        lines = [rows[start + i], ranks + 1, columns[kept], values[kept]]
        yield Output.new(["row", "rank", "column", "prediction"], lines)


def _seen(
    completion: Completion,
    table: Observations,
    places: NDArray[np.intp],
    row_labels: Labels,
    name: str,
) -> Observations | None:
    """A table's cells, with its rows at these places, and its columns at the model's."""
    (m, n), labels = completion.shape, completion.column_labels
    # The table's labels may differ in type from the model's, so they are compared as typed.
    columns = Axis("column", labels, n).positions(table.column_labels, table.shape[1])
    if (columns < 0).all():
        warn(f"{name} has none of the model's columns, so nothing is left out", DataWarning)
    i, j = places[table.rows], columns[table.columns]
    kept = (i >= 0) & (j >= 0)
    if completion._posterior.scores_only:
        kept &= table.values > 0
    if not kept.any():
        return None
    return Observations(
        i[kept],
        j[kept],
        table.values[kept],
        (m if row_labels is None else len(row_labels), n),
        duplicates="last",
        row_labels=row_labels,
        column_labels=labels,
    )
