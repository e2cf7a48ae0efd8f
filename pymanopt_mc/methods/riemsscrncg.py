"""The method of Mao, Xiong, Jiao, Feng and Yeung (2017)."""

from pymanopt_mc.errors import check_choice
from pymanopt_mc.manifolds.two_factor import FixedRankTwoFactor
from pymanopt_mc.methods.descent import descend, start
from pymanopt_mc.methods.method import Method, Outcome, Task
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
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
) -> Outcome:
    """Algorithm 1, with its adaptive Armijo step or the exact one."""
    check_choice("step", step, ("exact", "adaptive"))
    manifold = FixedRankTwoFactor(*task.sampling.shape, rank, alpha=alpha)
    search = exact_search if step == "exact" else AdaptiveSearch()
    steps = conjugate_gradients(start(task, manifold, regularization), search=search)
    return descend(task, monitor, steps)


RIEMSSCRNCG = Method(riemsscrncg)
