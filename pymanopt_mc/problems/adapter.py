"""The completion cost in the form that `pymanopt.Problem` takes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds import Product

from pymanopt_mc.errors import check_number
from pymanopt_mc.manifolds.base import Geometry
from pymanopt_mc.manifolds.foreign import as_point, as_tangent, components, velocities
from pymanopt_mc.manifolds.submanifold import FixedRankSubmanifold
from pymanopt_mc.manifolds.tangent import arrays_of, mapped
from pymanopt_mc.problems.choice import choose_objective, specimen
from pymanopt_mc.problems.objective import Evaluation, Objective
from pymanopt_mc.problems.recent import RecentEvaluations, copied
from pymanopt_mc.sampling.convert import as_observed


class CostFunctions:
    """Cost, Riemannian gradient and Riemannian Hessian, which share their work at a point.

    Attributes:
        cost: For `pymanopt.Problem`'s `cost`.
        gradient: For its `riemannian_gradient`.
        hessian: For its `riemannian_hessian`.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, manifold = objective, objective.parametrization.manifold
        self._manifold, self._recent = manifold, RecentEvaluations(objective)
        self._shapes = _shapes(manifold)

        def returned(vector: Any) -> Any:
            # Pymanopt groups the arrays of a Product itself.
            return arrays_of(vector) if isinstance(manifold, Product) else vector

        def cost(*point: Any) -> float:
            return self._at(as_point(manifold, point)).cost

        def gradient(*point: Any) -> Any:
            return returned(self._gradient(as_point(manifold, point)))

        def hessian(*arrays: Any) -> Any:
            return returned(self._hessian(*self._point_and_tangent(arrays)))

        decorate = pymanopt.function.numpy(manifold)
        self.cost, self.gradient, self.hessian = map(decorate, (cost, gradient, hessian))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._objective,)

    def _point_and_tangent(self, arrays: tuple[Any, ...]) -> tuple[Any, Any]:
        count = len(self._shapes)
        point = as_point(self._manifold, arrays[:count])
        return point, as_tangent(self._manifold, point, arrays[count:])

    def _check(self, point: Any) -> None:
        if isinstance(self._manifold, Geometry):
            self._manifold._check_shapes(point)
        elif (shapes := [np.shape(array) for array in arrays_of(point)]) != self._shapes:
            raise ValueError(
                f"a point of this manifold has shapes {self._shapes}, not {shapes}; "
                "CompletionProblem.initial_point makes one from a Completion or a pair of factors"
            )

    def _at(self, point: Any) -> Evaluation:
        self._check(point)
        return self._recent.at(point)

    def _gradient(self, point: Any) -> Any:
        # A copy, since the caller may change it.
        return mapped(np.array, self._at(point).gradient)

    def _hessian(self, point: Any, tangent_vector: Any) -> Any:
        return self._at(point).hessian(tangent_vector)

    def _hand_out(self, here: Evaluation) -> Any:
        """A copy of an evaluation's point, at which nothing will be computed again."""
        self._recent.keep(here)
        return copied(here.point)


def _shapes(manifold: Any) -> list[Any]:
    if isinstance(manifold, Geometry):
        return manifold._shapes
    return [np.shape(array) for array in arrays_of(specimen(manifold))]


class ProductCostFunctions(CostFunctions):
    """On a `Product`, Pymanopt strips given Riemannian derivatives of their arithmetic.

    Attributes:
        euclidean_gradient: For `pymanopt.Problem`'s argument of that name, which has no such flaw.
        euclidean_hessian: Likewise.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        manifold = self._manifold

        def gradient(*point: Any) -> Any:
            here: Any = self._at(as_point(manifold, point))
            return here.lift.pull_back(here.factor_gradient)

        def hessian(*arrays: Any) -> Any:
            point, vector = self._point_and_tangent(arrays)
            here: Any = self._at(point)
            moves: list[Any] = []
            for factor, x, v in components(manifold, point, vector):
                # The problem has embedded the parts on this manifold, and no others.
                moves += v if isinstance(factor, FixedRankSubmanifold) else velocities(factor, x, v)
            change = here.factor_gradient_change(here.lift.push_forward(moves))
            return here.lift.pull_back_hessian(here.factor_gradient, change, moves)

        decorate = pymanopt.function.numpy(manifold)
        self.euclidean_gradient, self.euclidean_hessian = decorate(gradient), decorate(hessian)


def make_objective(
    manifold: Any,
    observations: Any,
    regularization: float = 0.0,
    *,
    loss: str | Callable[[Any, Any], Any] = "squared",
    factors: Callable[..., Any] | None = None,
) -> CostFunctions:
    """Build the completion cost on a manifold.

    The cost is Σ w ℓ(X, A) over the observed entries, plus ½ ρ ‖X‖² over all cells, where ρ is
    `regularization`. On `ColumnSpace` and `Grassmann`, the right factor is eliminated and
    `regularization` is RTRMC's λ: the penalty is ½ λ² Σ X² over the unobserved cells.

    Args:
        manifold: Any Pymanopt manifold.
        observations: Observations, anything that `as_observations` takes, or Measurements.
        regularization: The penalty's weight.
        loss: "squared", which is ½ (X − A)², "huber", "absolute", "logistic", "poisson", or a
            function in `autograd.numpy` from the predicted and the observed values to their losses.
        factors: A function in `autograd.numpy` from a point's arrays to (left, right), for
            X = left @ right.T. This package's manifolds, Pymanopt's `FixedRankEmbedded`,
            `Grassmann` and `PSDFixedRank`, and a manifold with a method `factors(point)` need none.

    Returns:
        An object with `cost`, `gradient` and `hessian`, for `pymanopt.Problem`'s `cost`,
        `riemannian_gradient` and `riemannian_hessian`.

    Raises:
        ValueError: If the manifold's shape or type is not that of the data.
        TypeError: If the manifold needs `factors`, or autograd cannot differentiate a function.
    """
    sampling = as_observed(observations)._sampling
    regularization = check_number("regularization", regularization)
    objective = choose_objective(manifold, sampling, regularization, loss, factors)
    return (ProductCostFunctions if isinstance(manifold, Product) else CostFunctions)(objective)


class ObjectiveProblem(pymanopt.Problem):  # type: ignore[misc]
    """A `pymanopt.Problem` that keeps its objective, and with it the line polynomial."""

    def __init__(self, functions: CostFunctions, preconditioner: Any = None) -> None:
        self._functions = functions
        super().__init__(
            functions._manifold, functions.cost, preconditioner=preconditioner or self._precondition
        )

    @property
    def riemannian_gradient(self) -> Callable[[Any], Any]:
        """The function from a point to the Riemannian gradient."""
        return self._functions._gradient

    @property
    def riemannian_hessian(self) -> Callable[[Any, Any], Any]:
        """The function from a point and a tangent vector to the Hessian times that vector."""
        return self._functions._hessian

    def _precondition(self, point: Any, tangent_vector: Any) -> Any:
        return self._functions._at(point).precondition(tangent_vector)
