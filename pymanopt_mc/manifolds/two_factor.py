"""The geometry of RiemSScRNCG."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mc.errors import check_number
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.compiler import kernel
from pymanopt_mc.linalg.dense import (
    SQUARABLE,
    Weights,
    both_implicit_qrs,
    factored_svd,
    implicit_qr,
    invertible,
    sym,
)
from pymanopt_mc.linalg.small import svd
from pymanopt_mc.linalg.thin import both_crosses, both_products
from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.points import Pinned, RecentPoints
from pymanopt_mc.manifolds.spaces import FactorPairs
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


class _Frame(NamedTuple):
    """G D_G and H D_H are the balanced factors, with Gram matrices diag(s), and D_G D_Hᵀ = I.

    For them A = B = diag(w), so at the point itself A = D_G diag(w) D_Gᵀ and B = D_H diag(w) D_Hᵀ.
    Those are the `metric`, and `inverses` has A⁻¹ and B⁻¹.
    """

    D_G: Matrix
    D_H: Matrix
    s: Vector
    w: Vector
    metric: Weights
    inverses: Factors


class FixedRankTwoFactor(FactorPairs, FixedRank):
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
        self._frames: RecentPoints[_Frame] = RecentPoints()

    def _frame(self, point: Parts) -> _Frame:
        if not isinstance(point, Pinned):
            return self._frames.get(point, self._frame)
        if point.frame is None:
            (_, _, R_G), (_, _, R_H) = both_implicit_qrs(point)
            L, s, Wt = svd(R_G.dot(R_H.T), k := self._k)
            s = invertible(s)
            w, D, roots = np.empty(k), np.empty((2, k, k)), np.empty((4, k, k))
            # D_G is R_G⁻¹ L √s, written so that no triangle is inverted.
            condition = _weigh(self._alpha, s, (Wt.dot(R_H), L.T.dot(R_G)), w, D, roots)
            squares = roots @ roots.mT
            metric = Weights((roots[0], roots[1]), squares[:2] if condition < SQUARABLE else None)
            point.frame = _Frame(D[0], D[1], s, w, metric, (squares[2], squares[3]))
        frame: _Frame = point.frame
        return frame

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        return self._frame(point).metric.inner(tangent_vector_a, tangent_vector_b)

    def projection(self, point: Parts, vector: Parts) -> Tangent:
        """Remove the vertical part (GΦ, −HΦᵀ); the paper's (17) and (18) misprint this sign.

        Φ solves GᵀG Φ A + B Φ HᵀH = Gᵀζ_G A − B ζ_HᵀH, a division for the balanced factors.
        """
        return Tangent(*both_products(point, self._shifts(point, vector), plus=vector))

    def _conjugate(
        self, _: Parts, point: Parts, vector: Parts, beta: float, less: Parts
    ) -> Tangent:
        shifts = self._shifts(point, vector)
        return Tangent(*both_products(point, shifts, plus=vector, scale=beta, less=less))

    def _shifts(self, point: Parts, vector: Parts) -> Factors:
        """−Φ and Φᵀ."""
        (D_G, D_H, s, w, *_), C = self._frame(point), both_crosses(point, vector)
        C_G, C_H = D_G.T.dot(C[0]).dot(D_G), D_H.T.dot(C[1].T).dot(D_H)
        _sylvester(s, w, C_G, C_H, balanced := np.empty(C_G.shape))
        Phi = D_G.dot(balanced).dot(D_H.T)
        return -Phi, Phi.T

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        """Multiply by A⁻¹ and B⁻¹."""
        return Tangent(*both_products(euclidean_gradient, self._frame(point).inverses))

    def euclidean_to_riemannian_hessian(
        self,
        point: Parts,
        euclidean_gradient: Parts,
        euclidean_hessian: Parts,
        tangent_vector: Parts,
    ) -> Tangent:
        """The Koszul formula, worked out for the balanced factors; the paper has no Hessian."""
        D_G, D_H, s, w, *_ = self._frame(point)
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

    def _point(self, left: Matrix, right: Matrix) -> Factors:
        U, s, V = factored_svd(left, right)
        root = np.sqrt(invertible(s))
        return U * root, V * root

    def _graded(self, point: Parts, noise: Parts) -> Parts:
        return [N @ implicit_qr(factor)[2] for N, factor in zip(noise, point, strict=True)]

    def _covector(self, point: Parts, tangent_vector: Parts) -> Parts:
        pairs = zip(tangent_vector, self._frame(point).metric.roots, strict=True)
        return [part @ root @ root.T for part, root in pairs]


# These are compiled because array operations on k × k matrices would be mostly overhead.


@kernel
def _weigh(alpha: float, s: Vector, T: Factors, w: Vector, D: Any, roots: Any) -> float:
    """Write w, both D = Tᵀ / √s, and the roots of A, B, A⁻¹ and B⁻¹; return their condition."""
    # The root of A⁻¹ inverts that of A only as far as X has full rank.
    k, squared = len(s), s[0] / s[-1]
    for side in range(2):
        own = dual = 0.0
        for j in range(k):
            w[j] = alpha / s[j] + (1 - alpha) * s[j]
            root_s, root_w = math.sqrt(s[j]), math.sqrt(w[j])
            for i in range(k):
                D[side, i, j] = T[side][j, i] / root_s
                roots[side, i, j] = D[side, i, j] * root_w
                roots[2 + side, i, j] = T[1 - side][j, i] / root_s / root_w
                own += roots[side, i, j] * roots[side, i, j]
                dual += roots[2 + side, i, j] * roots[2 + side, i, j]
        squared = max(squared, own * dual / k)
    return math.sqrt(squared)


@kernel
def _sylvester(s: Vector, w: Vector, C_G: Matrix, C_H: Matrix, Phi: Matrix) -> None:
    """Φ from Gᵀζ_G and ζ_HᵀH, for the balanced factors."""
    for i in range(len(s)):
        for j in range(len(s)):
            Phi[i, j] = (C_G[i, j] * w[j] - w[i] * C_H[i, j]) / (s[i] * w[j] + w[i] * s[j])
