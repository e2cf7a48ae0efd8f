"""Clusters of rows: an average of mixtures of Student's t distributions, and their EM sweep."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.table.columns import Array, Column, forward, places
from pymanopt_mc.model.table.components import Conditional, Factored, Full

# Tails this heavy keep a few extreme rows from taking a component of their own.
_FREEDOM = 12.0
# The least variances, in a column's own. Without them a component collapses onto one level.
_FLOOR, _LEVEL_FLOOR = 1e-4, 0.05
# The numbers in the largest array of a batch of rows.
_BATCH = 2**21


@dataclass(frozen=True, eq=False)
class Mixtures:
    """The components of all mixtures together.

    Attributes:
        shares: Each component's share of the rows, within its mixture.
        members: Each component's mixture, in rising order.
    """

    components: Full | Factored
    shares: Vector
    members: NDArray[np.intp]
    freedom: float = _FREEDOM

    @property
    def peers(self) -> Matrix:
        """1 for two components of the same mixture."""
        return np.equal.outer(self.members, self.members).astype(np.float64)

    def member(self, index: int) -> "Mixtures":
        """One of the mixtures."""
        which = slice(*np.searchsorted(self.members, [index, index + 1]))
        parts = self.components.take(which), self.shares[which], 0 * self.members[which]
        return Mixtures(*parts, self.freedom)

    def batches(self, Z: Matrix) -> Iterator[slice]:
        """The rows, in parts of bounded memory."""
        step = max(_BATCH // (len(self.shares) * self.components.size(Z)), 1)
        return (slice(start, start + step) for start in range(0, len(Z), step))

    def condition(self, Z: Matrix) -> tuple[Conditional, Array, Array]:
        """Also each component's probability for each row, and the row's precision under it."""
        given, seen = self.components.condition(Z), np.sum(~np.isnan(Z), axis=1)
        precisions = (self.freedom + seen) / (self.freedom + np.maximum(given.distance, 0.0))
        logs = (self.freedom + seen) * np.log(precisions) - given.log_determinant
        logs = logs / 2 + np.log(self.shares)[:, None]
        starts = np.flatnonzero(np.diff(self.members, prepend=-1))
        odds = np.exp(logs - np.maximum.reduceat(logs, starts)[self.members])
        return given, odds / np.add.reduceat(odds, starts)[self.members], precisions

    def swept(self, Z: Matrix, weights: Vector | None = None) -> "Mixtures":
        """The mixtures after one step of EM, with a weight for each row."""
        totals: list[Array] = []
        sizes = np.ones(len(self.shares))
        for at in self.batches(Z):
            given, chances, precisions = self.condition(Z[at])
            chances *= 1.0 if weights is None else weights[at]
            sums = self.components.sums(Z[at], given, chances, chances * precisions)
            totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
            sizes += chances.sum(axis=1)
        components = self.components.updated(totals, self.peers)
        return replace(self, components=components, shares=sizes / (self.peers @ sizes))

    def predict(self, columns: Sequence[Column], table: Matrix) -> tuple[Matrix, Matrix]:
        """Each gap's mean and variance; for a category, its likeliest level and chance of error."""
        Z, means, variances = forward(columns, table), np.zeros_like(table), np.zeros_like(table)
        rows = np.flatnonzero(np.isnan(table).any(axis=1))
        for batch in self.batches(Z[rows]):
            at = rows[batch]
            given, chances, precisions = self.condition(Z[at])
            chances /= self.members[-1] + 1
            mean, variance = self.components.cells(given)
            for j, (column, place) in enumerate(zip(columns, places(columns), strict=True)):
                gaps = np.isnan(table[at, j])
                p, mu = chances[:, gaps], mean[:, gaps, place]
                if column.is_category:
                    levels = column.chances(np.einsum("ki,kil->il", p, mu))
                    first, second = column.codes[levels.argmax(axis=1)], 1 - levels.max(axis=1)
                else:
                    own = column.moments(
                        mu[..., 0], variance[:, gaps, place.start] / precisions[:, gaps]
                    )
                    first = np.sum(p * own[0], axis=0)
                    second = np.sum(p * (own[1] + (own[0] - first) ** 2), axis=0)
                means[at[gaps], j], variances[at[gaps], j] = first, second
        return means, variances

    @classmethod
    def normal(cls, Z: Matrix, floor: Vector, rank: int | None, rng: np.random.Generator) -> Self:
        """A start for one cluster: with a full covariance, or with so many factors."""
        mean, d = np.zeros((1, Z.shape[1])), Z.shape[1]
        if rank is None:
            return cls(Full(mean, np.eye(d)[None], floor), np.ones(1), np.zeros(1, np.intp))
        filled, right = np.nan_to_num(Z), rng.standard_normal((d, rank))
        for _ in range(3):
            right = np.linalg.qr(filled.T @ (filled @ right))[0]
        loadings = right * np.sqrt(np.mean((filled @ right) ** 2, axis=0))
        components = Factored(mean, loadings[None], np.full((1, d), 0.5), floor)
        return cls(components, np.ones(1), np.zeros(1, np.intp))

    def split(self, Z: Matrix, sizes: Sequence[int], rng: np.random.Generator) -> "Mixtures":
        """From one cluster, mixtures of these sizes whose components start around random rows."""
        members = np.repeat(np.arange(len(sizes)), sizes)
        rows = np.concatenate([rng.choice(len(Z), size, replace=size > len(Z)) for size in sizes])
        centres = self.components.cells(self.components.condition(Z[rows]))[0][0]
        centres = np.where(np.isnan(Z[rows]), centres, Z[rows])
        start = Mixtures(self.components.around(centres), 1 / np.repeat(sizes, sizes), members)
        return start.swept(Z)


def floors(columns: Sequence[Column]) -> Vector:
    """The least variance of each of the clusters' columns."""
    widths = [place.stop - place.start for place in places(columns)]
    return np.repeat([_LEVEL_FLOOR if column.levels else _FLOOR for column in columns], widths)
