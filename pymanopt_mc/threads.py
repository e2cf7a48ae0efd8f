"""The number of the kernels' threads, and the limit on those of BLAS while kernels run."""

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
    """The fits in progress, and the limits to restore after the last. A forked child has none."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.runs = 0
        self.shared_limits: list[tuple[Any, int]] = []


_state = _State()
_chosen: int | None = None
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_state.__init__)  # type: ignore[misc]


def set_threads(count: int | None) -> None:
    """Set the number of threads of the kernels; results do not depend on it.

    Args:
        count: The number. None restores the default: `NUMBA_NUM_THREADS` or `OMP_NUM_THREADS` if
            one is set, and otherwise the cores that the process may use, within a container's
            quota.

    Raises:
        ValueError: If it is not a positive integer.
    """
    global _chosen
    _chosen = None if count is None else check_count("the number of threads", count, 1)


def get_threads() -> int:
    """Return the number of threads of the kernels."""
    return _chosen or _default_threads()


@cache
def _default_threads() -> int:
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        text = os.environ.get(name, "")
        if text.isdigit() and int(text) > 0 and not _set_by_dask(f"{name}={text}"):
            return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _quota() or sys.maxsize)


def _set_by_dask(setting: str) -> bool:
    """A LocalCluster puts its workers' settings in the client's environment, and leaves them."""
    has_cluster = "distributed" in sys.modules and "MALLOC_TRIM_THRESHOLD_" in os.environ
    if setting != "OMP_NUM_THREADS=1" or not has_cluster:
        return False
    with suppress(OSError):
        if setting.encode() in Path("/proc/self/environ").read_bytes().split(b"\0"):
            return False
    import multiprocessing

    return multiprocessing.parent_process() is None


def _quota() -> int | None:
    """How many cores' time a container may use."""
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
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _limit(library: Any, count: int) -> None:
    # Since 3.8, threadpoolctl heeds only the thread that came first; our lock does that job.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


def _limit_for_all_threads(library: Any) -> bool:
    """Limit BLAS from another thread, and say if that holds here. With OpenMP it does not."""
    # No thread can start while Python shuts down.
    with suppress(RuntimeError):
        thread = threading.Thread(target=_limit, args=(library, 1))
        thread.start()
        thread.join()
    return bool(library.num_threads == 1)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS, whose idle threads spin, to one thread while kernels run.

    A limit for this thread ends with the block, and one for the process with the last such block.
    """
    own_limits = []
    with _state.lock:
        _state.runs += 1
    try:
        with _state.lock:
            for library in _blas():
                if (count := library.num_threads or 1) > 1:
                    own_limits.append((library, count))
                    if _limit_for_all_threads(library):
                        _state.shared_limits.append(own_limits.pop())
                    _limit(library, 1)
        yield
    finally:
        with _state.lock:
            _state.runs = max(_state.runs - 1, 0)
            while _state.shared_limits and not _state.runs:
                own_limits.append(_state.shared_limits.pop())
            for library, count in own_limits:
                _limit(library, count)
