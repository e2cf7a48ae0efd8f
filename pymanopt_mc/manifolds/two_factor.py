"""The geometry of RiemSScRNCG."""

from typing import Any, NamedTuple

import numpy as np

from pymanopt_mc.errors import check_number
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import ThinQR, adj, invertible, sym, weighted_inner
from pymanopt_mc.linalg.tall import inner, times
from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.tangent import FrozenPoint, Parts, Tangent
from pymanopt_mc.randomness import RandomState


class _Frame(NamedTuple):
    """G D_G and H D_H are the balanced factors, with Gram matrices diag(s), and D_G D_Hᴴ = I.

    For them A = B = diag(w), so at the point itself A = D_G diag(w) D_Gᴴ and B = D_H diag(w) D_Hᴴ.
    """

    D_G: Matrix
    D_H: Matrix
    s: Vector
    w: Vector


class FixedRankTwoFactor(FixedRank):
    """Matrices of rank k as X = G Hᴴ, up to (G, H) ~ (G D⁻¹, H Dᴴ).

    Points and tangent vectors are pairs of arrays of shapes (m, k) and (n, k). The metric is

        g(ξ, η) = tr(A ξ_Gᴴ η_G) + tr(B ξ_Hᴴ η_H),
        A = α (GᴴG)⁻¹ + (1 − α) HᴴH,   B = α (HᴴH)⁻¹ + (1 − α) GᴴG.

    Mao, Xiong, Jiao, Feng and Yeung, IEEE Trans. Cybernetics, 2017, eq. (15).

    Args:
        m: The number of rows.
        n: The number of columns.
        k: The rank.
        alpha: From 0, qGeomMC's metric, to 1, the right-invariant one. The first term counts only
            for singular values of X below about √(α / (1 − α)), so its effect depends on scale.
        dtype: float, or complex for complex matrices. The metric is then the real part.
        random_state: The seed of `random_point` and `random_tangent_vector`.

    Raises:
        ValueError: If k is not an integer from 1 to min(m, n), or alpha is not from 0 to 1.
    """

    def __init__(
        self,
        m: int,
        n: int,
        k: int,
        *,
        alpha: float = 0.1,
        dtype: Any = float,
        random_state: RandomState = 0,
    ) -> None:
        self._alpha = check_number("alpha", alpha, 1)
        super().__init__(m, n, k, f"two factors, α = {alpha:g}", False, dtype, random_state)

    def factors(self, point: Parts) -> Factors:
        """The pair (G, conj(H)), whose product left @ right.T is the matrix."""
        return point[0], self._conjugate(point[1])

    def _velocity(self, point: Parts, tangent_vector: Parts) -> Factors:
        return tangent_vector[0], tangent_vector[1].conj()

    def _pull_back(self, point: Parts, gradient: Parts) -> Parts:
        return gradient[0], gradient[1].conj()

    def retraction(self, point: Parts, tangent_vector: Parts) -> Factors:
        """(G + ξ_G, H + ξ_H)."""
        return point[0] + tangent_vector[0], point[1] + tangent_vector[1]

    def _frame(self, point: Parts) -> _Frame:
        if not isinstance(point, FrozenPoint):
            return self._new_frame(point)
        point.kept = frame = point.kept or self._new_frame(point)
        return frame

    def _new_frame(self, point: Parts) -> _Frame:
        R_G, R_H = (ThinQR(factor).R for factor in point)
        L, s, Wt = np.linalg.svd(R_G @ adj(R_H))
        s = invertible(s)
        # D_G is R_G⁻¹ L √s, written so that no triangle is inverted.
        D_G, D_H = adj(R_H) @ adj(Wt) / np.sqrt(s), adj(R_G) @ L / np.sqrt(s)
        return _Frame(D_G, D_H, s, self._alpha / s + (1 - self._alpha) * s)

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        """The metric g."""
        D_G, D_H, _, w = self._frame(point)
        a, b = tangent_vector_a, tangent_vector_b
        return weighted_inner(a[0], b[0], D_G * w**0.5) + weighted_inner(a[1], b[1], D_H * w**0.5)

    def projection(self, point: Parts, vector: Parts) -> Tangent:
        """Remove the vertical part (GΦ, −HΦᴴ); the paper's (17) and (18) misprint this sign.

        Φ solves GᴴG Φ A + B Φ HᴴH = Gᴴζ_G A − B ζ_HᴴH, a division for the balanced factors.
        """
        self._check_vector(vector)
        (G, H), (Z_G, Z_H), (D_G, D_H, s, w) = point, vector, self._frame(point)
        C_G, C_H = adj(D_G) @ inner(G, Z_G) @ D_G, adj(D_H) @ adj(inner(H, Z_H)) @ D_H
        Phi = D_G @ ((C_G * w - w[:, None] * C_H) / (np.outer(s, w) + np.outer(w, s))) @ adj(D_H)
        return Tangent(times(G, -Phi, Z_G), times(H, adj(Phi), Z_H))

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        """Multiply by A⁻¹ and B⁻¹."""
        (Z_G, Z_H), (D_G, D_H, _, w) = euclidean_gradient, self._frame(point)
        return Tangent(times(Z_G, D_H / w @ adj(D_H)), times(Z_H, D_G / w @ adj(D_G)))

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
            """The change of A (side 0) or B as GᴴG and HᴴH change by sym(aᴴb)."""
            own, other = (sym(adj(a[i]) @ b[i]) for i in (side, 1 - side))
            return (1 - self._alpha) * other - self._alpha * own / np.outer(s, s)

        H_G, H_H = (
            euclidean_hessian[i] @ D
            - Z[i] @ change(x, xi, i)
            + xi[i] @ change(x, Z, i)
            - x[i] @ change(xi, Z, i)
            for i, D in enumerate((D_H, D_G))
        )
        return self.projection(point, (H_G @ adj(D_H / w), H_H @ adj(D_G / w)))

    def _from_svd(self, U: Matrix, s: Vector, V: Matrix) -> Factors:
        return U * np.sqrt(s), V * np.sqrt(s)

    def _graded(self, point: Parts, noise: Parts) -> Parts:
        return [N @ ThinQR(factor).R for N, factor in zip(noise, point, strict=True)]

    def _covector(self, point: Parts, tangent_vector: Parts) -> Parts:
        (Z_G, Z_H), (D_G, D_H, _, w) = tangent_vector, self._frame(point)
        return Z_G @ D_G * w @ adj(D_G), Z_H @ D_H * w @ adj(D_H)
