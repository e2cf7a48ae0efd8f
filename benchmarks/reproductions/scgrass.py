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
# method: its NMAE in Table 1, by rank.
TABLE_1 = {
    "scgrass": {5: 0.1588, 7: 0.1584},
    "subspace-iteration": {5: 0.1588, 7: 0.1581},
    "lrgeomcg": {5: 0.1591, 7: 0.1584},
    "rtrmc": {5: 0.1588, 7: 0.1583},
}
USERS, RATING_RANGE = 4000, 20
# The paper stops at an RMSE change of 1e-4, and the RMSE is about 4.
STAGNATION = 2.5e-5


def metrics(options):
    """5000 × 5000 at rank 5, to 1e-8. In the paper scaling gains little, then much."""
    cases = (
        (
            title,
            [
                low_rank(5000, 5000, 5, oversampling=5, condition=condition, random_state=seed)
                for seed in report.seeds(options)
            ],
        )
        for title, condition in (("Gaussian factors", None), ("condition 5", 5))
    )
    return report.compare(cases, METRICS, tolerance=1e-8, max_iterations=150)


def withhold(ratings, rng):
    """Draw the users, and hide two ratings of each."""
    table = ratings[rng.choice(len(ratings), USERS, replace=False)]
    hidden = np.argsort(rng.random(table.shape) + np.isnan(table), axis=1)[:, :2]
    cells = np.arange(USERS)[:, None], hidden
    truth = table[cells]
    table[cells] = np.nan
    return mc.as_observations(table), cells, truth


def jester(options):
    """Table 1: NMAE on two hidden ratings of each of 4000 users; the paper has 100 draws."""
    entries = datasets.jester(options.data)
    ratings = np.full(entries.shape, np.nan)
    ratings[entries.rows, entries.columns] = entries.values
    draws = [withhold(ratings, np.random.default_rng(seed)) for seed in report.seeds(options, 10)]
    report.header("method", "rank", "paper", "mean NMAE", "range")
    for method, by_rank in TABLE_1.items():
        for rank, paper in by_rank.items():
            scores = []
            for train, cells, truth in draws:
                fit = mc.complete(train, rank, method=method, stagnation=STAGNATION)
                scores.append(np.mean(np.abs(fit.predict(*cells) - truth)) / RATING_RANGE)
            report.row(method, rank, paper, f"{np.mean(scores):.4f}", report.span(scores, ".4f"))
