"""The method of Vandereycken (2013)."""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice, check_count, check_number
from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.dense import complement, joined, qr
from pymanopt_mc.manifolds.submanifold import FixedRankSubmanifold
from pymanopt_mc.methods.descent import completion_cost, named, starting_pair
from pymanopt_mc.methods.method import ITERATIONS, STAGED_ITERATIONS, Outcome, Task
from pymanopt_mc.methods.subspace_iteration import subspace_steps
from pymanopt_mc.optimizers.conjugate_gradients import Turn, conjugate_gradients, polak_ribiere
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.optimizers.stages import Steps, follow_stages
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.problems.named_losses import make_loss, require_squared
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.problems.penalties import Barrier

# The paper's constants: Algorithm 4's restart, and Section 5.5's limits for each lower rank.
_LEAST_COSINE, _HOMOTOPY_STAGNATION, _HOMOTOPY_STEPS = 0.1, 1e-3, 500
# The paper's β is mostly zero at first, which takes Powell's restart as well. Without it, its case
# of n = 8000 and k = 10 does not converge.
_MOST_OVERLAP = 0.1


def _with_powell_restart(turn: Turn) -> float:
    return 0.0 if turn.overlap >= _MOST_OVERLAP * turn.new.squared else polak_ribiere(turn)


def lrgeomcg(
    task: Task,
    monitor: Monitor,
    rank: int,
    *,
    retraction: str = "projection",
    mu: float = 0.0,
    hybrid: int = 0,
    homotopy: bool = False,
    regularization: float = 0.0,
    loss: Any = "squared",
    faithful: bool = False,
) -> Outcome:
    """Algorithm 1, with Section 4's μ, 5.2's hybrid start and 5.5's homotopy."""
    check_choice("homotopy", homotopy, (False, True))
    mu, ridge = check_number("mu", mu), check_number("regularization", regularization)
    if isinstance(hybrid, bool):
        raise ValueError(f"hybrid is the number of subspace iterations, such as 20, not {hybrid}")
    if hybrid := check_count("hybrid", hybrid):
        require_squared(loss, "hybrid")
    misfit = make_loss(loss, task.sampling)

    def at(factors: Factors) -> Evaluation:
        k = factors[0].shape[1]
        manifold = FixedRankSubmanifold(*task.sampling.shape, k, retraction=retraction)
        objective = completion_cost(manifold, misfit, ridge)
        if mu:
            objective = replace(objective, penalty=Barrier(ridge + 2 * mu**2, mu))
        return objective.at(manifold.from_factors(*factors))

    def descent(here: Evaluation, most: int | None = None) -> Steps:
        rule = polak_ribiere if faithful else _with_powell_restart
        return islice(conjugate_gradients(here, rule, least_cosine=_LEAST_COSINE), most)

    least = 1 if isinstance(task.initial, str) else int(np.clip(task.initial[0].shape[1], 1, rank))
    here = at(
        starting_pair(task, misfit, least if homotopy else rank, "gaussian" if faithful else None)
    )
    if hybrid:
        warm_up = islice(subspace_steps(task, here.factors, ridge), hybrid + 1)
        here = at(monitor.follow(warm_up, task.rules)[0].factors)
    while here.rank < rank:
        rough = replace(task.rules, stagnation=max(_HOMOTOPY_STAGNATION, task.rules.stagnation))
        here = here.under(misfit.smoothed(here.factors))
        here, reason = monitor.follow(descent(here, _HOMOTOPY_STEPS + 1), rough)
        U, S, V = here.point
        u, v = (qr(complement(B, task.rng.standard_normal((len(B), 1))))[0] for B in (U, V))
        finished = reason is StopReason.RESIDUAL or monitor.exhausted()
        here = at(joined(here.factors, (u * (0.0 if finished else S[-1, -1]), v)))
    held = [here]
    del here  # so that the start's arrays can go after the first step
    return task.outcome(*follow_stages(monitor, held.pop(), descent, task.rules))


LRGEOMCG = named(
    lrgeomcg,
    iterations=lambda options: STAGED_ITERATIONS if options.get("homotopy") else ITERATIONS,
)
