"""The exact line search as a Pymanopt optimizer, and as a line searcher for Pymanopt's own."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from pymanopt_mc.errors import check_count
from pymanopt_mc.optimizers import stopping
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients, named_rule
from pymanopt_mc.optimizers.line_search import InterpolatingSearch, exact_search
from pymanopt_mc.optimizers.monitor import Callback, History, Iterate, Monitor, Snapshot
from pymanopt_mc.optimizers.stages import Steps, follow_stages
from pymanopt_mc.optimizers.stopping import Convergence, StopReason, warn_unless_converged
from pymanopt_mc.problems.adapter import ObjectiveProblem
from pymanopt_mc.problems.evaluation import Budget, BudgetSpent, CostAtPoint
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.problems.plain import PlainCost
from pymanopt_mc.problems.recent import copied
from pymanopt_mc.threads import single_threaded_blas

T = TypeVar("T")
_SPENT = "The limit on evaluations of the cost was reached. Raise max_cost_evaluations."


@dataclass
class ExactLineSearchResult(OptimizerResult):  # type: ignore[misc]
    """Pymanopt's result, with more to tell.

    Attributes:
        stop_reason: Why the run ended.
        history: An array for each number of an `Iterate`, from the starting point on.
    """

    point: Any
    cost: float
    iterations: int
    stopping_criterion: str
    time: float
    stop_reason: StopReason = field(kw_only=True)
    history: History = field(kw_only=True, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the point is a solution."""
        return self.stop_reason.converged


class ExactLineSearchCG(Optimizer):  # type: ignore[misc]
    """Conjugate gradients that step to the minimum along each curve.

    On a `CompletionProblem` with the squared loss, the step minimises the line polynomial. On any
    other `pymanopt.Problem` it is found by interpolation. The problem's preconditioner is used.

    Args:
        beta_rule: "PolakRibiere" (never negative), "FletcherReeves", "HestenesStiefel",
            "HagerZhang" or "LiuStorey", as in Pymanopt; or "SteepestDescent".
        tolerance: Stop at this residual, relative to the data, on a `CompletionProblem`.
        gradient_tolerance: Stop at this gradient norm: relative to the residual on a
            `CompletionProblem`, and otherwise to the first gradient.
        stagnation: Stop when a step changes the root of the cost by less than this fraction.
        callback: Gets an `Iterate` after each step, and stops the run by returning True.
        max_time: In seconds.
        max_iterations: The most steps to take.
        min_gradient_norm: Pymanopt's absolute rule; off by default, as it depends on scale.
        min_step_size: Likewise.
        max_cost_evaluations: The most points at which to evaluate the cost: the start, and every
            trial of a search.
        verbosity: 1 prints the outcome, and 2 each step.
        log_verbosity: From 1 on, the result's `log` keeps every point.

    Raises:
        ValueError: If the rule is unknown, or a limit is not a valid number.

    Example:
        >>> data = mc.synthetic.low_rank(40, 50, 2, oversampling=5).observations
        >>> problem = mc.CompletionProblem(mc.FixedRankThreeFactor(40, 50, 2), data)
        >>> mc.ExactLineSearchCG("HagerZhang").run(problem).converged
        True
    """

    def __init__(
        self,
        beta_rule: str = "PolakRibiere",
        *,
        tolerance: float = stopping.TOLERANCE,
        gradient_tolerance: float = stopping.GRADIENT_TOLERANCE,
        stagnation: float = stopping.STAGNATION,
        callback: Callback | None = None,
        max_time: float = np.inf,
        max_iterations: int = 1000,
        min_gradient_norm: float = 0.0,
        min_step_size: float = 0.0,
        max_cost_evaluations: float = np.inf,
        verbosity: int = 0,
        log_verbosity: int = 0,
    ) -> None:
        self._rule = named_rule(beta_rule)
        super().__init__(
            max_time=max_time,
            max_iterations=max_iterations,
            min_gradient_norm=min_gradient_norm,
            min_step_size=min_step_size,
            max_cost_evaluations=max_cost_evaluations,
            verbosity=verbosity,
            log_verbosity=log_verbosity,
        )
        self._beta_rule, self._callback = beta_rule, callback
        self._rules = Convergence(tolerance, gradient_tolerance, stagnation)

    def run(self, problem: Any, *, initial_point: Any = None) -> ExactLineSearchResult:
        """Minimise a cost. A run that stops short gives a `ConvergenceWarning`.

        Args:
            problem: A `CompletionProblem`, or any other `pymanopt.Problem`.
            initial_point: The start. By default a `CompletionProblem` starts from its spectral
                point, and any other problem from a random one.

        Returns:
            Pymanopt's result, with `converged`, `stop_reason` and `history` added.

        Raises:
            ValueError: If the cost or its gradient is not finite at the start.
            TypeError: If the manifold's tangent vectors have no arithmetic.
        """
        self._initialize_log(optimizer_parameters={"beta_rule": self._beta_rule})
        monitor = _OptimizerMonitor(self)
        with single_threaded_blas():
            if initial_point is None:
                initial_point = getattr(problem, "initial_point", problem.manifold.random_point)()
            here, reason = self._descend(problem, initial_point, monitor)
            cost = here.cost
        message = reason.message
        if monitor.is_spent and reason in (StopReason.STALLED, StopReason.MAX_ITERATIONS):
            reason, message = StopReason.MAX_ITERATIONS, _SPENT
        if self._verbosity >= 1:
            print(f"Stopped after {monitor.iterations} iterations. {message}")
        warn_unless_converged(reason, monitor.iterations, message)
        history = monitor.history
        return ExactLineSearchResult(
            point=_shown(here).point(),
            cost=cost,
            iterations=monitor.iterations,
            stopping_criterion=message,
            time=monitor.elapsed,
            cost_evaluations=monitor.budget.used,
            step_size=float(history["step_size"][-1]),
            gradient_norm=here.gradient_norm,
            log=self._log,
            stop_reason=reason,
            history=history,
        )

    def _descend(
        self, problem: Any, point: Any, monitor: "_OptimizerMonitor"
    ) -> tuple[CostAtPoint, StopReason]:
        budget = monitor.budget
        if not isinstance(problem, ObjectiveProblem):
            plain = PlainCost(problem, point, budget)
            plain.first_norm = plain.gradient_norm or 1.0
            steps = conjugate_gradients(plain, self._rule, InterpolatingSearch())
            return monitor.follow(_until_spent(steps), self._rules)
        own = problem.preconditioner == problem._precondition
        precondition = None if own else problem.preconditioner

        def descent(here: Evaluation) -> Steps:
            return _until_spent(conjugate_gradients(here, self._rule, precondition=precondition))

        problem._functions._check(point)
        start = Evaluation(problem._functions._objective, copied(point), budget)
        here, reason = follow_stages(monitor, start, descent, self._rules)
        return here.under(start.objective.loss), reason


def _until_spent(steps: Iterable[T]) -> Iterator[T]:
    with suppress(BudgetSpent):
        yield from steps


def _shown(here: CostAtPoint) -> Snapshot:
    def point() -> Any:
        return here.point if isinstance(here, PlainCost) else copied(here.point)

    return Snapshot(point, here.rank, here.relative_residual)


def _as_limit(name: str, value: Any) -> int:
    """A count, which users of Pymanopt also write as 1e4 or as infinity."""
    if isinstance(value, float) and (value.is_integer() or value == np.inf):
        value = int(min(value, sys.maxsize))
    return check_count(name, value)


class _OptimizerMonitor(Monitor):
    """Adds what Pymanopt's arguments ask for: printing, the log, and its absolute rules."""

    def __init__(self, optimizer: ExactLineSearchCG) -> None:
        steps = _as_limit("max_iterations", optimizer._max_iterations)
        evaluations = _as_limit("max_cost_evaluations", optimizer._max_cost_evaluations)
        self.budget = Budget(evaluations)
        super().__init__(steps, optimizer._max_time, optimizer._callback, _shown, [self._watch])
        self._optimizer, self.has_beta = optimizer, True
        self._absolute: StopReason | None = None

    def _watch(self, iterate: Iterate, _: Snapshot) -> None:
        optimizer = self._optimizer
        if optimizer._verbosity >= 2:
            print(f"{iterate.iteration:5d}  {iterate.cost:+.16e}  {iterate.gradient_norm:.8e}")
        if optimizer._log_verbosity >= 1:
            names = "iteration", "point", "cost", "gradient_norm"
            optimizer._add_log_entry(**{name: getattr(iterate, name) for name in names})
        if iterate.gradient_norm < optimizer._min_gradient_norm:
            self._absolute = StopReason.GRADIENT
        elif iterate.iteration and iterate.step_size < optimizer._min_step_size:
            self._absolute = StopReason.STAGNATION

    @property
    def is_spent(self) -> bool:
        return self.budget.used >= self.budget.limit

    def exhausted(self) -> StopReason | None:
        spent = StopReason.MAX_ITERATIONS if self.is_spent else None
        return self._absolute or super().exhausted() or spent


class ExactLineSearcher:
    """The search of `ExactLineSearchCG`, as a `line_searcher` for Pymanopt's optimizers.

    Args:
        problem: The problem that the optimizer will run on.
    """

    def __init__(self, problem: Any) -> None:
        self._problem = problem
        self._interpolate = InterpolatingSearch()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Pymanopt copies its searcher for each run; the data and the cache must stay shared.
        return type(self)(self._problem)

    def search(
        self, objective: Any, manifold: Any, x: Any, d: Any, f0: float, df0: float
    ) -> tuple[float, Any]:
        """Find the step along a direction, as Pymanopt's optimizers ask.

        Args:
            objective: Ignored, since the problem has the cost.
            manifold: The problem's manifold.
            x: The point.
            d: The direction.
            f0: The cost at the point.
            df0: Its slope along the direction.

        Returns:
            The step's norm and the new point, or zero and x if the cost cannot fall.
        """
        if not df0 < 0:
            return 0.0, x
        found: tuple[float, Any] | None
        if isinstance(self._problem, ObjectiveProblem):
            shared = self._problem._functions
            found = exact_search(shared._at(x), d)
            point = found and shared._hand_out(found[1])
        else:
            here = PlainCost(self._problem, x)
            here.cost = float(f0)
            found = self._interpolate.descend(here, d, float(df0))
            point = found and found[1].point
        return (0.0, x) if found is None else (found[0] * float(manifold.norm(x, d)), point)
