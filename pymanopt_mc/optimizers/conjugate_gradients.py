"""The one conjugate-gradient loop, and its rules for β."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import check_choice
from pymanopt_mc.optimizers.line_search import Search, exact_search
from pymanopt_mc.problems.evaluation import CostAtPoint

E = TypeVar("E", bound=CostAtPoint)


class _Slope(NamedTuple):
    """A point's gradient g, the preconditioned P g, and ⟨P g, g⟩."""

    point: Any
    g: Any
    Pg: Any
    squared: float


@dataclass
class Turn:
    """What β is made of, after a step along `direction`. T is the transport to the new point."""

    manifold: Any
    old: _Slope
    new: _Slope
    direction: Any

    def inner(self, a: Any, b: Any) -> float:
        """The metric at the new point."""
        return float(self.manifold.inner_product(self.new.point, a, b))

    def transported(self, vector: Any) -> Any:
        """T vector."""
        return self.manifold.transport(self.old.point, self.new.point, vector)

    @cached_property
    def old_direction(self) -> Any:
        """T d_old."""
        return self.transported(self.direction)

    @cached_property
    def overlap(self) -> float:
        """⟨P g, T g_old⟩, which is zero on a quadratic."""
        return self.inner(self.new.Pg, self.transported(self.old.g))


def signed_polak_ribiere(turn: Turn) -> float:
    """⟨P g, g − T g_old⟩ / ⟨P g_old, g_old⟩."""
    return (turn.new.squared - turn.overlap) / turn.old.squared


def polak_ribiere(turn: Turn) -> float:
    """The same, or zero if that is negative."""
    return max(signed_polak_ribiere(turn), 0.0)


def _fletcher_reeves(turn: Turn) -> float:
    return turn.new.squared / turn.old.squared


def _hestenes_stiefel(turn: Turn) -> float:
    change = turn.inner(turn.old_direction, turn.new.g - turn.transported(turn.old.g))
    return max(turn.new.squared - turn.overlap, 0.0) / change if change > 0 else 0.0


BetaRule = Callable[[Turn], float]
BETA_RULES: dict[str, BetaRule] = {
    "PolakRibiere": polak_ribiere,
    "FletcherReeves": _fletcher_reeves,
    "HestenesStiefel": _hestenes_stiefel,
    "SteepestDescent": lambda _: 0.0,
}


def named_rule(name: str) -> BetaRule:
    """The rule that a user's `beta_rule` names."""
    check_choice("beta_rule", name, BETA_RULES)
    return BETA_RULES[name]


def conjugate_gradients(
    here: E,
    rule: BetaRule = polak_ribiere,
    search: Search[Any] = exact_search,
    *,
    precondition: Callable[[Any, Any], Any] | None = None,
    least_cosine: float = 0.0,
) -> Iterator[tuple[E, float | None]]:
    """Yield the start, then each new point with its step size, until no step lowers the cost.

    Args:
        here: The cost at the starting point.
        rule: Gives β. Zero restarts the iteration, as does a direction on which the search fails.
        search: The line search.
        precondition: A function of point and tangent, in place of the evaluation's own.
        least_cosine: Restart unless the direction's cosine with −gradient exceeds this.
    """
    manifold = here.manifold
    yield here, None
    old = direction = None
    while True:
        x, g = here.point, here.gradient
        Pg = here.precondition(g) if precondition is None else precondition(x, g)
        new = _Slope(x, g, Pg, here.gradient_norm**2 if Pg is g else here.slope(Pg))
        if not new.squared > 0:
            return
        if old is not None:
            direction = _conjugate(Turn(manifold, old, new, direction), rule)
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


def _conjugate(turn: Turn, rule: BetaRule) -> Any:
    """β T d_old − P g, or None for a restart."""
    beta = rule(turn)
    return beta * turn.old_direction - turn.new.Pg if abs(beta) > 0 else None
