"""Matrices whose rows are whole vectors, as the kernels need them."""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.dense import Matrix
from pymanopt_mc.linalg.simd import LANES, claim, kernel, splat, store
from pymanopt_mc.threads import share

# Rows that a thread claims at once. NumPy copies fewer than that sooner than a kernel starts.
_ROWS = 4096
# Copying a number that is not in the cache takes about as long as this many multiply-adds.
_WORK = 4


@kernel
def _copy(counter: Any, source: Any, target: Any) -> None:
    """Copy the columns that both have, and zero the rest of a wider target's last vector."""
    shared, width = np.uint64(min(source.shape[1], target.shape[1])), target.shape[1]
    for _ in range(len(source)):
        first = claim(counter) * _ROWS
        if first >= len(source):
            break
        for i in range(np.uint64(first), np.uint64(min(first + _ROWS, len(source)))):
            if width > source.shape[1]:
                store(target, i, width - LANES, splat(0.0))
            for c in range(shared):
                target[i, c] = source[i, c]


def padded_empty(rows: int, columns: int) -> Matrix:
    """Allocate rows of whole vectors, each on a cache line of its own."""
    width = -(-columns // LANES) * LANES
    buffer = np.empty(rows * width + LANES)
    start = -buffer.__array_interface__["data"][0] // buffer.itemsize % LANES
    return buffer[start : start + rows * width].reshape(rows, width)


def _copied(source: Matrix, target: Matrix) -> Matrix:
    if len(source) > _ROWS and target.size:
        share([(_copy, (np.require(source, np.float64, "CWA"), target))], _WORK * target.size)
    elif source.shape[1] < target.shape[1]:
        target.fill(0.0)
        target[:, : source.shape[1]] = source
    else:
        target[:] = source[:, : target.shape[1]]
    return target


def padded(matrix: Matrix) -> Matrix:
    """Copy a matrix into rows of whole vectors, filled up with zeros."""
    return _copied(matrix, padded_empty(*matrix.shape))


def unpadded(matrix: Matrix, columns: int) -> Matrix:
    """The first columns of a padded matrix, contiguous."""
    if columns == matrix.shape[1]:
        return matrix
    return _copied(matrix, np.empty((len(matrix), columns)))
