"""The exact step without a pass along the line, once the steps are short.

Over a short step the gradient is linear in t. A probe at the last step's t then gives the minimum
by the secant rule, and the cost and gradient there by interpolation. So an iteration makes the two
passes of one gradient, and no third.
"""

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.flat import total_inner, weighted_sums
from pymanopt_mc.linalg.thin import both_products
from pymanopt_mc.manifolds.tangent import Parts
from pymanopt_mc.optimizers.line_search import exact_search
from pymanopt_mc.problems.evaluation import Fit

# On fewer entries the pass along the line takes a few hundredths of a step, so exactness is kept.
_LEAST_ENTRIES = 20_000
# A step is short if it changes the fitted entries by less than this share of the data.
_SHORT = 1e-2
# The probe's cost must lie on the parabola of the two slopes, to this share of the gain. That also
# fails if the interpolations before it have drifted.
_STRAIGHT = 1e-3
# Within this factor of the probe's t, interpolating does not enlarge the errors that it inherits.
_REACH = 2.0
# The interpolated cost is a difference, which must keep this share of the probe's.
_LEAST_LEFT = 0.1
# Below this residual, a retraction's rounding moves the point too far off the probed line.
_LEAST_RESIDUAL = 1e-12
# A refused probe wastes two passes, so each doubles the wait for the next, up to so many steps.
_LONGEST_WAIT = 32


class SecantSearch:
    """`exact_search`, replaced by the secant rule wherever a probe shows that it may be."""

    def __init__(self) -> None:
        self._t, self._interpolated = 0.0, False
        self._short_steps, self._wait = 0, 1

    def __call__(self, here: Fit, direction: Parts) -> tuple[float, Fit] | None:
        if self._short_steps >= self._wait:
            if found := secant_step(here, here.whole_move(direction), self._t):
                self._t, self._interpolated = found[0], True
                return found
            self._short_steps, self._wait = 0, min(2 * self._wait, _LONGEST_WAIT)
            if self._interpolated:
                # Its small error could hide the next gain from Armijo's rule.
                here, self._interpolated = here.at(here.point), False
        if (found := exact_search(here, direction)) and here.sampling.size >= _LEAST_ENTRIES:
            self._t, there = found
            short = 2 * (here.cost - there.cost) < (_SHORT * here.sampling.norm) ** 2
            self._short_steps = self._short_steps + 1 if short else 0
        return found


def secant_step(here: Fit, direction: Parts, guess: float) -> tuple[float, Fit] | None:
    """The minimum of the parabola through a probe at t = guess, unless the line is too bent."""
    if here.relative_residual < _LEAST_RESIDUAL:
        return None
    velocity = here.velocity(direction)
    probe = here.at(here.point)
    probe.factors = _sums(1.0, here.factors, guess, velocity)
    gradients = here.factor_gradient, probe.factor_gradient
    first, last = (float(total_inner(gradient, velocity)) for gradient in gradients)
    if not first < min(last, 0.0):
        return None
    share, misfit = first / (first - last), 2 * (probe.cost - here.cost) / guess - first - last
    t = share * guess
    cost = probe.cost + last * (t - guess) / 2
    within_reach = 1 / _REACH < share < _REACH and cost > _LEAST_LEFT * probe.cost
    if not (within_reach and abs(misfit) < -_STRAIGHT * first):
        return None
    del probe, velocity
    there = here.moved(direction, t)
    if (turn := here.manifold._turn(here.point, there.point)) is None:
        there.factor_gradient = _sums(1 - share, gradients[0], share, gradients[1])
    else:
        old, new = (1 - share) * turn, share * turn
        there.factor_gradient = both_products(gradients[0], (old, old), gradients[1], (new, new))
    there.residual.squared_norm = 2 * cost - there.penalty
    return t, there


def _sums(a: float, first: Factors, b: float, second: Factors) -> Factors:
    left, right = weighted_sums(a, first, b, second)
    return left, right
