"""A client for the length of a command."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask
from distributed import Client, LocalCluster

_LOOPBACK = "127.0.0.1"
# Dask always runs HTTP servers beside the scheduler and the workers; without routes they are mute.
_NO_PAGES = {f"distributed.{node}.http.routes": () for node in ("scheduler", "worker")}
# Only the dashboard would show what this samples, a hundred times a second.
_NO_PROFILER = {"distributed.worker.profile.enabled": False}
# Ctrl-C reaches every process of a terminal. The client stops the workers, without tracebacks.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' variables, such as OMP_NUM_THREADS=1, in this process too."""
    before = os.environ.copy()
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def local_cluster(workers: int | None = None, threads: int | None = None) -> Iterator[LocalCluster]:
    """Start worker processes that listen on loopback only, with no dashboard."""
    with (
        _environment_restored(),
        dask.config.set({**_NO_PAGES, **_NO_PROFILER}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host=_LOOPBACK,
            dashboard_address=None,
            # Even without a dashboard the scheduler would take port 8787, and warn if it could not.
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
            preload=[_IGNORE_CTRL_C],
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@contextmanager
def connect(scheduler: str) -> Iterator[Client]:
    """Make a client current: of the scheduler at an address, or of a new cluster for "local"."""
    with ExitStack() as stack:
        target = stack.enter_context(local_cluster()) if scheduler == "local" else scheduler
        try:
            client = Client(target, direct_to_workers=scheduler == "local")
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"found no Dask scheduler at {scheduler!r} ({error}). "
                "Give an address such as tcp://HOST:8786, or local."
            ) from None
        yield stack.enter_context(client)
