"""The losses that the argument `loss` can name, and the user's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from autograd import elementwise_grad
from scipy.special import expit

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Vector
from pymanopt_mc.problems.entrywise import EntrywiseLoss, Formula
from pymanopt_mc.problems.losses import Loss, SquaredLoss
from pymanopt_mc.problems.starts import some_entries, starting_factors
from pymanopt_mc.sampling import Indices, Sampling

# Those whose minimum changes with the data's units as the data do.
SCALE_FREE = "squared", "huber", "absolute"
# Those under which X is not in the data's units.
LINKED = "logistic", "poisson"

# So many entries give a median to about 1%.
_FOR_MEDIANS = 20_000
# In units of the spread: Huber's threshold, which suits noise of a few percent and up; the least
# smoothing of |r|, which is also about the error that it causes; where a start clips the data; and
# the size from which a value would leave the other entries' losses to rounding.
_THRESHOLD, _LEAST_WIDTH, _CLIP, _HUGE = 0.1, 1e-6, 5.0, 1e4
# Smoothing by less than this share of the median residual no longer changes the fit's quality.
_FINE_ENOUGH = 0.2
_WIDTH_FACTOR = 4.0
# A step that gains less than this share of the smoothing ends a stage. A row that lags behind gains
# about the smoothing itself, and would catch up ever more slowly in later stages.
_STAGE_GAIN = 0.1


@dataclass(frozen=True)
class _Bulk:
    """Where most of the values lie: their median, and their median distance from it."""

    centre: float
    spread: float

    @classmethod
    def of(cls, a: Vector) -> "_Bulk":
        centre = float(np.median(a))
        distances = np.abs(a - centre)
        # Where most values are equal, the others set the scale.
        others = distances[distances > 0]
        spread = np.median(distances) or (np.median(others) if len(others) else abs(centre))
        return cls(centre, float(spread) or 1.0)

    def clipped(self, a: Vector) -> Vector:
        return np.clip(a, self.centre - _CLIP * self.spread, self.centre + _CLIP * self.spread)

    def distance(self, x: Vector, a: Vector) -> Vector:
        """|x − a|, less a constant where a is so huge that the difference would lose x."""
        bound, along = _HUGE * (abs(self.centre) + self.spread), np.sign(a) * x
        far = bound + np.maximum(-along, along - 2 * np.abs(a))
        return np.where(np.abs(a) <= bound, np.abs(x - a), far)


@dataclass(frozen=True)
class _Robust(Formula):
    """A function of r = x − a that is quadratic within a width δ, and linear far beyond it."""

    bulk: _Bulk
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


class _Logistic(Formula):
    """log(1 + eˣ) − y x, where y is a, or 0 for a = −1."""

    def value(self, x: Vector, a: Vector) -> Vector:
        # In this form nothing cancels when the prediction is confident and right.
        y = np.maximum(a, 0.0)
        return np.log1p(np.exp(-np.abs(x))) + np.where(x > 0, 1 - y, -y) * x

    def slope(self, x: Vector, a: Vector) -> Any:
        y = np.maximum(a, 0.0)
        return (1 - y) * expit(x) - y * expit(-x)

    def curvature(self, x: Vector, a: Vector) -> Vector:
        return expit(x) * expit(-x)

    def target(self, a: Vector) -> Any:
        """Newton's step from x = 0."""
        return 4 * np.maximum(a, 0.0) - 2


class _Poisson(Formula):
    """eˣ − a x, less its least value, so that the stopping rules see the misfit alone."""

    def value(self, x: Vector, a: Vector) -> Vector:
        shift = x - np.log(np.where(a > 0, a, 1.0))
        return np.where(a > 0, a * (np.expm1(shift) - shift), np.exp(x))

    def slope(self, x: Vector, a: Vector) -> Vector:
        return np.exp(x) - a

    def curvature(self, x: Vector, a: Vector) -> Vector:
        return np.exp(x)

    def target(self, a: Vector) -> Vector:
        return np.log(a + 0.5)


@dataclass(frozen=True)
class _Own(Formula):
    """The user's function, differentiated by autograd."""

    function: Callable[[Any, Any], Any]
    bulk: _Bulk

    def value(self, x: Vector, a: Vector) -> Vector:
        return np.asarray(self.function(x, a), np.float64)

    def slope(self, x: Vector, a: Vector) -> Any:
        return elementwise_grad(self.function)(x, a)

    def curvature(self, x: Vector, a: Vector) -> Any:
        # The zero stops autograd from warning that a slope is constant.
        return elementwise_grad(lambda x: self.slope(x, a) + 0 * x)(x)

    def target(self, a: Vector) -> Vector:
        return self.bulk.clipped(a)

    def pull(self, a: Vector) -> Any:
        """The direction in which each entry's loss falls from x = 0."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(-self.slope(np.zeros_like(a), a), posinf=0.0, neginf=0.0)


class _OwnLoss(EntrywiseLoss):
    formula: _Own

    def start(self, rank: int, initial: str | Factors, rng: np.random.Generator) -> Factors:
        """X may or may not be in the data's units, so take the best of several starts."""
        plain = super().start(rank, initial, rng)
        if not isinstance(initial, str):
            return plain
        left, right = starting_factors(self.with_values(self.formula.pull), rank, initial, rng)
        starts = [plain, *((left * 4.0**power, right) for power in range(-10, 11))]
        losses = np.nan_to_num([self.at(start).value for start in starts], nan=np.inf)
        return starts[int(losses.argmin())]


@dataclass(frozen=True)
class _AbsoluteLoss(EntrywiseLoss):
    """No descent gets far on |r| itself, so the smoothing shrinks as the residuals do."""

    formula: _Absolute

    @cached_property
    def _entries(self) -> Any:
        return some_entries(self.sampling, _FOR_MEDIANS)

    def _typical(self, factors: Factors) -> float:
        (i, j, a, _), (left, right) = self._entries, factors
        return float(np.median(np.abs(np.vecdot(left[i], right[j]) - a)))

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


def check_loss(loss: Any) -> None:
    """Refuse what is neither the name of a loss nor a function."""
    if not callable(loss) and not (isinstance(loss, str) and loss in SCALE_FREE + LINKED):
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, SCALE_FREE + LINKED))}, or a function of "
            f"the predicted and the observed values, not {loss!r}"
        )


def require_squared(loss: Any, what: str) -> None:
    """Refuse any other loss for something that solves least-squares problems."""
    check_loss(loss)
    if loss != "squared":
        raise ValueError(
            f"{what} relies on least squares, so its loss must be 'squared', not {loss!r}. Other "
            "losses run on the manifolds of fixed rank, and in a method such as 'a-r3mc'."
        )


def make_loss(loss: Any, sampling: Sampling) -> Loss:
    """The loss that a user has named or written, after checking that it suits the entries."""
    check_loss(loss)
    if loss == "squared":
        return SquaredLoss(sampling)
    if loss == "logistic":
        signs = sampling.summed(partial(_among, -1.0, -1.0))
        allowed = _are_signs if signs else partial(_among, 0.0, 1.0)
        _check_values(sampling, allowed, loss, "values from 0 to 1, or else only −1 and 1")
        return EntrywiseLoss(sampling, _Logistic())
    if loss == "poisson":
        _check_values(sampling, partial(_among, 0.0, np.inf), loss, "values that are not negative")
        return EntrywiseLoss(sampling, _Poisson())
    values = some_entries(sampling, _FOR_MEDIANS)[2]
    bulk = _Bulk.of(values)
    if loss == "huber":
        return EntrywiseLoss(sampling, _Huber(bulk, _THRESHOLD * bulk.spread))
    if loss == "absolute":
        return _AbsoluteLoss(sampling, _Absolute(bulk, _LEAST_WIDTH * bulk.spread))
    _check_function(_Own(loss, bulk), values)
    return _OwnLoss(sampling, _Own(loss, bulk))


def _among(low: float, high: float, i: Indices, j: Indices, a: Vector, w: Any) -> Any:
    return (low <= a) & (a <= high)


def _are_signs(i: Indices, j: Indices, a: Vector, w: Any) -> Any:
    return np.abs(a) == 1


def _check_values(sampling: Sampling, allowed: Callable[..., Any], name: str, what: str) -> None:
    i, j, a, _ = sampling.select(lambda *entries: ~allowed(*entries))
    if len(a):
        raise ValueError(
            f"the {name} loss needs {what}, but the entry at ({i[0]}, {j[0]}) is {a[0]:g}"
        )


def _check_function(formula: _Own, a: Vector) -> None:
    x, half = a + formula.bulk.spread * np.linspace(0.5, 1, len(a)), (len(a) + 1) // 2
    with np.errstate(all="ignore"):
        whole = formula.function(x, a)
        if np.shape(whole) != a.shape or np.iscomplexobj(whole):
            raise ValueError(
                "loss must return a real number for each entry, and not their sum; given arrays "
                f"of shape {a.shape}, it returned one of shape {np.shape(whole)}"
            )
        # It is called on pieces of the entries, in any order.
        if not np.allclose(formula.value(x[:half], a[:half]), whole[:half], atol=0, equal_nan=True):
            raise ValueError("loss must treat each entry on its own, with no mean or other total")
        try:
            formula.slope(x, a)
        except Exception as error:
            message = f"loss must be written in autograd.numpy, to be differentiated: {error}"
            raise TypeError(message) from error
