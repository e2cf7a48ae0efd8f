"""Clusters of rows: an average of mixtures of Student's t distributions, and their EM sweep."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.table.columns import Array
from pymanopt_mc.model.table.components import Conditional, Factored, Full
from pymanopt_mc.sampling import Indices

# Tails this heavy keep a few extreme rows from taking a component of their own.
FREEDOM = 12.0
# The numbers in the largest array of a batch of rows.
_BATCH = 2**18


@dataclass(frozen=True, eq=False)
class Mixtures:
    """The components of all mixtures together.

    Attributes:
        fractions: Each component's fraction of the rows, within its mixture.
        members: Each component's mixture, in rising order.
        rows: How many rows they were fitted to.
    """

    components: Full | Factored
    fractions: Vector
    members: NDArray[np.intp]
    rows: int = 0

    @property
    def peers(self) -> Matrix:
        """1 for two components of the same mixture."""
        return np.equal.outer(self.members, self.members).astype(np.float64)

    def member(self, index: int) -> "Mixtures":
        """One of the mixtures."""
        which = slice(*np.searchsorted(self.members, [index, index + 1]))
        parts = self.components.take(which), self.fractions[which], 0 * self.members[which]
        return Mixtures(*parts, self.rows)

    def batches(self, Z: Matrix) -> Iterator[slice]:
        """The rows, in parts of bounded memory."""
        step = max(_BATCH // (len(self.fractions) * self.components.size(Z)), 1)
        return (slice(start, start + step) for start in range(0, len(Z), step))

    def condition(self, Z: Matrix) -> tuple[Conditional, Array, Array]:
        """Also each component's probability for each row, and the row's precision under it."""
        given, seen = self.components.condition(Z), np.sum(~np.isnan(Z), axis=1)
        precisions = (FREEDOM + seen) / (FREEDOM + np.maximum(given.distance, 0.0))
        logs = (FREEDOM + seen) * np.log(precisions) - given.log_determinant
        return given, self._chances(logs / 2), precisions

    def _chances(self, logs: Array) -> Array:
        """Each component's probability within its mixture, from the log-likelihoods."""
        logs = logs + np.log(self.fractions)[:, None]
        starts = np.flatnonzero(np.diff(self.members, prepend=-1))
        odds = np.exp(logs - np.maximum.reduceat(logs, starts)[self.members])
        return np.asarray(odds / np.add.reduceat(odds, starts)[self.members])

    def moments(
        self,
        Z: Matrix,
        i: Indices,
        j: Indices,
        fitted: bool = False,
        change: Callable[[Array, Array, slice], tuple[Array, Array]] = lambda a, b, _: (a, b),
    ) -> tuple[Vector, Vector]:
        """The mean and variance of some cells, each given the other cells of its row.

        Args:
            Z: The table.
            i: The cells' rows, in rising order.
            j: Their columns.
            fitted: Whether the model was fitted to these rows, and must discount what they did.
            change: Takes the components' moments of a slice of the cells to another scale.
        """
        (rows, i), result = np.unique(i, return_inverse=True), np.zeros((2, len(j)))
        for batch in self.batches(Z := Z[rows]):
            at = slice(*i.searchsorted([batch.start, batch.stop]))
            chances, mean, variance = self._cells(Z[batch], i[at] - batch.start, j[at], fitted)
            (mean, variance), chances = change(mean, variance, at), chances / (self.members[-1] + 1)
            result[0, at] = np.sum(chances * mean, axis=0)
            result[1, at] = np.sum(chances * (variance + (mean - result[0, at]) ** 2), axis=0)
        return result[0], result[1]

    def _cells(self, Z: Matrix, i: Indices, j: Indices, fitted: bool) -> tuple[Array, Array, Array]:
        """Each component's probability, mean and variance for these cells."""
        given, chances, precisions = self.condition(Z)
        if not (is_given := ~np.isnan(Z[i, j])).any():
            mean, variance = (x[:, i, j] for x in self.components.cells(given))
            return chances[:, i], mean, variance / precisions[:, i]
        mean, variance = (x[:, i, j] for x in self.components.left_out(Z, given))
        errors, logs = np.nan_to_num(Z[i, j] - mean), is_given * np.log(variance)
        distance = np.maximum(given.distance[:, i] - errors**2 / variance, 0.0)
        logs -= given.log_determinant[:, i]
        freedom = FREEDOM + np.sum(~np.isnan(Z), axis=1)[i] - is_given
        # The variance stays that of a fitted row, since a gap's is that.
        variance = variance * (FREEDOM + distance) / freedom
        if fitted:
            # Sherman and Morrison's formula takes the row out of each mean and covariance.
            counts = self.fractions * (self.rows + self.peers.sum(axis=1)) - 1 + 1e-6
            weights = chances * precisions
            alone = np.minimum(chances / counts[:, None], 1 - 1e-6)[:, i] * is_given
            drawn = (weights * self.components.leverage(given, counts))[:, i] * is_given
            drawn *= (distance + 1e-9) / (given.distance[:, i] + 1e-9)
            left, rest = np.maximum(1 - alone, 0.1), np.maximum(1 - alone - drawn, 0.1)
            mean = mean + errors - errors / rest
            distance, logs = distance / (left * rest), logs + 2 * np.log1p(-alone) - np.log(rest)
        return self._chances((logs - freedom * np.log(FREEDOM + distance)) / 2), mean, variance

    def swept(self, Z: Matrix, weights: Vector | None = None) -> "Mixtures":
        """The mixtures after one step of EM, with a weight for each row."""
        totals: list[Array] = []
        sizes = np.ones(len(self.fractions))
        for at in self.batches(Z):
            given, chances, precisions = self.condition(Z[at])
            chances *= 1.0 if weights is None else weights[at]
            sums = self.components.sums(Z[at], given, chances, chances * precisions)
            totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
            sizes += chances.sum(axis=1)
        components = self.components.updated(totals, self.peers)
        return replace(
            self, components=components, fractions=sizes / (self.peers @ sizes), rows=len(Z)
        )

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
