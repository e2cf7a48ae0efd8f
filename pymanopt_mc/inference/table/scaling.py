"""Choosing each column's scale, and the range in which its values have company."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.table.columns import Column
from pymanopt_mc.model.table.scale import Scale

# Beyond this skewness a column is fitted by its logarithm.
_SKEWED = 0.75
# The origin is zero, or lies this fraction of the typical distance below the least value.
_ORIGIN = 0.4
# A level has an indicator if it has this fraction of the cells. The trees see every level.
_INDICATED = 0.03
# A value stands alone beyond a gap of so many deviations of its column's bulk.
_GAP = 2.0


def _skewness(x: Vector) -> float:
    return float(np.mean(((x - x.mean()) / (x.std() or 1.0)) ** 3))


def _origin(x: Vector, zero: float, column: Column, all_logged: bool) -> float | None:
    """Where the logarithm of standard values starts, if they are skewed; `zero` is the true 0."""
    least = x.min()
    if (all_logged or (column.censored and column.low == 0)) and least > zero:
        return zero
    if column.levels or column.censored or _skewness(x) < _SKEWED:
        return None
    origins = [least - _ORIGIN * np.median(x[x > least] - least), *[zero] * int(least > zero)]
    return float(min(origins, key=lambda origin: abs(_skewness(np.log(x - origin)))))


def is_lognormal(table: Matrix) -> bool:
    """Whether logarithms raise the likelihood, over columns too short to tell it one by one."""
    table = table[:, np.fmax.reduce(table) > np.fmin.reduce(table)]
    if not table.size or (table <= 0).any():
        return False
    table = table / np.fmax.reduce(table)
    logs = np.log(table)
    gains = np.log(np.nanstd(table, axis=0) / np.nanstd(logs, axis=0)) - np.nanmean(logs, axis=0)
    # Far from zero the two scales are alike, and chance would decide.
    return bool(gains.mean() > 0.01)


def choose_scale(table: Matrix, columns: Sequence[Column], suspects: NDArray[np.bool_]) -> Scale:
    """The scale of a table, which its suspect cells do not bend."""
    n, indicators = len(columns), []
    levels = np.array([len(each.levels) * each.is_category for each in columns], np.intp)
    centre, least, greatest, origin, log_centre = np.zeros((5, n))
    spread, log_spread, logged = np.ones(n), np.ones(n), np.zeros(n, bool)
    all_logged = n > len(table) and is_lognormal(table[:, levels == 0])
    for j, column in enumerate(columns):
        given = table[~np.isnan(table[:, j]), j]
        x = table[~np.isnan(table[:, j]) & ~suspects[:, j], j]
        if levels[j]:
            counts = np.bincount(column.nearest(x), minlength=levels[j])
            chosen = np.flatnonzero(counts > max(_INDICATED * len(x), 1))
            # The indicators of all levels would add up to a constant.
            chosen = chosen[(chosen != counts.argmax()) | (counts[chosen].sum() < len(x))]
            indicators += [(j, level) for level in chosen]
        elif len(given):
            x = x if len(x) and np.ptp(x) else given
            size = np.abs(x).max() or 1.0
            centre[j], spread[j] = size * np.mean(x / size), size * (np.std(x / size) or 1.0)
            x = (x - centre[j]) / spread[j]
            least[j], greatest[j] = x.min(), x.max()
            # A suspect may be real, and must then have a logarithm too.
            lowest = np.append(x, max((given.min() - centre[j]) / spread[j], 2 * x.min()))
            if (own := _origin(lowest, -centre[j] / spread[j], column, all_logged)) is not None:
                logs, logged[j], origin[j] = np.log(x - own), True, own
                log_centre[j], log_spread[j] = logs.mean(), logs.std() or 1.0
    pairs = np.array(indicators, np.intp).reshape(-1, 2).T
    used = np.sum(~np.isnan(table), axis=0) > 0
    return Scale(
        levels, used, centre, spread, least, greatest, logged, origin, log_centre, log_spread, pairs
    )


def fences(Z: Matrix, outermost: bool) -> Matrix:
    """The range of each shaped column in which no wide gap parts a value from the bulk.

    If `outermost`, all the values count as real, and the range lies around them.
    """
    result = np.full((2, Z.shape[1]), np.nan)
    for j, z in enumerate(Z.T):
        if len(z := np.sort(z[~np.isnan(z)])) < 5:
            continue
        tail = len(z) // 10 + 1
        # The middle four fifths of a normal distribution span 2.56 deviations.
        if not (gap := _GAP * (z[-1 - tail] - z[tail]) / 2.56):
            continue
        for side, (sign, outward) in enumerate(((-1, -z[tail::-1]), (1, z[-1 - tail :]))):
            # In a heavy tail the gaps grow with the distance from the middle.
            ends = outward + np.maximum(gap, outward - sign * z[len(z) // 2])
            wide = np.append(outward[1:] > ends[:-1], True)
            result[side, j] = sign * ends[-1 if outermost else wide.argmax()]
    return result
