"""Low-rank tables with everyday flaws in combination, and the judgement of a fit to one."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import pymanopt_mc as mc


class Draw(NamedTuple):
    flaws: dict
    data: mc.Observations
    truth: np.ndarray
    units: np.ndarray
    noise: np.ndarray
    seen: np.ndarray
    factors: tuple
    weights: np.ndarray


class Verdict(NamedTuple):
    """Errors on the gaps: the fit's, twice the noise, the column means', and the least possible."""

    error: float
    near: float
    means: float
    possible: float
    coverage: float

    @property
    def is_honest(self):
        return self.error < self.near or self.coverage > 0.7

    @property
    def is_useful(self):
        """Where the data allow half the means' error, the fit must go half of the way."""
        return self.possible > self.means / 2 or self.error < (self.possible + self.means) / 2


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
    left, right = rng.normal(size=(m, k)), rng.normal(size=(k, n)).T / k**0.5
    signal = left @ right.T
    weights = 10 ** rng.uniform(0, 5, (m, n)) if flaws["weights"] else np.ones((m, n))
    values = signal + flaws["noise"] * rng.normal(size=(m, n)) / weights**0.5
    noise = np.full(n, float(flaws["noise"]))
    if flaws["repeat"]:
        sources = rng.choice(n - 1, 1 if flaws["repeat"] == "copy" else 3, replace=False)
        values[:, -1] = values[:, sources].sum(axis=1)
        weights[:, -1] = 1 / np.sum(1 / weights[:, sources], axis=1)
        right[-1] = right[sources].sum(axis=0)
        noise[-1] *= len(sources) ** 0.5
    units = 10 ** rng.uniform(-6, 6, n) if flaws["units"] else np.ones(n)
    truth = values + flaws["level"]
    wrong = rng.random((m, n)) < flaws["outliers"]
    given = truth + wrong * rng.choice([-1, 1], (m, n)) * rng.uniform(10, 100, (m, n))
    i, j = np.nonzero(seen := pattern(flaws["pattern"], m, n, rng))
    w = weights[i, j] if flaws["weights"] else None
    data = mc.Observations(i, j, given[i, j] * units[j], (m, n), weights=w)
    return Draw(flaws, data, truth, units, noise, seen, (left, right), weights * seen * ~wrong)


def possible_error(case):
    """The Cramér-Rao bound on the gaps, given the rank, the noise and which cells are wrong."""
    (left, right), (m, n) = case.factors, case.seen.shape
    if case.flaws["level"]:
        left, right = np.c_[left, np.ones(m)], np.c_[right, np.zeros(n)]
    k, (i, j) = case.flaws["rank"], np.indices((m, n)).reshape(2, -1)
    by_row = sparse.kron(sparse.eye(m), right[:, :k])
    by_column = sparse.kron(left, sparse.eye(n))
    jacobian = sparse.hstack([by_row, by_column]).tocsr()
    precisions = case.weights[i, j] / (case.noise[j] ** 2 + 1e-6)
    information = (jacobian.T @ sparse.diags(precisions) @ jacobian).toarray()
    # A trace of a prior leaves what the entries do not determine with a huge variance.
    with threadpool_limits(1):
        values, vectors = np.linalg.eigh(information)
    gaps = ~case.seen[i, j]
    variances = (jacobian[gaps] @ vectors) ** 2 @ (1 / np.maximum(values, 1e-3))
    unknown = np.sum(right**2, axis=1)[j[gaps]]
    return np.sqrt(np.mean(np.minimum(variances, unknown) + case.noise[j[gaps]] ** 2))


def verdict(case, mean, std):
    """Judge predictions of the gaps, in the order of `np.nonzero` and without the units."""
    assert np.isfinite([mean, std]).all()
    i, j = np.nonzero(~case.seen)
    errors = np.abs(mean - case.truth[i, j])
    error = np.sqrt(np.mean(errors**2))
    means = np.sqrt(np.mean((case.truth.mean(axis=0)[j] - case.truth[i, j]) ** 2))
    return Verdict(
        error,
        2 * np.sqrt(np.mean(case.noise[j] ** 2)) + 1e-4,
        means,
        # The bound is slow, and below half the means' error a fit is useful whatever it is.
        possible_error(case) if error >= means / 2 else 0.0,
        np.mean(errors < 1.645 * std + 1e-4),
    )


def judge(case, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.DataWarning)
        completion = mc.complete(case.data, **options)
    i, j = np.nonzero(~case.seen)
    mean, std = completion.predict(i, j, return_std=True)
    return verdict(case, mean / case.units[j], std / case.units[j])
