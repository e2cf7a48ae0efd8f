"""Taylor checks of gradients, Hessians and retractions. Each returns the slope that it measured.

The slope is that of the remainder's logarithm against the step's, over the shortest steps whose
remainder stands clear of rounding. It is infinite if no remainder does: the model is then exact.
From a condition number of about 1e8, check at a diagonal S: any other holds its least singular
value to too few digits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.dense import EPSILON, factored_distance, total_inner
from pymanopt_mc.manifolds.base import FixedRank, Geometry
from pymanopt_mc.manifolds.tangent import Tangent
from pymanopt_mc.randomness import RandomState, generator

__all__ = ["check_gradient", "check_hessian", "check_retraction"]

# Steps, relative to one that changes the point's arrays by their own size: four to a decade.
_STEPS = np.logspace(0, -14, 57)
# A remainder counts from this many times the rounding error, which then shifts a slope by 0.01.
_CLEAR = 100.0
_FITTED_STEPS = 5


def check_gradient(
    problem: Any, point: Any = None, tangent_vector: Any = None, *, random_state: RandomState = 0
) -> float:
    """The slope of f(R(tξ)) − f − t ⟨grad f, ξ⟩: 2 if the gradient is right, and 1 if not.

    Args:
        problem: A `pymanopt.Problem`.
        point: Where to check; by default at random.
        tangent_vector: The direction ξ; by default a random one.
        random_state: The seed for these two, on this package's manifolds.
    """
    manifold = problem.manifold
    x, xi = _probe(manifold, point, tangent_vector, random_state)
    cost, slope = problem.cost(x), manifold.inner_product(x, problem.riemannian_gradient(x), xi)
    return _slope(lambda t: problem.cost(manifold.retraction(x, t * xi)) - cost - t * slope, cost)


def check_hessian(
    problem: Any, point: Any = None, tangent_vector: Any = None, *, random_state: RandomState = 0
) -> float:
    """The slope of the second-order remainder: 3 if the Hessian is right, and 2 or less if not.

    On this package's manifolds it holds at any point, since the retracted curve's acceleration is
    allowed for. Other manifolds need a second-order retraction or a critical point. The arguments
    are those of `check_gradient`.
    """
    manifold = problem.manifold
    x, xi = _probe(manifold, point, tangent_vector, random_state)
    cost, gradient = problem.cost(x), problem.riemannian_gradient(x)
    slope = manifold.inner_product(x, gradient, xi)
    hessian = problem.riemannian_hessian(x, xi)
    covector = manifold._covector(x, gradient) if isinstance(manifold, Geometry) else None
    if covector is not None:
        # The cost less a linear function with the same gradient has a critical point here, and
        # there every retraction shows the Hessian.
        flat = manifold.zero_vector(x)
        hessian = hessian - manifold.euclidean_to_riemannian_hessian(x, covector, flat, xi)
    curvature = manifold.inner_product(x, hessian, xi)

    def remainder(t: float) -> Any:
        y = manifold.retraction(x, t * xi)
        linear = t * slope if covector is None else total_inner(covector, Tangent(*y) - x)
        return problem.cost(y) - cost - linear - t**2 * curvature / 2

    return _slope(remainder, cost)


def check_retraction(
    manifold: Any, point: Any = None, tangent_vector: Any = None, *, random_state: RandomState = 0
) -> float:
    """The slope of ‖R(tξ) − x − tξ‖: 2 for a retraction, and 1 or less for a map that is none.

    On a manifold of fixed rank the matrices are compared, and elsewhere the points' arrays. The
    other arguments are those of `check_gradient`.
    """
    x, xi = _probe(manifold, point, tangent_vector, random_state)
    if isinstance(manifold, FixedRank):
        (left, right), (d_left, d_right) = manifold.factors(x), manifold._velocity(x, xi)

        def line(t: float) -> Factors:
            return np.hstack([left + t * d_left, left]), np.hstack([right, t * d_right])

        return _slope(
            lambda t: factored_distance(manifold.factors(manifold.retraction(x, t * xi)), line(t)),
            float(np.linalg.norm(left) * np.linalg.norm(right)),
        )
    start, velocity = _flat(x), _flat(manifold.embedding(x, xi))
    return _slope(
        lambda t: np.linalg.norm(_flat(manifold.retraction(x, t * xi)) - start - t * velocity),
        float(np.linalg.norm(start)),
    )


def _parts(point: Any) -> Any:
    return [point] if isinstance(point, np.ndarray) else point


def _flat(point: Any) -> Any:
    return np.concatenate([np.ravel(part) for part in _parts(point)])


def _probe(manifold: Any, point: Any, vector: Any, random_state: RandomState) -> tuple[Any, Any]:
    """A point, and a tangent long enough to change one of its arrays by that array's size."""
    if not isinstance(manifold, Geometry):
        point = manifold.random_point() if point is None else point
        vector = manifold.random_tangent_vector(point) if vector is None else vector
        return point, vector * (1 / (manifold.norm(point, vector) or 1.0))
    rng = generator(random_state, "diagnostics")
    if point is None:
        point = manifold._random_point(rng)
    if vector is None:
        vector = manifold._random_tangent(point, rng)
    pairs = zip(_parts(manifold.embedding(point, vector)), _parts(point), strict=True)
    speed = max(np.linalg.norm(velocity) / np.linalg.norm(part) for velocity, part in pairs)
    return point, vector / (speed or 1.0)


def _slope(remainder: Callable[[float], Any], size: float) -> float:
    errors = np.abs([float(remainder(t)) for t in _STEPS])
    if not np.isfinite(errors[-_FITTED_STEPS:]).all():
        raise ValueError("the remainder is not finite near the point")
    # The shortest steps show the rounding error, unless the remainder does not vanish at all.
    rounding = max(EPSILON * abs(size), errors[-_FITTED_STEPS:].max())
    if rounding > np.sqrt(EPSILON) * max(abs(size), np.nanmax(errors)):
        return 0.0
    clear = np.flatnonzero(errors > _CLEAR * rounding)[-_FITTED_STEPS:]
    if len(clear) < 2:
        return np.inf
    return float(np.median(np.diff(np.log(errors[clear])) / np.diff(np.log(_STEPS[clear]))))
