"""Extremely randomised trees (Geurts, Ernst and Wehenkel, 2006), grown all at once in NumPy.

They find the few other columns that decide one column, where a mixture must model all together.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.sampling import Indices

# More trees gain under 1%.
TREES = 36
# The inputs that a node tries, each at one random threshold.
_TRIED = 6
# A node of fewer rows is a leaf.
_LEAST_SPLIT = 4


class Trees(NamedTuple):
    """The nodes of all trees, of which the first are the roots.

    Attributes:
        inputs: The input that each node tests.
        thresholds: Above this a row goes to the second child. In a leaf it is never exceeded.
        children: The first child; in a leaf, the node itself.
    """

    inputs: NDArray[Any]
    thresholds: NDArray[np.float32]
    children: NDArray[Any]

    def leaves(self, X: NDArray[np.float32], rows: Indices, roots: Indices) -> Indices:
        """Where each of these rows of X ends, from its root."""
        nodes, starts, flat = roots.copy(), rows * X.shape[1], X.ravel()
        active = np.arange(len(nodes))
        while len(active):
            at = nodes[active]
            for _ in range(3):
                above = flat.take(starts + self.inputs.take(at)) > self.thresholds.take(at)
                at = self.children.take(at) + above
            nodes[active], going = at, self.children.take(at) != at
            active, starts = active[going], starts[going]
        return nodes


def grow(
    X: NDArray[np.float32], Y: Matrix, rows: Indices, sizes: Indices, rng: np.random.Generator
) -> Trees:
    """Split for the least squared error, level by level.

    Args:
        X: The inputs, with a row for each case.
        Y: A row for each output, with a number for each of `rows`.
        rows: The cases of the first tree, then those of the second, and so on.
        sizes: How many each tree has.
        rng: The source of chance.
    """
    p, flat, first, levels = X.shape[1], X.ravel(), 0, []
    starts, outputs, never = rows * p, Y.astype(np.float32), np.finfo(np.float32).max
    while count := len(sizes):
        level = np.zeros(count, np.int32), np.full(count, never), first + np.arange(count)
        levels.append(level)
        first, ends = first + count, np.cumsum(sizes) - sizes
        spread = np.maximum.reduceat(outputs[0], ends) - np.minimum.reduceat(outputs[0], ends)
        is_open = (sizes >= _LEAST_SPLIT) & (spread > 0)
        if not is_open.any():
            break
        kept, nodes = is_open.repeat(sizes), np.flatnonzero(is_open)
        starts, outputs, sizes = starts[kept], outputs[:, kept], sizes[is_open]
        ends, index = np.cumsum(sizes) - sizes, np.arange(len(sizes))
        tried = rng.integers(p, size=(_TRIED, len(sizes)))
        x = flat.take(tried.repeat(sizes, axis=1) + starts)
        low, high = np.minimum.reduceat(x, ends, 1), np.maximum.reduceat(x, ends, 1)
        cuts = low + (high - low) * rng.random(low.shape, np.float32)
        above = x > cuts.repeat(sizes, axis=1)
        counts = np.add.reduceat(mask := above.astype(np.float32), ends, 1)
        gains = np.zeros_like(counts)
        for y in outputs:
            y = y - (np.add.reduceat(y, ends) / sizes.astype(np.float32)).repeat(sizes)
            gains += np.add.reduceat(mask * y, ends, 1) ** 2
        pairs = counts * (sizes - counts)
        best = np.where(pairs > 0, gains / np.maximum(pairs, 1), -1).argmax(axis=0)
        splits = pairs[best, index] > 0
        level[0][nodes[splits]] = tried[best, index][splits]
        level[1][nodes[splits]] = cuts[best, index][splits]
        level[2][nodes[splits]] = first + 2 * np.arange(splits.sum())
        second = above.ravel().take((best * len(starts)).repeat(sizes) + np.arange(len(starts)))
        order = np.flatnonzero(splits.repeat(sizes))
        order = order[np.argsort(((2 * index).repeat(sizes) + second)[order], kind="stable")]
        upper = counts[best, index][splits].astype(np.intp)
        starts, outputs = starts[order], outputs[:, order]
        sizes = np.column_stack([sizes[splits] - upper, upper]).ravel()
    inputs, thresholds, children = map(np.concatenate, zip(*levels, strict=True))
    return Trees(inputs, thresholds, children.astype(np.int32))


class Forest(NamedTuple):
    """The trees of one column. Each of a few bags of rows has grown an equal number of them.

    Attributes:
        values: In each leaf, a level, or the mean of the column.
        effects: For each bag, the number that stands for each level of the other categories.
    """

    trees: Trees
    values: NDArray[Any]
    effects: Matrix

    def leaves(self, numbers: Matrix, levels: Indices) -> Indices:
        """The leaf of each row in each tree, with a row for each tree."""
        m, X = len(numbers), inputs(numbers, levels, self.effects)
        roots = np.arange(TREES).repeat(m)
        rows = roots % len(self.effects) * m + np.tile(np.arange(m), TREES)
        return self.trees.leaves(X, rows, roots).reshape(TREES, m)


def inputs(numbers: Matrix, levels: Indices, effects: Matrix) -> NDArray[np.float32]:
    """The inputs for each bag in turn."""
    return np.vstack([np.hstack([numbers, own[levels]], dtype=np.float32) for own in effects])


def votes(levels: Indices, count: int) -> Matrix:
    """The fraction of the trees that give each row each level. −1 abstains."""
    m = levels.shape[1]
    places = (levels + count * np.arange(m))[levels >= 0]
    totals = np.bincount(places, minlength=m * count).reshape(m, count)
    return np.asarray(totals / np.maximum(totals.sum(axis=1, keepdims=True), 1))
