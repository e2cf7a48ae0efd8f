"""A cost at one point: all that an optimizer asks, each part computed at most once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import implicit_qr
from pymanopt_mc.linalg.flat import inner, total_inner
from pymanopt_mc.linalg.padding import beside
from pymanopt_mc.linalg.thin import cross
from pymanopt_mc.manifolds.points import pin
from pymanopt_mc.manifolds.shortcuts import has_shortcut
from pymanopt_mc.manifolds.spaces import FactorPairs
from pymanopt_mc.sampling import Residual, Sampling


class Evaluation(ABC):
    """Any smooth cost at a point of a manifold."""

    manifold: Any
    point: Any
    # What only a completion cost knows.
    relative_residual = np.nan
    rank = 0

    @property
    @abstractmethod
    def cost(self) -> float:
        """The cost."""

    @property
    @abstractmethod
    def gradient(self) -> Any:
        """The Riemannian gradient."""

    @property
    @abstractmethod
    def stationarity(self) -> float:
        """A gradient norm that does not depend on the cost's scale."""

    def is_stationary(self, tolerance: float, change: float) -> bool:
        """Whether `stationarity` is within a tolerance, after this relative change of the cost."""
        return self.stationarity <= tolerance

    @abstractmethod
    def at(self, point: Any) -> Self:
        """The same cost at another point, which must not change afterwards."""

    def moved(self, direction: Any, t: float) -> Self:
        """The same cost a step away."""
        if has_shortcut(self.manifold, "_step"):
            return self.at(self.manifold._step(self.point, direction, t))
        return self.at(self.manifold.retraction(self.point, t * direction))

    def precondition(self, tangent_vector: Any) -> Any:
        """Apply an approximate inverse of the Hessian."""
        return tangent_vector

    def slope(self, tangent_vector: Any) -> float:
        """The cost's derivative along a tangent."""
        return float(self.manifold.inner_product(self.point, self.gradient, tangent_vector))

    @cached_property
    def gradient_norm(self) -> float:
        """The gradient's norm in the manifold's metric."""
        if (square := self.slope(self.gradient)) > 0:
            return math.sqrt(square)
        # Rounding can spoil a shortcut in `slope`, but not the metric itself.
        return float(self.manifold.norm(self.point, self.gradient))


@dataclass(eq=False, repr=False)
class Fit(Evaluation):
    """½ Σ w (left rightᵀ − A)² + ½ ρ ‖left rightᵀ‖², where the factors depend on the point."""

    manifold: Any
    sampling: Sampling
    point: Any
    ridge: float = 0.0

    def __post_init__(self) -> None:
        self.point = pin(self.point)

    def at(self, point: Any) -> Self:
        return replace(self, point=point)

    @cached_property
    def factors(self) -> Factors:
        """The pair (left, right)."""
        factors: Factors = self.manifold._factors(self.point)
        return factors

    @cached_property
    def residual(self) -> Residual:
        """E, the weighted residual."""
        return Residual(self.sampling, self.factors)

    @property
    def rank(self) -> int:  # type: ignore[override]
        """The number of components."""
        return int(self.factors[0].shape[1])

    @property
    def relative_residual(self) -> float:  # type: ignore[override]
        """The residual's norm over the data's."""
        return math.sqrt(self.residual.squared_norm) / (self.sampling.norm or 1.0)

    @cached_property
    def grams(self) -> Factors:
        """The Gram matrices of left and right."""
        left, right = self.factors
        return cross(left, left), cross(right, right)

    @property
    def penalty(self) -> float:
        """Twice the part of the cost that does not come from the entries."""
        return self.ridge * float(inner(*self.grams)) if self.ridge else 0.0

    @cached_property
    def cost(self) -> float:
        return (self.residual.squared_norm + self.penalty) / 2

    @cached_property
    def factor_gradient(self) -> Factors:
        """The Euclidean gradient in (left, right)."""
        (left, right), (rows, columns) = self.factors, self.residual.sides
        if not self.ridge:
            return rows.product, columns.product
        return (
            rows.product + left @ (self.ridge * self.grams[1]),
            columns.product + right @ (self.ridge * self.grams[0]),
        )

    @cached_property
    def euclidean_gradient(self) -> Any:
        """The Euclidean gradient in the point's arrays."""
        return self.manifold._pull_back(self.point, self.factor_gradient)

    @cached_property
    def gradient(self) -> Any:
        manifold, x = self.manifold, self.point
        quick = has_shortcut(manifold, "_gradient") and manifold._gradient(x, self.factor_gradient)
        return quick or manifold.euclidean_to_riemannian_gradient(x, self.euclidean_gradient)

    def slope(self, tangent_vector: Any) -> float:
        # Pairs of factors have no constraint, so the metric and its inverse cancel, for any arrays.
        if isinstance(self.manifold, FactorPairs):
            return float(total_inner(self.factor_gradient, tangent_vector))
        return super().slope(tangent_vector)

    @cached_property
    def stationarity(self) -> float:
        """A gradient norm that no scale or metric affects.

        Its square estimates the share of the cost that a Gauss-Newton step would remove.
        """
        squares = 0.0
        for gradient, other in zip(self.factor_gradient, self.factors[::-1], strict=True):
            R = implicit_qr(other)[2]
            squares += float(np.sum((gradient @ np.linalg.pinv(R)) ** 2))
        curvature = self.sampling.density + self.ridge
        return float(np.sqrt(squares / (2 * self.cost * curvature))) if squares else 0.0

    def is_stationary(self, tolerance: float, change: float) -> bool:
        # The measure takes work, and is hardly ever small after a step that gained much.
        return change <= tolerance and self.stationarity <= tolerance

    def euclidean_hessian(self, tangent_vector: Any) -> Any:
        """The derivative of `euclidean_gradient` along a tangent."""
        d_left, d_right = velocity = self.velocity(tangent_vector)
        change = self.sampling.gradient_change(self.factors, velocity, (0, 1))
        if self.ridge:
            (left, right), (G_left, G_right) = self.factors, self.grams
            C_left, C_right = left.T @ d_left, right.T @ d_right
            change[0] += self.ridge * (d_left @ G_right + left @ (C_right + C_right.T))
            change[1] += self.ridge * (d_right @ G_left + right @ (C_left + C_left.T))
        return self.manifold._pull_back_hessian(
            self.point, self.factor_gradient, change, tangent_vector
        )

    def hessian(self, tangent_vector: Any) -> Any:
        """The Riemannian Hessian times a tangent."""
        return self.manifold.euclidean_to_riemannian_hessian(
            self.point,
            self.euclidean_gradient,
            self.euclidean_hessian(tangent_vector),
            tangent_vector,
        )

    def whole_move(self, direction: Any) -> Any:
        """The tangent that `moved` follows to first order."""
        return direction

    def velocity(self, direction: Any) -> Factors:
        """The derivatives of left and right along a direction."""
        velocity: Factors = self.manifold._velocity(self.point, direction)
        return velocity

    def _bend(self, direction: Any) -> list[Matrix]:
        bend: list[Matrix] = self.manifold._bend(self.point, direction)
        return bend

    def gauss_newton_curvature(self, direction: Any) -> float:
        """`line_gram(direction)[1, 1]`, for about half the work."""
        d_left, d_right = self.velocity(direction)
        left, right = velocity = beside(d_left, self.factors[0]), beside(self.factors[1], d_right)
        penalty = self.ridge and self.ridge * float(inner(cross(left, left), cross(right, right)))
        return self.sampling.squared_norm(velocity, data=0.0) + penalty

    def line_gram(self, direction: Any) -> Matrix:
        """M such that the cost along the factors' line is ½ Σ M[p, q] t^(p+q)."""
        (left, right), (d_left, step) = self.factors, self.velocity(direction)
        lefts = [left, d_left, *self._bend(direction)]
        gram = self._sampled_line_gram(lefts, right, step)
        if self.ridge:
            gram += self.ridge * _dense_line_gram(lefts, [right, step])
        return gram

    def _sampled_line_gram(self, lefts: Sequence[Matrix], right: Matrix, step: Matrix) -> Matrix:
        return self.sampling.line_gram(lefts, right, step)


def _dense_line_gram(lefts: Sequence[Matrix], rights: Sequence[Matrix]) -> Matrix:
    """The Gram matrix of the terms in t of (Σ tᵖ lefts[p])(Σ tᑫ rights[q])ᵀ, over all cells."""
    gram = np.zeros((len(lefts) + 1, len(lefts) + 1))
    L, R = ([[cross(a, b) for b in side] for a in side] for side in (lefts, rights))
    for p, p_, q, q_ in np.ndindex(len(lefts), len(lefts), 2, 2):
        gram[p + q, p_ + q_] += inner(L[p][p_], R[q][q_])
    return gram


def line_polynomial(gram: Matrix) -> list[float]:
    """The coefficients, from the constant up, of ½ Σ gram[p, q] t^(p+q)."""
    coefficients = [0.0] * (2 * len(gram) - 1)
    for p, row in enumerate(gram.tolist()):
        for q, entry in enumerate(row):
            coefficients[p + q] += entry / 2
    return coefficients
