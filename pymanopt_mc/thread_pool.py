"""The thread pool. Unlike Numba's `parallel=True`, it is safe in threads and after a fork."""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from pymanopt_mc.threads import get_threads

T = TypeVar("T")

# Moving a number that is not in the cache takes about as long as this many multiply-adds.
MOVE = 4
# Fewer multiply-adds than this do not repay waking another thread.
_LEAST_SHARED_WORK = 1_000_000


@lru_cache(maxsize=1)
def _executor(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "pymanopt_mc")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_executor.cache_clear)


def share(function: Callable[[int, int], None], parts: int, work: int) -> None:
    """Call `function(first, last)` on ranges that cover so many parts, of `work` multiply-adds."""
    threads = get_threads()
    count = max(1, min(threads, parts, 1 + work // _LEAST_SHARED_WORK))
    own, *others = pairwise(thread * parts // count for thread in range(count + 1))
    futures: dict[tuple[int, int], Future[None]] = {}
    # The pool takes no more work once the main thread has ended.
    with suppress(RuntimeError):
        for span in others:
            futures[span] = _executor(threads - 1).submit(function, *span)
    function(*own)
    for span in reversed(others):
        # The caller takes back what has not started, as when other fits keep the pool busy.
        if span not in futures or futures[span].cancel():
            function(*span)
        else:
            futures[span].result()


def mapped(function: Callable[[int], T], parts: int, work: int) -> list[T]:
    """The results of a NumPy function for each part, which the threads share as in `share`."""
    results: list[Any] = [None] * parts
    errors = np.geterr()

    def span(first: int, last: int) -> None:
        with np.errstate(**errors):
            for at in range(first, last):
                results[at] = function(at)

    share(span, parts, work)
    return results
