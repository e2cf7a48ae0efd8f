"""The geometry of R3MC and A-R3MC."""

from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.linalg.dense import adj, skew, sym
from pymanopt_mc.linalg.tall import inner, times
from pymanopt_mc.manifolds.orthonormal import (
    OrthonormalFactors,
    core_svd,
    polar_step,
    scaled_inner_product,
)
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


class FixedRankThreeFactor(OrthonormalFactors):
    """Matrices of rank k as X = U S Vᴴ, up to (U, S, V) ~ (U O₁, O₁ᴴ S O₂, V O₂).

    U and V have orthonormal columns, and S is any invertible k × k matrix. A tangent vector is a
    horizontal triple (ξ_U, ξ_S, ξ_V) of the same shapes. The metric is

        g(ξ, η) = tr(SSᴴ ξ_Uᴴ η_U) + tr(ξ_Sᴴ η_S) + tr(SᴴS ξ_Vᴴ η_V).

    Li, Zhao, Lin and Chang, CVPR 2015, eq. (10), after Mishra and Sepulchre's R3MC.

    Args:
        m: The number of rows.
        n: The number of columns.
        k: The rank.
        retraction: "accelerated", eq. (23), or R3MC's "polar", eq. (15).
        dtype: float, or complex for complex matrices. The metric is then the real part.
        random_state: The seed of `random_point` and `random_tangent_vector`.

    Raises:
        ValueError: If k is not an integer from 1 to min(m, n), or the retraction is unknown.
    """

    def __init__(
        self,
        m: int,
        n: int,
        k: int,
        *,
        retraction: str = "accelerated",
        dtype: Any = float,
        random_state: RandomState = 0,
    ) -> None:
        check_choice("retraction", retraction, ("accelerated", "polar"))
        super().__init__(m, n, k, f"three factors, {retraction} retraction", dtype, random_state)
        self._accelerated = retraction == "accelerated"

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        """The metric g."""
        return scaled_inner_product(point, tangent_vector_a, tangent_vector_b)

    def projection(self, point: Parts, vector: Parts) -> Tangent:
        """Remove the normal part (U T_U, 0, V T_V), then the vertical (UΩ₁, SΩ₂ − Ω₁S, VΩ₂).

        These are Ψ and Π of eq. (13) and (11). In the singular bases of S their Lyapunov
        equations are divisions.
        """
        self._check_vector(vector)
        (U, S, V), (Z_U, Z_S, Z_V) = point, vector
        L, sigma, W = core_svd(S)
        C_U, C_V = adj(L) @ inner(U, Z_U) @ L, adj(W) @ inner(V, Z_V) @ W
        # In units of the largest singular value, whose fourth power could overflow.
        C_S, s = adj(L) @ Z_S @ W / sigma[0], sigma / sigma[0]
        a, c = np.add.outer(s**2, s**2), np.outer(s, s)
        T_U, T_V = (s[:, None] ** 2 * (C + adj(C)) / a for C in (C_U, C_V))
        b_1, b_2 = skew(C_U * s**2 - C_S * s), skew(C_V * s**2 - adj(C_S) * s)
        Omega_1, Omega_2 = (a * b_1 + c * b_2) / (a**2 - c**2), (c * b_1 + a * b_2) / (a**2 - c**2)
        return Tangent(
            times(U, -L @ (T_U + Omega_1) @ adj(L), Z_U),
            Z_S + L @ (Omega_1 * sigma - sigma[:, None] * Omega_2) @ adj(W),
            times(V, -W @ (T_V + Omega_2) @ adj(W), Z_V),
        )

    def retraction(self, point: Parts, tangent_vector: Parts) -> tuple[Matrix, Matrix, Matrix]:
        """Take the polar factors of U + ξ_U and V + ξ_V.

        The accelerated retraction folds the symmetric ones into the core, so its matrix is exactly
        (U + ξ_U)(S + ξ_S)(V + ξ_V)ᴴ; the polar one drops them.
        """
        return polar_step(point, tangent_vector, fold=self._accelerated)

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        """Scale by the metric and project; a cost of X alone makes the result horizontal."""
        (U, S, V), (G_U, G_S, G_V) = point, euclidean_gradient
        L, s, W = core_svd(S)
        return Tangent(_stiefel_gradient(U, G_U, L, s), G_S, _stiefel_gradient(V, G_V, W, s))

    def euclidean_to_riemannian_hessian(
        self,
        point: Parts,
        euclidean_gradient: Parts,
        euclidean_hessian: Parts,
        tangent_vector: Parts,
    ) -> Tangent:
        """Add the multipliers Λ of UᴴU = VᴴV = I, and the Koszul terms of the metric's change."""
        (U, S, V), (G_U, _, G_V) = point, euclidean_gradient
        (H_U, H_S, H_V), (xi_U, xi_S, xi_V) = euclidean_hessian, tangent_vector
        Z_U, Z_S, Z_V = self.euclidean_to_riemannian_gradient(point, euclidean_gradient)
        Lambda_U = sym(adj(U) @ G_U - adj(U) @ Z_U @ S @ adj(S))
        Lambda_V = sym(adj(V) @ G_V - adj(V) @ Z_V @ adj(S) @ S)
        covector = (
            H_U + xi_U @ (sym(Z_S @ adj(S)) - Lambda_U) - Z_U @ sym(xi_S @ adj(S)),
            H_S - (adj(xi_U) @ (Z_U @ S) + adj(Z_U) @ (xi_U @ S)) / 2
            - (adj(Z_V @ adj(S)) @ xi_V + adj(xi_V @ adj(S)) @ Z_V) / 2,
            H_V + xi_V @ (sym(adj(S) @ Z_S) - Lambda_V) - Z_V @ sym(adj(S) @ xi_S),
        )  # fmt: skip
        return self.projection(point, self.euclidean_to_riemannian_gradient(point, covector))

    def _covector(self, point: Parts, tangent_vector: Parts) -> Parts:
        S, (Z_U, Z_S, Z_V) = point[1], tangent_vector
        return Z_U @ S @ adj(S), Z_S, Z_V @ adj(S) @ S


def _stiefel_gradient(U: Matrix, G: Matrix, L: Matrix, s: Vector) -> Matrix:
    """The gradient on the Stiefel manifold with the metric tr(L diag(s²) Lᴴ ξᴴη).

    Rotating G before dividing keeps the rounding error of its strong directions out of s⁻².
    """
    rotated, squares = times(G, L), s * s
    B = adj(L) @ inner(U, rotated)
    in_span = (B - adj(B)) / np.add.outer(squares, squares) - B / squares
    return times(U, L @ in_span @ adj(L), times(rotated, adj(L / squares)))
