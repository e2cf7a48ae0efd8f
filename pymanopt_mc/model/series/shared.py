"""The updates of what series share: corrections of the spectra, factors and correlations.

Their data are coefficients as in `adapt`.
"""

from dataclasses import replace

import numpy as np

from pymanopt_mc.model.series.adapt import innovation
from pymanopt_mc.model.series.process import Basis, Process, steps_of
from pymanopt_mc.model.series.smoother import Array, spectrum

# A correction of the spectrum is held back as by this many coefficients that need none.
_PRIOR_COEFFICIENTS = 8.0
_MOST_FACTORS, _UNITS_PER_FACTOR = 12, 6
# Each band of correlations starts at this fraction of the next one's frequency.
_BAND_RATIO = 1 / 3
# What is tried for the weight of a band's prior. The least keeps the matrix invertible.
_SHRINKAGES = np.array([1e-4, 1e-3, 4e-3, 0.015, 0.05, 0.12, 0.25, 0.45, 0.7, 0.9, 1.0])
_FOLDS = 4


def with_corrections(process: Process, basis: Basis, power: Array, observed: Array) -> Process:
    """Correct the spectra by the mean ratio of the periodograms to them.

    Args:
        process: Has the new shapes.
        basis: The process's basis.
        power: The periodograms.
        observed: V × U, the fraction of each series that is given.
    """
    ratios = power / spectrum(process.shape, basis.frequencies) / process.scale[..., None]
    counts = observed.sum(axis=1, keepdims=True)
    ratios = np.einsum("vut,vu->vt", ratios, observed)

    def correction(weights: Array, other: Array) -> Array:
        weights = weights[:, 1:].T
        totals = (ratios / np.exp(other))[:, 1:] @ weights + _PRIOR_COEFFICIENTS
        return np.asarray(np.log(totals / (counts * weights.sum(axis=0) + _PRIOR_COEFFICIENTS)))

    peaks = correction(basis.peaks, process.smooth @ basis.smooth)
    return replace(process, peaks=peaks, smooth=correction(basis.smooth, peaks @ basis.peaks))


def with_like_filters(process: Process) -> Process:
    """Give variables that move together nearly one spectrum and trend.

    Were two copies of a signal whitened differently, their high correlation would constrain the
    signal itself, and forecasts would swing to keep to it.
    """
    ties = process.correlations[1:].mean(axis=0) ** 4
    ties /= ties.sum(axis=1, keepdims=True)
    shape, smooth, peaks, strength = (
        np.tensordot(ties, x, 1)
        for x in (process.shape, process.smooth, process.peaks, process.strength)
    )
    scale = process.scale * innovation(process.shape) / innovation(shape)
    return replace(process, shape=shape, scale=scale, smooth=smooth, peaks=peaks, strength=strength)


def with_factors(process: Process, Z: Array) -> Process:
    """Find the directions in which a variable's whitened units vary more than noise would.

    Each eigenvalue beyond the edge of Marchenko and Pastur's law is shrunk as by Donoho, Gavish
    and Johnstone (Annals of Statistics, 2018) for the Frobenius loss.
    """
    _, V, U, T = Z.shape
    if not (rank := min(_MOST_FACTORS, U // _UNITS_PER_FACTOR, (T - 1) // 2)):
        return process
    rows = Z[..., 1:].swapaxes(0, 1).reshape(V, -1, T - 1) / np.sqrt(U)
    span = np.random.default_rng(0).standard_normal((T - 1, min(2 * rank + 4, T - 1)))
    for _ in range(3):
        span = np.linalg.qr(rows.mT @ (rows @ span))[0]
    values, vectors = np.linalg.eigh((part := rows @ span).mT @ part)
    values, vectors = values[:, ::-1][:, :rank], (span @ vectors).mT[:, ::-1][:, :rank]
    ratio = (T - 1) / U
    edge = (1 + np.sqrt(ratio)) ** 2
    middle = np.maximum(values, edge) + 1 - ratio
    excess = (middle + np.sqrt((middle**2 - 4 * np.maximum(values, edge)).clip(0))) / 2 - 1
    spikes = np.where(values > edge, 1 + (excess**2 - ratio).clip(0) / (excess + ratio), 1.0)
    rank = int(np.sum(spikes > 1, axis=1).max())
    factors = steps_of(np.pad(vectors[:, :rank], [(0, 0), (0, 0), (1, 0)]))
    return replace(process, factors=factors, spikes=spikes[:, :rank])


def _normalized(moments: Array) -> Array:
    sizes = np.sqrt(np.einsum("...vv->...v", moments))
    return np.asarray(moments / sizes[..., None] / sizes[..., None, :])


def _correlation(Z: Array, target: Array) -> Array:
    """The correlation of the variables, shrunk toward a target as cross-validation says."""
    D, V = Z.shape[:2]
    Z = Z.reshape(D, V, -1)
    if Z.shape[-1] < 2 * _FOLDS:
        return target
    folds = [np.ascontiguousarray(Z[..., k::_FOLDS]) for k in range(_FOLDS)]
    moments = np.array([np.sum(each @ each.mT, axis=0) for each in folds])
    # A variable that does not move is uncorrelated with the others.
    moments += 1e-6 * Z.shape[-1] * np.eye(V)
    total = moments.sum(axis=0)
    sizes = np.sqrt(np.diag(total))
    inverse = np.linalg.inv(np.linalg.cholesky(target)) / sizes
    white = inverse @ moments @ inverse.T * _FOLDS
    values, vectors = np.linalg.eigh((white.sum(axis=0) - white) / (_FOLDS - 1))
    tested = np.sum(vectors * (white @ vectors), axis=1)
    shrunk = values.clip(0) + _SHRINKAGES[:, None, None] * (1 - values.clip(0))
    weight = _SHRINKAGES[np.argmin(np.sum(np.log(shrunk) + tested / shrunk, axis=(1, 2)))]
    return np.asarray((1 - weight) * _normalized(total) + weight * target)


def with_correlations(process: Process, Z: Array, timed: bool) -> Process:
    """Estimate the bands from the fastest down, each with the one before it as its prior."""
    _, V, U, T = Z.shape
    if V == 1:
        return process
    edges = [0.5]
    while timed and 2 * T * edges[-1] * _BAND_RATIO >= max(2, 12 / U):
        edges.append(edges[-1] * _BAND_RATIO)
    process = replace(process, edges=np.array([0.0, *edges[:0:-1]]))
    found = [_correlation(Z[..., 1:], np.eye(V))]
    for band in process.bands(T)[:0:-1]:
        found.append(_correlation(Z[..., band], found[-1]) if len(edges) > 1 else found[-1])
    found.append(_correlation(Z[..., :1], np.eye(V)))
    stack = np.array(found[:0:-1])
    return replace(process, correlations=(1 - 1e-5) * stack + 1e-5 * np.eye(V))
