"""Many small symmetric matrices, one for each row of a factor.

A row of an array holds one k × k matrix: its lower triangle, row by row, or if the row has only
k numbers, its diagonal.
"""

from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc import _kernels
from pymanopt_mc.linalg.arrays import Matrix, Vector

# A pivot below k times this fraction of its diagonal entry is lost in rounding.
_LOST = 64 * float(np.finfo(np.float64).eps)
# Rounding can make a Gram block indefinite by up to about this fraction of its diagonal.
ROUNDING = 1e-13
# Stands in for the pivot of a zero matrix, whose right-hand side is zero too.
_TINY = 1e-200


def apply(blocks: Matrix, x: Matrix) -> Matrix:
    """Multiply each row of x by its block."""
    if blocks.shape[1] == x.shape[1]:
        return blocks * x
    if _kernels.worthwhile("blocks", blocks.size):
        return _kernels.cholesky.apply(blocks, x)
    return np.asarray(unpack(blocks, x.shape[1]) @ x[:, :, None])[:, :, 0]


def diagonal_places(blocks: Matrix, k: int) -> Any:
    """The index, within a row, of its block's diagonal."""
    return slice(None) if blocks.shape[1] == k else np.cumsum(np.arange(1, k + 1)) - 1


def diagonals(blocks: Matrix, k: int) -> Matrix:
    """The diagonal of each block."""
    return blocks[:, diagonal_places(blocks, k)]


def triangles(blocks: Matrix, k: int) -> Matrix:
    """The same blocks as lower triangles, even if they are diagonal."""
    if blocks.shape[1] != k:
        return blocks
    out = np.zeros((len(blocks), k * (k + 1) // 2))
    out[:, diagonal_places(out, k)] = blocks
    return out


def unpack(blocks: Matrix, k: int) -> Matrix:
    """The blocks as k × k matrices."""
    return triangles(blocks, k).take(_places(k), axis=1)


@lru_cache(maxsize=8)
def _places(k: int) -> NDArray[np.intp]:
    """Where each entry of a symmetric matrix lies in its lower triangle."""
    a, b = np.sort(np.indices((k, k)), axis=0)
    return np.asarray(b * (b + 1) // 2 + a)


def trace_products(first: Matrix, second: Matrix, k: int) -> Vector:
    """tr(first[i] second[i]) for each i."""
    on_diagonal: Vector = np.vecdot(diagonals(first, k), diagonals(second, k))
    if k in (first.shape[1], second.shape[1]):
        return on_diagonal
    return 2 * np.vecdot(first, second) - on_diagonal  # type: ignore[no-any-return]


class Solver(Protocol):
    """Factorized blocks."""

    def solve(self, rhs: Matrix) -> Matrix:
        """Solve each block's system for its row of `rhs`."""

    def inverse(self) -> Matrix:
        """The inverse blocks."""


def factorize(
    blocks: Matrix, ridge: Matrix | Vector, compiled: bool = False, least_ridge: float = 0.0
) -> Solver:
    """Prepare to solve with each positive semidefinite block plus diag(ridge).

    Args:
        blocks: The blocks.
        ridge: Its last axis has length k; it may differ from block to block.
        compiled: Whether the kernels are in use anyway.
        least_ridge: The ridge of a whole block is at least this fraction of its diagonal.
    """
    k = ridge.shape[-1]
    if blocks.shape[1] == k:
        pivots = blocks + np.maximum(ridge, _TINY)
        return _Diagonal(np.reciprocal(pivots, out=pivots))
    large = compiled or _kernels.worthwhile("blocks", blocks.size)
    cholesky = _kernels.cholesky.CompiledCholesky if large else PlainCholesky
    return cholesky(
        blocks, np.broadcast_to(ridge, (len(blocks), k)), (k * _LOST, _TINY, least_ridge)
    )


class _Diagonal(NamedTuple):
    reciprocals: Matrix

    def solve(self, rhs: Matrix) -> Matrix:
        return rhs * self.reciprocals

    def inverse(self) -> Matrix:
        return self.reciprocals


class PlainCholesky:
    """The Cholesky factors L of blocks[i] + diag(ridge[i]), with i as their last axis.

    LAPACK refuses a singular block. Here a pivot is at least floor[0] times its diagonal entry plus
    floor[1], so that one which is lost in rounding cannot blow the solution up. The ridge is at
    least floor[2] times that entry.
    """

    def __init__(self, blocks: Matrix, ridge: Matrix, floor: tuple[float, ...]) -> None:
        self._L = L = np.ascontiguousarray(blocks.T)[_places(ridge.shape[1])]
        diagonal = diagonals(blocks, len(L))
        least, ridge = floor[0] * diagonal.T + floor[1], np.maximum(ridge, floor[2] * diagonal)
        for a in range(len(L)):
            L[a:, a] -= np.einsum("bci,ci->bi", L[a:, :a], L[a, :a])
            L[a, a] = np.sqrt(np.maximum(L[a, a] + ridge[:, a], least[a]))
            L[a + 1 :, a] /= L[a, a]

    def solve(self, rhs: Matrix) -> Matrix:
        L, x = self._L, np.array(rhs.T, np.float64, order="C")
        for a in range(len(L)):
            x[a] = (x[a] - np.einsum("ci,ci->i", L[a, :a], x[:a])) / L[a, a]
        for a in reversed(range(len(L))):
            x[a] = (x[a] - np.einsum("ci,ci->i", L[a + 1 :, a], x[a + 1 :])) / L[a, a]
        return np.ascontiguousarray(x.T)

    def inverse(self) -> Matrix:
        L, M = self._L, np.zeros(self._L.shape)
        for a in range(len(L)):
            M[a, a] = 1 / L[a, a]
            M[a, :a] = np.einsum("ci,cbi->bi", L[a, :a] * -M[a, a], M[:a, :a])
        # M is L⁻¹, and these are the rows of MᵀM.
        rows = [np.einsum("ci,cbi->bi", M[a:, a], M[a:, : a + 1]) for a in range(len(L))]
        return np.ascontiguousarray(np.concatenate(rows).T)
