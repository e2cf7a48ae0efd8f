"""Noticing that data belong to other rows than those which were fitted."""

import numpy as np

from pymanopt_mc.errors import DataWarning, warn
from pymanopt_mc.model.contract import Model
from pymanopt_mc.sampling import Indices, Observations

# The fewest cells that tell a median, and enough of them.
_LEAST_CELLS, _CELLS = 5, 5000
# The median |z| of normal errors is 0.67, give or take 0.8 / √cells.
_MEDIAN_Z, _CHANCE = 0.9, 3.0
# Errors on other rows are about those of shuffled rows; the fitted rows' are below this fraction.
_LIKE_SHUFFLED = 0.7


def warn_of_other_rows(model: Model, data: Observations, rows: Indices, columns: Indices) -> None:
    """Warn if the data contradict the model, which has their rows and columns at these places."""
    if model.scores_only:
        return
    rng = np.random.default_rng(0)
    at = rng.choice(len(data), min(len(data), _CELLS), replace=False)
    at = at[(rows[data.rows[at]] >= 0) & (columns[data.columns[at]] >= 0)]
    if model.kinds:
        at = at[~np.array([each.is_nominal for each in model.kinds])[columns[data.columns[at]]]]
    if len(at) < _LEAST_CELLS:
        return
    i, j, values = rows[data.rows[at]], columns[data.columns[at]], data.values[at]
    deviations = model.deviation(i, j) + np.finfo(np.float64).tiny
    shuffled = rng.integers(model.shape[0], size=len(at))
    with np.errstate(over="ignore"):
        own, others = (
            np.median(abs(model.predict(r, j) - values) / deviations) for r in (i, shuffled)
        )
    if own > _MEDIAN_Z + _CHANCE / np.sqrt(len(at)) and own > _LIKE_SHUFFLED * others > _MEDIAN_Z:
        warn(
            "the given cells contradict the model, so these seem to be other rows than those that "
            "were fitted, and their gaps got the fitted rows' values. For new rows, use "
            "completion.fold_in(data).fill(data)",
            DataWarning,
        )
