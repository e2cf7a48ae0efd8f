"""Matrices whose rows are whole strips, as the kernels need those that they gather from."""

import ctypes
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.compiler import STRIP, kernel
from pymanopt_mc.linalg.simd import claim, copy_row, store, zero_strip
from pymanopt_mc.threads import share

# Rows that a thread claims at once. For fewer, NumPy is done before a kernel has started.
ROWS = 1024
# Moving a number that is not in the cache takes about as long as this many multiply-adds.
MOVE = 4
# The numbers in a cache line.
LINE = 8
# Processors fetch cache lines in pairs and beyond, so threads must write this far apart.
GAP = 4 * LINE
# Stands for a matrix that is left out, so that one compiled kernel serves both cases.
NOTHING = np.empty((0, 0))


@kernel
def _pad(counter: Any, first: Any, second: Any, out: Any) -> None:
    for _ in range(len(out)):
        start = claim(counter) * ROWS
        if start >= len(out):
            break
        for i in range(start, min(start + ROWS, len(out))):
            store(out, i, out.shape[1] - STRIP, zero_strip())
            copy_row(first, i, out, i, 0, first.shape[1])
            copy_row(second, i, out, i, first.shape[1], second.shape[1])


def plain(matrix: Matrix) -> Matrix:
    """The matrix in the one layout and type that kernels are compiled for."""
    flags = matrix.flags
    return (
        matrix
        if flags.carray and matrix.dtype == np.float64
        else np.array(matrix, np.float64, order="C")
    )


def padded_empty(rows: int, columns: int) -> Matrix:
    """Allocate rows of whole strips, from the start of a cache line."""
    width = -(-columns // STRIP) * STRIP
    buffer = np.empty(rows * width + LINE)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(buffer.data)) // buffer.itemsize % LINE
    return buffer[start : start + rows * width].reshape(rows, width)


def scratch(rows: int, columns: int) -> Matrix:
    """Zeroed rows of at least this width, in which threads can work side by side."""
    out = padded_empty(rows, columns + GAP)
    out.fill(0.0)
    return out


def padded(first: Matrix, second: Matrix | None = None) -> Matrix:
    """Copy a matrix, or two side by side, into rows of whole strips filled up with zeros."""
    second = np.empty((len(first), 0)) if second is None else second
    k, width = first.shape[1], first.shape[1] + second.shape[1]
    out = padded_empty(len(first), width)
    if len(out) > ROWS and width:
        share([(_pad, (plain(first), plain(second), out))], MOVE * out.size)
    else:
        out[:, :k], out[:, k:width], out[:, width:] = first, second, 0.0
    return out
