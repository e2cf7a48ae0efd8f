"""How well `mc.complete(data)` does with default settings, on synthetic data and an image."""

import argparse
import itertools
import sys
import warnings
from pathlib import Path

import datasets
import numpy as np
from report import rms, show

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank


def fits(instances, rank=None, **options):
    """The error and the rank of each fit."""
    completions = ((each, mc.complete(each.observations, rank, **options)) for each in instances)
    return np.array(
        [(each.error(completion), completion.rank) for each, completion in completions]
    ).T


def conditioning(arguments):
    for condition, rank in itertools.product([1, 1e2, 1e4, 1e6, 1e8, 1e10], [10, None]):
        seeds = range(arguments.runs)
        draws = (low_rank(5000, 5000, 10, condition=condition, random_state=s) for s in seeds)
        errors, ranks = fits(draws, rank)
        good = np.sum((errors < 1e-10) & (ranks == 10))
        case = f"5000², rank 10 {'given' if rank else 'found'}, OS 3, κ = {condition:g}"
        show(case, f"{good} of {arguments.runs}, worst {errors.max():.1e}")
    options = {"oversampling": 1.5, "condition": 1e10}
    errors, _ = fits((low_rank(1000, 1000, 30, **options, random_state=s) for s in range(5)), 30)
    case, worst = "1000², rank 30, OS 1.5, κ = 1e10", errors.max()
    show(case, f"worst of 5: {worst:.1e}")


def scarcity(arguments):
    for oversampling, condition in itertools.product([1.5, 1.4, 1.3, 1.2], [10, 1e5]):
        good = silent = 0
        for seed in range(100, 100 + arguments.runs):
            instance = datasets.scarce_instance(1000, 5, oversampling, condition, seed)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                is_good = instance.error(mc.complete(instance.observations, 5)) < 1e-6
            good, silent = good + is_good, silent + (not (is_good or caught))
        measured = f"{good} of {arguments.runs} below 1e-6; {silent} others without a warning"
        show(f"1000², rank 5, OS {oversampling}, κ = {condition:g}", measured)


def scenarios(_):
    errors, ranks = fits(map(datasets.uneven_instance, range(3)))
    measured = f"worst of 3: {errors.max():.1e}, ranks {ranks.astype(int)}"
    show("RTRMC's uneven sampling", measured)
    for snr in 1, 10, 1e4:
        noise = snr**-0.5
        errors, ranks = fits(
            low_rank(5000, 5000, 10, oversampling=4, noise=noise, random_state=s) for s in range(3)
        )
        # The oracle's RMSE is the noise's over the root of the oversampling.
        ratio = errors.max() / (noise / 2)
        measured = f"ranks {ranks.astype(int)}, at most {ratio:.3f} × the oracle's RMSE"
        show(f"RTRMC's noisy case, SNR {snr:g}", measured)


def noise(_):
    rng, ranks = np.random.default_rng(0), []
    for shape, share in [((200, 100), 0.7), ((2000, 2000), 0.02), ((5000, 50), 0.5)] * 10:
        table = np.where(rng.random(shape) < share, 3 + rng.normal(size=shape), np.nan)
        ranks.append(mc.complete(table).rank)
    measured = f"no component in {ranks.count(0)} of {len(ranks)}"
    show("pure noise", measured)


def flawed(arguments):
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import flaws

    verdicts = [flaws.judge(flaws.draw(seed)) for seed in range(3000, 3000 + arguments.draws)]
    near, honest, useful = np.mean(
        [(each.error < each.near, each.is_honest, each.is_useful) for each in verdicts], axis=0
    )
    measured = f"{near:.1%} near the noise, {honest:.1%} honest, {useful:.1%} useful"
    show(f"{len(verdicts)} draws of flaws in combination", measured)


def camera(_):
    image, scores = datasets.camera(), []
    for seed in range(3):
        data = np.where(np.random.default_rng(seed).random(image.shape) < 0.5, image, np.nan)
        scores.append(20 * np.log10(255 / rms(mc.complete(data).fill(data) - image)))
    measured = f"{min(scores):.2f} to {max(scores):.2f} dB in 3 draws"
    show("camera, half hidden", measured)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (conditioning, scarcity, scenarios, noise, flawed, camera)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--draws", type=int, default=200, help="of flawed tables")
    parser.add_argument("--runs", type=int, default=10, help="of each synthetic case")
    arguments = parser.parse_args()
    # Empty rows and scarce entries are expected here.
    warnings.simplefilter("ignore", UserWarning)
    print("| case | measured |\n|---|---|")
    for name in arguments.only:
        parts[name](arguments)
