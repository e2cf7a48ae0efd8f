"""Vandereycken, SIAM J. Optim. 23(2), 2013, extended version, Section 5."""

import numpy as np

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank
from reproductions import report

# (n, k): iterations of LRGeomCG, and of LMaFit where we rerun it.
TABLE_1 = {
    (1000, 40): (54.5, 133),
    (2000, 40): (61.3, 175),
    (4000, 40): (66.7, None),
    (8000, 40): (71.7, None),
    (8000, 10): (121, 518),
}
# ε: iterations, error / ε, residual / ε.
TABLE_2 = {
    1.0: (42, 1.52, 0.63),
    1e-2: (36, 0.72, 0.82),
    1e-4: (46, 0.72, 0.82),
    1e-6: (58, 0.72, 0.82),
    1e-8: (70, 0.72, 0.82),
    1e-10: (81, 0.72, 0.82),
}
# The paper's threshold on eq. (27).
STAGNATION = 1e-3


def table_1(options):
    """Iterations to a residual of 1e-12 at oversampling 3, from a random start."""
    report.header("n", "k", "method", "paper", "iterations", "error")
    curves = {}
    for (n, k), (geometric, lmafit) in TABLE_1.items():
        instances = [low_rank(n, n, k, random_state=seed) for seed in report.seeds(options, 1)]
        runs = [("LRGeomCG", geometric, "lrgeomcg", {"max_iterations": 300})]
        if lmafit:
            runs += [("LMaFit", lmafit, "subspace-iteration", {})]
        for label, paper, method, settings in runs:
            results = report.trials(instances, method, initial="random", **settings)
            report.row(n, k, label, paper, report.iterations(results), report.errors(results))
            curves.setdefault(f"n = {n}, k = {k}", {})[label] = results
    return report.convergence_plot(curves)


def table_2(options):
    """Noise of relative size ε, at n = 8000, k = 20 and oversampling 3."""
    report.header("ε", "paper", "iterations", "paper", "error / ε", "paper", "residual / ε")
    curves = {}
    for place, (noise, (steps, error, residual)) in enumerate(TABLE_2.items()):
        instances = (
            low_rank(8000, 8000, 20, noise=noise, random_state=len(TABLE_2) * seed + place)
            for seed in report.seeds(options, 1)
        )
        results = report.trials(instances, "lrgeomcg", initial="random", stagnation=STAGNATION)
        errors = report.span([r.error / noise for r in results], ".2f")
        residuals = [r.residuals[-1] / noise for r in results]
        ours = report.iterations(results), error, errors, residual, report.span(residuals, ".2f")
        report.row(f"{noise:g}", steps, *ours)
        curves[f"ε = {noise:g}"] = results
    return report.convergence_plot({"LRGeomCG under noise": curves})


def function_29(seed, n=8000):
    """Two equally large samples of 1 / (1 + (x − y)²) on the unit square."""
    cells = low_rank(n, n, 20, oversampling=16, random_state=seed).observations
    values = 1 / (1 + ((cells.rows - cells.columns) / (n - 1)) ** 2)
    return mc.Observations(cells.rows, cells.columns, values, (n, n)).split(0.5, random_state=seed)


def homotopy(options):
    """Function (29) at n = 8000: the relative error on other entries. The paper has a figure."""
    ranks = 2, 4, 6, 8, 10
    errors = {name: {rank: [] for rank in ranks} for name in ("homotopy", "random start")}
    for seed in report.seeds(options, 1):
        train, test = function_29(seed)
        settings = {"method": "lrgeomcg", "stagnation": STAGNATION, "random_state": seed}
        grown = "random"
        for rank in ranks:
            grown = mc.complete(train, rank, homotopy=True, initial=grown, **settings)
            direct = mc.complete(train, rank, initial="random", max_iterations=500, **settings)
            for by_rank, fit in zip(errors.values(), (grown, direct), strict=True):
                by_rank[rank].append(fit.rmse(test) / np.sqrt(np.mean(test.values**2)))
    report.header("rank", *errors)
    for rank in ranks:
        report.row(rank, *(report.span(by_rank[rank]) for by_rank in errors.values()))
    figure, (axes,) = report.panels(1)
    for name, by_rank in errors.items():
        axes.semilogy(ranks, np.median(list(by_rank.values()), axis=1), "o-", label=name)
    axes.set(title="LRGeomCG on function (29)", xlabel="rank", ylabel="relative error")
    axes.legend()
    return figure
