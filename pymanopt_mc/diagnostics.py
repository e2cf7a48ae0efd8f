"""Taylor checks of gradients, Hessians and retractions. Each returns the slope that it measured.

The slope is that of the remainder's logarithm against the step's, over the shortest steps whose
remainder stands clear of rounding. It is infinite if no remainder does: the model is then exact.
From a condition number of about 1e8, check at a diagonal S: any other holds its least singular
value to too few digits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.dense import EPSILON, factored_distance, total_inner
from pymanopt_mc.manifolds.base import FixedRank, Geometry
from pymanopt_mc.manifolds.foreign import (
    as_point,
    as_tangent,
    components,
    random_point,
    random_tangent,
    velocities,
)
from pymanopt_mc.manifolds.tangent import Tangent, arrays_of
from pymanopt_mc.problems.parametrizations import Direct
from pymanopt_mc.problems.stock import StockEmbedded
from pymanopt_mc.randomness import RandomState, generator

__all__ = ["check_gradient", "check_hessian", "check_retraction"]

# Steps, relative to one that changes the point's arrays by their own size: four to a decade.
_STEPS = np.logspace(0, -14, 57)
# A remainder counts from this many times the rounding error, which then shifts a slope by 0.01.
_CLEAR = 100.0
_FITTED_STEPS = 5
# Two nested differences of fourth order with this step are right to well within this share.
_DIFFERENCE_STEP, _DIFFERENCE_ERROR = 1e-3, 1e-8


def check_gradient(
    problem: Any, point: Any = None, tangent_vector: Any = None, *, random_state: RandomState = 0
) -> float:
    """The slope of f(R(tξ)) − f − t ⟨grad f, ξ⟩: 2 if the gradient is right, and 1 if not.

    Args:
        problem: A `pymanopt.Problem`.
        point: Where to check; by default at random.
        tangent_vector: The direction ξ; by default a random one.
        random_state: The seed for these two.
    """
    manifold = problem.manifold
    x, xi = _probe(manifold, point, tangent_vector, random_state)
    cost, slope = problem.cost(x), manifold.inner_product(x, problem.riemannian_gradient(x), xi)
    return _slope(lambda t: problem.cost(manifold.retraction(x, t * xi)) - cost - t * slope, cost)


def check_hessian(
    problem: Any, point: Any = None, tangent_vector: Any = None, *, random_state: RandomState = 0
) -> float:
    """The slope of the second-order remainder: 3 if the Hessian is right, and 2 or less if not.

    It holds at any point and under any retraction, since the retracted curve's acceleration is
    allowed for. The arguments are those of `check_gradient`.
    """
    manifold = problem.manifold
    x, xi = _probe(manifold, point, tangent_vector, random_state)
    cost, derivatives = (
        problem.cost(x),
        (problem.riemannian_gradient(x), problem.riemannian_hessian(x, xi)),
    )
    models = [_quadratic_model(*parts) for parts in components(manifold, x, xi, *derivatives)]

    def remainder(t: float) -> Any:
        y = manifold.retraction(x, t * xi)
        moved = zip(models, components(manifold, y), strict=True)
        return problem.cost(y) - cost - sum(model(t, part) for model, (_, part) in moved)

    return _slope(remainder, cost)


def _quadratic_model(
    manifold: Any, x: Any, xi: Any, gradient: Any, hessian: Any
) -> Callable[[float, Any], Any]:
    """From t and R(tξ) to the cost's change to second order, along a curve that is no geodesic."""
    gradient, hessian = (as_tangent(manifold, x, arrays_of(v)) for v in (gradient, hessian))
    covector = manifold._covector(x, gradient) if isinstance(manifold, Geometry) else None
    if covector is not None:
        # The cost less a linear function with the same gradient has a critical point here, and
        # there every retraction shows the Hessian.
        flat = manifold.zero_vector(x)
        hessian = hessian - manifold.euclidean_to_riemannian_hessian(x, covector, flat, xi)
    slope, curvature = (manifold.inner_product(x, vector, xi) for vector in (gradient, hessian))
    if covector is not None:
        return lambda t, y: total_inner(covector, Tangent(*y) - x) + t**2 * curvature / 2
    if not isinstance(manifold, (Geometry, FixedRankEmbedded)):
        curvature += _acceleration(manifold, x, xi, gradient)
    return lambda t, _: t * slope + t**2 * curvature / 2


def _acceleration(manifold: Any, x: Any, xi: Any, gradient: Any) -> float:
    """⟨gradient, c″(0)⟩ for c(t) = R(tξ), from the metric and so independently of any Hessian.

    On the surface R(aξ + bη), Koszul's formula gives ⟨c″, η⟩ = ∂_a g_ab − ½ ∂_b g_aa.
    """
    sizes = [_speed(manifold, x, vector) for vector in (xi, gradient)]
    if not all(sizes):
        return 0.0
    axes = xi * (1 / sizes[0]), gradient * (1 / sizes[1])

    def metric(vector: Any, second: int) -> Any:
        y = manifold.retraction(x, vector)

        def tangent(axis: Any) -> Any:
            moves = _derivative(lambda h: manifold.retraction(x, vector + h * axis))
            return manifold.projection(y, as_point(manifold, moves))

        return manifold.inner_product(y, tangent(axes[0]), tangent(axes[second]))

    (first,), (second,) = (_derivative(lambda h, i=i: metric(h * axes[i], 1 - i)) for i in (0, 1))
    gain, norms = float(first - second / 2), [manifold.norm(x, axis) for axis in axes]
    resolved = abs(gain) > _DIFFERENCE_ERROR * norms[0] * max(norms)
    return gain * sizes[0] ** 2 * sizes[1] if resolved else 0.0


def _derivative(function: Callable[..., Any]) -> list[Any]:
    """The derivative of each array of a function at zero."""
    values = [arrays_of(function(h * _DIFFERENCE_STEP)) for h in (-2, -1, 1, 2)]
    stencils = zip(*values, strict=True)
    return [(8 * (C - B) - (D - A)) / (12 * _DIFFERENCE_STEP) for A, B, C, D in stencils]


def check_retraction(
    manifold: Any, point: Any = None, tangent_vector: Any = None, *, random_state: RandomState = 0
) -> float:
    """The slope of ‖R(tξ) − x − tξ‖: 2 for a retraction, and 1 or less for a map that is none.

    On a manifold of fixed rank the matrices are compared, and elsewhere the points' arrays. The
    other arguments are those of `check_gradient`.
    """
    x, xi = _probe(manifold, point, tangent_vector, random_state)
    return min(_retraction_slope(*parts) for parts in components(manifold, x, xi))


def _retraction_slope(manifold: Any, x: Any, xi: Any) -> float:
    if isinstance(manifold, (FixedRank, FixedRankEmbedded)):
        lift = (Direct if isinstance(manifold, FixedRank) else StockEmbedded)(manifold).at
        (left, right), (d_left, d_right) = lift(x).factors, lift(x).velocity(xi)

        def line(t: float) -> Factors:
            return np.hstack([left + t * d_left, left]), np.hstack([right, t * d_right])

        return _slope(
            lambda t: factored_distance(lift(manifold.retraction(x, t * xi)).factors, line(t)),
            float(np.linalg.norm(left) * np.linalg.norm(right)),
        )
    start, velocity = _flat(x), _flat(manifold.embedding(x, xi))
    return _slope(
        lambda t: np.linalg.norm(_flat(manifold.retraction(x, t * xi)) - start - t * velocity),
        float(np.linalg.norm(start)),
    )


def _flat(point: Any) -> Any:
    return np.concatenate([np.ravel(part) for part in arrays_of(point)])


def _speed(manifold: Any, point: Any, vector: Any) -> float:
    """The most that a tangent changes an array of the point, relative to that array's size."""
    speeds = []
    for factor, x, v in components(manifold, point, vector):
        # The velocities of an SVD are infinite where two singular values meet.
        is_svd = isinstance(factor, FixedRankEmbedded)
        pairs = (
            [(_flat(v), x[1])]
            if is_svd
            else zip(velocities(factor, x, v), arrays_of(x), strict=True)
        )
        speeds += [np.linalg.norm(dA) / (np.linalg.norm(A) or 1.0) for dA, A in pairs]
    return float(max(speeds))


def _probe(manifold: Any, point: Any, vector: Any, random_state: RandomState) -> tuple[Any, Any]:
    """A point, and a tangent long enough to change one of its arrays by that array's size."""
    rng = generator(random_state, "diagnostics")
    if point is None:
        point = random_point(manifold, rng)
    if vector is None:
        vector = random_tangent(manifold, point, rng)
    vector = as_tangent(manifold, point, arrays_of(vector))
    return point, vector / (_speed(manifold, point, vector) or 1.0)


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
