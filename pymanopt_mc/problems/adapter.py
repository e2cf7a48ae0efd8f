"""The completion cost in the form that `pymanopt.Problem` takes."""

from typing import Any

import pymanopt

from pymanopt_mc.errors import check_number, check_rank
from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.column_space import ColumnSpace
from pymanopt_mc.problems.eliminated import eliminated_objective
from pymanopt_mc.problems.losses import SquaredLoss
from pymanopt_mc.problems.objective import Evaluation, Objective
from pymanopt_mc.problems.parametrizations import Direct
from pymanopt_mc.problems.penalties import frobenius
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
        self._recent = RecentEvaluations(objective)
        count = manifold.num_values

        def whole(parts: tuple[Any, ...]) -> Any:
            return parts[0] if count == 1 else parts

        def cost(*point: Any) -> float:
            return self._at(whole(point)).cost

        def gradient(*point: Any) -> Any:
            # A copy, since the caller may change it.
            return 1.0 * self._at(whole(point)).gradient

        def hessian(*arrays: Any) -> Any:
            return self._at(whole(arrays[:count])).hessian(whole(arrays[count:]))

        decorate = pymanopt.function.numpy(manifold)
        self.cost, self.gradient, self.hessian = map(decorate, (cost, gradient, hessian))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._objective,)

    def _at(self, point: Any) -> Evaluation:
        self._objective.parametrization.manifold._check_shapes(point)
        return self._recent.at(point)

    def _hand_out(self, here: Evaluation) -> Any:
        """A copy of an evaluation's point, at which nothing will be computed again."""
        self._recent.keep(here)
        return copied(here.point)


def make_objective(manifold: Any, observations: Any, regularization: float = 0.0) -> CostFunctions:
    """Build the completion cost on one of this package's manifolds.

    The cost is ½ Σ w (X − A)² over the observed entries, plus ½ ρ ‖X‖² over all cells, where ρ is
    `regularization`. On `ColumnSpace`, the right factor is eliminated and `regularization` is
    RTRMC's λ: the penalty is ½ λ² Σ X² over the unobserved cells.

    Args:
        manifold: The geometry.
        observations: Observations, or anything that `as_observations` takes.
        regularization: The penalty's weight.
    """
    sampling = as_observed(observations)._sampling
    regularization = check_number("regularization", regularization)
    if not isinstance(manifold, (FixedRank, ColumnSpace)):
        raise TypeError(f"the manifold must be one of pymanopt_mc's five, not {manifold!r}")
    shape = manifold._m, getattr(manifold, "_n", sampling.shape[1])
    if shape != sampling.shape:
        raise ValueError(f"{manifold!r} does not fit observations of shape {sampling.shape}")
    check_rank(manifold._k, shape)
    if isinstance(manifold, ColumnSpace):
        return CostFunctions(eliminated_objective(manifold, sampling, regularization))
    return CostFunctions(
        Objective(Direct(manifold), SquaredLoss(sampling), frobenius(regularization))
    )


class ObjectiveProblem(pymanopt.Problem):  # type: ignore[misc]
    """A `pymanopt.Problem` that keeps its objective, and with it the line polynomial."""

    def __init__(self, functions: CostFunctions, preconditioner: Any = None) -> None:
        self._functions = functions
        super().__init__(
            functions._objective.parametrization.manifold,
            functions.cost,
            riemannian_gradient=functions.gradient,
            riemannian_hessian=functions.hessian,
            preconditioner=preconditioner or self._precondition,
        )

    def _precondition(self, point: Any, tangent_vector: Any) -> Any:
        return self._functions._at(point).precondition(tangent_vector)
