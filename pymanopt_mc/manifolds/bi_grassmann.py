"""The geometries of ScGrass and OptSpace."""

from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.dense import adj, complement, skew, sym, total_inner
from pymanopt_mc.manifolds.orthonormal import (
    OrthonormalFactors,
    embedded_gradient,
    embedded_hessian,
    off_span,
    polar_step,
    scaled_inner_product,
    to_velocity,
)
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


class ScaledBiGrassmann(OrthonormalFactors):
    """A pair of subspaces, span U and span V, with the core S of X = U S Vᴴ.

    The metric needs S, so the point carries it as a free coordinate. A tangent vector is
    (ξ_U, ξ_S, ξ_V) with Uᴴξ_U = 0 and Vᴴξ_V = 0, and the metric is

        g(ξ, η) = tr(D₁ ξ_Uᴴ η_U) + tr(ξ_Sᴴ η_S) + tr(D₂ ξ_Vᴴ η_V).

    Ngo and Saad, NIPS 2012, Section 3.

    Args:
        m: The number of rows.
        n: The number of columns.
        k: The rank.
        metric: "scaled" has D₁ = SSᴴ and D₂ = SᴴS, which is isometric to `FixedRankSubmanifold`.
            "canonical", OptSpace's, has D₁ = D₂ = I.
        dtype: float, or complex for complex matrices. The metric is then the real part.
        random_state: The seed of `random_point` and `random_tangent_vector`.

    Raises:
        ValueError: If k is not an integer from 1 to min(m, n), or the metric is unknown.
    """

    def __init__(
        self,
        m: int,
        n: int,
        k: int,
        *,
        metric: str = "scaled",
        dtype: Any = float,
        random_state: RandomState = 0,
    ) -> None:
        check_choice("metric", metric, ("scaled", "canonical"))
        super().__init__(m, n, k, f"two subspaces, {metric} metric", dtype, random_state)
        self._scaled = metric == "scaled"

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        """The metric g."""
        if self._scaled:
            return scaled_inner_product(point, tangent_vector_a, tangent_vector_b)
        return total_inner(tangent_vector_a, tangent_vector_b)

    def projection(self, point: Parts, vector: Parts) -> Tangent:
        """Remove from ξ_U and ξ_V what lies in the spans of U and V."""
        self._check_vector(vector)
        return off_span(point, vector)

    def retraction(self, point: Parts, tangent_vector: Parts) -> tuple[Matrix, Matrix, Matrix]:
        """Orthonormalise U + ξ_U and V + ξ_V, and fold what that removes into S + ξ_S.

        Polar factors span the same subspaces as the paper's QR factors. Unlike those they turn with
        U and V, so a transported vector does not depend on the bases.
        """
        return polar_step(point, tangent_vector, fold=True)

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        """Eq. (13) and (14) in the scaled metric, (8) and (9) in the canonical."""
        if self._scaled:
            return to_velocity(point, embedded_gradient(point, euclidean_gradient))
        return off_span(point, euclidean_gradient)

    def euclidean_to_riemannian_hessian(
        self,
        point: Parts,
        euclidean_gradient: Parts,
        euclidean_hessian: Parts,
        tangent_vector: Parts,
    ) -> Tangent:
        """A canonical geodesic has S̈ = 0 and Ü = −U U̇ᴴU̇ − 2 U̇ skew(Ṡ Sᴴ), and likewise V̈."""
        if self._scaled:
            hessian = embedded_hessian(point, euclidean_gradient, euclidean_hessian, tangent_vector)
            return to_velocity(point, hessian)
        (U, S, V), (G_U, _, G_V) = point, euclidean_gradient
        (H_U, H_S, H_V), (xi_U, xi_S, xi_V) = euclidean_hessian, tangent_vector
        Z_U, Z_V = complement(U, G_U), complement(V, G_V)
        covector = (
            H_U - xi_U @ sym(adj(U) @ G_U) + Z_U @ skew(xi_S @ adj(S)),
            H_S - skew(adj(xi_U) @ Z_U) @ S + S @ skew(adj(xi_V) @ Z_V),
            H_V - xi_V @ sym(adj(V) @ G_V) + Z_V @ skew(adj(xi_S) @ S),
        )
        return off_span(point, covector)

    def _covector(self, point: Parts, tangent_vector: Parts) -> Parts:
        (U, S, V), (Z_U, Z_S, Z_V) = point, tangent_vector
        if self._scaled:
            Z_U, Z_V = Z_U @ S @ adj(S), Z_V @ adj(S) @ S
        return Z_U + U @ Z_S @ adj(S), Z_S, Z_V + V @ adj(Z_S) @ S
