"""What `auto` does with complex entries and with Measurements, which its own models do not take."""

from pymanopt_mc.methods.adaptive import adapt_rank
from pymanopt_mc.methods.method import STAGED_ITERATIONS, Arrival, Method, Outcome, Task
from pymanopt_mc.methods.r3mc import a_r3mc
from pymanopt_mc.optimizers.monitor import Monitor


def other_data(task: Task, monitor: Monitor, rank: int | None) -> Outcome:
    """A-R3MC at the rank that held-out data prefer, up to a given one."""

    def solve(part: Task, k: int) -> Arrival:
        return a_r3mc(part, monitor, k)

    return task.outcome(*adapt_rank(task, monitor, solve, "squared", rank))


OTHER_DATA = Method(other_data, needs_rank=False, rules=(), iterations=lambda _: STAGED_ITERATIONS)
