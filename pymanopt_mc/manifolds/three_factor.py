"""The geometry of R3MC and A-R3MC."""

from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.linalg.compiler import kernel
from pymanopt_mc.linalg.dense import both_polars, deferred, sym
from pymanopt_mc.linalg.flat import weighted_sums
from pymanopt_mc.linalg.thin import both_crosses, both_products, cross, products
from pymanopt_mc.manifolds.orthonormal import (
    OrthonormalFactors,
    core,
    core_gradient,
    scaled_gradient,
    scaled_inner_product,
    shifted_less,
)
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


class FixedRankThreeFactor(OrthonormalFactors):
    """Matrices of rank k as X = U S Vᵀ, up to (U, S, V) ~ (U O₁, O₁ᵀ S O₂, V O₂).

    U and V have orthonormal columns, and S is any invertible k × k matrix. A tangent vector is a
    horizontal triple (ξ_U, ξ_S, ξ_V) of the same shapes. The metric is

        g(ξ, η) = tr(SSᵀ ξ_Uᵀ η_U) + tr(ξ_Sᵀ η_S) + tr(SᵀS ξ_Vᵀ η_V).

    Li, Zhao, Lin and Chang, CVPR 2015, eq. (10), after Mishra and Sepulchre's R3MC.

    Args:
        m: The number of rows.
        n: The number of columns.
        k: The rank.
        retraction: "accelerated", eq. (23), or R3MC's "polar", eq. (15).
        random_state: The seed of `random_point` and `random_tangent_vector`.
    """

    def __init__(
        self,
        m: int,
        n: int,
        k: int,
        *,
        retraction: str = "accelerated",
        random_state: RandomState = 0,
    ) -> None:
        check_choice("retraction", retraction, ("accelerated", "polar"))
        super().__init__(m, n, k, f"three factors, {retraction} retraction", random_state)
        self._accelerated = retraction == "accelerated"

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        return scaled_inner_product(point, tangent_vector_a, tangent_vector_b)

    def projection(self, point: Parts, vector: Parts) -> Tangent:
        """Remove the normal part (U T_U, 0, V T_V), then the vertical (UΩ₁, SΩ₂ − Ω₁S, VΩ₂).

        These are Ψ and Π of eq. (13) and (11). In the singular bases of S their Lyapunov
        equations are divisions.
        """
        M_U, Z_S, M_V = self._shifts(point, vector)
        Z_U, Z_V = both_products(point[::2], (M_U, M_V), plus=vector[::2])
        return Tangent(Z_U, Z_S, Z_V)

    def _conjugate(
        self, _: Parts, point: Parts, vector: Parts, beta: float, less: Parts
    ) -> Tangent:
        return shifted_less(point, self._shifts(point, vector), vector, beta, less)

    def _shifts(self, point: Parts, vector: Parts) -> Parts:
        """(M_U, Z_S, M_V), for the projection (vector_U + U M_U, Z_S, vector_V + V M_V)."""
        (L, s, W, *_), Z_S, C = core(point), vector[1], both_crosses(point[::2], vector[::2])
        C_U, C_V = _turned(L.T, C[0]), _turned(W.T, C[1])
        C_S, M = L.T.dot(Z_S).dot(W), np.empty((3, len(s), len(s)))
        _lyapunov(s, C_U, C_S, C_V, M)
        return _turned(L, M[0]), Z_S + L.dot(M[1]).dot(W.T), _turned(W, M[2])

    def retraction(self, point: Parts, tangent_vector: Parts) -> tuple[Matrix, Matrix, Matrix]:
        """Take polar factors U + ξ_U = P₁Q₁ and V + ξ_V = P₂Q₂.

        The accelerated retraction folds Q₁ and Q₂ into the core, so its matrix is exactly
        (U + ξ_U)(S + ξ_S)(V + ξ_V)ᵀ; the polar one drops them.
        """
        return self._step(point, tangent_vector, 1.0)

    def _step(self, point: Parts, tangent_vector: Parts, t: float) -> tuple[Matrix, Matrix, Matrix]:
        U, S, V = weighted_sums(1.0, point, t, tangent_vector)
        (P_1, P_2), (Q_1, Q_2), _ = both_polars((U, V))
        return P_1, Q_1.dot(S).dot(Q_2.T) if self._accelerated else S, P_2

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        """Scale by the metric and project; a cost of X alone makes the result horizontal."""
        (U, _, V), (G_U, G_S, G_V) = point, euclidean_gradient
        L, s, W, *_ = core(point)
        return Tangent(_stiefel_gradient(U, G_U, L, s), G_S, _stiefel_gradient(V, G_V, W, s))

    def _gradient(self, point: Parts, gradient: Parts) -> Tangent | None:
        if (G_S := core_gradient(point, gradient)) is None:
            return None
        L, s, W, *_ = core(point)
        _turns(s, L.T.dot(G_S).dot(W), Omega := np.empty((2, len(s), len(s))))
        return scaled_gradient(point, gradient, G_S, (_turned(L, Omega[0]), _turned(W, Omega[1])))

    def euclidean_to_riemannian_hessian(
        self,
        point: Parts,
        euclidean_gradient: Parts,
        euclidean_hessian: Parts,
        tangent_vector: Parts,
    ) -> Tangent:
        """Add the multipliers Λ of UᵀU = VᵀV = I, and the Koszul terms of the metric's change."""
        (U, S, V), (G_U, _, G_V) = point, euclidean_gradient
        (H_U, H_S, H_V), (xi_U, xi_S, xi_V) = euclidean_hessian, tangent_vector
        Z_U, Z_S, Z_V = self.euclidean_to_riemannian_gradient(point, euclidean_gradient)
        Lambda_U = sym(U.T @ G_U - U.T @ Z_U @ S @ S.T)
        Lambda_V = sym(V.T @ G_V - V.T @ Z_V @ S.T @ S)
        covector = (
            H_U + xi_U @ (sym(Z_S @ S.T) - Lambda_U) - Z_U @ sym(xi_S @ S.T),
            H_S - (xi_U.T @ (Z_U @ S) + Z_U.T @ (xi_U @ S)) / 2
            - ((Z_V @ S.T).T @ xi_V + (xi_V @ S.T).T @ Z_V) / 2,
            H_V + xi_V @ (sym(S.T @ Z_S) - Lambda_V) - Z_V @ sym(S.T @ xi_S),
        )  # fmt: skip
        return self.projection(point, self.euclidean_to_riemannian_gradient(point, covector))

    def _covector(self, point: Parts, tangent_vector: Parts) -> Parts:
        S, (Z_U, Z_S, Z_V) = point[1], tangent_vector
        return Z_U @ S @ S.T, Z_S, Z_V @ S.T @ S


@kernel
def _lyapunov(s: Vector, C_U: Matrix, C_S: Matrix, C_V: Matrix, out: Any) -> None:
    """−(T_U + Ω₁), Ω₁S − SΩ₂ and −(T_V + Ω₂) from Uᵀξ_U, ξ_S and Vᵀξ_V, in the singular bases.

    It is compiled because dozens of array operations on k × k matrices would be mostly overhead.
    """
    for i in range(len(s)):
        for j in range(len(s)):
            p, q = s[i] / s[0], s[j] / s[0]
            a, c = p * p + q * q, p * q
            T_U, T_V = p * p * (C_U[i, j] + C_U[j, i]) / a, p * p * (C_V[i, j] + C_V[j, i]) / a
            # Twice the right-hand sides of the equations for Ω₁ and Ω₂.
            b_1 = q * q * C_U[i, j] - p * p * C_U[j, i] + (p * C_S[j, i] - q * C_S[i, j]) / s[0]
            b_2 = q * q * C_V[i, j] - p * p * C_V[j, i] + (p * C_S[i, j] - q * C_S[j, i]) / s[0]
            # Their sum and their difference each have one unknown.
            mean, half = (b_1 + b_2) / (4 * (a - c)), (b_1 - b_2) / (4 * (a + c))
            Omega_1, Omega_2 = mean + half, mean - half
            out[0, i, j], out[2, i, j] = -T_U - Omega_1, -T_V - Omega_2
            out[1, i, j] = Omega_1 * s[j] - s[i] * Omega_2


@kernel
def _turns(s: Vector, C: Matrix, out: Any) -> None:
    """Uᵀξ_U and Vᵀξ_V for the gradient ξ of a cost of X alone, from ξ_S, in the singular bases."""
    for i in range(len(s)):
        for j in range(len(s)):
            a = s[i] * s[i] + s[j] * s[j]
            out[0, i, j] = (C[i, j] * s[j] - C[j, i] * s[i]) / a
            out[1, i, j] = (C[j, i] * s[j] - C[i, j] * s[i]) / a


def _turned(L: Matrix, A: Matrix) -> Matrix:
    """L A Lᵀ. On such small matrices `dot` takes half the time of `@`."""
    turned: Matrix = L.dot(A).dot(L.T)
    return turned


def _stiefel_gradient(U: Matrix, G: Matrix, L: Matrix, s: Vector) -> Matrix:
    """The gradient on the Stiefel manifold with the metric tr(L diag(s²) Lᵀ ξᵀη).

    Rotating G before dividing keeps the rounding error of its strong directions out of s⁻².
    """
    rotated, turn = deferred(G, L, s[0] / s[-1])
    B, squares = L.T.dot(cross(U, rotated)).dot(turn), s * s
    in_span = _turned(L, (B - B.T) / (squares[:, None] + squares) - B / squares)
    return products(U, in_span, rotated, (turn / squares).dot(L.T))
