"""NumPy on tall matrices, a block of rows at a time: within the cache, and on all threads.

The blocks depend on the shape alone, so that the number of threads cannot change a sum.
"""

from collections.abc import Callable
from functools import reduce
from typing import TypeVar

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.thread_pool import MOVE, mapped

T = TypeVar("T")

# The numbers in a block. Shorter calls would spend their time in waiting for Python's lock.
_BLOCK = 2**16


def for_rows(shape: tuple[int, ...], function: Callable[[slice], T]) -> list[T]:
    """Call a function on each block of the rows of a matrix of this shape, and list the results."""
    m, k = shape
    count = min(max(round(m * k / _BLOCK), 1), max(m, 1))
    if count == 1:
        return [function(slice(0, m))]
    return mapped(
        lambda at: function(slice(at * m // count, (at + 1) * m // count)), count, 2 * MOVE * m * k
    )


def times(A: Matrix, M: Matrix, plus: Matrix | None = None) -> Matrix:
    """A M + plus, for a small matrix M."""
    added = [] if plus is None else [np.asarray(plus)]
    out = np.empty((len(A), M.shape[1]), np.result_type(A, M, *added))

    def fill(at: slice) -> None:
        np.matmul(A[at], M, out=out[at])
        for Z in added:
            out[at] += Z[at]

    for_rows(A.shape, fill)
    return out


def inner(A: Matrix, B: Matrix) -> Matrix:
    """Aᴴ B."""
    total: Matrix = reduce(np.add, for_rows(A.shape, lambda at: A[at].conj().T @ B[at]))
    return total
