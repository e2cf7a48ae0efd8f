"""The method of Ngo and Saad (2012): an exact step in U and V, then a new core."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymanopt_mc.errors import OptionError, check_choice, check_number
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.dense import adj, polar, qr
from pymanopt_mc.linalg.tall import inner
from pymanopt_mc.manifolds.bi_grassmann import ScaledBiGrassmann
from pymanopt_mc.manifolds.orthonormal import core_inverse
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.methods.cores import exact_core, relaxed_core
from pymanopt_mc.methods.descent import ANY, descend, named, start
from pymanopt_mc.methods.method import Arrival, Task
from pymanopt_mc.optimizers.conjugate_gradients import (
    conjugate_gradients,
    named_rule,
    signed_polak_ribiere,
)
from pymanopt_mc.optimizers.line_search import polynomial_step
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.problems.incoherence import Incoherence, trimmed_svd
from pymanopt_mc.problems.named_losses import require_squared
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.sampling.measurements import is_measured

# The relaxed core is never exact, so its first need only be within this fraction of the cost. The
# spectral start ends in least squares, and mostly is.
_CORE_SLACK = 0.01
# The relaxed core has failed if its step gains less than this fraction of what (6) would add.
_POOR_GAIN = 0.01


def _hold_core(_: Parts, tangent_vector: Parts) -> Tangent:
    xi_U, xi_S, xi_V = tangent_vector
    return Tangent(xi_U, np.zeros_like(xi_S), xi_V)


def _search(here: Evaluation, direction: Parts, *, move: Callable[..., Evaluation]) -> Any:
    """The exact step with S fixed. Its pass over the entries also gives E ξ_V, which (5) needs."""
    line, penalty = here.lift.line(direction), here.objective.penalty
    gram, E_xi = here.sampling.line_gram_and_product(*line)
    if penalty is not None:
        gram = gram + penalty.line_gram(line)
    return polynomial_step(here, direction, gram, partial(move, E_xi=E_xi))


def _move(here: Evaluation, direction: Parts, t: float, *, E_xi: Matrix, exact: bool) -> Evaluation:
    """Line 4 of Algorithm 4. As the paper advises, (6) steps in where (5) gains too little."""
    (U, S, V), (xi_U, _, xi_V) = here.point, direction
    (U_new, Q_U), (V_new, Q_V) = polar(U + t * xi_U), polar(V + t * xi_V)
    # U + t ξ_U = U_new Q_U and Uᴴξ_U = 0, so U_newᴴ U = Q_U⁻¹; and likewise for V.
    carried = core_inverse(Q_U) @ S @ core_inverse(Q_V)
    if exact:
        return exact_core(here.at((U_new, carried, V_new)))
    UEV = inner(U_new, t * E_xi + here.misfit.gradient[0]) @ core_inverse(Q_V)
    there = relaxed_core(here, U_new, carried, V_new, t, UEV)
    G_S = there.gradient[1]
    forgone = np.vdot(G_S, G_S).real / (2 * (here.sampling.density + here.objective.ridge))
    if here.cost - there.cost > _POOR_GAIN * forgone:
        return there
    # A fresh evaluation at that point frees the rejected one's arrays.
    there = here.at(there.point)
    return exact_core(there)


def _printed_move(
    here: Evaluation, direction: Parts, t: float, *, E_xi: Matrix, exact: bool
) -> Evaluation:
    """The same with the paper's qf, and with (6) only where (5) gains nothing at all."""
    (U, S, V), (xi_U, _, xi_V) = here.point, direction
    U_new, V_new = qr(U + t * xi_U)[0], qr(V + t * xi_V)[0]
    turn = adj(V) @ V_new  # V_new = (V + t ξ_V) turn, since Vᴴξ_V = 0
    UEV = inner(U_new, t * E_xi + here.misfit.gradient[0]) @ turn
    there = relaxed_core(here, U_new, (adj(U_new) @ U) @ S @ turn, V_new, t, UEV)
    return there if not exact and there.cost < here.cost else exact_core(there, faithful=True)


def _trimmed(task: Task, rank: int) -> Task:
    """The task with Section 4's start in place of the spectral one."""
    if not (isinstance(task.initial, str) and task.initial == "spectral"):
        return task
    if is_measured(task.sampling):
        raise OptionError("trim=True counts the entries in each row, and Measurements have none")
    return task.from_factors(trimmed_svd(task.sampling, rank, task.rng))


def _incoherent(first: Callable[[], Evaluation], coherence: float) -> Evaluation:
    """Section 4's cost, at a nearby start whose rows it does not penalise."""
    if check_number("coherence", coherence) < 1:
        raise ValueError(f"coherence must be at least 1, as every matrix's is, not {coherence}")
    here = first()
    # OptSpace's ρ is the number of entries, for entries of size 1.
    penalty = Incoherence(here.objective.ridge, here.sampling.norm**2, coherence)
    (U, S, V), objective = here.point, replace(here.objective, penalty=penalty)
    U_new, V_new = penalty.clipped(U), penalty.clipped(V)
    return objective.at((U_new, inner(U_new, U) @ S @ inner(V, V_new), V_new))


def scgrass(
    task: Task,
    monitor: Monitor,
    rank: int,
    *,
    beta_rule: str = "PolakRibiere",
    metric: str = "scaled",
    core: str | None = None,
    trim: bool = False,
    coherence: float | None = None,
    regularization: float = 0.0,
    loss: Any = "squared",
    faithful: bool = False,
) -> Arrival:
    """Algorithms 3 and 4. Under another loss than the squared one, the step moves the core too."""
    manifold = ScaledBiGrassmann(*task.sampling.shape, rank, dtype=task.dtype, metric=metric)
    rule = named_rule(beta_rule)
    check_choice("trim", trim, (False, True))
    if trim or coherence is not None:
        require_squared(loss, "scgrass with trim or coherence")
    if trim:
        task = _trimmed(task, rank)
    first = partial(start, task, manifold, regularization, loss, "svd" if faithful else None)
    if coherence is not None:
        first = partial(_incoherent, first, coherence)
    if core is not None or metric == "canonical":
        require_squared(loss, "scgrass with a core or the canonical metric")
    if loss != "squared":
        return descend(task, monitor, first, partial(conjugate_gradients, rule=rule))
    # The relaxed core reuses the step length, which has the right units in the scaled metric only.
    cores = ("relaxed", "exact") if metric == "scaled" else ("exact",)
    core = cores[0] if core is None else core
    check_choice(f"core, in the {metric} metric,", core, cores)
    exact = core == "exact"
    slack = 0.0 if exact or faithful or coherence else _CORE_SLACK
    descent = partial(
        conjugate_gradients,
        rule=signed_polak_ribiere if faithful and beta_rule == "PolakRibiere" else rule,
        search=partial(_search, move=partial(_printed_move if faithful else _move, exact=exact)),
        precondition=_hold_core,
    )
    return descend(task, monitor, lambda: exact_core(first(), slack, faithful), descent)


SCGRASS = named(scgrass, {"beta_rule": ["PolakRibiere", "SteepestDescent"], "regularization": ANY})
