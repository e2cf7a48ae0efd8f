"""Those who look at each step of a run on the user's behalf."""

import importlib
import importlib.util
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_mc.methods.method import Task
from pymanopt_mc.model.axes import Axis, align
from pymanopt_mc.model.completion import Completion, root_mean_square
from pymanopt_mc.optimizers.monitor import Iterate, Snapshot
from pymanopt_mc.problems.losses import Loss
from pymanopt_mc.sampling import ObservedData
from pymanopt_mc.sampling.convert import as_observed

# Runs shorter than this many seconds show no bar.
_PROGRESS_DELAY = 1.0


class Validation:
    """Watches the error on held-out entries, and keeps the iterate where it was least.

    Under another loss than the squared one, that error is the mean of the loss.
    """

    def __init__(self, task: Task, held_out: Any, loss: Any = "squared") -> None:
        data, self._unit = task.data, task.unit
        m, n = data.shape
        axes = Axis("row", m, data.row_labels), Axis("column", n, data.column_labels)
        try:
            held_out = as_observed(held_out)
            self._positions = align(axes, held_out, shorter=True)
            if held_out._is_complex != data._is_complex:
                raise ValueError(
                    "the held-out entries and the data must both be complex, or both real"
                )
            self._loss = None if loss == "squared" else _held_out_loss(task, held_out, loss)
        except ValueError as error:
            raise ValueError(f"validation: {error}") from None
        self._counts, self._sampling = data._sampling.counts, held_out._sampling
        # Under a link, X is not in the entries' units.
        self.history: dict[str, list[float]] = (
            {} if loss in ("logistic", "poisson") else {"rmse": []}
        )
        self.history |= {} if self._loss is None else {"loss": []}
        self._least = np.inf
        self.best: Snapshot | None = None

    def __call__(self, iterate: Iterate, snapshot: Snapshot) -> None:
        # Rows and columns without training entries must count as in the finished model.
        counts, blank = self._counts, snapshot.blank_row
        factors = []
        for factor, count, positions in zip(iterate.point, counts, self._positions, strict=True):
            known = (positions >= 0) & (count[positions] > 0)
            factors.append(np.where(known[:, None], factor[positions], blank(factor, count)))
        left, right = factors
        if "rmse" in self.history:
            self.history["rmse"].append(error := root_mean_square(self._sampling, (left, right)))
        if self._loss is not None:
            error = self._loss.at((left, right / self._unit)).value / self._sampling.total_weight
            self.history["loss"].append(error)
        if error < self._least:
            self.best, self._least = snapshot, error

    def trial(self) -> Callable[[], None]:
        """The function that forgets the iterates from now on, as in `Monitor.trial`."""
        first, kept = max(map(len, self.history.values())), (self.best, self._least)

        def reject() -> None:
            for errors in self.history.values():
                errors[first:] = [errors[first - 1]] * (len(errors) - first)
            self.best, self._least = kept

        return reject


def _held_out_loss(task: Task, held_out: ObservedData, loss: Any) -> Loss:
    """The loss that is being minimised, on other entries."""
    # Only the named methods, which have imported it already, need autograd.
    from pymanopt_mc.problems.named_losses import LINKED, make_loss

    sampling = held_out._sampling.scaled(1 / task.unit)
    return (
        make_loss(loss, sampling) if loss in LINKED else make_loss(loss, task.sampling).on(sampling)
    )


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
