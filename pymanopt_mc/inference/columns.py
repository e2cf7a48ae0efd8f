"""What the means and spreads tell: whether there are offsets, and the columns' units."""

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import Offsets
from pymanopt_mc.model.likelihood import Cells, Weighted
from pymanopt_mc.sampling import Sampling
from pymanopt_mc.sampling.moments import Moments, means_by_column

# Each round of trimming removes errors of one order of magnitude or more.
_MOST_TRIMMINGS = 10


def trimmed_moments(sampling: Sampling) -> Moments:
    """The moments of each column's bulk. A column that is mostly one value has variance zero."""
    moments = Moments.of(sampling)
    for _ in range(_MOST_TRIMMINGS):
        before, inner = moments, Moments.of(moments.within(sampling, 2.0))
        varied = before.variances > 0
        moments = Moments(np.where(varied, inner.means, before.means), inner.variances * varied)
        if not (4 * moments.variances < before.variances).any():
            break
    return moments


def isolated_values(weighted: Weighted, bulk: Moments) -> Cells:
    """The entries far outside their column's bulk, beyond a gap that a skewed column lacks."""
    means, limits = bulk.means, bulk.limits(tuning.GAP)
    far = Cells(*weighted.data.select(lambda _, j, a, w: np.abs(a - means[j]) > limits[j])[:3])
    sizes = np.abs(far.values - means[far.columns]) / limits[far.columns]
    order = np.lexsort((sizes, far.columns))
    far, sizes = far.take(order), sizes[order]
    first = np.diff(far.columns, prepend=-1) > 0
    after_gap = sizes > tuning.GAP * np.where(first, 1.0, np.roll(sizes, 1))
    least = np.full(len(means), np.inf)
    np.minimum.at(least, far.columns[after_gap], sizes[after_gap])
    return far.take(sizes >= least[far.columns])


def main_effects(sampling: Sampling, mean: float) -> list[tuple[float, float]]:
    """One-way analysis of variance about a mean, for the rows and for the columns.

    Returns:
        The weighted sum of squares of their means, and what chance alone would make it.
    """
    ones = np.ones((sampling.shape[1], 1)), np.ones((sampling.shape[0], 1))
    sides, effects = sampling.multiply(None, ones, shift=mean) if mean else sampling.margins, []
    for side, weights, counts in zip(sides, sampling.weight_sums, sampling.counts, strict=True):
        seen = weights > 0
        between = np.sum(side.product[seen, 0] ** 2 / weights[seen])
        effects.append((float(between), float(np.sum(side.squares[seen] / counts[seen]))))
    return effects


def _has_offsets(sampling: Sampling) -> bool:
    """Whether the means of the rows, or of the columns, are further from zero than chance."""
    # Weights describe the noise, and would make the components' chance means look significant.
    if sampling.total_weight > sampling.size * sampling.extremes()[1]:
        sampling = sampling.transformed(lambda i, j, a, w: (a, 1.0 * (w > 0)))
    for (between, chance), counts in zip(main_effects(sampling, 0.0), sampling.counts, strict=True):
        groups = np.count_nonzero(counts)
        # The ratio cannot exceed their count, so in a small table halfway there must do.
        bar = min(1 + tuning.SIGNIFICANT * np.sqrt(2 / groups), (1 + sampling.size / groups) / 2)
        if sampling.size > groups and between > bar * chance:
            return True
    # One column with a level needs them too, though it is lost in the sum over all.
    side, counts = sampling.margins[1], sampling.counts[1]
    level = (
        side.product[:, 0] ** 2 / np.maximum(counts, 1) / (sampling.total_weight / sampling.size)
    )
    far = counts * level > tuning.ONE_LEVEL**2 * (side.squares - level)
    return bool((far & (counts >= tuning.LEVEL_ENTRIES)).any())


def choose_offsets(sampling: Sampling, wanted: bool | str, standardized: bool) -> Offsets:
    """The offsets for the option `offsets`."""
    if not (_has_offsets(sampling) if wanted == "auto" else wanted):
        return Offsets()
    narrow = wanted == "auto" and sampling.shape[1] < tuning.LEAST_COLUMNS
    # Columns of different units share no row offset.
    return Offsets(columns=True, rows=not (standardized or narrow))


def units_differ(sampling: Sampling, moments: Moments) -> bool:
    """Whether the columns' spreads differ more than those of a matrix in one unit."""
    (m, n), means = sampling.shape, moments.means
    known: NDArray[np.bool_] = (moments.variances > 0) & (
        sampling.counts[1] >= tuning.LEAST_ENTRIES
    )
    if np.count_nonzero(known) < 2:
        return False
    deviations = np.sqrt(moments.variances[known])
    is_table = sampling.size >= tuning.TABLE_DENSITY * m * n
    ratio = tuning.UNIT_RATIO if is_table else tuning.SPARSE_UNIT_RATIO
    if deviations.max() > ratio * np.quantile(deviations, 0.5, method="lower"):
        return True

    def too_small(sizes: Vector) -> bool:
        return bool(sizes.min() * tuning.CHANCE_RATIO * len(sizes) < np.median(sizes))

    if not too_small(deviations):
        return False
    # The size of a column's larger deviations: a pixel that is seldom lit has the usual unit.
    fourth = sampling.transformed(lambda _, j, a, w: (((a - means[j]) ** 2) ** 2, w))
    return too_small(np.sqrt(means_by_column(fourth)[0][known]) / deviations)
