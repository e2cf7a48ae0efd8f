"""Points that stand for products of thin factors, and the flat space of such pairs.

Nothing here imports Pymanopt, which loads every autodiff package that it finds.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import total_inner
from pymanopt_mc.manifolds.tangent import Parts, Tangent


class Factored(ABC):
    """How X = left rightᵀ depends on a point: all that a cost of X needs to know."""

    # Whether the retracted curve stays close enough to the factors' line to be searched along it.
    _has_line = True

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


class PairOfFactors(Factored):
    """A point (G, H) is the pair itself."""

    def factors(self, point: Parts) -> Factors:
        return point[0], point[1]

    def _velocity(self, point: Parts, tangent_vector: Parts) -> Factors:
        return tangent_vector[0], tangent_vector[1]

    def _pull_back(self, point: Parts, gradient: Parts) -> Parts:
        return gradient

    def retraction(self, point: Parts, tangent_vector: Parts) -> Factors:
        """(G + ξ_G, H + ξ_H)."""
        return point[0] + tangent_vector[0], point[1] + tangent_vector[1]


class FactorPairs(PairOfFactors):
    """Pairs (G, H) as a Euclidean space, for costs that tell equivalent pairs apart.

    Args:
        fixed: The columns of G, and those of H, that do not move.
    """

    def __init__(self, fixed: tuple[Sequence[int], Sequence[int]] = ((), ())) -> None:
        self._fixed = [list(columns) for columns in fixed]

    def inner_product(
        self, point: Parts, tangent_vector_a: Parts, tangent_vector_b: Parts
    ) -> np.float64:
        """tr(a_Gᵀ b_G) + tr(a_Hᵀ b_H)."""
        return total_inner(tangent_vector_a, tangent_vector_b)

    def norm(self, point: Parts, tangent_vector: Parts) -> np.float64:
        """The Frobenius norm."""
        return np.float64(np.sqrt(total_inner(tangent_vector, tangent_vector)))

    def transport(self, point_a: Parts, point_b: Parts, tangent_vector_a: Tangent) -> Tangent:
        """The identity."""
        return tangent_vector_a

    def euclidean_to_riemannian_gradient(self, point: Parts, euclidean_gradient: Parts) -> Tangent:
        """Put zeros in the fixed columns."""
        parts = list(euclidean_gradient)
        for side, columns in enumerate(self._fixed):
            if columns:
                parts[side] = parts[side].copy()
                parts[side][:, columns] = 0.0
        return Tangent(*parts)
