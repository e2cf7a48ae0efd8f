"""Products of tall, thin matrices, on the kernels' threads.

BLAS is slow at such shapes, and each thread finds its own rows of the last result in its cache.
The geometries do the same to both factors, and at a few thousand rows starting a kernel costs as
much as the arithmetic. So a kernel takes pairs, and a single matrix is paired with `NOTHING`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.board import is_caller, parts
from pymanopt_mc.linalg.compiler import LANES, LINE, inlined, kernel
from pymanopt_mc.linalg.padding import FLOAT, LEAST_ROWS, NOTHING, STRETCH, plain, whole_strips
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

Pair = Sequence[Matrix]
_NEITHER = NOTHING, NOTHING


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


@inlined
def _cut(part: int, count: int, rows: int) -> int:
    """The first row of a part. Every matrix is cut at the same shares, as in `flat`."""
    return min(-(-rows // LANES) * part // count * LANES, rows)


@kernel
def _products(
    team: int,
    count: int,
    As: Any,
    Ms: Any,
    Bs: Any,
    Ns: Any,
    bases: Any,
    scale: float,
    lesses: Any,
    outs: Any,
) -> None:
    """A M + B N + base or, if there is a matrix `less`, scale · (that) − less."""
    k, width = Ms[0].shape
    # A narrow result has one span, which is set up once; a wide one reuses rows while cached.
    height = STRETCH if width <= _SPAN else LANES
    for part in parts(team, count):
        for side in range(2):
            A, M, B, N, out = As[side], Ms[side], Bs[side], Ns[side], outs[side]
            base, less, stop = bases[side], lesses[side], _cut(part + 1, count, len(out))
            for start in range(_cut(part, count, len(out)), stop, height):
                for first in range(0, width, _SPAN):
                    at = _strips(first, width)
                    for i in range(start, min(start + height, stop), LANES):
                        # The last rows move back as the last strips do.
                        top = min(i, len(out) - LANES)
                        lines = top, top + 1, top + 2, top + 3
                        tiles = zero_tile(), zero_tile(), zero_tile()
                        if len(base):
                            tiles = _tiles(rows_at(base, lines, width), at)
                        tiles = _accumulate(tiles, rows_at(A, lines, k), 1, M, 0, k, at)
                        if len(B) and len(N):
                            tiles = _accumulate(tiles, rows_at(B, lines, k), 1, N, 0, k, at)
                        if len(less):
                            minus = _tiles(rows_at(less, lines, width), at)
                            tiles = _scaled_less(scale, tiles, minus)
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
def _crosses(team: int, count: int, As: Any, Bs: Any, symmetric: bool, sums: Any, out: Any) -> None:
    """Each part of the rows writes its products below the last in `sums`, and all are then added.

    Of a symmetric one only the upper triangle is formed, and then mirrored.
    """
    sides, k, width = out.shape
    size, height = sides * k * sums.shape[1], max(_NEAREST // (k + width), _LEAST_HEIGHT)
    for part in parts(team, count):
        for e in range(0, size, LANES):
            store(row(sums, part * sides * k), e, zeros())
        for side in range(sides):
            A, B, top = As[side], Bs[side], (part * sides + side) * k
            stop = _cut(part + 1, count, len(A))
            for i in range(_cut(part, count, len(A)), stop, height):
                _add_cross(A, B, i, min(i + height, stop), symmetric, sums, top)
    if is_caller(team):
        for part in range(1, count):
            for e in range(0, size, LANES):
                store(row(sums, 0), e, load(row(sums, 0), e) + load(row(sums, part * sides * k), e))
        for side in range(sides):
            C = out[side]
            for a in range(k):
                for c in range(0, sums.shape[1], LANES):
                    store(row(C, a), min(c, width - LANES), load(row(sums, side * k + a), c))
                for b in range(a * symmetric):
                    C[a, b] = C[b, a]


def _checked(pair: Pair, first: tuple[int, ...], second: tuple[int, ...]) -> Factors:
    """Two matrices as a kernel takes them, after the check of their shapes that it relies on."""
    A, B = pair
    if (A.shape != first and A is not NOTHING) or (B.shape != second and B is not NOTHING):
        raise ValueError(f"the shapes {A.shape} and {B.shape} do not fit {first} and {second}")
    if A.dtype is B.dtype is FLOAT and A.flags.carray and B.flags.carray:
        return A, B
    return plain(A), plain(B)


def both_products(
    As: Pair,
    Ms: Pair,
    Bs: Pair = _NEITHER,
    Ns: Pair = _NEITHER,
    *,
    plus: Pair = _NEITHER,
    scale: float = 1.0,
    less: Pair = _NEITHER,
) -> Factors:
    """A M + B N + plus, for each of two tall matrices A; with `less`, scale · (that) − less.

    On either side, `NOTHING` leaves out B and N, `plus` or `less`.
    """
    m, n, (k, width) = len(As[0]), len(As[1]), Ms[0].shape
    # The two A differ in width where a QR factor of fewer rows than columns is one of them.
    if (m < LEAST_ROWS and n < LEAST_ROWS) or min(m, n, width) < LANES or len(Ms[1]) != k:
        left, right = map(_by_blas, As, Ms, Bs, Ns, plus, less, (scale, scale))
        return left, right
    tall, small, wide = ((m, k), (n, k)), ((k, width), (k, width)), ((m, width), (n, width))
    As, Ms = _checked(As, *tall), _checked(Ms, *small)
    if Bs is not _NEITHER:
        Bs, Ns = _checked(Bs, *tall), _checked(Ns, *small)
    if plus is not _NEITHER:
        plus = _checked(plus, *wide)
    if less is not _NEITHER:
        less = _checked(less, *wide)
    outs, work = (np.empty(wide[0]), np.empty(wide[1])), (m + n) * width * (k + 2 * MOVE)
    share(_products, work, -(-max(m, n) // STRETCH), As, Ms, Bs, Ns, plus, float(scale), less, outs)
    return outs


def _by_blas(
    A: Matrix, M: Matrix, B: Matrix, N: Matrix, plus: Matrix, less: Matrix, scale: float
) -> Matrix:
    out = A @ M if B is NOTHING else A @ M + B @ N
    if plus is not NOTHING:
        out = out + plus
    return out if less is NOTHING else scale * out - less


def _single(A: Matrix, M: Matrix, B: Matrix, N: Matrix, plus: Matrix) -> Matrix:
    (rows, k), width = A.shape, M.shape[1]
    # NumPy is left to complain of shapes that do not agree.
    fits = k == len(M) and (plus is NOTHING or plus.shape == (rows, width))
    fits = fits and (B is NOTHING or (B.shape == A.shape and N.shape == M.shape))
    if rows < LEAST_ROWS or width < LANES or not fits:
        return _by_blas(A, M, B, N, plus, NOTHING, 1.0)
    out = np.empty((rows, width))
    terms = [_NEITHER if X is NOTHING else (plain(X), NOTHING) for X in (A, M, B, N, plus)]
    work = out.size * (k + 2 * MOVE)
    share(_products, work, -(-rows // STRETCH), *terms, 1.0, _NEITHER, (out, NOTHING))
    return out


def product(A: Matrix, M: Matrix, plus: Matrix = NOTHING) -> Matrix:
    """A M + plus, for a tall A."""
    return _single(A, M, NOTHING, NOTHING, plus)


def products(A: Matrix, M: Matrix, B: Matrix, N: Matrix) -> Matrix:
    """A M + B N, for tall A and B of one shape."""
    return _single(A, M, B, N, NOTHING)


def _stacked_crosses(As: Factors, Bs: Factors, sides: int) -> Matrix:
    (m, k), (n, width) = As[0].shape, (len(As[1]), Bs[0].shape[1])
    # The parts depend on the shapes alone, and their products take far less room than B.
    count = -(-max(m, n) // max(STRETCH, 16 * k))
    sums, out = np.empty((count * sides * k, whole_strips(width))), np.empty((sides, k, width))
    symmetric = As[0] is Bs[0] and As[1] is Bs[1]
    share(_crosses, (m + n) * width * (k + 2 * MOVE), count, As, Bs, symmetric, sums, out)
    return out


def both_crosses(As: Pair, Bs: Pair) -> Matrix:
    """Aᵀ B for each of two tall matrices A, and a B of its shape, stacked in one array."""
    (m, k), n = As[0].shape, len(As[1])
    if (m < LEAST_ROWS and n < LEAST_ROWS) or k < LANES:
        return np.array([As[0].T @ Bs[0], As[1].T @ Bs[1]])
    checked = _checked(As, (m, k), (n, k))
    return _stacked_crosses(checked, checked if As is Bs else _checked(Bs, (m, k), (n, k)), 2)


def cross(A: Matrix, B: Matrix) -> Matrix:
    """Aᵀ B, for tall A and B."""
    if len(A) < LEAST_ROWS or B.shape[1] < LANES or len(A) != len(B):
        return A.T @ B
    C: Matrix = _stacked_crosses((plain(A), NOTHING), (plain(B), NOTHING), 1)[0]
    return C
