"""Matrices whose rows are whole strips, as the kernels need those that they gather from."""

from typing import Any

import numpy as np

from pymanopt_mc._kernels.compiler import Kernel, inlined
from pymanopt_mc._kernels.instructions import GAP, LANES, LINE
from pymanopt_mc._kernels.simd import halves, load_before, row, store
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.thread_pool import MOVE


@Kernel
def _pad(first: int, last: int, matrix: Any, out: Any) -> None:
    for i in range(first, last):
        for c in range(0, out.shape[1], LANES):
            store(row(out, i), c, load_before(row(matrix, i), c, matrix.shape[1]))


@inlined
def weave_row(room: Any, width: int, A: Any, B: Any, i: int) -> None:
    """room[:width] = row i of `woven(A, B)`."""
    k = A.shape[1]
    for c in range(0, width, 2 * LANES):
        strips = halves(load_before(row(A, i), c // 2, k), load_before(row(B, i), c // 2, k))
        store(room, c, strips[0])
        if c + LANES < width:
            store(room, c + LANES, strips[1])


@Kernel
def _weave(first: int, last: int, A: Any, B: Any, out: Any) -> None:
    for i in range(first, last):
        weave_row(row(out, i), out.shape[1], A, B, i)


def contiguous(matrix: Matrix) -> Matrix:
    """The matrix in the one layout and type that kernels are compiled for."""
    if matrix.flags.carray and matrix.dtype == np.float64:
        return matrix
    return np.array(matrix, np.float64, order="C")


def whole_strips(columns: int) -> int:
    """The width of a padded row."""
    return -(-columns // LANES) * LANES


def padded_empty(rows: int, columns: int) -> Matrix:
    """Allocate rows of whole strips, from the start of a cache line."""
    width = whole_strips(columns)
    buffer = np.empty(rows * width + LINE)
    offset = -buffer.__array_interface__["data"][0] % (LINE * buffer.itemsize)
    return np.ndarray((rows, width), np.float64, buffer, offset)


def scratch(rows: int, columns: int) -> Matrix:
    """Rows of at least this width, in which threads can work side by side."""
    return padded_empty(rows, columns + GAP)


def padded(matrix: Matrix) -> Matrix:
    """Copy a matrix, with zeros up to whole strips."""
    out = padded_empty(*matrix.shape)
    _pad(len(out), MOVE * out.size, contiguous(matrix), out)
    return out


def woven(A: Matrix, B: Matrix) -> Matrix:
    """Two matrices of one shape, with two columns of A and two of B in each strip."""
    out = padded_empty(len(A), 2 * A.shape[1])
    _weave(len(out), MOVE * out.size, contiguous(A), contiguous(B), out)
    return out
