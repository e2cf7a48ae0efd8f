"""Running the passes over a matrix: panel by panel, with blocks of rows for the threads."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc._kernels import passes
from pymanopt_mc._kernels.instructions import LANES
from pymanopt_mc._kernels.padding import contiguous, padded, scratch, whole_strips, woven
from pymanopt_mc.linalg.arrays import Matrix, Vector

# Blocks depend on the data alone, so that the number of threads cannot change a sum over rows.
_ENTRIES_PER_BLOCK, _LEAST_BLOCKS, _MOST_BLOCKS = 5000, 8, 256
# A kernel is compiled for its width from this many entries on, and up to this width. Otherwise it
# would not win back the second or so that this takes.
_LEAST_FITTED, _WIDEST_FITTED = 100_000, 64
# That is for the passes of an iteration. Those that a fit makes seldom, of which there are many
# kinds, need so many times the entries.
_SELDOM = 30
_LOWER = np.tril_indices(4)


class CompiledPasses:
    """The operations of `PlainPasses`, on the same arrays. Nothing here checks a shape.

    A factor is padded one window at a time, which leaves it in the cache for that panel's pass.
    """

    def __init__(
        self,
        windows: Sequence[slice],
        starts: NDArray[np.integer],
        indices: NDArray[np.integer],
        values: Vector,
        weights: Vector | None,
    ) -> None:
        m, size = (len(starts) - 1) // len(windows), int(starts[-1])
        self._rows, self._size, self._per_panel = m, size, size // len(windows)
        self._blocks = min(self._per_panel // _ENTRIES_PER_BLOCK + _LEAST_BLOCKS, _MOST_BLOCKS)
        self._numbers, self._panels = (values, weights), []
        for panel, window in enumerate(windows):
            own = starts[panel * m : (panel + 1) * m + 1]
            work = own - own[0] + LANES * np.arange(m + 1)
            cuts = np.searchsorted(work, np.arange(self._blocks + 1) * work[-1] / self._blocks)
            self._panels.append((window, (panel, cuts, own, indices)))

    def _strips(self, width: int, rarity: int = 1) -> tuple[int, ...]:
        fitted = self._size >= rarity * _LEAST_FITTED and width <= _WIDEST_FITTED
        return (0,) * (width // LANES * fitted)

    def sample(self, left: Matrix, right: Matrix) -> Vector:
        left, width = contiguous(left), whole_strips(left.shape[1])
        out, room = np.empty((1, self._size)), scratch(self._blocks, width)
        for window, (_, *pattern) in self._panels:
            terms = left, padded(right[window]), self._strips(width), room, out
            passes.sample(self._blocks, self._per_panel * width, *pattern, *terms)
        return out.ravel()

    def multiply(
        self, left: Matrix, right: Matrix, data: float, shift: float, other: Matrix
    ) -> tuple[Matrix, Vector]:
        left, k = contiguous(left), other.shape[1]
        reused = other is right and k > 1
        out = np.empty((self._rows, k)), np.empty(self._rows)
        width, breadth = whole_strips(right.shape[1]), whole_strips(k)
        rarity = 1 if reused else _SELDOM
        # The kernel takes both widths from the strips, or neither.
        fitted = len(self._strips(max(width, breadth), rarity)) > 0
        strips, other_strips = self._strips(width * fitted), self._strips(breadth * fitted)
        gathered = width if reused else width + breadth
        room, work = scratch(2 * self._blocks, gathered), self._per_panel * (gathered + LANES)
        for window, pattern in self._panels:
            residual = left, padded(right[window]), strips, -float(data), float(shift)
            product = None if reused else padded(other[window]), other_strips, room, *out
            passes.multiply(self._blocks, work, *pattern, *self._numbers, *residual, *product)
        return out

    def line_gram(
        self,
        lefts: Sequence[Matrix],
        right: Matrix,
        step: Matrix,
        scale: float,
        product: Matrix | None,
    ) -> Matrix:
        lefts, width = tuple(map(contiguous, lefts)), whole_strips(2 * right.shape[1])
        room, work = scratch(4 * self._blocks, width), self._per_panel * width * len(lefts)
        triangles, gram = np.empty((len(self._panels), self._blocks, 10)), np.zeros((4, 4))
        for (window, pattern), out in zip(self._panels, triangles, strict=True):
            line = self._strips(width), lefts, woven(right[window], step[window]), scale
            results = room, product, out
            passes.line_gram(self._blocks, work, *pattern, *self._numbers, *line, *results)
        gram[_LOWER] = gram.T[_LOWER] = np.add.reduce(triangles.reshape(-1, 10))
        return gram[: len(lefts) + 1, : len(lefts) + 1]

    def gradient_change(
        self, lefts: Sequence[Matrix], rights: Sequence[Matrix], scale: float
    ) -> Matrix:
        right, step = rights
        lefts, width = tuple(map(contiguous, lefts)), whole_strips(2 * right.shape[1])
        room, work = scratch(3 * self._blocks, width), self._per_panel * width * (len(lefts) + 1)
        out = np.empty(lefts[0].shape)
        for window, pattern in self._panels:
            line = self._strips(width), lefts, woven(right[window], step[window]), scale
            passes.gradient_change(self._blocks, work, *pattern, *self._numbers, *line, room, out)
        return out

    def gram_blocks(self, factor: Matrix) -> Matrix:
        k = factor.shape[1]
        out = np.empty((self._rows, k * (k + 1) // 2))
        room, work = scratch(self._blocks, k * whole_strips(k)), self._per_panel * k * k
        for window, pattern in self._panels:
            terms = self._numbers[1], padded(factor[window]), k, room, out
            passes.gram_blocks(self._blocks, work, *pattern, *terms)
        return out
