"""The methods of Li, Zhao, Lin and Chang (2015)."""

from pymanopt_mc.errors import check_choice
from pymanopt_mc.manifolds.three_factor import FixedRankThreeFactor
from pymanopt_mc.methods.descent import descend, start
from pymanopt_mc.methods.method import Method, Outcome, Task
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
) -> Outcome:
    """Algorithm 2: the accelerated retraction, and the exact step."""
    manifold, rule = FixedRankThreeFactor(*task.sampling.shape, rank), named_rule(beta_rule)
    return descend(task, monitor, conjugate_gradients(start(task, manifold, regularization), rule))


def r3mc(
    task: Task,
    monitor: Monitor,
    rank: int,
    *,
    beta_rule: str = "PolakRibiere",
    step: str = "polynomial",
    regularization: float = 0.0,
) -> Outcome:
    """Algorithm 1: the polar retraction, and Armijo from a guess of degree 6 or 2."""
    check_choice("step", step, ("polynomial", "linearized"))
    manifold = FixedRankThreeFactor(*task.sampling.shape, rank, retraction="polar")
    rule, search = (
        named_rule(beta_rule),
        linearized_search if step == "linearized" else exact_search,
    )
    steps = conjugate_gradients(start(task, manifold, regularization), rule, search)
    return descend(task, monitor, steps)


A_R3MC, R3MC = Method(a_r3mc), Method(r3mc)
