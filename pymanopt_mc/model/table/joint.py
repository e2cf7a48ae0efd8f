"""The joint distributions of a table's rows, and what they say of some cells."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.table.mixtures import Mixtures
from pymanopt_mc.model.table.scale import Scale
from pymanopt_mc.model.truncation import truncated_draw, truncated_moments
from pymanopt_mc.sampling import Indices

# The rounds in which a row's censored cells adjust to each other.
_ROUNDS = 6


class Joint(NamedTuple):
    """Distributions of the rows. Tables here are standard ones, as `Scale` makes them.

    Attributes:
        single: One t distribution of the shaped table.
        plain: One without the logarithms, in which sums stay sums; None if there are none, or
            the table is wide.
        clusters: Mixtures of the shaped table, or None.
        limits: The least and the greatest standard value of each column's gaps. They are finite
            only in a censored column.
    """

    scale: Scale
    single: Mixtures
    plain: Mixtures | None
    clusters: Mixtures | None
    limits: Matrix

    @property
    def censored(self) -> NDArray[np.bool_]:
        """Whether each column is."""
        return np.asarray(np.isfinite(self.limits).any(axis=0))

    def estimates(
        self, T: Matrix, i: Indices, j: Indices, fitted: bool = False
    ) -> tuple[Matrix, Vector]:
        """The means of some numbers given the rest of their rows, and a standard deviation.

        The means have a row for each of `plain`, `single` and `clusters`. If these are the
        `fitted` rows, a given cell is judged as if its row had been left out.
        """
        scale, at = self.scale, self.scale.numbers.searchsorted(j)

        def moments(model: Mixtures, own: Scale) -> tuple[Vector, Vector]:
            return model.moments(
                own.shaped(T), i, at, fitted, lambda mean, v, k: own.moments(mean, v, j[k])
            )

        single = moments(self.single, scale)
        plain = single if self.plain is None else moments(self.plain, scale.plain)
        mixed = single if self.clusters is None else moments(self.clusters, scale)
        means = scale.plausible(np.array([plain[0], single[0], mixed[0]]), j)
        return means, np.sqrt(0.25 * single[1] + 0.75 * mixed[1])

    def inputs(self, T: Matrix, column: int) -> tuple[Matrix, Indices]:
        """The other columns, for the trees of one: shaped numbers, and levels among all levels.

        Their gaps are filled without a look at that column, as they must be where it is a gap.
        """
        scale, parts = self.scale, self.single.components
        Z, own = scale.shaped(T), scale.sources == column
        Z[:, own] = np.nan
        for at in self.single.batches(Z):
            Z[at] = np.where(np.isnan(Z[at]), parts.cells(parts.condition(Z[at]))[0][0], Z[at])
        others = np.flatnonzero((scale.levels > 0) & (np.arange(T.shape[1]) != column))
        starts = (np.cumsum(scale.levels) - scale.levels)[others]
        return Z[:, ~own], np.nan_to_num(T[:, others] + starts, nan=-1).astype(np.intp)

    def uncensored(
        self, T: Matrix, rng: np.random.Generator | None = None, rounds: int = _ROUNDS
    ) -> tuple[Matrix, Matrix]:
        """The table with a mean in each censored gap, or a draw, and the means' deviations."""
        (i, j), std = np.nonzero(np.isnan(T) & self.censored), np.zeros(T.shape)
        if not len(i):
            return T, std
        scale, T = self.scale, T.copy()
        Z, at = scale.shaped(T), scale.numbers.searchsorted(j)
        low, high = scale.shape(self.limits[:, j], j)
        for _ in range(rounds):
            mean, variance = self.single.moments(Z, i, at)
            if rng is None:
                Z[i, at], left = truncated_moments(mean, np.sqrt(variance), low, high)
            else:
                Z[i, at], left = truncated_draw(mean, np.sqrt(variance), low, high, rng), 0 * mean
        mean, variance = scale.moments(Z[i, at], left**2, j)
        T[i, j], std[i, j] = mean.clip(*self.limits[:, j]), np.sqrt(variance)
        return T, std
