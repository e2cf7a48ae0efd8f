"""The methods of Li, Zhao, Lin and Chang (2015)."""

from functools import partial
from typing import Any

from pymanopt_mc.errors import check_choice
from pymanopt_mc.manifolds.three_factor import FixedRankThreeFactor
from pymanopt_mc.methods.descent import descend, named, start
from pymanopt_mc.methods.method import Arrival, Task
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients, named_rule
from pymanopt_mc.optimizers.line_search import exact_search, linearized_search
from pymanopt_mc.optimizers.monitor import Monitor


def a_r3mc(
    task: Task,
    monitor: Monitor,
    rank: int,
    *,
    beta_rule: str = "PolakRibiere",
    regularization: float = 0.0,
    loss: Any = "squared",
    faithful: bool = False,
) -> Arrival:
    """Algorithm 2: the accelerated retraction, and the exact step."""
    manifold, rule = (
        FixedRankThreeFactor(*task.sampling.shape, rank, dtype=task.dtype),
        named_rule(beta_rule),
    )
    first = partial(start, task, manifold, regularization, loss, "gaussian" if faithful else None)
    return descend(task, monitor, first, partial(conjugate_gradients, rule=rule))


def r3mc(
    task: Task,
    monitor: Monitor,
    rank: int,
    *,
    beta_rule: str = "PolakRibiere",
    step: str = "polynomial",
    regularization: float = 0.0,
    loss: Any = "squared",
    faithful: bool = False,
) -> Arrival:
    """Algorithm 1: the polar retraction, and Armijo from a guess of degree 6 or 2."""
    check_choice("step", step, ("polynomial", "linearized"))
    manifold = FixedRankThreeFactor(
        *task.sampling.shape, rank, dtype=task.dtype, retraction="polar"
    )
    exact = partial(exact_search, plain_armijo=faithful)
    rule, search = named_rule(beta_rule), linearized_search if step == "linearized" else exact
    first = partial(start, task, manifold, regularization, loss, "gaussian" if faithful else None)
    return descend(task, monitor, first, partial(conjugate_gradients, rule=rule, search=search))


_PRINTED = {"beta_rule": ["PolakRibiere", "FletcherReeves"]}
A_R3MC, R3MC = named(a_r3mc, _PRINTED), named(r3mc, _PRINTED)
