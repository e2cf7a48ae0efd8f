"""Long tables: a line of the file is one entry of the matrix."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.errors import DuplicateError
from pymanopt_mc.io import cells
from pymanopt_mc.io.grid import Grid
from pymanopt_mc.io.layout import Entries, is_date
from pymanopt_mc.io.numbers import as_matrix, parse, warn_of_gap_codes
from pymanopt_mc.io.table import Table
from pymanopt_mc.io.write import Output
from pymanopt_mc.sampling import Observations
from pymanopt_mc.sampling.labels import Numbering, combined
from pymanopt_mc.threads import get_threads

if TYPE_CHECKING:
    from pymanopt_mc.model.completion import Completion


def read_long(grid: Grid, entries: Entries) -> Table:
    """Number the labels in sorted order, and take the value of each line."""
    frame, options = grid.without_totals(entries.frame), grid.options
    (rows, row_labels, keys), (columns, column_labels, _) = _axes(
        grid, frame, entries.row, entries.column
    )
    roles = {"rows": entries.row, "columns": entries.column, "values": [entries.value]}
    if entries.weight is not None:
        roles["weights"] = [entries.weight]
    parsed = parse(grid, frame, [j for (j,) in list(roles.values())[2:]])
    values, *rest = as_matrix(grid, parsed).T
    if np.isnan(values).all():
        raise ValueError(f"{grid.name} has nothing observed: {grid.title(entries.value)} is empty")
    weights = None
    if entries.weight is not None:
        weights = np.where(np.isnan(values), 0.0, rest[0])
        if (wrong := ~(weights >= 0)).any():
            raise grid.error(int(np.argmax(wrong)), "the weight is missing or negative")
    warn_of_gap_codes(grid, values, columns, lambda j: repr(cells.text(column_labels[j])))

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
        raise _given_again(grid, roles, error) from None
    observations._row_keys = keys
    return _table(grid, roles, observations, (rows, columns, values))


def _given_again(grid: Grid, roles: dict[str, list[int]], error: DuplicateError) -> ValueError:
    row, column = (
        f"{', '.join(filter(None, map(grid.name_of, roles[f'{role}s']))) or role} {cells.text(x)}"
        for role, x in (("row", error.row), ("column", error.column))
    )
    first, second = (grid.cells_of(index) for index in (error.first, error.second))
    taken = {*chain(*roles.values())}
    differ = [j for j in grid.used if j not in taken and first[j] != second[j]]
    way_out = f"Use {grid.options.spell('duplicates', 'mean', 'last')}."
    if series := [j for j in differ if grid.holds_text(j) and not is_date(grid, j)]:
        names = [grid.name_of(j) or j + grid.options.shell for j in roles["rows"] + series]
        way_out = (
            f"They differ in {grid.titles(series)}; if they are of different series, use "
            f"{grid.options.spell('row', names)}. If not, u{way_out[1:]}"
        )
    where = grid.sheet.where(grid.start + error.first)
    return grid.error(
        error.second, f"{row} and {column} are given again (first on {where}). {way_out}"
    )


def read_counts(grid: Grid, row: list[int], column: list[int]) -> Table:
    """Take the number of lines that name each pair of labels as its value."""
    frame = grid.entries(row + column, [])
    (rows, row_labels, _), (columns, column_labels, _) = _axes(grid, frame, row, column)
    n = len(column_labels)
    pairs, counts = np.unique(rows.astype(np.int64) * n + columns, return_counts=True)
    lines = pairs // n, pairs % n, counts
    observations = Observations(*lines, row_labels=row_labels, column_labels=column_labels)
    return _table(grid, {"rows": row, "columns": column}, observations, lines)


def _axes(grid: Grid, frame: pd.DataFrame, *axes: list[int]) -> list[Numbering]:
    with ThreadPoolExecutor(get_threads()) as pool:
        return list(pool.map(partial(encode_all, grid, frame), axes))


def _table(
    grid: Grid,
    roles: dict[str, list[int]],
    observations: Observations,
    lines: tuple[NDArray[Any], ...],
) -> Table:
    notes = [*grid.describe(), "long"]
    notes += [f"{role} from {grid.titles(columns)}" for role, columns in roles.items()]
    notes += ["each line is one click"] * ("values" not in roles)
    if others := sorted(set(grid.used).difference(*roles.values())):
        notes.append(f"left out: {grid.titles(others)}")
    labels: Any = observations.row_labels, observations.column_labels

    def pairs() -> tuple[NDArray[Any], NDArray[Any]]:
        return labels[0][lines[0]], labels[1][lines[1]]

    def completed(completion: "Completion") -> Output:
        names = [grid.name_of(j) or role[:-1] for role in [*roles][:3] for j in roles[role]]
        names += ["clicks"] * ("values" not in roles)
        rows, columns = pairs()
        table = [*parts(rows), *parts(columns), lines[2], completion.predict(rows, columns)]
        return Output.new([*names, "prediction"], table, grid.dialect)

    titles = grid.name_of(roles["rows"][0]), grid.name_of(roles["columns"][0])
    return Table(
        observations, False, notes, completed, titles=titles, pairs=pairs, key_name=grid.find_key
    )


def parts(labels: NDArray[Any]) -> list[Any]:
    """The columns of a file that these labels came from."""
    return [*map(list, zip(*labels, strict=True))] if isinstance(labels[0], tuple) else [labels]


def encode_all(grid: Grid, frame: pd.DataFrame, columns: list[int]) -> Numbering:
    """As `encode`, for the labels that several columns give together; and those columns as keys."""
    return combined([encode(grid, frame, j) for j in columns], [*map(grid.key_name, columns)])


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
