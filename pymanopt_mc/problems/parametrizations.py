"""How the factors of X = left rightᵀ depend on a point of a manifold."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.problems.line import Line


class Lift(ABC):
    """A parametrization at one point: the factors there, and the chain rule."""

    @property
    @abstractmethod
    def factors(self) -> Factors:
        """The pair (left, right)."""

    @abstractmethod
    def velocity(self, tangent_vector: Any) -> Factors:
        """The derivatives of left and right along a tangent."""

    def line(self, tangent_vector: Any) -> Line:
        """A polynomial curve of factors that follows the retracted one."""
        (left, right), (d_left, d_right) = self.factors, self.velocity(tangent_vector)
        return Line([left, d_left], right, d_right)

    @abstractmethod
    def gradient(self, gradient: Sequence[Matrix]) -> Any:
        """The Riemannian gradient of a cost that has this gradient in the factors."""

    @abstractmethod
    def hessian(
        self, gradient: Sequence[Matrix], change: Sequence[Matrix], tangent_vector: Any
    ) -> Any:
        """Its Riemannian Hessian times a tangent, along which that gradient has this change."""

    def precondition(self, tangent_vector: Any) -> Any:
        """Undo the poor scaling that the parametrization causes, if it causes any."""
        return tangent_vector


class Parametrization(ABC):
    """A map from a manifold to pairs of factors.

    Attributes:
        is_free: Whether X can move in every direction that keeps its rank, so that at a minimum
            the gradient in the factors is zero.
        is_known: Whether this package knows the map: then `nearest` needs no refining, and the
            cost along a retraction is close to its model.
    """

    manifold: Any
    is_free: ClassVar[bool] = True
    is_known: ClassVar[bool] = True

    @property
    def has_line(self) -> bool:
        """Whether a lift's `line` stays close to the retracted curve beyond the first order."""
        return True

    @abstractmethod
    def at(self, point: Any) -> Lift:
        """The map at a point."""

    @abstractmethod
    def nearest(self, factors: Factors) -> Any:
        """The point nearest to a matrix of the right rank; if not `is_known`, a guess or None."""


@dataclass(frozen=True)
class Direct(Parametrization):
    """The manifold is a `FixedRank`, and so has the formulas itself."""

    manifold: Any

    @property
    def has_line(self) -> bool:
        return bool(self.manifold._has_line)

    def at(self, point: Any) -> Lift:
        return _DirectLift(self.manifold, point)

    def nearest(self, factors: Factors) -> Any:
        return self.manifold.from_factors(*factors)


@dataclass(frozen=True, eq=False)
class _DirectLift(Lift):
    manifold: Any
    point: Any

    @cached_property
    def factors(self) -> Factors:
        left, right = self.manifold.factors(self.point)
        return left, right

    def velocity(self, tangent_vector: Any) -> Factors:
        d_left, d_right = self.manifold._velocity(self.point, tangent_vector)
        return d_left, d_right

    def line(self, tangent_vector: Any) -> Line:
        lefts, right, step = super().line(tangent_vector)
        return Line([*lefts, *self.manifold._bend(self.point, tangent_vector)], right, step)

    def gradient(self, gradient: Sequence[Matrix]) -> Any:
        manifold, x = self.manifold, self.point
        return manifold.euclidean_to_riemannian_gradient(x, manifold._pull_back(x, gradient))

    def hessian(
        self, gradient: Sequence[Matrix], change: Sequence[Matrix], tangent_vector: Any
    ) -> Any:
        manifold, x = self.manifold, self.point
        hessian = manifold._pull_back_hessian(x, gradient, change, tangent_vector)
        return manifold.euclidean_to_riemannian_hessian(
            x, manifold._pull_back(x, gradient), hessian, tangent_vector
        )
