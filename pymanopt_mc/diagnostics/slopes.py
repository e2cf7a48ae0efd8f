"""Taylor checks of gradients, Hessians and retractions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_mc.diagnostics.acceleration import acceleration
from pymanopt_mc.diagnostics.probes import as_matrices, flat, probe
from pymanopt_mc.errors import warn
from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.dense import EPSILON, factored_distance, total_inner
from pymanopt_mc.manifolds.base import Geometry
from pymanopt_mc.manifolds.foreign import as_tangent, components
from pymanopt_mc.manifolds.tangent import Tangent, arrays_of
from pymanopt_mc.randomness import RandomState

# Steps, relative to one that changes the point's arrays by their own size: four to a decade.
_STEPS = np.logspace(0, -14, 57)
# A remainder counts from this many times the rounding error, which then shifts a slope by 0.01.
_CLEAR = 100.0
_FITTED_STEPS = 5
# The error of the curve's acceleration, relative to the model's terms, is negligible below this.
_RESOLVED = 1e-7
# Above this, it could hide a fault of the Hessian.
_UNRESOLVED = 1e-4

# From t and R(tξ) to the cost's change to second order.
_Model = Callable[[float, Any], Any]


def check_gradient(
    problem: Any, point: Any = None, tangent_vector: Any = None, *, random_state: RandomState = 0
) -> float:
    """The slope of f(R(tξ)) − f − t ⟨grad f, ξ⟩: 2 if the gradient is right, and 1 if not.

    Args:
        problem: A `pymanopt.Problem`.
        point: Where to check; by default at random.
        tangent_vector: The direction ξ; by default a random one.
        random_state: The seed for these two.

    Returns:
        The slope, on logarithmic scales.

    Raises:
        ValueError: If the cost is not finite near the point.
    """
    manifold = problem.manifold
    x, xi = probe(manifold, point, tangent_vector, random_state)
    cost, slope = problem.cost(x), manifold.inner_product(x, problem.riemannian_gradient(x), xi)
    return _slope(lambda t: problem.cost(manifold.retraction(x, t * xi)) - cost - t * slope, cost)


def check_hessian(
    problem: Any, point: Any = None, tangent_vector: Any = None, *, random_state: RandomState = 0
) -> float:
    """The slope of the second-order remainder: 3 if the Hessian is right, and 2 or less if not.

    It holds at any point and under any retraction: the retracted curve's acceleration is found by
    differences of the metric, so a missing connection term shows.

    Args:
        problem: A `pymanopt.Problem` with a Hessian.
        point: Where to check; by default at random.
        tangent_vector: The direction; by default a random one.
        random_state: The seed for these two.

    Returns:
        The slope, on logarithmic scales.

    Raises:
        ValueError: If the cost is not finite near the point.

    Warns:
        RuntimeWarning: If the metric is too ill-conditioned there to be differenced.
    """
    manifold = problem.manifold
    x, xi = probe(manifold, point, tangent_vector, random_state)
    cost, derivatives = (
        problem.cost(x),
        (problem.riemannian_gradient(x), problem.riemannian_hessian(x, xi)),
    )
    parts = components(manifold, x, xi, *derivatives)
    models, errors = zip(*(_quadratic_model(*part) for part in parts), strict=True)

    def remainder(t: float) -> Any:
        y = manifold.retraction(x, t * xi)
        moved = zip(models, components(manifold, y), strict=True)
        return problem.cost(y) - cost - sum(model(t, part) for model, (_, part) in moved)

    return _slope(remainder, cost, sum(errors))


def _quadratic_model(
    manifold: Any, x: Any, xi: Any, gradient: Any, hessian: Any
) -> tuple[_Model, float]:
    """The model along a curve that is no geodesic, and the error of its term in t²."""
    gradient, hessian = (as_tangent(manifold, x, arrays_of(v)) for v in (gradient, hessian))
    slope, curvature = (manifold.inner_product(x, vector, xi) for vector in (gradient, hessian))
    bend, error = acceleration(manifold, x, xi, gradient)
    size = abs(slope) + abs(curvature) + abs(bend)
    if error > _RESOLVED * size and _is_unchanged(manifold):
        return _known_model(manifold, x, xi, gradient, curvature), 0.0
    if error > _UNRESOLVED * size:
        warn(
            "the metric or the retraction is too rough near this point to be differenced, so "
            "check_hessian may miss a fault; check at a point that is better conditioned",
            RuntimeWarning,
        )
    return lambda t, _: t * slope + t**2 * (curvature + bend) / 2, error


def _is_unchanged(manifold: Any) -> bool:
    """Whether this is one of the package's own geometries, with no method replaced."""
    is_ours = isinstance(manifold, Geometry) and type(manifold).__module__.startswith(
        "pymanopt_mc."
    )
    return is_ours and not any(map(callable, vars(manifold).values()))


def _known_model(manifold: Any, x: Any, xi: Any, gradient: Any, curvature: float) -> _Model:
    """The model from a geometry's own formulas, which hold at any condition number."""
    if (covector := manifold._covector(x, gradient)) is None:
        slope = manifold.inner_product(x, gradient, xi)
        return lambda t, _: t * slope + t**2 * curvature / 2
    # The cost less a linear function with the same gradient has a critical point here, and there
    # every retraction shows the Hessian.
    linear = manifold.euclidean_to_riemannian_hessian(x, covector, manifold.zero_vector(x), xi)
    curvature -= manifold.inner_product(x, linear, xi)
    return lambda t, y: total_inner(covector, Tangent(*y) - x) + t**2 * curvature / 2


def check_retraction(
    manifold: Any, point: Any = None, tangent_vector: Any = None, *, random_state: RandomState = 0
) -> float:
    """The slope of ‖R(tξ) − x − tξ‖: 2 for a retraction, and 1 or less for a map that is none.

    On a manifold of fixed rank the matrices are compared, and elsewhere the points' arrays.

    Args:
        manifold: Any Pymanopt manifold.
        point: Where to check; by default at random.
        tangent_vector: The direction ξ; by default a random one.
        random_state: The seed for these two.

    Returns:
        The slope, on logarithmic scales.
    """
    x, xi = probe(manifold, point, tangent_vector, random_state)
    return min(_retraction_slope(*parts) for parts in components(manifold, x, xi))


def _retraction_slope(manifold: Any, x: Any, xi: Any) -> float:
    if (matrices := as_matrices(manifold)) is not None:
        lift = matrices.at
        (left, right), (d_left, d_right) = lift(x).factors, lift(x).velocity(xi)

        def line(t: float) -> Factors:
            return np.hstack([left + t * d_left, left]), np.hstack([right, t * d_right])

        return _slope(
            lambda t: factored_distance(lift(manifold.retraction(x, t * xi)).factors, line(t)),
            float(np.linalg.norm(left) * np.linalg.norm(right)),
        )
    start, velocity = flat(x), flat(manifold.embedding(x, xi))
    return _slope(
        lambda t: np.linalg.norm(flat(manifold.retraction(x, t * xi)) - start - t * velocity),
        float(np.linalg.norm(start)),
    )


def _slope(remainder: Callable[[float], Any], size: float, doubt: float = 0.0) -> float:
    """The order of a remainder of numbers of this size, which may be off by doubt · t²."""
    errors = np.abs([float(remainder(t)) for t in _STEPS])
    if not np.isfinite(errors[-_FITTED_STEPS:]).all():
        raise ValueError("the remainder is not finite near the point")
    # The shortest steps show the rounding error, unless the remainder does not vanish at all.
    rounding = max(EPSILON * abs(size), errors[-_FITTED_STEPS:].max())
    if rounding > np.sqrt(EPSILON) * max(abs(size), np.nanmax(errors)):
        return 0.0
    clear = np.flatnonzero(errors > _CLEAR * (rounding + doubt * _STEPS**2))[-_FITTED_STEPS:]
    if len(clear) < 2:
        return np.inf
    return float(np.median(np.diff(np.log(errors[clear])) / np.diff(np.log(_STEPS[clear]))))
