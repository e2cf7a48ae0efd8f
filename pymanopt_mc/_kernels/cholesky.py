"""Many small symmetric matrices, as packed lower triangles: four at a time, one to each lane."""

from typing import Any

import numpy as np

from pymanopt_mc._kernels.compiler import Kernel, inlined
from pymanopt_mc._kernels.instructions import LANES
from pymanopt_mc._kernels.padding import contiguous, padded_empty
from pymanopt_mc._kernels.simd import (
    consecutive,
    gather_column,
    load,
    maximum,
    row,
    rows_at,
    splat,
    square_root,
    store,
)
from pymanopt_mc.linalg.arrays import Matrix, Vector


@inlined
def _at(a: int, b: int) -> int:
    """Where entry (a, b) of a lower triangle lies in a row of vectors."""
    return LANES * (a * (a + 1) // 2 + b)


@inlined
def _write_lanes(vectors: Any, out: Any, group: int) -> None:
    """Copy each lane of a row of vectors to that member's row of `out`."""
    for lane in range(min(LANES, len(out) - LANES * group)):
        for t in range(out.shape[1]):
            out[LANES * group + lane, t] = vectors[0, LANES * t + lane]


@inlined
def _members(matrix: Any, group: int) -> Any:
    """A group's rows. The last row stands for any beyond it."""
    return rows_at(matrix, consecutive(LANES * group, len(matrix) - 1))


@Kernel
def _factorize(first: int, last: int, blocks: Any, ridge: Any, floor: Any, out: Any) -> None:
    """Store each factor L, with its diagonal inverted."""
    for group in range(first, last):
        members, ridges, L = _members(blocks, group), _members(ridge, group), row(out, group)
        for a in range(ridge.shape[1]):
            for b in range(a + 1):
                rest = entry = gather_column(members, _at(a, b) // LANES)
                for c in range(b):
                    rest = rest - load(L, _at(a, c)) * load(L, _at(b, c))
                if b < a:
                    store(L, _at(a, b), rest * load(L, _at(b, b)))
                else:
                    least = splat(floor[0]) * entry + splat(floor[1])
                    own = maximum(gather_column(ridges, a), splat(floor[2]) * entry)
                    store(L, _at(a, a), splat(1.0) / square_root(maximum(rest + own, least)))


@inlined
def _substitute(L: Any, x: Any, k: int) -> Any:
    """Replace x by (L Lᵀ)⁻¹ x, and return xᵀ (L Lᵀ)⁻¹ x."""
    form = splat(0.0)
    for a in range(k):
        rest = load(x, LANES * a)
        for c in range(a):
            rest = rest - load(L, _at(a, c)) * load(x, LANES * c)
        solved = rest * load(L, _at(a, a))
        form = form + solved * solved
        store(x, LANES * a, solved)
    for a in range(k - 1, -1, -1):
        solved = load(x, LANES * a) * load(L, _at(a, a))
        store(x, LANES * a, solved)
        for c in range(a):
            store(x, LANES * c, load(x, LANES * c) - load(L, _at(a, c)) * solved)
    return form


@Kernel
def _solve(first: int, last: int, factors: Any, rhs: Any, out: Any) -> None:
    k = rhs.shape[1]
    room = np.empty((1, LANES * k))
    for group in range(first, last):
        for a in range(k):
            store(row(room, 0), LANES * a, gather_column(_members(rhs, group), a))
        _substitute(row(factors, group), row(room, 0), k)
        _write_lanes(room, out, group)


@Kernel
def _step(
    first: int,
    last: int,
    factors: Any,
    rows: Any,
    gradient: Any,
    uncertainty: Any,
    ridge: Any,
    mean: Any,
    scale: float,
    relaxation: float,
    out: Any,
    decrements: Any,
) -> None:
    k, is_whole = rows.shape[1], uncertainty.shape[1] > rows.shape[1]
    room = np.empty((2, LANES * k))
    x, g = row(room, 0), row(room, 1)
    for group in range(first, last):
        D = _members(uncertainty, group)
        for a in range(k):
            own, t = gather_column(_members(rows, group), a), a * (a + 1) // 2
            penalty = splat(ridge[a]) * (own - gather_column(_members(mean, group), a))
            for b in range(a * is_whole):
                entry = splat(scale) * gather_column(D, t + b)
                store(x, LANES * b, load(x, LANES * b) + entry * own)
                penalty = penalty + gather_column(D, t + b) * load(g, LANES * b)
            penalty = penalty + gather_column(D, t * is_whole + a) * own
            store(g, LANES * a, own)
            store(
                x, LANES * a, gather_column(_members(gradient, group), a) + splat(scale) * penalty
            )
        form = _substitute(row(factors, group), x, k)
        for a in range(k):
            store(x, LANES * a, load(g, LANES * a) - splat(relaxation) * load(x, LANES * a))
        _write_lanes(room, out, group)
        store(x, 0, form)
        _write_lanes(room, decrements, group)


@Kernel
def _invert(first: int, last: int, factors: Any, k: int, out: Any) -> None:
    """Form M = L⁻¹, then MᵀM in its place."""
    room = np.empty((1, factors.shape[1]))
    for group in range(first, last):
        L, M = row(factors, group), row(room, 0)
        for a in range(k):
            for b in range(a):
                rest = splat(0.0)
                for c in range(b, a):
                    rest = rest - load(L, _at(a, c)) * load(M, _at(c, b))
                store(M, _at(a, b), rest * load(L, _at(a, a)))
            store(M, _at(a, a), load(L, _at(a, a)))
        for a in range(k):
            for b in range(a + 1):
                entry = splat(0.0)
                for c in range(a, k):
                    entry = entry + load(M, _at(c, a)) * load(M, _at(c, b))
                store(M, _at(a, b), entry)
        _write_lanes(room, out, group)


@Kernel
def _apply(first: int, last: int, blocks: Any, x: Any, out: Any) -> None:
    for i in range(first, last):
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
    out = np.empty(x.shape)
    _apply(len(x), 8 * blocks.size, contiguous(blocks), contiguous(x), out)
    return out


def _distinct(rows: Matrix) -> Matrix:
    """One row, if all are that row by broadcasting."""
    return contiguous(rows if rows.strides[0] else rows[:1])


class CompiledCholesky:
    """The operations of `PlainCholesky`, on the same arrays."""

    def __init__(self, blocks: Matrix, ridge: Matrix, floor: tuple[float, ...]) -> None:
        count, k = self._shape = ridge.shape
        self._factors = L = padded_empty(-(-count // LANES), LANES * blocks.shape[1])
        _factorize(len(L), count * k**3, contiguous(blocks), _distinct(ridge), floor, L)

    def solve(self, rhs: Matrix) -> Matrix:
        L, out = self._factors, np.empty(self._shape)
        _solve(len(L), 4 * L.size, L, contiguous(rhs.reshape(self._shape)), out)
        return out

    def step(
        self,
        rows: Matrix,
        gradient: Matrix,
        uncertainty: Matrix,
        ridge: Vector,
        mean: Matrix,
        scale: float,
        relaxation: float,
    ) -> tuple[Matrix, float]:
        """`RowUpdate.moved`, while each group of rows is in the cache."""
        L, out, decrements = self._factors, np.empty(self._shape), np.empty((len(rows), 1))
        penalty = contiguous(uncertainty), contiguous(ridge), _distinct(mean), float(scale)
        arrays = L, contiguous(rows), contiguous(gradient), *penalty, float(relaxation)
        _step(len(L), 4 * L.size, *arrays, out, decrements)
        return out, float(decrements.sum())

    def inverse(self) -> Matrix:
        L, (count, k) = self._factors, self._shape
        out = np.empty((count, k * (k + 1) // 2))
        _invert(len(L), count * k**3, L, k, out)
        return out
