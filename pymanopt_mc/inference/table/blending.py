"""Fitting the parts beside the linear model, and weighing all three on hidden cells."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.inference.table.clusters import fit_clusters, refitted
from pymanopt_mc.inference.table.order import tuned
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.table.blend import CLUSTERS, LINEAR, ORDER, Blend, Estimates, Gap
from pymanopt_mc.model.table.columns import Column, bounds
from pymanopt_mc.model.table.series import Order
from pymanopt_mc.sampling.gaps import like_gaps

# The share of the cells that is hidden, in a part of the table with at most so many cells.
_HIDDEN, _TRIAL_CELLS = 0.15, 200_000
# Shares are multiples of one over this. A part with less than two of them in every gap is dropped.
_GRID = 10
# Errors have heavy tails, so a hidden cell counts as this much evidence.
_EVIDENCE = 0.3
# The other parts are tried only where the linear model is in doubt: by this much, in log odds.
_DOUBT = 3.0
# The smoothers were chosen on the hidden cells, whose errors are thus too small by about this.
_OPTIMISM = 1.1
# A kind of gap with fewer hidden cells follows a similar kind. A calibration needs as many.
_LEAST_CELLS = 40


def _trial(
    table: Matrix, order: Order | None, rng: np.random.Generator
) -> tuple[Matrix, Order | None]:
    """Some of the rows: adjacent ones if they are ordered."""
    m, count = len(table), max(_TRIAL_CELLS // table.shape[1], 500)
    if m <= count:
        return table, order
    if order is None or order.axis:
        return table[rng.choice(m, count, replace=False)], order
    window = slice(start := rng.integers(m - count), start + count)
    smoothers = tuple(replace(each, times=each.times[window]) for each in order.smoothers)
    return table[order.steps[window]], Order(0, count, np.arange(count), smoothers)


def _hide(table: Matrix, order: Order | None, rng: np.random.Generator) -> NDArray[np.bool_]:
    seen = ~np.isnan(table)
    hidden = np.zeros_like(seen)
    if order is not None:
        i, j = np.nonzero(series := order.series(seen))
        series[i, j] = like_gaps(i, j, series.shape, _HIDDEN, rng)
        hidden = order.table(series)
    if hidden.sum() < _HIDDEN / 3 * seen.sum():
        hidden |= seen & (rng.random(seen.shape) < (_HIDDEN if order is None else _HIDDEN / 3))
    return hidden if (seen & ~hidden).any() else np.zeros_like(seen)


def _mean_shares(errors: Matrix, allowed: Sequence[bool]) -> Vector:
    """The posterior mean of the shares, given each part's errors."""
    grid = np.array([w for w in itertools.product(range(_GRID + 1), repeat=3) if sum(w) == _GRID])
    grid = grid[~grid[:, ~np.array(allowed)].any(axis=1)] / _GRID
    squares = np.maximum(np.vecdot(grid @ (errors @ errors.T), grid), 1e-300)
    odds = (squares / squares.min()) ** (-_EVIDENCE * errors.shape[1] / 2)
    odds *= np.exp(-_DOUBT * grid[:, LINEAR])
    shares: Vector = odds @ grid / odds.sum()
    shares[shares < 0.5 / _GRID] = 0.0
    return np.asarray(shares / shares.sum())


def _weighed(blend: Blend, found: Estimates, truth: Matrix, columns: Sequence[Column]) -> Blend:
    """Set the shares and the widening by the errors on the hidden cells."""
    values, (low, high) = truth[found.rows, found.columns], bounds(columns)
    known, j = ~np.isnan(values), found.columns
    spreads = np.array([np.std(x[~np.isnan(x)]) if (~np.isnan(x)).any() else 0.0 for x in truth.T])
    known &= spreads[j] > 0
    has_clusters, shares, widening = (
        blend.mixtures is not None,
        blend.shares.copy(),
        blend.widening.copy(),
    )
    errors = found.means.clip(low[j], high[j]) - values
    by_order = (Gap.BETWEEN, Gap.OUTSIDE, Gap.EMPTY_STEP)

    def cells(gap: Gap) -> NDArray[np.bool_]:
        own = known & (found.kinds == gap)
        similar = by_order if gap in by_order else (Gap.PLAIN, Gap.SKEWED)
        return own if own.sum() >= _LEAST_CELLS else known & np.isin(found.kinds, similar)

    gaps = [Gap.PLAIN, Gap.SKEWED, *(by_order if blend.order is not None else ())]
    for gap in gaps:
        at, local = cells(gap), ORDER if gap in by_order else CLUSTERS
        # Where errors differ in size from cell to cell, the largest must not decide for all.
        sizes = spreads[j] if gap is Gap.PLAIN else np.sqrt(found.variances[local])
        sizes = np.maximum(sizes[at], 1e-9 * spreads[j[at]])
        allowed = [True, has_clusters, gap in by_order]
        if gap is Gap.EMPTY_STEP or (gap in by_order and at.sum() < _LEAST_CELLS):
            allowed = [False, False, True]
        elif gap in by_order:
            at, sizes = (
                at & (found.kinds != Gap.EMPTY_STEP),
                sizes[found.kinds[at] != Gap.EMPTY_STEP],
            )
        shares[gap] = _mean_shares(errors[:, at] / sizes, allowed)
    mean, variance = found.blended(shares)
    z = np.abs(mean.clip(low[j], high[j]) - values) / np.sqrt(np.maximum(variance, 1e-300))
    for gap in gaps:
        if count := np.count_nonzero(at := cells(gap)):
            ratio = np.clip(np.quantile(z[at], 0.9) / 1.645, 0.1, 10.0)
            widening[gap] = ratio ** (count / (count + _LEAST_CELLS))
            widening[gap] *= _OPTIMISM if gap in by_order else 1.0
    return replace(blend, shares=shares, widening=widening)


def fit_blend(
    blend: Blend,
    table: Matrix,
    columns: Sequence[Column],
    clusters: int | None,
    refit: Callable[[Matrix], Posterior],
    rng: np.random.Generator,
) -> Blend:
    """Fit the parts to a table with some cells hidden, weigh them, and carry them over to all.

    Args:
        blend: Has the relations and the order.
        table: The table, without its outliers.
        columns: Its columns.
        clusters: Their number; 0 for no mixture, and None to average over several numbers.
        refit: Fits the linear model to a table.
        rng: The source of chance.
    """
    truth, order = _trial(table, blend.order, rng)
    trial = np.where(_hide(truth, order, rng), np.nan, truth)
    linear, is_category = refit(trial), np.array([column.is_category for column in columns])
    mixtures = None
    if clusters != 0:
        mixtures = fit_clusters(columns, trial, clusters, linear.rank, rng)
    if order is not None:
        order = tuned(order, *(np.where(is_category, np.nan, each) for each in (trial, truth)))
    tried = replace(blend, mixtures=mixtures, order=order)
    tried = _weighed(tried, tried.estimates(linear, columns, trial)[1], truth, columns)
    shares = tried.shares
    used = shares[np.arange(len(Gap)) != Gap.CATEGORY, CLUSTERS].max() >= 2 / _GRID
    if mixtures is not None and (used or is_category.any() or clusters):
        mixtures = refitted(mixtures, columns, table, rng)
    else:
        mixtures, shares = None, shares * [1, 0, 1] + [1e-300, 0, 0]
        shares /= shares.sum(axis=1, keepdims=True)
    if order is not None and blend.order is not None:
        times = blend.order.smoothers[0].times
        order = replace(
            blend.order, smoothers=tuple(replace(s, times=times) for s in order.smoothers)
        )
    return replace(tried, shares=shares, mixtures=mixtures, order=order)
