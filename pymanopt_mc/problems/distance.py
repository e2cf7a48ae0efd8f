"""The distance from a given matrix of low rank, over all cells, as a loss."""

from collections.abc import Sequence
from dataclasses import dataclass

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.ambient import products
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import factored_distance, factored_square, joined
from pymanopt_mc.manifolds.tangent import Tangent
from pymanopt_mc.problems.losses import Loss, Misfit


@dataclass(frozen=True)
class Distance(Loss):
    """½ ‖X − T‖², for the factors of T."""

    target: Factors

    def at(self, factors: Factors) -> Misfit:
        return _Difference(self.target, factors)


@dataclass(frozen=True, eq=False)
class _Difference(Misfit):
    target: Factors
    factors: Factors

    @cached_property
    def _difference(self) -> Factors:
        return joined(self.factors, (-self.target[0], self.target[1]))

    @cached_property
    def value(self) -> float:
        return factored_distance(self.factors, self.target) ** 2 / 2

    @property
    def gradient(self) -> Sequence[Matrix]:
        return products(self._difference, *self.factors)

    def gradient_change(self, velocity: Factors) -> Sequence[Matrix]:
        (left, right), (d_left, d_right) = self.factors, velocity
        change = products(joined((d_left, right), (left, d_right)), left, right)
        return Tangent(*change) + products(self._difference, *velocity)

    def curvature(self, change: Factors) -> float:
        return factored_square(change)
