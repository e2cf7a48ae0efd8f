"""The threads that share a kernel's work.

A kernel takes `team` first and loops over `parts(team, count)`; `share` calls it. The caller leads:
it posts the job on a board, and helpers that wait there in compiled code take parts of it. That
hand-over takes about a microsecond and no GIL, so short kernels are worth sharing too. Unlike
Numba's `parallel=True`, it is safe under concurrent calls and after a fork.
"""

import atexit
import ctypes
import os
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_mc.linalg.board import ALONE, SEATS, YIELD, assist
from pymanopt_mc.linalg.compiler import GAP
from pymanopt_mc.threads import get_threads

# Moving a number that is not in the cache takes about as long as this many multiply-adds.
MOVE = 4

# Fewer multiply-adds than this do not repay a helper's fetching its share of the arrays.
_LEAST_SHARED_WORK = 100_000
# A helper waits at an empty board this often, about a millisecond, and again before it sleeps.
_PATIENCE = 600


def _yield_address() -> int:
    """The system's function by which a thread offers its core to another."""
    if sys.platform == "win32":
        return ctypes.c_size_t.from_buffer(ctypes.WinDLL("kernel32").SwitchToThread).value
    return ctypes.c_size_t.from_buffer(ctypes.CDLL(None).sched_yield).value


class _Team:
    """The board and its helpers, of which the first `awake` are known to be watching it."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.most_helpers, self.awake = SEATS - 1, 0
        self.board = np.zeros(GAP * (SEATS + 1), np.int64)
        self.address = self.board.ctypes.data
        self.helpers: list[tuple[threading.Thread, queue.SimpleQueue[bool]]] = []

    def _serve(self, seat: int, bell: "queue.SimpleQueue[bool]") -> None:
        while bell.get():
            assist(self.address, seat, _PATIENCE)
            with self.lock:
                self.awake = min(self.awake, seat - 1)
            # A caller may just have counted on this helper.
            assist(self.address, seat, _PATIENCE)

    def _hire(self) -> None:
        self.board[YIELD] = _yield_address()
        # Compiled in a helper, this could hold Numba's lock while the caller forks.
        assist(self.address, 0, 0)
        bell: queue.SimpleQueue[bool] = queue.SimpleQueue()
        seat = len(self.helpers) + 1
        thread = threading.Thread(target=self._serve, args=(seat, bell), daemon=True)
        thread.start()
        self.helpers.append((thread, bell))

    def wake(self, helpers: int) -> None:
        with self.lock:
            while len(self.helpers) < helpers:
                self._hire()
            for _, bell in self.helpers[:helpers]:
                if bell.empty():
                    bell.put(True)
            self.awake = helpers

    def dismiss(self) -> None:
        """No helper may be in compiled code while Python shuts down; later work is done alone."""
        self.most_helpers = 0
        for thread, bell in self.helpers:
            bell.put(False)
            thread.join()


_team = _Team()
atexit.register(_team.dismiss)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_team.__init__)  # type: ignore[misc]


def share(function: Callable[..., None], work: int, *arguments: Any) -> None:
    """Run a kernel of about `work` multiply-adds: on the team, unless another call has it."""
    helpers = min(get_threads() - 1, work // _LEAST_SHARED_WORK, _team.most_helpers)
    if helpers > _team.awake:
        _team.wake(helpers)
    function(_team.address * SEATS + helpers if helpers else ALONE, *arguments)
