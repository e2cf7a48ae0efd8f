"""Why a run stops, by rules that do not depend on the scale of the data."""

from dataclasses import dataclass
from enum import StrEnum

from pymanopt_mc.errors import ConvergenceWarning, check_number, warn
from pymanopt_mc.problems.evaluation import CostAtPoint

# Low enough that the whole matrix is right to 1e-10, and well clear of rounding.
TOLERANCE = 1e-12
GRADIENT_TOLERANCE = 1e-8
# A change of the cost that rounding can account for.
STAGNATION = 1e-13
# If a step could remove only this much of the residual, rounding accounts for the gradient.
_ROUNDING_RESIDUAL = 1e-13
# A point is stationary if a Gauss-Newton step would gain less than this fraction of the cost, or
# less than this many times what the stagnation rule forgoes.
_NEGLIGIBLE_GAIN, _GAIN_PER_STAGNATION = 1e-6, 1e3


class StopReason(StrEnum):
    """Why a run ended. It is a string, such as "residual"; the first three mean convergence.

    Attributes:
        RESIDUAL: The residual fell below the tolerance.
        GRADIENT: The gradient vanished.
        STAGNATION: The fit stopped changing.
        STALLED: No step lowers the cost, though the gradient has not vanished.
        MAX_ITERATIONS: The limit on iterations was reached.
        MAX_TIME: The time ran out.
        CALLBACK: The callback stopped the run.
        UNFINISHED: The model is a checkpoint, or was made from a point that is no solution.
    """

    RESIDUAL = "residual"
    GRADIENT = "gradient"
    STAGNATION = "stagnation"
    STALLED = "stalled"
    MAX_ITERATIONS = "max_iterations"
    MAX_TIME = "max_time"
    CALLBACK = "callback"
    UNFINISHED = "unfinished"

    @property
    def converged(self) -> bool:
        """Whether the result is a solution."""
        return self in (StopReason.RESIDUAL, StopReason.GRADIENT, StopReason.STAGNATION)

    @property
    def message(self) -> str:
        """What happened and, if the run stopped short, what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    StopReason.RESIDUAL: "The residual fell below the tolerance.",
    StopReason.GRADIENT: "The gradient vanished.",
    StopReason.STAGNATION: "The fit stopped changing.",
    StopReason.STALLED: (
        "No step lowers the cost, though the gradient has not vanished. Try a lower rank or "
        'method="auto"; for a cost of your own, check its gradient.'
    ),
    StopReason.MAX_ITERATIONS: (
        "The limit on iterations was reached. Raise max_iterations, or try a lower rank, a penalty "
        'or method="auto".'
    ),
    StopReason.MAX_TIME: "The time ran out. Raise max_time, or go on from this result.",
    StopReason.CALLBACK: "The callback stopped the run. To go on, start from this result.",
    StopReason.UNFINISHED: "This point was taken from a run that had not ended; go on from it.",
}


def warn_unless_converged(reason: StopReason, iterations: int, message: str = "") -> None:
    """Tell the user of a run that stopped short."""
    if not reason.converged:
        message = f"not converged after {iterations} iterations. {message or reason.message}"
        warn(message, ConvergenceWarning)


@dataclass(frozen=True)
class Convergence:
    """The rules by which a descent has arrived.

    Attributes:
        tolerance: On the relative residual.
        gradient_tolerance: On the evaluation's `stationarity`.
        stagnation: On a step's |1 − √(f / f_before)|, Vandereycken's eq. (27).
    """

    tolerance: float = TOLERANCE
    gradient_tolerance: float = GRADIENT_TOLERANCE
    stagnation: float = STAGNATION

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_number(name, value)

    def check(self, here: CostAtPoint, cost_before: float | None) -> StopReason | None:
        """Judge a point, given the cost before the step that led to it, if one did."""
        if here.relative_residual <= self.tolerance:
            return StopReason.RESIDUAL
        if cost_before is None:
            return None
        change = abs(cost_before - here.cost) / (2 * abs(cost_before) or 1.0)
        if here.is_stationary(self.gradient_tolerance, change):
            return StopReason.GRADIENT
        return self.at_rest(here) if change < self.stagnation else None

    def at_rest(self, here: CostAtPoint) -> StopReason:
        """Tell a minimum from a stall, at a point from which the cost no longer falls."""
        if here.stationarity <= self.gradient_tolerance:
            return StopReason.GRADIENT
        negligible = max(_NEGLIGIBLE_GAIN, _GAIN_PER_STAGNATION * self.stagnation)
        removable = min(here.stationarity, 1.0) * here.relative_residual
        if here.stationarity**2 <= negligible or removable <= _ROUNDING_RESIDUAL:
            return StopReason.STAGNATION
        return StopReason.STALLED
