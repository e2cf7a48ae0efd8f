"""The point of a manifold that stands for a given matrix, or comes nearest to it."""

from itertools import islice
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.dense import factored_square
from pymanopt_mc.manifolds.foreign import random_point, stretched
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
from pymanopt_mc.problems.distance import Distance
from pymanopt_mc.problems.objective import Objective
from pymanopt_mc.problems.parametrizations import Parametrization

# A step visits no entries, and so is cheap. The search ends at the level of rounding, or once a
# step gains so little that the manifold does not seem to hold the matrix.
_MOST_STEPS, _REACHED, _LEAST_GAIN = 300, 1e-28, 1e-6


def nearest_point(
    parametrization: Parametrization, factors: Factors, rng: np.random.Generator
) -> Any:
    """Use the parametrization's own conversion, or else minimise the distance over all cells."""
    point = parametrization.nearest(factors)
    if parametrization.is_known:
        return point
    if point is None:
        point = _random_of_size(parametrization, factored_square(factors), rng)
    steps = conjugate_gradients(Objective(parametrization, Distance(factors)).at(point))
    before, enough = np.inf, _REACHED * factored_square(factors)
    for here, _ in islice(steps, _MOST_STEPS):
        if here.cost <= enough or before - here.cost <= _LEAST_GAIN * here.cost:
            break
        before = here.cost
    return here.point


def _random_of_size(
    parametrization: Parametrization, square: float, rng: np.random.Generator
) -> Any:
    """A random point with about this ‖X‖². From a size far off, the factors end up unbalanced."""
    manifold = parametrization.manifold
    point = random_point(manifold, rng)
    with np.errstate(all="ignore"):
        own, doubled = (
            factored_square(parametrization.at(stretched(manifold, point, c)).factors)
            for c in (1, 2)
        )
    if not (square and 0 < 2 * own < doubled < np.inf):
        return point
    return stretched(manifold, point, (square / own) ** (1 / np.log2(doubled / own)))
