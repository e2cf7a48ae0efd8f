"""Telling a long table from a wide one, and finding its row, column and value."""

import re
from dataclasses import dataclass
from itertools import chain, dropwhile

import numpy as np
import pandas as pd

from pymanopt_mc.io.grid import Grid
from pymanopt_mc.io.header import are_dates, names_labels

_NAMES = {
    "row": "row i u uid user customer reader rater reviewer viewer member person student",
    "column": "column col j iid item movie film product book isbn song track joke question "
    "variable feature itemdescription",
    "value": "value val v rating score stars",
    "time": "timestamp ts time date datetime",
}
_WHOLE = re.compile(r"[-+]?\d+(\.0*)?|\d\.\d+e\+\d+")
_COUNT = re.compile(r"(?i)n|(count|click|play|view|visit)s?|quantity|qty|amount")
_CODE = re.compile(r"(?i)^(country.?)?code$|^iso")
# Seconds since 1970, from 1973 on, or a date.
_TIME = re.compile(r"\d{9,}|\d{4}-\d\d-\d\d.*")
# Enough lines to meet a label twice, wherever in a huge file its entries are.
_SAMPLE = 50_000
# With more columns of numbers than this and no telling names, a table is wide.
_MOST_VALUES = 3
# No long table has so many columns, and a look at each would take long.
_MOST_COLUMNS = 1000
# A list of people may have a few namesakes.
_MOST_NAMESAKES = 0.1
# A long table may repeat a few cells by accident; columns of measurements repeat many.
_MOST_COLLISIONS = 0.25
# Collisions this many times rarer than chance would make them show that the columns are labels.
_RARER = 8


@dataclass(frozen=True)
class Entries:
    """The body of a long table, and which of its columns is which."""

    frame: pd.DataFrame
    row: list[int]
    column: list[int]
    value: int
    weight: int | None


def role_of(name: str) -> str | None:
    """The role that a column's name suggests, whatever its case: userId, Item ID, RATING."""
    word = re.sub(r"(?<=..)(id|idx|index|name)$", "", re.sub(r"[\W_]", "", name.casefold()))
    return next((role for role, words in _NAMES.items() if word in words.split()), None)


def assign(grid: Grid) -> tuple[dict[str, int], set[str], list[int]]:
    """Give columns their roles: by option, then by name, and the row and column by order.

    Returns:
        The columns by role, the roles that an option or a name gave, and the columns left.
    """
    options = grid.options
    given = {role: getattr(options, role) for role in ("row", "column", "value", "weight")}
    places = {
        role: grid.find_all(columns) if role in ("row", "column") else [grid.find(columns)]
        for role, columns in given.items()
        if columns is not None
    }
    roles, taken = {role: each[0] for role, each in places.items()}, [*chain(*places.values())]
    if len(set(taken)) < len(taken):
        raise ValueError(f"{' and '.join(roles)} must be different columns")
    free = [j for j in grid.used if j in grid.chosen and j not in taken]
    for role in ("row", "column", "value"):
        found = [j for j in free if role_of(grid.name_of(j)) == role]
        if role not in roles and len(found) == 1:
            roles[role] = found[0]
            free.remove(found[0])
    named = set(roles)
    if grid.names and free[:1] == [0] and not grid.names[0] and len(free) + len(roles) > 3:
        free.remove(0)  # the index that pandas and R write
    if options.clicks:
        labels = [j for j in free if not (is_date(grid, j) or _COUNT.fullmatch(grid.name_of(j)))]
        if len(labels) >= len({"row", "column"} - named):
            free = [j for j in free if not is_date(grid, j)]
    if "row" not in roles and free:
        roles["row"] = free.pop(0)
    if "column" not in roles and free:
        rest = list(dropwhile(lambda j: _describes(grid, j, roles["row"]), free))
        count = sum(not grid.holds_text(j) for j in rest[1:]) + ("value" in roles)
        if rest and (count == 1 or (count and options.asks_for_long)):
            free = rest
        roles["column"] = free.pop(0)
    return roles, named, free


def label_columns(grid: Grid, roles: dict[str, int]) -> tuple[list[int], list[int]]:
    """The columns that together label a row, and those that label a column."""
    row, column = grid.options.row, grid.options.column
    return (
        [roles["row"]] if row is None else grid.find_all(row),
        [roles["column"]] if column is None else grid.find_all(column),
    )


def listed_pairs(grid: Grid) -> tuple[list[int], list[int]] | None:
    """The columns of labels in a log without values, if names or options say which they are."""
    if grid.options.layout == "wide" or len(grid.used) > _MOST_COLUMNS:
        return None
    roles, named, rest = assign(grid)
    is_log = named == {"row", "column"} and all(
        grid.holds_text(j) or all(map(_TIME.fullmatch, grid.head[j])) for j in rest
    )
    return label_columns(grid, roles) if is_log else None


def is_date(grid: Grid, column: int) -> bool:
    """Whether a column's name or its cells say that it holds dates or times."""
    cells = [cell for cell in grid.head[column] if cell]
    return role_of(grid.name_of(column)) == "time" or are_dates(cells)


def _describes(grid: Grid, column: int, key: int) -> bool:
    """Whether a column only says more about each label, as a country's code does."""
    labels = grid.head[key]
    follows = len(set(zip(labels, grid.head[column], strict=True))) == len(set(labels))
    is_telling = 2 * len(set(labels)) <= len(labels) or _CODE.search(grid.name_of(column))
    return bool(follows and is_telling and grid.holds_text(column))


def find_entries(grid: Grid) -> Entries | None:
    """Return the entries if the table is long, or None if it is wide."""
    options = grid.options
    is_likely_wide = options.keys or len(grid.used) > _MOST_COLUMNS
    if options.layout == "wide" or (is_likely_wide and not options.asks_for_long):
        return None
    roles, named, free = assign(grid)
    numeric = [j for j in free if not grid.holds_text(j) and any(grid.head[j])]
    measures = [j for j in numeric if not _is_time(grid, j)]
    candidates = [roles["value"]] if "value" in roles else measures or numeric or free[:1]
    is_long = (
        options.asks_for_long
        or (grid.dialect.separator == "::" and not grid.names)
        or named >= {"row", "column", "value"}
        or (named >= {"row", "column"} and len(numeric) > 0 and len(candidates) == 1)
    )
    if is_long and ("column" not in roles or not candidates):
        raise ValueError(
            f"{grid.name} needs three columns to be a long table: row, column and value "
            f"({', '.join(grid.describe())})"
        )
    if is_long and len(candidates) > 1 and grid.names:
        raise ValueError(
            f"{grid.name}: the values may be in any of {grid.titles(candidates)}. "
            f"Choose with {options.spell('value')}."
        )
    if not is_long and not (
        "column" in roles
        and not options.select
        and ("value" in roles or (numeric and len(candidates) <= _MOST_VALUES))
        and _holds_keys(grid, roles["row"])
        and _holds_keys(grid, roles["column"])
    ):
        return None

    keys = [roles["row"], roles["column"]]
    numbers = [*candidates, *([roles["weight"]] if "weight" in roles else [])]
    rows, columns = label_columns(grid, roles)
    frame = grid.entries(rows + columns, numbers)
    if not is_long:
        is_alone = len({*candidates, *measures}) == 1
        joined = frame.copy(deep=False)
        if len(rows) > 1:
            joined[rows[0]] = frame[rows].astype(str).groupby(rows).ngroup()
        verdict = _is_long(grid, joined, keys, candidates, bool(named), is_alone)
        if verdict is None:
            raise ValueError(
                f"{grid.name} may be a long table, with {grid.title(keys[0])} and "
                f"{grid.title(keys[1])} as labels, or a wide one. Say which with "
                f"{options.spell('layout', 'long', 'wide')}."
            )
        if not verdict:
            return None
    return Entries(frame, rows, columns, candidates[0], roles.get("weight"))


def _is_time(grid: Grid, column: int) -> bool:
    cells = [cell for cell in grid.head[column] if cell]
    return role_of(grid.name_of(column)) == "time" or all(map(_TIME.fullmatch, cells))


def _holds_keys(grid: Grid, column: int) -> bool:
    """Whether a column could label entries: text, or whole numbers with no gap."""
    return grid.holds_text(column) or all(
        _WHOLE.fullmatch(cell) and float(cell) % 1 == 0 for cell in grid.head[column]
    )


def _is_long(
    grid: Grid, frame: pd.DataFrame, keys: list[int], values: list[int], named: bool, is_alone: bool
) -> bool | None:
    """Judge by the data: in a long table labels repeat but pairs of them do not.

    `named` says that some column has a telling name, and `is_alone` that the value is the only
    column of measurements. None means that both layouts are plausible.
    """
    labels = frame[keys[0]]
    if len(frame) > _SAMPLE:
        frame = frame.iloc[np.random.default_rng(0).choice(len(frame), _SAMPLE, replace=False)]
    is_text = [grid.holds_text(j) for j in keys]
    pairs = frame[keys].astype(str)
    repeats = [not pairs[j].is_unique for j in keys]
    collisions = pairs.duplicated().sum()
    unique = collisions <= _MOST_COLLISIONS * len(pairs)
    # How many pairs of lines would share a cell if the two columns were measurements.
    by_chance = np.prod([(pairs[j].value_counts(normalize=True) ** 2).sum() for j in keys])
    by_chance *= len(pairs) * (len(pairs) - 1) / 2
    has_gaps = any(frame[j].isna().any() or frame[j].isin(grid.gaps).any() for j in values)

    if not is_alone:
        return None if all(repeats) and unique and (len(values) == 1 or not has_gaps) else False
    if all(is_text):
        # As a wide table it has one column of numbers, like a list of people and their ages.
        if grid.names and all(
            each.nunique() > (1 - _MOST_NAMESAKES) * len(each) for each in (pairs[keys[0]], labels)
        ):
            return False
        if unique or grid.options.duplicates != "error":
            return True
    if not repeats[0]:
        return None if repeats[1] and not (has_gaps or grid.names or is_text[0]) else False
    if not unique:
        return False if has_gaps else None
    if repeats[1] and by_chance > _RARER * (collisions + 1):
        return True
    if named or is_text[1] or names_labels(grid.name_of(keys[1])):
        return True
    if has_gaps:  # which a wide table must have, and a long one seldom lists
        return None if repeats[1] else False
    return True if is_text[0] or not grid.names else None
