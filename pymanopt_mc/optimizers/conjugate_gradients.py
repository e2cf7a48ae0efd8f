"""The one conjugate-gradient loop, and its rules for β."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import check_choice
from pymanopt_mc.manifolds.shortcuts import has_shortcut
from pymanopt_mc.manifolds.spaces import FactorPairs
from pymanopt_mc.manifolds.tangent import Tangent
from pymanopt_mc.optimizers.line_search import Search, exact_search
from pymanopt_mc.problems.evaluation import Evaluation

E = TypeVar("E", bound=Evaluation)


class _Slope(NamedTuple):
    """A point's gradient g, the preconditioned P g, and ⟨P g, g⟩."""

    point: Any
    g: Any
    Pg: Any
    squared: float


@dataclass
class _Turn:
    """What β is made of, after a step along `direction`. T is the transport to the new point."""

    here: Evaluation
    old: _Slope
    new: _Slope
    direction: Any

    def _with_old_gradient(self, vector: Any) -> float:
        """⟨vector, T g_old⟩."""
        manifold, a, b = self.here.manifold, self.old.point, self.new.point
        if not has_shortcut(manifold, "_overlap"):
            return float(manifold.inner_product(b, manifold.transport(a, b, self.old.g), vector))
        # Transport leaves a pair of factors as it is, and a slope may be quicker than the metric.
        if vector is self.new.g and isinstance(manifold, FactorPairs):
            return self.here.slope(self.old.g)
        return float(manifold._overlap(a, b, self.old.g, vector))

    @cached_property
    def carried(self) -> Any:
        """T d_old."""
        return self.here.manifold.transport(self.old.point, self.new.point, self.direction)

    @cached_property
    def overlap(self) -> float:
        """⟨P g, T g_old⟩, which is zero on a quadratic."""
        return self._with_old_gradient(self.new.Pg)

    def new_direction(self, rule: "Callable[[_Turn], float]", most_overlap: float) -> Any:
        """β T d_old − P g, or None for a restart."""
        fresh = most_overlap < np.inf and self.overlap >= most_overlap * self.new.squared
        if fresh or not (beta := rule(self)) > 0:
            return None
        # Unless the rule has needed the transport already, it can share a pass with the sum.
        if "carried" not in vars(self) and has_shortcut(self.here.manifold, "_conjugate"):
            points = self.old.point, self.new.point
            return self.here.manifold._conjugate(*points, self.direction, beta, self.new.Pg)
        if isinstance(self.carried, Tangent):
            return self.carried._weighted_sum(beta, -1.0, self.new.Pg)
        return beta * self.carried - self.new.Pg

    def slope_change(self) -> float:
        """⟨T d_old, g − T g_old⟩."""
        return self.here.slope(self.carried) - self._with_old_gradient(self.carried)


def _polak_ribiere(turn: _Turn) -> float:
    return (turn.new.squared - turn.overlap) / turn.old.squared


def _fletcher_reeves(turn: _Turn) -> float:
    return turn.new.squared / turn.old.squared


def _hestenes_stiefel(turn: _Turn) -> float:
    change = turn.slope_change()
    return (turn.new.squared - turn.overlap) / change if change > 0 else 0.0


# A β that is not positive restarts the iteration.
BETA_RULES: dict[str, Callable[[_Turn], float]] = {
    "PolakRibiere": _polak_ribiere,
    "FletcherReeves": _fletcher_reeves,
    "HestenesStiefel": _hestenes_stiefel,
    "SteepestDescent": lambda _: 0.0,
}


def conjugate_gradients(
    here: E,
    beta_rule: str = "PolakRibiere",
    search: Search[Any] = exact_search,
    least_cosine: float = 0.0,
    most_overlap: float = np.inf,
    precondition: Callable[[Any, Any], Any] | None = None,
) -> Iterator[tuple[E, float | None]]:
    """Yield the start, then each new point with its step size, until no step lowers the cost.

    Args:
        here: The cost at the starting point.
        beta_rule: A key of `BETA_RULES`.
        search: The line search.
        least_cosine: Restart unless the direction's cosine with −gradient exceeds this.
        most_overlap: Restart, as Powell does, when ⟨P g, T g_old⟩ reaches this share of ⟨P g, g⟩.
        precondition: A function of point and tangent, in place of the evaluation's own.
    """
    check_choice("beta_rule", beta_rule, BETA_RULES)
    rule, manifold = BETA_RULES[beta_rule], here.manifold
    yield here, None
    old = direction = None
    while True:
        x, g = here.point, here.gradient
        Pg = here.precondition(g) if precondition is None else precondition(x, g)
        new = _Slope(x, g, Pg, here.gradient_norm**2 if Pg is g else here.slope(Pg))
        if not new.squared > 0:
            return
        if old is not None:
            direction = _Turn(here, old, new, direction).new_direction(rule, most_overlap)
        # The old point's arrays need not outlive the search, which makes as many again.
        old, found = new, None
        if direction is not None:
            length = float(manifold.norm(x, direction))
            least_fall = least_cosine * length * here.gradient_norm
            if not least_cosine or -here.slope(direction) > least_fall:
                found = search(here, direction)
        if found is None:
            direction = -Pg
            length = here.gradient_norm if Pg is g else float(manifold.norm(x, direction))
            if (found := search(here, direction)) is None:
                return
        t, here = found
        yield here, t * length
