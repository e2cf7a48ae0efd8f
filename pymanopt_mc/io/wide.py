"""Wide tables: a row of the file is a row of the matrix."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.errors import DataWarning, warn
from pymanopt_mc.io import cells
from pymanopt_mc.io.grid import Grid, Parsed, shorten
from pymanopt_mc.io.header import names_labels
from pymanopt_mc.io.table import Table
from pymanopt_mc.io.write import Output
from pymanopt_mc.sampling import Observations

if TYPE_CHECKING:
    from pymanopt_mc.model.completion import Completion

_ALMOST_NUMBER = re.compile(r"[-+<>~($€£¥ ]*[\d.,' ]*\d[.,]* ?[%‰°$€£*)a-zA-Z]{0,3}")
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)
# In fewer rows, a column may equal the count of the others by chance.
_COUNT_EVIDENCE = 20


def read_wide(grid: Grid) -> Table:
    """Take the columns of numbers as the matrix; everything else passes through."""
    options = grid.options
    frame = grid.body()
    width = grid.width
    while width - 1 not in grid.used and width > 1 and not any(cells.distinct(frame[width - 1])[1]):
        width -= 1
    ignored = {grid.find(column) for column in options.ignore}
    key = None if options.row is None else grid.find(options.row)
    parsed = grid.parse(frame, [j for j in range(width) if j not in ignored and j != key])

    first = min(grid.used, default=0)
    texts = [j for j in parsed if _is_text(grid, j, parsed[j], is_first=j == first)]
    if key is None:
        key = next((j for j in texts if j in grid.used), None)
    columns = sorted(parsed.keys() - texts)
    if not columns:
        raise ValueError(
            f"{grid.name} has no column of numbers ({', '.join(grid.describe())}). "
            f"Check the separator ({options.spell('separator')})."
        )
    matrix = np.column_stack([grid.numbers(j, parsed[j], hint=_hint(grid, j)) for j in columns])

    notes = [*grid.describe(), "wide"]
    if _starts_with_count(matrix, parsed[columns[0]]):
        notes.append(f"{grid.title(columns[0])} counts each row's values")
        columns, matrix = columns[1:], matrix[:, 1:]
    row_labels = None
    if key is not None:
        codes, names = cells.distinct(frame[key])
        if len(codes) > 1 and _TOTAL.fullmatch(names[codes[-1]]):
            warn(f"{grid.name}: the last row is taken for totals, and left as it is.", DataWarning)
            codes, matrix = codes[:-1], matrix[:-1]
        row_labels = _unique(grid, cells.labels(names[code] for code in codes), "row")
        if row_labels is not None:
            notes.append(f"rows labelled by {grid.title(key)}")
    column_labels = None
    if grid.names:
        column_labels = _unique(grid, np.array([grid.names[j] for j in columns], object), "column")
    if others := [grid.title(j) for j in sorted(set(grid.used) - {key, *columns})]:
        notes.append(f"passed through: {shorten(others)}")

    observed = ~np.isnan(matrix)
    values = matrix[observed]
    if not values.size:
        raise ValueError(f"{grid.name} has nothing observed: every cell is a gap")
    grid.warn_of_gap_code(values)
    rows, places = np.nonzero(observed)
    observations = Observations(
        rows,
        places,
        values,
        (len(matrix), len(columns)),
        row_labels=row_labels,
        column_labels=column_labels,
    )

    def completed(completion: "Completion") -> Output:
        filled = np.where(observed, matrix, completion.to_dense())
        numbers = {j: (filled[:, i], ~observed[:, i]) for i, j in enumerate(columns)}
        header = grid.names and grid.names[:width]
        return Output(frame.iloc[:, :width], header, grid.dialect, grid.titles, numbers)

    return Table(observations, True, notes, completed)


def _is_text(grid: Grid, column: int, parsed: Parsed, *, is_first: bool) -> bool:
    """Whether a column holds text or identifiers. A few words among numbers are typing errors."""
    name = grid.name_of(column)
    is_number = ~np.isnan(parsed.values)
    if not is_number.any() and not parsed.is_word.any():
        return grid.names is not None and not name  # a margin, rather than an empty column
    values = parsed.values[parsed.codes]
    is_whole = bool((np.floor(parsed.values) == parsed.values)[is_number].all())
    if is_first and is_whole and grid.names and (not name or names_labels(name)):
        return True
    if is_whole and _holds_codes(parsed, is_first):
        return True
    if not parsed.is_word.any():
        return False

    words = [parsed.cells[i] for i in np.flatnonzero(parsed.is_word)]
    almost = [word for word in words if _ALMOST_NUMBER.fullmatch(word)]
    numbers, rest = np.count_nonzero(~np.isnan(values)), parsed.is_word[parsed.codes].sum()
    if numbers and (numbers >= rest or is_number.sum() + 2 * len(almost) >= len(words)):
        return False
    if not (is_first and is_whole) and (10 * numbers > rest or 2 * len(almost) > len(words)):
        warn(
            f"{grid.name}: {grid.title(column)} is taken for text, since cells such as "
            f"{(almost or words)[0][:40]!r} are not plain numbers. Correct them to complete it.",
            DataWarning,
        )
    return True


def _holds_codes(parsed: Parsed, is_first: bool) -> bool:
    """Whether a column holds identifiers such as 007, which no one types for a quantity."""
    if not any(len(cell) > 1 and cell[0] == "0" and cell.isdigit() for cell in parsed.cells):
        return False
    if is_first and len(parsed.cells) == len(np.asarray(parsed.codes)):
        return True
    return len({len(cell) for cell in parsed.cells if cell.isdigit()}) == 1


def _hint(grid: Grid, column: int) -> str:
    option = "row" if column == 0 else "ignore"
    typed = grid.options.spell(option, grid.name_of(column) or column + grid.options.shell)
    return f", or take the column as {'labels' if column == 0 else 'text'} with {typed}"


def _starts_with_count(matrix: NDArray[np.float64], first: Parsed) -> bool:
    """Whether the first column counts the values in the others, as in the Jester ratings."""
    counts = np.count_nonzero(~np.isnan(matrix[:, 1:]), axis=1)
    equal = np.array_equal(first.values[first.codes], counts)
    return bool(equal and len(counts) >= _COUNT_EVIDENCE and np.ptp(counts) > 0)


def _unique(grid: Grid, labels: NDArray[Any], axis: str) -> NDArray[Any] | None:
    """Return labels if they tell the rows or columns apart."""
    repeats = pd.Index(labels).duplicated()
    if not repeats.any():
        return labels
    way_out = (
        f" Choose other labels with {grid.options.spell('row')}, or use "
        f"{grid.options.spell('layout', 'long')} if each line holds one entry."
    )
    warn(
        f"{grid.name}: the {axis} label {labels[repeats].tolist()[0]!r} repeats, so {axis}s go by "
        f"their position from 0.{way_out * (axis == 'row')}",
        DataWarning,
    )
    return None
