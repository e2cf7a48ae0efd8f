"""The scales on which the table model sees a table."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.sampling import Indices

Array = NDArray[np.float64]

# Beyond so many standard deviations a value is as good as infinite, and its square still is not.
_FARTHEST = 1e6
# A larger variance of a logarithm is an extrapolation, whose tail would decide the mean.
_MOST_LOG_VARIANCE = 2.0


class Scale(NamedTuple):
    """Arrays by column.

    The standard table has each number in its column's deviations, and each level as its position.
    The shaped one has the numbers, the skewed ones by their logarithm, and then some indicators.

    Attributes:
        levels: How many a category has; 0 for a column of numbers.
        used: Whether it is part of the shaped table, which an empty or derived one is not.
        centre: What is subtracted from a number.
        spread: What it is then divided by.
        least: The least standard value that was given.
        greatest: The greatest.
        logged: Whether the shaped value is (log(standard − origin) − log_centre) / log_spread.
        indicators: Not by column: the column and the level of each indicator.
    """

    levels: Indices
    used: NDArray[np.bool_]
    centre: Vector
    spread: Vector
    least: Vector
    greatest: Vector
    logged: NDArray[np.bool_]
    origin: Vector
    log_centre: Vector
    log_spread: Vector
    indicators: Indices

    @property
    def numbers(self) -> Indices:
        """The columns of numbers."""
        return np.flatnonzero(self.used & (self.levels == 0))

    @property
    def sources(self) -> Indices:
        """The column that each shaped column comes from."""
        return np.append(self.numbers, self.indicators[0])

    @property
    def plain(self) -> "Scale":
        """The same without logarithms."""
        return self._replace(logged=np.zeros_like(self.logged))

    def standard(self, table: Matrix, codes: Vector) -> Matrix:
        """The standard table. `codes` has the levels of all categories, as the table holds them."""
        with np.errstate(over="ignore"):
            T = np.clip((table - self.centre) / self.spread, -_FARTHEST, _FARTHEST)
        for j, own in enumerate(np.split(codes, np.cumsum(self.levels)[:-1])):
            if len(own):
                order = np.argsort(own)
                found = order.take(own[order].searchsorted(table[:, j]), mode="clip")
                T[:, j] = np.where(own[found] == table[:, j], found, np.nan)
        return T

    def restored(self, values: Vector, j: Indices, codes: Vector) -> Vector:
        """The inverse of `standard`, for values in these columns."""
        result, at = self.centre[j] + self.spread[j] * values, self.levels[j] > 0
        # Without the last digits, a given value such as 0 or 2.7 comes back exactly.
        digits = 13 - np.ceil(np.log10(np.abs(self.centre) + np.abs(self.spread)))[j]
        powers = 10.0 ** digits.clip(0, 22)
        result = np.where(digits == digits.clip(0, 22), np.rint(result * powers) / powers, result)
        result[at] = codes[(np.cumsum(self.levels) - self.levels)[j[at]] + values[at].astype(int)]
        return result

    def shaped(self, T: Matrix) -> Matrix:
        """The shaped table. An indicator has the spread of a balanced column of two values."""
        j, levels = self.indicators
        indicators = np.where(np.isnan(T[:, j]), np.nan, 2.0 * (T[:, j] == levels))
        return np.hstack([self.shape(T[:, self.numbers], self.numbers), indicators])

    def shape(self, values: Array, j: Indices) -> Array:
        """The shaped values of standard ones, whose last axis has these columns."""
        values, j = np.array(values), j[at := self.logged[j]]
        # Below the origin there is no logarithm, so such a value counts as very small.
        above = np.maximum(values[..., at] - self.origin[j], 1e-3 * (self.least - self.origin)[j])
        values[..., at] = (np.log(above) - self.log_centre[j]) / self.log_spread[j]
        return values

    def moments(self, mean: Array, variance: Array, j: Indices) -> tuple[Array, Array]:
        """The standard mean and variance of shaped values that are normal."""
        mean, variance, j = mean.copy(), variance.copy(), j[at := self.logged[j]]
        spread = np.minimum(self.log_spread[j] ** 2 * variance[..., at], _MOST_LOG_VARIANCE)
        logs = self.log_centre[j] + self.log_spread[j] * mean[..., at] + spread / 2
        size = np.exp(np.minimum(logs, np.log(self.greatest[j] - self.origin[j])))
        mean[..., at], variance[..., at] = self.origin[j] + size, size**2 * np.expm1(spread)
        return mean, variance

    def plausible(self, values: Array, j: Indices) -> Array:
        """Standard values, kept within half a range of those that were given."""
        least, greatest = self.least[j], self.greatest[j]
        margin = (greatest - least) / 2
        below = np.where(self.logged[j], (least - self.origin[j]) / 2, margin)
        # A positive column stays so.
        lowest = least + self.centre[j] / self.spread[j]
        below = np.where(lowest > 1e-9, np.minimum(below, lowest / 2), below)
        return np.clip(values, least - below, greatest + margin)
