"""Which of a table's numbers are gross errors: far from the model, and confirmed by nothing."""

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.table.joint import Joint

Mask = NDArray[np.bool_]

# A value is wrong beyond so many standard deviations on the shaped scale. Less will do if it stands
# alone in its column (the second row), or if a shift of its decimal point would mend it (the second
# column). The least of these is the one for robust=True.
_LIMITS = np.array([[30.0, 8.0], [15.0, 5.0]])
# The model is sure of a cell if its deviation is below this fraction of its column's.
_SURE = 0.4


def gross_cells(
    joint: Joint, T: Matrix, fences: Matrix, robust: bool | str, suspects: Mask, fitted: bool
) -> Mask:
    """The gross errors of a standard table, each row judged by itself.

    Args:
        joint: The model.
        T: The table.
        fences: Between these shaped values a column has like values; NaN if it has no errors.
        robust: The option.
        suspects: Cells that must not mislead the judgement of the others.
        fitted: Whether the model was fitted to these rows, without the suspects.
    """
    scale, found = joint.scale, np.zeros(T.shape, bool)
    Z, numbers = scale.shaped(T), scale.numbers
    p, (low, high) = len(numbers), fences[:, numbers]
    alone, judged = (Z[:, :p] < low) | (Z[:, :p] > high), ~np.isnan(Z[:, :p] + low)
    hidden, masked = (suspects[:, numbers] | alone) & judged, Z.copy()
    masked[:, :p][hidden] = np.nan
    i, j = np.nonzero(judged)
    mean, variance = joint.single.moments(masked, i, j, fitted)
    far = (Z[i, j] - mean) ** 2 > _LIMITS.min() ** 2 * variance
    i, j, mean, variance = i[far], j[far], mean[far], variance[far]
    model = joint.clusters or joint.single
    if joint.clusters is not None:
        # A cluster of equal values is surer than it should be.
        mean, variance = np.maximum(model.moments(masked, i, j), [mean - np.inf, variance / 9])
    errors, std = np.abs(Z[i, j] - mean), np.sqrt(variance)
    wrong = errors > _LIMITS.min() * std
    if robust is not True:
        c, s = scale.centre[at := numbers[j]], scale.spread[at]
        moved = (np.array([[0.0], [0.01], [0.1], [10.0], [100.0]]) * (c / s + T[i, at])) - c / s
        fits = np.abs(scale.shape(moved, at) - mean) < 2 * std
        # Where zero is expected, any value could pass for a slip.
        mends = fits.any(axis=0) & ~fits[0]
        wrong = errors > _LIMITS[1 * alone[i, j], 1 * mends] * std
        # Like values in its column confirm a cell, unless the row tells far more than the column.
        wrong &= alone[i, j] | (std < _SURE)
    # The row confirms a value if its other suspect cells lead halfway to it.
    wrong &= np.abs(Z[i, j] - model.moments(Z, i, j)[0]) > errors / 2 * (hidden.sum(1) > 1)[i]
    # One wrong cell makes its neighbours look wrong, so of the others only the worst one is.
    scores = np.where(wrong & ~hidden[i, j], errors / std, 0.0)
    worst = np.zeros(len(T))
    np.maximum.at(worst, i, scores)
    wrong &= hidden[i, j] | (scores == worst[i])
    found[i[wrong], numbers[j[wrong]]] = True
    return found
