"""The order of work: stages of sweeps, between which the variances and rank change."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from pymanopt_mc.inference import ratings
from pymanopt_mc.inference.growth import propose
from pymanopt_mc.inference.noise import noisy_columns, refined_noise
from pymanopt_mc.inference.regression import is_uneven
from pymanopt_mc.inference.result import posterior
from pymanopt_mc.inference.stage import Stage, Sweep
from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.linalg.arrays import Factors, Vector
from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import Offsets, average_row
from pymanopt_mc.model.features import Features
from pymanopt_mc.model.likelihood import Weighted
from pymanopt_mc.model.outliers import OutlierTest
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.stopping import StopReason

T = TypeVar("T")


class Fit(NamedTuple):
    """Where a search ended, and why."""

    stage: Stage
    here: VariationalState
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
        has_weak_links: Whether few entries link some groups of the others.
        has_one_noise: Whether rows and columns may not have a noise of their own.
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
    has_weak_links: bool = False
    has_one_noise: bool = False

    def fit(self, rank: int | None, offsets: Offsets, flexible: bool = False) -> Fit:
        """Grow a model to at most this rank. If `flexible`, the rows' offset may become free."""
        m, n = (int(np.count_nonzero(counts)) for counts in self.weighted.counts)
        # At the full rank any data are exact, and the noise cannot be estimated.
        most = max(min(m - offsets.columns, n - offsets.rows) - 1, int(not offsets.width))
        cap, first = rank or most, rank or tuning.FIRST_GROWTH
        state = VariationalState.first(self.weighted, offsets, self.given, cap)
        first = min(first, tuning.GIVEN_GROWTH)
        state = ratings.with_features(state, self.features, self.rng)
        state = replace(state, has_weak_links=self.has_weak_links)
        axes = () if self.has_one_noise else (0, 1)
        try:
            if state.width:
                state = self._settle(state, tuning.SETTLED)
            uneven = self.pattern is True or (offsets.columns and is_uneven(self.weighted.data))
            if uneven:
                pattern = ratings.Pattern.of(state, self.rng) if self.pattern else None
                state, cap = self._as_ratings(state, cap, first, pattern)
            while True:
                state = self._grow(state, cap, first, flexible)
                if state.noise <= state.least_variance or not (
                    refined := refined_noise(state, axes)
                ):
                    break
                state = self._settle(refined, tuning.SETTLED) if refined.width else refined
            stage = Stage.of(self._freed(self._settle(state, tuning.CONVERGED)))
            if self._has_arrived(stage.state):
                return Fit(stage, stage.state, StopReason.RESIDUAL)
            diverged = stage.state.relative_residual > 2
            return Fit(
                stage, stage.state, StopReason.STALLED if diverged else StopReason.STAGNATION
            )
        except _Stopped as stopped:
            return stopped.fit

    def tried(self, kept: T, trial: Callable[[], T], is_better: Callable[[T], bool]) -> T:
        """Run another fit, and keep it if it is better. Otherwise the monitor forgets it."""
        reject = self.monitor.trial()
        if is_better(new := trial()):
            return new
        reject()
        return kept

    def refitted(
        self, fit: Fit, rank: int | None, offsets: Offsets, is_better: Callable[[Fit], bool]
    ) -> Fit:
        """`tried`, for a whole search. If that is cut short, so is the fit that stays."""
        best = self.tried(fit, lambda: self.fit(rank, offsets), is_better)
        spent = self.monitor.exhausted()
        return best._replace(reason=spent) if spent and best is fit else best

    def _freed(self, state: VariationalState) -> VariationalState:
        """While rows are stuck, fit again from ten times the noise, where the priors move them."""
        while state.has_stuck_rows:
            old, loose = state, replace(state, noise=100 * state.noise)
            trial = partial(self._settle, loose, tuning.CONVERGED, 3)
            state = self.tried(old, trial, partial(_is_within, old.expected_error / 2))
            if state is old:
                break
        return state

    def _as_ratings(
        self, state: VariationalState, cap: int, first: int, pattern: ratings.Pattern | None
    ) -> tuple[VariationalState, int]:
        """Add a batch of components for the priors to prune; and if they do, lower the cap.

        The weak components of ratings form too slowly to be tried one at a time. If the batch
        leaves little unexplained, the data are no ratings, and it is taken back.
        """
        forced, size = self.pattern is True, min(tuning.BATCH, cap - state.rank)
        if pattern and (forced or pattern.is_supported(state)):
            grown = pattern.added(state, size)
        elif size and (new := propose(state, size, self.rng, weak=True)).significant:
            grown = state.with_components(new.factors)
        else:
            state = self._grow(state, cap, first, False)
            if not (state.rank and state.unexplained > tuning.NOISY):
                return state, cap
            if not (pattern and pattern.is_supported(state)):
                return state, state.rank
            grown = pattern.added(state, min(tuning.BATCH, cap - state.rank))
        state = self.tried(
            state,
            lambda: self._settle(replace(grown, is_ratings=True), np.inf, tuning.BATCH_STAGES),
            lambda new: forced or new.unexplained > tuning.NOISY,
        )
        if not state.is_ratings:
            return state, cap
        if pattern and not state.has_pattern and pattern.is_supported(state):
            state = pattern.added(state, 0)
        state = refined_noise(state) or state
        for _ in range(tuning.BATCH_STAGES):
            state = self._settle(state, np.inf)
        is_pruned = state.rank < grown.rank and state.unexplained > tuning.NOISY
        return state, state.rank if is_pruned else cap

    def _snapshot(self, stage: Stage, here: VariationalState) -> Snapshot:
        return Snapshot(
            lambda: (here.factors[0].copy(), here.factors[1] * self.units[:, None]),
            stage.state.rank,
            here.relative_residual,
            lambda: posterior(stage, here, self.units, self.robust),
            average_row,
            self.standardized,
        )

    def _has_arrived(self, state: VariationalState) -> bool:
        """Whether the residual is within the tolerance, of which a large level is no part."""
        residual = state.relative_residual
        if residual > self.tolerance or residual <= 8 * EPSILON:
            return residual <= self.tolerance
        return residual <= self.tolerance * tuning.LEVEL * state.weighted.centred_fraction

    def _note(self, stage: Stage, sweep: Sweep) -> None:
        here, norm, size = sweep
        self.monitor.note(here.squares / 2, norm, size, lambda: self._snapshot(stage, here))

    def _descend(self, stage: Stage) -> VariationalState:
        """The means after a stage. If they meet the tolerance, the next stage ends the fit."""
        if self._has_arrived(stage.state):
            self._note(stage, Sweep(stage.state, 0.0, None))
            raise _Stopped(Fit(stage, stage.state, StopReason.RESIDUAL))
        for sweep in stage.sweeps():
            self._note(stage, sweep)
            if self._has_arrived(sweep.state):
                break
            if spent := self.monitor.exhausted():
                raise _Stopped(Fit(stage, sweep.state, spent))
        return sweep.state

    def _reviewed(
        self, state: VariationalState, stage: Stage, here: VariationalState
    ) -> VariationalState:
        """The state that follows a stage, with that stage's outliers."""
        old = stage.state
        test = OutlierTest(self.robust, old.least_variance, old.plausible, old.weighted.exempt)
        fitted = here.factors, stage.covariances, old.noise, here.energies
        state = state.reweighted(state.weighted.without(test.outliers(old.weighted, *fitted)))
        return replace(state, reviewed_noise=state.noise)

    def _settle(self, state: VariationalState, change: float, least: int = 1) -> VariationalState:
        """Run stages until one changes the state little.

        New components get several stages at least, and are judged under the old precisions.
        """
        noises, growing = [state.noise], least > 1
        while True:
            old, stage = state, Stage.of(state)
            end = self._descend(stage)
            state = stage.revised(end)
            state = state if growing else stage.with_own_noise(state, end)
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
            if still:
                return state

    def _with_components(
        self, old: VariationalState, new: Factors, flexible: bool, bar: float
    ) -> VariationalState:
        """Fit with more components, and for longer if the expected error is still above a bar."""
        grown = old.with_components(new)
        grown = self._settle(grown.with_free_row_offset() if flexible else grown, tuning.SETTLED, 2)
        if grown.rank > old.rank and grown.noise < old.noise and grown.expected_error > bar:
            # Among scarce entries a true component emerges slowly.
            return self._settle(grown, tuning.CONVERGED, 2)
        return grown

    def _grow(
        self, state: VariationalState, cap: int, first: int, flexible: bool
    ) -> VariationalState:
        """Add components for as long as that pays. One that may be noise stays only if it does."""
        data = self.weighted.data
        chance = tuning.CHANCE * sum(map(np.count_nonzero, data.counts)) / data.size
        while state.rank < cap and state.noise > state.rounding:
            growth = 1 if state.is_ratings else tuning.GROWTH
            most = min(max(growth * state.rank, first), cap - state.rank)
            if (
                not self.has_one_noise
                and noisy_columns(state)
                and (noisy := refined_noise(state, [1]))
            ):
                state = self._settle(noisy, tuning.SETTLED / 10)
                continue
            new, significant, certain = propose(state, most, self.rng)
            if not new[0].any():
                break
            least_gain = tuning.WORTHWHILE if significant else max(tuning.WORTHWHILE, chance)
            if significant == most:
                least_gain = 0.0  # the spectrum may go on above the noise
            old, bar = state, (1 - least_gain) * state.expected_error

            needed = np.inf if certain else old.expected_error if significant else bar
            trial = partial(
                self._with_components, old, new, flexible, np.inf if significant else bar
            )
            state = self.tried(old, trial, partial(_is_within, needed))
            if state.rank <= old.rank:
                bar = (1 - tuning.WORTHWHILE) * old.expected_error
            if state.expected_error > bar:
                break
        return state


def _is_within(error: float, state: VariationalState) -> bool:
    return state.expected_error <= error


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
