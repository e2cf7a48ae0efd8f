"""The search for the linear model: the order in which its rank and its noise are refined."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymanopt_mc.inference import ratings
from pymanopt_mc.inference.covariances import with_free_row_offset
from pymanopt_mc.inference.descent import Descent, Fit, Stopped
from pymanopt_mc.inference.growth import propose
from pymanopt_mc.inference.noise import noisy_columns, refined_noise
from pymanopt_mc.inference.regression import is_uneven
from pymanopt_mc.inference.stage import Stage
from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import Offsets
from pymanopt_mc.model.features import Features
from pymanopt_mc.model.likelihood import Weighted
from pymanopt_mc.optimizers.stopping import StopReason


@dataclass(frozen=True)
class Search(Descent):
    """What stays fixed while models are fitted to one set of entries.

    Attributes:
        weighted: The entries in the fit's units, with their first weights.
        given: Factors to start from, in the fit's units.
        features: Those of the rows and of the columns.
        pattern: The option of that name.
        has_weak_links: Whether few entries link some groups of the others.
        has_one_noise: Whether rows and columns may not have a noise of their own.
    """

    weighted: Weighted
    given: Factors | None
    rng: np.random.Generator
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
                state = self.settle(state, tuning.SETTLED)
            uneven = self.pattern is True or (offsets.columns and is_uneven(self.weighted.data))
            if uneven:
                pattern = ratings.Pattern.of(state, self.rng) if self.pattern else None
                state, cap = self._as_ratings(state, cap, first, pattern)
            while True:
                state = self._grow(state, cap, first, flexible)
                refined = refined_noise(state, axes) if state.noise > state.least_variance else None
                if refined is None:
                    break
                state = self.settle(refined, tuning.SETTLED) if refined.width else refined
            stage = Stage.of(self._pruned(self._freed(self.settle(state, tuning.CONVERGED))))
            if self.has_arrived(stage.state):
                return Fit(stage, stage.state, StopReason.RESIDUAL)
            diverged = stage.state.relative_residual > 2
            return Fit(
                stage, stage.state, StopReason.STALLED if diverged else StopReason.STAGNATION
            )
        except Stopped as stopped:
            return stopped.fit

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
            trial = partial(self.settle, loose, tuning.CONVERGED, 3)
            state = self.tried(old, trial, partial(_is_within, old.expected_error / 2))
            if state is old:
                break
        return state

    def _pruned(self, state: VariationalState) -> VariationalState:
        """Drop the weakest components that do not pay. Within groups, noise passes for some."""
        bar = (1 + tuning.WORTHWHILE) * state.expected_error
        while state.has_weak_links and state.rank > 1 and not state.is_ratings:
            old, smaller = state, state.without_last()
            if smaller.noise > (1 + tuning.AS_GOOD) * old.noise:
                break
            trial = partial(self.settle, smaller, tuning.CONVERGED)
            if (state := self.tried(old, trial, partial(_is_within, bar))) is old:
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
            lambda: self.settle(replace(grown, is_ratings=True), np.inf, tuning.BATCH_STAGES),
            lambda new: forced or new.unexplained > tuning.NOISY,
        )
        if not state.is_ratings:
            return state, cap
        if pattern and not state.has_pattern and pattern.is_supported(state):
            state = pattern.added(state, 0)
        state = refined_noise(state) or state
        for _ in range(tuning.BATCH_STAGES):
            state = self.settle(state, np.inf)
        is_pruned = state.rank < grown.rank and state.unexplained > tuning.NOISY
        return state, state.rank if is_pruned else cap

    def _with_components(
        self, old: VariationalState, new: Factors, flexible: bool, bar: float
    ) -> VariationalState:
        """Fit with more components, and for longer if the expected error is still above a bar."""
        grown = old.with_components(new)
        grown = with_free_row_offset(grown) if flexible else grown
        grown = self.settle(grown, tuning.SETTLED, 2, grown.rank - new[0].shape[1])
        if grown.rank > old.rank and grown.noise < old.noise and grown.expected_error > bar:
            # Among scarce entries a true component emerges slowly.
            return self.settle(grown, tuning.CONVERGED, 2)
        return grown

    def _grow(
        self, state: VariationalState, cap: int, first: int, flexible: bool
    ) -> VariationalState:
        """Add components for as long as that pays. One that may be noise stays only if it does."""
        data = self.weighted.data
        chance = tuning.CHANCE * sum(map(np.count_nonzero, data.counts)) / data.size
        growth = 1 if state.is_ratings else tuning.GROWTH
        most = max(growth * state.rank, first)
        while state.rank < cap and state.noise > state.rounding:
            most = min(most, cap - state.rank)
            if (
                not self.has_one_noise
                and noisy_columns(state)
                and (noisy := refined_noise(state, [1]))
            ):
                state = self.settle(noisy, tuning.WORTHWHILE)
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
            # The power steps cost in proportion to the number that is sought.
            sought = growth * state.rank if significant == most else 2 * significant
            most = max(sought, first)
        return state


def _is_within(error: float, state: VariationalState) -> bool:
    return state.expected_error <= error
