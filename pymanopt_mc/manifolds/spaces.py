"""What a cost and the CG loop need of a space, and the flat one of `auto`.

Nothing here imports Pymanopt, which loads much of SciPy and every autodiff package that it finds.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.flat import total_inner, weighted_sums
from pymanopt_mc.manifolds.tangent import Parts, Tangent


class Space(ABC):
    """The operations that follow from a metric and its orthogonal projection."""

    # Whether the factors' line stays close enough to the retracted curve to be searched instead.
    _has_line = True

    @abstractmethod
    def inner_product(self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any) -> np.float64:
        """The metric."""

    @abstractmethod
    def projection(self, point: Any, vector: Any) -> Any:
        """The nearest tangent vector."""

    def norm(self, point: Any, tangent_vector: Any) -> np.float64:
        return np.float64(np.sqrt(self.inner_product(point, tangent_vector, tangent_vector)))

    def transport(self, point_a: Any, point_b: Any, tangent_vector_a: Any) -> Any:
        """Project the vector's arrays at the new point."""
        return self.projection(point_b, tangent_vector_a)

    def _overlap(self, point_a: Any, point_b: Any, vector_a: Any, vector_b: Any) -> np.float64:
        """⟨transported vector_a, vector_b⟩. The projection is orthogonal, so it can be left out."""
        return np.float64(self.inner_product(point_b, vector_a, vector_b))


class Factored(ABC):
    """Points that stand for products of thin factors, left rightᵀ.

    The methods say how the factors depend on the point. They are all that a cost needs.
    """

    @abstractmethod
    def _factors(self, point: Parts) -> Factors:
        """The pair (left, right)."""

    @abstractmethod
    def _velocity(self, point: Parts, tangent_vector: Parts) -> Factors:
        """The terms in t of left and right, along the factors' line."""

    def _bend(self, point: Parts, tangent_vector: Parts) -> list[Matrix]:
        """The term in t² of left, if there is one."""
        return []

    def _turn(self, point: Parts, near: Parts) -> Matrix | None:
        """The rotation of both factors by which a short step has left their line, if it does."""
        return None

    @abstractmethod
    def _pull_back(self, point: Parts, gradient: Parts) -> Parts:
        """From a gradient in (left, right) to the Euclidean gradient in the point's arrays."""

    def _pull_back_hessian(
        self, point: Parts, gradient: Parts, change: Parts, tangent_vector: Parts
    ) -> Parts:
        """The derivative of `_pull_back` along a tangent, given the gradient's `change`."""
        return self._pull_back(point, change)


class FactorPairs(Space, Factored):
    """Pairs (G, H) as a flat space, for costs that tell equivalent pairs apart."""

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        return total_inner(tangent_vector_a, tangent_vector_b)

    def projection(self, point: Parts, vector: Parts) -> Tangent:
        return Tangent(*vector)

    def retraction(self, point: Parts, tangent_vector: Parts) -> Factors:
        """(G + ξ_G, H + ξ_H)."""
        return self._step(point, tangent_vector, 1.0)

    def _step(self, point: Parts, tangent_vector: Parts, t: float) -> Factors:
        G, H = weighted_sums(1.0, point, t, tangent_vector)
        return G, H

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        return Tangent(*euclidean_gradient)

    def _factors(self, point: Parts) -> Factors:
        return point[0], point[1]

    def _velocity(self, point: Parts, tangent_vector: Parts) -> Factors:
        return tangent_vector[0], tangent_vector[1]

    def _pull_back(self, point: Parts, gradient: Parts) -> Parts:
        return gradient
