"""The number of the kernels' threads, and their truce with the threads of BLAS."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from pymanopt_mc.errors import check_count

_CGROUP = Path("/sys/fs/cgroup")


class _State:
    """All that a forked child must forget."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.runs = 0
        self.blas_limit: Any = None


_state = _State()
_chosen: int | None = None
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_state.__init__)  # type: ignore[misc]


def set_threads(count: int | None) -> None:
    """Set the number of threads of the kernels; results do not depend on it.

    None restores the default: `NUMBA_NUM_THREADS` or `OMP_NUM_THREADS` if one is set, and
    otherwise the number of cores that the process may use, within a container's quota.
    """
    global _chosen
    _chosen = None if count is None else check_count("the number of threads", count, 1)


def get_threads() -> int:
    """Return the number of threads of the kernels."""
    return _chosen or _default_threads()


@cache
def _default_threads() -> int:
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if (text := os.environ.get(name, "")).isdigit() and int(text) > 0:
            return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _quota() or sys.maxsize)


def _quota() -> int | None:
    """How many cores' time a container may use. Waiting helpers would use it up on the others."""
    for names in ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]:
        with suppress(OSError, ValueError):
            text = " ".join((_CGROUP / name).read_text(encoding="ascii") for name in names)
            quota, period = map(int, text.split())
            if quota > 0 and period > 0:
                return -(-quota // period)
    return None


def _blas() -> Any:
    return _find_blas("scipy.linalg" in sys.modules)


@cache
def _find_blas(_with_scipy: bool) -> Any:
    """The search is slow, so it is repeated only once SciPy has brought its own library."""
    return ThreadpoolController().select(user_api="blas")


def _take_over_blas() -> None:
    """Since 3.8, threadpoolctl heeds only the thread that came first; our lock does that job."""
    for library in _blas().lib_controllers:
        getattr(library, "clear_controlling_thread", lambda force: None)(force=True)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS, whose idle threads spin, off the kernels' cores until the last run has ended."""
    with _state.lock:
        if not _state.runs:
            _take_over_blas()
            _state.blas_limit = _blas().limit(limits=1)
        _state.runs += 1
    try:
        yield
    finally:
        with _state.lock:
            _state.runs = max(_state.runs - 1, 0)
            if not _state.runs and _state.blas_limit is not None:
                _take_over_blas()
                _state.blas_limit.restore_original_limits()
                _take_over_blas()
