"""Where a table has its units and its time, and its cells as variables × units × steps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import DataWarning, warn
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.series.grid import Grid, Positions, deduced, place
from pymanopt_mc.model.series.smoother import Array
from pymanopt_mc.model.series.times import DATES, NUMBERS, YEARS, Times, joined, read_times
from pymanopt_mc.sampling import Observations
from pymanopt_mc.sampling.labels import Labels

# A key is ("index", its level), ("text", a column's label) or ("numbers", a column's position).
Source = tuple[str, Any]
# What a column is: a series of numbers, a series of categories, a key, or too empty for a series.
NUMERIC, NOMINAL, UNIT, TIME, IDLE = range(5)
# So few series, with this many steps for each, are all variables with one correlation matrix.
_FEW_SERIES, _STEPS_EACH = 100, 8
# So many variables, if they outnumber the steps, or in any case so many, are units of one.
_MANY_VARIABLES, _MOST_VARIABLES = 40, 300


def are_positions(labels: Labels) -> bool:
    """Whether labels only count from 0, as those of a frame do by default."""
    return labels is None or (
        labels.dtype.kind in "iu" and (labels == np.arange(len(labels))).all()
    )


def keys_of(data: Observations) -> dict[Source, tuple[Any, NDArray[Any]]]:
    """The name and the values of each level of the index, and of each column of text or dates."""
    index = [(key.name, key.values) for key in data._row_keys if key.is_index]
    if not index and data.row_labels is not None and not are_positions(data.row_labels):
        index = [(None, data.row_labels)]
    found: dict[Source, Any] = {("index", level): key for level, key in enumerate(index)}
    return found | {("text", k.name): (k.name, k.values) for k in data._row_keys if not k.is_index}


def unit_codes(
    parts: Sequence[NDArray[Any]], known: Sequence[Any] = ()
) -> tuple[Positions, tuple[Any, ...]]:
    """Each row's unit, or −1, and the units' values: the known ones, then as they appear."""
    import pandas as pd

    factors = [pd.factorize(each) for each in parts]
    codes = np.array([own for own, _ in factors])
    given = (codes >= 0).all(axis=0)
    combined = np.ravel_multi_index(codes[:, given], [len(x) + 1 for _, x in factors])
    inverse, places = pd.factorize(combined)[0], {x: i for i, x in enumerate(known)}
    first = codes[:, given][:, np.unique(inverse, return_index=True)[1]]
    names = [[_name(x) for x in values[at]] for (_, values), at in zip(factors, first, strict=True)]
    found = [places.setdefault(each, len(places)) for each in zip(*names, strict=True)]
    units = np.full(len(parts[0]), -1)
    units[given] = np.array(found, np.intp)[inverse]
    return units, tuple(places)


def _name(value: Any) -> str:
    """A unit's value as text, which is the same for 7 and 7.0."""
    is_whole = isinstance(value, (float, np.floating)) and float(value).is_integer()
    return str(int(value) if is_whole else value)


def column_times(labels: Labels, like: Times | None = None) -> Times | None:
    """The times that column labels stand for; NaN for a label without a digit, such as a name."""
    if labels is None or not len(labels):
        return None
    at = np.ones(len(labels), bool)
    if labels.dtype.kind in "OUT":
        at = np.array([any(map(str.isdigit, str(each))) for each in labels.tolist()], bool)
        at |= not at.any()
    if (times := read_times(labels[at], like)) is None:
        return None
    values = np.full(len(labels), np.nan)
    values[at] = times.values
    return times._replace(values=values)


@dataclass(frozen=True, eq=False)
class Layout:
    """A table's units and time.

    Attributes:
        axis: 0 if the rows are the steps, and 1 if the columns are, and each row is a unit.
        units: Each row's unit, or −1 if that is unknown.
        times: Those along the axis, or None if a unit's rows have no order.
        roles: What each column is.
        levels: The units' values, as text.
        unit_keys: Where the units are read from.
        time_keys: Where the times are read from, each with its part as in `times.joined`. With
            none, the times are the columns' labels, or the positions.
        words: What was found, for the printed model.
    """

    axis: int
    units: Positions
    times: Times | None
    roles: Positions
    levels: tuple[Any, ...] = ()
    unit_keys: tuple[Source, ...] = ()
    time_keys: tuple[tuple[Source, str], ...] = ()
    words: tuple[str, ...] = ()

    @cached_property
    def completed(self) -> tuple[Positions, Vector | None]:
        """The units and the times, with the missing ones that the rows' order shows."""
        times = None if self.times is None else self.times.values
        return (self.units, times) if self.axis else deduced(self.units, times)

    @cached_property
    def grid(self) -> Grid:
        """The place of each row, or if the columns are the steps, of each column."""
        if self.axis:
            return place(np.where(self.roles == NUMERIC, 0, -1), self.completed[1], len(self.units))
        return place(*self.completed, len(self.roles))

    @property
    def periods(self) -> list[float]:
        """The periods that the calendar suggests."""
        if self.times is None or self.times.kind == NUMBERS:
            return []
        return self.grid.periods(self.times.kind != YEARS)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of variables, units and steps."""
        U, T = self.grid.shape
        return (1, len(self.units), T) if self.axis else (int(np.sum(self.roles == NUMERIC)), U, T)

    @cached_property
    def _offsets(self) -> tuple[Positions, Positions]:
        """A cell's flat position is the sum of its row's and its column's; negative for none."""
        (V, U, T), grid, is_series = self.shape, self.grid, self.roles == NUMERIC
        places = np.where(grid.units < 0, -V * U * T - 1, grid.units * T + grid.steps)
        if self.axis:
            return np.arange(U) * T, places
        return places, np.where(is_series, (np.cumsum(is_series) - 1) * U * T, -V * U * T - 1)

    @property
    def placed(self) -> NDArray[np.bool_]:
        """Which of the table's cells have a place."""
        return np.asarray((self._offsets[0] >= 0)[:, None] & (self._offsets[1] >= 0))

    def gathered(self, table: Matrix) -> Array:
        """The table as variables × units × steps. Cells that share a place are averaged."""
        flat, size = np.add.outer(*self._offsets), int(np.prod(self.shape))
        at = (flat >= 0) & ~np.isnan(table)
        counts = np.bincount(flat := flat[at], minlength=size)
        sums = np.bincount(flat, table[at] / counts[flat], size)
        return np.where(counts, sums, np.nan).reshape(self.shape)

    def scattered(self, cells: NDArray[Any], others: Any = np.nan) -> NDArray[Any]:
        """The inverse of `gathered`, with this value in the cells that have no place."""
        flat = np.add.outer(*self._offsets)
        return np.where(flat >= 0, cells.take(flat, mode="clip") if cells.size else others, others)

    def read(self, data: Observations, table: Matrix) -> "Layout":
        """This layout followed by new rows, whose keys are read as the fitted ones were."""
        m, keys = len(table), keys_of(data)
        if self.axis:
            return replace(self, units=np.arange(len(self.units) + m))

        def values(source: Source) -> NDArray[Any]:
            if source[0] == "numbers":
                return table[:, source[1]]
            return keys[source][1] if source in keys else np.full(m, np.nan)

        units, levels = np.zeros(m, np.intp), self.levels
        if self.unit_keys:
            units, levels = unit_codes([values(each) for each in self.unit_keys], levels)
            if (units < 0).all():
                warn("the new rows name no unit, so they count as one new unit", DataWarning)
                units, levels = np.full(m, len(levels)), (*levels, (f"unit {len(levels)}",))
        layout = replace(self, units=np.r_[self.units, units], levels=levels)
        if (old := self.times) is None:
            return layout
        parts = [read_times(values(source), old) for source, _ in self.time_keys]
        new = None
        if parts and None not in parts:
            new = joined([each for each in parts if each], [role for _, role in self.time_keys])
        if new is None or (new.kind != old.kind and (old.is_calendar or new.kind == DATES)):
            if self.time_keys:
                warn("the new rows have no times, so they count as the next steps", DataWarning)
            later = np.nanmax(old.values) + self.grid.spacing * (1 + ranks_within(units))
            new = old._replace(values=later)
        return replace(layout, times=old._replace(values=np.r_[old.values, new.values]))

    def with_columns(self, labels: Labels, count: int) -> "Layout":
        """This layout followed by new columns: variables, or steps if the columns are those."""
        layout = replace(self, roles=np.r_[self.roles, np.full(count, NUMERIC)])
        if not self.axis or (old := self.times) is None:
            return layout
        new = column_times(labels, old) if self.time_keys else None
        if new is None and self.time_keys:
            warn(
                "the new columns' labels are no times, so they count as the next steps", DataWarning
            )
        later = np.nanmax(old.values) + self.grid.spacing * np.arange(1, count + 1)
        return replace(
            layout, times=old._replace(values=np.r_[old.values, new.values if new else later])
        )

    def rows(self, kept: NDArray[np.bool_]) -> "Layout":
        """The layout of some rows."""
        if self.axis:
            return replace(self, units=np.arange(np.count_nonzero(kept)))
        times = self.times and self.times._replace(values=self.times.values[kept])
        return replace(self, units=self.units[kept], times=times)


def ranks_within(units: Positions) -> Vector:
    """How many earlier rows each row's unit has."""
    order, ranks = np.argsort(units, kind="stable"), np.empty(len(units))
    ranks[order] = np.arange(len(units)) - np.searchsorted(units[order], units[order])
    return ranks


def arrangement(cells: Array, timed: bool) -> tuple[int, int, int]:
    """The shape in which a process sees variables × units × steps.

    What series share is learnt along the longer side: from the steps, as a correlation of the
    series, or from the units, as paths in time.
    """
    V, U, T = cells.shape
    all_given = np.sum(~np.isnan(cells), axis=-1).min() >= _STEPS_EACH / 2
    if timed and all_given and min(T / _STEPS_EACH, _FEW_SERIES) >= V * U:
        return V * U, 1, T
    if timed and U == 1 and min(max(T, _MANY_VARIABLES), _MOST_VARIABLES) < V:
        return 1, V, T
    return V, U, T
