"""Groups of entries that few rows or columns link, as in merged surveys or along a band.

Even the right model errs between such groups by more than any one row's covariance shows.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.inference.descent import Fit
from pymanopt_mc.linalg.arrays import Factors, Vector
from pymanopt_mc.linalg.dense import joined
from pymanopt_mc.model import tuning
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.prior_means import unweighted
from pymanopt_mc.problems.starts import has_cheap_blocks
from pymanopt_mc.sampling import Indices, RowUpdate, Sampling
from pymanopt_mc.sampling.observations import cell_hash

# Random vectors for the power steps, and the fewest and most steps that find a split.
_PROBES, _LEAST_STEPS, _POWER_STEPS = 4, 5, 15
# The steps for one draw. Errors that they have not yet removed only widen the intervals.
_DRAW_STEPS = 500
# Each sweep of row updates leaves about a tenth of an error that is not a whole group's.
_SWEEPS = 3
# Cells enough to compare two mean variances.
_CELLS = 2000


def weak_split(sampling: Sampling, rng: np.random.Generator) -> NDArray[np.bool_] | None:
    """The rows on one side of a weak link, by the second singular vector of the pattern."""
    m, n = sampling.shape
    if sampling.size > m * n / (2 * tuning.WEAK_LINK):
        return None
    sampling = unweighted(sampling)
    by_row, by_column = (sums[:, None] for sums in sampling.weight_sums)
    inverses = [np.divide(1, d, np.zeros_like(d), where=d > 0) for d in (by_row, by_column)]
    x, size = rng.standard_normal((m, _PROBES)) * np.sqrt(inverses[0]), np.inf
    for step in range(_POWER_STEPS):
        x -= by_row.T @ x / by_row.sum()
        before, size = size, np.sqrt(np.sum(by_row * x**2) / _PROBES)
        if size > tuning.WEAK_LINK**2 * before and step >= _LEAST_STEPS:
            break
        # A singular vector of that value began with a size of about 1.
        if size < tuning.WEAK_LINK ** (2 * step) / 3:
            return None
        x = sampling.sums_along(sampling.sums_along(x, 1) * inverses[1], 0) * inverses[0]
    return np.asarray(x[:, np.sum(by_row * x**2, axis=0).argmax()] > 0)


def random_cells(sampling: Sampling, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """Some cells of the rows and columns that have entries."""
    rows, columns = (rng.choice(np.flatnonzero(counts), _CELLS) for counts in sampling.counts)
    return rows, columns


def with_samples(model: Posterior, fit: Fit, rng: np.random.Generator) -> Posterior:
    """Add draws of both factors' errors, if a first draw shows more than the covariances do."""

    def added(draws: list[Factors]) -> Posterior:
        sides = (np.stack(side, axis=1) for side in zip(*draws, strict=True))
        rows, columns = (np.pad(side, [(0, 1), (0, 0), (0, 0)]) for side in sides)
        return replace(model, samples=(rows, columns))

    cheap = all(has_cheap_blocks(fit.state.sampling, fit.state.width, axis) for axis in (0, 1))
    if not (fit.state.rank and cheap) or fit.state.unexplained > tuning.INFORMATIVE:
        return model
    draws, cells = [_draw(model, fit, rng)], random_cells(fit.state.sampling, rng)
    plain = model.deviation(*cells) ** 2
    plain += model.likelihood.least_variance * model.units[cells[1]] ** 2
    if np.mean(added(draws).deviation(*cells) ** 2 / plain) < tuning.UNDERSTATED:
        return model
    return added(draws + [_draw(model, fit, rng) for _ in range(tuning.SAMPLES - 1)])


def _draw(model: Posterior, fit: Fit, rng: np.random.Generator) -> Factors:
    """The errors (dG, dH) that the linearised model would make on data drawn from its priors.

    Turning one group against another costs the priors nothing, though their linearisation resists
    it. So they are widened for the draw, and what that adds to single rows is then damped.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    state, sides = fit.state, (model.rows, model.columns)
    sampling, (G, H) = state.sampling, (side.mean[:-1] for side in sides)
    noise = max(model.likelihood.variance, model.likelihood.least_variance)
    widening, grams = len(G) + len(H), [sampling.gram_blocks(H, 0), sampling.gram_blocks(G, 1)]

    def row_updates(noise: float) -> list[RowUpdate]:
        pairs = zip(grams, sides, strict=True)
        return [RowUpdate(M, s.prior.ridge(noise), s.prior.mean) for M, s in pairs]

    updates = row_updates(noise / widening)
    seed, size = int(rng.integers(2**63)), (len(G) + len(H)) * G.shape[1]

    def errors(i: Indices, j: Indices, _: Vector, w: Vector | None) -> tuple[Vector, Vector | None]:
        signs = np.where(cell_hash(i, j, seed) >> 63, 1.0, -1.0)
        return signs * np.sqrt(noise / (1.0 if w is None else np.where(w > 0, w, 1.0))), w

    def split(vector: Vector) -> Factors:
        rows, columns = np.split(vector.reshape(-1, G.shape[1]), [len(G)])
        return rows, columns

    def gradient(step: Factors, data: float) -> Vector:
        parts = noisy.multiply(joined((step[0], H), (G, step[1])), (H, G), data=data)
        return np.vstack(
            [p.product * s.prior.free for p, s in zip(parts, sides, strict=True)]
        ).ravel()

    def hessian(vector: Vector) -> Vector:
        ridges = [u.hessian(part) for u, part in zip(updates, split(vector), strict=True)]
        return gradient(split(vector), 0.0) + free * np.vstack(ridges).ravel()

    def precondition(vector: Vector) -> Vector:
        return np.vstack([u.solve(g) for u, g in zip(updates, split(vector), strict=True)]).ravel()

    noisy = sampling.transformed(errors)
    spreads = [
        np.broadcast_to(np.sqrt(widening * s.prior.variance), s.mean[:-1].shape) for s in sides
    ]
    free = np.vstack(spreads).ravel() > 0
    truth = np.vstack(spreads).ravel() * rng.standard_normal(size)
    # The weakest directions hold a small part of the gradient that the noise alone gives.
    accuracy = 1e-2 * np.linalg.norm(gradient(split(np.zeros(size)), -1.0))
    A, M = (LinearOperator((size, size), f, dtype=np.float64) for f in (hessian, precondition))
    target = gradient(split(truth), -1.0)
    estimate = cg(A, target, rtol=0.0, atol=accuracy, maxiter=_DRAW_STEPS, M=M)[0]
    step = list(split(truth - estimate))
    for axis, update in [*enumerate(row_updates(noise))] * _SWEEPS:
        step[axis] = np.zeros_like(step[axis])
        step[axis] = -update.solve(split(gradient((step[0], step[1]), 0.0))[axis])
    return step[0], step[1]
