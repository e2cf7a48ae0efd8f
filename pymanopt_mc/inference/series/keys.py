"""The keys of a table that may be its units or its time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.series.grid import Positions
from pymanopt_mc.model.series.layout import Source, keys_of
from pymanopt_mc.model.series.times import (
    CLOCK,
    DATES,
    NUMBERS,
    Times,
    as_adjacent_days,
    joined,
    read_times,
)
from pymanopt_mc.sampling import Observations

# So many candidates are tried, and an axis shows its even steps in so many.
_MOST_KEYS, _LEAST_STEPS = 8, 6
_TIME_NAME = re.compile(
    r"(.*[ _.])?(t|time|timestamp|date|year|yr|quarter|month|week|day|hour|minute|second|period"
    r"|wave|visit|round|occasion|step|age)s?([ _.].*)?"
)
_PARTS = "quarter", "month", "week", "day", "hour", "minute"


class Candidate(NamedTuple):
    """A level of the index or a column, with its position in the matrix or −1."""

    source: Source
    name: Any
    values: NDArray[Any]
    column: int = -1

    @property
    def word(self) -> str:
        return "the index" if self.name is None else repr(self.name)

    @property
    def text(self) -> str:
        return str(self.name).lower()


@dataclass(frozen=True, eq=False)
class Clock:
    """Some keys that together may give the time."""

    keys: tuple[Candidate, ...]
    parts: tuple[str, ...]
    times: Times

    @cached_property
    def steps(self) -> Positions:
        """Each row's rank among the distinct times, or −1."""
        values = self.times.values
        return np.where(np.isnan(values), -1, np.unique(values, return_inverse=True)[1])

    @property
    def is_named(self) -> bool:
        return bool(_TIME_NAME.fullmatch(self.keys[0].text))

    @property
    def is_sure(self) -> bool:
        """Whether it is a time beyond doubt. A column of numbers near 2000 may be a price."""
        plain = self.keys[0].source[0] == "numbers"
        return self.times.is_calendar and (self.is_named or not plain)


def candidates(data: Observations, table: Matrix) -> list[Candidate]:
    """The levels of the index, and all columns."""
    labels = data.column_labels
    places = {
        name: j
        for j, name in enumerate(range(table.shape[1]) if labels is None else labels.tolist())
    }
    found = [
        Candidate(source, name, values, -1 if source[0] == "index" else places.get(name, -1))
        for source, (name, values) in keys_of(data).items()
    ]
    taken = {key.column for key in found}
    return found + [
        Candidate(("numbers", j), name, table[:, j], j)
        for name, j in places.items()
        if j not in taken
    ]


def named_key(keys: list[Candidate], option: str, name: Any) -> Candidate:
    """The key that an option names."""
    found = [key for key in keys if key.name is not None and key.name == name]
    if not found:
        names = [key.word for key in keys if key.name is not None]
        raise ValueError(
            f"{option}={name!r} is neither a column nor a level of the index; those are "
            f"{', '.join(names[:12])}{', ...' * (len(names) > 12)}"
        )
    return found[0]


def _is_even(values: Vector) -> bool:
    """Whether numbers run one way in even steps, as an axis does and a sorted measurement not."""
    at = np.flatnonzero(~np.isnan(values))
    slopes = np.diff(values[at]) / np.diff(at)
    if len(slopes) < _LEAST_STEPS or not (slope := np.median(slopes)):
        return False
    if slope == 1 and values[at[0]] - at[0] in (0, 1):  # the rows' numbers
        return False
    return bool(np.all(slopes / slope > 0) and np.mean(np.abs(slopes / slope - 1) < 0.05) > 0.8)


def _has_levels(keys: list[Candidate]) -> bool:
    return any(key.source == ("index", 1) for key in keys)


def find_clocks(keys: list[Candidate]) -> list[Clock]:
    """What may be the time, the likeliest first."""
    single = []
    for key in keys:
        x, named = key.values, _TIME_NAME.fullmatch(key.text)
        if key.source[0] == "numbers" and not named:
            head = x[:200][~np.isnan(x[:200])]
            is_year = len(head) and np.all((head >= 1800) & (head <= 2100) & (head % 1 == 0))
            if not (is_year or _is_even(x[:200])):
                continue
        times = read_times(x)
        # What is left of a default index after a filter is no time.
        is_left = key.name is None and x.dtype.kind in "iu" and len(np.unique(np.diff(x))) > 1
        if times is not None and (times.is_calendar or not is_left or _has_levels(keys)):
            times = as_adjacent_days(x, times) if times.has_hours else times
            single.append(Clock((key,), ("start",), times))
    finer = {each.times.kind: each for each in single if each.times.kind == CLOCK}
    finer |= {each.keys[0].text: each for each in single if each.times.kind == NUMBERS}
    found = list(single)
    for start in (each for each in single if each.is_sure and each.times.kind != CLOCK):
        parts = [x for x in (CLOCK, *_PARTS[4 * (start.times.kind == DATES) :]) if x in finer]
        if start.times.has_hours:
            continue
        for unused, beside in (
            ("quarter", "month"),
            ("week", "day"),
            ("hour", CLOCK),
            ("minute", CLOCK),
        ):
            parts = [x for x in parts if x != unused or beside not in parts]
        parts.sort(key=(*_PARTS, CLOCK).index)
        for count in range(1, len(parts) + 1):
            used, roles = [start, *(finer[x] for x in parts[:count])], ("start", *parts[:count])
            first = as_adjacent_days(start.keys[0].values, start.times)
            times = joined([first, *(each.times for each in used[1:])], roles)
            if np.isnan(times.values).mean() < 0.7:
                found.append(Clock(tuple(each.keys[0] for each in used), roles, times))
    found.sort(key=lambda each: (not each.is_sure, not each.is_named, len(each.keys)))
    return found[:_MOST_KEYS]


def find_groupings(keys: list[Candidate]) -> Iterator[tuple[tuple[Candidate, ...], Positions]]:
    """What may be the units: one key, the fewest units first, and then several."""
    import pandas as pd

    found = []
    for key in keys:
        head = key.values[:200]
        if key.source[0] != "numbers" or not np.any(head % 1 > 0):
            codes, levels = pd.factorize(key.values)
            if 1 < len(levels) <= np.count_nonzero(codes >= 0) / 2:
                found.append((key.source[0] == "numbers", len(levels), key, codes))
    found.sort(key=lambda each: each[:2])
    yield from (((key,), codes) for _, _, key, codes in found[: 4 * _MOST_KEYS])
    names = [each[1:] for each in found if not each[0]][:_MOST_KEYS]
    for count in 2, 3:
        for several in combinations(names, count):
            sizes, used, parts = zip(*several, strict=True)
            joint = pd.factorize(np.asarray(np.ravel_multi_index(parts, sizes, mode="clip")))[0]
            yield used, np.where(np.min(parts, axis=0) < 0, -1, joint)
