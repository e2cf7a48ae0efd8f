"""Matrices whose rows are whole strips, as the kernels need those that they gather from."""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.board import parts
from pymanopt_mc.linalg.compiler import GAP, LANES, LINE, inlined, kernel
from pymanopt_mc.linalg.simd import halves, load_before, row, store, store_before
from pymanopt_mc.linalg.team import MOVE, share

# The rows in one part of a kernel's work on a thin matrix.
STRETCH = 256
# With fewer rows, NumPy is done before a kernel has started.
LEAST_ROWS = 1000
# Stands for a matrix that is left out, so that one compiled kernel serves both cases.
NOTHING = np.empty((0, 0))
FLOAT = NOTHING.dtype

# glibc hands freed memory back at once, unless it has seen a larger block freed. Without this one,
# whose pages are never touched, a small fit spends a quarter of its time on page faults.
np.empty(2**21)


@kernel
def _copy(team: int, first: Any, second: Any, out: Any) -> None:
    """Fill each half of `out`, or all of it if there is no second matrix, with zeros at its end."""
    k, half = first.shape[1], out.shape[1] // 2 if second.size else out.shape[1]
    for part in parts(team, -(-len(out) // STRETCH)):
        for i in range(part * STRETCH, min((part + 1) * STRETCH, len(out))):
            for c in range(0, half, LANES):
                store_before(row(out, i), c, half, load_before(row(first, i), c, k))
                if second.size:
                    store_before(row(out, i), half + c, 2 * half, load_before(row(second, i), c, k))


@inlined
def weave_row(room: Any, width: int, first: Any, second: Any, i: int) -> None:
    """room[:width] = row i of `woven(first, second)`."""
    k = first.shape[1]
    for c in range(0, width, 2 * LANES):
        strips = halves(
            load_before(row(first, i), c // 2, k), load_before(row(second, i), c // 2, k)
        )
        store(room, c, strips[0])
        if c + LANES < width:
            store(room, c + LANES, strips[1])


@kernel
def _weave(team: int, first: Any, second: Any, out: Any) -> None:
    for part in parts(team, -(-len(out) // STRETCH)):
        for i in range(part * STRETCH, min((part + 1) * STRETCH, len(out))):
            weave_row(row(out, i), out.shape[1], first, second, i)


def plain(matrix: Matrix) -> Matrix:
    """The matrix in the one layout and type that kernels are compiled for."""
    if matrix.flags.carray and matrix.dtype == FLOAT:
        return matrix
    return np.array(matrix, np.float64, order="C")


def whole_strips(columns: int) -> int:
    """The width of a padded row."""
    return -(-columns // LANES) * LANES


@kernel
def _bytes_to_line(buffer: Any) -> Any:
    """From a buffer's start to the next cache line. Python is slow to learn an array's address."""
    return -np.int64(buffer.ctypes.data) % (LINE * buffer.itemsize)


def padded_empty(rows: int, columns: int) -> Matrix:
    """Allocate rows of whole strips, from the start of a cache line."""
    width = whole_strips(columns)
    buffer = np.empty(rows * width + LINE)
    return np.ndarray((rows, width), FLOAT, buffer, _bytes_to_line(buffer))


def scratch(rows: int, columns: int) -> Matrix:
    """Rows of at least this width, in which threads can work side by side."""
    return padded_empty(rows, columns + GAP)


def _filled(out: Matrix, first: Matrix, second: Matrix) -> Matrix:
    if len(out) >= LEAST_ROWS:
        share(_copy, 2 * MOVE * out.size, plain(first), second, out)
        return out
    k = first.shape[1]
    out[:, :k], out[:, k:] = first, second if second.size else 0.0
    return out


def padded(matrix: Matrix) -> Matrix:
    """Copy a matrix, with zeros up to whole strips."""
    if not matrix.shape[1]:
        return np.empty(matrix.shape)
    return _filled(padded_empty(*matrix.shape), matrix, NOTHING)


def woven(first: Matrix, second: Matrix) -> Matrix:
    """Two matrices of one shape, with two columns of the first and two of the second in a strip."""
    out = padded_empty(len(first), 2 * first.shape[1])
    share(_weave, 2 * MOVE * out.size, plain(first), plain(second), out)
    return out


def beside(first: Matrix, second: Matrix) -> Matrix:
    """[first second], for two matrices of one shape."""
    if first.shape != second.shape:
        raise ValueError(f"the shapes {first.shape} and {second.shape} do not agree")
    return _filled(np.empty((len(first), 2 * first.shape[1])), first, plain(second))
