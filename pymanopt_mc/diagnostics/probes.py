"""The point and the direction at which a check looks."""

from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded

from pymanopt_mc.manifolds.base import FixedRank
from pymanopt_mc.manifolds.foreign import (
    as_tangent,
    components,
    random_point,
    random_tangent,
    velocities,
)
from pymanopt_mc.manifolds.tangent import arrays_of, with_arithmetic
from pymanopt_mc.problems.choice import has_own_factors
from pymanopt_mc.problems.parametrizations import Direct, Parametrization
from pymanopt_mc.problems.stock import StockEmbedded
from pymanopt_mc.randomness import RandomState, generator


def as_matrices(manifold: Any) -> Parametrization | None:
    """From points to matrices, on a manifold of fixed rank whose arrays need not move smoothly."""
    if isinstance(manifold, FixedRank):
        return None if has_own_factors(manifold) else Direct(manifold)
    return StockEmbedded(manifold) if isinstance(manifold, FixedRankEmbedded) else None


def flat(point: Any) -> Any:
    """All numbers of a point or a tangent vector."""
    return np.concatenate([np.ravel(part) for part in arrays_of(point)])


def speed(manifold: Any, point: Any, vector: Any) -> float:
    """The most that a tangent changes an array of the point, relative to that array's size."""
    speeds = []
    for factor, x, v in components(manifold, point, vector):
        # The velocities of an SVD are infinite where two singular values meet.
        is_svd = isinstance(factor, FixedRankEmbedded)
        pairs = (
            [(flat(v), x[1])]
            if is_svd
            else zip(velocities(factor, x, v), arrays_of(x), strict=True)
        )
        speeds += [np.linalg.norm(dA) / (np.linalg.norm(A) or 1.0) for dA, A in pairs]
    return float(max(speeds))


def probe(manifold: Any, point: Any, vector: Any, random_state: RandomState) -> tuple[Any, Any]:
    """A point, and a tangent long enough to change one of its arrays by that array's size."""
    rng = generator(random_state, "diagnostics")
    if point is None:
        point = random_point(manifold, rng)
    if vector is None:
        vector = random_tangent(manifold, point, rng)
    vector = with_arithmetic(as_tangent(manifold, point, arrays_of(vector)))
    return point, vector / (speed(manifold, point, vector) or 1.0)
