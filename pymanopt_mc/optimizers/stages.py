"""Descent on a loss that is approached through smoother ones."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.optimizers.stopping import Convergence, StopReason
from pymanopt_mc.problems.objective import Evaluation

Steps = Iterable[tuple[Evaluation, float | None]]
Descent = Callable[[Evaluation], Steps]


def follow_stages(
    monitor: Monitor, here: Evaluation, descent: Descent, rules: Convergence
) -> tuple[Evaluation, StopReason]:
    """Descend on each of the loss's stages in turn. Most losses have only one."""
    loss = here.objective.loss.smoothed(here.factors)
    while True:
        here, stage_rules = here.under(loss), rules
        if not (is_last := loss.sharpened(here.factors) is None):
            rough = loss.stage_gain / (2 * abs(here.cost) or 1.0)
            stage_rules = replace(rules, stagnation=max(rough, rules.stagnation))
        steps = descent(here)
        del here  # the start's arrays need not outlive the first step
        here, reason = monitor.follow(steps, stage_rules)
        sharper = loss.sharpened(here.factors)
        if reason is StopReason.RESIDUAL or (is_last and sharper is None):
            return here, reason
        if ended := monitor.exhausted():
            return here, ended
        loss = sharper or loss
