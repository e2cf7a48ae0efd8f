"""What the papers' methods share."""

from collections.abc import Iterable
from typing import Any

from pymanopt_mc.errors import check_number
from pymanopt_mc.methods.method import Outcome, Task
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.problems.losses import SquaredLoss
from pymanopt_mc.problems.objective import Evaluation, Objective
from pymanopt_mc.problems.parametrizations import Direct
from pymanopt_mc.problems.penalties import frobenius

Steps = Iterable[tuple[Evaluation, float | None]]


def completion_cost(task: Task, manifold: Any, regularization: float) -> Objective:
    """½ Σ w (X − A)² + ½ ρ ‖X‖² on a manifold of fixed rank."""
    penalty = frobenius(check_number("regularization", regularization))
    return Objective(Direct(manifold), SquaredLoss(task.sampling), penalty)


def start(task: Task, manifold: Any, regularization: float) -> Evaluation:
    """That cost at the start. A method that named it would keep its arrays for the whole run."""
    objective = completion_cost(task, manifold, regularization)
    return objective.at(manifold.from_factors(*task.start(manifold._k)))


def descend(task: Task, monitor: Monitor, steps: Steps) -> Outcome:
    """Follow steps until the user's rules end them."""
    return task.outcome(*monitor.follow(steps, task.rules))
