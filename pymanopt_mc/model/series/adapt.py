"""Each series' own parameters, under priors that the units of a variable share.

These are the updates of an EM algorithm. Their data are the cosine coefficients of the mean, and of
some draws of its errors over the root of their number, so that a sum of squares along the first
axis is an expectation.
"""

from dataclasses import replace
from itertools import combinations_with_replacement, product

import numpy as np

from pymanopt_mc.model.series.conditional import Panel
from pymanopt_mc.model.series.process import DISTANCES, KNOTS, Process, Whitening
from pymanopt_mc.model.series.smoother import Array, Smoother, frequencies, spectrum

_ROOTS = [
    *product([1e-6, 1e-4, 2e-3], [0.01, 0.05, 0.25, 1.5, 100.0]),
    *combinations_with_replacement([0.02, 0.15, 1.0], 2),
    *product([0.02, 0.15, 1.0], [6.0, 100.0]),
]
SHAPES = np.log([(*roots, r) for roots in _ROOTS for r in (0.003, 0.1, 0.7, 4, 30, 300, 1e4)])
WHITE = np.log([[100.0, 100.0, 1e4]])
# The start tries these by their exact likelihood, which holds however many cells are missing.
_FIRST_SHAPES = np.log(
    [(1e-4, 0.02, r) for r in (0.01, 3, 300)]
    + [(1e-4, 100, r) for r in (0.01, 3, 100)]
    + [(1e-4, 0.5, 0.01), (0.15, 100, 0.01), (0.15, 100, 5), (100, 100, 100)]
)
# It does so on a window of about this many cells, but at least this many steps.
_FIRST_CELLS, _FIRST_STEPS = 100_000, 1000
_STRENGTHS = np.r_[0.0, 4.0 ** np.arange(12)]
# The least standard deviation of the units' log scales, which few units would underrate.
_LEAST_SPREAD = 0.4
# A series' shape lies this far toward its own best one, from that of its variable. Real series
# change their manner, so their own past deserves less trust than its likelihood says.
_OWN = 0.3
_BINS = 40


def _posterior(evidence: Array) -> Array:
    """The chances of some choices (last axis) under a prior that the units (axis 1) decide."""
    odds = np.exp(evidence - evidence.max(axis=-1, keepdims=True)) + 1e-30
    prior = np.full_like(odds[:, :1], 1 / odds.shape[-1])
    for _ in range(1 if odds.shape[1] == 1 else 6):
        chances = odds * prior
        chances /= chances.sum(axis=-1, keepdims=True)
        prior = chances.sum(axis=1, keepdims=True) + 1 / odds.shape[-1]
    return np.asarray(chances)


def _sizes(panel: Panel, floor: Array) -> Array:
    """The log of each series' RMS."""
    squares = np.vecdot(panel.values, panel.values) / (degrees(panel) + 1)
    return np.asarray(np.log(np.maximum(panel.centres**2 + squares, floor)) / 2)


def _scale_prior(raw: Array, panel: Panel, floor: Array) -> Array:
    """The regression of the log scales on the sizes: its intercept, slope and residual variance."""
    logs, sizes, counts = np.log(np.maximum(raw, floor)), _sizes(panel, floor), degrees(panel)
    # A series that never moves says nothing of how much the others do.
    weights = counts / (counts + 4) * np.where(raw > floor, 1.0, 1e-3) + 1e-12

    def mean(x: Array) -> Array:
        return np.asarray(np.average(x, axis=1, weights=weights, keepdims=True))

    centred = sizes - mean(sizes)
    slope = (mean(centred * logs) / (mean(centred**2) + 2 / raw.shape[1])).clip(0, 2)
    spread = mean((logs - mean(logs) - slope * centred) ** 2 - 2 / np.maximum(counts, 1))
    return np.hstack([mean(logs - slope * sizes), slope, spread.clip(_LEAST_SPREAD**2)])


def expected_scales(prior: Array, panel: Panel, floor: Array) -> Array:
    """The scale that each series' size suggests."""
    return np.asarray(np.exp(prior[:, :1] + prior[:, 1:2] * _sizes(panel, floor)))


def shrunk_scales(raw: Array, prior: Array, panel: Panel, floor: Array) -> Array:
    """The log scales' posterior means, as scales."""
    expected, evidence = expected_scales(prior, panel, floor), prior[:, 2:] * degrees(panel) / 2
    return np.asarray(expected * (np.maximum(raw, floor) / expected) ** (evidence / (1 + evidence)))


def degrees(panel: Panel) -> Array:
    """How many cells each series has beyond the one that its level takes."""
    return np.asarray(np.maximum(panel.seen.sum(axis=-1) - 1.0, 0.0))


def innovation(shape: Array) -> Array:
    """The geometric mean of the spectrum, which is the variance of a forecast of one step."""
    return np.asarray(np.exp(np.log(spectrum(shape, frequencies(32)[1:])).mean(axis=-1)))


def first_shapes(panel: Panel, floor: Array, shapes: Array = _FIRST_SHAPES) -> tuple[Array, Array]:
    """The shape that suits each series' given cells, and its log likelihood."""
    counts, doubt, evidence = degrees(panel), np.where(panel.seen, 0.0, np.inf), []
    for shape in shapes:
        squares, determinant = Smoother(shape, doubt).evidence(panel.values)
        squares = np.maximum(squares, floor / innovation(shape) * np.maximum(counts, 1))
        evidence.append(-(counts * np.log(squares) + determinant) / 2 * (counts > 0))
    chances = _posterior(stack := np.stack(evidence, axis=-1))
    return shapes[chances.argmax(axis=-1)], np.vecdot(chances, stack)


def first_process(panel: Panel, floor: Array, timed: bool) -> Process:
    """Independent series, each with the shape that suits its given cells.

    Args:
        panel: The data.
        floor: V × U, the least variance of a forecast of one step.
        timed: Whether the steps have an order.
    """
    V, U, T = panel.values.shape
    steps = fullest(panel.seen.sum(axis=(0, 1)), max(_FIRST_CELLS // (V * U), _FIRST_STEPS))
    part = Panel(panel.values[..., steps], panel.centres, panel.doubt[..., steps])
    shape = first_shapes(part, floor, _FIRST_SHAPES if timed else WHITE)[0]
    squares = Smoother(shape, np.where(panel.seen, 0.0, np.inf)).evidence(panel.values)[0]
    raw = squares / np.maximum(degrees(panel), 1) * innovation(shape)
    scale = shrunk_scales(raw, prior := _scale_prior(raw, panel, floor), panel, floor)
    return Process(
        shape=shape,
        scale=scale / innovation(shape),
        scale_prior=prior,
        smooth=np.zeros((V, len(KNOTS))),
        peaks=np.zeros((V, len(DISTANCES))),
        seasons=np.zeros(0),
        strength=np.zeros((V, U, 1)),
        factors=np.zeros((V, 0, T)),
        spikes=np.ones((V, 0)),
        level=levels(panel.centres[None], panel, scale),
        edges=np.zeros(1),
        correlations=np.tile(np.eye(V), (2, 1, 1)),
    )


def fullest(counts: Array, length: int) -> slice:
    """The window of at most this length in which the counts add up to the most."""
    totals = np.r_[0, counts.cumsum()]
    start = int(np.argmax(totals[length:] - totals[:-length])) if length < len(counts) else 0
    return slice(start, start + length)


def levels(drawn: Array, panel: Panel, scale: Array) -> Array:
    """The mean and variance of the units' levels. That of a single unit is free."""
    mean, U = drawn[0].mean(axis=1), drawn.shape[2]
    spread = (np.sum((drawn[0] - mean[:, None]) ** 2, 1) + np.sum(drawn[1:] ** 2, (0, 2))) / U
    if U < 4:
        spread = 100 * (spread + np.mean(panel.values**2, axis=(1, 2)) + scale.mean(axis=1))
    return np.stack([mean, np.maximum(spread, scale.min(axis=1) / panel.values.shape[-1])], 1)


def strengths(whitening: Whitening, C: Array) -> Array:
    """Each regressor's ratio of signal to noise. A season's two waves share theirs."""
    norms = np.einsum("...ii->...i", whitening.gram)
    scores = np.sum(whitening.projections(C * whitening.weights) ** 2, axis=0)
    scores /= np.where(norms, norms, np.inf)
    starts = np.r_[0, np.arange(1, scores.shape[-1], 2)]
    scores, counts = (
        np.add.reduceat(x, starts, axis=-1)[..., None] for x in (scores, 1.0 * (norms > 0))
    )
    evidence = -(scores / (1 + _STRENGTHS) + counts * np.log1p(_STRENGTHS)) / 2
    kept = _posterior(evidence) @ (1 / (1 + _STRENGTHS))
    ratios = (1 / kept - 1).clip(0) / C.shape[-1]
    return np.repeat(ratios, np.diff(starts, append=norms.shape[-1]), axis=-1)


def periodograms(whitening: Whitening, C: Array) -> Array:
    """The power that the trend, the seasons and the factors leave."""
    Z = whitening.without_factors(whitening.without_trends(C * whitening.weights))
    # The factors were fitted to these units, and took some of their noise.
    used = np.sum(1 - 1 / whitening.process.spikes, axis=1)[:, None, None] / C.shape[2]
    return np.asarray(np.einsum("d...,d...->...", Z, Z) * whitening.spectra / (1 - used))


def with_shapes(
    whitening: Whitening, power: Array, panel: Panel, floor: Array, timed: bool
) -> tuple[Process, Array]:
    """Fit shapes and scales to the periodograms, by Whittle's likelihood.

    Returns:
        The process, and how much each step of each series counts in what the units share. The
        errors of the roughest series matter most, so they count most.
    """
    process, basis, T = whitening.process, whitening.basis, power.shape[-1]
    power, counts = power / np.exp(process.peaks @ basis.peaks)[:, None], degrees(panel)
    starts = np.r_[np.geomspace(1, T, _BINS), np.linspace(1, T, _BINS // 2)].astype(np.intp)
    starts = np.unique(starts[starts < T])
    widths = np.diff(starts, append=T)
    f = np.add.reduceat(basis.frequencies, starts) / widths
    binned, shapes = np.add.reduceat(power, starts, axis=-1), SHAPES if timed else WHITE
    spectra = spectrum(shapes, f)
    spectra /= np.exp(np.log(spectra) @ widths / (T - 1))[:, None]
    evidence = np.log(np.maximum(binned @ (1 / spectra.T), (T - 1) * floor[..., None]))
    evidence *= -counts[..., None] / 2
    weights = process.scale * innovation(process.shape)
    weights /= expected_scales(process.scale_prior, panel, floor)
    weights = np.minimum(weights, np.quantile(weights, 0.9, axis=1, keepdims=True))
    weights /= weights.mean(axis=1, keepdims=True)
    pooled = _posterior(weights[:, None] @ evidence) @ shapes
    shape = pooled + _OWN * (_posterior(evidence) @ shapes - pooled)
    raw = np.sum(binned / spectrum(shape, f), axis=-1) / (T - 1) * innovation(shape)
    prior = _scale_prior(raw, panel, floor)
    scale = shrunk_scales(raw, prior, panel, floor) / innovation(shape)
    return replace(process, shape=shape, scale=scale, scale_prior=prior), weights
