"""Fitting clicks and counts, with the confidence and the ridge that rank held-out ones best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymanopt_mc.inference.regression import feature_means
from pymanopt_mc.linalg import tall
from pymanopt_mc.linalg.arrays import Factors, Vector
from pymanopt_mc.linalg.dense import factored_svd
from pymanopt_mc.model.cold import with_cold_rows
from pymanopt_mc.model.factor import Factor, Prior
from pymanopt_mc.model.features import Features
from pymanopt_mc.model.implicit import Implicit, clicks_in
from pymanopt_mc.model.likelihood import Likelihood
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.ranking import ranking_scores, top
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.problems.starts import leading_components
from pymanopt_mc.sampling import Indices, Residual, Sampling
from pymanopt_mc.sampling.observations import cell_hash

# The most components. The ridge removes those that do not pay.
_RANK = 128
# Among more rows and columns than this, half as many must do.
_LARGE = 200_000
# A fifth of the entries of at most so many rows are held out.
_TEST_ROWS = 2000
# The length of the lists that are scored.
_LIST = 20
# The first confidence, and the factor by which the search changes it.
_CONFIDENCE = 3.0
# The factor by which the search changes the ridge.
_RIDGE_STEP = 1.6
# A trial ends when a sweep gains less than this fraction of what the fit has gained.
_TRIAL_GAIN = 5e-3
# A component this far below the largest changes no list.
_NEGLIGIBLE = 0.003
# Steps of conjugate gradients within a row.
_STEPS = 2


def _balanced(factors: Factors, axis: int, energies: Vector) -> tuple[Factors, Vector]:
    """Factors with the Gram matrix diag(s), and s, from ones of which only this side's is not.

    This lowers the ridge's term. No component falls to zero, from where it could not return.
    """
    own, other, root = factors[axis], factors[1 - axis], np.sqrt(energies + 1e-100)
    values, Q = np.linalg.eigh(tall.inner(own, own) * np.outer(root, root))
    s = np.sqrt(np.maximum(values[::-1], 1e-14 * values[-1]) + 1e-200)
    lifted, Q = np.maximum(s, _NEGLIGIBLE * s[0]), Q[:, ::-1]
    own = tall.times(own, root[:, None] * Q * (np.sqrt(lifted) / s))
    other = tall.times(other, Q / root[:, None] * np.sqrt(lifted))
    return (other, own) if axis else (own, other), lifted


def _copied(factors: Factors) -> Factors:
    return factors[0].copy(), factors[1].copy()


@dataclass
class _Fit:
    """Sweeps of row updates on the cost of some settings, under one monitor.

    Attributes:
        clicks: The number in each row and in each column.
        reason: Why no more sweeps may be made, if none may.
    """

    monitor: Monitor
    tolerance: float
    clicks: Factors
    reason: StopReason | None = None

    def model(self, factors: Factors, settings: Implicit) -> Posterior:
        """From balanced factors. A row without clicks gets the average row, of popular columns."""
        s, sides = np.vecdot(factors[0].T, factors[0].T), []
        kept = s >= 2 * _NEGLIGIBLE * s.max()
        for F, counts, weight in zip(factors, self.clicks, (1.0, 0.0), strict=True):
            F, prior = F[:, kept], Prior(0 * s[kept], 0 * s[kept])
            sides.append(Factor.of(F, 0 * F, prior, counts.astype(int), weight * F.mean(axis=0)))
        m, n = map(len, factors)
        ones, clicked = np.ones(n + 1), self.clicks[0].sum() / (m * n)
        likelihood = Likelihood(max(clicked * (1 - clicked), 1 / (m * n)), 1.0, ones)
        return Posterior(sides[0], sides[1], ones, likelihood, implicit=settings)

    def descend(self, data: Sampling, settings: Implicit, factors: Factors, gain: float) -> Factors:
        """Go on from balanced factors until a sweep gains little."""
        targets, s = settings.targets(data), np.vecdot(factors[0].T, factors[0].T)
        # The cost of the zero matrix, and the constant by which the sampled term exceeds its part.
        total = targets.total_weight + targets.summed(lambda i, j, a, w: w > 0)
        constant, before, size = targets.norm**2 - total, np.inf, None
        while not self.reason:
            misfit = max(targets.squared_norm(factors) + s @ s - constant, 0.0)
            cost, residual = misfit + 2 * settings.ridge * s.sum(), np.sqrt(misfit / total)
            point, model = partial(_copied, factors), partial(self.model, factors, settings)
            shown = partial(Snapshot, point, len(s), residual, model)
            self.monitor.note(cost / 2, size or 0.0, size, shown)
            arrived = residual <= self.tolerance
            self.reason = StopReason.RESIDUAL if arrived else self.monitor.exhausted()
            if self.reason or before - cost < gain * max(total - cost, gain * total):
                break
            before, decrement = cost, 0.0
            for axis in 1, 0:
                new = settings.updated(targets, factors, axis, s, _STEPS)
                moved = (factors[0], new.rows) if axis else (new.rows, factors[1])
                (factors, s), decrement = _balanced(moved, axis, s), decrement + new.decrement
            size = np.sqrt(decrement)
        return factors


def _held_out(
    data: Sampling, rng: np.random.Generator
) -> tuple[Sampling, Callable[[Posterior], float] | None]:
    """The training entries, and the score of a model on the others, if there are any."""
    m, seed = data.shape[0], int(rng.integers(2**63))
    rows = np.sort(rng.permutation(np.flatnonzero(data.counts[0] > 1))[:_TEST_ROWS])
    tested = np.isin(np.arange(m), rows)

    def is_held(i: Indices, j: Indices) -> Indices:
        return np.asarray(tested[i] & (cell_hash(i, j, seed) % 5 == 0))

    i, j, _, _ = data.select(lambda i, j, a, w: tested[i] & (a > 0))
    held, i = is_held(i, j), np.searchsorted(rows, i)
    if held.all() or not held.any():
        return data, None

    def score(model: Posterior) -> float:
        def excluded(at: slice) -> tuple[Indices, Indices]:
            inside = ~held & (i >= at.start) & (i < at.stop)
            return i[inside] - at.start, j[inside]

        return ranking_scores(top(model, rows, _LIST, excluded)[0], i[held], j[held])[0]

    return data.transformed(lambda i, j, a, w: (np.where(is_held(i, j), 0.0, a), w)), score


def _first_settings(data: Sampling) -> Implicit:
    """A typical count is the geometric mean."""
    clicks = data.summed(lambda i, j, a, w: a > 0)
    if not clicks:
        raise ValueError("implicit=True needs a click, but all entries are zero")
    logs = data.summed(lambda i, j, a, w: np.log(a[a > 0]))
    return Implicit(_CONFIDENCE, 1.0, float(np.exp(logs / clicks)), data.total_weight / data.size)


def _tuned(
    fit: _Fit, data: Sampling, rank: int, given: Factors | None, rng: np.random.Generator
) -> tuple[Factors, Implicit]:
    """Climb to the settings that rank held-out clicks best, one setting at a time."""
    best, (train, score) = _first_settings(data), _held_out(data, rng)
    ones = [np.ones(size) for size in data.shape]
    U, s, V = leading_components(Residual(best.targets(train), None), rank, ones, rng)
    s, V = np.maximum(s, _NEGLIGIBLE * s[0]), -V
    # A ridge of half a singular value keeps about the components up to that one.
    best = best._replace(ridge=float(max(s[len(s) // 2], 0.01 * s[0]) / 2))
    root = np.sqrt(s / (1 + _CONFIDENCE) / 2)
    factors = fit.descend(train, best, given or (U * root, V * root), _TRIAL_GAIN)
    if score is None:
        return factors, best
    highest = score(fit.model(factors, best))
    # The ridge is compared with singular values, which grow with the confidence.
    for more, stiffer in (1.0, _RIDGE_STEP), (_CONFIDENCE, _CONFIDENCE**0.7):
        first = best
        for sign in 1, -1:
            while not fit.reason and (sign == 1 or best.ridge <= first.ridge):
                trial = best._replace(
                    confidence=best.confidence * more**sign, ridge=best.ridge * stiffer**sign
                )
                reject = fit.monitor.trial()
                tried = fit.descend(train, trial, factors, _TRIAL_GAIN)
                if (value := score(fit.model(tried, trial))) <= 1.002 * highest:
                    reject()
                    break
                best, factors, highest = trial, tried, value
    return factors, best


def fit_implicit(
    data: Sampling,
    rank: int | None,
    monitor: Monitor,
    rng: np.random.Generator,
    tolerance: float,
    given: Factors | None = None,
    settings: Implicit | None = None,
    features: Sequence[Features | None] = (None, None),
) -> tuple[Posterior, StopReason]:
    """Fit all clicks, from `given` factors if any. Their `settings` spare the search."""
    fit = _Fit(monitor, tolerance, clicks_in(data))
    rank = min(rank or (_RANK // 2 if sum(data.shape) > _LARGE else _RANK), *data.shape)
    if given is not None:
        U, s, V = factored_svd(*given)
        root = np.sqrt(s[s > _NEGLIGIBLE * s.max(initial=0.0)][:rank])
        given = (U[:, : len(root)] * root, V[:, : len(root)] * root) if len(root) else None
    if given is None or settings is None:
        given, settings = _tuned(fit, data, rank, given, rng)
    factors = fit.descend(data, settings, given, _TRIAL_GAIN / 5)
    model = fit.model(factors, settings)
    for axis, own in enumerate(features):
        if own is not None:
            model = _with_features(model, axis, fit.clicks[axis].astype(int), own, rng)
    return model, fit.reason or StopReason.STAGNATION


def _with_features(
    model: Posterior, axis: int, clicks: Indices, features: Features, rng: np.random.Generator
) -> Posterior:
    """Score the rows (axis 0) or columns without clicks like those with the same features."""
    sides, means = [model.rows, model.columns], list(model.prior_means)
    F = sides[axis].mean[:-1]
    means[axis] = feature_means(F, features, clicks > 0, rng)
    sides[axis] = sides[axis]._replace(mean=np.vstack([F, F[clicks > 0].mean(axis=0)]))
    model = replace(model, rows=sides[0], columns=sides[1], prior_means=tuple(means))
    return with_cold_rows(model, axis, clicks, features)
