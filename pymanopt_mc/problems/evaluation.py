"""What an optimizer may ask of any cost at a point."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

from pymanopt_mc.caching import cached_property


class BudgetSpent(Exception):
    """A search has asked for one point too many."""


@dataclass
class Budget:
    """Counts the points at which a run evaluates its cost: the start, and each trial step."""

    limit: float
    used: int = 1

    def spend(self) -> None:
        """Count one more point, if one is left."""
        if self.used >= self.limit:
            raise BudgetSpent
        self.used += 1


class CostAtPoint(ABC):
    """A smooth cost at a point of a manifold."""

    point: Any
    budget: Budget | None

    @property
    @abstractmethod
    def manifold(self) -> Any:
        """The manifold."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The cost."""

    @property
    @abstractmethod
    def gradient(self) -> Any:
        """The Riemannian gradient."""

    @property
    @abstractmethod
    def stationarity(self) -> float:
        """A gradient norm that does not depend on the cost's scale."""

    @abstractmethod
    def at(self, point: Any) -> Self:
        """The same cost at another point, which must not change afterwards."""

    @abstractmethod
    def precondition(self, tangent_vector: Any) -> Any:
        """Apply an approximate inverse of the Hessian."""

    @property
    def relative_residual(self) -> float:
        """The residual's norm over the data's, which only a completion cost knows."""
        return math.nan

    @property
    def rank(self) -> int:
        """The number of components, which only a completion cost knows."""
        return 0

    def is_stationary(self, tolerance: float, change: float) -> bool:
        """Whether `stationarity` is within a tolerance, after this relative change of the cost."""
        return self.stationarity <= tolerance

    def moved(self, direction: Any, t: float) -> Self:
        """The same cost a step away."""
        if self.budget is not None:
            self.budget.spend()
        return self._at_own(self.manifold.retraction(self.point, t * direction))

    def _at_own(self, point: Any) -> Self:
        """`at`, for a point that a step has just made."""
        return self.at(point)

    def slope(self, tangent_vector: Any) -> float:
        """The cost's derivative along a tangent."""
        return float(self.manifold.inner_product(self.point, self.gradient, tangent_vector))

    @cached_property
    def gradient_norm(self) -> float:
        """The gradient's norm in the manifold's metric."""
        return float(self.manifold.norm(self.point, self.gradient))
