"""What a method is, what it is given, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.methods.support import empty_parts, too_few_entries
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.model.contract import Model
from pymanopt_mc.model.least_squares import model_around
from pymanopt_mc.optimizers.monitor import Snapshot
from pymanopt_mc.optimizers.stopping import Convergence, StopReason
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.problems.starts import starting_factors
from pymanopt_mc.sampling import ObservedData, Sampling, Transposed
from pymanopt_mc.sampling.complex import matrix_type
from pymanopt_mc.sampling.convert import as_observed
from pymanopt_mc.sampling.labels import Labels

# The default budget of a method, and of one that has many stages or starts.
ITERATIONS, STAGED_ITERATIONS = 1000, 10_000
# The reciprocal of a smaller scale would overflow.
_LEAST_SCALE = 1e-300
# The line polynomial holds high powers of the weights, which must stay within range.
_MOST_WEIGHT = 1e20
# So must those of the values, where they are not rescaled.
_MOST_UNSCALED = 1e40


# Where a descent at a fixed rank has ended, and why.
Arrival = tuple[Evaluation, StopReason]


def factors_of(here: Evaluation) -> Factors:
    """The pair (left, right) of an iterate, whose cost may be on the transpose."""
    return here.factors[::-1] if isinstance(here.sampling, Transposed) else here.factors


def _is_free(here: Evaluation) -> bool:
    """Whether the manifold holds every matrix of its rank."""
    freedom = here.rank * (sum(here.sampling.shape) - here.rank)
    return here.objective.parametrization.is_free or bool(here.manifold.dim == freedom)


class Outcome(NamedTuple):
    """A finished fit.

    Attributes:
        remarks: What the user must be warned of about the data.
        standardized: Whether each column was fitted in units of its own.
        labels: The model's, if it has rows or columns that the data lack.
        is_iterate: Whether any iterate would be a whole result, so that validation may choose one.
    """

    posterior: Model
    reason: StopReason
    remarks: Sequence[str] = ()
    standardized: bool = False
    labels: tuple[Labels, Labels] | None = None
    is_iterate: bool = True


@dataclass(frozen=True)
class Method:
    """All that `complete` needs to know of a method.

    Attributes:
        fit: Takes a Task, a Monitor and the rank. Its keyword-only parameters are the options.
        needs_rank: Whether the user must give the rank.
        keeps_rank: Whether a given rank is the fit's, and so decides the memory.
        rules: The fields of `Convergence`, beyond the tolerance, that are options too.
        iterations: From the options to the default of `max_iterations`.
        prepare: From the `data` argument and the options to observations and the options of `fit`.
        rescales: From those options to whether the fit may work on the data at unit RMS.
    """

    fit: Callable[..., Outcome]
    needs_rank: bool = True
    keeps_rank: bool = False
    rules: Sequence[str] = ("stagnation",)
    iterations: Callable[[Mapping[str, Any]], int] = lambda _: ITERATIONS
    prepare: Callable[[Any, dict[str, Any]], tuple[ObservedData, dict[str, Any]]] = (
        lambda data, options: (as_observed(data), options)
    )
    rescales: Callable[[Mapping[str, Any]], bool] = lambda _: True


@dataclass(frozen=True)
class Task:
    """What stays fixed during one call of `complete`.

    Attributes:
        data: The training entries, with their labels.
        sampling: The same, divided by `unit`.
        unit: The entries' RMS, or 1 under a loss or a method that depends on the scale.
        initial: The name of a start, or factors in the data's own units.
        earlier: The result that `initial` comes from, if it does.
        validated: Whether held-out entries choose among the iterates.
        best: Gives the iterate that they prefer so far, if any.
        whole: Where a method puts the function that makes a whole model of an iterate's, so that a
            checkpoint knows a table's levels and bounds.
    """

    data: ObservedData
    sampling: Sampling
    unit: float
    initial: str | Factors
    rules: Convergence
    rng: np.random.Generator
    earlier: Completion | None = None
    validated: bool = False
    best: Callable[[], Snapshot | None] = lambda: None
    whole: list[Callable[[Model], Model]] = field(default_factory=lambda: [lambda model: model])

    @classmethod
    def of(
        cls,
        data: ObservedData,
        initial: str | Factors,
        rules: Convergence,
        rng: np.random.Generator,
        rescale: bool = True,
    ) -> Self:
        """Bring the data to an RMS of 1, if they are to be rescaled."""
        # The largest value comes first, since squares of the raw ones may overflow.
        largest = max(data._sampling.extremes()[0] or 1.0, _LEAST_SCALE)
        bounded = data._sampling.scaled(1 / largest)
        if not 1 / _MOST_WEIGHT <= (weight := bounded.total_weight / bounded.size) <= _MOST_WEIGHT:
            raise ValueError(
                f"the weights have a mean of {weight:g}, too extreme to compute with; "
                "multiply them by a constant that brings it nearer to 1"
            )
        if not rescale:
            if not 1 / _MOST_UNSCALED <= largest <= _MOST_UNSCALED:
                raise ValueError(
                    f"this fit keeps the data's scale, and values up to {largest:g} are too "
                    "extreme to compute with; bring them nearer to 1"
                )
            return cls(data, data._sampling, 1.0, initial, rules, rng)
        rms = bounded.norm / np.sqrt(bounded.total_weight) or 1.0
        sampling = bounded.scaled(1 / rms)
        sampling.norm = float(bounded.norm / rms)  # spares a pass
        return cls(data, sampling, float(largest * rms), initial, rules, rng)

    @property
    def scaled_initial(self) -> str | Factors:
        """`initial`, in the units of `sampling`."""
        initial = self.initial
        return initial if isinstance(initial, str) else (initial[0], initial[1] / self.unit)

    @property
    def dtype(self) -> type:
        """Float or complex: the matrix's type."""
        return matrix_type(self.sampling)

    def from_factors(self, factors: Factors) -> Self:
        """The same task from another start, which is in the units of `sampling`."""
        return replace(self, initial=(factors[0], factors[1] * self.unit))

    def start(self, rank: int) -> Factors:
        """The starting factors at a rank."""
        return starting_factors(self.sampling, rank, self.scaled_initial, self.rng)

    def snapshot(self, here: Evaluation) -> Snapshot:
        """An iterate of a cost on `sampling`, or on its transpose."""
        left, right = factors_of(here)
        is_free = _is_free(here)
        return Snapshot(
            lambda: (left.copy(), right * self.unit),
            here.rank,
            here.relative_residual,
            lambda: model_around(self.sampling, (left, right), self.unit, is_free),
        )

    def outcome(self, here: Evaluation, reason: StopReason) -> Outcome:
        """The result of a fit of fixed rank that ended at this iterate."""
        remarks = empty_parts(self.sampling, "zeros") + too_few_entries(self.sampling, here.rank)
        return Outcome(self.snapshot(here).model(), reason, remarks * _is_free(here))
