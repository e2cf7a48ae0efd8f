"""Those who look at each step of a run on the user's behalf."""

import importlib
import importlib.util
import os
import sys
from typing import Any

import numpy as np

from pymanopt_mc.methods.run import Run
from pymanopt_mc.model.axes import Axis, align
from pymanopt_mc.model.completion import root_mean_square
from pymanopt_mc.optimizers.monitor import Iterate
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.problems.evaluation import Fit
from pymanopt_mc.sampling.convert import as_observed

# Runs shorter than this many seconds show no bar.
_PROGRESS_DELAY = 1.0


class Validation:
    """Watches the error on held-out entries, and keeps the fit where it was least."""

    def __init__(self, run: Run, held_out: Any) -> None:
        (m, n), data = run.data.shape, run.data
        axes = Axis("row", m, data.row_labels), Axis("column", n, data.column_labels)
        try:
            held_out = as_observed(held_out)
            self._positions = align(axes, held_out, shorter=True)
        except ValueError as error:
            raise ValueError(f"validation: {error}") from None
        self._run, self._sampling = run, held_out._sampling
        self._errors: list[float] = []
        self.best: Fit | None = None
        run.extra_history["validation_rmse"] = self._errors

    def __call__(self, iterate: Iterate, here: Fit) -> None:
        # Lines without training entries must count as they will in the finished model.
        counts, blank = self._run.sampling.counts, self._run.blank_row
        factors = []
        for factor, count, positions in zip(iterate.point, counts, self._positions, strict=True):
            known = (positions >= 0) & (count[positions] > 0)
            factors.append(np.where(known[:, None], factor[positions], blank(factor, count)))
        error = root_mean_square(self._sampling, (factors[0], factors[1]))
        if error < min(self._errors, default=np.inf):
            self.best = here
        self._errors.append(error)


class Checkpoint:
    """Saves the model at intervals."""

    def __init__(self, run: Run, path: str | os.PathLike[str], interval: float) -> None:
        self._run, self._path, self._interval = run, path, interval
        # The first save comes at once, so that a bad path or label fails before the work.
        self._due = 0.0

    def __call__(self, iterate: Iterate, here: Fit) -> None:
        if iterate.time >= self._due:
            self._run.completion(here, StopReason.UNFINISHED).save(self._path)
            self._due = self._run.elapsed + self._interval


class Progress:
    """A tqdm bar, which appears once a run has lasted a while, or at once if it was asked for."""

    def __init__(self, method: str, wanted: bool | None) -> None:
        self._method = method
        self._bar: Any = None
        attended = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._delay = 0.0 if wanted else _PROGRESS_DELAY if wanted is None and attended else np.inf

    def __call__(self, iterate: Iterate, here: Fit) -> None:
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
