"""The completion cost as a ready `pymanopt.Problem`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.model.initial import read_initial
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.nearest import nearest_point
from pymanopt_mc.optimizers.stages import follow_stages
from pymanopt_mc.optimizers.stopping import Convergence, StopReason
from pymanopt_mc.problems.adapter import ObjectiveProblem, make_objective
from pymanopt_mc.problems.choice import specimen
from pymanopt_mc.problems.eliminated import Eliminated
from pymanopt_mc.problems.losses import SquaredLoss
from pymanopt_mc.problems.recent import copied
from pymanopt_mc.problems.stock import StockPSD, mirrored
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
        observations: Observations, or anything that `as_observations` takes.
        regularization: The penalty's weight, as in `make_objective`.
        preconditioner: A function of point and tangent vector. By default `ColumnSpace` and
            `Grassmann` have RTRMC's, `PSDFixedRank` divides by YᵀY, and a `Product` weighs its
            factors.
        loss: As in `make_objective`.
        factors: As in `make_objective`.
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
        """
        given, rng = read_initial(initial, self.observations), generator(random_state, "start")
        objective = self._functions._objective
        with single_threaded_blas():
            factors = self._starting_factors(given, rng)
            point = nearest_point(objective.parametrization, factors, rng)
            is_spectral = isinstance(given, str) and given == "spectral"
            if not is_spectral or objective.loss.smoothed(factors) is objective.loss:
                return copied(point)
            # Pymanopt's own optimizers know of no stages, and would stall at the first kink.
            monitor = Monitor(_STAGE_STEPS, None, None, lambda _: Snapshot(tuple, 0, np.nan))
            here, _ = follow_stages(monitor, objective.at(point), conjugate_gradients, _ROUGH)
            return copied(here.point)

    def _starting_factors(self, given: str | Factors, rng: np.random.Generator) -> Factors:
        objective, sampling = self._functions._objective, self.observations._sampling
        parametrization, loss, point = (
            objective.parametrization,
            objective.loss,
            specimen(self.manifold),
        )
        if isinstance(parametrization, Eliminated):
            return SquaredLoss(sampling).start(point.shape[1], given, rng)
        rank = min(objective.at(point).rank, *sampling.shape)
        if isinstance(parametrization, StockPSD):
            loss = replace(loss, sampling=mirrored(sampling, rank))  # type: ignore[type-var]
        return loss.start(rank, given, rng)

    def completion(self, point: Any) -> Completion:
        """The model at a point. It counts as converged if the residual or the gradient is small."""
        data, fit = self.observations, self._functions._at(point)
        if not np.isfinite(fit.cost):
            raise ValueError("the cost is not finite at this point")
        fit = fit.under(fit.objective.loss.settled(fit.factors))
        reason = _SOLVED.check(fit, None) or _SOLVED.at_rest(fit)
        sampling = data._sampling
        if not fit.objective.parametrization.is_free:
            # Constraints can determine a line that has no entries, so it must not count as empty.
            sampling = sampling.scaled(1.0)
            rows, columns = (np.maximum(counts, 1) for counts in data._sampling.counts)
            sampling.size, sampling.counts = data._sampling.size, (rows, columns)
        return Completion(
            Posterior.around(sampling, fit.factors, 1.0),
            type(self.manifold).__name__,
            reason if reason.converged else StopReason.UNFINISHED,
            {"iteration": np.zeros(1, np.int64), "residual": np.array([fit.relative_residual])},
            False,
            data.row_labels,
            data.column_labels,
        )
