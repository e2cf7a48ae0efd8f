"""The timed jobs of speed.py. Each runs in a fresh process, on whichever version is on the path.

A job reads its entries from a file, and prints its figures as JSON.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from numba.core import event
from report import rms

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank


class Compiling(event.Listener):
    """Counts the CPU seconds in which Numba compiles kernels or loads them."""

    depth, seconds = 0, 0.0

    def on_start(self, _):
        self.seconds -= 0.0 if self.depth else time.process_time()
        self.depth += 1

    def on_end(self, _):
        self.depth -= 1
        self.seconds += 0.0 if self.depth else time.process_time()


def timed(function):
    """A function's CPU seconds, less those of compiling, and its result."""
    began, compiling = time.process_time(), Compiling()
    with event.install_listener("numba:compiler_lock", compiling):
        result = function()
    return time.process_time() - began - compiling.seconds, result


def observations(case):
    return mc.Observations(
        case["rows"], case["columns"], case["values"], tuple(case["shape"].tolist())
    )


def peak_gib():
    """Linux's own record: getrusage would include the parent's peak."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**20


def fit(case, method="auto", rank=None):
    """A whole fit from plain arrays, and its error on entries that it was not given."""
    # A short fit first, since imports are no part of the time.
    small = low_rank(1000, 1000, 10, oversampling=5).observations
    mc.complete(small, rank, method=method, max_iterations=2)
    seconds, completion = timed(lambda: mc.complete(observations(case), rank, method=method))
    peak = peak_gib()
    predictions = completion.predict(case["test_rows"], case["test_columns"])
    return {
        "seconds": seconds,
        "peak": peak,
        "rank": completion.rank,
        "steps": len(completion.history["time"]) - 1,
        "error": rms(predictions - case["test_values"]),
    }


def reach(case, error):
    """The time up to the first iteration of `auto` that is within this error, if there is one."""
    rows, columns, values = case["test_rows"], case["test_columns"], case["test_values"]
    steps = []

    def is_within(iterate):
        left, right = iterate.point
        if rms(np.vecdot(left[rows], right[columns]) - values) <= error:
            steps.append(iterate.iteration)
        return bool(steps)

    mc.complete(observations(case), callback=is_within)
    if not steps:
        return {"seconds": np.inf}
    return {"seconds": timed(lambda: mc.complete(observations(case), max_iterations=steps[0]))[0]}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    mc.set_threads(1)
    job, path, options = sys.argv[1:]
    with np.load(path) as arrays:
        print(json.dumps({"fit": fit, "reach": reach}[job](arrays, **json.loads(options))))
