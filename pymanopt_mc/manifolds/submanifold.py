"""The geometry of LRGeomCG."""

import weakref
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mc.errors import check_choice
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import both_implicit_qrs, invertible
from pymanopt_mc.linalg.flat import total_inner
from pymanopt_mc.linalg.padding import NOTHING, beside
from pymanopt_mc.linalg.small import svd
from pymanopt_mc.linalg.thin import both_crosses, both_products, cross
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
            identity, inverse = np.eye(k), core(point).inverse
            N, N_t = inverse @ M, (M @ inverse).T
            Z_U = U @ (S + M / 2 - M @ N / 8) + U_p @ (t * (identity - N / 2))
            Z_V = V @ (identity + N.T / 2 - N.T @ N.T / 8) + V_p @ (
                t * (identity - N_t / 2) @ inverse.T
            )
            return self._point(Z_U, Z_V)
        # Factorising U with U_p keeps the result orthonormal even if U_p lacks rank.
        (B_u, T_u, R_u), (B_v, T_v, R_v) = both_implicit_qrs((beside(U, U_p), beside(V, V_p)))
        L, R, L_p, R_p = R_u[:, :k], R_v[:, :k].T, t * R_u[:, k:], t * R_v[:, k:].T
        U_s, s, V_st = svd((L.dot(S + M) + L_p).dot(R) + L.dot(R_p), k)
        V_s = V_st.T
        U_new, V_new = both_products((B_u, B_v), (T_u.dot(U_s), T_v.dot(V_s)))
        new = U_new, np.diag(invertible(s)), V_new
        if not isinstance(point, Pinned):
            return new
        # [U U_p]ᵀ U₊ = R_uᵀ U_s, so carrying this vector along takes no cross product.
        new, C_u, C_v = Pinned(new), R_u.T.dot(U_s), R_v.T.dot(V_s)
        new.arrival = (
            _Known.of(point, C_u[:k], C_v[:k]),
            _Known.of(tangent_vector, C_u[k:], C_v[k:]),
        )
        return new

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        return embedded_gradient(point, euclidean_gradient)

    def _gradient(self, point: Parts, gradient: Parts) -> Tangent | None:
        if (M := core_gradient(point, gradient)) is None:
            return None
        (ZV, ZtUS), inverse = gradient, core(point).inverse
        U_p, V_p = both_products(
            point[::2], (-M, -M.T), (NOTHING, ZtUS), (NOTHING, inverse), plus=(ZV, NOTHING)
        )
        return Tangent(U_p, M, V_p)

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
        U_p, M, V_p = tangent_vector
        return both_products((point[0], V_p), (M, core(point).inverse.T), plus=(U_p, NOTHING))

    def _bend(self, point: Parts, tangent_vector: Parts) -> list[Matrix]:
        # No retraction here follows the factors' line, so only the first-order terms matter.
        return []

    def _turn(self, point: Parts, near: Parts) -> Matrix:
        return _cosines(point, near)[1]


class _Known(NamedTuple):
    """`_cosines` of two arrays. Strong references to them would keep every earlier point alive."""

    first: "weakref.ref[Matrix]"
    second: "weakref.ref[Matrix]"
    cosines: Factors

    @classmethod
    def of(cls, parts: Parts, C_u: Matrix, C_v: Matrix) -> "_Known":
        return cls(weakref.ref(parts[0]), weakref.ref(parts[2]), (C_u, C_v))


def _cosines(parts: Parts, point: Parts) -> Factors:
    """AᵀU and BᵀV, for the outer parts A and B, unless the step to this point has left them."""
    for known in getattr(point, "arrival", ()):
        if known.first() is parts[0] and known.second() is parts[2]:
            cosines: Factors = known.cosines
            return cosines
    C = both_crosses(parts[::2], point[::2])
    return C[0], C[1]


def _products(point: Parts, other: Parts, tangent_vector: Parts) -> tuple[Matrix, Matrix, Matrix]:
    """Z V₊, U₊ᵀ Z V₊ and Zᵀ U₊, for the tangent matrix Z at a point and the bases of another."""
    (U, _, V), (U_p, M, V_p) = point, tangent_vector
    (A_u, A_v), (B_u, B_v) = _cosines(point, other), _cosines(tangent_vector, other)
    C_u, C_v = M.dot(A_v) + B_v, M.T.dot(A_u) + B_u
    ZV, ZtU = both_products((U, V), (C_u, C_v), (U_p, V_p), (A_v, A_u))
    return ZV, A_u.T.dot(C_u) + B_u.T.dot(A_v), ZtU


def _from_products(point: Parts, ZV: Matrix, M: Matrix, ZtU: Matrix) -> Tangent:
    """Project a matrix Z that is known by Z V, M = Uᵀ Z V and Zᵀ U: Algorithm 2."""
    U_p, V_p = both_products(point[::2], (-M, -M.T), plus=(ZV, ZtU))
    return Tangent(U_p, M, V_p)
