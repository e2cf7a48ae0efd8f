"""The time and memory of whole jobs, beside another release and other packages in the same run.

Times are on the clock, with the default threads: run nothing else meanwhile. The sides of a ratio
take turns, and each has its least time.
"""

import argparse
import compileall
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import datasets
import numpy as np
import peers
from jobs import timed
from report import RESULTS, rms

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank

ROOT = Path(__file__).resolve().parents[1]
CG_METHODS = ["a-r3mc", "lrgeomcg", "scgrass", "riemsscrncg"]
ERROR = 1e-8
# cmfrec's CG solver levels off above that error.
MOST_SWEEPS = 30


def show(work, ours, other=None, name="the release", unit="s"):
    against = "| |" if other is None else f"{name} {other:.3g} {unit} | {ours / other:.2f} |"
    print(f"| {work} | {ours:.3g} {unit} | {against}", flush=True)


def in_turns(measures, repeats):
    """Each measure's results. They take turns, so that a busy spell meets them alike."""
    return list(zip(*([measure() for measure in measures] for _ in range(repeats)), strict=True))


def python(version, *arguments, **environment):
    """Run a version in a fresh process, and return its seconds and what it printed."""
    environment = os.environ | {"PYTHONPATH": str(version)} | environment
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=version, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - began, done.stdout


def job(version, name, path, **options):
    output = python(version, ROOT / "benchmarks/jobs.py", name, path, json.dumps(options))[1]
    return json.loads(output)


def saved(run, train, *test):
    """Write a case for jobs.py: entries to fit, and the rows, columns and values to predict."""
    names = "rows", "columns", "values", "shape", "test_rows", "test_columns", "test_values"
    arrays = train.rows, train.columns, train.values, train.shape, *test
    np.savez(path := run.folder / "case.npz", **dict(zip(names, arrays, strict=True)))
    return path


def drawn(run, *shape, **options):
    """A random case, which is tested on cells of the true matrix."""
    instance, rng = low_rank(*shape, **options), np.random.default_rng(0)
    (left, right), (i, j) = instance.factors, (rng.integers(size, size=10**5) for size in shape[:2])
    return saved(run, instance.observations, i, j, np.vecdot(left[i], right[j]))


def compare(run, work, path, repeats, **options):
    """Fit a case with each version."""
    turns = [functools.partial(job, version, "fit", path, **options) for version in run.versions]
    fits = [min(own, key=lambda fit: fit["seconds"]) for own in in_turns(turns, repeats)]
    outcomes = (fit["outcome"] for fit in fits)
    show(f"{work} ({' against '.join(outcomes)})", *(fit["seconds"] for fit in fits))
    show("its peak memory", *(fit["peak"] for fit in fits), unit="GiB")
    return fits[0]["seconds"]


def exact(run):
    path, options = drawn(run, 20_000, 20_000, 10, oversampling=5), {"rank": 10, "tolerance": 5e-9}
    seconds = compare(run, "20,000², oversampling 5, to 1e-8", path, run.repeats, **options)
    alone = min(job(ROOT, "fit", path, threads=1, **options)["seconds"] for _ in range(run.repeats))
    show("the same", seconds, alone, "one thread")


def methods(run):
    path = drawn(run, 20_000, 20_000, 10, oversampling=5)
    for method in CG_METHODS:
        work = f"20,000², oversampling 5: {method}"
        compare(run, work, path, run.repeats, method=method, rank=10)


def largest(run):
    path = drawn(run, 200_000, 200_000, 10, oversampling=3, condition=1e6)
    compare(run, "200,000², oversampling 3, condition number 1e6", path, 1)


def noisy(run):
    m, n, k = 480_000, 17_800, 10
    path = drawn(run, m, n, k, oversampling=1e8 / (k * (m + n - k)), noise=0.5, skew=0.5)
    compare(run, "480,000 × 17,800, 100 million noisy entries", path, 1)


def _split(run, data):
    train, test = data.split(0.1, random_state=21)
    return saved(run, train, test.rows, test.columns, test.values)


def ratings(run):
    for name, load in datasets.RATINGS.items():
        compare(run, name, _split(run, load(run.data)), run.repeats)


def clicks(run):
    data = datasets.movielens(run.data)
    path = _split(run, mc.Observations(data.rows, data.columns, np.ones(len(data))))
    compare(run, "ml-latest-small as clicks", path, run.repeats, implicit=True)


def jester(run):
    train, test = datasets.jester(run.data).split(0.1, random_state=21)
    path, data = saved(run, train, test.rows, test.columns, test.values), peers.triplets(train)
    compare(run, "Jester", path, run.repeats)
    # Each peer has the best settings of a search on the held-out entries.
    solvers = {
        "cmfrec": lambda: peers.cmfrec_ratings(data, 400),
        "LIBMF": lambda: peers.libmf_ratings(data, 0.2, 16),
    }
    for name, solver in solvers.items():
        try:
            seconds, predict = min((timed(solver) for _ in range(2)), key=lambda fit: fit[0])
        except (ImportError, OSError) as error:
            print(f"{name} is left out: {error}", file=sys.stderr)
            continue
        error = rms(predict(test.rows, test.columns) - test.values)
        ours = job(ROOT, "reach", path, error=error)["seconds"]
        show(f"Jester, to an RMSE of {error:.4g}", ours, seconds, name)


def _first_and_second(version, *arguments):
    """The times of a whole process with an empty cache of kernels, and of the next."""
    with tempfile.TemporaryDirectory() as cache:
        return [python(version, *arguments, NUMBA_CACHE_DIR=cache)[0] for _ in range(2)]


def start_up(run):
    table, out = ROOT / "examples/data/fertility.csv", run.folder / "filled.csv"
    command = "-m", "pymanopt_mc", "complete", table, "--holdout", "0.2", "-o", out
    (first, second), *others = (_first_and_second(version, *command) for version in run.versions)
    show("the README's command, first run", first, second, "its second run")
    for other in others:
        show("the same", first, other[0])
        show("its second run", second, other[1])
    for n in 2000, 20_000:
        program = (
            "import pymanopt_mc as mc; from pymanopt_mc.synthetic import low_rank; "
            f"mc.complete(low_rank({n}, {n}, 10, oversampling=5).observations, 10)"
        )
        times = [_first_and_second(version, "-c", program)[0] for version in run.versions]
        show(f"a first program that draws and fits {n:,}², with an empty cache", *times)


def _script_errors(instance, data, steps):
    began, log = time.time(), peers.pymanopt_script(data, 10, steps).log["iterations"]
    errors = [instance.error((u * s, vt.T)) for u, s, vt in log["point"]]
    return np.array(log["time"]) - began, errors


def _first_below(errors):
    return next(count for count, error in enumerate(errors) if error < ERROR)


def race(run):
    """Every solver takes the fewest iterations that reach the error."""
    from matplotlib.figure import Figure

    instance = low_rank(2000, 2000, 10, oversampling=5)
    data, solvers, curves = peers.triplets(instance.observations), {}, {}

    def ours(method, steps, **options):
        return mc.complete(
            mc.Observations(*data), 10, method=method, max_iterations=steps, **options
        )

    for method in ["auto", *CG_METHODS, "rtrmc"]:
        errors = [1.0]
        ours(method, 100, callback=lambda it, e=errors: e.append(instance.error(it.point)))
        steps = _first_below(errors)
        solvers[method] = functools.partial(ours, method, steps)
        curves[method] = solvers[method]().history["time"][1:], errors[1 : steps + 1]
    for name, use_cg in ("cmfrec, Cholesky", False), ("cmfrec, CG", True):
        sweep = functools.partial(peers.cmfrec_exact, data, 10, use_cg=use_cg)
        errors = [1.0]
        while errors[-1] >= ERROR and len(errors) <= MOST_SWEEPS:
            errors.append(instance.error(sweep(len(errors))))
        solvers[name] = functools.partial(sweep, len(errors) - 1)
        curves[name] = np.arange(1.0, len(errors)), errors[1:]
    times, errors = _script_errors(instance, data, 80)
    steps = _first_below(errors)
    solvers["Pymanopt script"] = functools.partial(peers.pymanopt_script, data, 10, steps)
    curves["Pymanopt script"] = times[: steps + 1], errors[: steps + 1]

    turns = [lambda solver=solver: timed(solver)[0] for solver in solvers.values()]
    seconds = dict(zip(solvers, map(min, in_turns(turns, run.repeats)), strict=True))
    cmfrec = min(
        seconds[name] for name in curves if "cmfrec" in name and curves[name][1][-1] < ERROR
    )
    for method in ["auto", *CG_METHODS, "rtrmc"]:
        for name, other in ("cmfrec", cmfrec), ("the script", seconds["Pymanopt script"]):
            show(f"2000², to an error of 1e-8: {method}", seconds[method], other, name)

    figure = Figure(figsize=(7.6, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, (times, errors) in curves.items():
        style = "-" if name.islower() else "--"
        axes.loglog(times * seconds[name] / times[-1], errors, style, label=name)
    axes.set(xlabel="seconds", ylabel="error on the whole matrix", xlim=(0.01, None))
    axes.set_title("2000 × 2000, rank 10, oversampling 5")
    figure.legend(fontsize="small", loc="outside right center")
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "error-against-time.png", dpi=110)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (race, exact, methods, ratings, clicks, jester, start_up, largest, noisy)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--release", type=Path, metavar="DIR", help="a release, unpacked")
    parser.add_argument("--repeats", type=int, default=3, help="for all but the two largest fits")
    datasets.add_data_option(parser)
    run = parser.parse_args()
    if run.release and not (run.release / "pymanopt_mc").is_dir():
        parser.error(f"{run.release} has no folder pymanopt_mc; give the root of a release")
    run.versions = [ROOT, run.release.resolve()] if run.release else [ROOT]
    for version in run.versions:
        # An installer does this; an unpacked release has not had it.
        compileall.compile_dir(version / "pymanopt_mc", quiet=1)
    # Runs are cut off on purpose.
    warnings.simplefilter("ignore", UserWarning)
    print("| work | this version | against | ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        run.folder = Path(folder)
        for name in run.only:
            parts[name](run)
