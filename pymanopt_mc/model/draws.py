"""The linear model's draws for multiple imputation: joint, and with its parameters drawn too."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.contract import NewData
from pymanopt_mc.model.factor import Factor
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.sampling import Indices, blocks
from pymanopt_mc.sampling.convert import possibly_empty


def _errors(factor: Factor, rng: np.random.Generator) -> Matrix:
    """A draw of each row's error."""
    noise, (m, k) = rng.standard_normal(factor.mean.shape), factor.mean.shape
    if factor.covariance.shape[1] == k:
        return np.asarray(noise * np.sqrt(factor.covariance))
    for at in np.array_split(np.arange(m), m * k * k // 2**21 + 1):
        values, vectors = np.linalg.eigh(blocks.unpack(factor.covariance[at], k))
        noise[at] = np.einsum("iab,ib->ia", vectors, np.sqrt(values.clip(0)) * noise[at])
    return noise * factor.prior.free


def linear_draws(
    model: Posterior, table: Matrix, rows: Indices, rng: np.random.Generator
) -> Iterator[Matrix]:
    """Draw the columns' factors, then each row's given those, then the noise."""
    if model.implicit is not None:
        raise ValueError("a model of clicks ranks the cells, and has no distribution to draw from")
    (m, n), new = table.shape, NewData(possibly_empty(table), 0, np.arange(table.shape[1]))

    def given(H: Matrix) -> Posterior:
        columns = model.columns._replace(mean=H, covariance=np.zeros_like(H))
        return replace(model, columns=columns, samples=None).fold_in(new)

    # A fitted row also owes its mean to its features and its weights.
    own = (model.rows.mean[rows] - given(model.columns.mean).rows.mean[:-1]) * (rows >= 0)[:, None]
    while True:
        H = model.columns.mean + _errors(model.columns, rng)
        if model.samples is not None:
            weights = rng.standard_normal(model.samples[1].shape[1:2])
            H += np.einsum("jsk,s->jk", model.samples[1], weights / np.sqrt(len(weights)))
        drawn = given(H)
        G = (drawn.rows.mean + _errors(drawn.rows, rng))[:-1] + own
        noise = np.sqrt(drawn.likelihood.noise(np.arange(m)[:, None], np.arange(n)))
        yield (G @ H[:-1].T + noise * rng.standard_normal((m, n))) * model.units[:-1]
