"""Sums and products of tall, thin matrices, on the kernels' threads.

BLAS is slow at such shapes, and each thread finds its own rows of the last result in its cache.
"""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.board import is_caller, parts
from pymanopt_mc.linalg.compiler import LANES, inlined, kernel
from pymanopt_mc.linalg.padding import LEAST_ROWS, NOTHING, STRETCH, plain
from pymanopt_mc.linalg.simd import (
    consecutive,
    gather,
    load,
    load_before,
    multiply_add,
    row,
    rows_at,
    scatter,
    splat,
    spread_column,
    spread_row,
    store_before,
    total,
    zero_tile,
)
from pymanopt_mc.linalg.team import MOVE, share

# Three tiles of a result are formed at once: with their operands they fill sixteen registers.
_SPAN = 3 * LANES


@inlined
def _strips(first: int, width: int) -> tuple[int, int, int]:
    """Where three strips start. Those past the row's end move back, and overlap another."""
    last = width - LANES
    return min(first, last), min(first + LANES, last), min(first + 2 * LANES, last)


@inlined
def _add_outer(tiles: Any, column: Any, line: Any, strips: Any) -> Any:
    """Add the outer product of a spread column with a row's strips."""
    first = multiply_add(tiles[0], column, load(line, strips[0]))
    second = multiply_add(tiles[1], column, load(line, strips[1]))
    if strips[2] == strips[1]:
        return first, second, tiles[2]
    return first, second, multiply_add(tiles[2], column, load(line, strips[2]))


@inlined
def _put(rows: Any, strips: Any, tiles: Any) -> None:
    if strips[2] > strips[1]:
        scatter(rows, strips[2], tiles[2])
    scatter(rows, strips[1], tiles[1])
    scatter(rows, strips[0], tiles[0])


@kernel
def _products(team: int, A: Any, M: Any, B: Any, N: Any, base: Any, out: Any) -> None:
    for part in parts(team, -(-len(out) // STRETCH)):
        for first in range(0, out.shape[1], _SPAN):
            at = _strips(first, out.shape[1])
            for i in range(part * STRETCH, min((part + 1) * STRETCH, len(out)), LANES):
                # The last rows move back as the last strips do.
                top = min(i, len(out) - LANES)
                lines = top, top + 1, top + 2, top + 3
                tiles = zero_tile(), zero_tile(), zero_tile()
                if len(base):
                    rows = rows_at(base, lines)
                    tiles = gather(rows, at[0]), gather(rows, at[1]), gather(rows, at[2])
                for a in range(len(M)):
                    tiles = _add_outer(tiles, spread_column(rows_at(A, lines), a), row(M, a), at)
                for b in range(len(N)):
                    tiles = _add_outer(tiles, spread_column(rows_at(B, lines), b), row(N, b), at)
                _put(rows_at(out, lines), at, tiles)


@kernel
def _cross(team: int, count: int, A: Any, B: Any, symmetric: bool, out: Any) -> None:
    """Each part of the rows writes its product below the last, and all are added to the first.

    Of a symmetric one only the upper triangle is formed, and then mirrored.
    """
    k = A.shape[1]
    for part in parts(team, count):
        for a in range(0, k, LANES):
            columns, lines = consecutive(a, k - 1), consecutive(part * k + a, part * k + k - 1)
            for first in range(a * symmetric, B.shape[1], _SPAN):
                at, tiles = _strips(first, B.shape[1]), (zero_tile(), zero_tile(), zero_tile())
                for i in range(part * len(A) // count, (part + 1) * len(A) // count):
                    tiles = _add_outer(tiles, spread_row(row(A, i), columns), row(B, i), at)
                _put(rows_at(out, lines), at, tiles)
    if is_caller(team):
        size = k * out.shape[1]
        for e in range(0, size, LANES):
            summed = splat(0.0)
            for part in range(count):
                summed = summed + load_before(row(out, part * k), e, size)
            store_before(row(out, 0), e, size, summed)
        for a in range(k * symmetric):
            for b in range(a):
                out[a, b] = out[b, a]


@kernel
def _sum(team: int, count: int, a: float, A: Any, b: float, B: Any, out: Any) -> None:
    for part in parts(team, count):
        start, stop = part * out.size // count, (part + 1) * out.size // count
        first, second, result = row(A, 0), row(B, 0), row(out, 0)
        for e in range(start, stop, LANES):
            term = splat(a) * load_before(first, e, stop)
            if len(B):
                term = term + splat(b) * load_before(second, e, stop)
            store_before(result, e, stop, term)


@kernel
def _entrywise(team: int, count: int, A: Any, B: Any, out: Any) -> None:
    for part in parts(team, count):
        start, stop = part * out.size // count, (part + 1) * out.size // count
        first, second, result = row(A, 0), row(B, 0), row(out, 0)
        for e in range(start, stop, LANES):
            term = load_before(first, e, stop) * load_before(second, e, stop)
            store_before(result, e, stop, term)


@kernel
def _inner(team: int, A: Any, B: Any, out: Any) -> None:
    for part in parts(team, len(out)):
        start, stop = part * A.size // len(out), (part + 1) * A.size // len(out)
        first, second, even, odd = row(A, 0), row(B, 0), splat(0.0), splat(0.0)
        for e in range(start, stop, LANES):
            even, odd = odd, even + load_before(first, e, stop) * load_before(second, e, stop)
        out[part] = total(even + odd)


def product(A: Matrix, M: Matrix, base: Matrix = NOTHING) -> Matrix:
    """A M + base, for a tall A."""
    (rows, k), width = A.shape, M.shape[1]
    # NumPy is left to complain of shapes that do not agree.
    fits = k == len(M) and (base is NOTHING or base.shape == (rows, width))
    if rows < LEAST_ROWS or width < LANES or not fits:
        return A @ M if base is NOTHING else A @ M + base
    out, work = np.empty((rows, width)), rows * width * (k + 2 * MOVE)
    share(_products, work, plain(A), plain(M), NOTHING, NOTHING, plain(base), out)
    return out


def products(A: Matrix, M: Matrix, B: Matrix, N: Matrix) -> Matrix:
    """A M + B N, for tall A and B of one shape."""
    (rows, k), width = A.shape, M.shape[1]
    fits = B.shape == A.shape and N.shape == M.shape == (k, width)
    if rows < LEAST_ROWS or width < LANES or not fits:
        return A @ M + B @ N
    out, work = np.empty((rows, width)), 2 * rows * width * (k + MOVE)
    share(_products, work, plain(A), plain(M), plain(B), plain(N), NOTHING, out)
    return out


def cross(A: Matrix, B: Matrix) -> Matrix:
    """Aᵀ B, for tall A and B."""
    (rows, k), width = A.shape, B.shape[1]
    if rows < LEAST_ROWS or width < LANES or rows != len(B):
        return A.T @ B
    # The parts depend on the shape alone, and their products take far less room than B.
    count = -(-rows // max(STRETCH, 16 * k))
    out = np.empty((count * k, width))
    share(_cross, B.size * (k + 2 * MOVE), count, plain(A), plain(B), A is B, out)
    return out[:k].copy()


def _are_large(A: Any, B: Any) -> bool:
    """Whether two terms are tall matrices of floats, of one shape. A user's may be anything."""
    tall = type(A) is type(B) is np.ndarray and A.ndim == 2 and len(A) >= LEAST_ROWS
    return tall and A.shape == B.shape and A.dtype.char == B.dtype.char == "d"


def weighted_sum(a: float, A: Matrix, b: float = 0.0, B: Matrix = NOTHING) -> Matrix:
    """The sum a A + b B."""
    real = isinstance(a, (int, float)) and isinstance(b, (int, float))
    if not (real and _are_large(A, A if B is NOTHING else B)):
        return a * A if B is NOTHING else a * A + b * B
    out, terms = np.empty(A.shape), (float(a), plain(A), float(b), plain(B))
    share(_sum, 3 * MOVE * A.size, -(-len(A) // STRETCH), *terms, out)
    return out


def entrywise(A: Matrix, B: Matrix) -> Matrix:
    """The product of each entry of A with that of B."""
    if not _are_large(A, B):
        return A * B
    out = np.empty(A.shape)
    share(_entrywise, 3 * MOVE * A.size, -(-len(A) // STRETCH), plain(A), plain(B), out)
    return out


def inner(A: Matrix, B: Matrix) -> np.float64:
    """The Frobenius inner product."""
    if not _are_large(A, B):
        return np.float64(np.vdot(A, B))
    out = np.empty(-(-len(A) // STRETCH))
    share(_inner, 3 * MOVE * A.size, plain(A), plain(B), out)
    return np.float64(np.add.reduce(out))
