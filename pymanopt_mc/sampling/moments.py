"""The columns' weighted means and variances."""

from typing import NamedTuple

import numpy as np

from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.sampling.interface import Indices, Sampling


def _weighted_means(sums: Vector, weights: Vector, fallback: float) -> Vector:
    means = np.full(len(sums), fallback)
    np.divide(sums, weights, out=means, where=weights > 0)
    return means


def means_by_column(sampling: Sampling) -> tuple[Vector, float]:
    """Each column's weighted mean, and the overall one, which an empty column gets."""
    sums, weights = sampling.margins[1].product[:, 0], sampling.weight_sums[1]
    overall = float(sums.sum() / weights.sum())
    return _weighted_means(sums, weights, overall), overall


class Moments(NamedTuple):
    """Each column's weighted mean and variance. The variance is zero if rounding explains it."""

    means: Vector
    variances: Vector

    @classmethod
    def of(cls, sampling: Sampling) -> "Moments":
        """A second pass, about the first means, keeps a small spread on a large level."""
        means, ones = means_by_column(sampling)[0], np.ones((sampling.shape[0], 1))
        (side,) = sampling.multiply((ones, means[:, None]), (None, ones))
        weights = sampling.weight_sums[1]
        error = _weighted_means(side.product[:, 0], weights, 0.0)
        variances = _weighted_means(side.squares, weights, 0.0) - error**2
        rounding = (4 * EPSILON * means) ** 2 + 1e-6 * error**2
        return cls(means - error, np.where(variances > rounding, variances, 0.0))

    def within(self, sampling: Sampling, deviations: float | Vector) -> Sampling:
        """The entries within so many standard deviations of their column's mean."""
        means, limits = self.means, self.limits(deviations)

        def trim(_: Indices, j: Indices, a: Vector, w: Vector | None) -> tuple[Vector, Vector]:
            inside = np.abs(a - means[j]) <= limits[j]
            return np.where(inside, a, 0.0), np.where(inside, 1.0 if w is None else w, 0.0)

        return sampling.transformed(trim)

    def limits(self, deviations: float | Vector) -> Vector:
        """So many standard deviations; a column that does not vary has no limit."""
        return np.where(self.variances > 0, deviations * np.sqrt(self.variances), np.inf)


def column_units(moments: Moments) -> Vector:
    """Each column's standard deviation, or for a constant column its size."""
    varied, deviations = moments.variances > 0, np.sqrt(moments.variances)
    fallback = np.median(deviations[varied]) if varied.any() else 1.0
    return np.where(
        varied, deviations, np.where(moments.means == 0, fallback, np.abs(moments.means))
    )
