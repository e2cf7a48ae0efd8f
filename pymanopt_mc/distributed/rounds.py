"""Calling a function on every shard, wherever Dask keeps it.

Shards and calls are ordinary tasks, so the scheduler sees the work and repeats what a lost worker
held.
"""

import math
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NoReturn, Self, TypeVar

import dask
from distributed import Client, Future, KilledWorker, get_worker, secede

from pymanopt_mc.threads import set_threads

T = TypeVar("T")

# Between rounds the client works alone. Workers stay reserved for longer than that takes.
_RESERVED_SECONDS, _RENEWAL_SECONDS = 30.0, 5.0
# A task carries factors, which Dask would take for a mistake.
_LARGE_TASKS = {"distributed.admin.large-graph-warning-threshold": 2**62}
_CLOSED = "the Dask client that held these entries is closed, or has lost its scheduler"
# Dask's configuration belongs to the process.
_configuring = threading.Lock()


@dataclass
class _Reservation:
    """A task on each worker that only waits, so that neither it nor the cluster counts as idle."""

    futures: list["Future[None]"] = field(default_factory=list)
    renewed: float = -math.inf

    def renew(self, client: Client, workers: set[str]) -> None:
        if time.monotonic() > self.renewed + _RENEWAL_SECONDS:
            reserve = partial(client.submit, _reserve, pure=False, allow_other_workers=True)
            self.futures = [reserve(_RESERVED_SECONDS, workers=worker) for worker in workers]
            self.renewed = time.monotonic()


@dataclass(eq=False)
class Shards:
    """The futures of a matrix's shards. Dask drops their data when this object goes."""

    _client: Client
    _futures: Sequence["Future[Any]"]
    _reservation: _Reservation = field(default_factory=_Reservation)

    def __len__(self) -> int:
        return len(self._futures)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "entries on a cluster cannot be pickled; call from_dask where they are used"
        )

    def derive(self, functions: Sequence[Callable[[Any], Any]]) -> Self:
        """Make a new shard from each."""
        return replace(self, _futures=self._submit(functions))

    def map(self, function: Callable[[Any], T]) -> list[T]:
        """Call one function on every shard."""
        return self.call([function] * len(self))

    def call(self, functions: Sequence[Callable[[Any], T]]) -> list[T]:
        """Call a function on each shard, all at once, and return the results in order."""
        calls = self._submit([partial(_call, _process(), function) for function in functions])
        try:
            workers, results = zip(*self._client.gather(calls), strict=True)
        except CancelledError as error:
            raise ConnectionError(f"{_CLOSED} ({error})") from None
        except KilledWorker:
            raise ConnectionError(
                "one step lost its Dask worker several times; the workers may be out of memory"
            ) from None
        self._reservation.renew(self._client, set(workers))
        return list(results)

    def _submit(self, functions: Sequence[Callable[[Any], Any]]) -> list["Future[Any]"]:
        if self._client.status != "running":
            raise ConnectionError(_CLOSED)
        # The scheduler remembers every group of tasks for good, so these join the shards' group.
        group = self._futures[0].key[0]  # type: ignore[index]
        with _configuring, dask.config.set(_LARGE_TASKS):
            return [
                self._client.submit(function, shard, key=(group, uuid.uuid4().hex))
                for function, shard in zip(functions, self._futures, strict=True)
            ]


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _call(client_process: tuple[str, int], function: Callable[[Any], T], shard: Any) -> Any:
    worker = get_worker()
    # A worker inside the client's process must leave the user's setting alone.
    if _process() != client_process:
        set_threads(worker.state.nthreads)
    return worker.address, function(shard)


def _reserve(seconds: float) -> None:
    secede()
    time.sleep(seconds)
