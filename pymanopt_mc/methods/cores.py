"""Ngo and Saad's two ways to the core S, once a step has moved U and V."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.linalg.dense import adj
from pymanopt_mc.manifolds.orthonormal import core_svd
from pymanopt_mc.problems.objective import Evaluation

# The core's normal equations are well conditioned, so a few passes reach this fraction of
# their residual; what is left is second order in the cost.
_TOLERANCE, _MOST_PASSES = 1e-6, 100
_ROUNDING = 1e-13
# Data of lower rank make the exact core singular, and the scaled gradient infinite. Its singular
# values are kept above this fraction of the residual, which costs the square of that fraction.
_LEAST_CORE = 1e-3


def relaxed_core(
    here: Evaluation, U: Matrix, carried: Matrix, V: Matrix, t: float, UEV: Matrix
) -> Evaluation:
    """Eq. (5): the core of X − t ∇f in the new bases U and V, in which X's own is `carried`.

    UEV is Uᴴ E V, for the residual E.
    """
    return here.at((U, (1 - t * here.objective.ridge) * carried - t * UEV, V))


def exact_core(here: Evaluation, slack: float = 0.0, faithful: bool = False) -> Evaluation:
    """Eq. (6), by linear conjugate gradients: O(|Ω| k) a pass, at any rank.

    They stop early once they could gain only about the fraction `slack` of the squared residual.
    A `faithful` core is exact to rounding, and its singular values are left as they are.
    """
    (U, S, V), sampling, ridge = here.point, here.sampling, here.objective.ridge
    right = here.factors[1]

    def normal(flat: Vector) -> Vector:
        change = flat.reshape(S.shape)
        (rows,) = sampling.multiply((U @ change, right), (right, None), data=0.0)
        return np.ravel(adj(U) @ rows.product + ridge * change)

    operator = LinearOperator((S.size, S.size), normal, dtype=S.dtype)
    (rows,) = sampling.multiply(here.factors, (right, None))
    gradient = np.ravel(adj(U) @ rows.product + ridge * S)
    enough = np.sqrt(slack * sampling.density * rows.squares.sum())
    tolerance, passes = (_ROUNDING, 10 * S.size) if faithful else (_TOLERANCE, _MOST_PASSES)
    change = cg(operator, gradient, rtol=tolerance, atol=enough, maxiter=passes)[0]
    there = here.at((U, S - change.reshape(S.shape), V))
    if faithful:
        return there
    L, s, W = core_svd(there.point[1])
    least = _LEAST_CORE * np.sqrt(there.residual.squared_norm / sampling.density)
    return there if s[-1] >= least else here.at((U, (L * np.maximum(s, least)) @ adj(W), V))
