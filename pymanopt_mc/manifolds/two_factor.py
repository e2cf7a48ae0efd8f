"""The geometry of RiemSScRNCG."""

import math
from typing import NamedTuple

import numpy as np

from pymanopt_mc.errors import check_number
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.compiler import kernel
from pymanopt_mc.linalg.dense import factored_svd, implicit_qr, invertible, sym, weighted_inner
from pymanopt_mc.linalg.small import svd
from pymanopt_mc.linalg.thin import cross, product, product_less
from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.points import Pinned, RecentPoints
from pymanopt_mc.manifolds.spaces import FactorPairs
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


class _Side(NamedTuple):
    """The metric for one factor, say G: A = root rootᵀ, and A⁻¹ = dual dualᵀ."""

    root: Matrix
    dual: Matrix
    condition: float


class _Frame(NamedTuple):
    """G D_G and H D_H are the balanced factors, with Gram matrices diag(s), and D_G D_Hᵀ = I.

    For them A = B = diag(w), so at the point itself A = D_G diag(w) D_Gᵀ and B = D_H diag(w) D_Hᵀ.
    """

    D_G: Matrix
    D_H: Matrix
    s: Vector
    w: Vector
    sides: tuple[_Side, _Side]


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
            (_, _, R_G), (_, _, R_H) = implicit_qr(point[0]), implicit_qr(point[1])
            L, s, Wt = svd(R_G.dot(R_H.T))
            s = invertible(s)
            w = self._alpha / s + (1 - self._alpha) * s
            # R_G⁻¹ L √s, written so that no triangle is inverted.
            root = np.sqrt(s)
            D_G, D_H = R_H.T.dot(Wt.T) / root, R_G.T.dot(L) / root
            point.frame = _Frame(D_G, D_H, s, w, (_side(D_G, D_H, s, w), _side(D_H, D_G, s, w)))
        frame: _Frame = point.frame
        return frame

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        (a_G, a_H), (b_G, b_H) = tangent_vector_a, tangent_vector_b
        A, B = self._frame(point).sides
        first = weighted_inner(a_G, b_G, A.root, A.condition)
        return first + weighted_inner(a_H, b_H, B.root, B.condition)

    def projection(self, point: Parts, vector: Parts) -> Tangent:
        """Remove the vertical part (GΦ, −HΦᵀ); the paper's (17) and (18) misprint this sign.

        Φ solves GᵀG Φ A + B Φ HᵀH = Gᵀζ_G A − B ζ_HᵀH, a division for the balanced factors.
        """
        return Tangent(*map(product, point, self._shifts(point, vector), vector))

    def _conjugate(
        self, _: Parts, point: Parts, vector: Parts, beta: float, less: Parts
    ) -> Tangent:
        shifts = self._shifts(point, vector)
        return Tangent(*map(product_less, point, shifts, vector, (beta, beta), less))

    def _shifts(self, point: Parts, vector: Parts) -> Factors:
        """−Φ and Φᵀ."""
        (G, H), (Z_G, Z_H) = point, vector
        D_G, D_H, s, w, _ = self._frame(point)
        C_G, C_H = D_G.T.dot(cross(G, Z_G)).dot(D_G), D_H.T.dot(cross(Z_H, H)).dot(D_H)
        _sylvester(s, w, C_G, C_H, balanced := np.empty(C_G.shape))
        Phi = D_G.dot(balanced).dot(D_H.T)
        return -Phi, Phi.T

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        """Multiply by A⁻¹ and B⁻¹."""
        (E_G, E_H), (A, B) = euclidean_gradient, self._frame(point).sides
        return Tangent(product(E_G, A.dual.dot(A.dual.T)), product(E_H, B.dual.dot(B.dual.T)))

    def euclidean_to_riemannian_hessian(
        self,
        point: Parts,
        euclidean_gradient: Parts,
        euclidean_hessian: Parts,
        tangent_vector: Parts,
    ) -> Tangent:
        """The Koszul formula, worked out for the balanced factors; the paper has no Hessian."""
        D_G, D_H, s, w, _ = self._frame(point)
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
        pairs = zip(tangent_vector, self._frame(point).sides, strict=True)
        return [part @ side.root @ side.root.T for part, side in pairs]


def _side(D: Matrix, other: Matrix, s: Vector, w: Vector) -> _Side:
    root, dual = np.empty(D.shape), np.empty(D.shape)
    return _Side(root, dual, _weigh(D, other, s, w, root, dual))


# These are compiled because array operations on k × k matrices would be mostly overhead.


@kernel
def _weigh(D: Matrix, other: Matrix, s: Vector, w: Vector, root: Matrix, dual: Matrix) -> float:
    """Write root = D √w and dual = other / √w, and return about their condition number."""
    squares = dual_squares = 0.0
    for j in range(len(w)):
        scale = math.sqrt(w[j])
        for i in range(len(w)):
            root[i, j], dual[i, j] = D[i, j] * scale, other[i, j] / scale
            squares += root[i, j] * root[i, j]
            dual_squares += dual[i, j] * dual[i, j]
    # The dual is the root's inverse only as far as X has full rank.
    return math.sqrt(max(squares * dual_squares / len(w), s[0] / s[-1]))


@kernel
def _sylvester(s: Vector, w: Vector, C_G: Matrix, C_H: Matrix, Phi: Matrix) -> None:
    """Φ from Gᵀζ_G and ζ_HᵀH, for the balanced factors."""
    for i in range(len(s)):
        for j in range(len(s)):
            Phi[i, j] = (C_G[i, j] * w[j] - w[i] * C_H[i, j]) / (s[i] * w[j] + w[i] * s[j])
