"""What the manifolds with points (U, S, V) share."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import (
    SQUARABLE,
    Weights,
    complement,
    deferred,
    factored_svd,
    invertible,
    sym,
)
from pymanopt_mc.linalg.small import svd
from pymanopt_mc.linalg.thin import both_products, cross, product, products
from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.points import Pinned
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


class Core(NamedTuple):
    """S = L diag(s) Wᵀ. In the bases L and W, all that involves S works entry by entry.

    The `weights` are SSᵀ and SᵀS, for the outer parts of a tangent.
    """

    L: Matrix
    s: Vector
    W: Matrix
    inverse: Matrix
    condition: float
    weights: Weights


def core(point: Parts) -> Core:
    """Decompose a point's S. A user may change it, so unless it is pinned its bytes are the key."""
    if not isinstance(point, Pinned):
        return _core(np.asarray(point[1], np.float64).tobytes(), len(point[1]))
    if point.frame is None:
        point.frame = _decomposed(point[1])
    frame: Core = point.frame
    return frame


@lru_cache(maxsize=4)
def _core(data: bytes, k: int) -> Core:
    return _decomposed(np.frombuffer(data).reshape(k, k))


def _decomposed(S: Matrix) -> Core:
    L, s, Wt = svd(S, len(S))
    s = invertible(s)
    condition = s.item(0) / s.item(-1)
    squares = np.array([S.dot(S.T), S.T.dot(S)]) if condition < SQUARABLE else None
    return Core(L, s, Wt.T, (Wt.T / s).dot(L.T), condition, Weights((S, S.T), squares))


class OrthonormalFactors(FixedRank):
    """X = U S Vᵀ, with orthonormal columns in U and V, and left = U S, right = V."""

    def __init__(self, m: int, n: int, k: int, kind: str, random_state: RandomState) -> None:
        super().__init__(m, n, k, kind, True, random_state)

    def _point(self, left: Matrix, right: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        U, s, V = factored_svd(left, right)
        return U, np.diag(invertible(s)), V

    def _graded(self, point: Parts, noise: Parts) -> Parts:
        (L, s, W, *_), (N_U, N_S, N_V) = core(point), off_span(point, noise)
        return N_U, (L * np.sqrt(s)) @ N_S @ (W * np.sqrt(s)).T, N_V

    def _factors(self, point: Parts) -> Factors:
        U, S, V = point
        return product(U, S), V

    def _velocity(self, point: Parts, tangent_vector: Parts) -> Factors:
        (U, S, _), (xi_U, xi_S, xi_V) = point, tangent_vector
        return products(xi_U, S, U, xi_S) if np.count_nonzero(xi_S) else product(xi_U, S), xi_V

    def _bend(self, point: Parts, tangent_vector: Parts) -> list[Matrix]:
        xi_U, xi_S, _ = tangent_vector
        return [product(xi_U, xi_S)] if np.count_nonzero(xi_S) else []

    def _pull_back(self, point: Parts, gradient: Parts) -> Parts:
        U, S, _ = point
        return product(gradient[0], S.T), cross(U, gradient[0]), gradient[1]

    def _pull_back_hessian(
        self, point: Parts, gradient: Parts, change: Parts, tangent_vector: Parts
    ) -> Parts:
        xi_U, xi_S, _ = self.embedding(point, tangent_vector)
        H_U, H_S, H_V = self._pull_back(point, change)
        return H_U + gradient[0] @ xi_S.T, H_S + xi_U.T @ gradient[0], H_V


def scaled_inner_product(point: Parts, a: Parts, b: Parts) -> np.float64:
    """tr(SSᵀ a_Uᵀ b_U) + tr(a_Sᵀ b_S) + tr(SᵀS a_Vᵀ b_V)."""
    outer = a[0], a[2]
    return np.vdot(a[1], b[1]) + core(point).weights.inner(outer, outer if a is b else b[::2])


def shifted_less(point: Parts, shifts: Parts, vector: Parts, beta: float, less: Parts) -> Tangent:
    """β (vector_U + U M_U, Z_S, vector_V + V M_V) − less, for the shifts (M_U, Z_S, M_V)."""
    Z_U, Z_V = both_products(point[::2], shifts[::2], plus=vector[::2], scale=beta, less=less[::2])
    return Tangent(Z_U, beta * shifts[1] - less[1], Z_V)


def off_span(point: Parts, vector: Parts) -> Tangent:
    """Remove from the outer parts what lies in the spans of U and V."""
    return Tangent(complement(point[0], vector[0]), vector[1], complement(point[2], vector[2]))


def embedded_gradient(point: Parts, gradient: Parts, as_velocity: bool = False) -> Tangent:
    """The gradient (U_p, M, V_p) in the metric of ℝᵐˣⁿ, from the Euclidean one in (U, S, V).

    With `as_velocity` it is passed through `to_velocity`, at no cost.
    """
    S = core(point)

    def outer(basis: Matrix, G: Matrix, inverse: Matrix) -> Matrix:
        Z, M = deferred(G, inverse.T, S.condition)
        return complement(basis, Z, M.dot(inverse) if as_velocity else M)

    (U, _, V), (G_U, G_S, G_V) = point, gradient
    return Tangent(outer(U, G_U, S.inverse), G_S, outer(V, G_V, S.inverse.T))


def core_gradient(point: Parts, gradient: Parts) -> Matrix | None:
    """G_S, from the gradient in (left, right), if S is well enough conditioned to rely on it.

    For a cost of X alone it gives both UᵀG_left = G_S and VᵀG_right = G_Sᵀ S, with no more passes.
    """
    return cross(point[0], gradient[0]) if core(point).condition < SQUARABLE else None


def scaled_gradient(point: Parts, gradient: Parts, G_S: Matrix, turns: Any = (0, 0)) -> Tangent:
    """`embedded_gradient` as a velocity, from `core_gradient`, plus the turns (U Ω₁, 0, V Ω₂)."""
    inverse = core(point).inverse
    in_span = turns[0] - G_S.dot(inverse), turns[1] - G_S.T.dot(inverse.T)
    Z_U, Z_V = both_products(gradient, (inverse, inverse.dot(inverse.T)), point[::2], in_span)
    return Tangent(Z_U, G_S, Z_V)


def embedded_hessian(point: Parts, gradient: Parts, hessian: Parts, velocity: Parts) -> Tangent:
    """The Hessian (U_p, M, V_p) in the metric of ℝᵐˣⁿ, along a velocity of the factors.

    It polarises the second derivative along a geodesic, which has (I − UUᵀ) Ü = −2 U̇ Ṡ S⁻¹,
    UᵀÜ = −U̇ᵀU̇ and S̈ = U̇ᵀU̇ S + S V̇ᵀV̇. For a cost of X alone this is Vandereycken's
    Proposition 2.3. Nothing divides by σ_i² − σ_j².
    """
    (U, S, V), (G_U, G_S, G_V), (dU, dS, dV) = point, gradient, velocity
    U_p, _, V_p = embedded_gradient(point, gradient)
    H_U = hessian[0] - dU @ sym(U.T @ G_U - G_S @ S.T) - U_p @ dS.T
    H_V = hessian[2] - dV @ sym(V.T @ G_V - G_S.T @ S) - V_p @ dS
    return embedded_gradient(point, (H_U, hessian[1] - dU.T @ U_p - V_p.T @ dV, H_V))


def to_velocity(point: Parts, tangent_vector: Parts) -> Tangent:
    """The velocity (U_p S⁻¹, M, V_p S⁻ᵀ) of the factors along the tangent (U_p, M, V_p)."""
    inverse = core(point).inverse
    U_p, M, V_p = tangent_vector
    return Tangent(product(U_p, inverse), M, product(V_p, inverse.T))
