"""The order of work: stages of conjugate gradients, between which the beliefs and rank change."""

from dataclasses import dataclass, replace

import numpy as np

from pymanopt_mc.errors import check_choice
from pymanopt_mc.linalg.arrays import Factors, Vector
from pymanopt_mc.methods.auto.beliefs import Beliefs, Stage, average_row
from pymanopt_mc.methods.auto.choices import column_units, has_offsets
from pymanopt_mc.methods.auto.doubts import doubts
from pymanopt_mc.methods.auto.growth import propose
from pymanopt_mc.methods.method import STAGED_ITERATIONS, Method, Outcome, Task
from pymanopt_mc.methods.support import empty_lines
from pymanopt_mc.model.posterior import least_noise
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.stopping import Convergence, StopReason
from pymanopt_mc.sampling import Residual, Sampling

# A stage ends when a step gains less than this share of its cost: the ridge is then out of date.
_STEP_GAIN, _LEAST_STEPS, _MOST_STEPS = 0.01, 2, 20
# A stage that changes σ² by less than the first share has got what it can from the present rank,
# and by less than the second, has converged.
_SETTLED, _CONVERGED = 0.1, 0.003
# So has a run in which σ² only drifts, by less than `_SETTLED` over this many stages.
_PATIENCE = 10
# A stage that cuts σ² to less than this share is closing in on exact data. The next ridge then
# anticipates another such fall, so that the steps are interrupted less often.
_PLUNGE = 0.02
# At once the rank may rise by the first number, by the second towards a rank that was given, or by
# the third times itself.
_FIRST_GROWTH, _GIVEN_GROWTH, _GROWTH = 8, 32, 3
# Growth goes on while it lowers the expected error by this share.
_WORTHWHILE = 0.01
# What noise alone may gain from a component, as a share of that component's parameters per entry.
_CHANCE = 0.5
# A variance this many times that of rounding the data is what rounding the fit leaves.
_ABOVE_ROUNDING = 1e3
# Offsets with more parameters per entry than this are worth a second fit without them.
_COSTLY_OFFSETS = 0.15
# Among fewer columns a row offset saves little over a free component, and distorts the first.
_LEAST_COLUMNS = 20


@dataclass(frozen=True)
class Run:
    """A task whose columns are divided by `units`, with its monitor."""

    sampling: Sampling
    units: Vector
    standardized: bool
    given: Factors | None
    rules: Convergence
    rng: np.random.Generator
    monitor: Monitor

    def snapshot(self, here: Stage) -> Snapshot:
        """An iterate in the data's own units."""
        return Snapshot(
            lambda: (here.factors[0].copy(), here.factors[1] * self.units[:, None]),
            here.rank,
            here.relative_residual,
            lambda: here.posterior(self.units),
            average_row,
            self.standardized,
        )


class _Stopped(Exception):
    """The run has met its tolerance or spent its budget."""

    def __init__(self, stage: Stage, reason: StopReason) -> None:
        self.outcome = stage, reason


def _descend(run: Run, start: Stage) -> Stage:
    """A few steps on one stage's cost."""
    before = np.inf
    for steps, (here, size) in enumerate(conjugate_gradients(start)):
        run.monitor.record(here, size, run.snapshot(here))
        if here.relative_residual <= run.rules.tolerance:
            # After a step, the caller revises the beliefs once more, for the noise and the rank.
            if steps:
                break
            raise _Stopped(here, StopReason.RESIDUAL)
        if reason := run.monitor.exhausted():
            raise _Stopped(here, reason)
        if steps >= _MOST_STEPS or (
            steps >= _LEAST_STEPS and here.cost > (1 - _STEP_GAIN) * before
        ):
            break
        before = here.cost
    return here


def _settle(run: Run, beliefs: Beliefs, change: float, least: int = 1) -> Beliefs:
    """Run at least `least` stages, until one changes the beliefs little."""
    noises = [beliefs.noise]
    while True:
        end = _descend(run, beliefs.stage())
        old, beliefs, arrived = beliefs, end.revised(), end.relative_residual <= run.rules.tolerance
        del end
        noises.append(beliefs.noise)
        # Falling leverage only means that idle components are dying, which changes no prediction.
        moved = max(abs(noises[-1] / noises[-2] - 1), beliefs.leverage - old.leverage)
        # The fewer entries are to spare, the less of the remaining way one stage covers.
        still = moved < change * (1 - beliefs.leverage)
        if (fall := beliefs.noise / noises[-2]) < _PLUNGE and not arrived:
            beliefs = replace(beliefs, noise=max(beliefs.noise * fall, least_noise(run.sampling)))
        earlier, recent = noises[:-_PATIENCE], noises[-_PATIENCE:]
        drifting = earlier and min(recent) > (1 - _SETTLED) * min(earlier)
        if drifting or (still and len(noises) > least):
            return beliefs


def _grow(run: Run, beliefs: Beliefs, cap: int, first: int, flexible: bool) -> Beliefs:
    """Add components for as long as that pays. One that may be noise stays only if it does.

    If `flexible`, the rows' offset may become a component.
    """
    sampling = beliefs.sampling
    chance = _CHANCE * sum(np.count_nonzero(counts) for counts in sampling.counts) / sampling.size
    while beliefs.rank < cap and beliefs.noise > _ABOVE_ROUNDING * least_noise(sampling):
        most = min(max(_GROWTH * beliefs.rank, first), cap - beliefs.rank)
        residual = Residual(sampling, beliefs.factors)
        new, significant, certain = propose(residual, most, beliefs.leverage, run.rng)
        if not new[0].any():
            break
        grown = beliefs.with_components(new)
        grown = _settle(run, grown.with_free_row_offset() if flexible else grown, _SETTLED, 2)
        least_gain = _WORTHWHILE if significant else max(_WORTHWHILE, chance)
        if significant == most:
            least_gain = 0.0  # the spectrum may go on above the noise
        bar = (1 - least_gain) * beliefs.expected_error
        promising = grown.rank > beliefs.rank and grown.noise < beliefs.noise
        if promising and not significant and grown.expected_error > bar:
            # Among scarce entries a true component emerges slowly.
            grown = _settle(run, grown, _CONVERGED)
        if grown.expected_error > bar:
            better = significant and grown.expected_error < beliefs.expected_error
            return grown if certain or better else beliefs
        beliefs = grown
    return beliefs


def _fit(
    run: Run, rank: int | None, offsets: int, flexible: bool = False
) -> tuple[Stage, StopReason]:
    cap = rank or min(run.sampling.shape)
    beliefs = Beliefs.first(run.sampling, offsets, run.given, cap)
    try:
        if beliefs.factors[0].size:
            beliefs = _settle(run, beliefs, _SETTLED)
        beliefs = _grow(run, beliefs, cap, min(rank or _FIRST_GROWTH, _GIVEN_GROWTH), flexible)
        return _settle(run, beliefs, _CONVERGED).stage(), StopReason.STAGNATION
    except _Stopped as stopped:
        return stopped.outcome


def _count_offsets(run: Run, offsets: bool | str) -> int:
    """0 for none, 1 for the columns' alone, and 2 for the rows' too."""
    if not (has_offsets(run.sampling) if offsets == "auto" else offsets):
        return 0
    narrow = offsets == "auto" and run.sampling.shape[1] < _LEAST_COLUMNS
    # Columns of different units share no row offset.
    return 1 if run.standardized or narrow else 2


def auto(
    task: Task,
    monitor: Monitor,
    rank: int | None,
    *,
    offsets: bool | str = "auto",
    standardize: bool | str = "auto",
) -> Outcome:
    """Empirical Bayes, which finds the rank, the penalty, the offsets and the columns' units."""
    check_choice("offsets", offsets, ("auto", True, False))
    check_choice("standardize", standardize, ("auto", True, False))
    own = column_units(task.sampling, standardize is True) if standardize else None
    sampling, units = task.sampling, np.full(task.sampling.shape[1], task.unit)
    if own is not None:
        sampling, units = sampling.transformed(lambda _, j, a, w: (a / own[j], w)), units * own
    initial = task.initial
    given = None if isinstance(initial, str) else (initial[0], initial[1] / units[:, None])
    run = Run(sampling, units, own is not None, given, task.rules, task.rng, monitor)
    count = _count_offsets(run, offsets)
    stage, reason = _fit(run, rank, count, offsets == "auto" and rank is None)
    costly = sum(run.sampling.shape[2 - count :]) > _COSTLY_OFFSETS * run.sampling.size
    if offsets == "auto" and costly and stage.beliefs.leverage and reason.converged:
        # A product of positive factors shows offsets too, but scarce entries cannot spare them.
        plain, outcome = _fit(run, rank, 0)
        clearly_better = 2 * plain.beliefs.expected_error < stage.beliefs.expected_error
        if outcome is StopReason.RESIDUAL and reason is outcome:
            clearly_better = plain.beliefs.leverage < stage.beliefs.leverage
        stage, reason = (plain, outcome) if clearly_better else (stage, reason)
        reason = reason if outcome.converged else outcome
    remarks = empty_lines(run.sampling, "the average of the others")
    if reason.converged:
        remarks += doubts(stage.beliefs, rank, reason is StopReason.RESIDUAL)
    return Outcome(stage.posterior(units), reason, remarks, run.standardized)


AUTO = Method(auto, needs_rank=False, rules=(), iterations=lambda _: STAGED_ITERATIONS)
