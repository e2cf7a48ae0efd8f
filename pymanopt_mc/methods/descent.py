"""What the papers' methods share."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from typing import Any

from pymanopt_mc.errors import OptionError, check_choice, check_number
from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.methods.adaptive import adapt_rank
from pymanopt_mc.methods.method import Arrival, Method, Outcome, Task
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

# Among a paper's printed values: it leaves the option to the user.
ANY: Sequence[Any] = ()


def named(
    recipe: Callable[..., Arrival], printed: Mapping[str, Sequence[Any]] = {}, **fields: Any
) -> Method:
    """The record of a named method, which adapts the rank if it is given none.

    Args:
        recipe: The method at a fixed rank.
        printed: For `faithful=True`, the values that the paper has for each option, the default
            first. Unless it says otherwise, there is no other loss and no regularization.
        **fields: Further fields of the record.
    """

    @wraps(recipe)
    def fit(task: Task, monitor: Monitor, rank: int | None, **options: Any) -> Outcome:
        def solve(part: Task, k: int) -> Arrival:
            return recipe(part, monitor, k, **options)

        if rank is not None:
            return task.outcome(*solve(task, rank))
        if options.get("faithful"):
            raise OptionError("faithful=True runs the printed algorithm, which needs a rank")
        loss, is_penalised = (
            options.get("loss", "squared"),
            bool(options.get("regularization") or options.get("mu")),
        )
        return task.outcome(*adapt_rank(task, monitor, solve, loss, None, is_penalised))

    prepare = partial(_prepare, {"loss": ["squared"], "regularization": [0], **printed})
    return Method(fit, False, True, prepare=prepare, rescales=_rescales, **fields)


def _prepare(
    printed: Mapping[str, Sequence[Any]], data: Any, options: dict[str, Any]
) -> tuple[ObservedData, dict[str, Any]]:
    check_loss(options.get("loss", "squared"))
    check_choice("faithful", options.get("faithful", False), (False, True))
    if options.get("faithful"):
        options = dict(options)
        for name, values in printed.items():
            if values is not ANY and options.setdefault(name, values[0]) not in values:
                raise OptionError(
                    f"faithful=True runs the printed algorithm, which has "
                    f"{name}={' or '.join(map(repr, values))}; leave out either it or "
                    f"{name}={options[name]!r}"
                )
    return as_observed(data), options


def _rescales(options: Mapping[str, Any]) -> bool:
    return options.get("loss", "squared") in SCALE_FREE and not options.get("faithful")


def starting_pair(task: Task, loss: Loss, rank: int, printed: str | None = None) -> Factors:
    """The starting factors.

    Args:
        printed: For a faithful run, the paper's own start: "gaussian", "svd", or "unbiased svd",
            which is divided by the fraction of the cells that are observed.
    """
    if printed is None or not isinstance(task.initial, str):
        return loss.start(rank, task.scaled_initial, task.rng)
    if printed == "gaussian" or task.initial == "random":
        return gaussian_factors(task.sampling, rank, task.rng)
    sampling = task.sampling
    left, right = truncated_svd(sampling, rank, task.rng)
    fraction = sampling.density * sampling.size / sampling.total_weight
    return (left / fraction if printed == "unbiased svd" else left), right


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
) -> Arrival:
    """Descend from the start that `first` makes, until the user's rules end the run.

    A method that held the start itself would keep its arrays for the whole run.
    """
    return follow_stages(monitor, first(), descent, task.rules)
