"""The scale on which the clusters see each column, and what they say of the gaps."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.table.columns import Array, Column
from pymanopt_mc.model.table.mixtures import Mixtures

# A larger variance of a logarithm is an extrapolation, whose tail would decide the mean.
_MOST_LOG_VARIANCE = 2.0


@dataclass(frozen=True)
class ScaledColumn(Column):
    """The clusters see (x − centre) / spread, with log(x − origin) for x if there is an origin."""

    origin: float | None = None
    centre: float = 0.0
    spread: float = 1.0

    def forward(self, values: Vector) -> Matrix:
        """The clusters' columns for these values: one, or a category's indicators."""
        if self.is_category:
            found = values[:, None] == self.codes
            return np.where(found.any(axis=1, keepdims=True), found / self.spread, np.nan)
        if self.origin is not None:
            least = np.exp(self.centre - 10 * self.spread)
            values = np.log(np.maximum(values - self.origin, least))
        return (values[:, None] - self.centre) / self.spread

    def moments(self, mean: Array, variance: Array | float) -> tuple[Array, Array]:
        """The mean and variance of a number that the clusters see as normal."""
        mean, spread = self.centre + self.spread * mean, self.spread**2 * np.asarray(variance)
        if self.origin is None:
            return mean, spread
        spread = np.minimum(spread, _MOST_LOG_VARIANCE)
        size = np.exp(np.minimum(mean, self.centre + 10 * self.spread) + spread / 2)
        return self.origin + size, size**2 * np.expm1(spread)

    def chances(self, indicators: Matrix) -> Matrix:
        """The levels' probabilities, from the indicators' conditional means."""
        chances = np.maximum(indicators, 0.0) + 1e-9
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))


def places(columns: Sequence[ScaledColumn]) -> list[slice]:
    """Where each column lies among the clusters' columns."""
    widths = [len(column.levels) if column.is_category else 1 for column in columns]
    return [slice(a, b) for a, b in pairwise(np.cumsum([0, *widths]).tolist())]


def forward(columns: Sequence[ScaledColumn], table: Matrix) -> Matrix:
    """A table as the clusters see it."""
    return np.hstack([column.forward(x) for column, x in zip(columns, table.T, strict=True)])


def predict(
    mixtures: Mixtures, columns: Sequence[ScaledColumn], table: Matrix
) -> tuple[Matrix, Matrix]:
    """Each gap's mean and variance; for a category, its likeliest level and chance of error."""
    Z, means, variances = forward(columns, table), np.zeros_like(table), np.zeros_like(table)
    rows = np.flatnonzero(np.isnan(table).any(axis=1))
    for batch in mixtures.batches(Z[rows]):
        at = rows[batch]
        given, chances, precisions = mixtures.condition(Z[at])
        chances /= mixtures.members[-1] + 1
        mean, variance = mixtures.components.cells(given)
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
