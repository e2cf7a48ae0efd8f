"""Columns that are exact linear functions of others: repeats in other units, and totals.

Such a column has no noise of its own, and would drive the noise of all to zero. So the model is
fitted without it, and then extended by the relation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import Factor, Prior
from pymanopt_mc.model.fold_in import fold_in
from pymanopt_mc.model.likelihood import Weighted, among, cell_keys
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.sampling import Indices, blocks

# Relations are sought in this many rows, of tables with at most this many columns.
_ROWS, _COLUMNS = 600, 500
# The most columns that one relation may draw on, and the rows beyond them that must confirm it.
_MOST_SOURCES, _SPARE_ROWS = 24, 5
# A residual below this share of a column's spread is rounding, even in single precision.
_EXACT = 1e-5
# The noise variance that is left to columns in a relation, as a share of what they had.
_TRACE = 1e-10


class Relation(NamedTuple):
    """column = intercept + coefficients · sources, up to an error of this variance."""

    column: int
    sources: Indices
    coefficients: Vector
    intercept: float
    variance: float


def find_relations(weighted: Weighted, model: Posterior) -> list[Relation]:
    """The relations that hold in some rows. No derived column is a source of another."""
    data, (m, n) = weighted.data, weighted.data.shape
    if not 1 < n <= _COLUMNS or data.size < tuning.TABLE_DENSITY * m * n:
        return []
    rows, chosen = np.sort(np.argsort(-data.counts[0], kind="stable")[:_ROWS]), np.zeros(m, bool)
    chosen[rows] = True
    i, j, a, _ = data.select(lambda i, j, a, w: chosen[i])
    kept, table = ~among(cell_keys(i, j), weighted.outliers.keys), np.full((len(rows), n), np.nan)
    table[np.searchsorted(rows, i[kept]), j[kept]] = a[kept]
    seen = ~np.isnan(table)
    filled = np.where(seen, table, model.rows.mean[rows] @ model.columns.mean[:-1].T)
    free = np.ptp(np.where(seen, table, filled[seen.argmax(0), np.arange(n)]), axis=0) > 0
    free &= weighted.counts[1] > 0
    Z = (filled - filled.mean(axis=0)) / np.where(free, filled.std(axis=0), np.inf)
    correlations = Z.T @ Z / len(Z)
    precision = np.linalg.inv(correlations + 1e-3 * np.eye(n))
    # A plain repeat shows in the first; the parts of a total show in the second.
    orders = np.abs(correlations), np.abs(precision) / np.sqrt(precision.diagonal())
    relations: list[Relation] = []
    # Of two columns, the one with fewer entries is taken as derived.
    for column in np.argsort(data.counts[1], kind="stable"):
        if not free[column]:
            continue
        free[column] = False
        for order, most in zip(orders, (2, _MOST_SOURCES), strict=True):
            others = np.flatnonzero(free)[np.argsort(-order[column, free], kind="stable")][:most]
            if relation := _relation(table, seen, column, others):
                relations = [*(_substituted(each, relation) for each in relations), relation]
                break
        else:
            free[column] = True
    return relations


def _relation(
    table: Matrix, seen: NDArray[np.bool_], column: int, others: Indices
) -> Relation | None:
    """Regress on as many of the others as leave rows to spare, and then on those that matter."""
    complete = np.logical_and.accumulate(seen[:, others] & seen[:, [column]], axis=1).sum(axis=0)
    sources = others[complete > np.arange(1, len(others) + 1) + _SPARE_ROWS]
    for last in False, True:
        part = table[seen[:, column] & seen[:, sources].all(axis=1)][:, [column, *sources]]
        if not len(sources) or not np.ptp(part[:, 0]):
            return None
        means, sizes = part.mean(axis=0), part.std(axis=0)
        Z = (part - means) / np.where(np.ptp(part, axis=0) > 0, sizes, np.inf)
        weights = np.linalg.lstsq(Z[:, 1:], Z[:, 0], rcond=_EXACT)[0]
        error = np.sqrt(np.mean((Z[:, 1:] @ weights - Z[:, 0]) ** 2))
        if error > _EXACT:
            return None
        if not last:
            sources = sources[np.abs(weights) > max(100 * error, 1e-9)]
    # Columns that are mostly one value can agree by chance.
    if len(part) - np.unique(part[:, 0], return_counts=True)[1].max() < len(sources) + _SPARE_ROWS:
        return None
    coefficients = weights * sizes[0] / np.where(weights != 0, sizes[1:], 1.0)
    intercept = float(means[0] - coefficients @ means[1:])
    return Relation(int(column), sources, coefficients, intercept, float((error * sizes[0]) ** 2))


def _substituted(old: Relation, new: Relation) -> Relation:
    """A relation without the source that has turned out to be derived."""
    uses = old.sources == new.column
    if not uses.any():
        return old
    factor = old.coefficients[uses].sum()
    sources, at = np.unique(np.r_[old.sources[~uses], new.sources], return_inverse=True)
    coefficients = np.zeros(len(sources))
    np.add.at(coefficients, at, np.r_[old.coefficients[~uses], factor * new.coefficients])
    variance = old.variance + factor**2 * new.variance
    return Relation(
        old.column, sources, coefficients, old.intercept + factor * new.intercept, variance
    )


def extended(model: Posterior, relations: list[Relation], weighted: Weighted) -> Posterior:
    """Add the derived columns to a model that has column offsets, and infer its rows again.

    Each source's noise becomes a component, which the derived columns share.
    """
    likelihood, (H, C_H, prior), k = model.likelihood, model.columns, model.columns.mean.shape[1]
    sources = np.unique(np.concatenate([relation.sources for relation in relations]))
    b = np.array(likelihood.precisions.along(1, len(H)))
    noise = np.maximum(likelihood.column_noise * likelihood.variance, likelihood.least_variance)
    noise /= likelihood.mean_weight
    row_prior = model.rows.prior
    # The loadings' uncertainty would break the relation, so it counts as noise.
    own = noise + blocks.diagonals(C_H, k) @ (row_prior.variance + row_prior.mean**2)
    H = np.c_[H, np.zeros((len(H), len(sources)))]
    H[sources, k:], C_H = np.diag(np.sqrt(own[sources])), blocks.triangles(C_H, k)
    C_H = np.pad(C_H, [(0, 0), (0, H.shape[1] * (H.shape[1] + 1) // 2 - C_H.shape[1])])
    spread = np.r_[row_prior.variance, np.ones(len(sources))]
    variances = np.zeros(len(H))
    samples = model.samples and np.pad(model.samples[1], [(0, 0), (0, 0), (0, len(sources))])
    for column, used, coefficients, intercept, variance in relations:
        H[column], variances[column] = coefficients @ H[used], variance
        H[column, model.offsets.column_effect] += intercept
        if samples is not None:
            samples[column] = np.tensordot(coefficients, samples[used], 1)
    tied = np.r_[sources, [relation.column for relation in relations]]
    variances = likelihood.mean_weight * (variances + _TRACE * H**2 @ spread)[tied]
    column_noise = likelihood.column_noise.copy()
    C_H[tied], column_noise[tied] = 0.0, variances / likelihood.variance
    b[tied] = 1 / column_noise[tied]

    def widened(old: Prior, variance: float) -> Prior:
        return Prior(
            np.pad(old.mean, (0, len(sources))), np.r_[old.variance, [variance] * len(sources)]
        )

    blank = np.pad(model.rows.mean[-1:], [(0, 0), (0, len(sources))])
    wider = replace(
        model,
        rows=Factor(blank, 0 * blank, widened(row_prior, 1.0)),
        columns=Factor(H, C_H, widened(prior, 0.0)),
        likelihood=replace(
            likelihood,
            column_noise=column_noise,
            precisions=likelihood.precisions._replace(columns=b),
            freedoms=(np.inf, np.inf),
        ),
        samples=None if samples is None else (samples[:0], samples),
    )
    units, data = model.units, weighted.data
    return fold_in(
        wider,
        data.transformed(lambda _, j, a, w: (a * units[j], w)),
        np.arange(len(H) - 1),
        weighted.outliers,
    )
