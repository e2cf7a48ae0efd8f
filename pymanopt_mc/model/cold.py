"""Rows and columns without entries, of which features may still tell something."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymanopt_mc.model.factor import Factor
from pymanopt_mc.model.features import Features
from pymanopt_mc.model.likelihood import Precisions
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.sampling import Indices, blocks


def with_cold_rows(
    model: Posterior, axis: int, counts: Indices, features: Features | None
) -> Posterior:
    """Give one side's empty rows, and any beyond `counts`, the regression's mean and variance."""
    sides, means = [model.rows, model.columns], model.prior_means[axis]
    if means is None:
        return model
    (mean, covariance, prior), size = sides[axis], model.shape[axis]
    mean, covariance = mean.copy(), covariance.copy()
    empty = np.pad(counts == 0, (0, size + 1 - len(counts)), constant_values=True)
    covariance[-1, blocks.diagonal_places(covariance, mean.shape[1])] = means.variance
    mean[empty], covariance[empty] = mean[-1], covariance[-1]
    if features is not None and means.features is not None:
        shifts = features.times(means.features.alone, means.features.centre)[:size]
        mean[:-1] += shifts * empty[:-1, None]
    sides[axis] = Factor(mean, covariance, prior)
    return replace(model, rows=sides[0], columns=sides[1])


def with_more_rows(model: Posterior, axis: int, count: int) -> Posterior:
    """Add so many empty rows (axis 0) or columns."""
    index = np.minimum(np.arange(model.shape[axis] + count + 1), model.shape[axis])

    def longer(array: Any) -> Any:
        return None if array is None else array[index]

    def along(pair: Any, change: Any = longer, side: int = axis) -> Any:
        return pair and tuple(change(part) if at == side else part for at, part in enumerate(pair))

    sides = along(
        (model.rows, model.columns), lambda F: Factor(longer(F.mean), longer(F.covariance), F.prior)
    )
    means = along(
        model.prior_means,
        lambda each: each and each._replace(pattern=longer(each.pattern)),
        1 - axis,
    )
    old = model.likelihood
    likelihood = replace(old, precisions=Precisions(old.precisions.cap, *along(old.precisions[1:])))
    if axis:
        likelihood = replace(
            likelihood, column_noise=longer(old.column_noise), exempt=longer(old.exempt)
        )
    units, samples = longer(model.units) if axis else model.units, along(model.samples)
    return replace(
        model,
        rows=sides[0],
        columns=sides[1],
        units=units,
        likelihood=likelihood,
        samples=samples,
        prior_means=means,
    )
