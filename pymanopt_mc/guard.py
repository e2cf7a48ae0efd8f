"""Keeping forks away from a module while it loads, and from Numba while it compiles."""

import importlib

# Hooks run before a fork in reverse order. Ours must wait before logging's takes a lock of Numba's.
import logging  # noqa: F401
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import ModuleType
from typing import Any

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off forks until the block ends, and see that a Ctrl-C in it is not lost.

    A child would inherit Numba's or an import's locks with no thread to release them. Python drops
    a KeyboardInterrupt that is raised in a callback, such as one of LLVM's, so that is raised again
    at the end. The signal's handler is left alone: Python cannot restore one that a library such as
    Polars has installed from compiled code.
    """
    with _lock:
        previous, dropped = sys.unraisablehook, []

        def hook(unraisable: Any) -> None:
            if unraisable.exc_type is KeyboardInterrupt:
                dropped.append(True)
            else:
                previous(unraisable)

        if threading.current_thread() is threading.main_thread():
            sys.unraisablehook = hook
        try:
            yield
        finally:
            if sys.unraisablehook is hook:
                sys.unraisablehook = previous
            if dropped:
                raise KeyboardInterrupt


def import_whole(name: str) -> ModuleType:
    """Import a module, `uninterrupted` if this is the first time."""
    with nullcontext() if name in sys.modules else uninterrupted():
        return importlib.import_module(name)
