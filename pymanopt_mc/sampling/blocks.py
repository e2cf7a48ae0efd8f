"""Many small symmetric matrices, one for each row of a factor.

A row of an array holds one k × k matrix: its lower triangle, row by row, or if the row has only
k numbers, its diagonal. Kernels factorise four at a time, one to each lane of a vector.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.linalg.board import parts
from pymanopt_mc.linalg.compiler import LANES, inlined, kernel
from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.linalg.flat import entrywise
from pymanopt_mc.linalg.padding import padded_empty, scratch
from pymanopt_mc.linalg.simd import (
    gather_column,
    load,
    load_positions,
    maximum,
    row,
    rows_at,
    splat,
    square_root,
    store,
)
from pymanopt_mc.linalg.team import share

# Enough shares for threads to balance their load, and few enough to keep each long.
_SHARES = 16
# Stands in for the pivot of a zero matrix, whose right-hand side is zero too.
_TINY = 1e-200


@inlined
def _at(a: int, b: int) -> int:
    """Where entry (a, b) of a lower triangle lies in a row of vectors."""
    return LANES * (a * (a + 1) // 2 + b)


@kernel
def _factorize(team: int, groups: Any, members: Any, blocks: Any, ridge: Any, out: Any) -> None:
    """Store each factor L, with its diagonal inverted."""
    k = ridge.shape[1]
    for part in parts(team, len(groups) - 1):
        for g in range(groups[part], groups[part + 1]):
            rows = load_positions(members, LANES * g)
            for a in range(k):
                for b in range(a + 1):
                    entry = gather_column(rows_at(blocks, rows), _at(a, b) // LANES)
                    rest = entry
                    for c in range(b):
                        rest = rest - load(row(out, g), _at(a, c)) * load(row(out, g), _at(b, c))
                    if b < a:
                        store(row(out, g), _at(a, b), rest * load(row(out, g), _at(b, b)))
                    else:
                        # A pivot that is lost in rounding must not blow the solution up.
                        least = splat(64 * k * EPSILON) * entry + splat(_TINY)
                        pivot = maximum(rest + gather_column(rows_at(ridge, rows), a), least)
                        store(row(out, g), _at(a, a), splat(1.0) / square_root(pivot))


@kernel
def _solve(team: int, groups: Any, members: Any, L: Any, rhs: Any, x: Any, out: Any) -> None:
    """Substitute forward and back; row `part` of x is scratch."""
    k = rhs.shape[1]
    for part in parts(team, len(groups) - 1):
        for g in range(groups[part], groups[part + 1]):
            rows = load_positions(members, LANES * g)
            for a in range(k):
                rest = gather_column(rows_at(rhs, rows), a)
                for c in range(a):
                    rest = rest - load(row(L, g), _at(a, c)) * load(row(x, part), LANES * c)
                store(row(x, part), LANES * a, rest * load(row(L, g), _at(a, a)))
            for a in range(k - 1, -1, -1):
                solved = load(row(x, part), LANES * a) * load(row(L, g), _at(a, a))
                store(row(x, part), LANES * a, solved)
                for c in range(a):
                    rest = load(row(x, part), LANES * c) - load(row(L, g), _at(a, c)) * solved
                    store(row(x, part), LANES * c, rest)
            for lane in range(min(LANES, len(out) - LANES * g)):
                for a in range(k):
                    out[LANES * g + lane, a] = x[part, LANES * a + lane]


@kernel
def _invert(team: int, groups: Any, L: Any, k: int, M: Any, out: Any) -> None:
    """Form M = L⁻¹ in row `part` of the scratch, then MᵀM."""
    for part in parts(team, len(groups) - 1):
        for g in range(groups[part], groups[part + 1]):
            for a in range(k):
                for b in range(a):
                    rest = splat(0.0)
                    for c in range(b, a):
                        rest = rest - load(row(L, g), _at(a, c)) * load(row(M, part), _at(c, b))
                    store(row(M, part), _at(a, b), rest * load(row(L, g), _at(a, a)))
                store(row(M, part), _at(a, a), load(row(L, g), _at(a, a)))
            for a in range(k):
                for b in range(a + 1):
                    entry = splat(0.0)
                    for c in range(a, k):
                        entry = entry + load(row(M, part), _at(c, a)) * load(
                            row(M, part), _at(c, b)
                        )
                    store(row(M, part), _at(a, b), entry)
            for lane in range(min(LANES, len(out) - LANES * g)):
                for t in range(out.shape[1]):
                    out[LANES * g + lane, t] = M[part, LANES * t + lane]


@kernel
def _apply(team: int, bounds: Any, blocks: Any, x: Any, out: Any) -> None:
    for part in parts(team, len(bounds) - 1):
        for i in range(bounds[part], bounds[part + 1]):
            t = np.uint64(0)
            for a in range(np.uint64(x.shape[1])):
                own, total = x[i, a], 0.0
                for b in range(a):
                    total += blocks[i, t + b] * x[i, b]
                    out[i, b] += blocks[i, t + b] * own
                out[i, a] = total + blocks[i, t + a] * own
                t += a + np.uint64(1)


def apply(blocks: Matrix, x: Matrix) -> Matrix:
    """Multiply each row of x by its block."""
    if blocks.shape[1] == x.shape[1]:
        return entrywise(blocks, x)
    out, bounds = np.empty(x.shape), np.arange(_SHARES + 1) * len(x) // _SHARES
    arguments = (bounds, np.ascontiguousarray(blocks), np.ascontiguousarray(x), out)
    share(_apply, 8 * blocks.size, *arguments)
    return out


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


def factorize(blocks: Matrix, ridge: Matrix | Vector) -> "BlockCholesky | _Diagonal":
    """Prepare to solve with each positive semidefinite block plus diag(ridge).

    The last axis of `ridge` has length k; it may differ from block to block.
    """
    k = ridge.shape[-1]
    if blocks.shape[1] == k:
        pivots = blocks + np.maximum(ridge, _TINY)
        return _Diagonal(np.reciprocal(pivots, out=pivots))
    return BlockCholesky(blocks, np.broadcast_to(ridge, (len(blocks), k)))


class _Diagonal(NamedTuple):
    reciprocals: Matrix

    def solve(self, rhs: Matrix) -> Matrix:
        return entrywise(rhs, self.reciprocals)

    def inverse(self) -> Matrix:
        return self.reciprocals


class BlockCholesky:
    """The Cholesky factors of blocks[i] + diag(ridge[i])."""

    def __init__(self, blocks: Matrix, ridge: Matrix) -> None:
        count, k = self._shape = ridge.shape
        groups = -(-count // LANES)
        self._members = np.minimum(np.arange(groups * LANES, dtype=np.int32), count - 1)
        self._groups = np.arange(_SHARES + 1) * groups // _SHARES
        self._factors = padded_empty(groups, LANES * blocks.shape[1])
        arguments = (np.ascontiguousarray(blocks), np.array(ridge, order="C"), self._factors)
        share(_factorize, count * k**3, self._groups, self._members, *arguments)

    def solve(self, rhs: Matrix) -> Matrix:
        """Solve each block's system for its row of `rhs`."""
        count, k = rhs.shape
        out = np.empty((count, k))
        arguments = (self._factors, np.ascontiguousarray(rhs), scratch(_SHARES, LANES * k), out)
        share(_solve, 2 * count * k**2, self._groups, self._members, *arguments)
        return out

    def inverse(self) -> Matrix:
        """The inverse blocks."""
        count, k = self._shape
        out = np.empty((count, k * (k + 1) // 2))
        work = scratch(_SHARES, LANES * out.shape[1])
        share(_invert, count * k**3, self._groups, self._factors, k, work, out)
        return out
