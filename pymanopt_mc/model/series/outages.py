"""Long outages, filled by a regression on the other series whose residual is a series too.

The process learns how series move together band by band. A short record shows nothing of the
slowest bands, which are most of what a long outage needs, whereas a regression carries the faster
ones over to them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pymanopt_mc.model.series.calibration import width
from pymanopt_mc.model.series.em import Fitted
from pymanopt_mc.model.series.grid import run_lengths
from pymanopt_mc.model.series.process import steps_of, waves
from pymanopt_mc.model.series.smoother import Array, Mask, Smoother, frequencies, spectrum

# An outage is long if it lasts this fraction of the steps, and at least so many of them.
_LONG, _LEAST_STEPS = 0.2, 10
# A regressor needs this fraction of its deviation where the series is given, to show its effect.
_LEAST_SPREAD = 0.02
# The cost grows with the square of this number.
_MOST_REGRESSORS = 20
# The residual is a walk or an autoregression, under any amount of noise.
_SHAPES = np.log([*product([1e-6, 0.01], [100], [0.01, 3, 100, 1e4]), (1e-4, 0.05, 0.1)])
# What is tried for the coefficients' prior variance, in that of their estimates.
_PRIORS = np.logspace(-2, 10, 13)[:, None]


class _Columns:
    """Series over all steps, under one shape of the residual and with a free level.

    Attributes:
        rest: What each series' values at the given steps do not predict of it, in the outage.
        gram: Their inner products at the given steps, under the residual's precision.
    """

    def __init__(self, A: Array, shape: Array, seen: Mask, out: Mask) -> None:
        self.shape, self.smoother = shape, Smoother(shape, np.where(seen, 0.0, np.inf))
        A = np.vstack([np.ones_like(A[0]), A])
        rest = A - self.smoother.curve(A)
        gram = rest[:, seen] @ A[:, seen].T / np.exp(shape[2])
        means, self.count = gram[1:, :1] / gram[0, 0], np.count_nonzero(seen) - 1
        self.rest = rest[1:, out] - means * rest[0, out]
        self.gram = gram[1:, 1:] - means * gram[0, 1:]
        self._own = self.smoother.variances()[out]
        self._level = rest[0, out] / np.sqrt(gram[0, 0])
        self._determinant = self.smoother.evidence(A[0])[1]

    def regression(self, target: int, others: Mask) -> tuple[float, Array, float, Array]:
        """The log evidence, the coefficients, the residual's scale, and their covariance's root."""
        sizes = np.sqrt(np.diag(self.gram).clip(1e-12))
        gram = self.gram[others] / sizes[others, None]
        values, vectors = np.linalg.eigh(gram[:, others] / sizes[others])
        scores, precisions = gram[:, target] @ vectors, values.clip(0) + 1 / _PRIORS
        squares = (1 - np.sum(scores**2 / precisions, 1) / sizes[target] ** 2).clip(1e-12)
        squares *= sizes[target] ** 2
        costs = self.count * np.log(squares) + np.log(precisions * _PRIORS).sum(1)
        best = costs.argmin()
        root = (vectors / sizes[others, None]).T / np.sqrt(precisions[best])[:, None]
        beta = scores / np.sqrt(precisions[best]) @ root
        return -(costs[best] + self._determinant) / 2, beta, squares[best] / self.count, root

    def fit(self, target: int, others: Mask) -> "_Fit":
        _, beta, scale, root = self.regression(target, others)
        directions = np.vstack([self._level, root @ self.rest[others]])
        variance = self._own + np.sum(directions**2, axis=0)
        errors = self.rest[target] - beta @ self.rest[others]
        return _Fit(beta, errors, scale, variance, directions, self.shape, self.smoother)


@dataclass(frozen=True, eq=False)
class _Fit:
    """A regression in the outage.

    Attributes:
        beta: The coefficients.
        errors: The target less its prediction.
        scale: That of the residual, by which the next two are to be scaled.
        variance: That of the errors.
        directions: Independent parts of the errors, which come from the coefficients.
        shape: That of the residual.
        smoother: The residual's.
    """

    beta: Array
    errors: Array
    scale: float
    variance: Array
    directions: Array
    shape: Array
    smoother: Smoother


def _best(tried: list[_Columns], target: int, others: Mask) -> _Fit:
    return max(tried, key=lambda each: each.regression(target, others)[0]).fit(target, others)


@dataclass(frozen=True, eq=False)
class Outage:
    """A series' long gaps.

    Attributes:
        variable: The series.
        steps: Which steps lie in them.
        mean: At those steps.
        variance: The same.
        slopes: The coefficient of each variable.
        fit: The regression.
    """

    variable: int
    steps: Mask
    mean: Array
    variance: Array
    slopes: Array
    fit: _Fit

    def errors(self, others: Array, rng: np.random.Generator) -> Array:
        """A joint draw of the errors, given one of all variables' errors at all steps."""
        fit, T = self.fit, len(self.steps)
        own = steps_of(np.sqrt(spectrum(fit.shape, frequencies(T))) * rng.standard_normal(T))
        own = (own - fit.smoother.curve(own))[self.steps]
        own += rng.standard_normal(len(fit.directions)) @ fit.directions
        return np.asarray(np.sqrt(fit.scale) * own + self.slopes @ others[:, self.steps])


def outages(fitted: Fitted, cells: Array) -> Iterator[Outage]:
    """The long outages that other series span, among a process's variables × steps."""
    seen, process = ~np.isnan(cells), fitted.process
    V, T = cells.shape
    if not (long := run_lengths(seen) >= max(_LONG * T, _LEAST_STEPS)).any():
        return
    filled = np.where(fitted.doubt[:, 0] > 0, fitted.mean[:, 0], cells)
    for v in np.flatnonzero(long.any(axis=1) & (seen.sum(axis=1) >= _LEAST_STEPS)).tolist():
        out = long[v]
        spans = np.minimum(*((~long[:, at]).mean(axis=1) for at in (out, seen[v]))) > 0.5
        spans &= filled[:, seen[v]].std(axis=1) > _LEAST_SPREAD * filled.std(axis=1)
        order = np.argsort(-np.abs(process.correlations[1:, v]).mean(axis=0), kind="stable")
        if not len(chosen := order[spans[order]][:_MOST_REGRESSORS]):
            continue
        A = filled[np.r_[v, chosen]]
        A -= A[:, seen[v]].mean(axis=1, keepdims=True)
        A = np.vstack([A, waves(T, process.seasons)])
        tried, places = [_Columns(A, shape, seen[v], out) for shape in _SHAPES], np.arange(len(A))
        # Relations drift more than a short record shows. The regressors show by how much, if each
        # is predicted from the rest across the same outage.
        scores = []
        for k, w in enumerate(chosen, 1):
            other = _best(tried, k, (places > 0) & (places != k))
            scores += [(other.errors / np.sqrt(other.scale * other.variance))[seen[w, out]]]
        fit, z = _best(tried, 0, places > 0), np.abs(np.concatenate(scores))
        fit = replace(fit, scale=fit.scale * max(width(z, len(z), 1.0), 1.0) ** 2)
        slopes = np.zeros(V)
        slopes[chosen] = fit.beta[: len(chosen)]
        theirs = slopes**2 @ (fitted.variance[:, 0, out] * ~seen[:, out])
        mean, variance = filled[v, out] - fit.errors, fit.scale * fit.variance + theirs
        yield Outage(v, out, mean, variance, slopes, fit)
