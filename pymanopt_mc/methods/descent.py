"""What the papers' methods share."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pymanopt_mc.errors import OptionError, check_choice, check_number
from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.methods.method import Method, Outcome, Task
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.optimizers.stages import Descent, follow_stages
from pymanopt_mc.problems.losses import Loss
from pymanopt_mc.problems.named_losses import SCALE_FREE, check_loss, make_loss
from pymanopt_mc.problems.objective import Evaluation, Objective
from pymanopt_mc.problems.parametrizations import Direct
from pymanopt_mc.problems.penalties import frobenius
from pymanopt_mc.problems.starts import gaussian_factors, truncated_svd
from pymanopt_mc.sampling import ObservedData
from pymanopt_mc.sampling.convert import as_observed


def named(fit: Callable[..., Outcome], printed: Mapping[str, Any] = {}, **fields: Any) -> Method:
    """The record of a named method.

    Args:
        fit: The method.
        printed: The options that `faithful=True` fixes, with their values.
        **fields: Further fields of the record.
    """
    prepare = partial(_prepare, {"loss": "squared", **printed})
    return Method(fit, prepare=prepare, rescales=_rescales, **fields)


def _prepare(
    printed: Mapping[str, Any], data: Any, options: dict[str, Any]
) -> tuple[ObservedData, dict[str, Any]]:
    check_loss(options.get("loss", "squared"))
    check_choice("faithful", options.get("faithful", False), (False, True))
    if options.get("faithful"):
        for name, value in printed.items():
            if options.get(name, value) != value:
                raise OptionError(
                    f"faithful=True runs the printed algorithm, which has {name}={value!r}; "
                    f"leave out either it or {name}={options[name]!r}"
                )
        options = {**options, **printed}
    return as_observed(data), options


def _rescales(options: Mapping[str, Any]) -> bool:
    return options.get("loss", "squared") in SCALE_FREE and not options.get("faithful")


def starting_pair(task: Task, loss: Loss, rank: int, printed: str | None = None) -> Factors:
    """The starting factors.

    Args:
        printed: For a faithful run, the paper's own start: "svd" or "gaussian".
    """
    if printed is None or not isinstance(task.initial, str):
        return loss.start(rank, task.scaled_initial, task.rng)
    if printed == "gaussian" or task.initial == "random":
        return gaussian_factors(task.sampling.shape, rank, task.rng)
    return truncated_svd(task.sampling, rank, task.rng)


def completion_cost(manifold: Any, loss: Loss, regularization: float) -> Objective:
    """The loss plus ½ ρ ‖X‖², on a manifold of fixed rank."""
    penalty = frobenius(check_number("regularization", regularization))
    return Objective(Direct(manifold), loss, penalty)


def start(
    task: Task, manifold: Any, regularization: float, loss: Any, printed: str | None
) -> Evaluation:
    """That cost at the start."""
    objective = completion_cost(manifold, make_loss(loss, task.sampling), regularization)
    factors = starting_pair(task, objective.loss, manifold._k, printed)
    return objective.at(manifold.from_factors(*factors))


def descend(
    task: Task, monitor: Monitor, first: Callable[[], Evaluation], descent: Descent
) -> Outcome:
    """Descend from the start that `first` makes, until the user's rules end the run.

    A method that held the start itself would keep its arrays for the whole run.
    """
    return task.outcome(*follow_stages(monitor, first(), descent, task.rules))
