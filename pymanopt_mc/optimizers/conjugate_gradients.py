"""The one conjugate-gradient loop, and its rules for β."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple, TypeVar

from pymanopt_mc.errors import check_choice
from pymanopt_mc.optimizers.line_search import Search, exact_search
from pymanopt_mc.problems.evaluation import Evaluation

E = TypeVar("E", bound=Evaluation)


class Turn(NamedTuple):
    """What β is made of, at the new point. P is the preconditioner, T the transport."""

    squared: float  # ⟨P g, g⟩
    old_squared: float  # the same at the old point
    overlap: Callable[[], float]  # ⟨P g, T g_old⟩
    slope_change: Callable[[], float]  # ⟨T d_old, g − T g_old⟩


def _polak_ribiere(turn: Turn) -> float:
    return max(0.0, (turn.squared - turn.overlap()) / turn.old_squared)


def _fletcher_reeves(turn: Turn) -> float:
    return turn.squared / turn.old_squared


def _hestenes_stiefel(turn: Turn) -> float:
    change = turn.slope_change()
    return max(0.0, (turn.squared - turn.overlap()) / change) if change > 0 else 0.0


BETA_RULES: dict[str, Callable[[Turn], float] | None] = {
    "PolakRibiere": _polak_ribiere,
    "FletcherReeves": _fletcher_reeves,
    "HestenesStiefel": _hestenes_stiefel,
    "SteepestDescent": None,
}


def conjugate_gradients(
    here: E,
    beta_rule: str = "PolakRibiere",
    search: Search[Any] = exact_search,
    least_cosine: float = 0.0,
    precondition: Callable[[Any, Any], Any] | None = None,
) -> Iterator[tuple[E, float | None]]:
    """Yield the start, then each new point with its step size, until no step lowers the cost.

    Args:
        here: The cost at the starting point.
        beta_rule: A key of `BETA_RULES`.
        search: The line search.
        least_cosine: Restart unless the direction's cosine with −gradient exceeds this.
        precondition: A function of point and tangent, in place of the evaluation's own.
    """
    check_choice("beta_rule", beta_rule, BETA_RULES)
    rule, manifold = BETA_RULES[beta_rule], here.manifold
    yield here, None
    last: _Step | None = None
    while True:
        x, g = here.point, here.gradient
        Pg = here.precondition(g) if precondition is None else precondition(x, g)
        squared = here.gradient_norm**2 if Pg is g else float(manifold.inner_product(x, Pg, g))
        if not squared > 0:
            return
        found = None
        if rule is not None and last is not None:
            direction = _conjugate(rule, manifold, last, x, g, Pg, squared)
            if direction is not None:
                slope = float(manifold.inner_product(x, g, direction))
                length = float(manifold.norm(x, direction))
                if -slope > least_cosine * length * here.gradient_norm:
                    last = None
                    found = search(here, direction, slope)
        if found is None:
            direction = -Pg
            length = here.gradient_norm if Pg is g else float(manifold.norm(x, direction))
            if (found := search(here, direction, -squared)) is None:
                return
        last = _Step(x, g, direction, squared)
        t, here = found
        yield here, t * length


class _Step(NamedTuple):
    point: Any
    gradient: Any
    direction: Any
    squared: float


def _conjugate(
    rule: Callable[[Turn], float],
    manifold: Any,
    last: _Step,
    x: Any,
    g: Any,
    Pg: Any,
    squared: float,
) -> Any:
    """β T d_old − P g, or None if β is zero."""
    carried = manifold.transport(last.point, x, last.direction)
    old_gradient = cache(lambda: manifold.transport(last.point, x, last.gradient))
    beta = rule(
        Turn(
            squared,
            last.squared,
            lambda: float(manifold.inner_product(x, Pg, old_gradient())),
            lambda: float(manifold.inner_product(x, carried, g - old_gradient())),
        )
    )
    return beta * carried - Pg if beta > 0 else None
