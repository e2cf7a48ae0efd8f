"""Low-rank matrix completion on Riemannian manifolds, as a Pymanopt plug-in.

The public interface is what `__all__` lists, here and in the modules `autograd`, `diagnostics`,
`distributed`, `plots`, `sklearn` and `synthetic`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pymanopt_mc.errors import ConvergenceWarning, DataWarning
from pymanopt_mc.manifolds import (
    ColumnSpace,
    FixedRankSubmanifold,
    FixedRankThreeFactor,
    FixedRankTwoFactor,
    ScaledBiGrassmann,
)
from pymanopt_mc.methods.complete import complete
from pymanopt_mc.model.completion import Completion, load
from pymanopt_mc.model.problem import CompletionProblem
from pymanopt_mc.optimizers.exact import ExactLineSearchCG, ExactLineSearcher
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.problems.objective import make_objective
from pymanopt_mc.sampling import Observations, as_observations
from pymanopt_mc.threads import get_threads, set_threads

if TYPE_CHECKING:
    from pymanopt_mc.io import read

__version__ = "0.1.0"

__all__ = [
    "ColumnSpace",
    "Completion",
    "CompletionProblem",
    "ConvergenceWarning",
    "DataWarning",
    "ExactLineSearchCG",
    "ExactLineSearcher",
    "FixedRankSubmanifold",
    "FixedRankThreeFactor",
    "FixedRankTwoFactor",
    "Observations",
    "ScaledBiGrassmann",
    "StopReason",
    "as_observations",
    "complete",
    "get_threads",
    "load",
    "make_objective",
    "read",
    "set_threads",
]

_MODULES = ("autograd", "diagnostics", "distributed", "plots", "sklearn", "synthetic")


def __getattr__(name: str) -> Any:
    # These come on first use, so that importing the package loads neither pandas nor an extra.
    if name == "read":
        return importlib.import_module("pymanopt_mc.io").read
    if name in _MODULES:
        return importlib.import_module(f"pymanopt_mc.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
