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
    """Counts the seconds in which Numba compiles kernels or loads them."""

    depth, seconds = 0, 0.0

    def on_start(self, _):
        self.seconds -= 0.0 if self.depth else time.perf_counter()
        self.depth += 1

    def on_end(self, _):
        self.depth -= 1
        self.seconds += 0.0 if self.depth else time.perf_counter()


def timed(function):
    """A function's seconds on the clock, less those of compiling, and its result."""
    began, compiling = time.perf_counter(), Compiling()
    with event.install_listener("numba:compiler_lock", compiling):
        result = function()
    return time.perf_counter() - began - compiling.seconds, result


def observations(case):
    return mc.Observations(
        case["rows"], case["columns"], case["values"], tuple(case["shape"].tolist())
    )


def peak_gib():
    """Linux's own record: getrusage would include the parent's peak."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**20


def ndcg(completion, train, case):
    """At ten, with the held-out entries as the relevant ones."""
    lists = completion.top(np.arange(train.shape[0]), exclude=train)[0]
    relevant, gains = np.zeros(train.shape, bool), 1 / np.log2(np.arange(10) + 2)
    relevant[case["test_rows"], case["test_columns"]] = True
    counts, found = relevant.sum(axis=1), np.take_along_axis(relevant, lists, 1) @ gains
    return np.mean(found[counts > 0] / np.cumsum(gains)[np.minimum(counts[counts > 0], 10) - 1])


def fit(case, threads=None, **options):
    """A whole fit from plain arrays, and its score on entries that it was not given."""
    mc.set_threads(threads)
    # A short fit first, since imports are no part of the time.
    small = low_rank(1000, 1000, 10, oversampling=5).observations
    mc.complete(small, options.get("rank"), method=options.get("method", "auto"), max_iterations=2)
    case = dict(case)
    seconds, completion = timed(lambda: mc.complete(observations(case), **options))
    peak = peak_gib()
    if options.get("implicit"):
        score = f"NDCG {ndcg(completion, observations(case), case):.4f}"
    else:
        errors = completion.predict(case["test_rows"], case["test_columns"]) - case["test_values"]
        score = f"RMSE {rms(errors):.5g}"
    outcome = f"rank {completion.rank}, {completion.iterations} steps, {score}"
    return {"seconds": seconds, "peak": peak, "outcome": outcome}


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
    job, path, options = sys.argv[1:]
    with np.load(path) as arrays:
        print(json.dumps({"fit": fit, "reach": reach}[job](arrays, **json.loads(options))))
