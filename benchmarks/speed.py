"""Speed and memory, as ratios measured side by side. Keep the machine otherwise idle.

Each time is the least of several runs. It includes a solver's set-up from plain arrays, and leaves
out compilation.
"""

import argparse
import compileall
import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import datasets
import numpy as np
import peers
from report import RESULTS, rms, show

import pymanopt_mc as mc
from pymanopt_mc.sampling import Residual
from pymanopt_mc.sampling.local import Pattern
from pymanopt_mc.synthetic import Instance, low_rank

CG_METHODS = ["a-r3mc", "lrgeomcg", "scgrass", "riemsscrncg"]
GOAL = 1e-8
# cmfrec's CG solver levels off above the goal.
MOST_SWEEPS = 30


def in_turns(*measures, repeats):
    """The least result of each measure. They take turns, so that a noisy spell hits them alike."""
    results = np.empty((repeats + 1, len(measures)))
    for repeat, index in np.ndindex(results.shape):
        # Lets idle threads stop spinning.
        time.sleep(0.15)
        results[repeat, index] = measures[index]()
    return results[1:].min(axis=0)


def call_time(function, summary=np.min):
    """A short function runs several times, as its first run has to wake the cores."""
    turn, times = time.perf_counter(), []
    while (began := time.perf_counter()) < turn + 0.2:
        function()
        times.append(time.perf_counter() - began)
    return summary(times)


def timed(*functions, repeats=5):
    return in_turns(*(functools.partial(call_time, f) for f in functions), repeats=repeats)


def step_time(observations, rank, method, steps=12, summary=np.median, tolerance=0, **options):
    """The time of an iteration. The first has no β to form, and is left out."""
    run = mc.complete(
        observations, rank, method=method, max_iterations=steps, tolerance=tolerance, **options
    )
    return summary(np.diff(run.history["time"][1:]))


def at_least(case, measured, ratio, target):
    show(case, f"{measured}: {ratio:.3g} ×", f"{target:g} ×", ratio >= target)


def at_most(case, measured, ratio, target):
    show(case, f"{measured}: {ratio:.3g} ×", f"at most {target:g} ×", ratio <= target)


def sampled_product(_):
    for k in 5, 10, 20, 40:
        instance = low_rank(5000, 5000, k, oversampling=5)
        o, (G, H) = instance.observations, instance.factors
        ours, *others = timed(
            functools.partial(Pattern(o._in_order).sample, G, H),
            lambda o=o, G=G, H=H: np.einsum("ij,ij->i", G[o.rows], H[o.columns]),
            lambda o=o, G=G, H=H: np.einsum("ij,ij->i", G.take(o.rows, 0), H.take(o.columns, 0)),
        )
        for gather, other in zip(["indexing", "take"], others, strict=True):
            measured = f"{1e9 * ours / len(o):.2f} ns an entry against {1e9 * other / len(o):.0f}"
            at_least(
                f"sampled product, rank {k}, against NumPy's {gather}", measured, other / ours, 15
            )


def _script_errors(instance, data, steps):
    began, log = time.time(), peers.pymanopt_script(data, 10, steps).log["iterations"]
    errors = [instance.error((u * s, vt.T)) for u, s, vt in log["point"]]
    return np.array(log["time"]) - began, errors


def _first_below(errors):
    return next(count for count, error in enumerate(errors) if error < GOAL)


def race(_):
    """Every solver takes the fewest iterations that reach the goal."""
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
        while errors[-1] >= GOAL and len(errors) <= MOST_SWEEPS:
            errors.append(instance.error(sweep(len(errors))))
        solvers[name] = functools.partial(sweep, len(errors) - 1)
        curves[name] = np.arange(1.0, len(errors)), errors[1:]
    times, errors = _script_errors(instance, data, 80)
    steps = _first_below(errors)
    solvers["Pymanopt script"] = functools.partial(peers.pymanopt_script, data, 10, steps)
    curves["Pymanopt script"] = times[: steps + 1], errors[: steps + 1]

    seconds = dict(zip(solvers, timed(*solvers.values(), repeats=15), strict=True))
    cmfrec = min(
        seconds[name] for name in curves if "cmfrec" in name and curves[name][1][-1] < GOAL
    )
    fastest = min(["auto", *CG_METHODS, "rtrmc"], key=seconds.get)
    rows = [(fastest, "cmfrec", cmfrec, 6), ("auto", "cmfrec", cmfrec, 3)]
    rows += [(method, "the script", seconds["Pymanopt script"], 25) for method in CG_METHODS]
    for method, peer, other, target in rows:
        measured = f"{seconds[method]:.3f} s against {other:.2f} s"
        at_least(
            f"2000², to 1e-8: {method} against {peer}", measured, other / seconds[method], target
        )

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


def iteration(_):
    o = low_rank(8000, 8000, 10, oversampling=3).observations

    def script_step():
        log = peers.pymanopt_script(peers.triplets(o), 10, 6).log["iterations"]
        return np.median(np.diff(log["time"]))

    steps = (functools.partial(step_time, o, 10, method) for method in CG_METHODS)
    script, *times = in_turns(script_step, *steps, repeats=5)
    for method, ours in zip(CG_METHODS, times, strict=True):
        measured = f"{1e3 * ours:.1f} ms against {1e3 * script:.0f} ms"
        at_least(f"8000², an iteration: {method} against the script", measured, script / ours, 100)


def ratings(arguments):
    train, test = datasets.jester(arguments.data).split(0.1)
    data, fitted = peers.triplets(train), {}
    # Each peer has the best settings of a search on the held-out entries.
    solvers = {
        "auto": lambda: mc.complete(mc.Observations(*data)).predict,
        "cmfrec": lambda: peers.cmfrec_ratings(data, 400),
        "Surprise": lambda: peers.surprise_ratings(data, lr_all=0.001, reg_all=0.1),
        "LIBMF": lambda: peers.libmf_ratings(data, 0.2, 16),
    }
    try:
        solvers["LIBMF"]()
    except (ImportError, OSError):
        del solvers["LIBMF"]
    runs = (lambda name=name: fitted.update({name: solvers[name]()}) for name in solvers)
    seconds = dict(zip(solvers, timed(*runs, repeats=2), strict=True))
    errors = {name: rms(p(test.rows, test.columns) - test.values) for name, p in fitted.items()}
    for peer in list(solvers)[1:]:
        ratio = seconds[peer] / seconds["auto"]
        measured = (
            f"{seconds['auto']:.2f} s against {seconds[peer]:.2f} s: {ratio:.2g} ×; "
            f"RMSE {errors['auto']:.3f} against {errors[peer]:.3f}"
        )
        target = "2 ×, lower RMSE", ratio >= 2 and errors["auto"] < errors[peer]
        show(f"Jester: auto against {peer}", measured, *target[: 2 * (peer == "cmfrec")])


def overhead(_):
    # Python's share of an iteration is largest at the lowest rank and size. Unlike 2000², 2100² has
    # enough entries at rank 5 for the quicker kernels.
    at_rank_5 = [(n, 5) for n in (500, 2100, 5000, 200_000)]
    for n, k in *itertools.product((20_000, 2000), (5, 10, 20, 40)), *at_rank_5:
        instance = low_rank(n, n, k, oversampling=5)
        o, H = instance.observations, instance.factors[1]
        A = Residual(o._sampling, None)
        # The first steps make one more pass than the later ones, so the mean is over a whole solve.
        bare, mean, early = in_turns(
            functools.partial(call_time, lambda A=A, H=H: A.times(H), np.median),
            functools.partial(step_time, o, k, "riemsscrncg", 100, np.mean, GOAL),
            functools.partial(step_time, o, k, "riemsscrncg", 4),
            # A quiet spell can cover one short turn and miss the next, so those take more.
            repeats=15 if n < 20_000 else 5,
        )
        measured = f"{1e3 * mean:.3g} ms against 3 × {1e3 * bare:.2f} ms"
        case = f"{n:,}², rank {k}: a two-factor iteration against three bare passes"
        at_most(case, measured, mean / (3 * bare), 2)
        show("the same for the first steps alone", f"{early / (3 * bare):.3g} ×")


def _on_threads(count, measure):
    chosen = mc.get_threads()
    mc.set_threads(count)
    result = measure()
    mc.set_threads(chosen)
    return result


def threads(_):
    for pattern, skew in ("even", 0.0), ("power-law", 0.7):
        instance = low_rank(10_000, 10_000, 10, oversampling=25, skew=skew)
        o, factors = instance.observations, instance.factors
        measures = {
            "gradient's passes": functools.partial(
                call_time, lambda o=o, factors=factors: Residual(o._sampling, factors).sides
            ),
            "whole iteration": functools.partial(step_time, o, 10, "riemsscrncg", 8, np.min),
        }
        for work, measure in measures.items():
            turns = (functools.partial(_on_threads, count, measure) for count in (1, 2))
            # It takes many turns to meet a moment when both cores are free.
            one, two = in_turns(*turns, repeats=30)
            case = f"5 million entries, {pattern} rows: two threads against one, {work}"
            at_least(case, f"{1e3 * two:.1f} ms against {1e3 * one:.1f} ms", one / two, 1.7)


def scaling(_):
    sets = [low_rank(n, n, 10, oversampling=3).observations for n in (20_000, 200_000)]
    for method in [*CG_METHODS, "rtrmc", "auto"]:
        # RTRMC's iterations differ in their inner steps, so conjugate gradients stand in for them.
        options = {"optimizer": "cg"} if method == "rtrmc" else {}
        turns = (functools.partial(step_time, o, 10, method, 7, **options) for o in sets)
        seconds, peaks = in_turns(*turns, repeats=7), []
        for o in sets:
            arrays = o.rows, o.columns, o.values
            tracemalloc.start()
            step_time(mc.Observations(*arrays), 10, method, 7, **options)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        slower, larger = seconds[1] / seconds[0], peaks[1] / peaks[0]
        measured = (
            f"{slower:.1f} × the time ({1e3 * seconds[1]:.0f} ms), "
            f"{larger:.2f} × the memory ({peaks[1] / 2**20:.0f} MiB)"
        )
        met = slower <= 15 and round(larger, 1) <= 10
        show(f"20,000² to 200,000²: {method}", measured, "15 ×, 10 ×", met)
    # What the caches alone do to the ratio.
    products = [(Residual(o._sampling, None).times, np.ones((o.shape[1], 10))) for o in sets]
    turns = (functools.partial(call_time, functools.partial(*p), np.median) for p in products)
    small, large = in_turns(*turns, repeats=7)
    show("the same for a bare pass", f"{large / small:.1f} × the time ({1e3 * large:.0f} ms)")


def _draw(folder, shape, options):
    instance = low_rank(*shape, **options)
    o = instance.observations
    np.savez(Path(folder) / "case.npz", o.rows, o.columns, o.values, *instance.factors)


def _fit(folder, shape):
    warnings.simplefilter("ignore", mc.DataWarning)
    with np.load(Path(folder) / "case.npz") as case:
        began = time.perf_counter()
        observations = mc.Observations(*(case[f"arr_{i}"] for i in range(3)), shape[:2])
        completion = mc.complete(observations)
        seconds = time.perf_counter() - began
        # Linux's own record: getrusage would include the parent's peak.
        status = Path("/proc/self/status").read_text()
        peak = int(status.partition("VmHWM:")[2].split()[0]) / 2**20
        error = Instance(observations, (case["arr_3"], case["arr_4"])).error(completion)
    return seconds, peak, error, completion.rank, completion.converged


def _large(shape, **options):
    """Draw and fit in a fresh process each, so that the peak memory is the fit's own."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        pool.submit(_draw, folder, shape, options).result()
        seconds, peak, error, rank, converged = pool.submit(_fit, folder, shape).result()
    return (
        f"{seconds:.0f} s, {peak:.2f} GiB, rank {rank}, error {error:.2g}",
        peak,
        error,
        converged,
    )


def largest(_):
    measured, peak, error, _ = _large((200_000, 200_000, 10), oversampling=3, condition=1e6)
    case = "200,000², rank 10, OS 3, κ = 1e6: auto"
    show(case, measured, "1e-9, 2 GiB", error < 1e-9 and peak < 2)


def netflix(_):
    m, n, k = 480_000, 17_800, 10
    options = {"oversampling": 1e8 / (k * (m + n - k)), "noise": 0.5, "skew": 0.5}
    measured, peak, _, converged = _large((m, n, k), **options)
    case = "480,000 × 17,800, 100 million noisy entries, power laws: auto"
    show(case, measured, "8 GiB", converged and peak < 8)


def start_up(_):
    # An installer does this; an editable install may not have.
    compileall.compile_dir(Path(mc.__file__).parent, quiet=1)
    table = Path(__file__).parents[1] / "examples/data/fertility.csv"
    with tempfile.TemporaryDirectory() as folder:
        run = functools.partial(subprocess.run, check=True, capture_output=True)
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        arguments = ["complete", table, "--holdout", "0.2", "-o", Path(folder) / "filled.csv"]
        command = functools.partial(
            run, [sys.executable, "-m", "pymanopt_mc", *arguments], env=environment
        )
        began = time.perf_counter()
        command()
        first = time.perf_counter() - began
        ours, imports = timed(
            command, lambda: run([sys.executable, "-c", "import pandas, scipy, numba"])
        )
    case = "the README's command against importing pandas, SciPy and Numba"
    at_most(case, f"{ours:.2f} s against {imports:.2f} s", ours / imports, 2)
    show("its first run, which compiles", f"{first:.1f} s")


def first_fit(_):
    """A large fit compiles more kernels than the README's command: some are for its rank."""
    for method in "auto", *CG_METHODS, "rtrmc":
        program = (
            "import pymanopt_mc as mc; from pymanopt_mc.synthetic import low_rank; "
            "data = low_rank(2000, 2000, 10, oversampling=5).observations; "
            f"mc.complete(data, 10, method={method!r})"
        )
        with tempfile.TemporaryDirectory() as folder:
            environment, began = os.environ | {"NUMBA_CACHE_DIR": folder}, time.perf_counter()
            subprocess.run([sys.executable, "-c", program], check=True, env=environment)
            seconds = time.perf_counter() - began
        show(f"2000², rank 10: a first program with {method}, which compiles", f"{seconds:.0f} s")


if __name__ == "__main__":
    parts = sampled_product, race, iteration, ratings, overhead, threads, scaling
    parts = {part.__name__: part for part in (*parts, largest, netflix, start_up, first_fit)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    datasets.add_data_option(parser)
    arguments = parser.parse_args()
    # Runs are cut off on purpose.
    warnings.simplefilter("ignore", UserWarning)
    print("| work | measured | target | |\n|---|---|---|---|")
    for name in arguments.only:
        parts[name](arguments)
