"""The part of a cost that compares X = left rightᵀ with the observed entries."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.problems.line import Line
from pymanopt_mc.problems.starts import starting_factors
from pymanopt_mc.sampling import Residual, Sampling


class Misfit(ABC):
    """A loss at one pair of factors. Each of its numbers is computed at most once."""

    residual: Residual

    @property
    @abstractmethod
    def value(self) -> float:
        """The loss."""

    @property
    @abstractmethod
    def gradient(self) -> Sequence[Matrix]:
        """The gradient in left, and in right unless that is eliminated."""

    @abstractmethod
    def gradient_change(self, velocity: Factors) -> Sequence[Matrix]:
        """The derivative of `gradient`."""

    @abstractmethod
    def curvature(self, change: Factors) -> float:
        """The second derivative along X + t Z, for the factors of Z."""

    def line_gram(self, line: Line) -> Matrix | None:
        """M such that the loss along the line is ½ Σ M[p, q] t^(p+q), if it is a polynomial."""
        return None

    @property
    def relative_residual(self) -> float:
        """The residual's norm over the data's."""
        return float(np.sqrt(self.residual.squared_norm)) / (self.residual.sampling.norm or 1.0)


class Loss(ABC):
    """A sum over the entries of a sampling.

    One with a kink is minimised in stages, each less smooth than the last. Any other is its own
    only stage.
    """

    sampling: Sampling
    is_squared: ClassVar[bool] = True

    @abstractmethod
    def at(self, factors: Factors) -> Misfit:
        """The loss at X = left rightᵀ."""

    def start(self, rank: int, initial: str | Factors, rng: np.random.Generator) -> Factors:
        """Starting factors that suit the loss."""
        return starting_factors(self.sampling, rank, initial, rng)

    def on(self, sampling: Sampling) -> "Loss":
        """The same formula on other entries, such as held-out ones."""
        return replace(self, sampling=sampling)  # type: ignore[type-var]

    def smoothed(self, factors: Factors) -> "Loss":
        """The first stage of a descent from these factors."""
        return self

    def sharpened(self, factors: Factors) -> "Loss | None":
        """The stage after this one, unless these factors need no other."""
        return None

    def settled(self, factors: Factors) -> "Loss":
        """The last stage of a descent that ends at these factors."""
        return self

    @property
    def stage_gain(self) -> float:
        """A step that gains less ends a stage that is not the last."""
        return 0.0


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """½ Σ w (X − A)²."""

    sampling: Sampling

    def at(self, factors: Factors) -> "Squares":
        return Squares(Residual(self.sampling, factors), factors)


@dataclass(frozen=True, eq=False)
class Squares(Misfit):
    """The squared loss at a pair of factors, whose gradient in X is the weighted residual E."""

    residual: Residual
    factors: Factors

    @property
    def value(self) -> float:
        return self.residual.squared_norm / 2

    @property
    def gradient(self) -> Sequence[Matrix]:
        return [side.product for side in self.residual.sides]

    def gradient_change(self, velocity: Factors) -> Sequence[Matrix]:
        return self.residual.sampling.gradient_change(self.factors, velocity, (0, 1))

    def curvature(self, change: Factors) -> float:
        return self.residual.sampling.squared_norm(change, data=0.0)

    def line_gram(self, line: Line) -> Matrix:
        return self.residual.sampling.line_gram(*line)
