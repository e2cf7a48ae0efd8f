"""Running stages under a monitor, until the variances settle or the budget is spent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from pymanopt_mc.inference.result import posterior
from pymanopt_mc.inference.stage import Stage, Sweep
from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import average_row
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


class Stopped(Exception):
    """The run has met its tolerance or spent its budget."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit


@dataclass(frozen=True)
class Descent:
    """What stays fixed while stages run on one set of entries.

    Attributes:
        units: What restores each column's scale.
        standardized: Whether those differ.
        tolerance: On the relative residual.
        robust: The option of that name.
    """

    units: Vector
    standardized: bool
    tolerance: float
    robust: bool | str
    monitor: Monitor

    def tried(self, kept: T, trial: Callable[[], T], is_better: Callable[[T], bool]) -> T:
        """Run another fit, and keep it if it is better. Otherwise the monitor forgets it."""
        reject = self.monitor.trial()
        if is_better(new := trial()):
            return new
        reject()
        return kept

    def _snapshot(self, stage: Stage, here: VariationalState) -> Snapshot:
        return Snapshot(
            lambda: (here.factors[0].copy(), here.factors[1] * self.units[:, None]),
            stage.state.rank,
            here.relative_residual,
            lambda: posterior(stage, here, self.units, self.robust),
            average_row,
            self.standardized,
        )

    def has_arrived(self, state: VariationalState) -> bool:
        """Whether the residual is within the tolerance, of which a large level is no part."""
        residual = state.relative_residual
        if residual > self.tolerance or residual <= 8 * EPSILON:
            return residual <= self.tolerance
        return residual <= self.tolerance * tuning.LEVEL * state.weighted.centred_fraction

    def _note(self, stage: Stage, sweep: Sweep) -> None:
        here, norm, size = sweep
        self.monitor.note(here.squares / 2, norm, size, lambda: self._snapshot(stage, here))

    def _descend(self, stage: Stage) -> tuple[VariationalState, float]:
        """The means after a stage, and the factor by which its earlier sweeps cut the residual.

        If the means meet the tolerance, the next stage ends the fit.
        """
        if self.has_arrived(stage.state):
            self._note(stage, Sweep(stage.state, 0.0, None))
            raise Stopped(Fit(stage, stage.state, StopReason.RESIDUAL))
        squares = [stage.state.squares]
        for sweep in stage.sweeps():
            squares.append(sweep.state.squares)
            self._note(stage, sweep)
            if self.has_arrived(sweep.state):
                break
            if spent := self.monitor.exhausted():
                raise Stopped(Fit(stage, sweep.state, spent))
        return sweep.state, squares[-2] / (squares[0] or 1.0) or 1.0

    def _reviewed(
        self, state: VariationalState, stage: Stage, here: VariationalState
    ) -> VariationalState:
        """The state that follows a stage, with that stage's outliers."""
        old = stage.state
        test = OutlierTest(self.robust, old.least_variance, old.plausible, old.weighted.exempt)
        fitted = here.factors, stage.covariances, old.noise, here.energies
        state = state.reweighted(state.weighted.without(test.outliers(old.weighted, *fitted)))
        return replace(state, reviewed_noise=state.noise)

    def settle(
        self, state: VariationalState, change: float, least: int = 1, first: int | None = None
    ) -> VariationalState:
        """Run stages until one changes the state little.

        New components get several stages at least, and are judged under the old precisions. They
        begin with the `first` one, if that is given.
        """
        noises, growing = [state.noise], least > 1
        while True:
            old, stage = state, Stage.of(state)
            end, fall = self._descend(stage)
            state = stage.revised(end)
            state = state if first is None else state.without_spares(first)
            state = state if growing else stage.with_own_noise(state, end)
            still = _is_still(old, state, noises, fall, change, least)
            due = still and state.noise < tuning.REVIEW * state.reviewed_noise
            if state.weighted.size > tuning.SMALL_TABLE and state.reviewed_noise < np.inf:
                # The search costs several steps, and errors that matter stop the noise's fall.
                due = due and state.noise > tuning.REVIEW * noises[0]
            if self.robust and (due or state.weighted.has_outliers):
                state = self._reviewed(state, stage, end)
                still = _is_still(old, state, noises, fall, change, least)
            del stage, end
            noises.append(state.noise)
            if still and not self.has_arrived(state):
                return state


def _is_still(
    old: VariationalState,
    new: VariationalState,
    noises: list[float],
    fall: float,
    change: float,
    least: int,
) -> bool:
    """Whether to end a run of stages that has had these noises, after one more stage.

    Only its last sweep counts, since the earlier ones have cut the residual by `fall`.
    """
    earlier, recent = noises[: 1 - tuning.PATIENCE], [*noises[1 - tuning.PATIENCE :], new.noise]
    if earlier and min(recent) > 0.9 * min(earlier):
        return True
    # Falling leverage only means that idle components are dying, which changes no prediction.
    moved = max(abs(new.noise / (fall * noises[-1]) - 1), new.leverage - old.leverage)
    # The fewer entries are to spare, the less of the remaining way one stage covers.
    return moved < change * (1 - new.leverage) and len(noises) >= least
