"""New rows for a fitted model, each inferred from its own entries alone."""

from dataclasses import replace

import numpy as np

from pymanopt_mc.errors import check_memory
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.model import tuning
from pymanopt_mc.model.cold import with_cold_rows
from pymanopt_mc.model.factor import Factor, Prior
from pymanopt_mc.model.features import Features
from pymanopt_mc.model.implicit import check_counts, clicks_in
from pymanopt_mc.model.likelihood import Cells, Weighted, among, cell_keys, shrunk_precisions
from pymanopt_mc.model.outliers import OutlierTest
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.prior_means import PriorMeans
from pymanopt_mc.sampling import Indices, Residual, RowUpdate, Sampling, blocks

# A row loses at least its worst error in each round, and seldom needs more than a few.
_MOST_ROUNDS = 30
# Rounds of the fixed point for a row's precision.
_NOISE_ROUNDS = 3
# A row is undetermined if the variance of its cells is this many times the least noise.
_UNDETERMINED = 1e5
# In the fit's units. The square of a code for a gap, such as 1e300, would overflow.
_LARGEST = 1e100


def infer_rows(
    sampling: Sampling, other: Factor, prior: Prior, noise: float, least_noise: float = 0.0
) -> tuple[Matrix, Matrix, RowUpdate]:
    """The rows' means and covariances, given the other factor's rows for the sampling's columns.

    Beside a noise below `least_noise` rounding hides the prior, so rows that need it get that.
    """
    H, (m, k) = other.mean, (sampling.shape[0], len(prior.variance))
    check_memory(24 * m * k * k, f"inferring {m:,} rows at rank {k}")
    gram, uncertainty = sampling.gram_blocks(H, 0), sampling.sums_along(other.covariance, 0)
    start = prior.mean + np.zeros((m, k))

    def solved(noise: float) -> tuple[Matrix, Matrix, RowUpdate]:
        update = RowUpdate(gram.copy(), prior.ridge(noise), prior.mean, uncertainty)
        mean = sampling.update_rows((start, H), 0, update).rows
        return mean, noise * update.inverse(), update

    mean, covariance, update = solved(noise)
    if noise < least_noise:
        cautious = solved(least_noise)
        variances = blocks.diagonals(cautious[1], k) @ np.mean(H**2, axis=0)
        weight = sampling.total_weight / max(sampling.size, 1)
        needy = variances * weight > _UNDETERMINED * least_noise
        mean[needy], covariance[needy] = cautious[0][needy], cautious[1][needy]
    return mean, covariance, update


def _far_values(weighted: Weighted, other: Factor, prior: Prior, noise: Vector) -> Cells:
    """The entries far outside their column's range, several of which would hide each other."""
    means = other.mean @ prior.mean
    variances = other.mean**2 @ prior.variance + noise
    variances += blocks.diagonals(other.covariance, len(prior.mean)) @ (
        prior.mean**2 + prior.variance
    )
    limits = 2 * tuning.LARGE * np.sqrt(variances)
    informative = weighted.precisions.along(1, len(means)) > 0
    far = weighted.data.select(
        lambda _, j, a, w: (np.abs(a - means[j]) > limits[j]) & informative[j]
    )
    return Cells(*far[:3])


def fold_in(
    model: Posterior,
    sampling: Sampling,
    columns: Indices,
    outliers: Cells | None = None,
    features: Features | None = None,
) -> Posterior:
    """Infer new rows from their entries, whose columns are these of the model's.

    If the `outliers` are given, in the model's units, no others are sought.
    """
    if model.implicit is not None:
        check_counts(sampling)
        G = model.implicit.rows(sampling, model.columns.mean[columns], model.columns.mean[:-1])
        clicks = clicks_in(sampling)[0].astype(np.intp)
        rows = Factor.of(G, 0 * G, model.rows.prior, clicks, model.rows.mean[-1])
        return with_cold_rows(replace(model, rows=rows), 0, clicks, features)
    likelihood, prior, units = model.likelihood, model.rows.prior, model.units[columns]
    other = Factor(model.columns.mean[columns], model.columns.covariance[columns], prior)
    H, noise, typical = other.mean, likelihood.variance, likelihood.mean_weight
    with np.errstate(over="ignore"):
        given, most = sampling, _LARGEST * units
    sampling = sampling.transformed(
        lambda _, j, a, w: (
            a.clip(-most[j], most[j]) / units[j],
            np.full(len(a), typical) if w is None else w,
        )
    )
    by_column = likelihood.precisions.along(1, len(model.units))[columns]
    weighted = Weighted(sampling, likelihood.precisions._replace(rows=None, columns=by_column))

    own = prior
    if (means := model.prior_means[0]) is not None:
        own = prior._replace(mean=prior.mean + means.shifts(sampling, columns, features))

    def infer(weighted: Weighted) -> tuple[Matrix, Matrix, RowUpdate]:
        return infer_rows(weighted.sampling, other, own, noise, likelihood.least_variance)

    exempt = None if likelihood.exempt is None else likelihood.exempt[columns]
    if outliers is not None:
        weighted = weighted.without(outliers)
    elif likelihood.robust:
        noises = likelihood.noise(np.array([-1]), columns)
        noises = noises if exempt is None else np.where(exempt, np.inf, noises)
        weighted = weighted.without(_far_values(weighted, other, prior, noises))
    G, C, update = infer(weighted)
    if likelihood.robust and outliers is None:
        column_noise = noise * likelihood.column_noise[columns] * by_column
        test = OutlierTest(
            likelihood.robust, likelihood.least_variance, likelihood.plausible, exempt, column_noise
        )
        for _ in range(_MOST_ROUNDS):
            energies = Residual(weighted.sampling, (G, H)).energies
            found = test.outliers(weighted, (G, H), (C, other.covariance), noise, energies)
            if (revised := weighted.without(found)) is weighted:
                break
            G, C, update = infer(weighted := revised)
    precisions = likelihood.precisions._replace(rows=None)
    if likelihood.freedoms[0] < np.inf:
        by_row, k = np.ones(len(G)), G.shape[1]
        for _ in range(_NOISE_ROUNDS):
            squares = Residual(weighted.sampling, (G, H)).by_rows.squares / (noise * by_row)
            used = np.sum(1 - blocks.diagonals(C, k)[:, prior.free] / prior.variance[prior.free], 1)
            spare = np.maximum(weighted.counts[0] - used, 0.0)
            by_row = shrunk_precisions(squares, spare, likelihood.freedoms[0])
            weighted = replace(weighted, precisions=weighted.precisions._replace(rows=by_row))
            G, C, update = infer(weighted)
        precisions = precisions._replace(rows=np.append(by_row, 1.0))

    (i, j, a), keys = weighted.outliers, np.sort(weighted.outliers.keys)
    if len(keys):
        i, j, a, _ = given.select(lambda i, j, a, w: among(cell_keys(i, j), keys))
    # A row whose entries all lie in columns that say nothing is as good as empty.
    informed = weighted.sampling.sums_along(np.ones((len(H), 1)), 0)[:, 0] > 0
    folded = replace(
        model,
        rows=Factor.of(G, C, prior, informed.astype(np.intp), model.rows.mean[-1]),
        likelihood=replace(likelihood, precisions=precisions),
        prior_means=(model.prior_means[0], without_pattern(model.prior_means[1])),
        outliers=Cells(i, columns[j], a),
        samples=model.samples
        and _followed(model.samples, weighted.sampling, (G, H), columns, update),
    )
    return with_cold_rows(folded, 0, informed.astype(np.intp), features)


def without_pattern(means: PriorMeans | None) -> PriorMeans | None:
    """A side's regression once the other side is new: it knows only the pattern of the old one."""
    return means and means._replace(pattern=None, by_count=None)


def _followed(
    samples: Factors, sampling: Sampling, factors: Factors, columns: Indices, update: RowUpdate
) -> Factors:
    """The samples, with the new rows' errors that follow from those of the columns."""
    (G, H), errors = factors, []
    for dH in samples[1][columns].swapaxes(0, 1):
        (side,) = sampling.multiply((G, np.ascontiguousarray(dH)), (H, None), data=0.0)
        errors.append(-update.solve(side.product))
    return np.pad(np.stack(errors, axis=1), [(0, 1), (0, 0), (0, 0)]), samples[1]
