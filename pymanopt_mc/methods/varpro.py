"""Damped variable projection with restarts, after Hong and Fitzgibbon (ICCV 2015)."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import scipy.linalg

from pymanopt_mc.errors import ConvergenceWarning, TooLargeError, check_count, warn
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.dense import EPSILON, qr
from pymanopt_mc.methods.method import STAGED_ITERATIONS, Method, Outcome, Task
from pymanopt_mc.methods.rtrmc import column_space_start
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.optimizers.stages import Steps
from pymanopt_mc.optimizers.stopping import TOLERANCE, StopReason
from pymanopt_mc.problems.least_squares import normal_blocks
from pymanopt_mc.problems.named_losses import require_squared
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.sampling.blocks import triangles, unpack
from pymanopt_mc.sampling.measurements import is_measured

# A dense solve with more unknowns, or a pattern with more cells, takes many seconds a step.
_MOST_UNKNOWNS, _MOST_CELLS = 6000, 5 * 10**7
# Damping, relative to the system's mean diagonal: at first, at least, and past all hope.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e-14, 1e6
_DAMPING_FACTOR = 10.0
# A start that needs more steps is crawling along a valley; another start does better.
_STEPS_PER_START = 300
# Costs this close count as the same minimum, so a start need not be polished much further.
_SAME_COST, _STAGNATION = 1e-6, 1e-10
# A start that stops by a looser rule is still about this many of its last gains from its minimum.
_GAINS_LEFT = 100.0
# Numbers in one batch of the columns' projectors.
_BATCH = 2**20


def _gauss_newton(here: Any, weights: Matrix) -> Matrix:
    """Σ_j (C_j − C_j U A_j⁻¹ Uᵀ C_j) ⊗ w_j w_jᵀ, where C_j = diag(weights[j])."""
    (U, W), (m, k) = here.factors, here.point.shape
    inverses, (a, b) = (
        triangles(normal_blocks(here.sampling, U, 1, 0.0).inverse(), k),
        np.tril_indices(k),
    )
    total = np.zeros((m * m, len(a)))
    step = max(_BATCH // (m * m), 16)
    for batch in (slice(start, start + step) for start in range(0, len(W), step)):
        CU = weights[batch, :, None] * U
        projectors = (CU @ unpack(inverses[batch], k) @ CU.transpose(0, 2, 1)).reshape(-1, m * m)
        total -= projectors.T @ (W[batch][:, a] * W[batch][:, b])
    total[:: m + 1] += here.sampling.gram_blocks(W, 0)
    return unpack(total, k).reshape(m, m, k, k).transpose(0, 2, 1, 3).reshape(m * k, m * k)


def _steps(here: Evaluation, weights: Matrix) -> Steps:
    yield here, None
    damping = _FIRST_DAMPING
    while here.gradient_norm:
        U, system = here.point, _gauss_newton(here, weights)
        size = abs(system.trace()) / len(system)
        # Moving within the span of U changes nothing, so the system needs a term for that.
        system += np.kron(size * U @ U.T, np.eye(U.shape[1]))
        while True:
            if damping > _MOST_DAMPING:
                return
            try:
                factor = scipy.linalg.cho_factor(system + damping * size * np.eye(len(system)))
            except np.linalg.LinAlgError:
                pass
            else:
                step = -scipy.linalg.cho_solve(factor, here.gradient.ravel()).reshape(U.shape)
                # Such a step is rounding error, and would lower the cost only by luck.
                if np.abs(step).max() <= EPSILON:
                    return
                if (there := here.moved(step, 1.0)).cost < here.cost:
                    break
            damping *= _DAMPING_FACTOR
        here, damping = there, max(damping / _DAMPING_FACTOR, _LEAST_DAMPING)
        yield here, float(np.linalg.norm(step))


def varpro(
    task: Task, monitor: Monitor, rank: int, *, restarts: int = 50, loss: Any = "squared"
) -> Outcome:
    """Gauss-Newton on RTRMC's cost with λ = 0, restarted until the best cost is seen twice."""
    require_squared(loss, "varpro")
    if task.dtype is complex or is_measured(task.sampling):
        raise ValueError(
            "varpro needs real entries; rtrmc also takes complex ones and Measurements"
        )
    restarts = check_count("restarts", restarts)
    m, n = sorted(task.sampling.shape)
    if m * rank > _MOST_UNKNOWNS or m * n > _MOST_CELLS:
        raise TooLargeError(
            f"varpro would solve a dense system of {m * rank:,} unknowns "
            f"({8 * (m * rank) ** 2 / 2**30:,.1f} GiB) over {m * n:,} cells, which is too large: "
            f"its limits are {_MOST_UNKNOWNS:,} and {_MOST_CELLS:,}. Use rtrmc or auto."
        )
    start = column_space_start(task, rank, 0.0)
    weights = start.sampling.sums_along(np.eye(m), 1)
    rules = replace(task.rules, stagnation=max(task.rules.stagnation, _STAGNATION))
    same_cost = max(_SAME_COST, _GAINS_LEFT * rules.stagnation)

    def descend(here: Evaluation, most: int | None) -> tuple[Evaluation, StopReason]:
        return monitor.follow(islice(_steps(here, weights), most), rules)

    def is_exact(fit: Evaluation, reason: StopReason) -> bool:
        return reason is StopReason.RESIDUAL or fit.relative_residual <= TOLERANCE

    best, reason = descend(start, _STEPS_PER_START if restarts else None)
    for _ in range(restarts):
        if is_exact(best, reason):
            return task.outcome(best, reason)
        if ended := monitor.exhausted():
            return task.outcome(best, ended)
        fresh = start.at(qr(task.rng.standard_normal((m, rank)))[0])
        other, other_reason = descend(fresh, _STEPS_PER_START)
        confirmed = abs(other.cost - best.cost) <= same_cost * best.cost
        # Rounding alone can set the costs of two close fits further apart than that.
        confirmed |= abs(other.relative_residual - best.relative_residual) <= EPSILON
        if other.cost < best.cost:
            best, reason = other, other_reason
        if confirmed:
            return task.outcome(best, reason)
    if restarts and reason.converged and not is_exact(best, reason):
        message = f"the best cost of {restarts + 1} starts was seen only once; raise restarts"
        warn(message, ConvergenceWarning)
    return task.outcome(best, reason)


VARPRO = Method(varpro, iterations=lambda _: STAGED_ITERATIONS)
