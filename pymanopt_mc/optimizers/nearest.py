"""The point of a manifold that stands for a given matrix, or comes nearest to it."""

from itertools import islice
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.dense import factored_square
from pymanopt_mc.manifolds.foreign import random_point, stretched
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
from pymanopt_mc.problems.choice import specimen
from pymanopt_mc.problems.distance import Distance
from pymanopt_mc.problems.eliminated import Eliminated
from pymanopt_mc.problems.losses import SquaredLoss
from pymanopt_mc.problems.objective import Objective
from pymanopt_mc.problems.parametrizations import Parametrization
from pymanopt_mc.problems.stock import StockPSD, mirrored
from pymanopt_mc.sampling import Sampling

# A step visits no entries, and so is cheap. The search ends at the level of rounding, or once a
# step gains so little that the manifold does not seem to hold the matrix.
_MOST_STEPS, _REACHED, _LEAST_GAIN = 300, 1e-28, 1e-6


def starting_point(
    objective: Objective, sampling: Sampling, initial: str | Factors, rng: np.random.Generator
) -> tuple[Any, Factors]:
    """A start on any manifold, and the factors of the matrix that it comes nearest to."""
    parametrization, loss = objective.parametrization, objective.loss
    point = specimen(parametrization.manifold)
    if isinstance(parametrization, Eliminated):
        loss, rank = SquaredLoss(sampling), point.shape[1]
    else:
        rank = min(objective.at(point).rank, *sampling.shape)
    if isinstance(parametrization, StockPSD):
        loss = loss.on(mirrored(sampling, rank))
    factors = loss.start(rank, initial, rng)
    return _nearest_point(parametrization, factors, rng), factors


def _nearest_point(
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
