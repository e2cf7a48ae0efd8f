"""Compiling a kernel for the types that it meets, and checking Numba's cache of the result.

Numba trusts its cache files, and watches a kernel's own source but not that of inlined helpers. So
each variant of a kernel has files of its own, and a checksum of them and of all the sources here.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding

from pymanopt_mc.guard import uninterrupted
from pymanopt_mc.thread_pool import share

ENABLED = not numba.config.DISABLE_JIT

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_PLATFORM = sys.version, numba.__version__, binding.get_host_cpu_name()


def _digest(*contents: bytes) -> str:
    return hashlib.sha256(b"".join(contents)).hexdigest()


_SOURCES = _digest(
    *sorted(f.read_bytes() for f in resources.files(__package__).iterdir() if f.name[-3:] == ".py")
)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper of kernels into each of its callers."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


class Kernel:
    """Turns `function(first, last, ...)`, which does those parts of some work, into a kernel."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._variants: dict[Any, Any] = {}

    def __call__(self, parts: int, work: int, *arguments: Any) -> None:
        """Do so many parts, of about `work` multiply-adds in all, on the pool's threads."""
        if (kind := _kind(arguments)) not in self._variants:
            with uninterrupted():
                if kind not in self._variants:
                    types = tuple(map(numba.typeof, (0, 0, *arguments)))
                    self._variants[kind] = _compile(self._function, types)
        variant = self._variants[kind]
        share(lambda first, last: variant(first, last, *arguments), parts, work)


def _kind(value: Any) -> Any:
    """What decides a value's type in Numba, whose `typeof` is too slow for each call."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.behaved
    if isinstance(value, tuple):
        # Strips are many zeros.
        is_strips = not value or (type(value[0]) is type(value[-1]) is int)
        return len(value) if is_strips else tuple(map(_kind, value))
    return type(value)


def _compile(function: Callable[..., None], types: tuple[Any, ...]) -> Any:
    variant = FunctionType(function.__code__, function.__globals__)
    # Numba names the cache files after the function.
    variant.__qualname__ += "_" + _digest(repr((types, _PLATFORM)).encode())[:16]
    compiled = None
    # Numba raises RuntimeError if it can write to no folder.
    with suppress(OSError, RuntimeError):
        compiled = numba.njit(variant, cache=True, nogil=True, **_OPTIONS)
        _compile_with_cache(compiled, variant.__qualname__, types)
    if compiled is None or not compiled.signatures:
        _announce()
        compiled = numba.njit(types, nogil=True, **_OPTIONS)(variant)
    return compiled


def _compile_with_cache(compiled: Any, name: str, types: tuple[Any, ...]) -> None:
    folder = Path(compiled.stats.cache_path)
    record = folder / f"{name}.sha256"

    def files() -> list[Path]:
        return sorted(folder.glob(f"*.{name}-*.nb[ic]"))

    def checksum() -> bytes:
        return _digest(_SOURCES.encode(), *(file.read_bytes() for file in files())).encode()

    if not record.exists() or record.read_bytes() != checksum():
        _announce()
        for file in files():
            file.unlink(missing_ok=True)
    compiled.compile(types)
    if compiled.stats.cache_misses:
        record.write_bytes(checksum())


@cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        from tqdm import tqdm

        # Unlike `print`, this keeps a progress bar whole.
        tqdm.write("Compiling kernels for large data; later runs will reuse them.", sys.stderr)
