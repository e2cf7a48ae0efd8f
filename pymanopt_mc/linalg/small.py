"""The SVD of a small matrix, for the geometries that take one in each step.

At such sizes LAPACK spends most of its time on setting up, and gains nothing from a matrix that is
almost diagonal. Hestenes' method does: it rotates pairs of rows until all are orthogonal.
"""

import math
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.linalg.compiler import LANES, inlined, kernel
from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.linalg.padding import plain, whole_strips
from pymanopt_mc.linalg.simd import load, row, splat, store, total

# Above this rank LAPACK is as fast. It also takes over after more than twice the usual sweeps.
_MOST_RANK, _MOST_SWEEPS = 24, 20


@inlined
def _dots(x: Any, y: Any, width: int) -> tuple[float, float, float]:
    xx = xy = yy = splat(0.0)
    for c in range(0, width, LANES):
        a, b = load(x, c), load(y, c)
        xx, xy, yy = xx + a * a, xy + a * b, yy + b * b
    return total(xx), total(xy), total(yy)


@inlined
def _square(x: Any, start: int, stop: int) -> float:
    xx = splat(0.0)
    for c in range(start, stop, LANES):
        xx = xx + load(x, c) * load(x, c)
    square: float = total(xx)
    return square


@inlined
def _sweep(rows: Any, width: int, k: int) -> bool:
    """Make each of the first k rows orthogonal to the later ones; true if they all were."""
    orthogonal = True
    for p in range(k):
        for q in range(p + 1, len(rows)):
            x, y = row(rows, p), row(rows, q)
            xx, xy, yy = _dots(x, y, width)
            if xy * xy > width * EPSILON**2 * xx * yy:
                orthogonal, half = False, (xx - yy) / 2
                tangent = xy / (half + math.copysign(math.sqrt(half * half + xy * xy), half))
                cosine = splat(1 / math.sqrt(1 + tangent * tangent))
                sine = cosine * splat(tangent)
                for c in range(0, rows.shape[1], LANES):
                    a, b = load(x, c), load(y, c)
                    store(x, c, cosine * a + sine * b)
                    store(y, c, cosine * b - sine * a)
    return orthogonal


@kernel
def _hestenes(A: Matrix, rows: Any, width: int, Lt: Matrix, s: Vector, Wt: Matrix) -> bool:
    """Rotate [A I], written over zeros, to [diag(s) Wᵀ, Lᵀ]. False if that is not an SVD."""
    k, largest, rest = len(s), 0.0, 0.0
    for entry in A.flat:
        largest = max(largest, abs(entry))
    for i in range(len(A)):
        rows[i, width + i] = 1.0
        for j in range(A.shape[1]):
            rows[i, j] = A[i, j] / largest
    for _ in range(_MOST_SWEEPS):
        if _sweep(rows, width, k):
            break
    else:
        return False
    for i in range(k, len(A)):
        rest += _square(row(rows, i), 0, width)
    for place in range(k):
        best, most = 0, 0.0
        for i in range(k):
            square = _square(row(rows, i), 0, width)
            if square > most:
                best, most = i, square
        # A row that is lost in rounding has no direction, and the later rows may hide a larger one.
        if not (most > EPSILON**2 and most > rest):
            return False
        # The cosines of tiny angles round to 1, which has stretched the whole row a little.
        norm, stretch = math.sqrt(most), math.sqrt(_square(row(rows, best), width, rows.shape[1]))
        # Among equal values, that could upset the order.
        s[place] = min(norm / stretch * largest, s[place - 1] if place else np.inf)
        for j in range(A.shape[1]):
            Wt[place, j], rows[best, j] = rows[best, j] / norm, 0.0
        for j in range(len(A)):
            Lt[place, j] = rows[best, width + j] / stretch
    return True


def svd(A: Matrix, k: int) -> tuple[Matrix, Vector, Matrix]:
    """The first k terms (L, s, Wᵀ) of A = L diag(s) Wᵀ; quickest if A's first k rows lead."""
    m, n = A.shape
    if k <= min(m, n, _MOST_RANK):
        Lt, s, Wt, width = np.empty((k, m)), np.empty(k), np.empty((k, n)), whole_strips(n)
        if _hestenes(plain(A), np.zeros((m, width + whole_strips(m))), width, Lt, s, Wt):
            return Lt.T, s, Wt
    L, s, Wt = np.linalg.svd(A, full_matrices=False)
    return L[:, :k], s[:k], Wt[:k]
