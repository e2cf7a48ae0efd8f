"""The two products of a tall, thin matrix, on the kernels' threads.

They are bound by memory, so a second thread and a saved temporary count for more than BLAS's skill.
"""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.compiler import BATCH, STRIP, kernel
from pymanopt_mc.linalg.padding import GAP, MOVE, NOTHING, ROWS, plain
from pymanopt_mc.linalg.simd import (
    NARROWEST,
    claim,
    consecutive,
    gather_within,
    load_within,
    multiply_add,
    rows_at,
    scatter_within,
    spread_column,
    spread_row,
    strip_start,
    zero_tile,
)
from pymanopt_mc.threads import share

# Smaller matrices lie in the cache, where BLAS is done before a second thread has woken.
_LEAST_SIZE = 50_000
# A sum over rows has at most this many parts, whatever the number of threads.
_PARTS = 32
# Rows whose stretch of both matrices stays in the first-level cache.
_STRETCH = 64


@kernel
def _product(counter: Any, A: Any, M: Any, base: Any, out: Any) -> None:
    for _ in range(len(out)):
        start = claim(counter) * ROWS
        if start >= len(out):
            break
        for i in range(start, min(start + ROWS, len(out)), BATCH):
            rows = consecutive(i, len(out) - 1)
            for first in range(0, out.shape[1], STRIP):
                c = strip_start(first, out.shape[1])
                tile = gather_within(base, rows, c) if base.shape[1] else zero_tile()
                for a in range(A.shape[1]):
                    tile = multiply_add(
                        tile, spread_column(rows_at(A, rows), a), load_within(M, a, c)
                    )
                scatter_within(out, rows, c, tile)


@kernel
def _cross(counter: Any, parts: int, A: Any, B: Any, out: Any) -> None:
    """Each part adds up its own rows of `out`, as many as A has columns in whole batches."""
    height = len(out) // parts
    for _ in range(parts):
        part = claim(counter)
        if part >= parts:
            break
        begin, end = part * len(A) // parts, (part + 1) * len(A) // parts
        for start in range(begin, end, _STRETCH):
            stop = min(start + _STRETCH, end)
            for a in range(0, A.shape[1], BATCH):
                rows = consecutive(part * height + a, len(out))
                columns = consecutive(a, A.shape[1] - 1)
                for place in range(0, B.shape[1], STRIP):
                    c = strip_start(place, B.shape[1])
                    tile = gather_within(out, rows, place) if start > begin else zero_tile()
                    for i in range(start, stop):
                        tile = multiply_add(tile, spread_row(A, i, columns), load_within(B, i, c))
                    # Strips that overlap stay apart until their sums are complete.
                    scatter_within(out, rows, place if stop < end else c, tile)


def product(A: Matrix, M: Matrix, base: Matrix | None = None) -> Matrix:
    """A M + base, for a tall A."""
    if A.size < _LEAST_SIZE or M.shape[1] < NARROWEST:
        return A @ M if base is None else A @ M + base
    out = np.empty((len(A), M.shape[1]))
    if A.shape[1] != len(M) or (base is not None and base.shape != out.shape):
        raise ValueError(f"the shapes in A M + base do not agree: A is {A.shape}, M is {M.shape}")
    arguments = plain(A), plain(M), NOTHING if base is None else plain(base), out
    share([(_product, arguments)], out.size * (len(M) + 2 * MOVE))
    return out


def cross(A: Matrix, B: Matrix) -> Matrix:
    """Aᵀ B, for tall A and B."""
    if A.size < _LEAST_SIZE or len(A) != len(B) or B.shape[1] < NARROWEST:
        return A.T @ B
    (rows, k), width = A.shape, B.shape[1]
    parts, height = min(rows // ROWS + 1, _PARTS), -(-k // BATCH) * BATCH
    out = np.empty((parts * height, width + GAP))
    share([(_cross, (parts, plain(A), plain(B), out))], B.size * (k + 2 * MOVE))
    total: Matrix = np.add.reduce(out.reshape(parts, height, -1)[:, :k, :width])
    return total
