"""The model that a user gets, from a point of a stage."""

from dataclasses import replace

import numpy as np

from pymanopt_mc.inference.stage import Stage
from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.linalg.arrays import Factors, Vector
from pymanopt_mc.model.cold import with_cold_rows
from pymanopt_mc.model.factor import Factor, average_row
from pymanopt_mc.model.fold_in import infer_rows
from pymanopt_mc.model.likelihood import Likelihood, Precisions, Weighted, relative_noise
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.sampling import Residual, Transposed, blocks


def _best_blank(state: VariationalState, factors: Factors, axis: int) -> Vector:
    """The one row of a factor that best fits the entries of all, thin rows counting for more.

    Under the pattern's prior, the average row is that of a row which is typical of no entry.
    """
    sampling = Transposed(state.sampling) if axis else state.sampling
    prior, other = state.priors[axis], factors[1 - axis]
    weights = np.maximum(state.weighted.counts[axis], 1.0)[:, None] ** -0.5
    start = np.tile(prior.mean, (len(weights), 1))
    gradient = Residual(sampling, (start, other)).transposed_times(weights)[:, 0] @ other
    gram = other.T @ (sampling.sums_along(weights, 1) * other)
    step = np.linalg.solve(gram + np.diag(prior.ridge(state.noise)), gradient)
    return np.asarray(prior.mean - step * prior.free)


def _blank(state: VariationalState, factors: Factors, axis: int) -> Vector:
    if state.has_pattern:
        return _best_blank(state, factors, axis)
    return average_row(factors[axis], state.weighted.counts[axis])


def posterior(stage: Stage, here: VariationalState, units: Vector, robust: bool | str) -> Posterior:
    """The model at a point of a stage."""
    state, tightening = stage.state, stage.state.tightening
    weighted, counts = state.weighted, state.weighted.counts
    # A tightened prior has the ridge of a plain one under more noise, and that doubt is real.
    priors = [prior._replace(variance=prior.variance / tightening) for prior in state.priors]
    covariances = stage.covariances[0] / tightening, stage.covariances[1]
    blanks = [_blank(state, here.factors, axis) for axis in (0, 1)]
    sides = zip(here.factors, covariances, priors, counts, blanks, strict=True)
    rows, columns = (Factor.of(*side) for side in sides)

    cap, by_row, by_column = weighted.precisions
    if by_column is None:
        column_noise = relative_noise(here.column_squares, counts[1])
    else:
        column_noise = 1 / by_column
    capped = Weighted(weighted.data, Precisions(cap)).sampling
    informative = (counts[1] > 0) * weighted.precisions.along(1, len(units))
    likelihood = Likelihood(
        state.noise / tightening,
        capped.total_weight / capped.size,
        np.append(column_noise, 1.0) * tightening,
        Precisions(
            cap, None if by_row is None else np.append(by_row, 1.0), np.append(informative, 0)
        ),
        state.freedoms,
        robust,
        state.plausible,
        state.least_variance,
        None if weighted.exempt is None else np.append(weighted.exempt, False),
    )
    _, j, a = weighted.outliers
    outliers = weighted.outliers._replace(values=a * units[j])
    all_units = np.append(units, np.median(units))
    means = tuple(
        None
        if each is None
        else each.prior_means(
            stage.residuals(axis, here.factors[axis]), priors[axis].variance, counts[axis] > 0
        )
        for axis, each in enumerate(state.regressions)
    )
    model = Posterior(rows, columns, all_units, likelihood, state.offsets, outliers, None, means)
    for axis, regression in enumerate(state.regressions):
        if regression is not None:
            model = with_cold_rows(model, axis, counts[axis], regression.features)
    return model


def with_thin_rows(model: Posterior, weighted: Weighted) -> Posterior:
    """In an exact fit, infer again the rows with too few entries, for which the prior decides."""
    likelihood, sides = model.likelihood, [model.rows, model.columns]
    if likelihood.variance >= likelihood.least_variance:
        return model
    for axis, counts in enumerate(weighted.counts):
        (mean, covariance, prior), other = sides[axis], sides[1 - axis]
        thin = np.flatnonzero((counts > 0) & (counts < np.count_nonzero(prior.free)))
        if len(thin):
            sampling = Transposed(weighted.sampling) if axis else weighted.sampling
            other = other._replace(mean=other.mean[:-1], covariance=0 * other.mean[:-1])
            new = infer_rows(sampling, other, prior, likelihood.least_variance)
            mean, covariance = mean.copy(), blocks.triangles(covariance, mean.shape[1]).copy()
            mean[thin], covariance[thin] = new[0][thin], new[1][thin]
            sides[axis] = Factor(mean, covariance, prior)
    return replace(model, rows=sides[0], columns=sides[1])
