"""Finding a table's units and time: pure functions of its cells, labels and keys."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.errors import counted
from pymanopt_mc.inference.series.keys import (
    Candidate,
    Clock,
    candidates,
    find_clocks,
    find_groupings,
    named_key,
)
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.series.grid import Positions, neighbours
from pymanopt_mc.model.series.layout import (
    IDLE,
    NOMINAL,
    NUMERIC,
    TIME,
    UNIT,
    Layout,
    are_positions,
    column_times,
    keys_of,
    ranks_within,
    unit_codes,
)
from pymanopt_mc.model.series.times import NUMBERS, YEARS, Times, as_adjacent_days, read_times
from pymanopt_mc.sampling import Observations

# The fewest steps of an axis that counts as ordered by itself, and of one that is declared so.
_LEAST_STEPS, _LEAST_DECLARED = 6, 3
# Neighbours are alike if their squared difference is below this fraction of two random cells'.
# Numbers that need not be times must do better.
_ALIKE, _CLEARLY_ALIKE = 0.75, 0.5
# A unit and a time identify the rows if at most this fraction repeats another, or two rows do.
_REPEATS = 0.02
# A key names units if those have this fraction of the times, and each time is shared by so many;
# or if there are so many sorted blocks of rows; or if it is one column of names beside dates.
_BALANCED, _SHARED, _LEAST_BLOCKS = 0.4, 1.4, 5
# Units that are neither balanced nor sorted need a sparse grid, which is slow beyond these rows.
_LOOSE_ROWS = 10_000
_LAGS = 2, 4, 7, 12, 24
_SAMPLE_CELLS = 200_000


def _identifies(units: Positions, clock: Clock, is_name: bool, declared: bool = False) -> bool:
    """Whether rows differ in their unit or time, and not just by chance."""
    at = (units >= 0) & (clock.steps >= 0)
    u, t = units[at], clock.steps[at]
    count, distinct = (np.count_nonzero(np.bincount(each)) for each in (u, t))
    if 2 * len(u) < len(units) or len(u) < 1.5 * count:
        return False
    if distinct < (_LEAST_DECLARED if count > 1 else _LEAST_STEPS):
        return False
    moves = np.diff(t)[np.diff(u) == 0]
    in_order = len(moves) >= len(u) - count and abs(np.mean(np.sign(moves))) > 0.9
    if count == 1:
        may = in_order or clock.is_sure or (clock.keys[0].source[0] == "index" and clock.is_named)
    else:
        is_balanced = len(u) >= max(_BALANCED * count, _SHARED) * distinct
        is_loose = clock.is_sure and is_name and (declared or len(units) <= _LOOSE_ROWS)
        may = is_balanced or (in_order and count >= _LEAST_BLOCKS) or is_loose
    allowed = max(_REPEATS * len(u), 2 * (len(u) > 20))
    return bool(may and np.sum(np.diff(np.sort(u * len(units) + t)) == 0) <= allowed)


def roughness(table: Matrix, layout: Layout) -> Vector:
    """For each series that varies, the squared difference of neighbours over that of random cells.

    Chance could have given no less. Neighbours may also be a usual season apart.
    """
    units, times = layout.units, None if layout.times is None else layout.times.values
    if layout.axis and times is not None:
        steps = np.flatnonzero((layout.roles == NUMERIC) & ~np.isnan(times))
        Y = table[:: max(table.size // _SAMPLE_CELLS, 1), steps[np.argsort(times[steps])]]
        units = np.zeros(Y.shape[1], np.intp)
    else:
        at = np.flatnonzero((units >= 0) & (True if times is None else ~np.isnan(times)))
        at = at[np.lexsort((at if times is None else times[at], units[at]))]
        at = at[: max(_SAMPLE_CELLS // table.shape[1], 2000)]
        Y, units = table[np.ix_(at, layout.roles == NUMERIC)].T, units[at]
    Y = Y[
        (np.sum(~np.isnan(Y), axis=1) >= 3)
        & (np.fmax.reduce(Y, 1, initial=-np.inf) > np.fmin.reduce(Y, 1, initial=np.inf))
    ]
    if not len(Y):
        return np.full(1, np.inf)
    Y = Y / np.nanmax(np.abs(Y), axis=1, keepdims=True)
    spreads, t = 2 * np.nanvar(Y, axis=1, ddof=1), np.arange(Y.shape[1])
    earlier = [np.pad(neighbours(~np.isnan(Y))[0][:, :-1], [(0, 0), (1, 0)], constant_values=-1)]
    earlier += [np.broadcast_to(t - lag, Y.shape) for lag in _LAGS if 3 * lag <= len(t)]
    ratios = []
    for before in earlier:
        same = (before >= 0) & (units[before.clip(0)] == units)
        squares = np.where(same, Y - np.take_along_axis(Y, before.clip(0), 1), np.nan) ** 2
        counts = np.sum(~np.isnan(squares), axis=1)
        ratio = np.nansum(squares, axis=1) / spreads / counts.clip(1)
        # The median of many rows needs no allowance for chance.
        margin = 1 + 3 / np.sqrt(counts.clip(1) * (len(Y) if layout.axis else 1))
        ratios.append(
            np.where(counts > (1 if before is earlier[0] else 10), ratio * margin, np.inf)
        )
    return np.asarray(np.min(ratios, axis=0))


def _of_columns(
    data: Observations, roles: Positions, coded: NDArray[np.bool_], declared: bool
) -> Layout | None:
    """The layout in which the columns are the steps."""
    labels, (m, n) = data.column_labels, data.shape
    times, values = (
        None if labels is None or are_positions(labels) else column_times(labels[~coded]),
        np.full(n, np.nan),
    )
    if times is not None:
        values[~coded] = times.values
        known = values[~np.isnan(values)]
        if len(np.unique(known)) < max(len(known), np.sum(~coded) / 2):
            times = None
    keys: Any = ((("labels", 0), "start"),)
    if times is None and declared:
        times, values, keys = Times(values, NUMBERS), np.where(coded, np.nan, np.arange(n)), ()
    count = np.sum(~np.isnan(values))
    if declared and count < _LEAST_DECLARED:
        raise ValueError(f"ordered='columns' needs at least {_LEAST_DECLARED} columns")
    if times is None or (count < _LEAST_STEPS and not declared):
        return None
    return Layout(
        1, np.arange(m), times._replace(values=values), roles, (), (), keys, ("ordered columns",)
    )


def _of_rows(roles: Positions, m: int, keys: tuple[Candidate, ...], clock: Clock | None) -> Layout:
    """The layout in which the rows are the steps."""
    units, levels, words, roles = np.zeros(m, np.intp), (), [], roles.copy()
    if clock is not None:
        words += [
            "ordered rows" + " by " * bool(clock.keys) + " and ".join(k.word for k in clock.keys)
        ]
        for key in clock.keys[: len(clock.keys) == 1]:
            roles[np.arange(len(roles)) == key.column] = TIME
    if keys:
        units, levels = unit_codes([key.values for key in keys])
        words += [f"{counted(len(levels), 'unit')} by {' and '.join(k.word for k in keys)}"]
        roles[[key.column for key in keys if key.column >= 0]] = UNIT
    sources = (
        tuple(zip([key.source for key in clock.keys], clock.parts, strict=True)) if clock else ()
    )
    times = clock.times if clock else None
    return Layout(
        0, units, times, roles, levels, tuple(key.source for key in keys), sources, tuple(words)
    )


def _is_name(option: Any) -> bool:
    return option not in ("auto", None)


def find_layout(
    data: Observations,
    table: Matrix,
    nominal: NDArray[np.bool_],
    coded: NDArray[np.bool_],
    unit: Any = "auto",
    time: Any = "auto",
    ordered: Any = "auto",
) -> Layout | None:
    """The units and time that the options name or the data show, or None.

    Args:
        data: The entries, for their labels and keys.
        table: The same with NaN in the gaps.
        nominal: Which columns are categories without an order.
        coded: Which columns hold levels of any kind, and so are no steps.
        unit: The option.
        time: The option.
        ordered: The option.

    Raises:
        ValueError: If an option names no column, or one that cannot serve.
    """
    roles = np.where(nominal, NOMINAL, NUMERIC)
    if ordered == "columns":
        return _of_columns(data, roles, coded, True)
    if _is_name(unit) or _is_name(time) or ordered == "rows":
        layout = _with_idle(
            _declared(table, candidates(data, table), roles, unit, time, ordered), table
        )
        if layout is None:
            raise ValueError(
                f"unit={unit!r}, time={time!r} and ordered={ordered!r} leave no series of numbers"
            )
        return layout
    if ordered is False or (not keys_of(data) and are_positions(data.column_labels)):
        return None
    wide, least = _of_columns(data, roles, coded, False), np.inf
    if wide is not None and wide.times is not None:
        least, is_sure = np.median(roughness(table, wide)), wide.times.is_calendar
        if least > (_ALIKE if is_sure else _CLEARLY_ALIKE):
            wide, least = None, np.inf
        elif is_sure:
            return wide
    keys = candidates(data, table)
    tall = _matching(table, roles, keys, find_clocks(keys) if time else [], (), unit, False)
    index = [key for key in keys if key.source[0] == "index"]
    if tall is None and unit and len(index) > 1:
        tall = _of_rows(roles, len(table), (index[0],), None)
        tall = tall if roughness(table, tall).min() < _ALIKE else None
    if tall is None or np.median(roughness(table, tall)) > least:
        return wide
    return _with_idle(tall, table)


def _declared(
    table: Matrix, keys: list[Candidate], roles: Positions, unit: Any, time: Any, ordered: Any
) -> Layout:
    """The layout of rows whose unit, time or order is given. What is not given is sought."""
    named, m = (named_key(keys, "unit", unit),) if _is_name(unit) else (), len(table)
    others = [key for key in keys if not any(key is each for each in named)]
    if _is_name(time):
        key = named_key(others, "time", time)
        clocks = [Clock((key,), ("start",), _declared_times(key))]
    else:
        clocks = find_clocks(others) if time is not None and ordered is not False else []
    if found := _matching(table, roles, others, clocks, named, unit, True):
        return found
    if _is_name(time) or ordered != "rows":
        return _of_rows(roles, m, named, clocks[0] if _is_name(time) else None)
    if m < _LEAST_DECLARED:
        raise ValueError(f"ordered='rows' needs at least {_LEAST_DECLARED} rows")
    positions = ranks_within(_of_rows(roles, m, named, None).units)
    return _of_rows(roles, m, named, Clock((), (), Times(positions, NUMBERS)))


def _with_idle(layout: Layout, table: Matrix) -> Layout | None:
    """The layout without the columns that are too empty for series; None if all are."""
    counts = np.sum(~np.isnan(table) & layout.placed, axis=0)
    roles = np.where((layout.roles == NUMERIC) & (counts < 2), IDLE, layout.roles)
    return replace(layout, roles=roles) if (roles == NUMERIC).any() else None


def _declared_times(key: Candidate) -> Times:
    if (times := read_times(key.values)) is None:
        raise ValueError(
            f"time={key.name!r} holds no times that can be read, such as {key.values[0]!r}; "
            "convert it to numbers, or to dates with pd.to_datetime"
        )
    return as_adjacent_days(key.values, times) if times.has_hours else times


def _are_alike(table: Matrix, layout: Layout, is_time: bool) -> bool:
    """Whether neighbours are alike in most columns, or on a regular grid of times in any.

    Events such as sales or flights leave most of a grid empty, and their columns of months or
    hours are alike in any case.
    """
    ratios = roughness(table, layout)
    if np.median(ratios) < _CLEARLY_ALIKE:
        return True
    return bool(is_time and ratios.min() < _ALIKE and 2 * len(table) >= np.prod(layout.grid.shape))


def _matching(
    table: Matrix,
    roles: Positions,
    keys: list[Candidate],
    clocks: list[Clock],
    named: tuple[Candidate, ...],
    unit: Any,
    declared: bool,
) -> Layout | None:
    """The first time, with the units if it needs any, that identifies the rows."""
    m, groupings = len(table), None
    own = unit_codes([key.values for key in named])[0] if named else np.zeros(m, np.intp)
    for sure in True, False:
        tried = [each for each in clocks if each.is_sure == sure]
        pairs = [(clock, named) for clock in tried if _identifies(own, clock, True, bool(named))]
        if not pairs and tried and unit == "auto":
            groupings = list(find_groupings(keys)) if groupings is None else groupings
            found = (
                (clock, several)
                for several, units in groupings
                for clock in tried
                if not any(a is b for a in several for b in clock.keys)
                and (
                    sure
                    or clock.is_named
                    or declared
                    or clock.keys[0].source[0] == "index"
                    or clock.times.kind == YEARS
                )
                and _identifies(
                    units, clock, len(several) == 1 and several[0].source[0] != "numbers"
                )
            )
            pairs = [pair for pair, _ in zip(found, range(1), strict=False)]
        for clock, several in pairs:
            layout = _of_rows(roles, m, several, clock)
            if declared or _are_alike(table, layout, sure or bool(several)):
                return layout
    return None
