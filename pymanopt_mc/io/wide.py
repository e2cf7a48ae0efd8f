"""Wide tables: a row of the file is a row of the matrix."""

import re
from functools import cache
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.errors import DataWarning, warn
from pymanopt_mc.io import cells, outline
from pymanopt_mc.io.grid import Grid
from pymanopt_mc.io.header import names_labels
from pymanopt_mc.io.numbers import Parsed, as_matrix, parse, warn_of_gap_codes
from pymanopt_mc.io.table import Table
from pymanopt_mc.io.write import Output
from pymanopt_mc.sampling import Observations
from pymanopt_mc.sampling.convert import cells_where
from pymanopt_mc.sampling.labels import Key

if TYPE_CHECKING:
    from pymanopt_mc.model.completion import Completion

_ALMOST_NUMBER = re.compile(
    r"[-+<>~($€£¥ ]*[\d.,' ]*\d[.,]* ?(?!st|nd|rd|th)[-%‰°$€£*)a-zA-Z]{0,3}"
)
_PADDED = re.compile(r"0\d")
# In fewer rows, labels that repeat may be a slip rather than categories.
_CATEGORY_EVIDENCE = 6
# In fewer rows, a column may equal the count of the others by chance.
_COUNT_EVIDENCE = 20


def read_wide(grid: Grid, needs_numbers: bool = True) -> Table:
    """Take the columns of numbers as the matrix; everything else passes through."""
    options = grid.options
    first = min(grid.used, default=0)
    labelling = [] if options.row is None else grid.find_all(options.row)
    apart = {*labelling, *map(grid.find, options.keys)}
    body = _body(grid, {first, *apart, *set(grid.used) - grid.chosen})
    frame = grid.without_totals(body)
    width = grid.width
    while width > 1 and not (grid.name_of(width - 1) or any(cells.distinct(body[width - 1])[1])):
        width -= 1
    parsed = parse(grid, frame, [j for j in range(width) if j in grid.chosen and j not in apart])

    texts = {j for j in parsed if _is_text(grid, j, parsed[j], is_first=j == first)}
    if not labelling:
        found = (j for j in grid.used if j in texts or j in apart or _may_label(grid, j, first))
        labelling = list(islice(found, 1))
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
    if labelling and columns and (count := _count_rows(grid, frame[labelling[0]], matrix)):
        frame, matrix = frame.iloc[:count], matrix[:count]
    if (row_labels := _row_labels(grid, frame, labelling, matrix)) is None:
        labelling = []
    else:
        notes.append(f"rows labelled by {grid.titles(labelling)}")
    column_labels = None
    if grid.names:
        names = [grid.names[j] for j in columns] or [""]
        column_labels = _unique(grid, np.array(names, object), "column")
    strays = [j for j in grid.margins if j < width and any(cells.distinct(body[j])[1])]
    if others := sorted({*grid.used, *strays}.difference(labelling, columns)):
        notes.append(f"passed through: {grid.titles(others)}")

    matrix = np.ascontiguousarray(matrix)
    observed = ~np.isnan(matrix)
    values = matrix[observed]
    if not values.size:
        raise ValueError(f"{grid.name} has nothing observed: every cell is a gap")
    rows, places = cells_where(observed)
    warn_of_gap_codes(grid, values, places, lambda i: grid.title(columns[i]))
    observations = Observations(
        rows,
        places,
        values,
        matrix.shape,
        row_labels=row_labels,
        column_labels=column_labels,
    )
    observations._row_keys = tuple(
        Key(grid.key_name(j), _key_values(grid, frame[j], parsed.get(j)), j in labelling)
        for j in sorted({*texts.intersection(grid.used), *apart, *labelling})
    )
    # Numbers that were parsed in bulk have lost their spelling.
    is_parsed = grid.sheet.frame is None and any(each.kind != "O" for each in set(body.dtypes))
    read_again = cache(grid.body)
    signs = {j: parsed[j].sign for j in columns}

    def completed(completion: "Completion") -> Output:
        # Features and categories give the model lines beyond the matrix's.
        filled = np.where(observed, matrix, completion.to_dense()[: len(matrix), : matrix.shape[1]])
        numbers = {j: (filled[:, i], ~observed[:, i], signs[j]) for i, j in enumerate(columns)}
        header = grid.names and grid.names[:width]
        above, below = grid.surroundings()
        above = [header or [] if row is grid.names else row for row in above]
        typed = read_again() if is_parsed else body
        return Output(typed.iloc[:, :width], header, grid.dialect, above, below, numbers)

    def text_columns() -> dict[int, "pd.Series[Any]"]:
        # Among words, "none" is more often an answer than a gap.
        found, gaps = {}, grid.gaps - ({"none", "None", "NONE"} - set(options.missing))
        for j in sorted(texts.intersection(grid.used).difference(labelling)):
            codes, words = cells.distinct(frame[j])
            levels = np.array([None if word in gaps else word for word in words], object)
            found[j] = pd.Series(levels[codes], dtype=object, name=grid.name_of(j))
        return found

    titles = grid.name_of(labelling[0]) if labelling else "", ""
    passed = {j: grid.title(j) for j in others}
    return Table(
        observations,
        True,
        notes,
        completed,
        text_columns,
        columns,
        grid.find,
        titles,
        passed,
        key_name=grid.find_key,
    )


def _body(grid: Grid, labels: set[int]) -> pd.DataFrame:
    """The rows of data. In a large and regular table, plain numbers are parsed already."""
    if not grid.sheet.is_large(grid.width):
        return grid.body()
    values = [j for j in grid.used if j not in labels and not grid.holds_text(j)]
    # pandas takes long over a list of gaps for each column. Any other is still found, as text.
    gaps = grid.gaps.intersection(chain(["", "NA"], *grid.head))
    frame = grid.sheet.quick_body(grid.start, grid.width, [], values, gaps) if values else None
    if frame is None:
        return grid.body()
    # Notes may end the table.
    rows = [*zip(*grid.head, strict=True), frame.iloc[-1].tolist()]
    if outline.count_data([*enumerate(rows)], grid.width, grid.gaps, grid.margins) < len(rows):
        return grid.body()
    # A line of nothing but separators is no row.
    blank = np.arange(len(frame))
    for j in frame:
        column = frame[j].iloc[blank]
        blank = blank[column.isna() if column.dtype.kind in "if" else column.str.strip() == ""]
        if not len(blank):
            return frame
    return grid.body()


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
    if matrix[0, 0] != np.count_nonzero(~np.isnan(matrix[0, 1:])):
        return False
    counts = np.count_nonzero(~np.isnan(matrix[:, 1:]), axis=1)
    equal = np.array_equal(first.values[first.codes], counts)
    return bool(equal and len(counts) >= _COUNT_EVIDENCE and np.ptp(counts) > 0)


def _count_rows(grid: Grid, labels: Any, matrix: NDArray[np.float64]) -> int:
    """Count the lines above those at the end that have neither a label nor a value."""
    # Among dates or numbers NA is a gap, and among names it may be Namibia.
    blank = grid.gaps if any(map(str.isdigit, cells.text(labels.iloc[0]))) else {""}
    count = len(matrix)
    while (
        count and np.isnan(matrix[count - 1]).all() and cells.text(labels.iloc[count - 1]) in blank
    ):
        count -= 1
    return count


def _key_values(grid: Grid, column: Any, parsed: Parsed | None) -> NDArray[Any]:
    """A column that may name units or times: as numbers if all are, and otherwise as typed."""
    if column.dtype.kind == "M":
        return np.asarray(column.to_numpy())
    codes, words = (
        (parsed.codes, parsed.cells) if parsed and parsed.cells else cells.distinct(column)
    )
    if (values := cells.labels(words)).dtype != object:
        return values[codes]
    is_gap = np.array([word in grid.gaps for word in words])
    given = [word for word in words if word not in grid.gaps]
    if all(cells.is_number(word) and not _PADDED.match(word) for word in given):
        numbers = np.array([cells.number(word, grid.dialect.decimal) for word in words])
        # Floats would run long identifiers together.
        if np.array_equal(np.isnan(numbers), is_gap) and not (np.abs(numbers) > 2**53).any():
            return numbers[codes]
    if not given or not any(map(str.isdigit, given[0])):
        is_gap &= values != "NA"
    return np.where(is_gap, np.array(None), values)[codes]


def _row_labels(
    grid: Grid, frame: pd.DataFrame, columns: list[int], matrix: NDArray[np.float64]
) -> NDArray[Any] | None:
    """The labels in these columns, if they tell the rows apart."""
    if not columns:
        return None
    found = [cells.distinct(frame[j]) for j in columns]
    parts = [cells.labels(names)[codes] for codes, names in found]
    way_out = f" Choose other labels with {grid.options.spell('row')}"
    if len(parts) > 1:
        tuples = zip(*(part.tolist() for part in parts), strict=True)
        return _unique(grid, np.fromiter(tuples, object, len(frame)), "row", way_out + ".")
    (codes, names), numbers = found[0], matrix[:, 0]
    if len(names) < len(codes):
        pairs = pd.DataFrame({"label": codes, "number": numbers})
        has_ids = (numbers % 1 == 0).all() and not pairs["number"].is_unique
        is_guess = grid.options.row is None
        if is_guess and grid.options.keys:
            return None
        # With more columns of numbers, such lines are a panel's.
        if has_ids and matrix.shape[1] <= 2 and not pairs.duplicated().any():
            way_out += (
                f", or use {grid.options.spell('layout', 'long')} if each line holds one entry"
            )
        elif is_guess and len(codes) >= max(2 * len(names), _CATEGORY_EVIDENCE):
            return None
    return _unique(grid, parts[0], "row", way_out + ".")


def _unique(grid: Grid, labels: NDArray[Any], axis: str, way_out: str = "") -> NDArray[Any] | None:
    """Return labels if they tell the rows or columns apart."""
    repeats = pd.Index(labels, tupleize_cols=False).duplicated()
    if not repeats.any():
        return labels
    warn(
        f"{grid.name}: the {axis} label {labels[repeats].tolist()[0]!r} repeats, so {axis}s go by "
        f"their position from 0.{way_out}",
        DataWarning,
    )
    return None
