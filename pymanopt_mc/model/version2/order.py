"""An ordered axis: each series is what it shares with the others, plus a smooth curve of its own.

Y has a series in each row, with its steps in order and NaN in its gaps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.linalg.dense import qr

# Rounds between the shared part and the curves.
_ROUNDS = 5
# No series counts as more than this many times quieter than the typical one of its size.
_QUIET = 0.05


@dataclass(frozen=True, eq=False)
class Smoother:
    """A curve x minimises Σ (y − x)² / noise + ∫ (x′² + stiffness² x″² + pull² (x − ȳ)²).

    Attributes:
        times: The steps' places, in units of the typical spacing.
        logged: Whether the series' logarithms are smoothed.
        rank: How many courses the series share.
        differenced: Whether they share their changes, or else their levels.
        power: A gap's variance grows as this power of a random walk's.
        size: And is this many times that, in units of the series' own changes.
        basis: The shared courses, each scaled by the root of the share that is signal.
    """

    times: Vector
    noise: float = 1e-4
    stiffness: float = 0.0
    pull: float = 0.0
    logged: bool = False
    rank: int = 0
    differenced: bool = True
    power: float = 1.0
    size: float = 1.0
    basis: Matrix | None = None

    def _curves(self, seen: NDArray[np.bool_]) -> Callable[[Matrix], Matrix]:
        """All series form one banded system, so the cost is linear in their length."""
        from scipy.linalg import cho_solve_banded, cholesky_banded
        from scipy.sparse import diags_array

        steps, T = np.diff(self.times), len(self.times)
        slopes = diags_array(np.array([-1 / steps, 1 / steps]), offsets=[0, 1], shape=(T - 1, T))
        bends = slopes.tocsr()[1:] - slopes.tocsr()[:-1]
        Q = slopes.T @ diags_array(steps) @ slopes
        Q += bends.T @ diags_array(2 * self.stiffness**2 / (steps[1:] + steps[:-1])) @ bends
        bands = np.tile([np.pad(Q.diagonal(k), (0, k)) for k in range(3)], len(seen))
        bands[0] += seen.ravel() / self.noise + self.pull**2 + 1e-12 * bands[0]
        root, counts = cholesky_banded(bands, lower=True), np.maximum(seen.sum(axis=1), 1)

        def solve(Y: Matrix) -> Matrix:
            level = (np.where(seen, Y, 0.0).sum(axis=1) / counts)[:, None]
            target = np.where(seen, Y - level, 0.0).ravel() / self.noise
            return np.asarray(level + cho_solve_banded((root, True), target).reshape(Y.shape))

        return solve

    def fitted(self, Y: Matrix) -> tuple[Self, Matrix, Matrix]:
        """The smoother with a basis, if it had none, and each gap's mean and standard deviation."""
        if self.logged:
            Y = np.log(np.where(Y > 0, Y, np.nan))
        seen, (before, after) = ~np.isnan(Y), neighbours(~np.isnan(Y))
        scales, curves = _scales(Y, self.times, before), self._curves(seen)
        X, basis, roots = curves(Y), self.basis, np.sqrt(np.diff(self.times))
        for _ in range(_ROUNDS if self.rank else 0):
            X = np.where(seen, Y, X) / scales
            D = np.diff(X) / roots if self.differenced else X - X.mean(axis=1, keepdims=True)
            basis = _courses(D, self.rank) if self.basis is None else self.basis
            shared = D @ basis @ basis.T
            if self.differenced:
                shared = np.pad(np.cumsum(shared * roots, axis=1), [(0, 0), (1, 0)])
            X = shared * scales + curves(Y - shared * scales)
        deviation = scales * np.sqrt(
            self.size * walk_variance(self.times, before, after) ** self.power
        )
        if self.logged:
            X = np.exp(np.minimum(X, 700.0))
            deviation *= X
        return replace(self, basis=basis), X, deviation


def neighbours(seen: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The nearest observed step at or before each step, and at or after it; else −1 and T."""
    T = seen.shape[1]
    before = np.maximum.accumulate(np.where(seen, np.arange(T), -1), axis=1)
    return before, np.minimum.accumulate(np.where(seen, np.arange(T), T)[:, ::-1], axis=1)[:, ::-1]


def walk_variance(times: Vector, before: NDArray[np.intp], after: NDArray[np.intp]) -> Matrix:
    """The variance of a random walk, given its values at those neighbours."""
    padded, span = np.r_[times, np.inf, -np.inf], times[-1] - times[0]
    with np.errstate(divide="ignore"):
        precision = 1 / (times - padded[before]) + 1 / (padded[after] - times)
    return np.asarray(1 / np.maximum(precision, 1 / span))


def walk_errors(seen: NDArray[np.bool_], times: Vector, rng: np.random.Generator) -> Matrix:
    """Standard normal errors, alike within a run of gaps as those of a random walk are."""
    before, after = neighbours(seen)
    walk = np.cumsum(rng.standard_normal(seen.shape) * np.sqrt(np.diff(times, prepend=times[0])), 1)
    a = np.where(before < 0, after, before).clip(0, len(times) - 1)
    b = np.where(after == len(times), a, after)
    share = (times - times[a]) / np.where(a == b, np.inf, times[b] - times[a])
    line = (1 - share) * np.take_along_axis(walk, a, 1) + share * np.take_along_axis(walk, b, 1)
    return np.asarray(
        (walk - line) / np.sqrt(np.where(seen, 1.0, walk_variance(times, before, after)))
    )


def _scales(Y: Matrix, times: Vector, before: NDArray[np.intp]) -> Matrix:
    """The RMS of each series' change in unit time, as a column."""
    last = before[:, :-1]
    changes = (Y[:, 1:] - np.take_along_axis(Y, last.clip(0), 1)) ** 2 / (
        times[1:] - times[last.clip(0)]
    )
    counts = np.sum(~np.isnan(changes), axis=1)
    own = np.sqrt(np.nansum(changes, axis=1) / np.maximum(counts, 1))
    typical = np.median(own[own > 0]) if own.any() else 1.0
    return np.where(own > 0, own, np.where(counts, _QUIET * typical, typical))[:, None]


def _courses(D: Matrix, rank: int) -> Matrix:
    """D's leading right singular vectors, shrunk by the next singular value as noise."""
    width = min(rank + 5, *D.shape)
    left = D @ np.random.default_rng(0).standard_normal((D.shape[1], width))
    for _ in range(2):
        left = qr(D @ (D.T @ qr(left)[0]))[0]
    _, s, Vt = np.linalg.svd(left.T @ D, full_matrices=False)
    rank = min(rank, width - 1)
    return np.asarray(Vt[:rank].T * np.sqrt(1 - (s[rank] / np.maximum(s[:rank], 1e-300)) ** 2))


@dataclass(frozen=True, eq=False)
class Order:
    """A table's ordered axis.

    Attributes:
        axis: 0 if the rows are the steps, and 1 if the columns are.
        size: That axis's length.
        steps: The positions of its steps, in order. A column of text is none.
        smoothers: One for gaps between observed steps, and one for those before or after all.
    """

    axis: int
    size: int
    steps: NDArray[np.intp]
    smoothers: tuple[Smoother, ...] = ()

    def series(self, table: NDArray[Any]) -> NDArray[Any]:
        """A table with a series in each row."""
        return (table if self.axis else table.T)[:, self.steps]

    def table(self, series: NDArray[Any], others: int = 0) -> NDArray[Any]:
        """The inverse of `series`, with this value in the rows that are no steps."""
        table = np.full((len(series), self.size), others, series.dtype)
        table[:, self.steps] = series
        return table if self.axis else table.T
