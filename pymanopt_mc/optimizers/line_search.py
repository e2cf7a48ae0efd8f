"""Searches along a direction. Each returns the step t and the point there, or None if it fails."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.optimizers.polynomial import minimize_polynomial
from pymanopt_mc.problems.evaluation import CostAtPoint
from pymanopt_mc.problems.line import line_polynomial
from pymanopt_mc.problems.objective import Evaluation

E = TypeVar("E", bound=CostAtPoint)
# From the point and the direction. It fails on one along which the cost does not fall.
Search = Callable[[E, Any], tuple[float, E] | None]
# From the point, the direction and t to the cost a step away.
Move = Callable[[E, Any, float], E]

# Armijo's constant, as in LRGeomCG's Algorithm 1.
_SUFFICIENT_DECREASE = 1e-4
# A guess that keeps doubling needs a stricter one, or it settles on steps that gain nothing.
_STRICT_DECREASE = 0.3
# A guess that is 2⁴⁰ times too long is no guess.
_MOST_TRIALS = 40
# Conjugacy survives a step that misses the minimum by this fraction.
_CLOSE_ENOUGH = 0.02
# How far one interpolation may shrink or stretch a step.
_MOST_CHANGE = 10.0
# A bracket whose sides differ by more than this factor misleads a parabola.
_LOPSIDED = 4.0


def backtrack(
    here: E,
    direction: Any,
    slope: float,
    t: float,
    gain: float = np.inf,
    fraction: float = _SUFFICIENT_DECREASE,
    move: Move[Any] = CostAtPoint.moved,
) -> tuple[float, E] | None:
    """Halve t until the cost falls by a fraction of −t · slope (Armijo), or of a known `gain`."""
    for _ in range(_MOST_TRIALS):
        there = move(here, direction, t)
        if here.cost - there.cost >= fraction * min(-t * slope, gain) > 0:
            return t, there
        t /= 2
        if -t * slope <= EPSILON * abs(here.cost):
            break
    return None


def linearized_search(here: Evaluation, direction: Any) -> tuple[float, Evaluation] | None:
    """Minimise the residual's first-order change, and backtrack from there."""
    slope, curvature = here.linearization(direction)
    if not -np.inf < slope < 0:
        return None
    t = -slope / curvature if 0 < curvature < np.inf else np.inf
    if here.is_modelled:
        return backtrack(here, direction, slope, t) if t < np.inf else None
    # Where a loss is nearly straight, its curvature promises more than the whole cost.
    return interpolate(here, direction, slope, min(t, -(2 * abs(here.cost) or 1.0) / slope))


def exact_search(
    here: Evaluation, direction: Any, plain_armijo: bool = False
) -> tuple[float, Evaluation] | None:
    """Minimise the line polynomial, if there is one."""
    if (gram := here.line_gram(direction)) is None:
        return linearized_search(here, direction)
    return polynomial_step(here, direction, gram, plain_armijo=plain_armijo)


def polynomial_step(
    here: Evaluation,
    direction: Any,
    gram: Matrix,
    move: Move[Evaluation] = CostAtPoint.moved,
    plain_armijo: bool = False,
) -> tuple[float, Evaluation] | None:
    """Step to the minimum of the polynomial that `line_gram` describes.

    Where it only approximates the cost of the move, backtracking guards the step, or on a manifold
    that this package does not know, interpolation refines it.

    Args:
        plain_armijo: Always ask for a fraction of −t · slope, which a far minimum may not give.
    """
    slope = float(gram[0, 1])
    if not (np.isfinite(gram).all() and slope < 0 < gram[1, 1]):
        return None
    t, gain = minimize_polynomial(line_polynomial(gram), -slope / gram[1, 1])
    if not here.is_modelled:
        return interpolate(here, direction, slope, t, gain)
    return backtrack(here, direction, slope, t, np.inf if plain_armijo else gain, move=move)


class AdaptiveSearch:
    """An exact first step, then Armijo from the last step, doubled unless it took one halving.

    This is the rule of Mishra, Meyer, Bonnabel and Sepulchre (2014) that RiemSScRNCG adopts.
    """

    def __init__(self) -> None:
        self._guess: float | None = None

    def __call__(self, here: Evaluation, direction: Any) -> Any:
        if self._guess is None:
            found = exact_search(here, direction)
        elif (slope := here.slope(direction)) < 0:
            found = backtrack(here, direction, slope, self._guess, fraction=_STRICT_DECREASE)
        else:
            return None
        if found is None:
            self._guess = None
        else:
            t = found[0]
            self._guess = t if self._guess == 2 * t else 2 * t
        return found


class InterpolatingSearch:
    """Minimises any cost along the retracted curve, by parabolas through its values."""

    def __init__(self) -> None:
        self._last: float | None = None

    def __call__(self, here: E, direction: Any) -> tuple[float, E] | None:
        slope = here.slope(direction)
        return self.descend(here, direction, slope) if slope < 0 else None

    def descend(self, here: E, direction: Any, slope: float) -> tuple[float, E] | None:
        """Search along a direction whose negative slope is known."""
        found = interpolate(here, direction, slope, self._last or _first_guess(here, direction))
        self._last = found[0] if found else None
        return found


def interpolate(
    here: E, direction: Any, slope: float, t: float, gain: float = 0.0
) -> tuple[float, E] | None:
    """Refine a step by parabolas, unless it gains just what a model has promised."""
    samples = {0.0: here.cost}
    best = 0.0, here
    for _ in range(_MOST_TRIALS):
        with np.errstate(all="ignore"):
            there = here.moved(direction, t)
            samples[t] = there.cost if np.isfinite(there.cost) else np.inf
        if samples[t] < best[1].cost:
            best = t, there
        if len(samples) == 2 and abs(here.cost - samples[t] - gain) < _CLOSE_ENOUGH * gain:
            break
        t = _next_trial(samples, best[0], slope)
        arrived = abs(t - best[0]) <= _CLOSE_ENOUGH * best[0]
        if arrived or t in samples or -t * slope <= EPSILON * abs(here.cost):
            break
    return best if best[0] else None


def _first_guess(here: CostAtPoint, direction: Any) -> float:
    try:
        distance = here.manifold.typical_dist
    except NotImplementedError:
        distance = 1.0
    return float(distance / _MOST_CHANGE / here.manifold.norm(here.point, direction))


def _next_trial(samples: dict[float, float], best: float, slope: float) -> float:
    """The vertex of a parabola: through the best step's neighbours, or else with the slope at 0."""
    below = max((t for t in samples if t < best), default=None)
    above = min((t for t in samples if t > best), default=None)
    if below is None or above is None:
        t = best or min(t for t in samples if t > 0)
        curvature = (samples[t] - samples[0.0] - slope * t) / t**2
        vertex = -slope / (2 * curvature) if curvature > 0 else np.inf
        if best and vertex < (1 - _CLOSE_ENOUGH) * t and len(samples) > 2:
            # The cost is still falling at the longest step, so bracket the minimum first.
            return 2 * t
        return float(np.clip(vertex, t / _MOST_CHANGE, t * _MOST_CHANGE))
    if samples[above] == np.inf:
        return (best + above) / 2
    last = next(reversed(samples))
    far = above if last == below else below
    if last in (below, above) and abs(far - best) > _LOPSIDED * abs(last - best):
        # A steep end pushes every vertex to the other side, where the last one has just failed.
        return best + (far - best) / _LOPSIDED
    falling = (samples[best] - samples[below]) / (best - below)
    rising = (samples[above] - samples[best]) / (above - best)
    fraction = falling / (falling - rising) if falling < rising else 0.5
    return (below + best) / 2 + fraction * (above - below) / 2
