"""Choosing the scales and the intervals' widths, on a part of the data with more cells hidden."""

import numpy as np

from pymanopt_mc.model.series.adapt import fullest
from pymanopt_mc.model.series.em import Task, fit_process
from pymanopt_mc.model.series.grid import neighbours, run_lengths
from pymanopt_mc.model.series.layout import arrangement
from pymanopt_mc.model.series.process import Process
from pymanopt_mc.model.series.smoother import Array, Mask

# The part has about this many cells, but at least so many units, or steps.
_CELLS, _LEAST_UNITS, _LEAST_STEPS = 60_000, 100, 1000
# The fraction of the given cells that is hidden, and the number that is enough.
_HIDDEN, _ENOUGH = 0.12, 3000
# A width is held toward that of the wider class of cells, as by this many cells.
_PRIOR_CELLS = 40
_ROUNDS = 12


def part(cells: Array) -> tuple[slice, slice, slice]:
    """Evenly spaced units, and the fullest window of steps."""
    V, U, T = cells.shape
    units = slice(None, None, max(U // max(_CELLS // (V * T), _LEAST_UNITS), 1))
    counts = np.sum(~np.isnan(cells[:, units]), axis=(0, 1))
    return (
        slice(None),
        units,
        fullest(counts, max(_CELLS // (V * len(range(U)[units])), _LEAST_STEPS)),
    )


def is_outside(seen: Mask) -> Mask:
    """Whether each step lies before or after all that its series has."""
    before, after = neighbours(seen)
    return np.asarray((before < 0) | (after == seen.shape[-1]))


def _like_gaps(seen: Mask, gaps: Mask) -> Mask:
    """Given cells under copies of the gaps, which are moved to other units, or else in time."""
    rng, (_, U, T) = np.random.default_rng(0), seen.shape
    hidden, wanted = np.zeros_like(seen), min(_HIDDEN * seen.sum(), _ENOUGH)
    for turn in range(_ROUNDS + 1):
        if turn == _ROUNDS:
            new = rng.random(seen.shape) < _HIDDEN / 3
        elif U > 1 and turn < _ROUNDS - 3:
            new = np.roll(gaps, rng.integers(1, U), axis=1)
        else:
            new = np.roll(gaps, rng.integers(1, T), axis=2)
        new &= seen & ~hidden
        new &= (seen & ~hidden & ~new).any(axis=-1, keepdims=True)
        # Whole units are taken, or adjacent steps, so that a run stays whole.
        new &= new.sum(axis=0).cumsum().reshape(U, T) <= wanted - hidden.sum() + T / 4
        if (hidden := hidden | new).sum() >= wanted:
            break
    return hidden


def width(z: Array, count: float, prior: float) -> float:
    """What makes 90% intervals right for absolute scores, of which `count` are independent."""
    if not len(z):
        return prior
    # As in conformal prediction, few scores need a higher quantile.
    own = np.clip(np.quantile(z, min(0.9 + 0.9 / count, 1.0)) / 1.645, 0.3, 5.0)
    return float(prior * (own / prior) ** (count / (count + _PRIOR_CELLS)))


def widths(Z: Array, gaps: Mask, task: Task) -> tuple[Array, Process]:
    """What makes 90% intervals right between a series' given cells and beyond, and the process."""
    seen = ~np.isnan(Z)
    hidden, shape = _like_gaps(seen, gaps), arrangement(Z, task.timed)
    fitted = fit_process(np.where(hidden, np.nan, Z).reshape(shape), task)
    errors = np.abs(fitted.mean.reshape(Z.shape) - Z)[hidden]
    z, variables = errors / np.sqrt(fitted.variance.reshape(Z.shape)[hidden]), np.nonzero(hidden)[0]
    outside, found = is_outside(seen & ~hidden)[hidden] & task.timed, np.empty((len(Z), 2))
    # The errors along a run are much alike, so it counts as the root of its length.
    worth = run_lengths(seen & ~hidden)[hidden] ** (-0.5 * task.timed)

    def of(at: Mask, prior: float) -> float:
        return width(z[at], worth[at].sum(), prior)

    overall = of(z >= 0, 1.0)
    for kind in 0, 1:
        pooled = of(at := outside == kind, overall)
        found[:, kind] = [of(at & (variables == v), pooled) for v in range(len(Z))]
    return found, fitted.process
