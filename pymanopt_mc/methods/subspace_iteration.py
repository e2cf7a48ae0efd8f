"""Subspace iteration on X − t ∇f: Ngo and Saad's Algorithms 1 and 2."""

from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice
from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.dense import adj, qr
from pymanopt_mc.manifolds.bi_grassmann import ScaledBiGrassmann
from pymanopt_mc.manifolds.orthonormal import core_inverse
from pymanopt_mc.methods.cores import exact_core, relaxed_core
from pymanopt_mc.methods.descent import completion_cost, named, starting_pair
from pymanopt_mc.methods.method import Arrival, Task
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.optimizers.stages import Steps
from pymanopt_mc.problems.losses import SquaredLoss
from pymanopt_mc.problems.named_losses import require_squared
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.sampling.measurements import is_measured

# The paper leaves this factor open. The step must climb from 1 to about 1 / density, and each
# reset wastes the climb, so it grows fast while far below its last failure and slowly near it.
_FAST_GROWTH, _SLOW_GROWTH = 2.0, 1.05
_MOST_FAILURES = 30
# The printed rule has one factor, and keeps a step that failed, so it must overshoot by little.
_PRINTED_GROWTH = 1.1


def _step(
    here: Evaluation, t: float, simultaneous: bool, exact: bool, faithful: bool
) -> Evaluation:
    (_, S, V), left, (G_left, G_right) = here.point, here.factors[0], here.factor_gradient
    U_new = qr(left - t * G_left)[0]
    if simultaneous:
        V_new = qr(V @ adj(S) - G_right.conj() @ (t * core_inverse(S)))[0]
        S_new = (adj(U_new) @ left) @ (adj(V) @ V_new)
        if not exact:
            UEV = adj(U_new) @ here.residual.times(V_new.conj())
            return relaxed_core(here, U_new, S_new, V_new, t, UEV)
    else:
        kept = (1 - t * here.objective.ridge) * (adj(left) @ U_new)
        V_new, R = qr(V @ kept - t * here.residual.transposed_times(U_new).conj())
        S_new = adj(R)
    there = here.at((U_new, S_new, V_new))
    return exact_core(there, faithful=faithful) if exact else there


def subspace_steps(
    task: Task,
    factors: Factors,
    ridge: float,
    simultaneous: bool = False,
    exact: bool = False,
    faithful: bool = False,
) -> Steps:
    """Yield the start at these factors, then each new point, until no step lowers the cost.

    Args:
        simultaneous: Update V from the old U (Algorithm 2), and not from the new (Algorithm 1).
        exact: Find the core by eq. (6), and not by (5).
        faithful: Keep every step. Algorithm 1's is always 1, and Algorithm 2 resets its own.
    """
    sampling = task.sampling
    manifold = ScaledBiGrassmann(*sampling.shape, factors[0].shape[1], dtype=task.dtype)
    here = completion_cost(manifold, SquaredLoss(sampling), ridge).at(
        manifold.from_factors(*factors)
    )
    yield here, None
    first = sampling.size / (sampling.total_weight + ridge * sampling.size)
    if is_measured(sampling):
        first = 1 / (sampling.density + ridge)
    t, failed_at, failures = first, np.inf, 0
    while failures < _MOST_FAILURES:
        there = _step(here, t, simultaneous, exact, faithful)
        if faithful:
            yield there, t * here.gradient_norm
            grows = simultaneous and there.cost < here.cost
            here, t = there, _PRINTED_GROWTH * t if grows else first
        elif there.cost < here.cost:
            yield there, t * here.gradient_norm
            here, failures = there, 0
            t *= _FAST_GROWTH if _FAST_GROWTH**2 * t < failed_at else _SLOW_GROWTH
        else:
            t, failed_at, failures = min(first, t / 2), t, failures + 1


def subspace_iteration(
    task: Task,
    monitor: Monitor,
    rank: int,
    *,
    algorithm: int = 1,
    core: str = "relaxed",
    regularization: float = 0.0,
    loss: Any = "squared",
    faithful: bool = False,
) -> Arrival:
    """Algorithms 1 and 2 with their adaptive step; the first is LMaFit's."""
    require_squared(loss, "subspace-iteration")
    check_choice("algorithm", algorithm, (1, 2))
    check_choice("core", core, ("relaxed", "exact"))
    factors = starting_pair(task, SquaredLoss(task.sampling), rank, "svd" if faithful else None)
    steps = subspace_steps(task, factors, regularization, algorithm == 2, core == "exact", faithful)
    del factors
    return monitor.follow(steps, task.rules)


SUBSPACE_ITERATION = named(subspace_iteration)
