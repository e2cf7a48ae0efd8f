"""The two products of a tall, thin matrix, on the kernels' threads.

They are bound by memory, so a second thread and a saved temporary count for more than BLAS's skill.
"""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.compiler import LANES, kernel
from pymanopt_mc.linalg.padding import MOVE, ROWS, plain, scratch
from pymanopt_mc.linalg.simd import (
    add_outer,
    claim,
    consecutive,
    gather_column,
    gather_row,
    gather_within,
    load_within,
    scatter_within,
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
        for i in range(start, min(start + ROWS, len(out)), LANES):
            rows = consecutive(i, len(out) - 1)
            for c in range(0, out.shape[1], LANES):
                tile = gather_within(base, rows, c) if base.shape[1] else zero_tile()
                for a in range(A.shape[1]):
                    tile = add_outer(tile, gather_column(A, rows, a), load_within(M, a, c))
                scatter_within(out, rows, c, tile)


@kernel
def _cross(counter: Any, bounds: Any, A: Any, B: Any, out: Any) -> None:
    """Each part adds up its own rows of `out`, as many as A has columns in whole vectors."""
    height = len(out) // (len(bounds) - 1)
    for _ in range(len(bounds)):
        part = claim(counter)
        if part >= len(bounds) - 1:
            break
        for start in range(bounds[part], bounds[part + 1], _STRETCH):
            for a in range(0, A.shape[1], LANES):
                rows = consecutive(part * height + a, len(out))
                columns = consecutive(a, A.shape[1] - 1)
                for c in range(0, B.shape[1], LANES):
                    tile = gather_within(out, rows, c)
                    for i in range(start, min(start + _STRETCH, bounds[part + 1])):
                        tile = add_outer(tile, gather_row(A, i, columns), load_within(B, i, c))
                    scatter_within(out, rows, c, tile)


def product(A: Matrix, M: Matrix, base: Matrix | None = None) -> Matrix:
    """A M + base, for a tall A."""
    if A.size < _LEAST_SIZE or not M.size:
        return A @ M if base is None else A @ M + base
    out = np.empty((len(A), M.shape[1]))
    if A.shape[1] != len(M) or (base is not None and base.shape != out.shape):
        raise ValueError(f"the shapes in A M + base do not agree: A is {A.shape}, M is {M.shape}")
    arguments = plain(A), plain(M), np.empty((0, 0)) if base is None else plain(base), out
    share([(_product, arguments)], out.size * (len(M) + 2 * MOVE))
    return out


def cross(A: Matrix, B: Matrix) -> Matrix:
    """Aᵀ B, for tall A and B."""
    if A.size < _LEAST_SIZE or len(A) != len(B) or not B.size:
        return A.T @ B
    parts, height = min(len(A) // ROWS + 1, _PARTS), -(-A.shape[1] // LANES) * LANES
    bounds, out = np.arange(parts + 1) * len(A) // parts, scratch(parts * height, B.shape[1])
    share([(_cross, (bounds, plain(A), plain(B), out))], B.size * (A.shape[1] + 2 * MOVE))
    total: Matrix = out.reshape(parts, height, -1)[:, : A.shape[1], : B.shape[1]].sum(axis=0)
    return total
