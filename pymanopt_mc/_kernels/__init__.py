"""All compiled code. It takes arrays and gives arrays, and nothing else imports Numba.

Other layers write `_kernels.sorting.counting_sort`, which imports that module, and Numba, on first
use. They first ask `worthwhile`, and otherwise do the work in NumPy.
"""

from typing import TYPE_CHECKING, Any

from pymanopt_mc.guard import import_whole

if TYPE_CHECKING:
    from pymanopt_mc._kernels import cholesky, panels, sorting

__all__ = ["SLACK", "cholesky", "panels", "sorting", "worthwhile"]

# How many items the passes may read beyond the end of the entries' arrays.
SLACK = 20
# For each kind of work, the size below which NumPy ends a fit before cached kernels have loaded.
_LEAST = {"entries": 50_000, "blocks": 400_000}


def worthwhile(kind: str, size: int) -> bool:
    """Whether to use kernels on so many entries, or on blocks of so many numbers in all.

    It does not depend on what is compiled already, so that a result is the same in every process.
    """
    return size >= _LEAST[kind] and _load("compiler").ENABLED


def _load(name: str) -> Any:
    if name not in globals():
        import_whole(f"{__name__}.{name}")
    return globals()[name]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return _load(name)
