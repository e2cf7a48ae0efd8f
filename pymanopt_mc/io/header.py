"""Whether a row names the columns below it."""

import re
from collections.abc import Callable, Collection, Sequence
from itertools import accumulate, filterfalse
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.io.cells import decoration, is_number, limit_of, number

Row = Sequence[str]
Values = NDArray[Any]
Judge = Callable[[Row, Sequence[Row], Collection[str]], bool | None]

# The first columns are enough to judge a row by.
JUDGED = 200
_YEARS = (1800, 2200)
# Data fall in order by chance too often in fewer columns than these.
_EVEN_RUN, _SORTED_RUN = 4, 8
# What happens by chance less often than this is a clue.
_CHANCE = 1e-3
# A clear majority, with room for a few exceptions in a short row.
_MOST = 0.7
_DATE = re.compile(
    r"\d{4}([-/]\d\d?\b|\.\d\d?\.\d)|\d{4}[-: ]?[MQ]\d|\d\d?([-/.])(\d\d?|[A-Za-z]{3})\2\d\d"
)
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
    if all(map(is_number, filled[: (len(filled) + 1) // 2])):
        return False
    others = [*filterfalse(is_number, filled)]
    return len(filled) - len(others) < sum(not limit_of(cell) for cell in others)


def tell_apart(names: Row) -> bool:
    """Whether every column has a name of its own."""
    return all(names) and len(set(names)) == len(names)


def are_years(cells: Row) -> bool:
    """Whether all these cells could be years."""
    return all(cell.isdecimal() and _YEARS[0] <= float(cell) <= _YEARS[1] for cell in cells)


def are_dates(cells: Row) -> bool:
    """Whether there are cells, and all start with a date in figures."""
    return bool(cells) and all(map(_DATE.match, cells))


def spread(groups: Row) -> list[str]:
    """Repeat each name over the blank cells on its right, which a sheet shows merged with it."""
    return [*accumulate(groups, lambda last, name: str(name or last), initial="")][1:]


def subdivides(names: Row, groups: Row) -> bool:
    """Whether the same names recur below each of several groups, as 1, 2 below A and below B."""
    period = len(set(names))
    if not (groups and all(names) and 1 < period < len(names)):
        return False
    pairs = list(zip(spread(groups), names, strict=True))
    return len(set(pairs)) == len(pairs) and all(
        pair == (pairs[j - j % period][0], names[j % period]) for j, pair in enumerate(pairs)
    )


def is_header(first: Row, rows: Sequence[Row], gaps: Collection[str]) -> bool | None:
    """Whether `first` names the columns of `rows`, or None if the file does not tell."""
    columns = list(zip(*rows, strict=True)) or [()] * len(first)
    numeric = [j for j, cells in enumerate(columns) if not holds_text(cells, gaps)]
    # <5 is a name above plain numbers, and a gap above other such cells.
    below = [j for j in numeric if limit_of(first[j]) and any(map(limit_of, columns[j]))]
    filled = [j for j in numeric if first[j] not in gaps and j not in below]
    # 5% is a name above plain numbers, and a number above other percentages.
    signed = [j for j in filled if decoration(first[j])[0] != "{}"]
    if any(decoration(cell)[0] != "{}" for j in signed for cell in columns[j]):
        signed = []
    words = [j for j in filled if j in signed or not is_number(first[j])]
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
