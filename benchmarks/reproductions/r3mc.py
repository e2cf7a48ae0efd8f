"""Li, Zhao, Lin and Chang, CVPR 2015, Section 5."""

import datasets
import numpy as np

from pymanopt_mc.synthetic import low_rank
from reproductions import report

METHODS = {
    "A-R3MC1": ("a-r3mc", {}),
    "R3MC1": ("r3mc", {}),
    "A-R3MC2": ("a-r3mc", {"beta_rule": "FletcherReeves"}),
    "R3MC2": ("r3mc", {"beta_rule": "FletcherReeves"}),
}
OTHERS = {
    "R3MC": ("r3mc", {"step": "linearized"}),
    "LRGeomCG": ("lrgeomcg", {}),
    "RTRMC": ("rtrmc", {"max_iterations": 30}),
    "ScGrass-CG": ("scgrass", {}),
    "LMaFit": report.lmafit(),
}
# rank: Table 1's cost and test MSE of A-R3MC, and then of the others in their order.
TABLE_1 = {
    6: "0.5725/0.6573 0.5734/0.6572 0.5736/0.6577 0.5854/0.6655 0.5899/0.6626 0.7527/0.7897",
    10: "0.5228/0.6561 0.5258/0.6560 0.5265/0.6571 0.5793/0.6948 0.5609/0.6696 0.7499/0.8094",
}
# The paper stops at a cost of 1e-10 and gives no scale; at unit RMS that is this residual.
SETTINGS = {"initial": "random", "tolerance": 1e-5, "max_iterations": 500}


def _case(shape, oversampling, condition, seeds):
    instances = [
        low_rank(*shape, 10, oversampling=oversampling, condition=condition, random_state=seed)
        for seed in seeds
    ]
    return f"{shape[0]} × {shape[1]}, OS {oversampling}, condition {condition:g}", instances


def square(options):
    """Figure 4 (a) to (d). In the paper A-R3MC leads, and A-R3MC2 converges in every case."""
    settings = [(3, 100), (3, 1e5), *report.size(options, [(3, 1e10)], []), (2.1, 100)]
    n = report.size(options, 5000, 1000)
    cases = (_case((n, n), *pair, report.seeds(options)) for pair in settings)
    return report.compare(cases, METHODS, **SETTINGS)


def large(options):
    """Figure 4 (e) to (g). In the paper A-R3MC1's lead grows with n."""
    n, conditions = report.size(options, (200_000, (100, 1e5, 1e10)), (10_000, (100,)))
    cases = (_case((n, n), 3, c, report.seeds(options)) for c in conditions)
    methods = {name: own for name, own in METHODS.items() if options.full or name.endswith("1")}
    return report.compare(cases, methods, **SETTINGS | _limit(options))


def rectangular(options):
    """Figure 4 (h). In the paper A-R3MC leads with either rule."""
    shape = report.size(options, (100_000, 1000), (10_000, 100))
    case = _case(shape, 2.1, 100, report.seeds(options))
    return report.compare([case], METHODS, **SETTINGS | _limit(options))


def _limit(options):
    return {} if options.full else {"max_iterations": 150}


def others(options):
    """Figure 5. In the paper only A-R3MC2 converges, and A-R3MC1 comes second."""
    sizes = report.size(options, [(5000, 1e4), (10_000, 1e6)], [(1000, 1e4)])
    cases = (_case((n, n), 3, condition, report.seeds(options)) for n, condition in sizes)
    methods = {name: METHODS[name] for name in ("A-R3MC1", "A-R3MC2")} | OTHERS
    return report.compare(
        cases, methods, **SETTINGS | {"max_iterations": report.size(options, 1000, 300)}
    )


def ratings(options):
    """Table 1, on ml-latest-small for MovieLens 10M: the last cost, and the least test MSE."""
    entries = datasets.movielens(options.data)
    report.header("rank", "method", "paper", "cost", "test MSE")
    limit = report.size(options, 500, 150)
    for rank in report.size(options, (6, 10), (6,)):
        methods = {"A-R3MC": METHODS["A-R3MC1"]} | OTHERS
        papers = TABLE_1[rank].split()
        for (label, (method, own)), paper in zip(methods.items(), papers, strict=True):
            scores, settings = [], {"initial": "random", "max_iterations": limit} | own
            for seed in report.seeds(options):
                train, test = entries.split(0.1, random_state=seed)
                history = report.fit(
                    train, rank, method, validation=test, random_state=seed, **settings
                ).history
                cost = history["residual"][-1] ** 2 * np.mean(train.values**2)
                scores.append((cost, history["validation_rmse"].min() ** 2))
            report.row(
                rank, label, paper, *(report.mean(each, ".3f") for each in np.transpose(scores))
            )
