"""What the manifolds with points (U, S, V) share."""

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import complement, invertible, polar, sym, total_inner
from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


def core_svd(S: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """S = L diag(s) Wᵀ. In the bases L and W, all that involves S works entry by entry."""
    L, s, Wt = np.linalg.svd(S)
    return L, invertible(s), Wt.T


def core_inverse(S: Matrix) -> Matrix:
    """S⁻¹, even if S is singular to rounding."""
    L, s, W = core_svd(S)
    return (W / s) @ L.T


class OrthonormalFactors(FixedRank):
    """X = U S Vᵀ, with orthonormal columns in U and V, and left = U S, right = V."""

    def __init__(self, m: int, n: int, k: int, kind: str, random_state: RandomState) -> None:
        super().__init__(m, n, k, kind, True, random_state)

    def _from_svd(self, U: Matrix, s: Vector, V: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        return U, np.diag(s), V

    def _graded(self, point: Parts, noise: Parts) -> Parts:
        (L, s, W), (N_U, N_S, N_V) = core_svd(point[1]), off_span(point, noise)
        return N_U, (L * np.sqrt(s)) @ N_S @ (W * np.sqrt(s)).T, N_V

    def factors(self, point: Parts) -> Factors:
        """(U S, V)."""
        U, S, V = point
        return U @ S, V

    def _velocity(self, point: Parts, tangent_vector: Parts) -> Factors:
        (U, S, _), (xi_U, xi_S, xi_V) = point, tangent_vector
        return xi_U @ S + U @ xi_S if xi_S.any() else xi_U @ S, xi_V

    def _bend(self, point: Parts, tangent_vector: Parts) -> list[Matrix]:
        xi_U, xi_S, _ = tangent_vector
        return [xi_U @ xi_S] if xi_S.any() else []

    def _pull_back(self, point: Parts, gradient: Parts) -> Parts:
        (U, S, _), (G_left, G_right) = point, gradient
        return G_left @ S.T, U.T @ G_left, G_right

    def _pull_back_hessian(
        self, point: Parts, gradient: Parts, change: Parts, tangent_vector: Parts
    ) -> Parts:
        xi_U, xi_S, _ = self.embedding(point, tangent_vector)
        H_U, H_S, H_V = self._pull_back(point, change)
        return H_U + gradient[0] @ xi_S.T, H_S + xi_U.T @ gradient[0], H_V


def scaled_inner_product(point: Parts, a: Parts, b: Parts) -> np.float64:
    """tr(SSᵀ a_Uᵀ b_U) + tr(a_Sᵀ b_S) + tr(SᵀS a_Vᵀ b_V), without squaring S's condition."""
    S = point[1]
    scaled = a[0] @ S, a[1], a[2] @ S.T
    return total_inner(scaled, scaled if b is a else (b[0] @ S, b[1], b[2] @ S.T))


def polar_step(point: Parts, tangent_vector: Parts, fold: bool) -> tuple[Matrix, Matrix, Matrix]:
    """Move to P₁ and P₂, for the polar factors U + ξ_U = P₁Q₁ and V + ξ_V = P₂Q₂.

    Folding Q₁ and Q₂ into the core makes the matrix exactly (U + ξ_U)(S + ξ_S)(V + ξ_V)ᵀ.
    """
    (U, S, V), (xi_U, xi_S, xi_V) = point, tangent_vector
    (P_1, Q_1), (P_2, Q_2) = polar(U + xi_U), polar(V + xi_V)
    return P_1, Q_1 @ (S + xi_S) @ Q_2.T if fold else S + xi_S, P_2


def off_span(point: Parts, vector: Parts) -> Tangent:
    """Remove from the outer parts what lies in the spans of U and V."""
    return Tangent(complement(point[0], vector[0]), vector[1], complement(point[2], vector[2]))


def embedded_gradient(point: Parts, gradient: Parts) -> Tangent:
    """The gradient (U_p, M, V_p) in the metric of ℝᵐˣⁿ, from the Euclidean one in (U, S, V)."""
    (G_U, G_S, G_V), inverse = gradient, core_inverse(point[1])
    return off_span(point, (G_U @ inverse.T, G_S, G_V @ inverse))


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
    (U_p, M, V_p), inverse = tangent_vector, core_inverse(point[1])
    return Tangent(U_p @ inverse, M, V_p @ inverse.T)
