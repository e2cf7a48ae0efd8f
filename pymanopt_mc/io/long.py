"""Long tables: a line of the file is one entry of the matrix."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.errors import DuplicateError
from pymanopt_mc.io import cells
from pymanopt_mc.io.grid import Grid
from pymanopt_mc.io.layout import Entries
from pymanopt_mc.io.numbers import as_matrix, parse, warn_of_gap_codes
from pymanopt_mc.io.table import Table
from pymanopt_mc.io.write import Output
from pymanopt_mc.sampling import Observations
from pymanopt_mc.threads import get_threads

if TYPE_CHECKING:
    from pymanopt_mc.model.completion import Completion


def read_long(grid: Grid, entries: Entries) -> Table:
    """Number the labels in sorted order, and take the value of each line."""
    frame, options = grid.without_totals(entries.frame), grid.options
    (rows, row_labels), (columns, column_labels) = _keys(grid, frame, entries.row, entries.column)
    roles = {"rows": entries.row, "columns": entries.column, "values": entries.value}
    if entries.weight is not None:
        roles["weights"] = entries.weight
    parsed = parse(grid, frame, list(roles.values())[2:])
    values, *rest = as_matrix(grid, parsed).T
    if np.isnan(values).all():
        raise ValueError(f"{grid.name} has nothing observed: {grid.title(entries.value)} is empty")
    weights = None
    if entries.weight is not None:
        weights = np.where(np.isnan(values), 0.0, rest[0])
        if (wrong := ~(weights >= 0)).any():
            raise grid.error(int(np.argmax(wrong)), "the weight is missing or negative")
    warn_of_gap_codes(grid, values, columns, lambda j: repr(str(column_labels[j])))

    try:
        observations = Observations(
            rows,
            columns,
            values,
            (len(row_labels), len(column_labels)),
            weights=weights,
            duplicates=options.duplicates,
            row_labels=row_labels,
            column_labels=column_labels,
        )
    except DuplicateError as error:
        row = f"{grid.name_of(entries.row) or 'row'} {error.row}"
        column = f"{grid.name_of(entries.column) or 'column'} {error.column}"
        raise grid.error(
            error.second,
            f"{row} and {column} are given again (first on "
            f"{grid.sheet.where(grid.start + error.first)}). "
            f"Use {options.spell('duplicates', 'mean', 'last')}.",
        ) from None

    return _table(grid, roles, observations, (rows, columns, values))


def read_counts(grid: Grid, row: int, column: int) -> Table:
    """Take the number of lines that name each pair of labels as its value."""
    frame = grid.entries([row, column], [])
    (rows, row_labels), (columns, column_labels) = _keys(grid, frame, row, column)
    n = len(column_labels)
    pairs, counts = np.unique(rows.astype(np.int64) * n + columns, return_counts=True)
    lines = pairs // n, pairs % n, counts
    observations = Observations(*lines, row_labels=row_labels, column_labels=column_labels)
    return _table(grid, {"rows": row, "columns": column}, observations, lines)


def _keys(grid: Grid, frame: pd.DataFrame, *keys: int) -> list[tuple[NDArray[Any], NDArray[Any]]]:
    with ThreadPoolExecutor(get_threads()) as pool:
        return list(pool.map(partial(encode, grid, frame), keys))


def _table(
    grid: Grid, roles: dict[str, int], observations: Observations, lines: tuple[NDArray[Any], ...]
) -> Table:
    notes = [*grid.describe(), "long"]
    notes += [f"{role} from {grid.title(j)}" for role, j in roles.items()]
    notes += ["each line is one click"] * ("values" not in roles)
    if others := [j for j in grid.used if j not in roles.values()]:
        notes.append(f"left out: {grid.titles(others)}")

    def completed(completion: "Completion") -> Output:
        rows, columns, values = lines
        labels: Any = observations.row_labels, observations.column_labels
        pairs = labels[0][rows], labels[1][columns]
        names = [*(grid.name_of(j) or role[:-1] for role, j in roles.items()), "clicks"][:3]
        table = [*pairs, values, completion.predict(*pairs)]
        return Output.new([*names, "prediction"], table, grid.dialect)

    titles = grid.name_of(roles["rows"]), grid.name_of(roles["columns"])
    return Table(observations, False, notes, completed, titles=titles)


def encode(grid: Grid, frame: pd.DataFrame, column: int) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """Return each line's position among the sorted labels of a column, and those labels."""
    series = frame[column]
    if series.dtype.kind == "i" and not series.hasnans:
        keys = np.asarray(series)
        if keys.min() >= 0 and (top := int(keys.max())) < len(keys):
            # A table of all the numbers up to the largest is several times faster than hashing.
            present = np.zeros(top + 1, bool)
            present[keys] = True
            return (np.cumsum(present, dtype=np.int32) - 1)[keys], np.flatnonzero(present)
        codes, labels = pd.factorize(keys)
        labels = labels.astype(np.int64)
    else:
        codes, texts = cells.distinct(series)
        if "" in texts:
            index = int(np.argmax(codes == texts.index("")))
            raise grid.error(index, f"{grid.title(column)} has no label. Correct the line.")
        labels = cells.labels(texts)
    positions, labels = pd.factorize(labels, sort=True)
    return positions.astype(np.int32).take(codes), labels
