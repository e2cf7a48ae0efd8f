"""Low-rank matrix completion on Riemannian manifolds, as a Pymanopt plug-in.

The public interface is what `__all__` lists, here and in the modules `autograd`, `diagnostics`,
`distributed`, `plots`, `sklearn` and `synthetic`.
"""

from typing import TYPE_CHECKING, Any

from pymanopt_mc.guard import import_whole

if TYPE_CHECKING:
    from pymanopt_mc.errors import ConvergenceWarning, DataWarning
    from pymanopt_mc.io import read
    from pymanopt_mc.manifolds.bi_grassmann import ScaledBiGrassmann
    from pymanopt_mc.manifolds.column_space import ColumnSpace
    from pymanopt_mc.manifolds.submanifold import FixedRankSubmanifold
    from pymanopt_mc.manifolds.tangent import Tangent
    from pymanopt_mc.manifolds.three_factor import FixedRankThreeFactor
    from pymanopt_mc.manifolds.two_factor import FixedRankTwoFactor
    from pymanopt_mc.methods.complete import complete
    from pymanopt_mc.methods.evaluate import evaluate
    from pymanopt_mc.methods.pooling import pool
    from pymanopt_mc.model.completion import Completion, load
    from pymanopt_mc.model.problem import CompletionProblem
    from pymanopt_mc.optimizers.exact import ExactLineSearchCG, ExactLineSearcher
    from pymanopt_mc.optimizers.stopping import StopReason
    from pymanopt_mc.problems.adapter import make_objective
    from pymanopt_mc.sampling import Observations, as_observations
    from pymanopt_mc.sampling.measurements import Measurements
    from pymanopt_mc.threads import get_threads, set_threads

__version__ = "0.3.0"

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
    "Measurements",
    "Observations",
    "ScaledBiGrassmann",
    "StopReason",
    "Tangent",
    "as_observations",
    "complete",
    "evaluate",
    "get_threads",
    "load",
    "make_objective",
    "pool",
    "read",
    "set_threads",
]

# Every name comes on first use, so that importing the package loads no dependency.
_HOMES = {
    "errors": "ConvergenceWarning DataWarning",
    "io": "read",
    "manifolds.bi_grassmann": "ScaledBiGrassmann",
    "manifolds.column_space": "ColumnSpace",
    "manifolds.submanifold": "FixedRankSubmanifold",
    "manifolds.tangent": "Tangent",
    "manifolds.three_factor": "FixedRankThreeFactor",
    "manifolds.two_factor": "FixedRankTwoFactor",
    "methods.complete": "complete",
    "methods.evaluate": "evaluate",
    "methods.pooling": "pool",
    "model.completion": "Completion load",
    "model.problem": "CompletionProblem",
    "optimizers.exact": "ExactLineSearchCG ExactLineSearcher",
    "optimizers.stopping": "StopReason",
    "problems.adapter": "make_objective",
    "sampling": "Observations as_observations",
    "sampling.measurements": "Measurements",
    "threads": "get_threads set_threads",
}
_MODULES = ("autograd", "diagnostics", "distributed", "plots", "sklearn", "synthetic")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# Hidden from type checkers, which would otherwise accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_whole(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(import_whole(f"{__name__}.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
