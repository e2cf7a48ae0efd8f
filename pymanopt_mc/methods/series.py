"""The steps of the series' fit, as the monitor hears of them."""

from collections.abc import Callable
from functools import cache

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.contract import Model
from pymanopt_mc.model.series.model import Series
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.stopping import StopReason


class SeriesSteps:
    """Reports each round. Until the fit ends, those who watch see a model that is quick to make.

    Args:
        monitor: The run's.
        interim: Makes that model; it is called only if someone asks.
        reason: Why the run has ended so far.
    """

    def __init__(self, monitor: Monitor, interim: Callable[[], Model], reason: StopReason) -> None:
        self._monitor, self._interim, self._cost = monitor, cache(interim), 0.0
        self.reason = reason

    def _note(self, model: Callable[[], Model], rank: int, residual: float) -> None:
        shown = Snapshot(lambda: model().factors(slice(-1), slice(-1)), rank, residual, model)
        is_start = not len(self._monitor.history.get("iteration", ()))
        self._monitor.note(self._cost, 0.0, None if is_start else 0.0, lambda: shown)

    def __call__(self, cost: float) -> bool:
        self._cost, history = cost, self._monitor.history
        if not history or not self._monitor.exhausted():
            rank, residual = (history[x][-1] for x in ("rank", "residual")) if history else (0, 1.0)
            self._note(self._interim, int(rank), float(residual))
        if stop := self._monitor.exhausted():
            self.reason = stop
        return stop is not None

    def finish(self, model: Series, table: Matrix) -> None:
        """Report the finished model of this table, unless the run was stopped."""
        if not self._monitor.exhausted():
            if not model.smoothed.fitted.converged:
                self.reason = StopReason.MAX_ITERATIONS
            size = np.nanmax(np.abs(table)) or 1.0
            errors = (model.block(slice(-1), slice(-1)) - table) / size
            residual = np.sqrt(np.nansum(errors**2) / max(np.nansum((table / size) ** 2), 1.0))
            self._note(lambda: model, model.rank, float(residual))
