"""How one column is predicted from the rest of its row, and how its gaps are drawn."""

from typing import NamedTuple

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.sampling import Indices

# The given cells from which a draw takes its error.
_DONORS = 20
# In standard deviations, the noise that keeps so few errors from repeating.
_SMOOTHING = 0.1
# A value that this fraction of a column has, as zero in rainfall, is drawn as it is.
_COMMON = 0.05


class Discriminant(NamedTuple):
    """A category's levels as normal distributions of the other columns, with one covariance.

    Attributes:
        slopes: With `intercepts`, what gives the logarithms of the levels' odds.
        frequencies: The levels' chances where nothing else is known.
    """

    slopes: Matrix
    intercepts: Vector
    frequencies: Vector

    def chances(self, X: Matrix) -> Matrix:
        """Each level's chance in each row."""
        return normalized(X @ self.slopes + self.intercepts)


def normalized(logs: Matrix) -> Matrix:
    """Chances from the logarithms of odds."""
    odds = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=1, keepdims=True))


def pick(chances: Matrix, rng: np.random.Generator) -> Indices:
    """A random column for each row."""
    totals = np.cumsum(chances, axis=1)
    return np.asarray(np.sum(totals < totals[:, -1:] * rng.random((len(totals), 1)), axis=1))


def like_given(donors: Matrix, mean: Vector, std: Vector, rng: np.random.Generator) -> Vector:
    """Draws with the errors of given cells that have about the same mean.

    This is the local residual draw of Schenker and Taylor (1996). Unlike plain predictive mean
    matching it can leave the given values, where the model is sure or the gaps lie beyond them.

    Args:
        donors: Three rows: the given cells' means in rising order, their deviations, their values.
        mean: The gaps' means.
        std: Their standard deviations.
        rng: The source of chance.
    """
    if (m := donors.shape[1]) < 3:
        return rng.normal(mean, std)
    errors, k = (donors[2] - donors[0]) / donors[1], min(_DONORS, (m + 3) // 2)
    first = np.clip(donors[0].searchsorted(mean) - k // 2, 0, m - k)
    chosen, sums = first + rng.integers(k, size=len(mean)), np.r_[0.0, np.cumsum(errors)]
    drawn = errors[chosen] - (sums[first + k] - sums[first]) / k
    drawn = mean + std * (drawn + _SMOOTHING * rng.standard_normal(len(mean)))
    values, which, counts = np.unique(donors[2], return_inverse=True, return_counts=True)
    # Where values repeat, one near a given value becomes it, and so has the column's rounding.
    nearest = values[((values[1:] + values[:-1]) / 2).searchsorted(drawn)]
    drawn = np.where(
        np.abs(nearest - drawn) < _SMOOTHING * std * (2 * len(values) < m), nearest, drawn
    )
    is_common = counts[which[chosen]] > max(_COMMON * m, 2)
    is_alike = np.abs(mean.clip(donors[0, 0], donors[0, -1]) - mean) < std
    return np.asarray(np.where(is_common & is_alike, donors[2, chosen], drawn))
