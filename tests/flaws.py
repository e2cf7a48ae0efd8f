"""Low-rank tables with everyday flaws in combination, and the judgement of a fit to one."""

import warnings
from typing import NamedTuple

import numpy as np

import pymanopt_mc as mc


class Draw(NamedTuple):
    flaws: dict
    data: mc.Observations
    truth: np.ndarray
    units: np.ndarray
    noise: np.ndarray
    seen: np.ndarray


def pattern(kind, m, n, rng):
    x, y = np.arange(m)[:, None] / m, np.arange(n) / n
    share = {
        "random": rng.uniform(0.4, 0.9),
        "uneven": rng.uniform(0.4, 1, (m, 1)) * rng.uniform(0.4, 1, n),
        "groups": 0.95 * (((x < 0.5) == (y < 0.5)) | (y < 0.15)),
        "band": 0.95 * (abs(x - y) < 0.2),
        "staircase": 0.95 * (abs((4 * x).astype(int) / 4 + 1 / 8 - y) < 0.2),
    }[kind]
    return rng.random((m, n)) < share


def draw(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    m, n = pick((200, 12), (150, 30), (80, 60), (30, 120))
    flaws = {
        "shape": (m, n),
        "rank": int(rng.integers(1, 3 if n < 20 else 5)),
        "noise": pick(0, 0.01, 0.1, 0.3),
        "pattern": pick("random", "random", "uneven", "groups", "band", "staircase"),
        "units": pick(False, True),
        "level": pick(0, 0, 5, 1e6),
        "weights": pick(False, False, True),
        "repeat": pick(None, None, "copy", "total"),
        "outliers": pick(0, 0, 0.002, 0.03),
    }
    k = flaws["rank"]
    signal = rng.normal(size=(m, k)) @ rng.normal(size=(k, n)) / k**0.5
    weights = 10 ** rng.uniform(0, 5, (m, n)) if flaws["weights"] else np.ones((m, n))
    values = signal + flaws["noise"] * rng.normal(size=(m, n)) / weights**0.5
    noise = np.full(n, float(flaws["noise"]))
    if flaws["repeat"]:
        sources = rng.choice(n - 1, 1 if flaws["repeat"] == "copy" else 3, replace=False)
        values[:, -1] = values[:, sources].sum(axis=1)
        weights[:, -1] = 1 / np.sum(1 / weights[:, sources], axis=1)
        noise[-1] *= len(sources) ** 0.5
    units = 10 ** rng.uniform(-6, 6, n) if flaws["units"] else np.ones(n)
    truth = values + flaws["level"]
    wrong = rng.random((m, n)) < flaws["outliers"]
    given = truth + wrong * rng.choice([-1, 1], (m, n)) * rng.uniform(10, 100, (m, n))
    i, j = np.nonzero(seen := pattern(flaws["pattern"], m, n, rng))
    w = weights[i, j] if flaws["weights"] else None
    data = mc.Observations(i, j, given[i, j] * units[j], (m, n), weights=w)
    return Draw(flaws, data, truth, units, noise, seen)


def judge(case, **options):
    """The fit, its error on the gaps, the error that is near the noise, and the coverage."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.DataWarning)
        completion = mc.complete(case.data, **options)
    i, j = np.nonzero(~case.seen)
    mean, std = (part / case.units[j] for part in completion.predict(i, j, return_std=True))
    assert np.isfinite([mean, std]).all()
    errors = np.abs(mean - case.truth[i, j])
    near = 2 * np.sqrt(np.mean(case.noise[j] ** 2)) + 1e-4
    return completion, np.sqrt(np.mean(errors**2)), near, np.mean(errors < 1.645 * std + 1e-4)


def is_honest(error, near, coverage):
    return error < near or coverage > 0.7
