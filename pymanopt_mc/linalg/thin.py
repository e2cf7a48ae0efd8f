"""Products of tall, thin matrices, on the kernels' threads.

BLAS is slow at such shapes, and each thread finds its own rows of the last result in its cache.
"""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.board import is_caller, parts
from pymanopt_mc.linalg.compiler import LANES, LINE, inlined, kernel
from pymanopt_mc.linalg.padding import LEAST_ROWS, NOTHING, STRETCH, plain, whole_strips
from pymanopt_mc.linalg.simd import (
    add_outer,
    columns_at,
    consecutive,
    gather,
    load,
    multiply_add,
    prefetch_item,
    row,
    rows_at,
    scatter,
    splat,
    store,
    zero_tile,
    zeros,
)
from pymanopt_mc.linalg.team import MOVE, share

# Three tiles of a result are formed at once: with their operands they fill sixteen registers.
_SPAN = 3 * LANES
# A cross product takes rows in blocks of so many numbers, which stay in the nearest cache.
_NEAREST, _LEAST_HEIGHT = 2**11, 16


@inlined
def _strips(first: int, width: int) -> tuple[int, int, int]:
    """Where three strips start. Those past the row's end move back, and overlap another."""
    last = width - LANES
    return min(first, last), min(first + LANES, last), min(first + 2 * LANES, last)


@inlined
def _accumulate(tiles: Any, rows: Any, stride: int, B: Any, start: int, stop: int, at: Any) -> Any:
    """Add Σ_p rows[:, p · stride] B[p] to the tiles, for the strips of B that start `at`."""
    if at[2] == at[1]:
        for p in range(start, stop):
            strips = load(row(B, p), at[0]), load(row(B, p), at[1])
            tiles = add_outer(tiles, rows, p * stride, strips)
    else:
        for p in range(start, stop):
            strips3 = load(row(B, p), at[0]), load(row(B, p), at[1]), load(row(B, p), at[2])
            tiles = add_outer(tiles, rows, p * stride, strips3)
    return tiles


@inlined
def _put(rows: Any, strips: Any, tiles: Any) -> None:
    if strips[2] > strips[1]:
        scatter(rows, strips[2], tiles[2])
    scatter(rows, strips[1], tiles[1])
    scatter(rows, strips[0], tiles[0])


@inlined
def _tiles(rows: Any, at: Any) -> Any:
    return gather(rows, at[0]), gather(rows, at[1]), gather(rows, at[2])


@inlined
def _scaled_less(scale: float, tiles: Any, less: Any) -> Any:
    zero, minus, factor = zero_tile(), splat(-1.0), splat(scale)
    return (
        multiply_add(multiply_add(zero, less[0], minus), tiles[0], factor),
        multiply_add(multiply_add(zero, less[1], minus), tiles[1], factor),
        multiply_add(multiply_add(zero, less[2], minus), tiles[2], factor),
    )


@kernel
def _products(
    team: int, A: Any, M: Any, B: Any, N: Any, base: Any, scale: float, less: Any, out: Any
) -> None:
    """A M + B N + base or, if there is a matrix `less`, scale · (that) − less."""
    (count, width), k = out.shape, A.shape[1]
    # A narrow result has one span, which is set up once; a wide one reuses rows while cached.
    height = STRETCH if width <= _SPAN else LANES
    for part in parts(team, -(-count // STRETCH)):
        for start in range(part * STRETCH, min((part + 1) * STRETCH, count), height):
            for first in range(0, width, _SPAN):
                at = _strips(first, width)
                for i in range(start, min(start + height, count), LANES):
                    # The last rows move back as the last strips do.
                    top, tiles = min(i, count - LANES), (zero_tile(), zero_tile(), zero_tile())
                    lines = top, top + 1, top + 2, top + 3
                    if len(base):
                        tiles = _tiles(rows_at(base, lines, width), at)
                    tiles = _accumulate(tiles, rows_at(A, lines, k), 1, M, 0, k, at)
                    if len(N):
                        tiles = _accumulate(tiles, rows_at(B, lines, k), 1, N, 0, k, at)
                    if len(less):
                        tiles = _scaled_less(scale, tiles, _tiles(rows_at(less, lines, width), at))
                    _put(rows_at(out, lines, width), at, tiles)


@inlined
def _add_cross(A: Any, B: Any, start: int, stop: int, symmetric: bool, out: Any, top: int) -> None:
    """Add A[start:stop]ᵀ B[start:stop] to `out`, from row `top` on, with its strips kept apart."""
    k, width, count = A.shape[1], B.shape[1], stop - start
    for a in range(0, k, LANES):
        # Walking down columns, the processor would not foresee the next rows.
        for e in range(a * count, min(a + LANES, k) * count, LINE):
            prefetch_item(A, stop * k + e)
            prefetch_item(B, stop * width + e)
        columns = columns_at(A, consecutive(a, k - 1))
        rows = rows_at(out, consecutive(top + a, top + k - 1))
        for first in range(a * symmetric, width, _SPAN):
            at, places = _strips(first, width), _strips(first, out.shape[1])
            _put(rows, places, _accumulate(_tiles(rows, places), columns, k, B, start, stop, at))


@kernel
def _cross(team: int, count: int, A: Any, B: Any, symmetric: bool, sums: Any, out: Any) -> None:
    """Each part of the rows writes its product below the last in `sums`, and all are then added.

    Of a symmetric one only the upper triangle is formed, and then mirrored.
    """
    k, size = A.shape[1], A.shape[1] * sums.shape[1]
    height = max(_NEAREST // (k + B.shape[1]), _LEAST_HEIGHT)
    for part in parts(team, count):
        for e in range(0, size, LANES):
            store(row(sums, part * k), e, zeros())
        stop = (part + 1) * len(A) // count
        for i in range(part * len(A) // count, stop, height):
            _add_cross(A, B, i, min(i + height, stop), symmetric, sums, part * k)
    if is_caller(team):
        for part in range(1, count):
            for e in range(0, size, LANES):
                store(row(sums, 0), e, load(row(sums, 0), e) + load(row(sums, part * k), e))
        for a in range(k):
            for c in range(0, sums.shape[1], LANES):
                store(row(out, a), min(c, B.shape[1] - LANES), load(row(sums, a), c))
            for b in range(a * symmetric):
                out[a, b] = out[b, a]


def product(A: Matrix, M: Matrix, base: Matrix = NOTHING) -> Matrix:
    """A M + base, for a tall A."""
    (rows, k), width = A.shape, M.shape[1]
    # NumPy is left to complain of shapes that do not agree.
    fits = k == len(M) and (base is NOTHING or base.shape == (rows, width))
    if rows < LEAST_ROWS or width < LANES or not fits:
        return A @ M if base is NOTHING else A @ M + base
    out, work = np.empty((rows, width)), rows * width * (k + 2 * MOVE)
    share(_products, work, plain(A), plain(M), NOTHING, NOTHING, plain(base), 1.0, NOTHING, out)
    return out


def product_less(A: Matrix, M: Matrix, base: Matrix, scale: float, less: Matrix) -> Matrix:
    """The matrix scale · (A M + base) − less, for a square M."""
    k = A.shape[1]
    fits = A.shape == base.shape == less.shape and M.shape == (k, k)
    if len(A) < LEAST_ROWS or k < LANES or not fits:
        return scale * (A @ M + base) - less
    out, terms = np.empty(A.shape), (plain(base), float(scale), plain(less))
    share(_products, A.size * (k + 3 * MOVE), plain(A), plain(M), NOTHING, NOTHING, *terms, out)
    return out


def products(A: Matrix, M: Matrix, B: Matrix, N: Matrix) -> Matrix:
    """A M + B N, for tall A and B of one shape."""
    (rows, k), width = A.shape, M.shape[1]
    fits = B.shape == A.shape and N.shape == M.shape == (k, width)
    if rows < LEAST_ROWS or width < LANES or not fits:
        return A @ M + B @ N
    out, work = np.empty((rows, width)), 2 * rows * width * (k + MOVE)
    share(_products, work, plain(A), plain(M), plain(B), plain(N), NOTHING, 1.0, NOTHING, out)
    return out


def cross(A: Matrix, B: Matrix) -> Matrix:
    """Aᵀ B, for tall A and B."""
    (rows, k), width = A.shape, B.shape[1]
    if rows < LEAST_ROWS or width < LANES or rows != len(B):
        return A.T @ B
    # The parts depend on the shape alone, and their products take far less room than B.
    count = -(-rows // max(STRETCH, 16 * k))
    sums, out = np.empty((count * k, whole_strips(width))), np.empty((k, width))
    share(_cross, B.size * (k + 2 * MOVE), count, plain(A), plain(B), A is B, sums, out)
    return out
