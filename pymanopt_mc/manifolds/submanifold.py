"""The geometry of LRGeomCG."""

from typing import Any

import numpy as np
from pymanopt.manifolds import Product

from pymanopt_mc.errors import check_choice
from pymanopt_mc.linalg.ambient import products
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import ThinQR, adj, factored_svd, invertible, total_inner
from pymanopt_mc.linalg.tall import inner, times
from pymanopt_mc.manifolds.orthonormal import (
    OrthonormalFactors,
    core_inverse,
    embedded_gradient,
    embedded_hessian,
    off_span,
    to_velocity,
)
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState


class _Velocity(Tangent):
    """(U̇, Ṡ, V̇). Its type tells `projection` that it is not (U_p, M, V_p)."""

    __slots__ = ()


class FixedRankSubmanifold(OrthonormalFactors):
    """Matrices of rank k as a submanifold of ℝᵐˣⁿ, with its Frobenius metric.

    A point (U, S, V) is X = U S Vᴴ, with orthonormal columns in U and V, and S any invertible
    k × k matrix. A tangent vector (U_p, M, V_p) is the matrix U M Vᴴ + U_p Vᴴ + U V_pᴴ, where
    UᴴU_p = 0 and VᴴV_p = 0.

    Vandereycken, SIAM J. Optim. 23(2), 2013, extended version, eq. (8) and (9).

    Args:
        m: The number of rows.
        n: The number of columns.
        k: The rank.
        retraction: The metric "projection" of Algorithm 6, or the explicit "second-order" one of
            Proposition A.1.
        dtype: float, or complex for complex matrices. The metric is then the real part.
        random_state: The seed of `random_point` and `random_tangent_vector`.

    Raises:
        ValueError: If k is not an integer from 1 to min(m, n), or the retraction is unknown.
    """

    _has_line = False

    def __init__(
        self,
        m: int,
        n: int,
        k: int,
        *,
        retraction: str = "projection",
        dtype: Any = float,
        random_state: RandomState = 0,
    ) -> None:
        check_choice("retraction", retraction, ("projection", "second-order"))
        super().__init__(m, n, k, f"embedded, {retraction} retraction", dtype, random_state)
        self._explicit = retraction == "second-order"

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        """The metric g."""
        return total_inner(tangent_vector_a, tangent_vector_b)

    def projection(self, point: Parts, vector: Any) -> Tangent:
        """Project an ambient matrix by eq. (10), or a triple.

        A triple is what `embedding` returned, or (U_p, M, V_p) if it has the shapes of a point, or
        else the matrix A B Cᴴ, as on Pymanopt's `FixedRankEmbedded`.
        """
        U, S, V = point
        if isinstance(vector, (tuple, list)) and len(vector) == 3 and np.ndim(vector[0]) == 2:
            A, B, C = vector
            if isinstance(vector, _Velocity):
                return off_span(point, (A @ S, adj(U) @ A @ S + B + S @ (adj(C) @ V), C @ adj(S)))
            if [np.shape(part) for part in vector] == self._shapes:
                self._check_vector(vector)
                if not isinstance(vector, Tangent) and _is_orthonormal(A) and _is_orthonormal(C):
                    raise ValueError(
                        "this triple may stand for the matrix U S Vᴴ or for a tangent "
                        "(U_p, M, V_p); pass the pair (U @ S, V), or call to_tangent_space"
                    )
                return off_span(point, vector)
            vector = A @ B, np.conj(C)
        return project_matrix(point, vector)

    def to_tangent_space(self, point: Parts, vector: Any) -> Tangent:
        """`projection`, except that a plain triple of a point's shapes is always (U_p, M, V_p)."""
        return self.projection(
            point,
            Tangent(*vector) if type(vector) in (tuple, list) and len(vector) == 3 else vector,
        )

    def embedding(self, point: Parts, tangent_vector: Parts) -> Tangent:
        """The velocities of U, S and V, along which a cost of the factors is differentiated."""
        return _Velocity(*to_velocity(point, tangent_vector))

    def transport(self, point_a: Parts, point_b: Parts, tangent_vector_a: Parts) -> Tangent:
        """Project the tangent matrix at the new point: Algorithm 3."""
        (U, _, V), (U_p, M, V_p), (U_new, _, V_new) = point_a, tangent_vector_a, point_b
        A_u, A_v = inner(U, U_new), inner(V, V_new)
        B_u, B_v = inner(U_p, U_new), inner(V_p, V_new)
        ZV = times(U, M @ A_v + B_v, times(U_p, A_v))
        ZtU = times(V, adj(M) @ A_u + B_u, times(V_p, A_u))
        return _from_products(point_b, ZV, ZtU, adj(A_u) @ (M @ A_v + B_v) + adj(B_u) @ A_v)

    def retraction(self, point: Parts, tangent_vector: Parts) -> tuple[Matrix, Matrix, Matrix]:
        """The nearest matrix of rank k to X + ξ, or an explicit map equal to second order."""
        (U, S, V), (U_p, M, V_p), k = point, tangent_vector, self._k
        I = np.eye(k)
        if self._explicit:
            inverse = core_inverse(S)
            N, N_t = inverse @ M, adj(M @ inverse)
            Z_U = U @ (S + M / 2 - M @ N / 8) + U_p @ (I - N / 2)
            Z_V = V @ (I + adj(N) / 2 - adj(N) @ adj(N) / 8) + V_p @ ((I - N_t / 2) @ adj(inverse))
            U_s, s, V_s = factored_svd(Z_U, Z_V.conj())
            return self._from_svd(U_s, invertible(s), V_s.conj())
        # Factorising U with U_p keeps the result orthonormal even if U_p lacks rank.
        left, right = ThinQR(np.hstack([U, U_p])), ThinQR(np.hstack([V, V_p]))
        U_s, s, V_st = np.linalg.svd(left.R @ np.block([[S + M, I], [I, 0 * I]]) @ adj(right.R))
        return self._from_svd(
            left.q_times(U_s[:, :k]), invertible(s[:k]), right.q_times(adj(V_st[:k]))
        )

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        """The projection of the gradient in X, from the gradient in (U, S, V)."""
        return embedded_gradient(point, euclidean_gradient)

    def euclidean_to_riemannian_hessian(
        self,
        point: Parts,
        euclidean_gradient: Parts,
        euclidean_hessian: Parts,
        tangent_vector: Parts,
    ) -> Tangent:
        """Proposition 2.3, from the derivatives in (U, S, V) along `embedding`."""
        velocity = to_velocity(point, tangent_vector)
        return embedded_hessian(point, euclidean_gradient, euclidean_hessian, velocity)

    def _graded(self, point: Parts, noise: Parts) -> Parts:
        S, (d_U, M, d_V) = point[1], super()._graded(point, noise)
        return d_U @ S, M, d_V @ adj(S)

    def _velocity(self, point: Parts, tangent_vector: Parts) -> Factors:
        (U, S, _), (U_p, M, V_p) = point, tangent_vector
        return times(U, M, U_p), times(V_p, adj(core_inverse(S))).conj()

    def _bend(self, point: Parts, tangent_vector: Parts) -> list[Matrix]:
        # No retraction here follows the factors' line, so only the first-order terms matter.
        return []


def project_matrix(point: Parts, Z: Any) -> Tangent:
    """The tangent part (U_p, M, V_p) of an ambient matrix."""
    U, _, V = point
    ZV, transposed = products(Z, U, V.conj())
    return _from_products(point, ZV, transposed.conj(), adj(U) @ ZV)


def _from_products(point: Parts, ZV: Matrix, ZtU: Matrix, M: Matrix) -> Tangent:
    """Project a matrix Z that is known by Z V, Zᴴ U and M = Uᴴ Z V: Algorithm 2."""
    U, _, V = point
    return Tangent(times(U, -M, ZV), M, times(V, -adj(M), ZtU))


def _is_orthonormal(A: Matrix) -> bool:
    return bool(np.allclose(adj(A) @ A, np.eye(A.shape[1])))


def _product_embedding(product: Any, point: Any, tangent_vector: Any) -> Any:
    """Embed the parts on a `FixedRankSubmanifold`, and leave the others as Pymanopt does."""
    parts = [
        factor.embedding(x, v) if isinstance(factor, FixedRankSubmanifold) else v
        for factor, x, v in zip(product.manifolds, point, tangent_vector, strict=True)
    ]
    return type(tangent_vector)(parts)


# Pymanopt 2.2's Product does not pass `embedding` on, so it would differentiate a cost along
# (U_p, M, V_p) and give a wrong Hessian. The manifold cannot correct that afterwards.
if "embedding" not in vars(Product):
    Product.embedding = _product_embedding
