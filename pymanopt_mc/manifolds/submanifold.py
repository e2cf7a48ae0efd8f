"""The geometry of LRGeomCG."""

import weakref
from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import implicit_qr, invertible
from pymanopt_mc.linalg.flat import total_inner
from pymanopt_mc.linalg.padding import beside
from pymanopt_mc.linalg.small import svd
from pymanopt_mc.linalg.thin import cross, product, products
from pymanopt_mc.manifolds.orthonormal import (
    OrthonormalFactors,
    core,
    core_gradient,
    embedded_gradient,
    embedded_hessian,
    off_span,
    shifted_less,
    to_velocity,
)
from pymanopt_mc.manifolds.points import Pinned
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


class FixedRankSubmanifold(OrthonormalFactors):
    """Matrices of rank k as a submanifold of ℝᵐˣⁿ, with its Frobenius metric.

    A point (U, S, V) is X = U S Vᵀ, with orthonormal columns in U and V, and S any invertible
    k × k matrix. A tangent vector (U_p, M, V_p) is the matrix U M Vᵀ + U_p Vᵀ + U V_pᵀ, where
    UᵀU_p = 0 and VᵀV_p = 0.

    Vandereycken, SIAM J. Optim. 23(2), 2013, extended version, eq. (8) and (9).

    Args:
        m: The number of rows.
        n: The number of columns.
        k: The rank.
        retraction: The metric "projection" of Algorithm 6, or the explicit "second-order" one of
            Proposition A.1.
        random_state: The seed of `random_point` and `random_tangent_vector`.
    """

    _has_line = False

    def __init__(
        self,
        m: int,
        n: int,
        k: int,
        *,
        retraction: str = "projection",
        random_state: RandomState = 0,
    ) -> None:
        check_choice("retraction", retraction, ("projection", "second-order"))
        super().__init__(m, n, k, f"embedded, {retraction} retraction", random_state)
        self._explicit = retraction == "second-order"

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        return total_inner(tangent_vector_a, tangent_vector_b)

    def projection(self, point: Parts, vector: Any) -> Tangent:
        """Project a triple, or by eq. (10) a dense or sparse m × n matrix."""
        if getattr(vector, "ndim", None) == 2:
            ZV = vector @ point[2]
            return _from_products(point, ZV, cross(point[0], ZV), vector.T @ point[0])
        return off_span(point, vector)

    def embedding(self, point: Parts, tangent_vector: Parts) -> Tangent:
        """The velocities of U, S and V, along which a cost of the factors is differentiated."""
        return to_velocity(point, tangent_vector)

    def transport(self, point_a: Parts, point_b: Parts, tangent_vector_a: Parts) -> Tangent:
        """Project the tangent matrix at the new point: Algorithm 3."""
        return _from_products(point_b, *_products(point_a, point_b, tangent_vector_a))

    def _conjugate(
        self, old: Parts, point: Parts, vector: Parts, beta: float, less: Parts
    ) -> Tangent:
        _, M, _ = carried = _products(old, point, vector)
        return shifted_less(point, (-M, M, -M.T), carried, beta, less)

    def _overlap(
        self, point_a: Parts, point_b: Parts, vector_a: Parts, vector_b: Parts
    ) -> np.float64:
        return self.inner_product(point_b, _products(point_a, point_b, vector_a), vector_b)

    def retraction(self, point: Parts, tangent_vector: Parts) -> tuple[Matrix, Matrix, Matrix]:
        """The nearest matrix of rank k to X + ξ, or an explicit map equal to second order."""
        U, S, V = self._step(point, tangent_vector, 1.0)
        return U, S, V

    def _step(self, point: Parts, tangent_vector: Parts, t: float) -> Parts:
        (U, S, V), U_p, V_p = point, tangent_vector[0], tangent_vector[2]
        k, M = self._k, t * tangent_vector[1]
        if self._explicit:
            identity, inverse = np.eye(k), core(S).inverse
            N, N_t = inverse @ M, (M @ inverse).T
            Z_U = U @ (S + M / 2 - M @ N / 8) + U_p @ (t * (identity - N / 2))
            Z_V = V @ (identity + N.T / 2 - N.T @ N.T / 8) + V_p @ (
                t * (identity - N_t / 2) @ inverse.T
            )
            return self._point(Z_U, Z_V)
        # Factorising U with U_p keeps the result orthonormal even if U_p lacks rank.
        B_u, T_u, R_u = implicit_qr(beside(U, U_p))
        B_v, T_v, R_v = implicit_qr(beside(V, V_p))
        L, R, L_p, R_p = R_u[:, :k], R_v[:, :k].T, t * R_u[:, k:], t * R_v[:, k:].T
        U_s, s, V_st = svd((L.dot(S + M) + L_p).dot(R) + L.dot(R_p))
        U_s, V_s = U_s[:, :k], V_st[:k].T
        new = product(B_u, T_u.dot(U_s)), np.diag(invertible(s[:k])), product(B_v, T_v.dot(V_s))
        if not isinstance(point, Pinned):
            return new
        # [U U_p]ᵀ U₊ = R_uᵀ U_s, so carrying this vector along takes no cross product.
        new = Pinned(new)
        for place, cosines in (0, R_u.T.dot(U_s)), (2, R_v.T.dot(V_s)):
            _note(point[place], new, place, cosines[:k])
            _note(tangent_vector[place], new, place, cosines[k:])
        return new

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        return embedded_gradient(point, euclidean_gradient)

    def _gradient(self, point: Parts, gradient: Parts) -> Tangent | None:
        if (M := core_gradient(point, gradient)) is None:
            return None
        (U, S, V), (ZV, ZtUS) = point, gradient
        return Tangent(product(U, -M, ZV), M, products(ZtUS, core(S).inverse, V, -M.T))

    def euclidean_to_riemannian_hessian(
        self,
        point: Parts,
        euclidean_gradient: Parts,
        euclidean_hessian: Parts,
        tangent_vector: Parts,
    ) -> Tangent:
        velocity = to_velocity(point, tangent_vector)
        return embedded_hessian(point, euclidean_gradient, euclidean_hessian, velocity)

    def _graded(self, point: Parts, noise: Parts) -> Parts:
        S, (d_U, M, d_V) = point[1], super()._graded(point, noise)
        return d_U @ S, M, d_V @ S.T

    def _velocity(self, point: Parts, tangent_vector: Parts) -> Factors:
        (U, S, _), (U_p, M, V_p) = point, tangent_vector
        return product(U, M, U_p), product(V_p, core(S).inverse.T)

    def _bend(self, point: Parts, tangent_vector: Parts) -> list[Matrix]:
        # No retraction here follows the factors' line, so only the first-order terms matter.
        return []

    def _turn(self, point: Parts, near: Parts) -> Matrix:
        return _cosines(point[2], near, 2)


def _note(A: Matrix, point: Pinned, place: int, cosines: Matrix) -> Matrix:
    """Keep Aᵀ point[place]. A strong reference to A would keep every earlier point alive."""
    point.frame = (weakref.ref(A), place, cosines), *(point.frame or ())
    return cosines


def _cosines(A: Matrix, point: Parts, place: int) -> Matrix:
    """Aᵀ point[place], which is formed at most once at a pinned point."""
    if not isinstance(point, Pinned):
        return cross(A, point[place])
    for known, known_place, cosines in point.frame or ():
        if known() is A and known_place == place:
            return np.asarray(cosines)
    return _note(A, point, place, cross(A, point[place]))


def _products(point: Parts, other: Parts, tangent_vector: Parts) -> tuple[Matrix, Matrix, Matrix]:
    """Z V₊, U₊ᵀ Z V₊ and Zᵀ U₊, for the tangent matrix Z at a point and the bases of another."""
    (U, _, V), (U_p, M, V_p) = point, tangent_vector
    A_u, B_u = _cosines(U, other, 0), _cosines(U_p, other, 0)
    A_v, B_v = _cosines(V, other, 2), _cosines(V_p, other, 2)
    C_u, C_v = M.dot(A_v) + B_v, M.T.dot(A_u) + B_u
    middle = A_u.T.dot(C_u) + B_u.T.dot(A_v)
    return products(U, C_u, U_p, A_v), middle, products(V, C_v, V_p, A_u)


def _from_products(point: Parts, ZV: Matrix, M: Matrix, ZtU: Matrix) -> Tangent:
    """Project a matrix Z that is known by Z V, M = Uᵀ Z V and Zᵀ U: Algorithm 2."""
    return Tangent(product(point[0], -M, ZV), M, product(point[2], -M.T, ZtU))
