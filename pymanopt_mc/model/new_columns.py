"""New columns for a fitted model: the rows of its transpose, with units and levels."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import Factor, Prior
from pymanopt_mc.model.features import Features
from pymanopt_mc.model.fold_in import fold_in, without_pattern
from pymanopt_mc.model.likelihood import Cells, Precisions
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.prior_means import PriorMeans
from pymanopt_mc.sampling import Indices, Sampling, Transposed
from pymanopt_mc.sampling.moments import Moments, column_units


def fold_in_columns(
    model: Posterior,
    sampling: Sampling,
    rows: Indices,
    features: Features | None,
    standardized: bool,
) -> Posterior:
    """Infer new columns from their entries, whose rows are these of the model's."""
    old, (m, n) = model.likelihood, (model.shape[0], sampling.shape[1])
    units, typical = np.full(n + 1, model.units[-1]), old.column_noise[-1]
    if standardized and sampling.size:
        size = sampling.extremes()[0] or 1.0
        units[:-1] = size * column_units(Moments.of(sampling.scaled(1 / size)))
    by_row = old.precisions.along(0, m + 1)
    precisions = Precisions(old.precisions.cap, None, np.append(by_row[:-1], 0.0))
    turned = replace(
        old,
        column_noise=typical / by_row,
        precisions=precisions,
        freedoms=old.freedoms[::-1],
        exempt=None,
    )
    other = Posterior(
        model.columns,
        model.rows,
        np.ones(m + 1),
        turned,
        prior_means=model.prior_means[::-1],
        implicit=model.implicit,
    )
    sampling = sampling.transformed(lambda _, j, a, w: (a / units[j], w))
    if (levels := _own_levels(model, sampling)).any():
        sampling = sampling.transformed(lambda _, j, a, w: (a - levels[j], w))
    new = fold_in(other, Transposed(sampling), rows, features=features)
    by_column, (j, i, a) = new.likelihood.precisions.along(0, n + 1), new.outliers
    likelihood = replace(
        old,
        column_noise=typical / by_column,
        precisions=old.precisions._replace(columns=by_column),
        exempt=None,
    )
    folded = replace(
        model,
        columns=new.rows,
        units=units,
        likelihood=likelihood,
        outliers=Cells(i, j, a * units[j]),
        samples=None,
        prior_means=(without_pattern(model.prior_means[0]), model.prior_means[1]),
    )
    return _with_levels(folded, levels) if levels.any() else folded


def _own_levels(model: Posterior, sampling: Sampling) -> Vector:
    """How far each new column's mean is from the prior's, if further than that allows; or zero."""
    if model.implicit is not None or not sampling.size:
        return np.zeros(sampling.shape[1])
    (means, variances), counts = Moments.of(sampling), sampling.counts[1]
    row, prior = model.rows.mean[:-1].mean(axis=0), model.columns.prior
    distances = means - row @ model.columns.mean[-1]
    spread = row**2 @ prior.variance + variances / np.maximum(counts - 1, 1)
    is_far = distances**2 > tuning.LARGE**2 * spread + model.likelihood.variance
    return np.asarray(distances * (is_far & (counts >= tuning.LEAST_ENTRIES)))


def _with_levels(model: Posterior, levels: Vector) -> Posterior:
    """Add a level to each column: to its offset, or as a further component."""
    (k, H), (i, j, a) = (len(model.columns.prior.mean), model.columns.mean), model.outliers
    model = replace(model, outliers=Cells(i, j, a + (levels * model.units[:-1])[j]))
    levels = np.append(levels, 0.0)
    if model.offsets.columns:
        H = H + np.outer(levels, np.arange(k) == model.offsets.column_effect)
        return replace(model, columns=model.columns._replace(mean=H))

    def wider(array: Any, by: int = 1) -> Any:
        return None if array is None else np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, by)])

    sides = []
    for (mean, C, prior), new, fixed in (model.rows, 1.0, 1.0), (model.columns, levels, 0.0):
        prior = Prior(np.append(prior.mean, fixed), wider(prior.variance))
        mean = np.c_[mean, np.broadcast_to(new, len(mean))]
        sides.append(Factor(mean, wider(C, 1 if C.shape[1] == k else k + 1), prior))

    def widened(old: PriorMeans) -> PriorMeans:
        own = old.features
        own = own and own._replace(weights=wider(own.weights), alone=wider(own.alone))
        return PriorMeans(wider(old.variance), wider(old.pattern), wider(old.by_count), own)

    means = tuple(each and widened(each) for each in model.prior_means)
    return replace(model, rows=sides[0], columns=sides[1], prior_means=means)
