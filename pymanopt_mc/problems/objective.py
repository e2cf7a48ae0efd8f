"""The completion cost, loss(X) + penalty(X) for X = parametrization(point), and its derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import ThinQR, joined, total_inner
from pymanopt_mc.manifolds.tangent import FrozenPoint
from pymanopt_mc.problems.evaluation import Budget, CostAtPoint
from pymanopt_mc.problems.line import Line
from pymanopt_mc.problems.losses import Loss, Misfit
from pymanopt_mc.problems.parametrizations import Lift, Parametrization
from pymanopt_mc.problems.penalties import Frobenius
from pymanopt_mc.sampling import Residual, Sampling


@dataclass(frozen=True)
class Objective:
    """A cost on a manifold, made of three parts that know nothing of each other."""

    parametrization: Parametrization
    loss: Loss
    penalty: Frobenius | None = None

    @property
    def ridge(self) -> float:
        """The weight of ½ ‖X‖² in the penalty."""
        return 0.0 if self.penalty is None else self.penalty.weight

    def at(self, point: Any) -> "Evaluation":
        """The cost at a point, which must not change afterwards."""
        return Evaluation(self, point)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(CostAtPoint):
    """An objective at a point. Each part is computed when it is first asked for, and only once."""

    objective: Objective
    point: Any
    budget: Budget | None = None

    def at(self, point: Any) -> Self:
        return replace(self, point=point)

    def _at_own(self, point: Any) -> Self:
        return self.at(FrozenPoint(point) if type(point) is tuple else point)

    def under(self, loss: Loss) -> Self:
        """The same point with another loss."""
        if loss is self.objective.loss:
            return self
        return replace(self, objective=replace(self.objective, loss=loss))

    @property
    def is_modelled(self) -> bool:
        """Whether `line_gram` or `linearization` gives a step that needs no refining."""
        return self.objective.loss.is_squared and self.objective.parametrization.is_known

    @property
    def manifold(self) -> Any:
        return self.objective.parametrization.manifold

    @property
    def sampling(self) -> Sampling:
        """The loss's entries."""
        return self.objective.loss.sampling

    @cached_property
    def lift(self) -> Lift:
        """The parametrization here."""
        return self.objective.parametrization.at(self.point)

    @property
    def factors(self) -> Factors:
        """The pair (left, right)."""
        return self.lift.factors

    @cached_property
    def misfit(self) -> Misfit:
        """The loss here."""
        return self.objective.loss.at(self.factors)

    @property
    def residual(self) -> Residual:
        """The loss's gradient in X, which for the squared loss is E = w ∘ (X − A)."""
        return self.misfit.residual

    @property
    def rank(self) -> int:
        return int(self.factors[0].shape[1])

    @cached_property
    def relative_residual(self) -> float:
        return self.misfit.relative_residual

    @cached_property
    def _penalty(self) -> tuple[float, Factors | None]:
        penalty = self.objective.penalty
        return (0.0, None) if penalty is None else penalty.evaluate(self.factors)

    @cached_property
    def cost(self) -> float:
        return self.misfit.value + self._penalty[0]

    @cached_property
    def factor_gradient(self) -> Sequence[Matrix]:
        """The Euclidean gradient in left, and in right unless that is eliminated."""
        return _sum(self.misfit.gradient, self._penalty[1])

    def factor_gradient_change(self, velocity: Factors) -> Sequence[Matrix]:
        """The derivative of `factor_gradient`."""
        penalty = self.objective.penalty
        extra = None if penalty is None else penalty.gradient_change(self.factors, velocity)
        return _sum(self.misfit.gradient_change(velocity), extra)

    @cached_property
    def gradient(self) -> Any:
        return self.lift.gradient(self.factor_gradient)

    def hessian(self, tangent_vector: Any) -> Any:
        """The Riemannian Hessian times a tangent."""
        change = self.factor_gradient_change(self.lift.velocity(tangent_vector))
        return self.lift.hessian(self.factor_gradient, change, tangent_vector)

    def precondition(self, tangent_vector: Any) -> Any:
        return self.lift.precondition(tangent_vector)

    @cached_property
    def stationarity(self) -> float:
        """A gradient norm that no scale or metric affects.

        Its square estimates the fraction of the cost that a Gauss-Newton step would remove. With
        another loss or with constraints, that step is taken along the gradient alone.
        """
        if not (self.objective.parametrization.is_free and self.objective.loss.is_squared):
            slope, curvature = self.linearization(self.precondition(self.gradient))
            scale = np.sqrt(2 * abs(self.cost)) * np.sqrt(max(curvature, 0.0))
            return float(abs(slope) / scale) if scale else np.inf if slope else 0.0
        squares = 0.0
        for gradient, other in zip(self.factor_gradient, self.factors[::-1], strict=False):
            squares += float(np.linalg.norm(gradient @ np.linalg.pinv(ThinQR(other).R.conj()))) ** 2
        curvature = self.sampling.density + self.objective.ridge
        return float(np.sqrt(squares / (2 * self.cost * curvature))) if squares else 0.0

    def is_stationary(self, tolerance: float, change: float) -> bool:
        # The measure takes work, and is hardly ever small after a step that gained much.
        return change <= tolerance and self.stationarity <= tolerance

    def linearization(self, direction: Any) -> tuple[float, float]:
        """The cost's slope along a direction, and its curvature if X moved in a straight line."""
        (left, right), (d_left, d_right) = self.factors, self.lift.velocity(direction)
        slope = total_inner(self.factor_gradient, (d_left, d_right)[: len(self.factor_gradient)])
        curvature = self.misfit.curvature(joined((d_left, right), (left, d_right)))
        if (penalty := self.objective.penalty) is not None:
            curvature += penalty.line_gram(Line([left, d_left], right, d_right))[1, 1]
        return float(slope), curvature

    def line_gram(self, direction: Any) -> Matrix | None:
        """M such that the cost along the factors' line is ½ Σ M[p, q] t^(p+q) plus a constant.

        It is None if that is no polynomial, or if the line strays from the retracted curve.
        """
        if not self.objective.parametrization.has_line:
            return None
        line, penalty = self.lift.line(direction), self.objective.penalty
        gram = self.misfit.line_gram(line)
        return gram if gram is None or penalty is None else gram + penalty.line_gram(line)


def _sum(parts: Sequence[Matrix], extra: Factors | None) -> Sequence[Matrix]:
    return parts if extra is None else [A + B for A, B in zip(parts, extra, strict=False)]
