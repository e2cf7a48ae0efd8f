"""Wide tables: a row of the file is a row of the matrix."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.errors import DataWarning, warn
from pymanopt_mc.io import cells
from pymanopt_mc.io.grid import Grid
from pymanopt_mc.io.header import names_labels
from pymanopt_mc.io.numbers import Parsed, as_matrix, parse, warn_of_gap_codes
from pymanopt_mc.io.table import Table
from pymanopt_mc.io.write import Output
from pymanopt_mc.sampling import Observations

if TYPE_CHECKING:
    from pymanopt_mc.model.completion import Completion

_ALMOST_NUMBER = re.compile(
    r"[-+<>~($€£¥ ]*[\d.,' ]*\d[.,]* ?(?!st|nd|rd|th)[-%‰°$€£*)a-zA-Z]{0,3}"
)
# In fewer rows, labels that repeat may be a slip rather than categories.
_CATEGORY_EVIDENCE = 6
# In fewer rows, a column may equal the count of the others by chance.
_COUNT_EVIDENCE = 20


def read_wide(grid: Grid, needs_numbers: bool = True) -> Table:
    """Take the columns of numbers as the matrix; everything else passes through."""
    options = grid.options
    body = grid.body()
    frame = grid.without_totals(body)
    width = grid.width
    while width > 1 and not (grid.name_of(width - 1) or any(cells.distinct(body[width - 1])[1])):
        width -= 1
    key = None if options.row is None else grid.find(options.row)
    parsed = parse(grid, frame, [j for j in range(width) if j in grid.chosen and j != key])

    first = min(grid.used, default=0)
    texts = {j for j in parsed if _is_text(grid, j, parsed[j], is_first=j == first)}
    if key is None:
        key = next((j for j in grid.used if j in texts or _may_label(grid, j, first)), None)
    columns = sorted(parsed.keys() - texts)
    if not columns and (needs_numbers or not texts):
        option = "select" if options.select else "separator"
        raise ValueError(
            f"{grid.name} has no column of numbers ({', '.join(grid.describe())}). "
            f"Check {options.spell(option)}{', or add --categories' * options.shell}."
        )
    matrix = np.zeros((len(frame), 1))
    if columns:
        matrix = as_matrix(grid, {j: parsed[j] for j in columns}, is_wide=True)

    notes = [*grid.describe(), "wide"]
    if columns and _starts_with_count(matrix, parsed[columns[0]]):
        notes.append(f"{grid.title(columns[0])} counts each row's values")
        columns, matrix = columns[1:], matrix[:, 1:]
    row_labels = None if key is None else _row_labels(grid, frame[key], matrix[:, 0])
    if key is None or row_labels is None:
        key = None
    else:
        notes.append(f"rows labelled by {grid.title(key)}")
    column_labels = None
    if grid.names:
        names = [grid.names[j] for j in columns] or [""]
        column_labels = _unique(grid, np.array(names, object), "column")
    strays = [j for j in grid.margins if j < width and any(cells.distinct(body[j])[1])]
    if others := sorted({*grid.used, *strays}.difference([key], columns)):
        notes.append(f"passed through: {grid.titles(others)}")

    observed = ~np.isnan(matrix)
    values = matrix[observed]
    if not values.size:
        raise ValueError(f"{grid.name} has nothing observed: every cell is a gap")
    rows, places = np.nonzero(observed)
    warn_of_gap_codes(grid, values, places, lambda i: grid.title(columns[i]))
    observations = Observations(
        rows,
        places,
        values,
        matrix.shape,
        row_labels=row_labels,
        column_labels=column_labels,
    )
    signs = {j: parsed[j].sign for j in columns}

    def completed(completion: "Completion") -> Output:
        # Features and categories give the model lines beyond the matrix's.
        filled = np.where(observed, matrix, completion.to_dense()[: len(matrix), : matrix.shape[1]])
        numbers = {j: (filled[:, i], ~observed[:, i], signs[j]) for i, j in enumerate(columns)}
        header = grid.names and grid.names[:width]
        above, below = grid.surroundings()
        above = [header or [] if row is grid.names else row for row in above]
        return Output(body.iloc[:, :width], header, grid.dialect, above, below, numbers)

    def text_columns() -> dict[int, "pd.Series[Any]"]:
        # Among words, "none" is more often an answer than a gap.
        found, gaps = {}, grid.gaps - ({"none", "None", "NONE"} - set(options.missing))
        for j in sorted(texts.intersection(grid.used) - {key}):
            codes, words = cells.distinct(frame[j])
            levels = np.array([None if word in gaps else word for word in words], object)
            found[j] = pd.Series(levels[codes], dtype=object, name=grid.name_of(j))
        return found

    titles = "" if key is None else grid.name_of(key), ""
    passed = {j: grid.title(j) for j in others}
    return Table(
        observations, True, notes, completed, text_columns, columns, grid.find, titles, passed
    )


def _may_label(grid: Grid, column: int, first: int) -> bool:
    """Whether a column that `select` passes over looks like labels."""
    if column in grid.chosen or column in grid.ignored:
        return False
    name = grid.name_of(column)
    is_named = bool(grid.names) and column == first and (not name or names_labels(name))
    return is_named or grid.holds_text(column)


def _is_text(grid: Grid, column: int, parsed: Parsed, *, is_first: bool) -> bool:
    """Whether a column holds text or identifiers. A few words among numbers are typing errors."""
    name = grid.name_of(column)
    if not parsed.cells and not is_first and (name or not grid.names):
        return False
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

    words = [parsed.cells[i] for i in np.flatnonzero(parsed.is_word).tolist()]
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


def _starts_with_count(matrix: NDArray[np.float64], first: Parsed) -> bool:
    """Whether the first column counts the values in the others, as in the Jester ratings."""
    counts = np.count_nonzero(~np.isnan(matrix[:, 1:]), axis=1)
    equal = np.array_equal(first.values[first.codes], counts)
    return bool(equal and len(counts) >= _COUNT_EVIDENCE and np.ptp(counts) > 0)


def _row_labels(grid: Grid, column: Any, numbers: NDArray[np.float64]) -> NDArray[Any] | None:
    """The labels in a column, given the first column of numbers."""
    codes, names = cells.distinct(column)
    way_out = f" Choose other labels with {grid.options.spell('row')}"
    pairs = pd.DataFrame({"label": codes, "number": numbers})
    if (numbers % 1 == 0).all() and not pairs.duplicated().any() and not pairs["number"].is_unique:
        way_out += f", or use {grid.options.spell('layout', 'long')} if each line holds one entry"
    elif grid.options.row is None and len(codes) >= max(2 * len(names), _CATEGORY_EVIDENCE):
        return None
    return _unique(grid, cells.labels(names)[codes], "row", way_out + ".")


def _unique(grid: Grid, labels: NDArray[Any], axis: str, way_out: str = "") -> NDArray[Any] | None:
    """Return labels if they tell the rows or columns apart."""
    repeats = pd.Index(labels).duplicated()
    if not repeats.any():
        return labels
    warn(
        f"{grid.name}: the {axis} label {labels[repeats].tolist()[0]!r} repeats, so {axis}s go by "
        f"their position from 0.{way_out}",
        DataWarning,
    )
    return None
