"""The method of Mao, Xiong, Jiao, Feng and Yeung (2017)."""

from functools import partial
from typing import Any

from pymanopt_mc.errors import check_choice
from pymanopt_mc.manifolds.two_factor import FixedRankTwoFactor
from pymanopt_mc.methods.descent import descend, named, start
from pymanopt_mc.methods.method import Arrival, Task
from pymanopt_mc.optimizers.conjugate_gradients import (
    conjugate_gradients,
    polak_ribiere,
    signed_polak_ribiere,
)
from pymanopt_mc.optimizers.line_search import AdaptiveSearch, exact_search
from pymanopt_mc.optimizers.monitor import Monitor


def riemsscrncg(
    task: Task,
    monitor: Monitor,
    rank: int,
    *,
    alpha: float = 0.1,
    step: str = "exact",
    regularization: float = 0.0,
    loss: Any = "squared",
    faithful: bool = False,
) -> Arrival:
    """Algorithm 1, with its adaptive Armijo step or the exact one."""
    check_choice("step", step, ("exact", "adaptive"))
    manifold = FixedRankTwoFactor(*task.sampling.shape, rank, dtype=task.dtype, alpha=alpha)
    search = exact_search if step == "exact" else AdaptiveSearch()
    rule = signed_polak_ribiere if faithful else polak_ribiere
    printed = "unbiased svd" if faithful else None
    first = partial(start, task, manifold, regularization, loss, printed)
    return descend(task, monitor, first, partial(conjugate_gradients, rule=rule, search=search))


RIEMSSCRNCG = named(riemsscrncg, {"step": ["adaptive"]})
