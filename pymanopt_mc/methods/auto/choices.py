"""What the lines' means and spreads tell: whether there are offsets, and the columns' units."""

import numpy as np

from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.methods.baselines import means_by_column
from pymanopt_mc.sampling import Sampling

# Standard deviations of the test statistic. Products of normal factors have heavy tails, and must
# not pass for offsets.
_SIGNIFICANT = 6.0
# Ratings are sparser than this and share one unit; tables of measurements are fuller.
_LEAST_DENSITY = 0.1
# Columns of one random low-rank matrix exceed their median spread by less than this factor.
_UNIT_RATIO = 8.0
# The least of n such columns is below 1 / (this · n) of the median in one matrix of forty.
_CHANCE_RATIO = 20.0
# A column's variance counts from this many entries on.
_LEAST_ENTRIES = 4


def line_effects(sampling: Sampling, mean: float) -> list[tuple[float, float]]:
    """One-way analysis of variance about a mean, for the rows and for the columns.

    Returns:
        The weighted sum of squares of the lines' means, and what chance alone would make it.
    """
    ones = np.ones((sampling.shape[1], 1)), np.ones((sampling.shape[0], 1))
    effects = []
    for side, weights, counts in zip(
        sampling.multiply(None, ones, shift=mean),
        sampling.sums(*ones),
        sampling.counts,
        strict=True,
    ):
        seen = counts > 0
        between = np.sum(side.product[seen] ** 2 / weights[seen])
        effects.append((float(between), float(np.sum(side.squares[seen] / counts[seen]))))
    return effects


def has_offsets(sampling: Sampling) -> bool:
    """Whether the means of the rows, or of the columns, are further from zero than chance."""
    for (between, chance), counts in zip(line_effects(sampling, 0.0), sampling.counts, strict=True):
        lines = np.count_nonzero(counts)
        # The ratio cannot exceed a line's count, so in a small table halfway there must do.
        bar = min(1 + _SIGNIFICANT * np.sqrt(2 / lines), (1 + sampling.size / lines) / 2)
        if sampling.size > lines and between > bar * chance:
            return True
    return False


def _central_moment(sampling: Sampling, means: Vector, power: int) -> Vector:
    """Σ w (a − mean)^power / Σ w for each column."""
    powers = sampling.transformed(lambda _, j, a, w: (((a - means[j]) ** 2) ** (power // 2), w))
    return means_by_column(powers)[0]


def column_units(sampling: Sampling, forced: bool) -> Vector | None:
    """Each column's standard deviation, if asked for or if the columns seem to differ in unit."""
    (m, n), counts = sampling.shape, sampling.counts[1]
    if not forced and sampling.size < _LEAST_DENSITY * m * n:
        return None
    means = means_by_column(sampling)[0]
    variances = _central_moment(sampling, means, 2)
    varied = (counts > 1) & (variances > (m * EPSILON * means) ** 2)
    known = varied & (counts >= _LEAST_ENTRIES)
    if not forced:
        if np.count_nonzero(known) < 2:
            return None
        deviations = np.sqrt(variances[known])
        # The size of a column's larger deviations: a pixel that is seldom lit has the usual unit.
        peaks = np.sqrt(_central_moment(sampling, means, 4)[known]) / deviations
        too_large = deviations.max() > _UNIT_RATIO * np.quantile(deviations, 0.5, method="lower")
        too_small = peaks.min() * _CHANCE_RATIO * len(peaks) < np.median(peaks)
        if not (too_large or too_small):
            return None
    fallback = np.median(np.sqrt(variances[varied])) if varied.any() else 1.0
    return np.where(varied, np.sqrt(variances), np.where(means == 0, fallback, np.abs(means)))
