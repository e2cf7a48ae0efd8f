"""Cells that follow from their unit or their step alone: constants, keys and lasting categories."""

from typing import NamedTuple

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.series.grid import Positions, neighbours
from pymanopt_mc.model.series.layout import NOMINAL, NUMERIC, TIME, UNIT, Layout
from pymanopt_mc.model.series.smoother import Mask

# A column is constant within its groups if so many cells repeat another, and none differs.
_LEAST_REPEATS = 5
# A category is carried along in time if it changes at most this fraction as often as by chance.
_LASTING = 0.4


class Settled(NamedTuple):
    """What constancy says of a table.

    Attributes:
        values: The table with the gaps that it settles.
        risks: For each column, the chance that such a value is wrong.
        constant: Whether each column is constant within units.
    """

    values: Matrix
    risks: Vector
    constant: Mask


def _by_group(x: Vector, groups: Positions, least: int) -> Vector | None:
    """The value of each row's group, if the groups' given cells agree."""
    at = ~np.isnan(x) & (groups >= 0)
    values = np.full(groups.max() + 2, np.nan)
    values[groups[at]] = x[at]
    repeats = np.count_nonzero(at) - np.count_nonzero(~np.isnan(values))
    return values[groups] if repeats >= least and (values[groups[at]] == x[at]).all() else None


def _carried(x: Vector, units: Positions, order: Positions) -> tuple[Vector, float]:
    """The nearest given value in each row's unit, and how often that changes."""
    y, u, place = x[order], units[order], np.arange(len(order))
    seen = ~np.isnan(y)
    changes = (np.diff(y[seen]) != 0)[np.diff(u[seen]) == 0]
    sides = np.array(neighbours(seen)).clip(0, len(y) - 1)
    distances = np.where(seen[sides] & (u[sides] == u), np.abs(sides - place), np.inf)
    near = np.full(len(x), np.nan)
    near[order] = np.where(np.isinf(distances.min(0)), np.nan, y[sides[distances.argmin(0), place]])
    return near, (changes.sum() + 1) / (len(changes) + 1)


def settled(table: Matrix, layout: Layout) -> Settled:
    """Fill what is constant within units or within steps, the keys, and categories that last."""
    n, grid, (units, times) = table.shape[1], layout.grid, layout.completed
    found = Settled(table.copy(), np.zeros(n), np.zeros(n, bool))
    if layout.axis:
        return found
    moments = np.full(len(units), -1)
    if times is not None and units.max() > 0:
        moments = np.where(np.isnan(times), -1, np.unique(times, return_inverse=True)[1])
    order = np.lexsort((grid.steps, grid.units))[np.count_nonzero(grid.units < 0) :]
    for j, (x, role) in enumerate(zip(found.values.T, layout.roles, strict=True)):
        gaps, least = np.isnan(x), 0 if role == UNIT else _LEAST_REPEATS
        values = _by_group(x, units, least)
        found.constant[j] = values is not None
        if role == TIME and times is not None and np.array_equal(x[~gaps], times[~gaps]):
            values = times
        if values is None and moments.max() >= 0:
            values = _by_group(x, moments, least)
        if values is None and role == NOMINAL and len(order) and not gaps.all():
            near, risk = _carried(x, grid.units, order)
            chance = 1 - np.sum((np.unique(x[~gaps], return_counts=True)[1] / np.sum(~gaps)) ** 2)
            if risk < _LASTING * chance:
                values, found.risks[j] = near, risk
        if values is not None:
            x[gaps] = values[gaps]
    return found


def tie(table: Matrix, gaps: Mask, layout: Layout, constant: Mask) -> None:
    """Give the gaps of a unit one value, in each column that is constant within units."""
    units = layout.completed[0]
    for j in np.flatnonzero(constant & (layout.roles <= max(NUMERIC, NOMINAL))):
        at = np.flatnonzero(gaps[:, j] & (units >= 0))
        _, first, inverse = np.unique(units[at], return_index=True, return_inverse=True)
        table[at, j] = table[at[first[inverse]], j]
