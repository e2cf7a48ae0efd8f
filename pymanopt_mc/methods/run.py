"""What a recipe works with: the data at unit scale, a start, and a monitor that serves the user."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.optimizers.monitor import Iterate, Monitor
from pymanopt_mc.optimizers.stopping import Convergence, StopReason
from pymanopt_mc.problems.evaluation import Fit
from pymanopt_mc.problems.starts import starting_factors
from pymanopt_mc.sampling import ObservedData
from pymanopt_mc.sampling.seam import Indices, Transposed

F = TypeVar("F", bound=Fit)
Outcome = tuple[Fit, StopReason]

# The reciprocal of a smaller scale would overflow.
_LEAST_SCALE = 1e-300
# The line polynomial holds high powers of the weights, which must stay within range.
_MOST_WEIGHT = 1e20


class Run(Monitor):
    """One call of `complete`.

    Attributes:
        sampling: The entries, with the columns divided by `units`: at first by their common RMS.
        initial: The name of a start, or factors in the data's own units.
        posterior: Makes the model from a fit and `units`, if the recipe has its own way.
        blank_row: From a factor and its rows' counts, what that model gives an empty row.
        remarks: What the user must be warned of about the data.
    """

    def __init__(
        self,
        data: ObservedData,
        method: str,
        initial: str | Factors,
        rules: Convergence,
        rng: np.random.Generator,
        **budget: Any,
    ) -> None:
        super().__init__(**budget)
        self.data, self.method, self.initial, self.rules, self.rng = (
            data,
            method,
            initial,
            rules,
            rng,
        )
        # The largest value comes first, since squares of the raw ones may overflow.
        largest = max(data._sampling.extremes()[0] or 1.0, _LEAST_SCALE)
        bounded = data._sampling.scaled(1 / largest)
        if not 1 / _MOST_WEIGHT <= (weight := bounded.total_weight / bounded.size) <= _MOST_WEIGHT:
            raise ValueError(
                f"the weights have a mean of {weight:g}, too extreme to compute with; "
                "multiply them by a constant that brings it nearer to 1"
            )
        rms = bounded.norm / np.sqrt(bounded.total_weight) or 1.0
        self.sampling = bounded.scaled(1 / rms)
        self.sampling.norm = float(bounded.norm / rms)  # spares a pass
        self.units: Vector = np.full(data.shape[1], largest * rms)
        self.standardized = False
        self.posterior: Callable[[Any, Vector], Posterior] | None = None
        self.blank_row: Callable[[Matrix, Indices], Vector] = lambda F, _: np.zeros(F.shape[1])
        self.watchers: list[Callable[[Iterate, Fit], None]] = []
        self.remarks: list[str] = []
        self.extra_history: dict[str, list[float]] = {}

    def given_factors(self) -> Factors | None:
        """The factors to start from, in the working units, if the user gave any."""
        if isinstance(self.initial, str):
            return None
        return self.initial[0], self.initial[1] / self.units[:, None]

    def start(self, rank: int) -> Factors:
        """The starting factors at a rank."""
        initial = self.initial if isinstance(self.initial, str) else self.given_factors()
        assert initial is not None
        return starting_factors(self.sampling, rank, initial, self.rng)

    def descend(self, steps: Iterable[tuple[F, float | None]]) -> tuple[F, StopReason]:
        """Follow steps until the user's rules end them."""
        return self.follow(steps, self.rules)

    def _upright(self, fit: Fit) -> Factors:
        return fit.factors[::-1] if isinstance(fit.sampling, Transposed) else fit.factors

    def _model(self, fit: Fit) -> Posterior:
        if self.posterior is not None:
            return self.posterior(fit, self.units)
        return Posterior.around(self.sampling, self._upright(fit), float(self.units[0]))

    def shown_point(self, here: Fit) -> Factors:
        left, right = self._upright(here)
        return left.copy(), right * self.units[:, None]

    def watch(self, iterate: Iterate, here: Fit) -> None:
        for watcher in self.watchers:
            watcher(iterate, here)

    def completion(self, fit: Fit, reason: StopReason) -> Completion:
        """The result for the user."""
        history = self.history | {name: np.array(c) for name, c in self.extra_history.items()}
        labels = self.data.row_labels, self.data.column_labels
        return Completion(
            self._model(fit), self.method, reason, history, self.standardized, *labels
        )
