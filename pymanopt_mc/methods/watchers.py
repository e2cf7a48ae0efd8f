"""Those who look at each step of a run on the user's behalf."""

import importlib
import importlib.util
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_mc.model.axes import Axis, align
from pymanopt_mc.model.completion import Completion, root_mean_square
from pymanopt_mc.optimizers.monitor import Iterate, Snapshot
from pymanopt_mc.sampling import ObservedData
from pymanopt_mc.sampling.convert import as_observed

# Runs shorter than this many seconds show no bar.
_PROGRESS_DELAY = 1.0


class Validation:
    """Watches the error on held-out entries, and keeps the iterate where it was least."""

    def __init__(self, data: ObservedData, held_out: Any) -> None:
        m, n = data.shape
        axes = Axis("row", m, data.row_labels), Axis("column", n, data.column_labels)
        try:
            held_out = as_observed(held_out)
            self._positions = align(axes, held_out, shorter=True)
        except ValueError as error:
            raise ValueError(f"validation: {error}") from None
        self._counts, self._sampling = data._sampling.counts, held_out._sampling
        self.errors: list[float] = []
        self.best: Snapshot | None = None

    def __call__(self, iterate: Iterate, snapshot: Snapshot) -> None:
        # Lines without training entries must count as they will in the finished model.
        counts, blank = self._counts, snapshot.blank_row
        factors = []
        for factor, count, positions in zip(iterate.point, counts, self._positions, strict=True):
            known = (positions >= 0) & (count[positions] > 0)
            factors.append(np.where(known[:, None], factor[positions], blank(factor, count)))
        error = root_mean_square(self._sampling, (factors[0], factors[1]))
        if error < min(self.errors, default=np.inf):
            self.best = snapshot
        self.errors.append(error)

    def trial(self) -> Callable[[], None]:
        """The function that forgets the iterates from now on, as in `Monitor.trial`."""
        first, best = len(self.errors), self.best

        def reject() -> None:
            self.errors[first:] = [self.errors[first - 1]] * (len(self.errors) - first)
            self.best = best

        return reject


class Checkpoint:
    """Saves the model at intervals."""

    def __init__(
        self,
        finish: Callable[[Snapshot], Completion],
        path: str | os.PathLike[str],
        interval: float,
    ) -> None:
        self._finish, self._path, self._interval = finish, path, interval
        # The first save comes at once, so that a bad path or label fails before the work.
        self._due = -np.inf

    def __call__(self, iterate: Iterate, snapshot: Snapshot) -> None:
        if time.perf_counter() >= self._due:
            self._finish(snapshot).save(self._path)
            self._due = time.perf_counter() + self._interval


class Progress:
    """A tqdm bar, which appears once a run has lasted a while, or at once if it was asked for."""

    def __init__(self, method: str, wanted: bool | None) -> None:
        self._method = method
        self._bar: Any = None
        attended = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._delay = 0.0 if wanted else _PROGRESS_DELAY if wanted is None and attended else np.inf

    def __call__(self, iterate: Iterate, snapshot: Snapshot) -> None:
        if iterate.time < self._delay:
            return
        if self._bar is None:
            # Without ipywidgets, tqdm's notebook bar only warns; the text bar works there too.
            has_widgets = importlib.util.find_spec("ipywidgets") is not None
            tqdm = importlib.import_module("tqdm.auto" if has_widgets else "tqdm").tqdm
            self._bar = tqdm(desc=self._method, initial=iterate.iteration, unit=" steps")
        status = f"rank {iterate.rank}, residual {iterate.residual:.2e}"
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update(iterate.iteration - self._bar.n)

    def close(self) -> None:
        """End the bar."""
        if self._bar is not None:
            self._bar.close()
