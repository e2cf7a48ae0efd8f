"""Calling a function on every shard, wherever Dask keeps it.

A shard is the result of an ordinary task, so Dask recomputes it if its worker is lost. A call is
no task but a message to that worker, as with Dask's actors: the factors bypass the scheduler,
which has nothing to plan or to remember.
"""

import asyncio
import os
import socket
import uuid
from collections.abc import Callable, Sequence
from concurrent import futures
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, Self, TypeVar

from distributed import Client, Future, get_worker
from distributed.protocol.serialize import to_serialize

from pymanopt_mc.threads import set_threads

T = TypeVar("T")

_HANDLER = "pymanopt_mc_call"
# A call that outlives this many workers is probably what kills them.
_ATTEMPTS = 5
# How often a slow call checks that its worker and client still exist.
_CHECK_SECONDS = 0.5
# A worker that takes longer than this to answer a greeting is behind a firewall.
_GREETING_SECONDS = 5.0


@dataclass
class _Parcel:
    """Dask pickles this whole, so an array that a call names twice travels once."""

    content: Any


class Shards:
    """The futures of a matrix's shards. Dask drops their data when this object goes."""

    def __init__(self, client: Client, shards: Sequence["Future[Any]"]) -> None:
        self._client, self._futures = client, list(shards)
        self._hosts: dict[int, str] = {}
        self._reachable: dict[str, bool] = {}

    def __len__(self) -> int:
        return len(self._futures)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "entries on a cluster cannot be pickled; call from_dask where they are used"
        )

    def derive(self, functions: Sequence[Callable[[Any], Any]]) -> "Shards":
        """Make a new shard from each, by a task that Dask can repeat."""
        self._check_client()
        derived = Shards(self._client, list(map(self._submit, functions, self._futures)))
        derived._reachable = self._reachable
        return derived

    def map(self, function: Callable[[Any], T]) -> list[T]:
        """Call one function on every shard."""
        return self.call([function] * len(self))

    def call(self, functions: Sequence[Callable[[Any], T]]) -> list[T]:
        """Call a function on each shard, all at once, and return the results in order."""
        self._check_client()
        loop = self._client.loop.asyncio_loop  # type: ignore[union-attr]
        calls = [
            asyncio.run_coroutine_threadsafe(self._call(index, function), loop)
            for index, function in enumerate(functions)
        ]
        try:
            while futures.wait(calls, _CHECK_SECONDS).not_done:
                self._check_client()
        finally:
            for call in calls:
                call.cancel()
        results = [call.result() for call in calls]
        for result in results:
            if isinstance(result, Exception):
                raise result
        return results

    def _check_client(self) -> None:
        if self._client.status != "running":
            raise ConnectionError(
                "the Dask client that held these entries is closed, or has lost its scheduler"
            )

    def _submit(self, function: Callable[[Any], Any], shard: "Future[Any]") -> "Future[Any]":
        # The scheduler remembers every group of tasks for good, so these join the shard's group.
        key = shard.key[0], uuid.uuid4().hex  # type: ignore[index]
        future: Future[Any] = self._client.submit(function, shard, key=key)
        return future

    async def _call(self, index: int, function: Callable[[Any], Any]) -> Any:
        shard = self._futures[index]
        for _ in range(_ATTEMPTS):
            if index not in self._hosts:
                # This task waits for the shard, and runs beside it.
                self._hosts[index] = await self._submit(partial(_host, _process()), shard)
            if (reply := await self._ask(self._hosts[index], shard, function)) is not None:
                return reply.content
            self._hosts.pop(index, None)
        raise ConnectionError(
            f"one step lost its Dask worker {_ATTEMPTS} times; the workers may be out of memory"
        )

    async def _ask(self, host: str, shard: "Future[Any]", function: Callable[[Any], Any]) -> Any:
        """The worker's reply, or None if it no longer has the shard."""
        message = {"key": shard.key, "call": to_serialize(_Parcel(function))}
        sending = asyncio.ensure_future(self._send(host, message))
        try:
            # Dask would go on dialling a dead worker for half a minute.
            while (await asyncio.wait([sending], timeout=_CHECK_SECONDS))[1]:
                holders = await self._client.who_has([shard])
                if host not in holders[shard.key] and not sending.done():
                    return None
            return sending.result()["reply"]
        except OSError:
            return None
        finally:
            sending.cancel()

    async def _send(self, host: str, message: dict[str, Any]) -> Any:
        client: Any = self._client
        if host not in self._reachable:
            self._reachable[host] = client.direct_to_workers is not False and await self._greet(
                host
            )
        if self._reachable[host]:
            return await getattr(client.rpc(host), _HANDLER)(**message)
        return await client.scheduler.proxy(worker=host, msg={"op": _HANDLER, **message})

    async def _greet(self, host: str) -> bool:
        try:
            await asyncio.wait_for(self._client.rpc(host).identity(), _GREETING_SECONDS)
        except OSError:
            return False
        return True


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _host(client_process: tuple[str, int], shard: object) -> str:
    """Prepare the worker that holds a shard for calls, and return its address."""
    worker = get_worker()
    # A worker inside the client's process must leave the user's setting alone.
    if _process() != client_process:
        set_threads(worker.state.nthreads)

    async def serve(key: Any, call: _Parcel) -> dict[str, Any]:
        if key not in worker.data:
            return {"reply": None}
        loop = asyncio.get_running_loop()
        try:
            result = await loop.run_in_executor(worker.executor, call.content, worker.data[key])
        except Exception as error:
            if worker.status.name.startswith("clos"):
                return {"reply": None}
            result = error
        return {"reply": to_serialize(_Parcel(result))}

    worker.handlers[_HANDLER] = serve
    return str(worker.address)
