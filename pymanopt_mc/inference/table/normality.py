"""Whether a table's rows look normal, so that the linear model is the right one."""

import numpy as np

from pymanopt_mc.inference.table.scaling import is_lognormal
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.posterior import Posterior

# Standard deviations by which moments must differ from a normal distribution's.
_NOT_NORMAL = 5.0
# Among so few columns the trial is cheap and a low rank gains little, so half of that will do.
_FEW_COLUMNS = 12


def looks_normal(linear: Posterior, table: Matrix) -> bool:
    """Whether the columns' skewness and kurtosis, and those of the rows' factors, are normal."""
    if is_lognormal(table):
        return False
    scores = []
    for x in table.T:
        if len(x := x[~np.isnan(x)]) > 7 and np.ptp(x):
            z = (x - x.mean()) / np.ptp(x)
            z /= z.std()
            scores.append(
                np.array([np.mean(z**3) ** 2 / 6, (np.mean(z**4) - 3) ** 2 / 24]) * len(z)
            )
    # Columns of low rank are far from independent, so their scores are not added up.
    bar = _NOT_NORMAL / 2 if table.shape[1] <= _FEW_COLUMNS else _NOT_NORMAL
    if scores and (np.mean(scores) > bar or np.max(scores) > 2 * bar**2):
        return False
    G = linear.rows.mean[:-1][:, linear.rows.prior.free]
    G = G[np.sum(~np.isnan(table), axis=1) > G.shape[1]]
    m, k = G.shape
    if not k or m < 5 * k:
        return True
    radii = m * np.sum(np.linalg.qr(G - G.mean(axis=0))[0] ** 2, axis=1)
    excess = np.mean(radii**2) - k * (k + 2) * (m - 1) / (m + 1)  # Mardia's kurtosis
    return bool(abs(excess) < _NOT_NORMAL * np.sqrt(8 * k * (k + 2) / m))
