"""Subspace iteration on X − t ∇f: Ngo and Saad's Algorithms 1 and 2."""

from collections.abc import Iterator

import numpy as np

from pymanopt_mc.linalg.dense import qr
from pymanopt_mc.linalg.thin import cross
from pymanopt_mc.manifolds.orthonormal import core
from pymanopt_mc.problems.variants import SubspaceFit

# The paper leaves this factor open. The step must climb from 1 to about 1 / density, and each
# reset wastes the climb, so it grows fast while far below its last failure and slowly near it.
_FAST_GROWTH, _SLOW_GROWTH = 2.0, 1.05
_MOST_FAILURES = 30


def _step(here: SubspaceFit, t: float, simultaneous: bool) -> SubspaceFit:
    (left, V), (G_left, G_right) = here.factors, here.factor_gradient
    U_new = qr(left - t * G_left)[0]
    if simultaneous:
        V_new = qr(V @ here.point[1].T - t * G_right @ core(here.point).inverse)[0]
        return here.with_new_core((U_new, cross(U_new, left).dot(cross(V, V_new)), V_new), t)
    kept = (1 - t * here.ridge) * (left.T @ U_new)
    V_new, R = qr(V @ kept - t * here.residual.transposed_times(U_new))
    there = here.at((U_new, R.T, V_new))
    return there.with_exact_core() if here.exact_core else there


def subspace_steps(
    here: SubspaceFit, simultaneous: bool = False
) -> Iterator[tuple[SubspaceFit, float | None]]:
    """Yield the start, then each new point, until no step lowers the cost.

    Args:
        here: The start.
        simultaneous: Update V from the old U (Algorithm 2), and not from the new (Algorithm 1).
    """
    yield here, None
    first = here.sampling.size / (here.sampling.total_weight + here.ridge * here.sampling.size)
    t, failed_at, failures = first, np.inf, 0
    while failures < _MOST_FAILURES:
        there = _step(here, t, simultaneous)
        if there.cost < here.cost:
            yield there, t * here.gradient_norm
            here, failures = there, 0
            t *= _FAST_GROWTH if _FAST_GROWTH**2 * t < failed_at else _SLOW_GROWTH
        else:
            t, failed_at, failures = min(first, t / 2), t, failures + 1
