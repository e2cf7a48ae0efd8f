"""How far a retracted curve is from a geodesic, by differences of the metric and the retraction.

Along c(t) = R(tξ), a cost's second derivative is ⟨Hess f[ξ], ξ⟩ + ⟨grad f, c″(0)⟩. The second term
must not come from the Hessian that is being checked.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pymanopt.manifolds import FixedRankEmbedded

from pymanopt_mc.diagnostics.probes import speed
from pymanopt_mc.manifolds.bi_grassmann import ScaledBiGrassmann
from pymanopt_mc.manifolds.foreign import as_point, as_tangent
from pymanopt_mc.manifolds.orthonormal import to_velocity
from pymanopt_mc.manifolds.submanifold import FixedRankSubmanifold, project_matrix
from pymanopt_mc.manifolds.tangent import arrays_of

# The places and weights of a central difference of fourth order.
_STENCIL = (-2, 1 / 12), (-1, -8 / 12), (1, 8 / 12), (2, -1 / 12)
# With these steps two nested differences are right to about 1e-10. They err in different ways.
_STEPS = 1e-3, 1.7e-3


def acceleration(manifold: Any, x: Any, xi: Any, gradient: Any) -> tuple[float, float]:
    """⟨gradient, c″(0)⟩, and an estimate of its error.

    On the surface R(aξ + bη), Koszul's formula gives ⟨c″, η⟩ = ∂_a g_ab − ½ ∂_b g_aa.
    """
    sizes = [speed(manifold, x, vector) for vector in (xi, gradient)]
    if not all(sizes):
        return 0.0, 0.0
    a, b = xi * (1 / sizes[0]), gradient * (1 / sizes[1])

    def metric(vector: Any, axis: Any, h: float) -> float:
        y = manifold.retraction(x, vector)

        def tangent(along: Any) -> Any:
            return _velocity(manifold, y, lambda t: manifold.retraction(x, vector + t * along), h)

        first = tangent(a)
        return float(manifold.inner_product(y, first, first if axis is a else tangent(axis)))

    def koszul(h: float) -> float:
        terms = (w * (metric(i * h * a, b, h) - metric(i * h * b, a, h) / 2) for i, w in _STENCIL)
        return sum(terms) / h * sizes[0] ** 2 * sizes[1]

    fine, coarse = map(koszul, _STEPS)
    return fine, abs(fine - coarse)


def _velocity(manifold: Any, y: Any, curve: Callable[[float], Any], h: float) -> Any:
    """The tangent vector at y = curve(0) that is the curve's velocity."""
    points = [(curve(i * h), w / h) for i, w in _STENCIL]
    if not isinstance(manifold, (FixedRankSubmanifold, ScaledBiGrassmann, FixedRankEmbedded)):
        terms = ([w * A for A in arrays_of(point)] for point, w in points)
        moves = [sum(parts) for parts in zip(*terms, strict=True)]
        return manifold.projection(y, as_point(manifold, moves))
    # Here a tangent is one with the matrix's velocity, and the bases may jump from point to point.
    triple = partial(_triple, manifold)
    triples = [(triple(point), w) for point, w in points]
    change = (
        np.hstack([w * U @ S for (U, S, _), w in triples]),
        np.hstack([V.conj() for (_, _, V), _ in triples]),
    )
    vector = project_matrix(triple(y), change)
    is_velocity = isinstance(manifold, ScaledBiGrassmann)
    return as_tangent(manifold, y, to_velocity(y, vector) if is_velocity else vector)


def _triple(manifold: Any, point: Any) -> Any:
    """(U, S, V)."""
    U, S, V = point
    return (U, np.diag(S), V.T) if isinstance(manifold, FixedRankEmbedded) else (U, S, V)
