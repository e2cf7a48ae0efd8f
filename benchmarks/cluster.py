"""Time an iteration on two one-thread Dask workers against one process with two threads.

The two runs take turns on the same Parquet files, each in a process of its own, so that each
one's peak memory is its own too.

    python benchmarks/cluster.py [--entries 50000000] [--rows M] [--columns N] [--rank 10]
"""

import argparse
import multiprocessing
import statistics
import tempfile
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client

import pymanopt_mc as mc
from pymanopt_mc.distributed import from_dask
from pymanopt_mc.distributed.connect import local_cluster

NAMES = {"row": "row", "column": "column", "value": "value"}
ENTRIES_PER_FILE = 2_000_000
# Entries for each row and each column by default: 50 million then make 200,000 × 20,000.
PER_ROW, PER_COLUMN = 250, 2500
MB = 1e6

# What a measuring process keeps between its turns.
state = {}


def write_parts(folder, entries, m, n, rank):
    """Noisy entries of a random matrix. Every file has some of every row, so all must move."""
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((m, rank)), rng.standard_normal((n, rank))
    files = max(-(-entries // ENTRIES_PER_FILE), 2)
    for part in range(files):
        count = entries // files + (part < entries % files)
        # Each file draws from its own residue class of a row's cells.
        rows, slots = np.divmod(rng.choice(m * (n // files), count, replace=False), n // files)
        columns = slots * files + (rows + part) % files
        values = np.vecdot(left[rows], right[columns]) + rng.standard_normal(count)
        table = pd.DataFrame({"row": rows, "column": columns, "value": values})
        table.to_parquet(Path(folder) / f"part-{part:04}.parquet")


def watch_memory():
    process = psutil.Process()
    state["idle"] = state["peak"] = process.memory_info().rss

    def watch():
        while True:
            state["peak"] = max(state["peak"], process.memory_info().rss)
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()


def load(folder, address):
    """Read the files, onto the cluster if there is an address, and return the seconds taken."""
    mc.set_threads(2)
    if address:
        state["client"] = Client(address)
    watch_memory()
    start = time.perf_counter()
    if address:
        state["data"] = from_dask(dd.read_parquet(folder), **NAMES)
    else:
        state["data"] = mc.Observations.from_frame(pd.read_parquet(folder), **NAMES)
    return time.perf_counter() - start


def loopback_bytes():
    counters = psutil.net_io_counters(pernic=True)
    return sum(c.bytes_sent for name, c in counters.items() if name.lower().startswith("lo"))


def fit(rank, iterations):
    """The seconds and loopback bytes of each iteration but the first, and the final factors."""
    marks = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ConvergenceWarning)
        completion = mc.complete(
            state["data"],
            rank,
            method="a-r3mc",
            initial="random",
            max_iterations=iterations + 1,
            progress=False,
            callback=lambda _: marks.append((time.perf_counter(), loopback_bytes())),
        )
    return np.diff(marks[-iterations - 1 :], axis=0), completion.factors


def finish():
    if "client" in state:
        state["client"].close()
    return state["peak"] - state["idle"]


def new_process():
    executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    executor.submit(int).result()
    return executor


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--entries", type=int, default=50_000_000)
    parser.add_argument("--rows", type=int)
    parser.add_argument("--columns", type=int)
    parser.add_argument("--rank", type=int, default=10)
    parser.add_argument("--iterations", type=int, default=8)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    entries, rank = arguments.entries, arguments.rank
    m = arguments.rows or entries // PER_ROW
    n = arguments.columns or max(entries // PER_COLUMN, 4 * PER_ROW)
    print(f"{m:,} × {n:,}, {entries:,} entries, rank {rank}, a-r3mc")
    print(f"entries {12 * entries / MB:,.0f} MB, factors {8 * rank * (m + n) / MB:,.1f} MB")

    # Processes that started after the cluster would inherit the limits meant for its workers.
    with (
        tempfile.TemporaryDirectory() as folder,
        new_process() as local,
        new_process() as client,
        local_cluster(workers=2, threads=1) as cluster,
    ):
        write_parts(folder, entries, m, n, rank)
        runs = {"2 threads": (local, None), "2 workers": (client, cluster.scheduler_address)}
        loading = {name: run.submit(load, folder, at).result() for name, (run, at) in runs.items()}
        steps, factors = {name: [] for name in runs}, {}
        for _ in range(arguments.repeats):
            for name, (run, _) in runs.items():
                taken, factors[name] = run.submit(fit, rank, arguments.iterations).result()
                steps[name] += taken.tolist()
        memory = {name: run.submit(finish).result() for name, (run, _) in runs.items()}

    print(f"{'':<12}{'loading':>10}{'iteration':>12}{'traffic':>12}{'peak memory over idle':>24}")
    seconds = {}
    for name in runs:
        seconds[name], traffic = map(statistics.median, zip(*steps[name], strict=True))
        print(
            f"{name:<12}{loading[name]:>8.1f} s{seconds[name]:>10.3f} s{traffic / MB:>9.1f} MB"
            f"{memory[name] / MB:>21,.0f} MB"
        )
    print(f"ratio of the times for an iteration: {seconds['2 workers'] / seconds['2 threads']:.2f}")
    ours, theirs = (left[:1000] @ right[:1000].T for left, right in factors.values())
    print(f"relative difference of the fits: {np.abs(ours - theirs).max() / ours.std():.1e}")


if __name__ == "__main__":
    main()
