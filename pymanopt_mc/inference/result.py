"""The model that a user gets, from a point of a stage."""

from dataclasses import replace

import numpy as np

from pymanopt_mc.inference.stage import Stage
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.model.factor import Factor, average_row
from pymanopt_mc.model.fold_in import infer_rows
from pymanopt_mc.model.likelihood import Likelihood, Precisions, Weighted, relative_noise
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.sampling import Transposed, blocks


def posterior(stage: Stage, here: Evaluation, units: Vector, robust: bool | str) -> Posterior:
    """The model at a point of a stage."""
    state, share = stage.state, stage.state.tightening
    weighted, counts = state.weighted, state.weighted.counts
    # A tightened prior has the ridge of a plain one under more noise, and that doubt is real.
    priors = [prior._replace(variance=prior.variance / share) for prior in state.priors]
    covariances = stage.covariances[0] / share, stage.covariances[1]
    sides = zip(here.factors, covariances, priors, counts, strict=True)
    rows, columns = (Factor.of(F, C, p, c, average_row(F, c)) for F, C, p, c in sides)

    cap, by_row, by_column = weighted.precisions
    if by_column is None:
        column_noise = relative_noise(here.residual.energies[1], counts[1])
    else:
        column_noise = 1 / by_column
    capped = Weighted(weighted.data, Precisions(cap)).sampling
    informative = (counts[1] > 0) * weighted.precisions.along(1, len(units))
    likelihood = Likelihood(
        state.noise / share,
        capped.total_weight / capped.size,
        np.append(column_noise, 1.0) * share,
        Precisions(
            cap, None if by_row is None else np.append(by_row, 1.0), np.append(informative, 0)
        ),
        state.freedoms[0],
        robust,
        state.plausible,
        state.least_variance,
        None if weighted.exempt is None else np.append(weighted.exempt, False),
    )
    _, j, a = weighted.outliers
    outliers = weighted.outliers._replace(values=a * units[j])
    all_units = np.append(units, np.median(units))
    return Posterior(rows, columns, all_units, likelihood, state.offsets, outliers)


def with_thin_lines(model: Posterior, weighted: Weighted) -> Posterior:
    """In an exact fit, infer again the lines with too few entries, for which the prior decides."""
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
