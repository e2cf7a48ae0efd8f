"""The normal equations of one factor while the other is held, for any kind of data."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.dense import EPSILON, as_real, from_real
from pymanopt_mc.sampling import Sampling
from pymanopt_mc.sampling.blocks import Solver, diagonals, factorize
from pymanopt_mc.sampling.measurements import is_measured

# Conjugate gradients reach rounding within so many steps for each unknown.
_STEPS_PER_UNKNOWN = 4
# The relative residual at which they have.
_SOLVED = 1e-14


def normal_blocks(sampling: Sampling, basis: Matrix, axis: int, ridge: float) -> Solver:
    """The factorised system of each row (axis 0) or column of some entries."""
    blocks, k = sampling.gram_blocks(basis, axis), as_real(basis).shape[1]
    traces = diagonals(blocks, k).sum(axis=1, keepdims=True)
    # Where the ridge is lost in rounding, this picks about the shortest solution of a thin row.
    return factorize(blocks, np.maximum(ridge, np.full(k, EPSILON) * traces))


def normal_solver(
    sampling: Sampling, basis: Matrix, axis: int, ridge: float
) -> Callable[[Matrix], Matrix]:
    """From a right-hand side to the left (axis 0) or right factor, with `basis` for the other."""
    if is_measured(sampling):
        return partial(_solve_coupled, sampling, basis, axis, ridge)
    solver = normal_blocks(sampling, basis, axis, ridge)
    return lambda rhs: from_real(solver.solve(as_real(rhs)), rhs.dtype)


def _solve_coupled(
    sampling: Sampling, basis: Matrix, axis: int, ridge: float, rhs: Matrix
) -> Matrix:
    """Measurements couple all rows, so the system is solved by conjugate gradients."""
    from scipy.sparse.linalg import LinearOperator, cg

    def factor(flat: Matrix) -> Matrix:
        return from_real(flat.reshape(len(rhs), -1), rhs.dtype)

    def normal(flat: Matrix) -> Matrix:
        own = factor(flat)
        pair, others = ((basis, own), (None, basis)) if axis else ((own, basis), (basis, None))
        return as_real(sampling.multiply(pair, others, data=0.0)[0].product + ridge * own).ravel()

    b = as_real(rhs).ravel()
    operator = LinearOperator((b.size, b.size), normal, dtype=np.float64)
    return factor(cg(operator, b, rtol=_SOLVED, maxiter=_STEPS_PER_UNKNOWN * b.size)[0])
