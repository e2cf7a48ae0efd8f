"""The completion cost as a ready `pymanopt.Problem`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_mc.model.completion import Completion
from pymanopt_mc.model.initial import read_initial
from pymanopt_mc.model.least_squares import model_around
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.nearest import starting_point
from pymanopt_mc.optimizers.stages import follow_stages
from pymanopt_mc.optimizers.stopping import Convergence, StopReason
from pymanopt_mc.problems.adapter import ObjectiveProblem, make_objective
from pymanopt_mc.problems.recent import copied
from pymanopt_mc.randomness import RandomState, generator
from pymanopt_mc.sampling.convert import as_observed
from pymanopt_mc.threads import single_threaded_blas

# About what Pymanopt's optimizers reach with their default settings.
_SOLVED = Convergence(tolerance=1e-6)
# A start goes through the stages of a loss with a kink roughly, and in at most so many steps.
_ROUGH, _STAGE_STEPS = Convergence(stagnation=1e-9), 300


class CompletionProblem(ObjectiveProblem):
    """The problem of `make_objective`, with starting points and a way back to a Completion.

    Unlike a plain `pymanopt.Problem` it can be pickled, and it has the line polynomial that
    `ExactLineSearchCG` and `ExactLineSearcher` minimise.

    Args:
        manifold: Any Pymanopt manifold.
        observations: Observations, anything that `as_observations` takes, or Measurements.
        regularization: The penalty's weight, as in `make_objective`.
        preconditioner: A function of point and tangent vector. By default `ColumnSpace` and
            `Grassmann` have RTRMC's, `PSDFixedRank` divides by YᵀY, and a `Product` weighs its
            factors.
        loss: As in `make_objective`.
        factors: As in `make_objective`.

    Raises:
        ValueError: If the manifold's shape or type is not that of the data.
        TypeError: If the manifold needs `factors`, or autograd cannot differentiate a function.

    Example:
        >>> instance = mc.synthetic.low_rank(40, 50, 2, oversampling=5)
        >>> problem = mc.CompletionProblem(mc.FixedRankTwoFactor(40, 50, 2), instance.observations)
        >>> result = mc.ExactLineSearchCG().run(problem, initial_point=problem.initial_point())
        >>> instance.error(problem.completion(result.point)) < 1e-9
        True
    """

    def __init__(
        self,
        manifold: Any,
        observations: Any,
        regularization: float = 0.0,
        *,
        preconditioner: Any = None,
        loss: str | Callable[[Any, Any], Any] = "squared",
        factors: Callable[..., Any] | None = None,
    ) -> None:
        self.observations = as_observed(observations)
        self._options = regularization, preconditioner, loss, factors
        functions = make_objective(
            manifold, self.observations, regularization, loss=loss, factors=factors
        )
        super().__init__(functions, preconditioner)

    def __getstate__(self) -> tuple[Any, ...]:
        return self.manifold, self.observations, *self._options

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        keywords = dict(zip(("preconditioner", "loss", "factors"), state[3:], strict=False))
        CompletionProblem.__init__(self, *state[:3], **keywords)

    def initial_point(
        self,
        initial: str | Completion | tuple[Any, Any] = "spectral",
        *,
        random_state: RandomState = 0,
    ) -> Any:
        """Return a starting point that suits the loss.

        Args:
            initial: "spectral" for the data's leading subspaces, refined by least squares;
                "random"; or a Completion or a pair of factors, which is cut or extended to the
                manifold's rank.
            random_state: The seed.

        Raises:
            ValueError: If `initial` has none of these forms, or does not fit the data.
        """
        given, rng = read_initial(initial, self.observations), generator(random_state, "start")
        objective = self._functions._objective
        with single_threaded_blas():
            point, factors = starting_point(objective, self.observations._sampling, given, rng)
            is_spectral = isinstance(given, str) and given == "spectral"
            if not is_spectral or objective.loss.smoothed(factors) is objective.loss:
                return copied(point)
            # Pymanopt's own optimizers know of no stages, and would stall at the first kink.
            monitor = Monitor(_STAGE_STEPS, None, None, lambda _: Snapshot(tuple, 0, np.nan))
            here, _ = follow_stages(monitor, objective.at(point), conjugate_gradients, _ROUGH)
            return copied(here.point)

    def completion(self, point: Any) -> Completion:
        """The model at a point. It counts as converged if the residual or the gradient is small.

        Args:
            point: A point of the manifold, such as an optimizer's result.

        Returns:
            A Completion, which knows nothing of the run: its `iterations` is 0.

        Raises:
            ValueError: If the point has the wrong shapes, or the cost is not finite.
        """
        data, fit = self.observations, self._functions._at(point)
        if not np.isfinite(fit.cost):
            raise ValueError("the cost is not finite at this point")
        fit = fit.under(fit.objective.loss.settled(fit.factors))
        reason = _SOLVED.check(fit, None) or _SOLVED.at_rest(fit)
        return Completion(
            model_around(data._sampling, fit.factors, 1.0, fit.objective.parametrization.is_free),
            type(self.manifold).__name__,
            reason if reason.converged else StopReason.UNFINISHED,
            {"iteration": np.zeros(1, np.int64), "residual": np.array([fit.relative_residual])},
            False,
            data.row_labels,
            data.column_labels,
        )
