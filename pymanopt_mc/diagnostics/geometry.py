"""Every property that Pymanopt's optimizers expect of a manifold and of a cost's derivatives."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymanopt_mc.diagnostics.probes import as_matrices, flat, probe
from pymanopt_mc.diagnostics.slopes import check_gradient, check_hessian, check_retraction
from pymanopt_mc.linalg.dense import factored_distance, gaussian, joined
from pymanopt_mc.manifolds.foreign import as_tangent, components, random_point, random_tangent
from pymanopt_mc.manifolds.tangent import arrays_of, with_arithmetic
from pymanopt_mc.randomness import RandomState, generator

# The order that each Taylor check must show, less what its measurement may miss.
_SLOPES, _SLOPE_SLACK = {"retraction slope": 2, "gradient slope": 2, "Hessian slope": 3}, 0.25
# A relative error that rounding explains, up to a condition number of about 1e8.
_TOLERANCE = 1e-6
# Relative to the point's arrays: a step long enough to show any curvature.
_LONG_STEP = 0.2
# Likewise, steps so short that one of them must leave a transported vector within the tolerance.
_SHORT_STEPS = 1e-6, 1e-8, 1e-10

_Figures = Iterator[tuple[str, float]]


def check_geometry(
    problem: Any, point: Any = None, *, random_state: RandomState = 0
) -> dict[str, float]:
    """Check a manifold, and a cost's derivatives on it, at one point.

    It runs the three Taylor checks, and tests that the metric is symmetric and agrees with `norm`;
    the projection is idempotent and orthogonal; the retraction stays on the manifold; transport is
    tangent and tends to the identity; the gradient is tangent; and the Hessian is tangent, linear
    and symmetric. A problem that has no Hessian is checked without it.

    Args:
        problem: A `pymanopt.Problem`.
        point: Where to check; by default at random.
        random_state: The seed for the point and the directions.

    Returns:
        Each property's figure: a slope, or else a relative error.

    Raises:
        AssertionError: It names each property that fails, with its figure.

    Example:
        >>> data = mc.synthetic.low_rank(20, 30, 2).observations
        >>> problem = mc.CompletionProblem(mc.FixedRankTwoFactor(20, 30, 2), data)
        >>> round(mc.diagnostics.check_geometry(problem)["Hessian slope"])
        3
    """
    manifold, rng = problem.manifold, generator(random_state, "diagnostics")
    x = random_point(manifold, rng) if point is None else point
    xi, eta = (probe(manifold, x, random_tangent(manifold, x, rng), 0)[1] for _ in range(2))
    figures = {"retraction slope": check_retraction(manifold, x, xi)}
    for parts in components(manifold, x, xi, eta):
        for name, error in _manifold_errors(*parts, rng=rng):
            figures[name] = float(np.maximum(figures.get(name, 0.0), error))
    figures |= _derivative_figures(problem, x, xi, eta)
    if faults := [fault for name, figure in figures.items() if (fault := _fault(name, figure))]:
        raise AssertionError(f"these checks fail on {manifold}:\n  " + "\n  ".join(faults))
    return figures


def _fault(name: str, figure: float) -> str:
    if name in _SLOPES:
        passes = figure >= _SLOPES[name] - _SLOPE_SLACK
        return "" if passes else f"{name}: {figure:.2f}, and not {_SLOPES[name]}"
    return "" if figure <= _TOLERANCE else f"{name}: a relative error of {figure:.1e}"


def _manifold_errors(manifold: Any, x: Any, xi: Any, eta: Any, *, rng: Any) -> _Figures:
    def inner(a: Any, b: Any) -> float:
        return float(np.real(manifold.inner_product(x, a, b)))

    def length(vector: Any) -> float:
        return float(np.sqrt(abs(inner(vector, vector)))) or 1.0

    yield "metric is symmetric", abs(inner(xi, eta) - inner(eta, xi)) / length(xi) / length(eta)
    yield "norm is the metric's", abs(manifold.norm(x, xi) ** 2 - inner(xi, xi)) / length(xi) ** 2
    noise = _noise(manifold, x, rng)
    projected = _projected(manifold, x, noise)
    repeated = _not_tangent(manifold, x, projected)
    yield "projection is idempotent", repeated
    other = _projected(manifold, x, _noise(manifold, x, rng))
    yield (
        "projection is orthogonal",
        abs(inner(noise - projected, other)) / length(noise) / length(other),
    )
    y = manifold.retraction(x, _LONG_STEP * xi)
    # Off the manifold, a projection no longer projects, or a step of length zero moves the point.
    astray = _not_tangent(manifold, y, _projected(manifold, y, noise)) * (repeated <= _TOLERANCE)
    still = manifold.retraction(y, manifold.zero_vector(y))
    yield "retraction stays on the manifold", float(np.maximum(astray, _apart(manifold, y, still)))
    carried = with_arithmetic(manifold.transport(x, y, eta))
    yield "transport is tangent", _not_tangent(manifold, y, carried)
    nearby = (manifold.retraction(x, t * xi) for t in _SHORT_STEPS)
    yield "transport tends to the identity", min(_change(manifold, x, z, eta) for z in nearby)


def _derivative_figures(problem: Any, x: Any, xi: Any, eta: Any) -> dict[str, float]:
    manifold = problem.manifold

    def typed(vector: Any) -> Any:
        return as_tangent(manifold, x, arrays_of(vector))

    def not_tangent(vector: Any) -> float:
        parts = [_projected(*part) for part in components(manifold, x, vector)]
        return _relative(parts, vector)

    figures = {
        "gradient is tangent": not_tangent(typed(problem.riemannian_gradient(x))),
        "gradient slope": check_gradient(problem, x, xi),
    }
    try:
        H_xi = typed(problem.riemannian_hessian(x, xi))
    except NotImplementedError:
        return figures
    H_eta, H_both = (typed(problem.riemannian_hessian(x, v)) for v in (eta, 2.0 * xi - 3.0 * eta))
    pairs = (H_xi, eta), (H_eta, xi)
    first, second = (float(np.real(manifold.inner_product(x, *pair))) for pair in pairs)
    size = sum(manifold.norm(x, a) * manifold.norm(x, b) for a, b in pairs) or 1.0
    return figures | {
        "Hessian is tangent": not_tangent(H_xi),
        "Hessian is linear": _relative(2.0 * H_xi - 3.0 * H_eta, H_both),
        "Hessian is symmetric": float(abs(first - second) / size),
        "Hessian slope": check_hessian(problem, x, xi),
    }


def _noise(manifold: Any, x: Any, rng: np.random.Generator) -> Any:
    """Random arrays in the form of a tangent vector."""
    dtype, zeros = flat(x).dtype, arrays_of(manifold.zero_vector(x))
    return as_tangent(manifold, x, (gaussian(rng, np.shape(zero), dtype) for zero in zeros))


def _projected(manifold: Any, x: Any, vector: Any) -> Any:
    """Project arrays in the form of a tangent, which is not always the form of `projection`."""
    if manifold.embedding(x, vector) is not vector:
        return manifold.to_tangent_space(x, vector)
    return with_arithmetic(manifold.projection(x, vector))


def _relative(found: Any, expected: Any) -> float:
    a, b = flat(found), flat(expected)
    return float(np.linalg.norm(a - b) / (max(np.linalg.norm(a), np.linalg.norm(b)) or 1.0))


def _not_tangent(manifold: Any, x: Any, vector: Any) -> float:
    return _relative(_projected(manifold, x, vector), vector)


def _relative_distance(first: Any, second: Any) -> float:
    size = factored_distance(second, (second[0][:, :0], second[1][:, :0]))
    return factored_distance(first, second) / (size or 1.0)


def _apart(manifold: Any, x: Any, y: Any) -> float:
    """The relative distance of two points, whatever their bases."""
    if (matrices := as_matrices(manifold)) is not None:
        return _relative_distance(matrices.at(y).factors, matrices.at(x).factors)
    return _relative(y, x)


def _change(manifold: Any, x: Any, y: Any, vector: Any) -> float:
    """How much transport from x to y changes a vector."""
    carried = manifold.transport(x, y, vector)
    if (matrices := as_matrices(manifold)) is None:
        return _relative(carried, vector)

    def velocity(point: Any, tangent: Any) -> Any:
        lift = matrices.at(point)
        (left, right), (d_left, d_right) = lift.factors, lift.velocity(tangent)
        return joined((d_left, right), (left, d_right))

    return _relative_distance(velocity(y, carried), velocity(x, vector))
