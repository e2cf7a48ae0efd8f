"""What this package needs of any Pymanopt manifold, beyond Pymanopt's own interface."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
from pymanopt.manifolds import (
    Euclidean,
    FixedRankEmbedded,
    Positive,
    Product,
    PSDFixedRank,
    Symmetric,
    SymmetricPositiveDefinite,
)

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.manifolds.base import FixedRank, Geometry
from pymanopt_mc.manifolds.tangent import arrays_of, mapped

_global_generator = threading.RLock()
# Those on which a positive multiple of a point is a point.
_CONES = Euclidean, Positive, PSDFixedRank, Symmetric, SymmetricPositiveDefinite


def components(manifold: Any, *values: Any) -> list[tuple[Any, ...]]:
    """Each factor of a `Product` with its parts of some points or tangents, or else the whole."""
    if isinstance(manifold, Product):
        return list(zip(manifold.manifolds, *values, strict=True))
    return [(manifold, *values)]


def as_point(manifold: Any, arrays: Iterable[Any]) -> Any:
    """Group the arrays that a cost takes as the manifold's `point_layout` says."""
    remaining = iter(arrays)

    def group(count: int) -> Any:
        return next(remaining) if count == 1 else tuple(islice(remaining, count))

    layout = manifold.point_layout
    return group(layout) if isinstance(layout, int) else [group(count) for count in layout]


def as_tangent(manifold: Any, point: Any, arrays: Iterable[Any]) -> Any:
    """Give a tangent vector's arrays the manifold's own type, which has the arithmetic."""
    remaining = iter(arrays)
    return mapped(lambda _: next(remaining), manifold.zero_vector(point))


def velocities(manifold: Any, point: Any, tangent_vector: Any) -> list[Any]:
    """How fast a tangent vector moves each array of the point."""
    found: list[Any] = []
    for factor, x, v in components(manifold, point, tangent_vector):
        is_svd = isinstance(factor, FixedRankEmbedded)
        found += _svd_velocities(x, v) if is_svd else arrays_of(factor.embedding(x, v))
    return found


def _svd_velocities(point: Any, tangent_vector: Any) -> list[Matrix]:
    """The derivative of a thin SVD. `FixedRankEmbedded.embedding` gives that of the matrix."""
    (U, s, Vt), (U_p, M, V_p) = point, tangent_vector
    gaps = s**2 - s[:, None] ** 2 + np.diag(np.full(len(s), np.inf))
    Omega_U, Omega_V = ((C * s + (C * s).T) / gaps for C in (M, M.T))
    return [U @ Omega_U + U_p / s, np.diag(M), (Vt.T @ Omega_V + V_p / s).T]


def stretched(manifold: Any, point: Any, scale: float) -> Any:
    """A point with each part multiplied whose manifold is known to allow that."""
    if isinstance(manifold, Product):
        return [stretched(factor, x, scale) for factor, x in components(manifold, point)]
    if isinstance(manifold, FixedRank):
        left, right = manifold.factors(point)
        return manifold.from_factors(scale * left, right)
    if isinstance(manifold, FixedRankEmbedded):
        return point[0], scale * point[1], point[2]
    return scale * point if isinstance(manifold, _CONES) else point


@contextmanager
def _seeded(rng: np.random.Generator) -> Iterator[None]:
    """Pymanopt's manifolds draw from NumPy's global generator, so seed it and then restore it."""
    with _global_generator:
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(rng.integers(2**32))  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


def random_point(manifold: Any, rng: np.random.Generator) -> Any:
    """A random point that depends on this generator alone."""
    if isinstance(manifold, Product):
        return [random_point(factor, rng) for factor in manifold.manifolds]
    if isinstance(manifold, Geometry):
        return manifold._random_point(rng)
    with _seeded(rng):
        return manifold.random_point()


def random_tangent(manifold: Any, point: Any, rng: np.random.Generator) -> Any:
    """A random tangent vector that depends on this generator alone."""
    if isinstance(manifold, Product):
        parts = [random_tangent(factor, x, rng) for factor, x in components(manifold, point)]
        return as_tangent(manifold, point, arrays_of(parts))
    if isinstance(manifold, Geometry):
        return manifold._random_tangent(point, rng)
    with _seeded(rng):
        return manifold.random_tangent_vector(point)
