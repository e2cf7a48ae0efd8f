"""What the geometries share as manifolds of Pymanopt."""

from abc import abstractmethod
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_mc.errors import check_count, check_rank
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.manifolds.spaces import Factored, Space
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.randomness import RandomState, generator


class Geometry(Space, Manifold):  # type: ignore[misc]
    """A manifold whose points and tangents are arrays of given shapes, with its own generator."""

    def __init__(
        self, name: str, dimension: int, shapes: list[tuple[int, int]], random_state: RandomState
    ) -> None:
        super().__init__(name, dimension, point_layout=len(shapes))
        self._shapes = shapes
        self._rng = generator(random_state, "manifold")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self}>"

    def _pack(self, parts: Parts) -> Any:
        return parts[0] if len(parts) == 1 else Tangent(*parts)

    def _check_point(self, point: Any) -> None:
        if not np.iterable(point):
            raise TypeError(
                f"a {type(point).__name__} is not a point of {self!r}; "
                "CompletionProblem.initial_point makes one from a Completion"
            )
        parts = [point] if isinstance(point, np.ndarray) else point
        if (shapes := [np.shape(part) for part in parts]) != self._shapes:
            raise ValueError(f"a point of {self!r} has shapes {self._shapes}, not {shapes}")

    @abstractmethod
    def _point(self, left: Matrix, right: Matrix) -> Any:
        """The point for the matrix left rightᵀ, lifted to full rank if it falls short."""

    def zero_vector(self, point: Any) -> Any:
        return self._pack([np.zeros(shape) for shape in self._shapes])

    def random_tangent_vector(self, point: Any) -> Any:
        """A random tangent of unit norm, from the manifold's own generator."""
        return self._random_tangent(point, self._rng)

    def _random_tangent(self, point: Any, rng: np.random.Generator) -> Any:
        if not self.dim:
            return self.zero_vector(point)
        noise = [rng.standard_normal(shape) / np.sqrt(shape[0]) for shape in self._shapes]
        vector = self.projection(point, self._pack(self._graded(point, noise)))
        return vector / self.norm(point, vector)

    def _graded(self, point: Any, noise: Parts) -> Parts:
        """Scale arrays with unit columns so that they move each component by about its own size.

        Along other directions, the weakest component limits the steps that a Taylor check can use.
        """
        return noise

    def to_tangent_space(self, point: Any, vector: Any) -> Any:
        return self.projection(point, vector)

    def _covector(self, point: Any, tangent_vector: Any) -> Parts | None:
        """A Euclidean gradient, blind to the quotient's group, with this Riemannian gradient.

        Diagnostics need it to allow for a first-order retraction; None means second order.
        """
        return None


class FixedRank(Geometry, Factored):
    """A manifold of the m × n matrices of rank k."""

    def __init__(
        self, m: int, n: int, k: int, kind: str, has_core: bool, random_state: RandomState
    ) -> None:
        m, n = check_count("m", m, 1), check_count("n", n, 1)
        k = check_rank(k, (m, n))
        self._m, self._n, self._k = m, n, k
        shapes = [(m, k), *[(k, k)] * has_core, (n, k)]
        super().__init__(
            f"{m} × {n} matrices of rank {k}, {kind}", k * (m + n - k), shapes, random_state
        )

    @property
    def typical_dist(self) -> float:
        """The norm of a matrix with standard normal factors."""
        return float(np.sqrt(self._m * self._n * self._k))

    def random_point(self) -> Any:
        """The matrix with standard normal factors, from the manifold's own generator."""
        return self._point(*(self._rng.standard_normal((s, self._k)) for s in (self._m, self._n)))
