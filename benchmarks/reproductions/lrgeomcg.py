"""Vandereycken, SIAM J. Optim. 23(2), 2013, extended version, Section 5."""

import numpy as np

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank
from reproductions import report

# (n, k): the iterations of LRGeomCG and of LMaFit.
TABLE_1 = {
    (1000, 40): (54.5, 133),
    (8000, 10): (121, 518),
}
TABLE_1_LARGE = {
    (2000, 40): (61.3, 175),
    (4000, 40): (66.7, 191),
    (8000, 20): (86.5, 297),
    (8000, 30): (76.1, 232),
    (8000, 40): (71.7, 211),
    (8000, 50): (67.7, 194),
    (8000, 60): (66.1, 186),
    (16_000, 40): (75.4, 222),
    (32_000, 40): (79.1, 233),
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
    """Table 1: iterations to a residual of 1e-12 at oversampling 3, from a random start."""
    report.header("n", "k", "method", "paper", "iterations", "error")
    curves = {}
    for (n, k), (geometric, lmafit) in (TABLE_1 | (TABLE_1_LARGE if options.full else {})).items():
        instances = [low_rank(n, n, k, random_state=seed) for seed in report.seeds(options)]
        runs = {
            "LRGeomCG": (geometric, "lrgeomcg", {"max_iterations": 300}),
            "with Powell's restart": (geometric, "lrgeomcg", {"faithful": False}),
            "LMaFit": (lmafit, *report.lmafit()),
        }
        if n > 1000 and not options.full:
            del runs["LMaFit"]
        for label, (paper, method, settings) in runs.items():
            results = report.trials(instances, method, initial="random", **settings)
            report.row(n, k, label, paper, report.iterations(results), report.errors(results))
            curves.setdefault(f"n = {n}, k = {k}", {})[label] = results
    return report.convergence_plot(curves)


def hybrid(options):
    """Figure 5: I steps of LMaFit first. In the paper β then soon settles near 0.4."""
    n, k = report.size(options, 16_000, 1000), 40
    instances, curves = [low_rank(n, n, k, random_state=s) for s in report.seeds(options)], {}
    report.header("I", "CG iterations", "later steps with β = 0", "median of the last 20 β")
    for steps in 0, 10, 20, 40:
        results = curves[f"I = {steps}"] = report.trials(instances, "lrgeomcg", hybrid=steps)
        betas = [result.betas[steps + 1 :] for result in results]
        report.row(
            steps,
            report.mean([len(each) for each in betas], ".0f"),
            report.span([np.sum(each[1:] == 0) for each in betas], "d"),
            report.span([np.median(each[-20:]) for each in betas], ".2f"),
        )
    return report.convergence_plot({f"The hybrid at n = {n}": curves})


def oversampling(options):
    """Figure 6, at n = 1000 and k = 10: the residual's factor per step, after the tenth."""
    methods = {"LRGeomCG": ("lrgeomcg", {}), "LMaFit": report.lmafit(initial="random")}
    report.header("OS", *methods)
    for ratio in report.size(options, (1.5, 2, 3, 5, 8, 11, 15), (2, 3, 5, 8, 15)):
        instances = [
            low_rank(1000, 1000, 10, oversampling=ratio, random_state=seed)
            for seed in report.seeds(options)
        ]
        cells, limit = [], report.size(options, 4000, 500)
        for method, settings in methods.values():
            results = report.trials(instances, method, max_iterations=limit, **settings)
            factors = [
                (r[-1] / r[10]) ** (1 / (len(r) - 11)) if converged else 1.0
                for r, converged, *_ in results
            ]
            cells.append(report.span(factors, ".2f"))
        report.row(ratio, *cells)


def table_2(options):
    """Table 2: noise of relative size ε, at k = 20 and oversampling 3."""
    report.header("ε", "paper", "iterations", "paper", "error / ε", "paper", "residual / ε")
    curves, n = {}, report.size(options, 8000, 2000)
    for place, (noise, (steps, error, residual)) in enumerate(TABLE_2.items()):
        instances = (
            low_rank(n, n, 20, noise=noise, random_state=len(TABLE_2) * seed + place)
            for seed in report.seeds(options)
        )
        results = report.trials(instances, "lrgeomcg", stagnation=STAGNATION)
        errors = report.span([r.error / noise for r in results], ".2f")
        residuals = [r.residuals[-1] / noise for r in results]
        ours = report.iterations(results), error, errors, residual, report.span(residuals, ".2f")
        report.row(f"{noise:g}", steps, *ours)
        curves[f"ε = {noise:g}"] = results
    return report.convergence_plot({"LRGeomCG under noise": curves})


def function_29(seed, n):
    """Two equally large samples of 1 / (1 + (x − y)²) on the unit square."""
    cells = low_rank(n, n, 20, oversampling=16, random_state=seed).observations
    values = 1 / (1 + ((cells.rows - cells.columns) / (n - 1)) ** 2)
    return mc.Observations(cells.rows, cells.columns, values, (n, n)).split(0.5, random_state=seed)


def homotopy(options):
    """Figure 8: the relative error on other entries of function (29)."""
    ranks = 2, 4, 6, 8, 10
    errors = {name: {rank: [] for rank in ranks} for name in ("homotopy", "random start")}
    for seed in report.seeds(options):
        train, test = function_29(seed, report.size(options, 8000, 1000))
        settings = {"stagnation": STAGNATION, "random_state": seed}
        grown = "random"
        for rank in ranks:
            grown = report.fit(train, rank, "lrgeomcg", homotopy=True, initial=grown, **settings)
            direct = report.fit(train, rank, "lrgeomcg", max_iterations=500, **settings)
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
