"""Whether a table's rows may form clusters, and fitting them."""

from collections.abc import Sequence

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.table.columns import Column, forward
from pymanopt_mc.model.table.mixtures import Mixtures, floors

# The mixtures that are averaged, in the order in which a limit on the work admits them.
_SIZES = 16, 4, 64, 8, 32, 2, 16, 8
# A component needs this many rows.
_ROWS_EACH = 8
# EM sweeps on the table with some cells hidden, and then on all of it.
_SWEEPS, _LATER_SWEEPS = 3, 7
# Up to this many columns a component has a full covariance. Indicators count as columns, unless
# the rows' outer products have no more than so many numbers.
_NARROW, _SMALL = 40, 5e6
# Beyond that it has so many factors, or if fewer, twice those that the linear model needs.
_FACTORS = 12
# The most multiply-adds of a sweep, and the most rows that one reads.
_WORK, _ROWS = 4e8, 10_000
# Standard deviations by which moments must differ from a normal distribution's.
_NOT_NORMAL = 5.0
# Among so few columns the trial is cheap and a low rank gains little, so half of that will do.
_FEW_COLUMNS = 12


def looks_normal(linear: Posterior, table: Matrix) -> bool:
    """Whether the columns' skewness and kurtosis, and those of the rows' factors, are normal."""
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


def _some_rows(Z: Matrix, rng: np.random.Generator) -> Matrix:
    Z = Z[~np.isnan(Z).all(axis=1)]
    return Z if len(Z) <= _ROWS else Z[rng.choice(len(Z), _ROWS, replace=False)]


def fit_clusters(
    columns: Sequence[Column], table: Matrix, count: int | None, rank: int, rng: np.random.Generator
) -> Mixtures:
    """Mixtures of `count` components each, or of several sizes. `rank` is the linear model's."""
    Z = _some_rows(forward(columns, table), rng)
    m, d = Z.shape
    indicators = d - sum(not column.is_category for column in columns)
    is_narrow = d <= _NARROW or (len(columns) <= _NARROW and m * d**2 <= _SMALL)
    factors = None if is_narrow else min(_FACTORS, max(rank + indicators, 1), m)
    mixtures = Mixtures.normal(Z, floors(columns), factors, rng)
    for _ in range(2 * _LATER_SWEEPS if count == 1 else 2):
        mixtures = mixtures.swept(Z)
    if count == 1:
        return mixtures
    sizes = [count or max(min(size, m // _ROWS_EACH), 1) for size in _SIZES]
    work = np.cumsum(sizes) * m * mixtures.components.work(Z)
    mixtures = mixtures.split(Z, sizes[: max(int(np.sum(work <= _WORK)), 2)], rng)
    for _ in range(_SWEEPS):
        mixtures = mixtures.swept(Z)
    return mixtures


def refitted(
    mixtures: Mixtures, columns: Sequence[Column], table: Matrix, rng: np.random.Generator
) -> Mixtures:
    """The mixtures of a part of a table's cells, carried over to all of them."""
    Z = _some_rows(forward(columns, table), rng)
    for _ in range(_LATER_SWEEPS):
        mixtures = mixtures.swept(Z)
    return mixtures
