"""Finding the columns that are exact linear functions of others, before any model is fitted.

Such a column has no noise of its own, and would drive the noise of all to zero.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.relations import EXACT, Relations
from pymanopt_mc.sampling import Indices

# Relations are sought in this many rows.
_ROWS = 600
# The most columns that one relation may draw on, and the rows beyond them that must confirm it.
_MOST_SOURCES, _SPARE_ROWS = 24, 5
# A value so many of its column's typical deviations from the median may be a gross error.
_FAR = 6.0


class _Relation(NamedTuple):
    """column = intercept + coefficients · all columns, up to an error of this variance."""

    coefficients: Vector
    intercept: float
    variance: float


def find_relations(table: Matrix, numeric: NDArray[np.bool_]) -> Relations:
    """The relations among these columns that hold in the fullest rows.

    There are none if most columns follow from the others: that is a matrix of low rank.
    """
    n = table.shape[1]
    table = table[np.argsort(np.isnan(table).sum(axis=1), kind="stable")[:_ROWS]]
    whole, centres, units = np.full(table.shape, np.nan), np.zeros(n), np.ones(n)
    free = np.zeros(n, bool)
    for j in np.flatnonzero(numeric):
        x = table[~np.isnan(table[:, j]), j]
        if len(x) and len(apart := np.abs(x - (centre := np.median(x)))[x != centre]):
            centres[j], units[j], free[j] = centre, 1.5 * np.median(apart), True
            whole[:, j] = (table[:, j] - centre) / units[j]
    Z = np.where(np.abs(whole) <= _FAR, whole, np.nan)
    seen, orders, found = ~np.isnan(Z), _likely_sources(Z), dict[int, _Relation]()
    # Of two columns, the later one is taken as derived.
    for column in reversed(range(n)):
        if not free[column]:
            continue
        free[column] = False
        for order, most in zip(orders, (2, _MOST_SOURCES), strict=True):
            others = np.flatnonzero(free)[np.argsort(-order[column, free], kind="stable")][:most]
            if (new := _relation(Z, seen, column, others)) and _holds(new, column, whole):
                free[column] = True
                derived, new = _as_total(column, new)
                found = {j: _substituted(old, derived, new) for j, old in found.items()}
                found[derived], free[derived] = new, False
                break
        else:
            free[column] = True
        if 2 * len(found) > n:
            return Relations.none(n)
    if not found:
        return Relations.none(n)
    C, intercepts, variances = (np.array(each) for each in zip(*found.values(), strict=True))
    C[np.arange(len(C)), list(found)] = -1.0
    return Relations(
        np.array(list(found)), C / units, intercepts - C @ (centres / units), variances
    )


def _likely_sources(Z: Matrix) -> tuple[Matrix, Matrix]:
    """Each column's correlations, which show a repeat, and the partial ones, which show a total."""
    gaps, filled, identity = np.isnan(Z), np.nan_to_num(Z), np.eye(Z.shape[1])
    for ridge in 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3:
        means = filled.mean(axis=0)
        sizes = np.maximum(filled.std(axis=0), 1e-9)
        scaled = (filled - means) / sizes
        correlations = scaled.T @ scaled / len(Z)
        precision = np.linalg.inv(correlations + ridge * identity)
        # Each gap moves half way to its regression on the other columns.
        filled -= gaps * (scaled @ precision) * (sizes / precision.diagonal() / 2)
    return np.abs(correlations), np.abs(precision) / np.sqrt(precision.diagonal())


def _relation(Z: Matrix, seen: NDArray[np.bool_], column: int, others: Indices) -> _Relation | None:
    """Regress on as many of the others as leave rows to spare, and then on those that matter."""
    complete = np.logical_and.accumulate(seen[:, others] & seen[:, [column]], axis=1).sum(axis=0)
    sources = others[complete > np.arange(1, len(others) + 1) + _SPARE_ROWS]
    for last in False, True:
        if not len(sources):
            return None
        part = Z[:, [column, *sources]][seen[:, column] & seen[:, sources].all(axis=1)]
        # A few rows with a slip must not hide the relation, so the worst tenth is left out.
        for _ in range(3):
            means = part.mean(axis=0)
            y, X = part[:, 0] - means[0], part[:, 1:] - means[1:]
            weights = np.linalg.lstsq(X, y, rcond=EXACT)[0]
            errors = np.abs(X @ weights - y)
            error, kept = np.sqrt(np.mean(errors**2)), errors <= 4 * np.quantile(errors, 0.75)
            if error <= EXACT or not 0.9 <= kept.mean() < 1 or _are_grades(y):
                break
            part = part[kept]
        if error > EXACT:
            return None
        if not last:
            sources = sources[np.abs(weights) > max(100 * error, 1e-9)]
    # Grades, and columns that are mostly one value, can agree by chance.
    for x in part.T[:2]:
        needed = len(sources) + _SPARE_ROWS * (4 if _are_grades(x) else 1)
        if len(x) - np.unique(x, return_counts=True)[1].max() < needed:
            return None
    coefficients = np.zeros(Z.shape[1])
    coefficients[sources] = weights
    return _Relation(coefficients, float(means[0] - weights @ means[1:]), float(error**2))


def _as_total(column: int, relation: _Relation) -> tuple[int, _Relation]:
    """Solve for a term whose sign stands alone: a total shares the noise of its parts."""
    coefficients = relation.coefficients.copy()
    if np.count_nonzero(coefficients) < 2 or np.sum(coefficients > 0) != 1:
        return column, relation
    factor = -coefficients[total := int(coefficients.argmax())]
    coefficients[column], coefficients[total] = -1.0, 0.0
    return total, _Relation(
        coefficients / factor, relation.intercept / factor, relation.variance / factor**2
    )


def _holds(relation: _Relation, column: int, Z: Matrix) -> bool:
    """Whether it is exact in nine of ten complete rows, with the far values too."""
    sources = np.flatnonzero(relation.coefficients)
    errors = Z[:, sources] @ relation.coefficients[sources] + relation.intercept - Z[:, column]
    sizes = 1 + np.abs(Z[:, column])
    return bool(np.mean((np.abs(errors) / sizes)[~np.isnan(errors)] < 5 * EXACT) >= 0.9)


def _are_grades(x: Vector) -> bool:
    return len(np.unique(x)) <= min(len(x) // 2, 4 * _SPARE_ROWS)


def _substituted(old: _Relation, column: int, new: _Relation) -> _Relation:
    """A relation without the source that has turned out to be derived."""
    factor = old.coefficients[column]
    coefficients = old.coefficients + factor * new.coefficients
    coefficients[column] = 0.0
    coefficients[np.abs(coefficients) < EXACT] = 0.0
    variance = old.variance + factor**2 * new.variance
    return _Relation(coefficients, old.intercept + factor * new.intercept, variance)


def extended(model: Posterior, relations: Relations) -> Posterior:
    """Give the derived columns, which a linear model has ignored, the loadings of their sources."""
    if not len(derived := relations.derived):
        return model
    scaled = relations.coefficients * model.units[:-1]
    own = -scaled[np.arange(len(derived)), derived]
    weights = scaled / own[:, None]
    weights[:, derived] = 0.0
    H, covariance = model.columns.mean.copy(), model.columns.covariance.copy()
    H[derived], covariance[derived] = weights @ H[:-1], weights**2 @ covariance[:-1]
    if model.offsets.columns:
        H[derived, model.offsets.column_effect] += relations.intercepts / own
    noise = model.likelihood.column_noise.copy()
    noise[derived] = weights**2 @ noise[:-1]
    return replace(
        model,
        columns=model.columns._replace(mean=H, covariance=covariance),
        likelihood=replace(model.likelihood, column_noise=noise),
    )
