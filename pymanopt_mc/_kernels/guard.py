"""Keeping forks and Ctrl-C away from Numba while it loads or compiles."""

# Hooks run before a fork in reverse order. Ours must wait before logging's takes a lock of Numba's.
import logging  # noqa: F401
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off forks and Ctrl-C until the block ends.

    A child would inherit Numba's locks with no thread to release them, and a KeyboardInterrupt is
    lost if it is raised in one of LLVM's callbacks.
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
