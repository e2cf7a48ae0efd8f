"""The default method, which docs/auto.md explains."""

import numpy as np

from pymanopt_mc.errors import check_choice, counted
from pymanopt_mc.inference import remarks
from pymanopt_mc.inference.linear import fit_linear, scaled
from pymanopt_mc.inference.search import Search
from pymanopt_mc.methods.method import STAGED_ITERATIONS, Method, Outcome, Task
from pymanopt_mc.methods.support import empty_lines, too_few_entries
from pymanopt_mc.optimizers.monitor import Monitor

_SWITCH = "auto", True, False


def auto(
    task: Task,
    monitor: Monitor,
    rank: int | None,
    *,
    offsets: bool | str = "auto",
    standardize: bool | str = "auto",
    robust: bool | str = "auto",
) -> Outcome:
    """Empirical Bayes, which finds the rank, the noise, the offsets and the columns' units."""
    for name, value in ("offsets", offsets), ("standardize", standardize), ("robust", robust):
        check_choice(name, value, _SWITCH)
    data, initial = task.sampling, task.initial
    weighted, own = scaled(data, standardize, robust)
    units = task.unit * (np.ones(data.shape[1]) if own is None else own)
    given = None if isinstance(initial, str) else (initial[0], initial[1] / units[:, None])
    fixed = units, own is not None, given, task.rules.tolerance, robust
    model, fit, relations = fit_linear(Search(weighted, *fixed, task.rng, monitor), rank, offsets)

    notes = empty_lines(data, "the average of the others") + remarks.constant_values(data)
    if fit.reason.converged and not relations:
        found = [] if fit.is_exact else remarks.weak_support(fit.state)
        # A generous cap is no fault of the data, unless the fit had use for it.
        capped = rank == fit.state.rank and data.size < rank * (sum(data.shape) - rank)
        if fit.is_exact or (capped and not found):
            found = too_few_entries(data, fit.state.rank)
        notes += found + remarks.undetermined_cells(model, data, task.rng)
    if count := len(model.outliers.rows):
        notes.append(
            f"left out {counted(count, 'cell')} far from what the others imply, as gross errors; "
            "completion.outliers lists them, and robust=False keeps them"
        )
    return Outcome(model, fit.reason, notes, own is not None)


AUTO = Method(auto, needs_rank=False, rules=(), iterations=lambda _: STAGED_ITERATIONS)
