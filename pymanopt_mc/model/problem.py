"""The completion cost as a ready `pymanopt.Problem`."""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.dense import factored_svd
from pymanopt_mc.manifolds.column_space import ColumnSpace
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.model.initial import read_initial
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.optimizers.stopping import Convergence, StopReason
from pymanopt_mc.problems.adapter import ObjectiveProblem, make_objective
from pymanopt_mc.problems.starts import starting_factors
from pymanopt_mc.randomness import RandomState, generator
from pymanopt_mc.sampling.convert import as_observed

# About what Pymanopt's optimizers reach with their default settings.
_SOLVED = Convergence(tolerance=1e-6)


class CompletionProblem(ObjectiveProblem):
    """The problem of `make_objective`, with starting points and a way back to a Completion.

    Unlike a plain `pymanopt.Problem` it can be pickled, and it has the line polynomial that
    `ExactLineSearchCG` and `ExactLineSearcher` minimise.

    Args:
        manifold: One of this package's manifolds.
        observations: Observations, or anything that `as_observations` takes.
        regularization: The penalty's weight, as in `make_objective`.
        preconditioner: A function of point and tangent vector. By default `ColumnSpace` has
            RTRMC's, and the other manifolds need none.
    """

    def __init__(
        self,
        manifold: Any,
        observations: Any,
        regularization: float = 0.0,
        *,
        preconditioner: Any = None,
    ) -> None:
        self.observations = as_observed(observations)
        self._options = regularization, preconditioner
        super().__init__(
            make_objective(manifold, self.observations, regularization), preconditioner
        )

    def __getstate__(self) -> tuple[Any, ...]:
        return self.manifold, self.observations, *self._options

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        CompletionProblem.__init__(self, *state[:3], preconditioner=state[3])

    def initial_point(
        self, initial: str | Completion = "spectral", *, random_state: RandomState = 0
    ) -> Any:
        """Return a starting point.

        Args:
            initial: "spectral" for the data's leading subspaces, refined by least squares;
                "random"; or a Completion, which is cut or extended to the manifold's rank.
            random_state: The seed.
        """
        given, rng = read_initial(initial, self.observations), generator(random_state, "start")
        factors = starting_factors(self.observations._sampling, self.manifold._k, given, rng)
        if isinstance(self.manifold, ColumnSpace):
            return factored_svd(*factors)[0]
        return self.manifold.from_factors(*factors)

    def completion(self, point: Any) -> Completion:
        """The model at a point. It counts as converged if the residual or the gradient is small."""
        data, fit = self.observations, self._functions._at(point)
        if not np.isfinite(fit.cost):
            raise ValueError("the cost is not finite at this point")
        reason = _SOLVED.check(fit, None) or _SOLVED.at_rest(fit)
        return Completion(
            Posterior.around(data._sampling, fit.factors, 1.0),
            type(self.manifold).__name__,
            reason if reason.converged else StopReason.UNFINISHED,
            {"iteration": np.zeros(1, np.int64), "residual": np.array([fit.relative_residual])},
            False,
            data.row_labels,
            data.column_labels,
        )
