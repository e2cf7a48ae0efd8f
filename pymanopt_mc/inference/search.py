"""The order of work: stages of conjugate gradients, between which the variances and rank change."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymanopt_mc.inference.growth import propose
from pymanopt_mc.inference.noise import noisy_columns, refined_noise
from pymanopt_mc.inference.regression import Design, Regression, is_uneven
from pymanopt_mc.inference.result import posterior
from pymanopt_mc.inference.stage import Stage
from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.linalg.arrays import Factors, Vector
from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import Offsets, average_row
from pymanopt_mc.model.features import Features
from pymanopt_mc.model.likelihood import Weighted, least_noise
from pymanopt_mc.model.outliers import Judge
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.sampling import Residual, Transposed


class Fit(NamedTuple):
    """Where a search ended, and why."""

    stage: Stage
    here: Evaluation
    reason: StopReason

    @property
    def state(self) -> VariationalState:
        """The last stage's variances."""
        return self.stage.state

    @property
    def is_exact(self) -> bool:
        """Whether the residual fell below the tolerance."""
        return self.reason is StopReason.RESIDUAL


class _Stopped(Exception):
    """The run has met its tolerance or spent its budget."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit


@dataclass(frozen=True)
class Search:
    """What stays fixed while models are fitted to one set of entries.

    Attributes:
        weighted: The entries in the fit's units, with their first weights.
        units: What restores each column's scale.
        standardized: Whether those differ.
        given: Factors to start from, in the fit's units.
        tolerance: On the relative residual.
        robust: The option of that name.
        features: Those of the rows and of the columns.
        pattern: The option of that name.
    """

    weighted: Weighted
    units: Vector
    standardized: bool
    given: Factors | None
    tolerance: float
    robust: bool | str
    rng: np.random.Generator
    monitor: Monitor
    features: tuple[Features | None, ...] = None, None
    pattern: bool | str = False

    def fit(self, rank: int | None, offsets: Offsets, flexible: bool = False) -> Fit:
        """Grow a model to at most this rank. If `flexible`, the rows' offset may become free."""
        cap, first = rank or min(self.weighted.data.shape), rank or tuning.FIRST_GROWTH
        state = VariationalState.first(self.weighted, offsets, self.given, cap)
        first = min(first, tuning.GIVEN_GROWTH)
        regressions = [
            self._regression(axis, state) if given else None
            for axis, given in enumerate(self.features)
        ]
        state = replace(state, regressions=tuple(regressions))
        try:
            if state.width:
                state = self._settle(state, tuning.SETTLED)
            if offsets.columns and is_uneven(self.weighted.data):
                state = self._as_ratings(state, cap, first, flexible)
            while True:
                state = self._grow(state, cap, first, flexible)
                if (refined := self._refined(state)) is None:
                    break
                state = self._settle(refined, tuning.SETTLED) if refined.width else refined
            stage = Stage.of(self._settle(state, tuning.CONVERGED))
            # A regression has moved the means since they were last fitted.
            end = self._descend(stage)[0] if any(state.regressions) else stage.start
            diverged = end.relative_residual > 2
            return Fit(stage, end, StopReason.STALLED if diverged else StopReason.STAGNATION)
        except _Stopped as stopped:
            return stopped.fit

    def _as_ratings(
        self, state: VariationalState, cap: int, first: int, flexible: bool
    ) -> VariationalState:
        """If the first components leave much, give the rows their noise before too many follow."""
        state = state if state.rank else self._grow(state, cap, first, flexible, 0.0)
        if state.unexplained < tuning.NOISY:
            return state
        state = self._grow(
            replace(state, is_ratings=True), cap, first, flexible, tuning.RATING_LEVERAGE
        )
        refined = refined_noise(state)
        return state if refined is None else self._settle(refined, tuning.SETTLED)

    def _refined(self, state: VariationalState) -> VariationalState | None:
        """The state with the next part of the likelihood, and the first time with the pattern."""
        if state.noise <= state.least_variance:
            return None
        refined = refined_noise(state)
        if state.pattern_tried or not (
            state.is_ratings if self.pattern == "auto" else self.pattern
        ):
            return refined
        return replace(self._with_pattern(refined or state), pattern_tried=True)

    def _regression(self, axis: int, state: VariationalState, pattern: bool = False) -> Regression:
        data = Transposed(self.weighted.data) if axis else self.weighted.data
        old, features = state.regressions[axis], self.features[axis]
        design = old.design if old else Design.of(features, data.counts[0] > 0, self.rng)
        design = design.with_pattern(data, self.rng) if pattern else design
        weights = np.zeros((len(design.groups), state.width))
        if old:
            weights[: len(old.weights)] = old.weights
        return Regression(design, weights, features)

    def _with_pattern(self, state: VariationalState) -> VariationalState:
        """Add the pattern to the regression of each side on which the evidence supports it."""
        stage = Stage.of(state)
        for axis in 0, 1:
            regressions = list(state.regressions)
            regressions[axis] = self._regression(axis, state, pattern=True)
            tried, evidence = stage.regressed(replace(state, regressions=tuple(regressions)), axis)
            if self.pattern is True or evidence > stage.regressed(state, axis)[1] + tuning.EVIDENCE:
                state = tried
        return state

    def _snapshot(self, stage: Stage, here: Evaluation) -> Snapshot:
        return Snapshot(
            lambda: (here.factors[0].copy(), here.factors[1] * self.units[:, None]),
            stage.state.rank,
            here.relative_residual,
            lambda: posterior(stage, here, self.units, self.robust),
            average_row,
            self.standardized,
        )

    def _has_arrived(self, state: VariationalState, here: Evaluation) -> bool:
        """Whether the residual is within the tolerance, of which a large level is no part."""
        residual = here.relative_residual
        if residual > self.tolerance or residual <= 8 * EPSILON:
            return residual <= self.tolerance
        return residual <= self.tolerance * tuning.LEVEL * state.weighted.centred_share

    def _descend(self, stage: Stage) -> tuple[Evaluation, bool]:
        """A few steps on one stage's cost, and whether they met the tolerance."""
        before = np.inf
        least = tuning.RATING_STEPS if stage.state.is_ratings else tuning.LEAST_STEPS
        for steps, (here, size) in enumerate(stage.steps()):
            self.monitor.record(here, size, self._snapshot(stage, here))
            if self._has_arrived(stage.state, here):
                # After a step, the caller revises the state once more, for the noise and the rank.
                if steps:
                    return here, True
                raise _Stopped(Fit(stage, here, StopReason.RESIDUAL))
            if spent := self.monitor.exhausted():
                raise _Stopped(Fit(stage, here, spent))
            slow = steps >= least and here.cost > (1 - tuning.STEP_GAIN) * before
            if slow or steps >= tuning.MOST_STEPS:
                break
            before = here.cost
        return here, False

    def _reviewed(
        self, state: VariationalState, stage: Stage, here: Evaluation
    ) -> VariationalState:
        """The state that follows a stage, with that stage's outliers."""
        old = stage.state
        judge = Judge(self.robust, old.least_variance, old.plausible, old.weighted.exempt)
        fitted = here.factors, stage.covariances, old.noise, here.residual.energies
        state = state.reweighted(state.weighted.without(judge.outliers(old.weighted, *fitted)))
        return replace(state, reviewed_noise=state.noise)

    def _settle(
        self, state: VariationalState, change: float, growing: bool = False
    ) -> VariationalState:
        """Run stages until one changes the state little.

        New components get two stages at least, and are judged under the old precisions.
        """
        noises, least = [state.noise], 1 + growing
        while True:
            old, stage = state, Stage.of(state)
            end, arrived = self._descend(stage)
            state = stage.revised(end)
            state = state if growing else stage.with_line_noise(state, end)
            still = _is_still(old, state, noises, change, least)
            due = still and state.noise < tuning.REVIEW * state.reviewed_noise
            if state.weighted.size > tuning.SMALL_TABLE and state.reviewed_noise < np.inf:
                # The search costs several steps, and errors that matter stop the noise's fall.
                due = due and state.noise > tuning.REVIEW * noises[0]
            if self.robust and (due or state.weighted.has_outliers):
                state = self._reviewed(state, stage, end)
                still = _is_still(old, state, noises, change, least)
            del stage, end
            noises.append(state.noise)
            if (fall := noises[-1] / noises[-2]) < tuning.PLUNGE and not arrived:
                state = replace(state, noise=max(state.noise * fall, least_noise(state.sampling)))
            if still:
                return state

    def _grow(
        self,
        state: VariationalState,
        cap: int,
        first: int,
        flexible: bool,
        most_leverage: float = 1.0,
    ) -> VariationalState:
        """Add components for as long as that pays. One that may be noise stays only if it does."""
        data = self.weighted.data
        chance = tuning.CHANCE * sum(map(np.count_nonzero, data.counts)) / data.size
        while state.rank < cap and state.noise > state.rounding:
            most = min(max(tuning.GROWTH * state.rank, first), cap - state.rank)
            residual = Residual(state.sampling, state.factors)
            if noisy_columns(state, residual.energies) and (noisy := refined_noise(state, False)):
                state = self._settle(noisy, tuning.SETTLED / 10)
                continue
            new, significant, certain = propose(residual, most, state.leverage, self.rng)
            if not new[0].any():
                break
            grown = state.with_components(new)
            grown = grown.with_free_row_offset() if flexible else grown
            grown = self._settle(grown, tuning.SETTLED, growing=True)
            least_gain = tuning.WORTHWHILE if significant else max(tuning.WORTHWHILE, chance)
            if significant == most:
                least_gain = 0.0  # the spectrum may go on above the noise
            bar = (1 - least_gain) * state.expected_error
            promising = grown.rank > state.rank and grown.noise < state.noise
            if promising and not significant and grown.expected_error > bar:
                # Among scarce entries a true component emerges slowly.
                grown = self._settle(grown, tuning.CONVERGED, growing=True)
            if grown.expected_error > bar:
                better = significant and grown.expected_error < state.expected_error
                return grown if certain or better else state
            if grown.leverage > most_leverage or (
                grown.rank <= state.rank
                and grown.expected_error > (1 - tuning.WORTHWHILE) * state.expected_error
            ):
                return grown
            state = grown
        return state


def _is_still(
    old: VariationalState, new: VariationalState, noises: list[float], change: float, least: int
) -> bool:
    """Whether to end a run of stages that has had these noises, after one more stage."""
    earlier, recent = noises[: 1 - tuning.PATIENCE], [*noises[1 - tuning.PATIENCE :], new.noise]
    if earlier and min(recent) > (1 - tuning.SETTLED) * min(earlier):
        return True
    # Falling leverage only means that idle components are dying, which changes no prediction.
    moved = max(abs(new.noise / noises[-1] - 1), new.leverage - old.leverage)
    # The fewer entries are to spare, the less of the remaining way one stage covers.
    return moved < change * (1 - new.leverage) and len(noises) >= least
