"""What the manifolds with points (U, S, V) share."""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import (
    adj,
    complement,
    invertible,
    polar,
    sym,
    total_inner,
    weighted_inner,
)
from pymanopt_mc.linalg.tall import inner, times
from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


def core_svd(S: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """S = L diag(s) Wᴴ. In the bases L and W, all that involves S works entry by entry."""
    L, s, Wt = np.linalg.svd(S)
    return L, invertible(s), adj(Wt)


def core_inverse(S: Matrix) -> Matrix:
    """S⁻¹, even if S is singular to rounding."""
    L, s, W = core_svd(S)
    return (W / s) @ adj(L)


class OrthonormalFactors(FixedRank):
    """X = U S Vᴴ, with orthonormal columns in U and V, and left = U S, right = conj(V)."""

    def __init__(
        self, m: int, n: int, k: int, kind: str, dtype: Any, random_state: RandomState
    ) -> None:
        super().__init__(m, n, k, kind, True, dtype, random_state)

    def _from_svd(self, U: Matrix, s: Vector, V: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        return U, np.diag(s).astype(self._dtype), V

    def _graded(self, point: Parts, noise: Parts) -> Parts:
        (L, s, W), (N_U, N_S, N_V) = core_svd(point[1]), off_span(point, noise)
        return N_U, (L * np.sqrt(s)) @ N_S @ adj(W * np.sqrt(s)), N_V

    def factors(self, point: Parts) -> Factors:
        """The pair (U S, conj(V)), whose product left @ right.T is the matrix."""
        U, S, V = point
        return U @ S, self._conjugate(V)

    def _velocity(self, point: Parts, tangent_vector: Parts) -> Factors:
        (U, S, _), (xi_U, xi_S, xi_V) = point, tangent_vector
        return times(xi_U, S, times(U, xi_S) if xi_S.any() else None), xi_V.conj()

    def _bend(self, point: Parts, tangent_vector: Parts) -> list[Matrix]:
        xi_U, xi_S, _ = tangent_vector
        return [times(xi_U, xi_S)] if xi_S.any() else []

    def _pull_back(self, point: Parts, gradient: Parts) -> Parts:
        (U, S, _), (G_left, G_right) = point, gradient
        return times(G_left, adj(S)), inner(U, G_left), G_right.conj()

    def _pull_back_hessian(
        self, point: Parts, gradient: Parts, change: Parts, tangent_vector: Parts
    ) -> Parts:
        xi_U, xi_S, _ = self.embedding(point, tangent_vector)
        H_U, H_S, H_V = self._pull_back(point, change)
        return H_U + gradient[0] @ adj(xi_S), H_S + adj(xi_U) @ gradient[0], H_V


def scaled_inner_product(point: Parts, a: Parts, b: Parts) -> np.float64:
    """Re of tr(SSᴴ a_Uᴴ b_U) + tr(a_Sᴴ b_S) + tr(SᴴS a_Vᴴ b_V), without squaring S's condition."""
    S = point[1]
    return (
        total_inner([a[1]], [b[1]])
        + weighted_inner(a[0], b[0], S)
        + weighted_inner(a[2], b[2], adj(S))
    )


def polar_step(point: Parts, tangent_vector: Parts, fold: bool) -> tuple[Matrix, Matrix, Matrix]:
    """Move to P₁ and P₂, for the polar factors U + ξ_U = P₁Q₁ and V + ξ_V = P₂Q₂.

    Folding Q₁ and Q₂ into the core makes the matrix exactly (U + ξ_U)(S + ξ_S)(V + ξ_V)ᴴ.
    """
    (U, S, V), (xi_U, xi_S, xi_V) = point, tangent_vector
    (P_1, Q_1), (P_2, Q_2) = polar(U + xi_U), polar(V + xi_V)
    return P_1, Q_1 @ (S + xi_S) @ adj(Q_2) if fold else S + xi_S, P_2


def off_span(point: Parts, vector: Parts) -> Tangent:
    """Remove from the outer parts what lies in the spans of U and V."""
    return Tangent(complement(point[0], vector[0]), vector[1], complement(point[2], vector[2]))


def embedded_gradient(point: Parts, gradient: Parts) -> Tangent:
    """The gradient (U_p, M, V_p) in the metric of ℝᵐˣⁿ, from the Euclidean one in (U, S, V)."""
    (G_U, G_S, G_V), inverse = gradient, core_inverse(point[1])
    return off_span(point, (times(G_U, adj(inverse)), G_S, times(G_V, inverse)))


def embedded_hessian(point: Parts, gradient: Parts, hessian: Parts, velocity: Parts) -> Tangent:
    """The Hessian (U_p, M, V_p) in the metric of ℝᵐˣⁿ, along a velocity of the factors.

    It polarises the second derivative along a geodesic, which has (I − UUᴴ) Ü = −2 U̇ Ṡ S⁻¹,
    UᴴÜ = −U̇ᴴU̇ and S̈ = U̇ᴴU̇ S + S V̇ᴴV̇. For a cost of X alone this is Vandereycken's
    Proposition 2.3. Nothing divides by σ_i² − σ_j².
    """
    (U, S, V), (G_U, G_S, G_V), (dU, dS, dV) = point, gradient, velocity
    U_p, _, V_p = embedded_gradient(point, gradient)
    H_U = hessian[0] - dU @ sym(adj(U) @ G_U - G_S @ adj(S)) - U_p @ adj(dS)
    H_V = hessian[2] - dV @ sym(adj(V) @ G_V - adj(G_S) @ S) - V_p @ dS
    return embedded_gradient(point, (H_U, hessian[1] - adj(dU) @ U_p - adj(V_p) @ dV, H_V))


def to_velocity(point: Parts, tangent_vector: Parts) -> Tangent:
    """The velocity (U_p S⁻¹, M, V_p S⁻ᴴ) of the factors along the tangent (U_p, M, V_p)."""
    (U_p, M, V_p), inverse = tangent_vector, core_inverse(point[1])
    return Tangent(times(U_p, inverse), M, times(V_p, adj(inverse)))
