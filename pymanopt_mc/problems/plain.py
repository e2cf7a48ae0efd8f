"""Any `pymanopt.Problem`, in the form that this package's searches take."""

from dataclasses import dataclass, replace
from typing import Any, Self

from pymanopt_mc.caching import cached_property
from pymanopt_mc.manifolds.foreign import as_tangent
from pymanopt_mc.manifolds.tangent import arrays_of
from pymanopt_mc.problems.evaluation import Budget, CostAtPoint


@dataclass(eq=False)
class PlainCost(CostAtPoint):
    """A `pymanopt.Problem` at a point. Its stationarity is relative to the first gradient."""

    problem: Any
    point: Any
    budget: Budget | None = None
    first_norm: float = 1.0

    @property
    def manifold(self) -> Any:
        return self.problem.manifold

    def at(self, point: Any) -> Self:
        return replace(self, point=point)

    @cached_property
    def cost(self) -> float:
        return float(self.problem.cost(self.point))

    @cached_property
    def gradient(self) -> Any:
        gradient = self.problem.riemannian_gradient(self.point)
        # On a Product, Pymanopt hands on a given Riemannian gradient as a list with no arithmetic.
        if type(gradient) is list:
            return as_tangent(self.manifold, self.point, arrays_of(gradient))
        return gradient

    @property
    def stationarity(self) -> float:
        return self.gradient_norm / self.first_norm

    def precondition(self, tangent_vector: Any) -> Any:
        return self.problem.preconditioner(self.point, tangent_vector)
