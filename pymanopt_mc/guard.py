"""Keeping forks and Ctrl-C away from a module while it loads, and from Numba while it compiles."""

import importlib

# Hooks run before a fork in reverse order. Ours must wait before logging's takes a lock of Numba's.
import logging  # noqa: F401
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from types import ModuleType

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off forks and Ctrl-C until the block ends.

    A child would inherit Numba's or an import's locks with no thread to release them, and a
    KeyboardInterrupt is lost if it is raised in a callback, such as one of LLVM's.
    """
    with _lock:
        handler, received = signal.getsignal(signal.SIGINT), []
        if threading.current_thread() is not threading.main_thread() or not callable(handler):
            yield
            return
        signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)
            if received:
                handler(*received[0])


def import_whole(name: str) -> ModuleType:
    """Import a module, `uninterrupted` if this is the first time."""
    with nullcontext() if name in sys.modules else uninterrupted():
        return importlib.import_module(name)
