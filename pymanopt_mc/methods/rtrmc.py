"""The method of Boumal and Absil (2012)."""

from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice, check_count, check_number
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.dense import adj, factored_svd
from pymanopt_mc.manifolds.column_space import ColumnSpace
from pymanopt_mc.methods.descent import ANY, named, starting_pair
from pymanopt_mc.methods.method import Arrival, Task
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.optimizers.trust_regions import trust_regions
from pymanopt_mc.problems.eliminated import eliminated_objective
from pymanopt_mc.problems.losses import SquaredLoss
from pymanopt_mc.problems.named_losses import require_squared
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.sampling import Transposed
from pymanopt_mc.sampling.measurements import is_measured

# The paper's λ. By default it is relative to the least confidence.
_LAMBDA = 1e-6


def column_space_start(task: Task, rank: int, lam: float, printed: str | None = None) -> Evaluation:
    """RTRMC's cost at the start, with the Grassmannian on the matrix's shorter side."""
    sampling = task.sampling
    factors = starting_pair(task, SquaredLoss(sampling), rank, printed)
    if sampling.shape[0] > sampling.shape[1]:
        sampling, factors = Transposed(sampling), factors[::-1]
    objective = eliminated_objective(
        ColumnSpace(sampling.shape[0], rank, dtype=task.dtype), sampling, lam
    )
    return objective.at(factored_svd(*factors)[0].astype(task.dtype))


def _identity(_: Any, H: Matrix) -> Matrix:
    return H


def _scaled_identity(here: Any, H: Matrix) -> Matrix:
    """RTRMC 1's stand-in for the Hessian, the identity, in the preconditioner's metric."""
    values, Q = here.lift.spectrum
    scaled: Matrix = H @ Q @ adj(Q * (here.sampling.density * values))
    return scaled


def rtrmc(
    task: Task,
    monitor: Monitor,
    rank: int,
    *,
    order: int = 2,
    optimizer: str = "trust-regions",
    preconditioner: bool = True,
    max_inner: int = 40,
    regularization: float | None = None,
    loss: Any = "squared",
    faithful: bool = False,
) -> Arrival:
    """RTRMC 1 and 2, or conjugate gradients on their cost."""
    require_squared(loss, "rtrmc")
    check_choice("order", order, (1, 2))
    check_choice("optimizer", optimizer, ("trust-regions", "cg"))
    check_choice("preconditioner", preconditioner, (False, True))
    max_inner = check_count("max_inner", max_inner, 1)
    if regularization is None and is_measured(task.sampling):
        regularization = 0.0
    elif regularization is None:
        regularization = _LAMBDA * (1.0 if faithful else np.sqrt(task.sampling.extremes()[1]))
    lam = check_number("regularization", regularization)
    first = column_space_start(task, rank, lam, "svd" if faithful else None)
    if optimizer == "cg":
        steps = conjugate_gradients(first, precondition=None if preconditioner else _identity)
        return monitor.follow(steps, task.rules)
    precondition = Evaluation.precondition if preconditioner else _identity
    hessian = (
        Evaluation.hessian if order == 2 else _scaled_identity if preconditioner else _identity
    )
    return trust_regions(first, monitor, task.rules, hessian, precondition, max_inner)


RTRMC = named(
    rtrmc, {"optimizer": ["trust-regions"], "preconditioner": [False], "regularization": ANY}
)
