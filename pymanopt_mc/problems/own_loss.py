"""A loss that the user has written in `autograd.numpy`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from autograd import elementwise_grad

from pymanopt_mc.linalg.arrays import Factors, Vector
from pymanopt_mc.problems.entrywise import EntrywiseLoss, Formula
from pymanopt_mc.problems.losses import Loss
from pymanopt_mc.problems.robust import Bulk, some_values
from pymanopt_mc.problems.starts import starting_factors
from pymanopt_mc.sampling import Sampling


@dataclass(frozen=True)
class _Own(Formula):
    """The user's function, differentiated by autograd."""

    function: Callable[[Any, Any], Any]
    bulk: Bulk

    def value(self, x: Vector, a: Vector) -> Vector:
        return np.asarray(self.function(x, a), np.float64)

    def slope(self, x: Vector, a: Vector) -> Any:
        return elementwise_grad(self.function)(x, a)

    def curvature(self, x: Vector, a: Vector) -> Any:
        # The zero stops autograd from warning that a slope is constant.
        return elementwise_grad(lambda x: self.slope(x, a) + 0 * x)(x)

    def target(self, a: Vector) -> Vector:
        return self.bulk.clipped(a)

    def pull(self, a: Vector) -> Any:
        """The direction in which each entry's loss falls from x = 0."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(-self.slope(np.zeros_like(a), a), posinf=0.0, neginf=0.0)


class _OwnLoss(EntrywiseLoss):
    formula: _Own

    def start(self, rank: int, initial: str | Factors, rng: np.random.Generator) -> Factors:
        """X may or may not be in the data's units, so take the best of several starts."""
        plain = super().start(rank, initial, rng)
        if not isinstance(initial, str):
            return plain
        left, right = starting_factors(self.with_values(self.formula.pull), rank, initial, rng)
        starts = [plain, *((left * 4.0**power, right) for power in range(-10, 11))]
        losses = np.nan_to_num([self.at(start).value for start in starts], nan=np.inf)
        return starts[int(losses.argmin())]


def own_loss(function: Callable[[Any, Any], Any], sampling: Sampling) -> Loss:
    """The sum of a function over the entries, once it is seen to treat each on its own."""
    values = some_values(sampling)
    formula = _Own(function, Bulk.of(values))
    _check_function(formula, values)
    return _OwnLoss(sampling, formula)


def _check_function(formula: _Own, a: Vector) -> None:
    x, half = a + formula.bulk.spread * np.linspace(0.5, 1, len(a)), (len(a) + 1) // 2
    with np.errstate(all="ignore"):
        whole = formula.function(x, a)
        if np.shape(whole) != a.shape or np.iscomplexobj(whole):
            raise ValueError(
                "loss must return a real number for each entry, and not their sum; given arrays "
                f"of shape {a.shape}, it returned one of shape {np.shape(whole)}"
            )
        # It is called on pieces of the entries, in any order.
        if not np.allclose(formula.value(x[:half], a[:half]), whole[:half], atol=0, equal_nan=True):
            raise ValueError("loss must treat each entry on its own, with no mean or other total")
        try:
            formula.slope(x, a)
        except Exception as error:
            message = f"loss must be written in autograd.numpy, to be differentiated: {error}"
            raise TypeError(message) from error
