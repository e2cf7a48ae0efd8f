"""Pymanopt's trust regions under this package's monitor and stopping rules."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from pymanopt.optimizers import TrustRegions

from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.optimizers.stopping import Convergence, StopReason
from pymanopt_mc.problems.objective import Evaluation


class _Bridge(TrustRegions):  # type: ignore[misc]
    """TrustRegions has no callback, but it asks after every iteration whether to stop.

    It evaluates the cost at each trial point, and the gradient only at those that it accepts.
    """

    def __init__(self, start: Evaluation, monitor: Monitor, rules: Convergence) -> None:
        # Pymanopt's allowance for rounding is absolute, and passes any step once a cost is small.
        super().__init__(verbosity=0, rho_regularization=0.0)
        self.monitor, self.rules = monitor, rules
        self.here = self.trial = self.before = start
        self.step_size = self.promise = 0.0
        self.reason: StopReason | None = None

    def cost(self, point: Any) -> float:
        self.trial = self.here if point is self.here.point else self.here.at(point)
        return self.trial.cost

    def gradient(self, point: Any) -> Any:
        self.here = self.trial
        return self.here.gradient

    def _truncated_conjugate_gradient(self, problem: Any, x: Any, *arguments: Any) -> Any:
        solved = super()._truncated_conjugate_gradient(problem, x, *arguments)
        self.step_size = float(problem.manifold.norm(x, solved[0]))
        self.promise = -float(problem.manifold.inner_product(x, self.here.gradient, solved[0]))
        return solved

    def _check_stopping_criterion(self, **_: Any) -> StopReason | None:
        here, before, self.before = self.here, self.before, self.here
        accepted = here is not before
        self.monitor.record(here, self.step_size * accepted)
        # A step that fails though it promised no more than rounding hides cannot be bettered.
        rounding = EPSILON * here.sampling.norm * np.sqrt(2 * here.cost)
        if not (accepted or self.promise > rounding) or not here.gradient_norm:
            self.reason = self.rules.check(here, None) or self.rules.at_rest(here)
        elif accepted:
            self.reason = self.rules.check(here, before.cost)
        self.reason = self.reason or self.monitor.exhausted()
        return self.reason


def trust_regions(
    start: Evaluation,
    monitor: Monitor,
    rules: Convergence,
    hessian: Callable[[Evaluation, Any], Any],
    precondition: Callable[[Evaluation, Any], Any],
    max_inner: int,
) -> tuple[Evaluation, StopReason]:
    """Minimise with radii up to the manifold's `typical_dist`, starting at an eighth of it."""
    monitor.record(start, None)
    if reason := rules.check(start, None) or monitor.exhausted():
        return start, reason
    if not start.manifold.dim or not start.gradient_norm:
        return start, StopReason.GRADIENT
    bridge: Any = _Bridge(start, monitor, rules)
    problem = SimpleNamespace(
        manifold=start.manifold,
        cost=bridge.cost,
        riemannian_gradient=bridge.gradient,
        riemannian_hessian=lambda _, vector: hessian(bridge.here, vector),
        preconditioner=lambda _, vector: precondition(bridge.here, vector),
    )
    # Pymanopt rejects a step whose ratio of gains is 0/0, and need not warn of it.
    with np.errstate(invalid="ignore", divide="ignore"):
        bridge.run(problem, initial_point=start.point, mininner=0, maxinner=max_inner)
    return bridge.here, bridge.reason
