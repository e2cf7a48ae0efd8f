"""Where a table starts, below any title, and whether its first row names the columns."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.io.cells import is_number, number

Row = Sequence[str]
Values = NDArray[Any]
Judge = Callable[[Row, Sequence[Row], Collection[str]], bool | None]

_YEARS = (1800, 2200)
# Data fall in order by chance too often in fewer columns than these.
_EVEN_RUN, _SORTED_RUN = 4, 8
# What happens by chance less often than this is a clue.
_CHANCE = 1e-3
# A clear majority, with room for a few exceptions in a short row.
_MOST = 0.7
_LABEL_NAMES = re.compile(
    r"(?i:index|key|label|name|code|row|user|country|year|date|time|sample|subject|unnamed: 0"
    r"|(.*[\W_]|user|item|movie|row|sample|customer)?id)|.*[a-z]I[dD]"
)


def names_labels(name: str) -> bool:
    """Whether a column's name says that it holds labels, even if they are numbers."""
    return bool(_LABEL_NAMES.fullmatch(name))


def is_word(cell: str, gaps: Collection[str]) -> bool:
    """Whether a cell is neither a number nor a gap."""
    return cell not in gaps and not is_number(cell)


def holds_text(cells: Sequence[str], gaps: Collection[str]) -> bool:
    """Whether words outnumber numbers."""
    filled = [cell for cell in cells if cell not in gaps]
    return 2 * sum(map(is_number, filled)) < len(filled)


def common_width(rows: Sequence[Row]) -> int:
    """The number of fields in most rows; later rows win a tie, since titles come first."""
    widths = [len(row) for row in reversed(rows)]
    return Counter([width for width in widths if width > 1] or widths).most_common(1)[0][0]


def count_titles(rows: Sequence[Row], gaps: Collection[str]) -> int:
    """Count the leading rows that start with a word and do not have the table's form."""
    width = common_width(rows)
    used = sorted({j for row in rows if len(row) == width for j, cell in enumerate(row) if cell})

    def is_title(row: Row) -> bool:
        filled = [j for j, cell in enumerate(row) if cell]
        if not filled or not is_word(row[filled[0]], gaps):
            return False
        if len(row) < min(width, len(used)) - 1 or filled[-1] >= width:
            # A row of data with a wrong number of fields is an error, not a title.
            return len(filled) <= 2 or holds_text(row[filled[0] + 1 :], gaps)
        if row[0].startswith(("#", "%")) and len(row) != width:
            return True
        return len(filled) <= min(2, len(used) - 1) and filled[0] <= used[0]

    titles = len(list(takewhile(is_title, rows)))
    return titles if titles < len(rows) else 0


def is_header(first: Row, rows: Sequence[Row], gaps: Collection[str]) -> bool | None:
    """Whether `first` names the columns of `rows`, or None if the file does not tell."""
    columns = list(zip(*rows, strict=True)) or [()] * len(first)
    numeric = [j for j, cells in enumerate(columns) if not holds_text(cells, gaps)]
    filled = [j for j in numeric if first[j] not in gaps]
    words = [j for j in filled if not is_number(first[j])]
    if not numeric or (words and 2 * len(words) >= len(filled)):
        return True
    if words == [0] and rows and all(cell.isdigit() for cell in columns[0]):
        return True
    if any(first[j] in gaps and any(columns[j]) for j in numeric if j > 0):
        return None if words else False

    # Names that are numbers: years, wavelengths, identifiers. Two clues settle it.
    clues = int(bool(words))
    if 0 not in numeric:
        clues += 2 * (not first[0] or names_labels(first[0]))
    elif not first[0] and len(rows) > 1 and all(cell.isdigit() for cell in columns[0]):
        clues += 2 * bool((np.diff(_values(columns[0])) == 1).all())
    filled = [j for j in filled if j not in words]
    if len(filled) > 1 and rows:
        body = np.array([_values([row[j] for j in filled]) for row in rows])
        clues += _clues_in_numbers(_values([first[j] for j in filled]), body)
    return None if clues == 1 else clues > 1


def _values(cells: Sequence[str]) -> Values:
    """Values good enough for a comparison, before the decimal mark is known."""
    values = np.array([number(cell, ".") for cell in cells])
    for index in np.flatnonzero(np.isnan(values)).tolist():
        values[index] = number(cells[index], ",")
    return np.where(np.abs(values) < 1e300, values, np.nan)


def _clues_in_numbers(first: Values, body: Values) -> int:
    """Count the ways in which a row of numbers looks like an axis, and unlike the rest."""
    known = body[~np.isnan(body)]
    if not known.size or np.isnan(first).any() or len(set(first)) < len(first):
        return 0
    whole = bool((first % 1 == 0).all())
    steps = np.diff(first)
    ordered = _is_sorted(steps, first)
    years = whole and _YEARS[0] <= first.min() and first.max() <= _YEARS[1]
    if years and ordered and not _YEARS[0] <= np.median(known) <= _YEARS[1]:
        return 2

    clues = 0
    if len(first) >= _EVEN_RUN - (first[0] == 0) and np.allclose(steps, steps[0]):
        if _is_rare(_is_even, body):
            # 0, 1, 2, … is the header that pandas writes by default.
            from_one = first[0] == 1 and len(first) >= _SORTED_RUN
            clues += 1 + bool(steps[0] == 1 and (first[0] == 0 or from_one))
    elif ordered and len(first) >= _SORTED_RUN:
        clues += _is_rare(_is_sorted, body)
    if whole and len(first) > 2:
        low, high = np.percentile(known, [1, 99])
        outside = len(body) > 2 and np.mean((first < low) | (first > high)) > _MOST
        clues += bool(outside or np.mean(known % 1 != 0) > _MOST)
        clues += (known.size / body.size) ** len(first) < _CHANCE  # of a row with no gap
    return clues


def _is_rare(has_pattern: Callable[[Values, Values], bool], body: Values) -> bool:
    """Whether most of the rows that are full enough to tell lack a pattern."""
    places = (np.flatnonzero(~np.isnan(row)) for row in body)
    found = [has_pattern(j, row[j]) for j, row in zip(places, body, strict=True) if len(j) > 2]
    return 2 * sum(found) < max(len(found), 1)


def _is_even(places: Values, values: Values) -> bool:
    slopes = np.diff(values) / np.diff(places)
    return bool(np.allclose(slopes, slopes[0]))


def _is_sorted(_: Values, values: Values) -> bool:
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())
