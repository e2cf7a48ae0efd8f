"""Following a run: its history, its budget, and whoever watches it."""

import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.errors import check_count, check_number
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.optimizers.stopping import Convergence, StopReason
from pymanopt_mc.problems.evaluation import CostAtPoint

E = TypeVar("E", bound=CostAtPoint)
History = dict[str, NDArray[Any]]

_NOT_FINITE = (
    "If a loss or cost of your own is defined only for some X, start where it is (initial= takes "
    "a pair of factors), or write it in terms of a link such as exp(X)."
)


@dataclass(frozen=True)
class Iterate:
    """What a callback receives after each step. It stops the run by returning True.

    Attributes:
        iteration: The number of steps taken.
        time: The seconds since the run began.
        cost: The cost.
        residual: The residual's norm over the data's; NaN for a cost of the user's own.
        gradient_norm: The norm of the Riemannian gradient.
        step_size: The norm of the step.
        rank: The number of components; 0 for a cost of the user's own.
        beta: The weight of the last direction in this one; 0 at a restart, and in a method that
            is not conjugate gradients.
    """

    iteration: int
    time: float
    cost: float
    residual: float
    gradient_norm: float
    step_size: float
    rank: int
    beta: float
    _point: Callable[[], Any] = field(repr=False)

    @property
    def point(self) -> Any:
        """The point: of the manifold under an optimizer, (left, right) under `complete`."""
        return self._point()


class ConjugateStep(float):
    """The size of a step of conjugate gradients, with the β of its direction."""

    beta: float

    @classmethod
    def of(cls, size: float, beta: float) -> "ConjugateStep":
        """Join the two."""
        step = cls(size)
        step.beta = beta
        return step


Callback = Callable[[Iterate], object]
_COLUMNS = [column.name for column in fields(Iterate) if not column.name.startswith("_")]


def _zeros(factor: Matrix, counts: NDArray[np.integer]) -> Vector:
    return np.zeros(factor.shape[1])


@dataclass(frozen=True)
class Snapshot:
    """An iterate in the user's terms, which need not be those in which its cost is computed.

    Attributes:
        point: Makes the point that a callback gets; under `complete`, (left, right) in the data's
            own units.
        rank: The number of components.
        residual: The residual's norm over the data's.
        model: Under `complete`, makes the posterior.
        blank_row: From such a factor and its rows' counts, what the model gives an empty row.
        standardized: Whether the model has each column in units of its own.
    """

    point: Callable[[], Any]
    rank: int
    residual: float
    model: Callable[[], Any] = lambda: None
    blank_row: Callable[[Matrix, NDArray[np.integer]], Vector] = _zeros
    standardized: bool = False


Watcher = Callable[[Iterate, Snapshot], None]


class Monitor:
    """Records the steps of a run, through all of its stages, and ends it when its budget does.

    Args:
        show: Makes the snapshot of a point for which `record` is given none.
        watchers: They see the start and every step.
    """

    def __init__(
        self,
        max_iterations: int,
        max_time: float | None,
        callback: Callback | None,
        show: Callable[[Any], Snapshot],
        watchers: Sequence[Watcher] = (),
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one Iterate, not {callback!r}")
        self.max_iterations = check_count("max_iterations", max_iterations)
        unlimited = max_time is None or max_time == np.inf
        self._max_time = np.inf if unlimited else check_number("max_time", max_time)
        self._callback, self._show, self._watchers = callback, show, watchers
        self._view: Callable[[Snapshot], Snapshot] = lambda snapshot: snapshot
        self._began = time.perf_counter()
        self._rows: list[tuple[float, ...]] = []
        self._interrupted = self.has_beta = False

    @property
    def iterations(self) -> int:
        """The number of steps taken."""
        return max(len(self._rows) - 1, 0)

    @property
    def elapsed(self) -> float:
        """The seconds since the run began."""
        return time.perf_counter() - self._began

    @property
    def history(self) -> History:
        """An array for each of an iterate's numbers, from the starting point on."""
        columns = zip(*self._rows, strict=True)
        named = zip(_COLUMNS, columns, strict=False)
        return {name: np.array(column) for name, column in named if name != "beta" or self.has_beta}

    def aside(self) -> "Monitor":
        """A monitor for a fit that is no part of the history, with the time that is left."""
        return Monitor(
            self.max_iterations, max(self._max_time - self.elapsed, 0.0), None, self._show
        )

    def record(
        self, here: CostAtPoint, step_size: float | None, snapshot: Snapshot | None = None
    ) -> None:
        """Note a step, or with no step size a stage's start, of which only the first is kept."""
        self.note(here.cost, here.gradient_norm, step_size, lambda: snapshot or self._show(here))

    def note(
        self,
        cost: float,
        gradient_norm: float,
        step_size: float | None,
        show: Callable[[], Snapshot],
    ) -> None:
        """`record`, for a loop that has no manifold."""
        where = "the starting point" if step_size is None else f"iteration {len(self._rows)}"
        if not (math.isfinite(cost) and math.isfinite(gradient_norm)):
            raise ValueError(f"the cost or its gradient is not finite at {where}. {_NOT_FINITE}")
        if step_size is None and self._rows:
            return
        shown = self._view(show())
        numbers = cost, shown.residual, gradient_norm, float(step_size or 0.0), shown.rank
        self.has_beta |= isinstance(step_size, ConjugateStep)
        row = len(self._rows), self.elapsed, *numbers, getattr(step_size, "beta", 0.0)
        iterate = Iterate(*row, shown.point)
        self._rows.append(row)
        for watcher in self._watchers:
            watcher(iterate, shown)
        if step_size is not None and self._callback is not None:
            answer = self._callback(iterate)
            self._interrupted = isinstance(answer, (bool, np.bool_)) and bool(answer)

    def trial(self) -> Callable[[], None]:
        """Begin a trial from the last iterate, and return the function that rejects it.

        As in a trust region, rejected steps still count, but the history shows the iterate that
        stayed. A watcher that must forget them has a method `trial` too.
        """
        first = len(self._rows)
        others = [each.trial() for each in self._watchers if hasattr(each, "trial")]

        def reject() -> None:
            kept, size = self._rows[first - 1], _COLUMNS.index("step_size")
            for at, row in enumerate(self._rows[first:], first):
                self._rows[at] = *row[:2], *kept[2:size], 0.0, *kept[size + 1 :]
            for other in others:
                other()

        return reject

    @contextmanager
    def at_most(self, steps: int) -> Iterator[None]:
        """Lower the budget for the length of a stage."""
        whole = self.max_iterations
        self.max_iterations = min(whole, self.iterations + steps)
        try:
            yield
        finally:
            self.max_iterations = whole

    @contextmanager
    def viewed(self, view: Callable[[Snapshot], Snapshot]) -> Iterator[None]:
        """Put the snapshots in the user's terms, for the length of a fit to transformed data."""
        before, self._view = self._view, view
        try:
            yield
        finally:
            self._view = before

    def exhausted(self) -> StopReason | None:
        """Why no further step may be taken, if none may."""
        if self._interrupted:
            return StopReason.CALLBACK
        if self.iterations >= self.max_iterations:
            return StopReason.MAX_ITERATIONS
        return StopReason.MAX_TIME if self.elapsed >= self._max_time else None

    def follow(
        self, steps: Iterable[tuple[E, float | None]], rules: Convergence
    ) -> tuple[E, StopReason]:
        """Take steps until a rule or the budget ends them.

        Args:
            steps: The start with None, then each new point with the size of its step. They end
                when no step lowers the cost.
            rules: When the descent has arrived.
        """
        before = None
        for here, step_size in steps:
            self.record(here, step_size)
            if reason := rules.check(here, before) or self.exhausted():
                return here, reason
            before = here.cost
        return here, rules.at_rest(here)
