"""Each column's trees, and the weights of its parts, from cells that those have not seen."""

import itertools

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.table.predictors import Discriminant, normalized
from pymanopt_mc.model.table.trees import TREES, Forest, grow, inputs, votes
from pymanopt_mc.sampling import Indices

# Each bag lacks one of so many parts of the rows.
_BAGS = 3
# The prior standard deviation of a part's weight.
_WEIGHT_SPREAD = 0.2


def fit_forest(
    X: Matrix, levels: Indices, y: Vector, count: int, total: int, rng: np.random.Generator
) -> tuple[Forest, Matrix]:
    """A column's trees, and what those that were grown without a row say of it.

    Args:
        X: The inputs that are numbers.
        levels: Those that are levels, among `total`; −1 for a gap.
        y: The column's values, or the positions of its levels.
        count: The category's number of levels, or 0.
        total: The number of all categories' levels.
        rng: The source of chance.

    Returns:
        The forest, and the mean or a row of the levels' chances for each case.
    """
    m, folds = len(X), rng.permutation(len(X)) % _BAGS
    effects, places = np.zeros((_BAGS, total + 1)), levels % (total + 1)
    for bag, own in enumerate(effects):
        x = rng.standard_normal(count)[y.astype(np.intp)] if count else y
        at, x = places[folds != bag], x[folds != bag] - x[folds != bag].mean()
        sizes = np.bincount(at.ravel(), minlength=total + 1)
        own[:-1] = (np.bincount(at.ravel(), x.repeat(at.shape[1]), total + 1) / (sizes + 0.1))[:-1]
    inside = folds != (np.arange(TREES) % _BAGS)[:, None]
    tree, rows = np.nonzero(inside)
    if count:
        # Random numbers for the levels make the cost independent of how many there are.
        outputs = rng.standard_normal((2, TREES, count))[:, tree, y[rows].astype(np.intp)]
    else:
        outputs = y[None, rows]
    cases = tree % _BAGS * m + rows
    trees = grow(inputs(X, levels, effects), outputs, cases, inside.sum(axis=1), rng)
    size = len(trees.inputs)
    leaves = Forest(trees, y, effects).leaves(X, levels)
    if count:
        # A leaf gets the level of a random row: first of the bag's, and then of all.
        values, order = np.zeros(size, np.float32), rng.permutation(leaves.size)
        own = order[inside.ravel()[order]]
        values[leaves.ravel()[own]] = y[own % m]
        unseen = votes(np.where(inside, -1, values[leaves].astype(np.intp)), count)
        values[leaves.ravel()[order]] = y[order % m]
        return Forest(trees, values, effects), unseen
    sizes = np.bincount(leaves.ravel(), minlength=size)
    sums = np.bincount(leaves.ravel(), np.tile(y, TREES), size)
    outside = leaves.T[~inside.T].reshape(m, -1)
    unseen = np.mean((sums[outside] - y[:, None]) / (sizes[outside] - 1), axis=1)
    return Forest(trees, (sums / np.maximum(sizes, 1)).astype(np.float32), effects), unseen


def fit_discriminant(X: Matrix, y: Indices, count: int) -> tuple[Discriminant, Matrix]:
    """Linear discriminant analysis, and the chances in each row had that been left out."""
    (m, p), sizes = X.shape, np.bincount(y, minlength=count)
    centre, sums = X.sum(axis=0) / max(m, 1), np.zeros((count, p))
    np.add.at(sums, y, X := X - centre)
    # Each level's mean is shrunk to the centre by a part of a row, and the covariance likewise.
    means, weights = sums / (sizes[:, None] + 0.25), sizes[y, None] + 0.25
    errors = X - means[y]
    spare = max(m - np.count_nonzero(sizes), 1)
    covariance = errors.T @ errors / spare
    covariance += np.diag(p / spare * (covariance.diagonal() + 0.01) + 0.01)
    slopes = np.linalg.solve(covariance, means.T)
    frequencies = (sizes + 1e-3) / (m + 1e-3 * count)
    intercepts = np.log(frequencies) - np.vecdot(means, slopes.T) / 2
    logs, own = X @ slopes + intercepts, (sums[y] - X) / (weights - 1)
    logs[np.arange(m), y] = np.vecdot(np.linalg.solve(covariance, own.T).T, X - own / 2)
    logs[np.arange(m), y] += np.log((sizes[y] - 1 + 1e-3) / (m + 1e-3 * count))
    return Discriminant(slopes, intercepts - centre @ slopes, frequencies), normalized(logs)


def error_moments(errors: Matrix) -> Matrix:
    """The products of the parts' errors, scaled so that w · M w is twice a log-likelihood."""
    moments = errors @ errors.T
    return np.asarray(moments * errors.shape[1] / max(moments.diagonal().min(), 1e-12))


def stacked(moments: Matrix, prior: Matrix) -> Matrix:
    """For each column, the weights that add up to 1 and give the least error, near a prior's.

    Both have the columns on their last axis. A part of prior weight zero gets none.
    """
    count, weights = len(prior), prior / prior.sum(axis=0)
    curvature = moments + np.eye(count)[..., None] / _WEIGHT_SPREAD**2
    gradient = np.einsum("abj,bj->aj", moments, weights)
    # Weight moves between two parts at a time, as in sequential minimal optimisation.
    for a, b in list(itertools.combinations(range(count), 2)) * 20:
        change = curvature[:, a] - curvature[:, b]
        moved = np.clip(
            (gradient[b] - gradient[a]) / np.maximum(change[a] - change[b], 1.0),
            -weights[a],
            weights[b],
        )
        moved *= (prior[a] > 0) & (prior[b] > 0)
        weights[a], weights[b] = weights[a] + moved, weights[b] - moved
        gradient += moved * change
    return np.asarray(weights)


def width(errors: Vector, pooled: float) -> float:
    """The factor by which 90% intervals cover, for errors in the deviations that were claimed."""
    if not (m := len(errors)):
        return pooled
    sizes = np.abs(errors)
    covering = np.quantile(sizes, min(0.9 * (m + 1) / m, 1.0)) / 1.645
    # Where nearly all errors are tiny, the few others must still count.
    own = max(covering, 0.75 * np.sqrt(np.mean(np.minimum(sizes, 6.0) ** 2)), 1e-3)
    # The scales and weights were chosen on these errors, which are thus small in a short column.
    return float(own * (pooled / own) ** (5 / (m + 5)) * (1 + 8 / (m + 5)))
