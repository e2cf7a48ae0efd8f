"""Gross errors in series: cells that stand alone, far from their neighbours in time."""

import numpy as np

from pymanopt_mc.model.series.grid import neighbours
from pymanopt_mc.model.series.smoother import Array, Mask

# In a series' median changes: what is gross, and what is enough to confirm another's verdict.
_GROSS, _UNUSUAL = 15.0, 5.0
# Where large changes are common, the limit is this many times their 85th percentile.
_TAIL = 5.0
# A gross error is also off by a power of ten, to within this many decades, or by this many of its
# variable's deviations: ten times as many if a neighbour is like it.
_SLIP, _DEVIATIONS = 0.1, 5.0
# A jump is real if this fraction of the row's other cells, or of the step's other units, jump too.
_CONFIRMING = 0.3
_WINDOW = 7


def _quantile(values: Array, q: float) -> Array:
    """Along the last axis, without the NaN; NaN if there is nothing else."""
    counts = np.sum(~np.isnan(values), axis=-1, keepdims=True)
    return np.take_along_axis(np.sort(values), (q * (counts - 1).clip(0)).astype(np.intp), -1)


def _judged(Y: Array, suspects: Mask, strict: bool) -> tuple[Mask, Mask]:
    """Of one variable's units × steps: the gross cells, and the unusual ones."""
    seen, gross, unusual = ~np.isnan(Y), np.zeros(Y.shape, bool), np.zeros(Y.shape, bool)
    positive = not (Y <= 0).any()
    Z = np.log(Y) if positive else Y
    last_seen = neighbours(seen)[0][:, :-1].clip(0)
    changes = np.abs(Z[:, 1:] - np.take_along_axis(Z, last_seen, 1))
    typical = _quantile(changes, 0.5)
    if not (usual := _quantile(typical.ravel(), 0.5)[0]) > 0:
        return gross, unusual
    typical = np.where(typical > 0, typical, usual if positive else np.nan)
    if positive:  # relative changes are comparable, so a short series borrows from the others
        typical *= (usual / typical) ** (2 / (1 + seen.sum(axis=1, keepdims=True).clip(1)))
    limit = max(_GROSS, _TAIL * _quantile((changes / typical).ravel(), 0.85)[0]) / (1 + strict)
    # Each given cell beside the median of a window of given cells, if some change is large.
    counts, (u, t) = seen.sum(axis=1), np.nonzero(seen)
    jumps = np.pad(changes > _UNUSUAL * typical, [(0, 0), (1, 0)])[u, t]
    at = np.flatnonzero((np.convolve(jumps, np.ones(5))[2:-2] > 0) & (counts[u] >= 5))
    last = np.cumsum(counts)[u[at]] - 1
    first = last + 1 - counts[u[at]]
    start = np.maximum(np.minimum(at - _WINDOW // 2, last + 1 - _WINDOW), first)
    window = start[:, None] + np.arange(_WINDOW)
    values = Z[u, t]
    near = np.where(window <= last[:, None], values[window.clip(max=len(values) - 1)], np.nan)
    median, cells = _quantile(near, 0.5)[:, 0], (u[at], t[at])
    distance = np.abs(values[at] - median)
    ratio = distance / typical[u[at], 0]
    spread = np.maximum(*((_quantile(x, 0.85) - _quantile(x, 0.15)) / 2 for x in (Y, Y.ravel())))
    given, expected = Y[u, t], np.exp(median) if positive else median
    apart = np.abs(given[at] - expected)
    with np.errstate(divide="ignore", invalid="ignore"):
        decades = np.log10(given[at] / expected)
        slipped = (np.abs(decades - np.rint(decades)) < _SLIP) & (np.abs(decades) > 0.5)
    beside = (
        np.where(at > first, given[at - 1], np.inf),
        np.where(at < last, given[(at + 1) % len(given)], np.inf),
    )
    in_run = np.abs(np.array(beside) - given[at]).min(axis=0) < apart / 2
    large = slipped | (apart > _DEVIATIONS * np.where(in_run, 10, 1) * spread[u[at], 0])
    if positive:  # a series that merely comes near zero makes no large step
        steps = np.abs(Y[:, 1:] - np.take_along_axis(Y, last_seen, 1))
        large &= apart > _UNUSUAL * _quantile(steps, 0.5)[u[at], 0]
    unusual[cells] = ratio > _UNUSUAL
    gross[cells] = ((ratio > limit) & (large | strict)) | (
        (ratio > _UNUSUAL) & large & suspects[cells]
    )
    return gross & (Y != 0), unusual


def spikes(cells: Array, suspects: Mask, strict: bool) -> Mask:
    """The gross errors among variables × units × steps. A zero is never one.

    Args:
        cells: NaN in the gaps.
        suspects: The cells that are far from what their row implies, which need less evidence.
        strict: Whether moderate errors count too.
    """
    judged = [_judged(*pair, strict) for pair in zip(cells, suspects, strict=True)]
    gross, unusual = (np.array(each) for each in zip(*judged, strict=True))
    for axis in 0, 1:
        others, jumping = (x.sum(axis=axis, keepdims=True) - 1 for x in (~np.isnan(cells), unusual))
        gross &= jumping < np.maximum(_CONFIRMING * others, 1 + axis)
    return gross
