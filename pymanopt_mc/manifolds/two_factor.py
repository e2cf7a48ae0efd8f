"""The geometry of RiemSScRNCG."""

from typing import NamedTuple

import numpy as np

from pymanopt_mc.errors import check_number
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import ThinQR, invertible, sym, total_inner
from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.factored import PairOfFactors
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


class _Frame(NamedTuple):
    """G D_G and H D_H are the balanced factors, with Gram matrices diag(s), and D_G D_Hᵀ = I.

    For them A = B = diag(w), so at the point itself A = D_G diag(w) D_Gᵀ and B = D_H diag(w) D_Hᵀ.
    """

    D_G: Matrix
    D_H: Matrix
    s: Vector
    w: Vector


class FixedRankTwoFactor(PairOfFactors, FixedRank):
    """Matrices of rank k as X = G Hᵀ, up to (G, H) ~ (G D⁻¹, H Dᵀ).

    Points and tangent vectors are pairs of arrays of shapes (m, k) and (n, k). The metric is

        g(ξ, η) = tr(A ξ_Gᵀ η_G) + tr(B ξ_Hᵀ η_H),
        A = α (GᵀG)⁻¹ + (1 − α) HᵀH,   B = α (HᵀH)⁻¹ + (1 − α) GᵀG.

    Mao, Xiong, Jiao, Feng and Yeung, IEEE Trans. Cybernetics, 2017, eq. (15).

    Args:
        m: The number of rows.
        n: The number of columns.
        k: The rank.
        alpha: From 0, qGeomMC's metric, to 1, the right-invariant one. The first term counts only
            for singular values of X below about √(α / (1 − α)), so its effect depends on scale.
        random_state: The seed of `random_point` and `random_tangent_vector`.
    """

    def __init__(
        self, m: int, n: int, k: int, *, alpha: float = 0.1, random_state: RandomState = 0
    ) -> None:
        self._alpha = check_number("alpha", alpha, 1)
        super().__init__(m, n, k, f"two factors, α = {alpha:g}", False, random_state)

    def _frame(self, point: Parts) -> _Frame:
        R_G, R_H = (ThinQR(factor).R for factor in point)
        L, s, Wt = np.linalg.svd(R_G @ R_H.T)
        s = invertible(s)
        # D_G is R_G⁻¹ L √s, written so that no triangle is inverted.
        D_G, D_H = R_H.T @ Wt.T / np.sqrt(s), R_G.T @ L / np.sqrt(s)
        return _Frame(D_G, D_H, s, self._alpha / s + (1 - self._alpha) * s)

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        D_G, D_H, _, w = self._frame(point)
        a, b, root_A, root_B = tangent_vector_a, tangent_vector_b, D_G * w**0.5, D_H * w**0.5
        scaled = a[0] @ root_A, a[1] @ root_B
        return total_inner(scaled, scaled if b is a else (b[0] @ root_A, b[1] @ root_B))

    def projection(self, point: Parts, vector: Parts) -> Tangent:
        """Remove the vertical part (GΦ, −HΦᵀ); the paper's (17) and (18) misprint this sign.

        Φ solves GᵀG Φ A + B Φ HᵀH = Gᵀζ_G A − B ζ_HᵀH, a division for the balanced factors.
        """
        self._check_vector(vector)
        (G, H), (Z_G, Z_H), (D_G, D_H, s, w) = point, vector, self._frame(point)
        C_G, C_H = D_G.T @ (G.T @ Z_G) @ D_G, D_H.T @ (Z_H.T @ H) @ D_H
        Phi = D_G @ ((C_G * w - w[:, None] * C_H) / (np.outer(s, w) + np.outer(w, s))) @ D_H.T
        return Tangent(Z_G - G @ Phi, Z_H + H @ Phi.T)

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        """Multiply by A⁻¹ and B⁻¹."""
        (Z_G, Z_H), (D_G, D_H, _, w) = euclidean_gradient, self._frame(point)
        return Tangent(Z_G @ (D_H / w @ D_H.T), Z_H @ (D_G / w @ D_G.T))

    def euclidean_to_riemannian_hessian(
        self,
        point: Parts,
        euclidean_gradient: Parts,
        euclidean_hessian: Parts,
        tangent_vector: Parts,
    ) -> Tangent:
        """The Koszul formula, worked out for the balanced factors; the paper has no Hessian."""
        D_G, D_H, s, w = self._frame(point)
        x, xi = ((a[0] @ D_G, a[1] @ D_H) for a in (point, tangent_vector))
        Z = euclidean_gradient[0] @ (D_H / w), euclidean_gradient[1] @ (D_G / w)

        def change(a: Parts, b: Parts, side: int) -> Matrix:
            """The change of A (side 0) or B as GᵀG and HᵀH change by sym(aᵀb)."""
            own, other = (sym(a[i].T @ b[i]) for i in (side, 1 - side))
            return (1 - self._alpha) * other - self._alpha * own / np.outer(s, s)

        H_G, H_H = (
            euclidean_hessian[i] @ D
            - Z[i] @ change(x, xi, i)
            + xi[i] @ change(x, Z, i)
            - x[i] @ change(xi, Z, i)
            for i, D in enumerate((D_H, D_G))
        )
        return self.projection(point, (H_G @ (D_H / w).T, H_H @ (D_G / w).T))

    def _from_svd(self, U: Matrix, s: Vector, V: Matrix) -> Factors:
        return U * np.sqrt(s), V * np.sqrt(s)

    def _graded(self, point: Parts, noise: Parts) -> Parts:
        return [N @ ThinQR(factor).R for N, factor in zip(noise, point, strict=True)]

    def _covector(self, point: Parts, tangent_vector: Parts) -> Parts:
        (Z_G, Z_H), (D_G, D_H, _, w) = tangent_vector, self._frame(point)
        return Z_G @ D_G * w @ D_G.T, Z_H @ D_H * w @ D_H.T
