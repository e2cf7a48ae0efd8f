"""Cholesky factors of many small matrices, eight at a time, one to each lane of a vector."""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.dense import EPSILON, Matrix
from pymanopt_mc.linalg.simd import (
    LANES,
    claim,
    gather_column,
    inlined,
    kernel,
    load,
    load_positions,
    maximum,
    padded_empty,
    splat,
    square_root,
    store,
)
from pymanopt_mc.threads import share

# Enough shares for threads to balance their load, and few enough to keep each long.
_SHARES = 16
# Stands in for the pivot of a zero matrix, whose right-hand side is zero too.
_TINY = 1e-200


@inlined
def _at(a: int, b: int) -> int:
    """Where entry (a, b) of a lower triangle lies in a row of vectors."""
    return LANES * (a * (a + 1) // 2 + b)


@kernel
def _factorize(counter: Any, groups: Any, members: Any, blocks: Any, ridge: Any, out: Any) -> None:
    """Store each factor L, with its diagonal inverted."""
    k = ridge.shape[1]
    for _ in range(len(groups)):
        part = claim(counter)
        if part >= len(groups) - 1:
            break
        for g in range(groups[part], groups[part + 1]):
            rows = load_positions(members, LANES * g)
            for a in range(k):
                for b in range(a + 1):
                    entry = gather_column(blocks, rows, _at(a, b) // LANES)
                    rest = entry
                    for c in range(b):
                        rest = rest - load(out, g, _at(a, c)) * load(out, g, _at(b, c))
                    if b < a:
                        store(out, g, _at(a, b), rest * load(out, g, _at(b, b)))
                    else:
                        # A pivot that is lost in rounding must not blow the solution up.
                        least = splat(64 * k * EPSILON) * entry + splat(_TINY)
                        pivot = maximum(rest + gather_column(ridge, rows, a), least)
                        store(out, g, _at(a, a), splat(1.0) / square_root(pivot))


@kernel
def _solve(counter: Any, groups: Any, members: Any, L: Any, rhs: Any, x: Any, out: Any) -> None:
    """Substitute forward and back; row `part` of x is scratch."""
    k = rhs.shape[1]
    for _ in range(len(groups)):
        part = claim(counter)
        if part >= len(groups) - 1:
            break
        for g in range(groups[part], groups[part + 1]):
            rows = load_positions(members, LANES * g)
            for a in range(k):
                rest = gather_column(rhs, rows, a)
                for c in range(a):
                    rest = rest - load(L, g, _at(a, c)) * load(x, part, LANES * c)
                store(x, part, LANES * a, rest * load(L, g, _at(a, a)))
            for a in range(k - 1, -1, -1):
                solved = load(x, part, LANES * a) * load(L, g, _at(a, a))
                store(x, part, LANES * a, solved)
                for c in range(a):
                    rest = load(x, part, LANES * c) - load(L, g, _at(a, c)) * solved
                    store(x, part, LANES * c, rest)
            for lane in range(min(LANES, len(out) - LANES * g)):
                for a in range(k):
                    out[LANES * g + lane, a] = x[part, LANES * a + lane]


def diagonals(blocks: Matrix, k: int) -> Matrix:
    """The diagonals of k × k blocks that are stored as lower triangles, row by row."""
    return blocks[:, np.cumsum(np.arange(1, k + 1)) - 1]


def unpack(blocks: Matrix, k: int) -> Matrix:
    """The symmetric k × k matrices with these lower triangles."""
    a, b = np.tril_indices(k)
    full = np.empty((len(blocks), k, k))
    full[:, a, b] = full[:, b, a] = blocks
    return full


class BlockCholesky:
    """The factors of blocks[i] + diag(ridge[i]), for positive semidefinite blocks.

    Args:
        blocks: One lower triangle to a row, stored row by row.
        ridge: One row of k numbers for each block.
    """

    def __init__(self, blocks: Matrix, ridge: Matrix) -> None:
        count, k = ridge.shape
        groups = -(-count // LANES)
        self._members = np.minimum(np.arange(groups * LANES, dtype=np.int32), count - 1)
        self._groups = np.arange(_SHARES + 1) * groups // _SHARES
        self._factors = padded_empty(groups, LANES * blocks.shape[1])
        arguments = (np.ascontiguousarray(blocks), np.array(ridge, order="C"), self._factors)
        share([(_factorize, (self._groups, self._members, *arguments))], count * k**3)

    def solve(self, rhs: Matrix) -> Matrix:
        """Solve each block's system for its row of `rhs`."""
        count, k = rhs.shape
        out, scratch = np.empty((count, k)), padded_empty(_SHARES, LANES * k)
        arguments = (self._factors, np.ascontiguousarray(rhs), scratch, out)
        share([(_solve, (self._groups, self._members, *arguments))], 2 * count * k**2)
        return out
