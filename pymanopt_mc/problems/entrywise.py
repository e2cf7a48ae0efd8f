"""Losses Σ w ℓ(X, A) other than the squared one.

Their derivatives in X are sparse matrices, which `Sampling.transformed` makes and multiplies.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import joined
from pymanopt_mc.problems.losses import Loss, Misfit
from pymanopt_mc.problems.starts import starting_factors
from pymanopt_mc.sampling import Indices, Residual, Sampling

# From the predicted and the observed values of some entries to a number for each.
Entrywise = Callable[[Vector, Vector], Vector]


class Formula(ABC):
    """ℓ(x, a) and its derivatives in x. It holds no data, so it can travel to a cluster."""

    @abstractmethod
    def value(self, x: Vector, a: Vector) -> Vector:
        """ℓ."""

    @abstractmethod
    def slope(self, x: Vector, a: Vector) -> Vector:
        """ℓ′."""

    @abstractmethod
    def curvature(self, x: Vector, a: Vector) -> Vector:
        """ℓ″."""

    @abstractmethod
    def target(self, a: Vector) -> Vector:
        """Values whose least-squares fit is a good start."""

    def residual(self, x: Vector, a: Vector) -> Vector:
        """What vanishes when an entry is fitted as well as it can be."""
        return self.slope(x, a)


def _weighted(function: Entrywise, i: Indices, j: Indices, a: Vector, w: Any, x: Vector) -> Vector:
    # A trial step that overflows just gives a cost that is not finite.
    with np.errstate(all="ignore"):
        return function(x, a) if w is None else w * function(x, a)


def _as_values(function: Entrywise, *entries: Any) -> tuple[Vector, None]:
    """Values whose `Residual` without factors is w ∘ function."""
    return -_weighted(function, *entries), None


def _as_weights(function: Entrywise, *entries: Any) -> tuple[Vector, Vector]:
    return entries[2], _weighted(function, *entries)


def _squared(function: Entrywise, x: Vector, a: Vector) -> Vector:
    return function(x, a) ** 2


def _mapped(function: Callable[[Vector], Vector], i: Any, j: Any, a: Vector, w: Any) -> Any:
    return function(a), w


@dataclass(frozen=True)
class EntrywiseLoss(Loss):
    """Σ w ℓ(X, A)."""

    sampling: Sampling
    formula: Formula

    is_squared = False

    def at(self, factors: Factors) -> Misfit:
        return _EntrywiseMisfit(self, factors)

    def total(self, function: Entrywise, factors: Factors) -> float:
        """Σ w function(X, A)."""
        return self.sampling.summed(partial(_weighted, function), factors)

    @cached_property
    def residual_at_zero(self) -> float:
        """The norm of the formula's residual at X = 0."""
        left, right = (np.zeros((size, 1)) for size in self.sampling.shape)
        return float(np.sqrt(self.total(partial(_squared, self.formula.residual), (left, right))))

    def with_values(self, function: Callable[[Vector], Vector]) -> Sampling:
        """The entries with a function applied to their values."""
        return self.sampling.transformed(partial(_mapped, function))

    def start(self, rank: int, initial: str | Factors, rng: np.random.Generator) -> Factors:
        return starting_factors(self.with_values(self.formula.target), rank, initial, rng)


@dataclass(frozen=True, eq=False)
class _EntrywiseMisfit(Misfit):
    loss: EntrywiseLoss
    factors: Factors

    @cached_property
    def residual(self) -> Residual:
        """E = w ∘ ℓ′, the gradient in X."""
        slopes = partial(_as_values, self.loss.formula.slope)
        return Residual(self.loss.sampling.transformed(slopes, self.factors), None)

    @cached_property
    def _curvatures(self) -> Sampling:
        """The entries, with the weights w ∘ ℓ″."""
        weights = partial(_as_weights, self.loss.formula.curvature)
        return self.loss.sampling.transformed(weights, self.factors)

    @cached_property
    def value(self) -> float:
        return self.loss.total(self.loss.formula.value, self.factors)

    def _slopes_times(self, factors: Factors) -> list[Matrix]:
        return [side.product for side in self.residual.sampling.multiply(None, factors[::-1])]

    @cached_property
    def gradient(self) -> Sequence[Matrix]:
        return self._slopes_times(self.factors)

    def gradient_change(self, velocity: Factors) -> Sequence[Matrix]:
        (left, right), (d_left, d_right) = self.factors, velocity
        change = joined((d_left, right), (left, d_right))
        sides = self._curvatures.multiply(change, (right, left), data=0.0)
        return [A.product + B for A, B in zip(sides, self._slopes_times(velocity), strict=True)]

    def curvature(self, change: Factors) -> float:
        return self._curvatures.squared_norm(change, data=0.0)

    @property
    def relative_residual(self) -> float:
        squares = self.loss.total(partial(_squared, self.loss.formula.residual), self.factors)
        size = self.loss.residual_at_zero or 1.0
        return float(np.sqrt(squares)) / size if size < np.inf else np.nan
