"""The passes over the entries in NumPy and SciPy: for small data, and the kernels' reference."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.sampling.interface import Indices

# A sparse entry takes as long as so many cells of a dense array, and a sparse matrix as so many.
_CELLS_PER_ENTRY, _CELLS_PER_MATRIX = 10, 10_000
# So many numbers of the gathered rows stay in the cache.
_GATHERED = 2**15
# As in the kernels, a trial step that overflows just gives a cost that is not finite.
_quietly = np.errstate(over="ignore", invalid="ignore")


class PlainPasses:
    """Sums along the rows of the values A, with the weights w.

    A, w and the like are vectors with a number for each entry, or, where that is quicker, dense
    arrays in which the other cells have weight zero.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        rows: Indices,
        columns: Indices,
        values: Vector,
        weights: Vector | None,
    ) -> None:
        self._shape, self._cells = shape, (rows, columns)
        self._dense = shape[0] * shape[1] <= _CELLS_PER_ENTRY * len(rows) + _CELLS_PER_MATRIX
        self._numbers = values, np.ones(len(rows)) if weights is None else weights

    @cached_property
    def _A_and_w(self) -> Any:
        if not self._dense:
            return self._numbers
        A, w = np.zeros((2, *self._shape))
        A[self._cells], w[self._cells] = self._numbers
        return A, w

    def _outer(self, left: Matrix, right: Matrix) -> Any:
        return left @ right.T if self._dense else self.sample(left, right)

    def _times(self, entries: Any, other: Matrix) -> Matrix:
        if not self._dense:
            from scipy.sparse import coo_array

            entries = coo_array((entries, self._cells), self._shape)
        return np.asarray(entries @ other)

    @_quietly
    def sample(self, left: Matrix, right: Matrix) -> Vector:
        """left[i] · right[j] for each entry (i, j)."""
        (i, j), step = self._cells, _GATHERED // (left.shape[1] + 1) + 1
        out = np.empty(len(i))
        for start in range(0, len(i), step):
            at = slice(start, start + step)
            out[at] = np.einsum("ek,ek->e", left.take(i[at], 0), right.take(j[at], 0))
        return out

    @_quietly
    def multiply(
        self, left: Matrix, right: Matrix, data: float, shift: float, other: Matrix
    ) -> tuple[Matrix, Vector]:
        """(w ∘ r) other and the row sums of w ∘ r², for r = left rightᵀ + data · A + shift."""
        A, w = self._A_and_w
        r = data * A + shift
        if left.shape[1]:
            r += self._outer(left, right)
        E = w * r
        if self._dense:
            return self._times(E, other), np.einsum("ij,ij->i", E, r)
        squares = np.bincount(self._cells[0], E * r, self._shape[0])
        return self._times(E, other), np.asarray(squares, np.float64)

    def _line(self, lefts: Sequence[Matrix], right: Matrix, step: Matrix, scale: float) -> Any:
        """The terms in t of (Σ tᵖ lefts[p])(right + t step)ᵀ − scale A, one by one."""
        yield self._outer(lefts[0], right) - scale * self._A_and_w[0]
        for lower, higher in pairwise(lefts):
            yield self._outer(np.hstack([lower, higher]), np.hstack([step, right]))
        yield self._outer(lefts[-1], step)

    @_quietly
    def line_gram(
        self,
        lefts: Sequence[Matrix],
        right: Matrix,
        step: Matrix,
        scale: float,
        product: Matrix | None,
    ) -> Matrix:
        """The weighted Gram matrix of the line's terms r. `product` gets (w ∘ r₀) step."""
        r, w = list(self._line(lefts, right, step, scale)), self._A_and_w[1]
        if product is not None:
            product[:] = self._times(w * r[0], step)
        gram = np.empty((len(r), len(r)))
        for p, term in enumerate(r):
            weighted = w * term
            gram[p, p:] = gram[p:, p] = [np.vdot(weighted, later) for later in r[p:]]
        return gram

    @_quietly
    def gradient_change(
        self, lefts: Sequence[Matrix], rights: Sequence[Matrix], scale: float
    ) -> Matrix:
        """(w ∘ r₁) right + (w ∘ r₀) step, for the line's first two terms. `rights` has both."""
        right, step = rights
        r, w = self._line(lefts, right, step, scale), self._A_and_w[1]
        return self._times(w * next(r), step) + self._times(w * next(r), right)

    @_quietly
    def gram_blocks(self, factor: Matrix) -> Matrix:
        """For each row i, the lower triangle of Σ_j w_ij factor[j] factor[j]ᵀ."""
        a, b = np.nonzero(np.tri(factor.shape[1]))
        return self._times(self._A_and_w[1], factor[:, a] * factor[:, b])
