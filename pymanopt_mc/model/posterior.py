"""A matrix as Gaussian factors: means to predict with, and covariances to say how well."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import balance
from pymanopt_mc.model.contract import Model, NewData, Stored
from pymanopt_mc.model.factor import Factor, Offsets, Prior, spread
from pymanopt_mc.model.implicit import Implicit
from pymanopt_mc.model.likelihood import NO_CELLS, Cells, Likelihood, least_noise, relative_noise
from pymanopt_mc.model.prior_means import FeatureWeights, PriorMeans
from pymanopt_mc.sampling import Indices, Sampling, blocks

# Numbers gathered at once when predicting, which stay in the cache.
_CHUNK = 2**16


@dataclass(frozen=True, eq=False)
class Posterior(Model):
    """Cell (i, j) is units[j] (G[i] · H[j] + noise), where G and H are the two factors.

    Attributes:
        rows: G.
        columns: H.
        units: What restores each column's scale, with an extra one as in `Factor`.
        likelihood: The noise.
        offsets: Which offsets are among the components.
        outliers: The entries that were left out, with their values in the data's units.
        samples: Draws of the errors of G and H together, each of shape (rows, draws, k). Where
            groups of entries are weakly linked, they err in ways that no row's covariance shows.
        prior_means: The regressions of the rows and of the columns.
        implicit: The cost's settings, if the entries were clicks or counts.
    """

    kind: ClassVar[str] = "linear"

    rows: Factor
    columns: Factor
    units: Vector
    likelihood: Likelihood
    offsets: Offsets = field(default_factory=Offsets)
    outliers: Cells = NO_CELLS
    samples: Factors | None = None
    prior_means: tuple[PriorMeans | None, ...] = None, None
    implicit: Implicit | None = None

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
        by_column = np.append(relative_noise(squares, sampling.counts[1]), 1.0)
        likelihood = Likelihood(noise, sampling.total_weight / sampling.size, by_column)
        return cls(sides[0], sides[1], np.full(len(H) + 1, unit), likelihood)

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's shape."""
        return len(self.rows.mean) - 1, len(self.columns.mean) - 1

    @property
    def rank(self) -> int:
        """The number of components beyond the offsets."""
        return int(self.rows.mean.shape[1]) - self.offsets.width

    @property
    def is_low_rank(self) -> bool:
        """It is."""
        return True

    @property
    def has_offsets(self) -> bool:
        """Whether each column has a level of its own."""
        return self.offsets.columns

    @property
    def scores_only(self) -> bool:
        """Whether the entries were clicks."""
        return self.implicit is not None

    @property
    def parts(self) -> list[str]:
        """What the fit chose, in words."""
        precisions = self.likelihood.precisions
        by_column = precisions.columns is not None and not np.isin(precisions.columns, (0, 1)).all()
        found = {
            "noise by row": precisions.rows is not None,
            "noise by column": by_column,
            "the pattern": any(each and each.pattern is not None for each in self.prior_means),
            "features": any(each and each.features for each in self.prior_means),
            "implicit feedback": self.implicit is not None,
            "weak links": self.samples is not None,
        }
        return [name for name, is_on in found.items() if is_on]

    def noise(self, relative: bool) -> float:
        """The noise's standard deviation in a typical cell."""
        deviation = np.sqrt(self.likelihood.noise(np.array([-1]), np.array([-1]))[0])
        return float(deviation if relative else deviation * self.units[-1])

    def scales(self) -> Vector:
        """The unit in which each column was fitted."""
        return self.units

    def feature_weights(self, axis: int) -> FeatureWeights | None:
        """What the features of the rows (axis 0) or columns do, if it was fitted with any."""
        return None if (means := self.prior_means[axis]) is None else means.features

    def similarities(self, column: int) -> Vector:
        """The correlation of each column's components with one column's, over the rows.

        A column's uncertainty counts in its variance, so one with few entries resembles none.
        """
        o, k = self.offsets.width, self.rows.mean.shape[1]
        G, H = self.rows.mean[:-1].copy(), self.columns.mean[:-1]
        G -= G.mean(axis=0) * (not self.scores_only)
        G[:, :o] = 0.0
        moment = G.T @ G / len(G)
        unsure = blocks.trace_products(
            self.columns.covariance[:-1], moment[np.tril_indices(k)][None], k
        )
        sizes = np.sqrt(np.maximum(np.vecdot(H @ moment, H) + unsure, 0.0))
        products = np.where(sizes * sizes[column] > 0, sizes * sizes[column], np.inf)
        return np.asarray(np.clip(H @ (moment @ H[column]) / products, -1, 1))

    # The modules that do the work of these four methods import this one.

    def fold_in(self, new: NewData) -> "Posterior":
        """The model of new rows over the same columns, or of new columns over the same rows."""
        from pymanopt_mc.model.fold_in import fold_in
        from pymanopt_mc.model.new_columns import fold_in_columns

        sampling = new.entries._sampling
        if new.axis:
            return fold_in_columns(self, sampling, new.known, new.features, new.standardized)
        return fold_in(self, sampling, new.known, features=new.features)

    def draws(self, table: Matrix, rows: Indices, rng: np.random.Generator) -> Iterator[Matrix]:
        """Endless copies of a table, with its gaps drawn jointly."""
        from pymanopt_mc.model.draws import linear_draws

        return linear_draws(self, table, rows, rng)

    def stored(self) -> Stored:
        """The header keys and the arrays."""
        from pymanopt_mc.model.stored import stored

        return stored(self)

    @classmethod
    def restored(cls, inner: Any, header: dict[str, Any], arrays: Any) -> "Posterior":
        """The inverse of `stored`."""
        from pymanopt_mc.model.stored import restored

        return restored(header, arrays)

    def with_blank_row(self) -> "Posterior":
        """The model of one row without entries."""
        rows, precisions = self.rows, self.likelihood.precisions._replace(rows=None)
        blank = rows._replace(mean=rows.mean[[-1, -1]], covariance=rows.covariance[[-1, -1]])
        likelihood = replace(self.likelihood, precisions=precisions)
        return replace(self, rows=blank, likelihood=likelihood, outliers=NO_CELLS, samples=None)

    def block(self, rows: Indices | slice, columns: Indices | slice) -> Matrix:
        """All cells of these rows and columns."""
        left, right = self.factors(rows, columns)
        return left @ right.T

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
        """The standard deviation of a new observation of each cell."""
        variance = self.likelihood.noise(rows, columns) + self.uncertainty(rows, columns)
        return np.sqrt(variance) * self.units[columns]

    def uncertainty(self, rows: Indices, columns: Indices) -> Vector:
        """The variance of g · h: hᵀC_g h + gᵀC_h g + tr(C_g C_h), and that of the samples."""
        variance = np.empty(len(rows))
        for at in _chunks(len(rows), self.rows.covariance):
            i, j = rows[at], columns[at]
            g, C_g = self.rows.mean[i], self.rows.covariance[i]
            h, C_h = self.columns.mean[j], self.columns.covariance[j]
            both = np.maximum(blocks.trace_products(C_g, C_h, g.shape[1]), 0.0)
            variance[at] = spread(C_g, h) + spread(C_h, g) + both
            if self.samples is not None:
                dg, dh = self.samples[0][i], self.samples[1][j]
                errors = np.vecdot(dg, h[:, None]) + np.vecdot(dh, g[:, None])
                # Two unrelated values differ by no more than this, however the groups are turned.
                most = (
                    2
                    * (self.columns.prior.variance + ~self.columns.prior.free)
                    @ self.rows.prior.variance
                )
                variance[at] += np.minimum(np.mean(errors**2, axis=1), most)
        return variance


def _chunks(count: int, like: Matrix) -> list[slice]:
    step = max(_CHUNK // max(like.shape[1], 1), 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]
