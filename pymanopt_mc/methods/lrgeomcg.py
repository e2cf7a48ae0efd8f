"""The method of Vandereycken (2013)."""

from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice, check_count, check_number
from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.dense import complement, gaussian, joined, qr
from pymanopt_mc.manifolds.submanifold import FixedRankSubmanifold
from pymanopt_mc.methods.adaptive import rising_ranks, rough_fit
from pymanopt_mc.methods.descent import completion_cost, named, starting_pair
from pymanopt_mc.methods.method import ITERATIONS, STAGED_ITERATIONS, Arrival, Task
from pymanopt_mc.methods.subspace_iteration import subspace_steps
from pymanopt_mc.optimizers.conjugate_gradients import Turn, conjugate_gradients, polak_ribiere
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.optimizers.stages import Steps, follow_stages
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.problems.named_losses import make_loss, require_squared
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.problems.penalties import Barrier

# Algorithm 4's restart.
_LEAST_COSINE = 0.1
# Powell's restart, which the author's code has and the paper does not print. Without it, the
# paper's case of n = 8000 and k = 10 does not converge.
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
) -> Arrival:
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
        manifold = FixedRankSubmanifold(
            *task.sampling.shape, k, retraction=retraction, dtype=task.dtype
        )
        objective = completion_cost(manifold, misfit, ridge)
        if mu:
            objective = replace(objective, penalty=Barrier(ridge + 2 * mu**2, mu))
        return objective.at(manifold.from_factors(*factors))

    def descent(here: Evaluation) -> Steps:
        rule = polak_ribiere if faithful else _with_powell_restart
        return conjugate_gradients(here, rule, least_cosine=_LEAST_COSINE)

    def rough(factors: Factors) -> Arrival:
        return rough_fit(monitor, task.rules, partial(follow_stages, monitor, at(factors), descent))

    def component(last: Arrival) -> Factors:
        """A random one, as large as the weakest; or none, once the run is over."""
        U, S, V = last[0].point
        u, v = (qr(complement(B, gaussian(task.rng, (len(B), 1), task.dtype)))[0] for B in (U, V))
        finished = last[1] is StopReason.RESIDUAL or monitor.exhausted()
        return u * (0.0 if finished else S[-1, -1]), v.conj()

    least = 1 if isinstance(task.initial, str) else int(np.clip(task.initial[0].shape[1], 1, rank))
    here = at(
        starting_pair(task, misfit, least if homotopy else rank, "gaussian" if faithful else None)
    )
    if hybrid:
        warm_up = islice(subspace_steps(task, here.factors, ridge), hybrid + 1)
        here = at(monitor.follow(warm_up, task.rules)[0].factors)
    if here.rank < rank:
        last = rough(here.factors)
        for higher in rising_ranks(last, rough, component, rank - 1):
            last = higher
        here = at(joined(last[0].factors, component(last)))
    held = [here]
    del here  # so that the start's arrays can go after the first step
    return follow_stages(monitor, held.pop(), descent, task.rules)


LRGEOMCG = named(
    lrgeomcg,
    {"retraction": ["projection"]},
    iterations=lambda options: STAGED_ITERATIONS if options.get("homotopy") else ITERATIONS,
)
