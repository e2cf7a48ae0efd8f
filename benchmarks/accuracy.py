"""How well `mc.complete(data)` does with default settings, beside tuned peers."""

import argparse
import itertools
import warnings

import datasets
import numpy as np
import peers
from report import rms, show
from threadpoolctl import threadpool_limits

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank

Z_90 = 1.6449


def fits(instances, rank=None, **options):
    """The error and the rank of each fit."""
    completions = ((each, mc.complete(each.observations, rank, **options)) for each in instances)
    return np.array(
        [(each.error(completion), completion.rank) for each, completion in completions]
    ).T


def conditioning(_):
    for condition, rank in itertools.product([1, 1e2, 1e4, 1e6, 1e8, 1e10], [10, None]):
        draws = (low_rank(5000, 5000, 10, condition=condition, random_state=s) for s in range(10))
        errors, ranks = fits(draws, rank)
        good = np.sum((errors < 1e-10) & (ranks == 10))
        case = f"5000², rank 10 {'given' if rank else 'found'}, OS 3, κ = {condition:g}"
        show(case, f"{good} of 10, worst {errors.max():.1e}", "10 below 1e-10", good == 10)
    options = {"oversampling": 1.5, "condition": 1e10}
    errors, _ = fits((low_rank(1000, 1000, 30, **options, random_state=s) for s in range(5)), 30)
    case, worst = "1000², rank 30, OS 1.5, κ = 1e10", errors.max()
    show(case, f"worst of 5: {worst:.1e}", "below 1e-10", worst < 1e-10)


def scarcity(_):
    for oversampling, condition in itertools.product([1.5, 1.4, 1.3, 1.2], [10, 1e5]):
        options = {"oversampling": oversampling, "condition": condition, "least_entries": 5}
        draws = (low_rank(1000, 1000, 5, **options, random_state=s) for s in range(20))
        good = np.sum(fits(draws, 5)[0] < 1e-6)
        target = ("15 of 20", good >= 15) if oversampling == 1.5 else ()
        show(
            f"1000², rank 5, OS {oversampling}, κ = {condition:g}",
            f"{good} of 20 below 1e-6",
            *target,
        )


def scenarios(_):
    errors, ranks = fits(map(datasets.uneven_instance, range(3)))
    measured = f"worst of 3: {errors.max():.1e}, ranks {ranks.astype(int)}"
    show("RTRMC's uneven sampling", measured, "exact", errors.max() < 1e-10)
    for snr in 1, 10, 1e4:
        noise = snr**-0.5
        errors, ranks = fits(
            low_rank(5000, 5000, 10, oversampling=4, noise=noise, random_state=s) for s in range(3)
        )
        # The oracle's RMSE is the noise's over the root of the oversampling.
        ratio = errors.max() / (noise / 2)
        measured = f"ranks {ranks.astype(int)}, at most {ratio:.3f} × the oracle's RMSE"
        met = ratio <= 1.2 and (ranks == 10).all()
        show(f"RTRMC's noisy case, SNR {snr:g}", measured, "rank 10, 1.2 ×", met)


def noise(_):
    rng, ranks = np.random.default_rng(0), []
    for shape, share in [((200, 100), 0.7), ((2000, 2000), 0.02), ((5000, 50), 0.5)] * 10:
        table = np.where(rng.random(shape) < share, 3 + rng.normal(size=shape), np.nan)
        ranks.append(mc.complete(table).rank)
    measured = f"no component in {ranks.count(0)} of {len(ranks)}"
    show("pure noise", measured, "none", not any(ranks))


# Each grid is scored on the held-out entries themselves, which favours the peer.
RATINGS = {
    "Jester": (datasets.jester, 0.015, [200, 300, 400, 550, 750], [0.1, 0.2, 0.4]),
    "ml-latest-small": (datasets.movielens, 0.015, [8, 10, 12, 14, 17, 22], [0.1, 0.15, 0.2]),
    "FilmTrust": (datasets.filmtrust, 0.0, [8, 10, 12, 14, 17, 22], [0.1, 0.15, 0.2]),
}


def by_position(observations):
    o = observations
    return mc.Observations(o.rows, o.columns, o.values, o.shape)


def ratings(arguments):
    for name, (load, margin, penalties, scaled) in RATINGS.items():
        train, test = by_position(load(arguments.data)).split(0.1, random_state=arguments.split)
        data, completion = peers.triplets(train), mc.complete(train)

        def score(predict, test=test):
            return rms(predict(test.rows, test.columns) - test.values)

        grid = [(p, False) for p in penalties] + [(p, True) for p in scaled]
        cmfrec, best = min((score(peers.cmfrec_ratings(data, *each)), each) for each in grid)
        surprise = score(peers.surprise_ratings(data))
        # Surprise's default rate suits ratings from 1 to 5, so others are reported too.
        settings = [(0.001, 0.1), (0.01, 0.1), (0.001, 0.4)]
        tuned = min(score(peers.surprise_ratings(data, lr_all=r, reg_all=p)) for r, p in settings)
        ours = completion.rmse(test)
        lead = 1 - ours / min(cmfrec, surprise)
        measured = (
            f"{ours:.4f} at rank {completion.rank}; cmfrec {cmfrec:.4f} (λ = {best[0]:g}"
            f"{', scaled' * best[1]}), Surprise {surprise:.4f}; {lead:.2%} ahead"
        )
        show(name, measured, f"{margin:.1%} ahead", lead > margin)
        show(f"{name}, Surprise tuned too", f"{tuned:.4f}; {1 - ours / tuned:.2%} ahead")
        mean, deviation = completion.predict(test.rows, test.columns, return_std=True)
        covered = np.mean(np.abs(test.values - mean) < Z_90 * deviation)
        show(f"{name}, 90% intervals", f"cover {covered:.1%}", "86 to 94%", 0.86 <= covered <= 0.94)


# On matrices this small, BLAS threads only slow the imputers down.
@threadpool_limits.wrap(limits=1, user_api="blas")
def tables(_):
    from sklearn import datasets as bundled
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer, KNNImputer

    # Where columns differ in unit, errors are in their standard deviations.
    cases = {
        "fertility": (datasets.fertility(), False),
        "breast cancer": (bundled.load_breast_cancer().data, True),
        "wine": (bundled.load_wine().data, True),
        "digits": (bundled.load_digits().data, False),
    }
    for name, (table, has_units) in cases.items():
        units, errors = table.std(axis=0) if has_units else np.ones(table.shape[1]), []
        for seed in range(5):
            test = mc.as_observations(table).split(0.2, random_state=seed)[1]
            cells, data = (test.rows, test.columns), table.copy()
            data[cells] = np.nan

            def score(filled, cells=cells, table=table, units=units):
                return rms(((filled - table) / units)[cells])

            # Each peer gets the raw and the standardised table.
            results = [score(mc.complete(data).fill(data))]
            for imputer, unit in itertools.product([IterativeImputer, KNNImputer], [1.0, units]):
                results.append(
                    score(imputer(keep_empty_features=True).fit_transform(data / unit) * unit)
                )
            errors.append(results)
        ours, *others = np.mean(errors, axis=0)
        iterative, neighbours = min(others[:2]), min(others[2:])
        measured = f"{ours:.3f}; IterativeImputer {iterative:.3f}, KNNImputer {neighbours:.3f}"
        target = () if name == "digits" else ("no worse than IterativeImputer", ours <= iterative)
        show(f"{name}, mean of 5 splits", measured, *target)


def camera(_):
    image, scores = datasets.camera(), []
    for seed in range(3):
        data = np.where(np.random.default_rng(seed).random(image.shape) < 0.5, image, np.nan)
        scores.append(20 * np.log10(255 / rms(mc.complete(data).fill(data) - image)))
    measured = f"{min(scores):.2f} to {max(scores):.2f} dB in 3 draws"
    show("camera, half hidden", measured, "27.9 dB", min(scores) >= 27.9)


if __name__ == "__main__":
    parts = {
        f.__name__: f for f in (conditioning, scarcity, scenarios, noise, ratings, tables, camera)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--split", type=int, default=0, help="the seed that splits the ratings")
    datasets.add_data_option(parser)
    arguments = parser.parse_args()
    # Empty rows, scarce entries and the peers' iteration limits are all expected here.
    warnings.simplefilter("ignore", UserWarning)
    print("| case | measured | target | |\n|---|---|---|---|")
    for name in arguments.only:
        parts[name](arguments)
