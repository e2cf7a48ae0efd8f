"""Fitting the parts of a table beside its linear model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymanopt_mc.inference.fitting import Fitting
from pymanopt_mc.inference.table.blending import fit_blend
from pymanopt_mc.inference.table.clusters import looks_normal
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.contract import Model
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.table.blend import Gap, linear_blend
from pymanopt_mc.model.table.posterior import TablePosterior


def fit_table(
    fitting: Fitting, linear: Posterior, exact: bool, refit: Callable[[Matrix], Posterior]
) -> Model:
    """Add a table's parts to its linear model."""
    options, plan, columns, data = fitting.options, fitting.plan, fitting.columns, fitting.data
    table, (m, n) = fitting.table.copy(), fitting.table.shape
    table[linear.outliers[:2]] = np.nan
    has_categories, order = any(column.is_category for column in columns), None
    clusters = int(options.clusters) if options.clusters != "auto" else 0
    affordable = m >= 30 and (n <= 40 or m * n <= 2.5e5) and not (order and order.axis)
    affordable = affordable and data.weights is None and not fitting.step()
    averaged = options.clusters == "auto" and (
        has_categories or (plan.mixtures.on and affordable and not looks_normal(linear, table))
    )
    if not (averaged or clusters or has_categories or order is not None):
        return linear
    blend = linear_blend(np.zeros((0, n + 2)))
    count = None if averaged else clusters or int(has_categories)
    blend = fit_blend(replace(blend, order=order), table, columns, count, refit, fitting.rng)
    if exact:
        rest, plain = np.arange(len(Gap)) != Gap.EMPTY_STEP, linear_blend(blend.relations)
        blend.shares[rest], blend.widening[rest] = plain.shares[rest], plain.widening[rest]
    if blend.mixtures is None and blend.order is None:
        return linear
    return TablePosterior.of(linear, columns, blend, fitting.table)
