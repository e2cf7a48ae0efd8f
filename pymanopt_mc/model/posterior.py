"""A matrix as Gaussian factors: means to predict with, and covariances to say how well."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymanopt_mc.errors import check_memory
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import EPSILON, balance
from pymanopt_mc.sampling import Indices, Residual, Sampling, blocks

# The precision of a component that is fixed: it swamps any data, and its square is finite.
_FIXED = 1e150
# Numbers gathered at once when predicting, which stay in the cache.
_CHUNK = 2**16


class Prior(NamedTuple):
    """The normal distribution of a factor's rows. A component of variance zero is fixed."""

    mean: Vector
    variance: Vector

    def ridge(self, noise_variance: float) -> Vector:
        """The weight of each component's penalty, beside a sum of squared residuals."""
        free = self.variance > 0
        return np.where(free, noise_variance / np.where(free, self.variance, 1.0), _FIXED)


class Factor(NamedTuple):
    """One factor's rows. A last, extra row stands for any row without entries, so −1 finds it."""

    mean: Matrix
    covariance: Matrix
    prior: Prior

    @classmethod
    def of(
        cls, mean: Matrix, covariance: Matrix, prior: Prior, counts: Indices, blank: Vector
    ) -> "Factor":
        """Add the row `blank`, as uncertain as the prior, and give it to every empty row."""
        empty = np.append(counts == 0, True)
        mean, covariance = (np.vstack([rows, rows[:1]]) for rows in (mean, covariance))
        unknown = np.zeros(covariance.shape[1])
        unknown[blocks.diagonal_places(covariance, len(blank))] = prior.variance
        mean[empty], covariance[empty] = blank, unknown
        return cls(mean, covariance, prior)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Cell (i, j) is units[j] (G[i] · H[j] + noise), where G and H are the two factors.

    Attributes:
        rows: G.
        columns: H.
        units: What restores each column's scale, with an extra one as in `Factor`.
        column_noise: Each column's noise variance as a multiple of `noise_variance`; likewise.
        noise_variance: The variance, for an entry of weight 1, at which rows are inferred.
        mean_weight: The weight of a typical entry, and so of a new one.
        offsets: How many of the components are offsets.
    """

    rows: Factor
    columns: Factor
    units: Vector
    column_noise: Vector
    noise_variance: float
    mean_weight: float
    offsets: int = 0

    @classmethod
    def of(
        cls,
        rows: Factor,
        columns: Factor,
        sampling: Sampling,
        squares: Vector,
        noise_variance: float,
        units: Vector,
        offsets: int = 0,
    ) -> "Posterior":
        """Complete the record from the squared residual that the fit left in each column."""
        noise = _relative_noise(squares, sampling.counts[1])
        units, noise = np.append(units, np.median(units)), np.append(noise, 1.0)
        weight = sampling.total_weight / sampling.size
        return cls(rows, columns, units, noise, noise_variance, weight, offsets)

    @classmethod
    def around(cls, sampling: Sampling, factors: Factors, unit: float) -> "Posterior":
        """Take a least-squares fit as the mean, with the variances of each entry on its own."""
        G, H = balance(*factors)
        squares, k = sampling.multiply((G, H), (None, G[:, :0]))[0].squares, G.shape[1]
        spare = sampling.size - k * (sum(np.count_nonzero(c) for c in sampling.counts) - k)
        noise = max(float(squares.sum()) / max(spare, 1), least_noise(sampling))
        sides = []
        for F, sums, counts in zip((G, H), sampling.sums(H**2, G**2), sampling.counts, strict=True):
            prior = Prior(np.zeros(k), np.mean(F**2, axis=0))
            variances = noise * blocks.factorize(sums, prior.ridge(noise)).inverse()
            sides.append(Factor.of(F, variances, prior, counts, prior.mean))
        return cls.of(sides[0], sides[1], sampling, squares, noise, np.full(len(H), unit))

    def factors(self, rows: Indices | slice, columns: Indices | slice) -> Factors:
        """These rows of the factors, in the data's units."""
        return self.rows.mean[rows], self.columns.mean[columns] * self.units[columns, None]

    def predict(self, rows: Indices, columns: Indices) -> Vector:
        """The mean of each cell."""
        G, H = self.rows.mean, self.columns.mean
        parts = [np.vecdot(G[rows[at]], H[columns[at]]) for at in _chunks(len(rows), G)]
        means: Vector = np.concatenate(parts)
        return means * self.units[columns]

    def deviation(self, rows: Indices, columns: Indices) -> Vector:
        """The standard deviation of a new observation: σ² + hᵀC_g h + gᵀC_h g + tr(C_g C_h)."""
        variance = self.noise_variance / self.mean_weight * self.column_noise[columns]
        for at in _chunks(len(rows), self.rows.covariance):
            g, C_g = self.rows.mean[rows[at]], self.rows.covariance[rows[at]]
            h, C_h = self.columns.mean[columns[at]], self.columns.covariance[columns[at]]
            spread = np.vecdot(h, blocks.apply(C_g, h)) + np.vecdot(g, blocks.apply(C_h, g))
            variance[at] += np.maximum(spread + blocks.trace_products(C_g, C_h, g.shape[1]), 0.0)
        return np.sqrt(variance) * self.units[columns]

    def fold_in(self, sampling: Sampling, columns: Indices) -> "Posterior":
        """Infer new rows from their entries, whose columns are these of the model's."""
        H, C_H = self.columns.mean[columns], self.columns.covariance[columns]
        prior, units, (m, k) = self.rows.prior, self.units[columns], (sampling.shape[0], H.shape[1])
        check_memory(16 * m * k * k, f"folding in {m:,} rows at rank {k}")
        sampling = sampling.transformed(
            lambda _, j, a, w: (a / units[j], np.full(len(a), self.mean_weight) if w is None else w)
        )
        start = np.tile(prior.mean, (m, 1))
        doubt = sampling.sums_along(C_H, 0)
        precision = sampling.gram_blocks(H, 0) + blocks.triangles(doubt, k)
        solver = blocks.factorize(precision, prior.ridge(self.noise_variance))
        gradient = Residual(sampling, (start, H)).times(H) + blocks.apply(doubt, start)
        mean, covariance = start - solver.solve(gradient), self.noise_variance * solver.inverse()
        rows = Factor.of(mean, covariance, prior, sampling.counts[0], self.rows.mean[-1])
        return replace(self, rows=rows)


def _relative_noise(squares: Vector, counts: Indices) -> Vector:
    """Each column's mean squared residual over the common one, shrunk to 1 as far as chance allows.

    The mean of n squared normal residuals has a relative variance of 2 / n.
    """
    if not squares.any():
        return np.ones(len(counts))
    deviations = squares / squares.sum() * counts.sum() / np.maximum(counts, 1) - 1
    spread = max(counts @ deviations**2 - 2 * np.count_nonzero(counts), 0.0) / counts.sum()
    shares: Vector = counts * spread / (counts * spread + 2)
    return np.asarray(1 + shares * deviations, np.float64)


def least_noise(sampling: Sampling) -> float:
    """The noise variance that rounding alone gives these data."""
    return float(EPSILON**2 * (sampling.norm**2 or sampling.total_weight) / sampling.size)


def _chunks(count: int, like: Matrix) -> list[slice]:
    step = max(_CHUNK // max(like.shape[1], 1), 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]
