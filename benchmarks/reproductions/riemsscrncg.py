"""Mao, Xiong, Jiao, Feng and Yeung, IEEE Trans. Cybernetics, 2017, Section VI.

The effect of α depends on the data's scale, and `complete` rescales the data. So these runs drive
the package's CG loop themselves, at the paper's scale.
"""

import datasets
import numpy as np

import pymanopt_mc as mc
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
from pymanopt_mc.optimizers.line_search import AdaptiveSearch, exact_search
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.stopping import Convergence
from pymanopt_mc.synthetic import Instance, low_rank
from pymanopt_mc.threads import single_threaded_blas
from reproductions import report

# n, then α: iterations.
TABLE_1 = {
    2000: {0.2: 87.2, 0: 105.6, 1: 138.6},
    4000: {0.2: 83.6, 0: 107.8, 1: 125.6},
}
# The condition number, then α: iterations, and how many runs of five stopped short.
TABLE_2 = {
    10: {0.1: "75.4", 0: "63.2", 1: "250 (5)"},
    30: {0.1: "82.4", 0: "113", 1: "250 (5)"},
    50: {0.1: "120.4 (1)", 0: "192.2 (3)", 1: "250 (5)"},
}
# α: the PSNR for Cameraman in Table IV.
TABLE_4 = {0.1: 29.18, 0: 29.37, 1: 18.67}
# The paper stops at a mean squared residual of 1e-20.
LEAST_RMS = 1e-10


def descend(observations, rank, alpha, search, rules, limit, initial="spectral"):
    manifold = mc.FixedRankTwoFactor(*observations.shape, rank, alpha=alpha)
    problem = mc.CompletionProblem(manifold, observations)
    monitor = Monitor(limit, None, None, lambda here: Snapshot(tuple, rank, here.relative_residual))
    with single_threaded_blas():
        start = problem._functions._at(problem.initial_point(initial))
        fit, reason = monitor.follow(conjugate_gradients(start, search=search), rules)
    return fit.factors, monitor.history["residual"], reason.converged


def trials(instances, alpha, exact=False, initial="spectral"):
    results = []
    for instance in instances:
        rules = Convergence(LEAST_RMS / np.sqrt(np.mean(instance.observations.values**2)))
        search = exact_search if exact else AdaptiveSearch()
        factors, *course = descend(instance.observations, 10, alpha, search, rules, 250, initial)
        results.append(report.Trial(*course, instance.error(factors)))
    return results


def draw(options, n, condition=None):
    """Rank 10 at oversampling 5. With a condition number, the largest singular value is 100."""
    instances = []
    for seed in report.seeds(options):
        instance = low_rank(n, n, 10, oversampling=5, condition=condition, random_state=seed)
        entries, (left, right) = instance.observations, instance.factors
        scale = 100 / np.linalg.norm(left[:, 0]) ** 2 if condition else 1.0
        scaled = mc.Observations(entries.rows, entries.columns, scale * entries.values, (n, n))
        instances.append(Instance(scaled, (scale * left, right)))
    return instances


def _table(name, paper, instances_of):
    report.header(name, "α", "paper", "spectral start", "error", "random start", "error")
    curves = {}
    for value, counts in paper.items():
        instances = instances_of(value)
        for alpha, count in counts.items():
            # The paper does not say where its runs start.
            runs = [trials(instances, alpha, initial=start) for start in ("spectral", "random")]
            cells = (show(run) for run in runs for show in (report.iterations, report.errors))
            report.row(value, alpha, count, *cells)
            curves.setdefault(f"{name} = {value}, random start", {})[f"α = {alpha}"] = runs[1]
    return report.convergence_plot(curves)


def table_1(options):
    """Table I: Gaussian factors, with the adaptive step."""
    return _table("n", TABLE_1, lambda n: draw(options, n))


def table_2(options):
    """Table II: n = 2000, with the adaptive step."""
    return _table("condition", TABLE_2, lambda condition: draw(options, 2000, condition))


def alpha_sweep(options):
    """Figure 4 at n = 2000. In the paper α from 0.1 to 0.4 beats both 0 and 1."""
    cases = {"Gaussian factors": draw(options, 2000), "condition 20": draw(options, 2000, 20)}
    report.header("case", "α", "adaptive step", "exact step", "error")
    curves = {}
    for title, instances in cases.items():
        for alpha in 0, 0.1, 0.3, 0.6, 0.9, 1:
            adaptive, exact = (trials(instances, alpha, exact) for exact in (False, True))
            counts = report.iterations(adaptive), report.iterations(exact)
            report.row(title, alpha, *counts, report.errors(adaptive + exact))
            curves.setdefault(f"{title}, exact step", {})[f"α = {alpha}"] = exact
    return report.convergence_plot(curves)


def image(options):
    """Table IV: PSNR in dB with half the pixels hidden, on scikit-image's camera at rank 30."""
    rank, photograph = 30, datasets.camera()
    U, s, Vt = np.linalg.svd(photograph)
    truths = {"photograph": photograph, "cut to rank 30": (U[:, :rank] * s[:rank]) @ Vt[:rank]}
    # The paper's rules: a residual of 1e-5, or a fall of its square by about 1e-6 of the data's.
    rules = Convergence(tolerance=1e-5, stagnation=1e-4)
    figure, panels = report.panels(len(truths) * len(TABLE_4))
    report.header("image", "α", "paper", "iterations", "PSNR")
    for title, truth in truths.items():
        for alpha, paper in TABLE_4.items():
            results = []
            for seed in report.seeds(options):
                seen, _ = mc.as_observations(truth).split(0.5, random_state=seed)
                (G, H), *course = descend(seen, rank, alpha, AdaptiveSearch(), rules, 300)
                decibels = 10 * np.log10(255**2 / np.mean((G @ H.T - truth) ** 2))
                results.append(report.Trial(*course, decibels))
            psnr = report.span([result.error for result in results], ".1f")
            report.row(title, alpha, paper, report.iterations(results), psnr)
            axes = panels.pop(0)
            axes.imshow(G @ H.T, cmap="gray", vmin=0, vmax=255)
            axes.set(title=f"{title}, α = {alpha}", xticks=[], yticks=[])
    return figure
