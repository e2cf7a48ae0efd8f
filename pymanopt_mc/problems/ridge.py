"""The completion cost on X = G Hᵀ with a ridge on every row of the factors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.sampling import blocks
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.flat import inner, weighted_sum
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.problems.evaluation import Fit


class Ridge(NamedTuple):
    """The penalty ½ Σ_i (F[i] − centre)ᵀ Λ_i (F[i] − centre) on one factor F.

    Attributes:
        weights: The blocks Λ_i.
        centre: One number for each component.
        fixed: The components that do not move.
        solve: This factor's part of the preconditioner.
    """

    weights: Matrix
    centre: Vector
    fixed: list[int]
    solve: Callable[[Matrix], Matrix]


@dataclass(eq=False, repr=False)
class RidgeFit(Fit):
    """½ Σ w (G Hᵀ − A)² plus a `Ridge` on each factor. Its line polynomial is a quartic."""

    ridges: tuple[Ridge, Ridge] = field(kw_only=True)

    @cached_property
    def _pulls(self) -> list[tuple[float, Matrix]]:
        """Twice each penalty, and its gradient."""
        pulls = []
        for factor, ridge in zip(self.factors, self.ridges, strict=True):
            distance = factor - ridge.centre if ridge.centre.any() else factor
            pull = blocks.apply(ridge.weights, distance)
            pulls.append((float(inner(pull, distance)), pull))
        return pulls

    @property
    def penalty(self) -> float:
        return sum(penalty for penalty, _ in self._pulls)

    @cached_property
    def factor_gradient(self) -> Factors:
        gradients = []
        for side, pull, ridge in zip(self.residual.sides, self._pulls, self.ridges, strict=True):
            gradients.append(weighted_sum(1.0, side.product, 1.0, pull[1]))
            gradients[-1][:, ridge.fixed] = 0.0
        return gradients[0], gradients[1]

    def precondition(self, tangent_vector: Parts) -> Tangent:
        parts = zip(self.ridges, tangent_vector, strict=True)
        return Tangent(*(ridge.solve(part) for ridge, part in parts))

    def line_gram(self, direction: Parts) -> Matrix:
        gram = super().line_gram(direction)
        for step, ridge, (penalty, pull) in zip(direction, self.ridges, self._pulls, strict=True):
            overlap, square = inner(pull, step), inner(blocks.apply(ridge.weights, step), step)
            gram[:2, :2] += np.array([[penalty, overlap], [overlap, square]])
        return gram
