"""Ngo and Saad, NIPS 2012, Section 5."""

import datasets
import numpy as np

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank
from reproductions import report

METRICS = {
    f"{metric}, {name}": ("scgrass", {"metric": metric, "beta_rule": rule, "core": "exact"})
    for name, rule in (("CG", "PolakRibiere"), ("steepest", "SteepestDescent"))
    for metric in ("scaled", "canonical")
} | {"scaled, CG, relaxed core": ("scgrass", {})}
COMPARED = {
    "ScGrass-CG": ("scgrass", {}),
    "LMaFit": report.lmafit(),
    "Riemann-CG": ("lrgeomcg", {}),
    "RTRMC2": ("rtrmc", {}),
}
# rank: Table 1's NMAE, of the methods above and then of the regularised CG.
JESTER = {5: (0.1588, 0.1588, 0.1591, 0.1588, 0.1588), 7: (0.1584, 0.1581, 0.1584, 0.1583, 0.1584)}
MOVIELENS = {
    5: (0.1808, 0.1828, 0.1781, 0.1884, 0.1758),
    7: (0.1832, 0.1836, 0.1817, 0.2298, 0.1787),
}
USERS = 4000
# The paper stops at this change of the RMSE. It gives no λ, so held-out entries choose one.
LEAST_CHANGE, LAMBDAS = 1e-4, (1e-5, 1e-4, 1e-3, 1e-2)


def _instances(options, condition):
    n = report.size(options, 5000, 1200)
    return [
        low_rank(n, n, 5, oversampling=5, condition=condition, random_state=seed)
        for seed in report.seeds(options)
    ]


def metrics(options):
    """Figure 1, to a residual of 1e-8. In the paper scaling gains little, then much."""
    conditions = ("Gaussian factors", None), ("condition 5", 5)
    cases = ((title, _instances(options, condition)) for title, condition in conditions)
    return report.compare(cases, METRICS, tolerance=1e-8, max_iterations=150)


def others(options):
    """Figure 2. In the paper RTRMC2 takes the fewest steps, or on an uneven spectrum ScGrass."""
    report.header("case", "method", "iterations", "error")
    for title, condition in ("Gaussian factors", None), ("condition 5", 5), ("condition 20", 20):
        instances = _instances(options, condition)
        starts = [report.svd_start(instance.observations, 5) for instance in instances]
        for label, (method, own) in COMPARED.items():
            settings = own | {"tolerance": 1e-8, "max_iterations": 200}
            results = [
                report.trials([instance], method, initial=start, **settings)[0]
                for instance, start in zip(instances, starts, strict=True)
            ]
            report.row(title, label, report.iterations(results), report.errors(results))


def withhold(ratings, rng):
    """Draw the users, and hide two ratings of each."""
    table = ratings[rng.choice(len(ratings), USERS, replace=False)]
    hidden = np.zeros(table.shape, bool)
    drawn = np.argsort(rng.random(table.shape) + np.isnan(table), axis=1)[:, :2]
    np.put_along_axis(hidden, drawn, True, axis=1)
    return [mc.as_observations(np.where(gone, np.nan, table)) for gone in (hidden, ~hidden)]


def _nmae(train, test, rank, span, method, **settings):
    rms = np.sqrt(np.mean(train.values**2))
    stop = report.until_change(lambda residual: rms * residual, LEAST_CHANGE)
    fit = report.fit(
        train, rank, method, initial=report.svd_start(train, rank), callback=stop, **settings
    )
    return np.mean(np.abs(report.errors_on(fit, test))) / span


def _table_1(draws, span, papers):
    report.header("rank", "method", "paper", "NMAE")
    inner = draws[0][0].split(0.1)
    lam = min(
        LAMBDAS, key=lambda lam: _nmae(*inner, 5, span, "scgrass", core="exact", regularization=lam)
    )
    methods = COMPARED | {
        f"ScGrass-CG-Reg, λ = {lam:g}": ("scgrass", {"core": "exact", "regularization": lam})
    }
    for rank, figures in papers.items():
        for (label, (method, settings)), paper in zip(methods.items(), figures, strict=True):
            scores = [_nmae(*draw, rank, span, method, **settings) for draw in draws]
            report.row(rank, label, paper, report.mean(scores, ".4f"))


def jester(options):
    """Table 1: NMAE on two hidden ratings of each of 4000 users; the paper has 100 draws."""
    entries = datasets.jester(options.data)
    ratings = np.full(entries.shape, np.nan)
    ratings[entries.rows, entries.columns] = entries.values
    draws = [withhold(ratings, np.random.default_rng(seed)) for seed in report.seeds(options)]
    _table_1(draws, 20, JESTER)


def movielens(options):
    """Table 1, on ml-latest-small for MovieLens 100K: NMAE on half of the ratings."""
    entries = report.by_position(datasets.movielens(options.data))
    draws = [entries.split(0.5, random_state=seed) for seed in report.seeds(options)]
    _table_1(draws, 4.5, report.size(options, MOVIELENS, {5: MOVIELENS[5]}))
