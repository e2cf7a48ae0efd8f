"""What the geometries share as manifolds of Pymanopt."""

from abc import abstractmethod
from typing import Any

import autograd.numpy as anp
import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_mc.errors import check_count, check_rank
from pymanopt_mc.linalg.ambient import check_type, padded_pair, products
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import factored_svd, gaussian, invertible, joined
from pymanopt_mc.manifolds.tangent import Parts, Tangent, arrays_of
from pymanopt_mc.randomness import RandomState, generator


def _checked_type(dtype: Any) -> Any:
    if not any(dtype == known for known in (float, complex, np.float64, np.complex128)):
        raise ValueError(f"dtype must be float or complex, not {dtype!r}")
    return np.dtype(dtype)


class Geometry(Manifold):  # type: ignore[misc]
    """A manifold whose points and tangents are arrays of given shapes, with its own generator."""

    _dtype: Any = np.dtype(np.float64)

    def __init__(
        self,
        name: str,
        dimension: int,
        shapes: list[tuple[int, int]],
        dtype: Any,
        random_state: RandomState,
    ) -> None:
        self._dtype = _checked_type(dtype)
        if self._dtype.kind == "c":
            name, dimension = f"{name}, complex", 2 * dimension
        super().__init__(name, dimension, point_layout=len(shapes))
        self._shapes = shapes
        self._rng = generator(random_state, "manifold")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self}>"

    def _pack(self, parts: Parts) -> Any:
        return parts[0] if len(parts) == 1 else Tangent(*parts)

    def _check_shapes(self, value: Any, what: str = "point") -> None:
        if not np.iterable(value):
            raise TypeError(
                f"a {type(value).__name__} is not a {what} of {self!r}; "
                "CompletionProblem.initial_point makes a point from a Completion"
            )
        if (shapes := [np.shape(array) for array in arrays_of(value)]) != self._shapes:
            raise ValueError(f"a {what} of {self!r} has shapes {self._shapes}, not {shapes}")
        check_type(f"a {what}", self._dtype, *arrays_of(value))

    def _check_vector(self, vector: Any) -> None:
        """Refuse what `projection` would misread."""
        arrays = arrays_of(vector)
        if (shapes := [np.shape(array) for array in arrays]) != self._shapes:
            way_out = "; ambient_to_riemannian_gradient takes an m × n matrix"
            raise ValueError(
                f"a vector at a point of {self!r} has shapes {self._shapes}, not {shapes}"
                + way_out * isinstance(self, FixedRank)
            )
        check_type("a vector", self._dtype, *arrays)

    def _conjugate(self, A: Any) -> Any:
        """conj(A), also for the arrays of a library that differentiates."""
        if self._dtype.kind != "c":
            return A
        return A.conj() if hasattr(A, "conj") else anp.conj(A)

    def norm(self, point: Any, tangent_vector: Any) -> np.float64:
        """The length of a tangent vector in the metric."""
        return np.float64(np.sqrt(self.inner_product(point, tangent_vector, tangent_vector)))

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Any:
        """Carry a tangent from the first point to the second, by projecting its arrays there."""
        return self.projection(point_b, tangent_vector_a)

    @property
    def _transports_by_projection(self) -> bool:
        """Whether transport keeps a vector's inner products with the new point's tangents."""
        return getattr(self.transport, "__func__", None) is Geometry.transport

    def to_tangent_space(self, point: Any, vector: Any) -> Any:
        """The same as `projection`."""
        return self.projection(point, vector)

    def zero_vector(self, point: Any) -> Any:
        """The tangent vector of length zero."""
        return self._pack([np.zeros(shape, self._dtype) for shape in self._shapes])

    def random_point(self) -> Any:
        """A random point, from the manifold's own generator."""
        return self._random_point(self._rng)

    @abstractmethod
    def _random_point(self, rng: np.random.Generator) -> Any: ...

    def random_tangent_vector(self, point: Any) -> Any:
        """A random tangent of unit norm, from the manifold's own generator."""
        return self._random_tangent(point, self._rng)

    def _random_tangent(self, point: Any, rng: np.random.Generator) -> Any:
        if not self.dim:
            return self.zero_vector(point)
        noise = [gaussian(rng, shape, self._dtype) / np.sqrt(shape[0]) for shape in self._shapes]
        vector = self.projection(point, self._pack(self._graded(point, noise)))
        return vector / self.norm(point, vector)

    def _graded(self, point: Any, noise: Parts) -> Parts:
        """Scale arrays with unit columns so that they move each component by about its own size.

        Along other directions, the weakest component limits the steps that a Taylor check can use.
        """
        return noise

    def _covector(self, point: Any, tangent_vector: Any) -> Parts | None:
        """A Euclidean gradient, blind to the quotient's group, with this Riemannian gradient.

        With it, diagnostics allow for a first-order retraction where the metric is too
        ill-conditioned to be differenced. None means second order.
        """
        return None


class FixedRank(Geometry):
    """A manifold of the m × n matrices of rank k.

    An ambient matrix Z is an m × n array, a sparse matrix, a `LinearOperator`, or a pair of thin
    factors that stands for left rightᵀ.
    """

    # Whether the retracted curve stays close enough to the factors' line to be searched along it.
    _has_line = True

    def __init__(
        self,
        m: int,
        n: int,
        k: int,
        kind: str,
        has_core: bool,
        dtype: Any,
        random_state: RandomState,
    ) -> None:
        m, n = check_count("m", m, 1), check_count("n", n, 1)
        k = check_rank(k, (m, n))
        self._m, self._n, self._k = m, n, k
        shapes = [(m, k), *[(k, k)] * has_core, (n, k)]
        name = f"{m} × {n} matrices of rank {k}, {kind}"
        super().__init__(name, k * (m + n - k), shapes, dtype, random_state)

    @property
    def typical_dist(self) -> float:
        """The norm of a matrix with standard normal factors."""
        return float(np.sqrt(self._m * self._n * self._k))

    def _random_point(self, rng: np.random.Generator) -> Any:
        return self.from_factors(
            *(gaussian(rng, (s, self._k), self._dtype) for s in (self._m, self._n))
        )

    @abstractmethod
    def factors(self, point: Parts) -> Factors:
        """The pair (left, right) for which the point stands."""

    @abstractmethod
    def _velocity(self, point: Parts, tangent_vector: Parts) -> Factors:
        """The terms in t of left and right, along the factors' line."""

    def _bend(self, point: Parts, tangent_vector: Parts) -> list[Matrix]:
        """The term in t² of left, if there is one."""
        return []

    @abstractmethod
    def _pull_back(self, point: Parts, gradient: Parts) -> Parts:
        """From a gradient in (left, right) to the Euclidean gradient in the point's arrays."""

    def _pull_back_hessian(
        self, point: Parts, gradient: Parts, change: Parts, tangent_vector: Parts
    ) -> Parts:
        """The derivative of `_pull_back` along a tangent, given the gradient's `change`."""
        return self._pull_back(point, change)

    @abstractmethod
    def _from_svd(self, U: Matrix, s: Vector, V: Matrix) -> Any:
        """The point for U diag(s) Vᴴ."""

    def from_factors(self, left: Any, right: Any) -> Any:
        """The point nearest to left rightᵀ. A matrix of lower rank is lifted by rounding errors.

        Args:
            left: An array with m rows, of any width.
            right: An array with n rows, of the same width.

        Raises:
            ValueError: If the factors do not fit the manifold's shape.
        """
        U, s, V = factored_svd(*padded_pair(left, right, (self._m, self._n), self._k, self._dtype))
        return self._from_svd(U[:, : self._k], invertible(s[: self._k]), V[:, : self._k].conj())

    def tangent_factors(self, point: Parts, tangent_vector: Parts) -> Factors:
        """A pair, 2k wide, whose product is the velocity of X along a tangent vector."""
        (left, right), (d_left, d_right) = (
            self.factors(point),
            self._velocity(point, tangent_vector),
        )
        return joined((d_left, right), (left, d_right))

    def ambient_to_riemannian_gradient(self, point: Parts, Z: Any) -> Any:
        """The Riemannian gradient of a cost whose Euclidean gradient in X is Z.

        Args:
            point: The point X.
            Z: An m × n array, a sparse matrix, a `LinearOperator` or a pair of thin factors.
        """
        gradient = products(Z, *self.factors(point))
        return self.euclidean_to_riemannian_gradient(point, self._pull_back(point, gradient))

    def ambient_to_riemannian_hessian(
        self, point: Parts, Z: Any, Z_dot: Any, tangent_vector: Parts
    ) -> Any:
        """The Riemannian Hessian times a tangent, from the Euclidean derivatives in X.

        Args:
            point: The point X.
            Z: The Euclidean gradient, in any form that `ambient_to_riemannian_gradient` takes.
            Z_dot: Its derivative along the tangent, in any such form.
            tangent_vector: The tangent.
        """
        factors, velocity = self.factors(point), self._velocity(point, tangent_vector)
        gradient = products(Z, *factors)
        change = Tangent(*products(Z_dot, *factors)) + products(Z, *velocity)
        return self.euclidean_to_riemannian_hessian(
            point,
            self._pull_back(point, gradient),
            self._pull_back_hessian(point, gradient, change, tangent_vector),
            tangent_vector,
        )
