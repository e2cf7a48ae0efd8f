"""From the argument `loss` to a loss."""

from collections.abc import Callable
from typing import Any

from pymanopt_mc.problems.linked import logistic_loss, poisson_loss
from pymanopt_mc.problems.losses import Loss, SquaredLoss
from pymanopt_mc.problems.own_loss import own_loss
from pymanopt_mc.problems.robust import absolute_loss, huber_loss
from pymanopt_mc.sampling import Sampling
from pymanopt_mc.sampling.complex import has_complex_values

_LOSSES: dict[str, Callable[[Sampling], Loss]] = {
    "squared": SquaredLoss,
    "huber": huber_loss,
    "absolute": absolute_loss,
    "logistic": logistic_loss,
    "poisson": poisson_loss,
}
# Those whose minimum changes with the data's units as the data do.
SCALE_FREE = "squared", "huber", "absolute"
# Those under which X is not in the data's units.
LINKED = "logistic", "poisson"


def check_loss(loss: Any) -> None:
    """Refuse what is neither the name of a loss nor a function."""
    if not callable(loss) and not (isinstance(loss, str) and loss in _LOSSES):
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, _LOSSES))}, or a function of "
            f"the predicted and the observed values, not {loss!r}"
        )


def require_squared(loss: Any, what: str) -> None:
    """Refuse any other loss for something that solves least-squares problems."""
    check_loss(loss)
    if loss != "squared":
        raise ValueError(
            f"{what} relies on least squares, so its loss must be 'squared', not {loss!r}. Other "
            "losses run on the manifolds of fixed rank, and in a method such as 'a-r3mc'."
        )


def make_loss(loss: Any, sampling: Sampling) -> Loss:
    """The loss that a user has named or written, after checking that it suits the entries."""
    check_loss(loss)
    if loss != "squared" and has_complex_values(sampling):
        raise ValueError(f"the data are complex, so the loss must be 'squared', not {loss!r}")
    return own_loss(loss, sampling) if callable(loss) else _LOSSES[loss](sampling)
