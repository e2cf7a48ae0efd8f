"""Conjugate gradients with the exact step, on a manifold that the user gives as `method`."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pymanopt_mc.errors import check_number
from pymanopt_mc.methods.descent import descend, named
from pymanopt_mc.methods.method import Arrival, Method, Task
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients, named_rule
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.optimizers.nearest import starting_point
from pymanopt_mc.problems.choice import choose_objective
from pymanopt_mc.problems.objective import Evaluation


def own_geometry(make: Callable[..., Any]) -> Method:
    """The record of the method on the manifolds make(m, n, k)."""

    def recipe(
        task: Task,
        monitor: Monitor,
        rank: int,
        *,
        beta_rule: str = "PolakRibiere",
        regularization: float = 0.0,
        loss: Any = "squared",
    ) -> Arrival:
        rule, weight = named_rule(beta_rule), check_number("regularization", regularization)

        def first() -> Evaluation:
            manifold = _manifold(make, task, rank)
            objective = choose_objective(manifold, task.sampling, weight, loss, None)
            return objective.at(
                starting_point(objective, task.sampling, task.scaled_initial, task.rng)[0]
            )

        return descend(task, monitor, first, partial(conjugate_gradients, rule=rule))

    # A manifold may bound the matrix's size, so the data keep their scale.
    return replace(named(recipe), rescales=lambda _: False)


def _manifold(make: Callable[..., Any], task: Task, rank: int) -> Any:
    arguments = *task.sampling.shape, rank
    try:
        (signature := inspect.signature(make)).bind(*arguments)
    except (TypeError, ValueError) as error:
        raise TypeError(f"method must make a manifold from (m, n, k): {error}") from None
    takes_type = task.dtype is complex and "dtype" in signature.parameters
    return make(*arguments, dtype=complex) if takes_type else make(*arguments)
