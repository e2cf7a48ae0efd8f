"""Arithmetic entry by entry, on the kernels' threads, so that each keeps to its own rows.

A call takes all the arrays of a tangent at once: at a few thousand rows, starting it costs as much
as the arithmetic.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.board import is_caller, parts
from pymanopt_mc.linalg.compiler import LANES, inlined, kernel
from pymanopt_mc.linalg.padding import FLOAT, LEAST_ROWS, NOTHING, STRETCH, plain
from pymanopt_mc.linalg.simd import load, load_before, row, splat, store_before, total
from pymanopt_mc.linalg.team import MOVE, share

_REAL = int, float


@inlined
def _span(part: int, count: int, A: Any) -> tuple[int, int]:
    return part * A.size // count, (part + 1) * A.size // count


@kernel
def _sums(team: int, count: int, a: float, As: Any, b: float, Bs: Any, outs: Any) -> None:
    for part in parts(team, count):
        for i in range(len(outs)):
            start, stop = _span(part, count, outs[i])
            first, second, result = row(As[i], 0), row(Bs[i], 0), row(outs[i], 0)
            for e in range(start, stop, LANES):
                term = splat(a) * load_before(first, e, stop)
                if len(Bs[i]):
                    term = term + splat(b) * load_before(second, e, stop)
                store_before(result, e, stop, term)


@kernel
def _entrywise(team: int, count: int, A: Any, B: Any, out: Any) -> None:
    for part in parts(team, count):
        start, stop = _span(part, count, out)
        first, second, result = row(A, 0), row(B, 0), row(out, 0)
        for e in range(start, stop, LANES):
            term = load_before(first, e, stop) * load_before(second, e, stop)
            store_before(result, e, stop, term)


@kernel
def _inner(team: int, As: Any, Bs: Any, out: Any) -> None:
    for part in parts(team, len(out)):
        even = odd = splat(0.0)
        for i in range(len(As)):
            start, stop = _span(part, len(out), As[i])
            first, second = row(As[i], 0), row(Bs[i], 0)
            cut = stop - (stop - start) % (2 * LANES)
            for e in range(start, cut, 2 * LANES):
                even = even + load(first, e) * load(second, e)
                odd = odd + load(first, e + LANES) * load(second, e + LANES)
            for e in range(cut, stop, LANES):
                even = even + load_before(first, e, stop) * load_before(second, e, stop)
        out[part] = total(even + odd)
    if is_caller(team):
        for part in range(1, len(out)):
            out[0] += out[part]


def _is_tall(A: Any) -> bool:
    return type(A) is np.ndarray and A.ndim == 2 and len(A) >= LEAST_ROWS


def _operands(first: Sequence[Any], second: Sequence[Any]) -> tuple[int, int, Any, Any] | None:
    """A kernel's work, parts and matrices, or None to leave it to NumPy. Terms may be anything."""
    if len(first) != len(second) or not (_is_tall(first[0]) or _is_tall(first[-1])):
        return None
    size, rows, ready = 0, 0, True
    for i, A in enumerate(first):
        B = second[i]
        matrices = type(A) is type(B) is np.ndarray and A.ndim == 2 and A.shape == B.shape
        if not (matrices and A.dtype == B.dtype == FLOAT):
            return None
        size, ready = size + A.size, ready and A.flags.carray and B.flags.carray
        if len(A) > rows:
            rows = len(A)
    if not ready:
        first, second = list(map(plain, first)), list(map(plain, second))
    return 3 * MOVE * size, -(-rows // STRETCH), tuple(first), tuple(second)


def weighted_sums(
    a: float, first: Sequence[Matrix], b: float = 0.0, second: Sequence[Matrix] | None = None
) -> Sequence[Matrix]:
    """The sums a A + b B, for each A of the first matrices and B of the second."""
    operands = _operands(first, first if second is None else second)
    if not (operands and isinstance(a, _REAL) and isinstance(b, _REAL)):
        if second is None:
            return [a * A for A in first]
        return [a * A + b * B for A, B in zip(first, second, strict=True)]
    (work, count, As, Bs), outs = operands, tuple([np.empty(A.shape) for A in first])
    if second is None:
        Bs = (NOTHING,) * len(As)
    share(_sums, work, count, float(a), As, float(b), Bs, outs)
    return outs


def weighted_sum(a: float, A: Matrix, b: float, B: Matrix) -> Matrix:
    """The sum a A + b B."""
    return weighted_sums(a, (A,), b, (B,))[0] if _is_tall(A) else a * A + b * B


def entrywise(A: Matrix, B: Matrix) -> Matrix:
    """The product of each entry of A with that of B."""
    if not (operands := _operands((A,), (B,))):
        return A * B
    (work, count, As, Bs), out = operands, np.empty(A.shape)
    share(_entrywise, work, count, *As, *Bs, out)
    return out


def total_inner(first: Sequence[Matrix], second: Sequence[Matrix]) -> np.float64:
    """The sum of the Frobenius inner products of each of the first matrices with its second."""
    if not (operands := _operands(first, second)):
        return np.float64(sum(np.vdot(A, B) for A, B in zip(first, second, strict=True)))
    work, count, As, Bs = operands
    share(_inner, work, As, Bs, out := np.empty(count))
    result: np.float64 = out[0]
    return result


def inner(A: Matrix, B: Matrix) -> np.float64:
    """The Frobenius inner product."""
    return total_inner((A,), (B,)) if _is_tall(A) else np.float64(np.vdot(A, B))
