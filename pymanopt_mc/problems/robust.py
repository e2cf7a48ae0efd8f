"""The losses that resist outliers: Huber's, and the absolute one with its stages."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Vector
from pymanopt_mc.problems.entrywise import EntrywiseLoss, Formula
from pymanopt_mc.problems.losses import Loss
from pymanopt_mc.problems.starts import some_entries
from pymanopt_mc.sampling import Sampling
from pymanopt_mc.sampling.measurements import is_measured

# So many entries give a median to about 1%.
_FOR_MEDIANS = 20_000
# Huber's threshold in units of the spread, which suits noise of a few percent and up.
_THRESHOLD = 0.1
# The least smoothing of |r|, in the same units. It is also about the error that it causes.
_LEAST_WIDTH = 1e-6
# A start clips the data at so many spreads from the median.
_CLIP = 5.0
# A value of so many times the bulk would leave the other entries' losses to rounding.
_HUGE = 1e4
# Smoothing by less than this fraction of the median residual no longer changes the fit's quality.
_FINE_ENOUGH = 0.2
_WIDTH_FACTOR = 4.0
# A step that gains less than this fraction of the smoothing ends a stage. A row that lags behind
# gains about the smoothing itself, and would catch up ever more slowly in later stages.
_STAGE_GAIN = 0.1


@dataclass(frozen=True)
class Bulk:
    """Where most of the values lie: their median, and their median distance from it."""

    centre: float
    spread: float

    @classmethod
    def of(cls, a: Vector) -> "Bulk":
        """The bulk of these values."""
        centre = float(np.median(a))
        distances = np.abs(a - centre)
        # Where most values are equal, the others set the scale.
        others = distances[distances > 0]
        spread = np.median(distances) or (np.median(others) if len(others) else abs(centre))
        return cls(centre, float(spread) or 1.0)

    def clipped(self, a: Vector) -> Vector:
        """The values, with the far ones drawn in."""
        return np.clip(a, self.centre - _CLIP * self.spread, self.centre + _CLIP * self.spread)

    def distance(self, x: Vector, a: Vector) -> Vector:
        """|x − a|, less a constant where a is so huge that the difference would lose x."""
        bound, along = _HUGE * (abs(self.centre) + self.spread), np.sign(a) * x
        far = bound + np.maximum(-along, along - 2 * np.abs(a))
        return np.where(np.abs(a) <= bound, np.abs(x - a), far)


@dataclass(frozen=True)
class _Robust(Formula):
    """A function of r = x − a that is quadratic within a width δ, and linear far beyond it."""

    bulk: Bulk
    width: float

    def target(self, a: Vector) -> Vector:
        return self.bulk.clipped(a)

    def residual(self, x: Vector, a: Vector) -> Vector:
        return x - a


class _Huber(_Robust):
    """r² / 2 up to |r| = δ, and δ (|r| − δ / 2) from there on."""

    def value(self, x: Vector, a: Vector) -> Vector:
        r, delta = x - a, self.width
        linear = delta * (self.bulk.distance(x, a) - delta / 2)
        return np.where(np.abs(r) <= delta, r**2 / 2, linear)

    def slope(self, x: Vector, a: Vector) -> Vector:
        return np.clip(x - a, -self.width, self.width)

    def curvature(self, x: Vector, a: Vector) -> Vector:
        return (np.abs(x - a) <= self.width).astype(np.float64)


class _Absolute(_Robust):
    """√(r² + δ²), which falls to |r| as δ does."""

    def _root(self, r: Vector) -> Vector:
        return np.sqrt(r * r + self.width**2)

    def value(self, x: Vector, a: Vector) -> Vector:
        r = x - a
        return self.bulk.distance(x, a) + self.width**2 / (self._root(r) + np.abs(r))

    def slope(self, x: Vector, a: Vector) -> Any:
        return (x - a) / self._root(x - a)

    def curvature(self, x: Vector, a: Vector) -> Vector:
        root = self._root(x - a)
        return (self.width / root) ** 2 / root


@dataclass(frozen=True)
class _AbsoluteLoss(EntrywiseLoss):
    """No descent gets far on |r| itself, so the smoothing shrinks as the residuals do."""

    formula: _Absolute

    def _typical(self, factors: Factors) -> float:
        """The median size of the residuals."""
        if is_measured(self.sampling):
            sizes = some_values(self.sampling.transformed(_residuals, factors))
        else:
            (i, j, a, _), (left, right) = self._entries, factors
            sizes = np.vecdot(left[i], right[j]) - a
        return float(np.median(np.abs(sizes)))

    @cached_property
    def _entries(self) -> Any:
        return some_entries(self.sampling, _FOR_MEDIANS)

    def _at_most(self, width: float) -> "_AbsoluteLoss":
        """The widest smoothing within a bound, from a fixed ladder so that stages can be found."""
        least = _LEAST_WIDTH * self.formula.bulk.spread
        rung = np.floor(np.log(max(width / least, 1.0)) / np.log(_WIDTH_FACTOR))
        return replace(self, formula=replace(self.formula, width=least * _WIDTH_FACTOR**rung))

    def smoothed(self, factors: Factors) -> Loss:
        return self._at_most(self._typical(factors))

    def sharpened(self, factors: Factors) -> Loss | None:
        if self.formula.width <= self.settled(factors).formula.width:
            return None
        return self._at_most(self.formula.width / 2)

    def settled(self, factors: Factors) -> "_AbsoluteLoss":
        return self._at_most(_FINE_ENOUGH * self._typical(factors))

    @property
    def stage_gain(self) -> float:
        return _STAGE_GAIN * self.formula.width * self.sampling.total_weight / self.sampling.size


def _residuals(i: Any, j: Any, a: Vector, w: Any, x: Vector) -> tuple[Vector, Any]:
    return x - a, w


def some_values(sampling: Sampling) -> Vector:
    """Enough of the values for a median."""
    return some_entries(sampling, _FOR_MEDIANS)[2]


def huber_loss(sampling: Sampling) -> Loss:
    """Huber's loss, with a threshold that suits the values."""
    bulk = Bulk.of(some_values(sampling))
    return EntrywiseLoss(sampling, _Huber(bulk, _THRESHOLD * bulk.spread))


def absolute_loss(sampling: Sampling) -> Loss:
    """The absolute loss, at its least smoothing."""
    bulk = Bulk.of(some_values(sampling))
    return _AbsoluteLoss(sampling, _Absolute(bulk, _LEAST_WIDTH * bulk.spread))
