"""Calling a function on every shard, wherever Dask keeps it.

Shards and calls are ordinary tasks, so the scheduler sees the work and repeats what a lost worker
held.
"""

import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn, Self, TypeVar

import dask
from distributed import Client, Event, Future, KilledWorker, get_worker, secede, wait

from pymanopt_mc.errors import warn
from pymanopt_mc.threads import set_threads

T = TypeVar("T")

# How often a round is tried, and how long it looks for a worker that has just gone.
_ATTEMPTS, _LOST_SECONDS = 4, 1.0
# The seconds after which the user is told that a round waits for a paused worker.
_PATIENCE = 30
# How often a waiting task looks whether its client is still there.
_POLL_SECONDS = 1.0
# Ctrl-C must not wait long for a worker that is busy.
_RELEASE_SECONDS = 0.5
# A task carries factors, which Dask would take for a mistake.
_LARGE_TASKS = {"distributed.admin.large-graph-warning-threshold": 2**62}
# Dask's configuration belongs to the process.
_configuring = threading.Lock()


@dataclass(eq=False)
class Shards:
    """The futures of a matrix's shards. Dask drops their data when this object goes."""

    _client: Client
    _futures: Sequence["Future[Any]"]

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
        for _ in range(_ATTEMPTS):
            self._check_client()
            hosts = self._hosts()
            try:
                calls = list(map(self._send, functions, self._futures, hosts))
                return list(self._client.gather(calls))
            except (CancelledError, KilledWorker, OSError, TimeoutError):
                # A lost worker takes the call with it, and Dask rebuilds only the shard.
                time.sleep(_LOST_SECONDS)
                if self._client.status == "running" and self._hosts() == hosts:
                    raise
        raise ConnectionError(
            f"one step lost its Dask worker {_ATTEMPTS} times; the workers may be out of memory"
        )

    def _hosts(self) -> list[Sequence[str]]:
        wait(self._futures)
        holders = self._client.who_has(self._futures)
        return [holders[shard.key] for shard in self._futures]

    def _send(
        self, function: Callable[[Any], T], shard: "Future[Any]", hosts: Sequence[str]
    ) -> Any:
        # Dask logs its last thousand messages whole, so factors must travel as data, not in a task.
        parcel = {self._key(): _Parcel(_process(), function)}
        seconds = 0
        while True:
            try:
                (sent,) = self._client.scatter(parcel, workers=hosts or None, timeout=1).values()
                return self._client.submit(_call, sent, shard, key=self._key())
            except (KeyError, TimeoutError) as error:
                # The scheduler no longer knows the worker, or sends it nothing while it is paused.
                if isinstance(error, KeyError) or not set(hosts) & set(self._client.nthreads()):
                    raise ConnectionError(f"lost a Dask worker of {', '.join(hosts)}") from error
            if (seconds := seconds + 1) == _PATIENCE:
                warn(
                    f"waiting for the Dask worker {hosts[0]}, which is paused. Dask pauses one "
                    "that is short of memory; if it does not resume, give the workers more",
                    UserWarning,
                )

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """Keep a waiting task beside each shard, since between rounds the client works alone.

        An idle cluster may shrink or shut down.
        """
        done = Event(uuid.uuid4().hex, self._client)
        waiting = self._submit([partial(_wait, done.name)] * len(self))
        try:
            yield
        finally:
            if self._client.status == "running":
                with suppress(OSError, CancelledError, KilledWorker, TimeoutError):
                    done.set()
                    wait(waiting, _RELEASE_SECONDS)
                    done.clear()

    def _submit(self, functions: Sequence[Callable[[Any], Any]]) -> list["Future[Any]"]:
        self._check_client()
        pairs = zip(functions, self._futures, strict=True)
        with _configuring, dask.config.set(_LARGE_TASKS):
            return [self._client.submit(f, shard, key=self._key()) for f, shard in pairs]

    def _key(self) -> tuple[str, str]:
        # The scheduler remembers every group of tasks for good, so these join the shards' group.
        return self._futures[0].key[0], uuid.uuid4().hex  # type: ignore[index, return-value]

    def _check_client(self) -> None:
        if self._client.status != "running":
            raise ConnectionError(
                "the Dask client that held these entries is closed, or has lost its scheduler"
            )


@dataclass
class _Parcel:
    """Dask pickles this whole, so an array that a call names twice travels once."""

    sender: tuple[str, int]
    function: Callable[[Any], Any]


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _call(parcel: _Parcel, shard: Any) -> Any:
    # A worker inside the client's process must leave the user's setting alone.
    if _process() != parcel.sender:
        set_threads(get_worker().state.nthreads)
    return parcel.function(shard)


def _wait(event: str, shard: object) -> None:
    secede()
    worker, done = get_worker(), Event(event)
    key = worker.get_current_task()
    # Dask cannot stop a running task, and keeps its shard until it ends. It marks those of a client
    # that has died as cancelled.
    while not done.wait(_POLL_SECONDS):
        if key not in worker.state.tasks or worker.state.tasks[key].state == "cancelled":
            return
