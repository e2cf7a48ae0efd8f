"""Mao, Xiong, Jiao, Feng and Yeung, IEEE Trans. Cybernetics, 2017, Section VI."""

import datasets
import numpy as np

import pymanopt_mc as mc
from pymanopt_mc.synthetic import Instance, low_rank
from reproductions import report

# n, then α: iterations.
TABLE_1 = {
    2000: {0.2: 87.2, 0: 105.6, 1: 138.6},
    4000: {0.2: 83.6, 0: 107.8, 1: 125.6},
    8000: {0.2: 93, 0: 99.8, 1: 120},
    16_000: {0.2: 98.2, 0: 107, 1: 114.8},
    32_000: {0.2: 110.8, 0: 144.6, 1: 128.2},
}
# The condition number, then α: iterations, and how many runs of five stopped short.
TABLE_2 = {
    10: {0.1: "75.4", 0: "63.2", 1: "250 (5)"},
    20: {0.1: "97", 0: "102.8", 1: "250 (5)"},
    30: {0.1: "82.4", 0: "113", 1: "250 (5)"},
    40: {0.1: "124.6 (1)", 0: "183.6 (3)", 1: "250 (5)"},
    50: {0.1: "120.4 (1)", 0: "192.2 (3)", 1: "250 (5)"},
}
METHODS = {f"α = {alpha}": ("riemsscrncg", {"alpha": alpha}) for alpha in (0.1, 0, 1)} | {
    "LRGeomCG": ("lrgeomcg", {}),
    "LMaFit": report.lmafit(),
    "ScGrassMC(EL)": ("scgrass", {}),
}
# The figures of those methods, in their order: the RMSE, and for Cameraman the PSNR and the error.
TABLE_3 = {
    "MovieLens": (0.971, 0.984, 1.079, 1.011, 1.028, 1.011),
    "Jester": (4.319, 4.353, 4.353, 4.556, 4.754, 4.655),
}
TABLE_4 = 29.18, 29.37, 18.67, 23.37, 24.36, 27.74
TABLE_5 = 5.9e-3, 3.0e-2, 2.1e-1, 6.2e-2, 6.6e-2, 7.2e-2
# The paper stops at a mean squared residual of 1e-20; on real data, at this residual or this fall
# of its square.
LEAST_RMS, TOLERANCE, LEAST_FALL = 1e-10, 1e-5, 1e-6


def trials(instances, method, **settings):
    rms = np.sqrt(np.mean(instances[0].observations.values ** 2))
    return report.trials(
        instances, method, tolerance=LEAST_RMS / rms, max_iterations=250, **settings
    )


def draw(options, n, condition=None, rank=10):
    """Oversampling 5. With a condition number, the largest singular value is 100."""
    instances = []
    for seed in report.seeds(options):
        instance = low_rank(n, n, rank, oversampling=5, condition=condition, random_state=seed)
        entries, (left, right) = instance.observations, instance.factors
        scale = 100 / np.linalg.norm(left[:, 0]) ** 2 if condition else 1.0
        scaled = mc.Observations(entries.rows, entries.columns, scale * entries.values, (n, n))
        instances.append(Instance(scaled, (scale * left, right)))
    return instances


def small(options):
    """Figure 3: 300 × 300 at rank 5. In the paper RiemSScRNCG takes the fewest iterations."""
    instances = draw(options, 300, rank=5)
    report.header("method", "iterations", "error")
    methods = {"α = 0.2": ("riemsscrncg", {"alpha": 0.2})} | dict(list(METHODS.items())[1:])
    for label, (method, settings) in methods.items():
        results = trials(instances, method, **settings)
        report.row(label, report.iterations(results), report.errors(results))


def _table(name, paper, instances_of):
    report.header(name, "α", "paper", "iterations", "error")
    curves = {}
    for value, counts in paper.items():
        instances = instances_of(value)
        for alpha, count in counts.items():
            results = trials(instances, "riemsscrncg", alpha=alpha)
            report.row(value, alpha, count, report.iterations(results), report.errors(results))
            curves.setdefault(f"{name} = {value}", {})[f"α = {alpha}"] = results
    return report.convergence_plot(curves)


def table_1(options):
    """Table I: Gaussian factors."""
    sizes = {n: counts for n, counts in TABLE_1.items() if options.full or n <= 4000}
    return _table("n", sizes, lambda n: draw(options, n))


def table_2(options):
    """Table II, which has n = 2000."""
    n = report.size(options, 2000, 1000)
    return _table("condition", TABLE_2, lambda condition: draw(options, n, condition))


def alpha_sweep(options):
    """Figure 4. In the paper α from 0.1 to 0.4 beats 0."""
    alphas, curves = (0, 0.1, 0.3, 0.6, 0.9), {}
    report.header("case", *(f"α = {alpha}" for alpha in alphas))
    for title, condition in ("Gaussian factors", None), ("condition 20", 20):
        instances = draw(options, report.size(options, 2000, 1000), condition)
        runs = curves[title] = {
            f"α = {a}": trials(instances, "riemsscrncg", alpha=a) for a in alphas
        }
        report.row(title, *map(report.iterations, runs.values()))
    return report.convergence_plot(curves)


def _real_fits(data, rank, limit, figures):
    """Each method's label, its figure in the paper, and its fit, all from the same start."""
    shared = {
        "initial": report.svd_start(data, rank),
        "tolerance": TOLERANCE,
        "max_iterations": limit,
    }
    for (label, (method, own)), paper in zip(METHODS.items(), figures, strict=True):
        stop = report.until_change(np.square, LEAST_FALL)
        yield label, paper, report.fit(data, rank, method, callback=stop, **shared, **own)


def ratings(options):
    """Table III, on ml-latest-small and Jester 1: RMSE on a fifth, at rank 10."""
    jester = datasets.jester(options.data)
    kept = jester.rows < (jester.shape[0] if options.full else 4000)
    sets = {
        "MovieLens": report.by_position(datasets.movielens(options.data)),
        "Jester": mc.Observations(jester.rows[kept], jester.columns[kept], jester.values[kept]),
    }
    report.header("set", "method", "paper", "RMSE")
    for name, entries in sets.items():
        scores, limit = {}, report.size(options, 500, 150)
        for seed in report.seeds(options):
            train, test = entries.split(0.2, random_state=seed)
            for label, paper, fit in _real_fits(train, 10, limit, TABLE_3[name]):
                scores.setdefault((label, paper), []).append(fit.rmse(test))
        for names, each in scores.items():
            report.row(name, *names, report.mean(each, ".3f"))


def _photograph(options):
    """The photograph and a rank for it, which the paper does not give."""
    step, rank = report.size(options, (1, 30), (2, 15))
    return datasets.camera()[::step, ::step], rank


def _pictures(options, truth, rank, hide, figures, score):
    """Print each method's scores over the masks, and show its result on the last."""
    scores = {}
    for seed in report.seeds(options):
        seen = mc.as_observations(np.where(hide(seed), np.nan, truth))
        fits = list(_real_fits(seen, rank, 300, figures))
        for label, paper, fit in fits:
            scores.setdefault((label, paper), []).append(fit.to_dense() - truth)
    report.header("method", "paper", "ours")
    for names, errors in scores.items():
        report.row(*names, score(errors))
    figure, panels = report.panels(len(METHODS))
    for axes, (label, _, fit) in zip(panels, fits, strict=True):
        axes.imshow(fit.to_dense(), cmap="gray", vmin=0, vmax=255)
        axes.set(title=label, xticks=[], yticks=[])
    return figure


def image(options):
    """Table IV, on scikit-image's camera for Cameraman: PSNR in dB with half the pixels hidden."""
    truth, rank = _photograph(options)

    def psnr(errors):
        return report.mean([10 * np.log10(255**2 / np.mean(E**2)) for E in errors], ".2f")

    return _pictures(
        options,
        truth,
        rank,
        lambda seed: np.random.default_rng(seed).random(truth.shape) < 0.5,
        TABLE_4,
        psnr,
    )


def inpainting(options):
    """Table V: the error under scratches. The paper's errors of 1e-4 need an image of low rank."""
    photograph, rank = _photograph(options)
    U, s, Vt = np.linalg.svd(photograph)
    truth, (i, j) = U[:, :rank] * s[:rank] @ Vt[:rank], np.indices(U.shape)

    def scratches(seed):
        return ((i + j + 17 * seed) % 97 < 5) | ((i - 2 * j + 29 * seed) % 131 < 6)

    def relative(errors):
        return report.span([np.linalg.norm(E) / np.linalg.norm(truth) for E in errors])

    return _pictures(options, truth, rank, scratches, TABLE_5, relative)
