"""The linear model of a long table, from a sample of its rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymanopt_mc.inference.linear import LinearFit
from pymanopt_mc.inference.table.normality import looks_normal
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.methods.method import Task
from pymanopt_mc.model.contract import NewData
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.sampling import Observations, as_observations

# The rows of the sample, in a table with over twice as many, and with at most so many columns.
_ROWS, _COLUMNS = 2000, 40


def from_sample(
    task: Task, table: Matrix, monitor: Monitor, fit: Callable[[Task, Monitor], LinearFit]
) -> LinearFit | None:
    """Fit some rows and fold in all, if the table model will do most of the filling.

    Otherwise there is none: exact or normal data, weights, a start and validation need all rows.
    """
    (m, n), data = table.shape, task.data
    is_plain = isinstance(data, Observations) and data.weights is None and not task.validated
    if not (is_plain and isinstance(task.initial, str) and m > 2 * _ROWS and n <= _COLUMNS):
        return None
    sample = table[task.rng.choice(m, _ROWS, replace=False)]
    if (np.isnan(sample).all(axis=0) != np.isnan(table).all(axis=0)).any():
        return None
    aside = monitor.aside()
    found = fit(Task.of(as_observations(sample), task.initial, task.rules, task.rng), aside)
    sample[found.model.outliers[:2]] = np.nan
    if found.fit.is_exact or looks_normal(found.model, sample):
        return None
    # The table model judges the cells, so one pass without rounds for gross errors will do.
    plain = replace(found.model.likelihood, robust=False, freedoms=(np.inf, np.inf))
    new = NewData(as_observations(table), 0, np.arange(n))
    model = replace(found.model, likelihood=plain).fold_in(new)
    last = {name: float(column[-1]) for name, column in aside.history.items()}
    shown = Snapshot(
        lambda: model.factors(slice(-1), slice(-1)),
        model.rank,
        last["residual"],
        lambda: model,
        standardized=found.standardized,
    )
    monitor.note(last["cost"], last["gradient_norm"], None, lambda: shown)
    return found._replace(model=model)
