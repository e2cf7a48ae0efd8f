"""The one conjugate-gradient loop, and its rules for β."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import check_choice
from pymanopt_mc.manifolds.tangent import with_arithmetic
from pymanopt_mc.optimizers.line_search import Search, exact_search
from pymanopt_mc.optimizers.monitor import ConjugateStep
from pymanopt_mc.problems.evaluation import CostAtPoint

E = TypeVar("E", bound=CostAtPoint)

# Hager and Zhang's η, which bounds how negative their β may get.
_ETA = 0.01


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
        return with_arithmetic(self.manifold.transport(self.old.point, self.new.point, vector))

    @cached_property
    def old_direction(self) -> Any:
        """T d_old."""
        return self.transported(self.direction)

    @cached_property
    def old_gradient(self) -> Any:
        """T g_old, for inner products with tangents, which an orthogonal projection would keep."""
        is_needless = getattr(self.manifold, "_transports_by_projection", False)
        return self.old.g if is_needless else self.transported(self.old.g)

    @cached_property
    def overlap(self) -> float:
        """⟨P g, T g_old⟩, which is zero on a quadratic."""
        return self.inner(self.new.Pg, self.old_gradient)


def signed_polak_ribiere(turn: Turn) -> float:
    """⟨P g, g − T g_old⟩ / ⟨P g_old, g_old⟩."""
    return (turn.new.squared - turn.overlap) / turn.old.squared


def polak_ribiere(turn: Turn) -> float:
    """The same, or zero if that is negative."""
    return max(signed_polak_ribiere(turn), 0.0)


def _fletcher_reeves(turn: Turn) -> float:
    return turn.new.squared / turn.old.squared


def _hestenes_stiefel(turn: Turn) -> float:
    change = turn.inner(turn.old_direction, turn.new.g - turn.old_gradient)
    return max(turn.new.squared - turn.overlap, 0.0) / change if change > 0 else 0.0


def _hager_zhang(turn: Turn) -> float:
    d, y = turn.old_direction, turn.new.g - turn.transported(turn.old.g)
    if not (change := turn.inner(d, y)) > 0:
        return 0.0
    Py = y if turn.new.Pg is turn.new.g else turn.new.Pg - turn.transported(turn.old.Pg)
    correction = 2 * turn.inner(y, Py) * turn.inner(d, turn.new.g) / change
    old_norm = float(turn.manifold.norm(turn.old.point, turn.old.g))
    least = -1 / (turn.inner(d, d) ** 0.5 * min(_ETA, old_norm))
    return float(max((turn.inner(y, turn.new.Pg) - correction) / change, least))


def _liu_storey(turn: Turn) -> float:
    """Pymanopt's hybrid with conjugate descent."""
    fall = -float(turn.manifold.inner_product(turn.old.point, turn.old.g, turn.direction))
    return max(turn.new.squared - max(turn.overlap, 0.0), 0.0) / fall if fall > 0 else 0.0


BetaRule = Callable[[Turn], float]
BETA_RULES: dict[str, BetaRule] = {
    "PolakRibiere": polak_ribiere,
    "FletcherReeves": _fletcher_reeves,
    "HestenesStiefel": _hestenes_stiefel,
    "HagerZhang": _hager_zhang,
    "LiuStorey": _liu_storey,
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
        x, g, beta = here.point, with_arithmetic(here.gradient), 0.0
        Pg = here.precondition(g) if precondition is None else precondition(x, g)
        new = _Slope(x, g, Pg, here.gradient_norm**2 if Pg is g else here.slope(Pg))
        if not new.squared > 0:
            return
        if old is not None:
            beta, direction = _conjugate(Turn(manifold, old, new, direction), rule)
        # The old point's arrays need not outlive the search, which makes as many again.
        old, found = new, None
        if direction is not None:
            length = float(manifold.norm(x, direction))
            least_fall = least_cosine * length * here.gradient_norm
            if not least_cosine or -here.slope(direction) > least_fall:
                found = search(here, direction)
        if found is None:
            beta, direction = 0.0, -Pg
            length = here.gradient_norm if Pg is g else float(manifold.norm(x, direction))
            if (found := search(here, direction)) is None:
                return
        t, here = found
        yield here, ConjugateStep.of(t * length, beta)


def _conjugate(turn: Turn, rule: BetaRule) -> tuple[float, Any]:
    """β, and the direction β T d_old − P g or None for a restart."""
    beta = rule(turn)
    return beta, beta * turn.old_direction - turn.new.Pg if abs(beta) > 0 else None
