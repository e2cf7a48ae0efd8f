"""The threads that run the kernels, and their truce with the threads of BLAS.

Kernels release the GIL and run on a plain pool: unlike Numba's `parallel=True`, that is safe under
concurrent calls and after a fork.
"""

import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from pymanopt_mc.errors import check_count

# A kernel and its arguments. It takes a counter first, from which it claims blocks of work.
Task = tuple[Callable[..., None], tuple[Any, ...]]

# Waking a thread takes about as long as this many multiply-adds in a kernel.
_LEAST_SHARED_WORK = 400_000


class _State:
    """All that a forked child must forget."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        self.workers = 0
        self.runs = 0
        self.blas_limit: Any = None


class _Job:
    """One worker's part in some tasks. Whoever holds `lock` is at work, or has called it off."""

    def __init__(self, work: Callable[[], None]) -> None:
        self.work: Callable[[], None] | None = work
        self.lock = threading.Lock()

    def run(self) -> None:
        # The caller runs the same kernels, so it raises whatever error they have.
        with self.lock, suppress(Exception):
            if self.work is not None:
                self.work()

    def finish(self) -> None:
        with self.lock:
            self.work = None


_state = _State()
_chosen: int | None = None
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_state.__init__)  # type: ignore[misc]


def set_threads(count: int | None) -> None:
    """Set the number of threads of the kernels; results do not depend on it.

    None restores the default: `NUMBA_NUM_THREADS` or `OMP_NUM_THREADS` if one is set, and
    otherwise the number of cores that the process may use.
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
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _serve(jobs: "queue.SimpleQueue[_Job]") -> None:
    while True:
        jobs.get().run()


def share(tasks: Sequence[Task], work: float) -> None:
    """Run independent tasks, of about `work` multiply-adds in all, on the threads."""
    helpers = min(get_threads() - 1, int(work // _LEAST_SHARED_WORK))
    if not helpers:
        for function, arguments in tasks:
            function(np.zeros(1, np.int64), *arguments)
        return
    calls = [(function, np.zeros(1, np.int64), arguments) for function, arguments in tasks]

    def run() -> None:
        for function, counter, arguments in calls:
            function(counter, *arguments)

    jobs = [_Job(run) for _ in range(helpers)]
    if len(jobs) > _state.workers:
        with _state.lock:
            while _state.workers < len(jobs):
                threading.Thread(target=_serve, args=(_state.jobs,), daemon=True).start()
                _state.workers += 1
    for job in jobs:
        _state.jobs.put(job)
    try:
        run()
    finally:
        for job in jobs:
            job.finish()


@cache
def _blas() -> Any:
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
