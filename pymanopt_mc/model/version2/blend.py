"""A table's gaps as a weighted mean of what the linear model, the clusters and the order say."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.table.columns import bounds
from pymanopt_mc.model.table.mixtures import Mixtures
from pymanopt_mc.model.version2.clusters import ScaledColumn, predict
from pymanopt_mc.model.version2.order import Order, neighbours

LINEAR, CLUSTERS, ORDER = range(3)
# A cell is determined once relations leave it this share of its variance.
_DETERMINED = 1e-8
# How often the other cells of a relation make up for one that has met its bound.
_ROUNDS = 3


class Gap(IntEnum):
    """The kinds of gap, each of which weighs the three parts in its own way."""

    PLAIN = 0
    SKEWED = 1
    CATEGORY = 2
    BETWEEN = 3  # observed steps of its series
    OUTSIDE = 4  # before or after all of them
    EMPTY_STEP = 5


class Estimates(NamedTuple):
    """What the three parts say of some gaps. Means and variances have a row for each part."""

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    kinds: NDArray[np.intp]
    means: Matrix
    variances: Matrix

    def blended(self, shares: Matrix) -> tuple[Vector, Vector]:
        """The mean and variance under these shares for each kind of gap."""
        weights = shares[self.kinds].T
        mean = np.sum(weights * self.means, axis=0)
        return mean, np.sum(weights * (self.variances + (self.means - mean) ** 2), axis=0)


@dataclass(frozen=True, eq=False)
class Blend:
    """The parts beside the linear model.

    Attributes:
        shares: The three parts' weights, for each kind of gap.
        widening: What multiplies the standard deviation of each kind of gap.
        relations: Rows (c, b, v), each saying that c · x + b has mean zero and variance v.
    """

    shares: Matrix
    widening: Vector
    relations: Matrix
    mixtures: Mixtures | None = None
    order: Order | None = None

    def estimates(
        self, linear: Posterior, columns: Sequence[ScaledColumn], table: Matrix
    ) -> tuple["Blend", Estimates]:
        """The blend with its smoothers' bases, and what each part says of the table's gaps."""
        i, j = np.nonzero(np.isnan(table))
        is_category = np.array([column.is_category for column in columns])
        skewed = np.array([column.origin is not None for column in columns])
        kinds = np.where(is_category, Gap.CATEGORY, np.where(skewed, Gap.SKEWED, Gap.PLAIN))[j]
        means = np.tile(linear.predict(i, j), (3, 1))
        variances = np.tile(linear.deviation(i, j) ** 2, (3, 1))
        if self.mixtures is not None:
            means[CLUSTERS], variances[CLUSTERS] = (
                x[i, j] for x in predict(self.mixtures, columns, table)
            )
        low, high = bounds(columns)
        means[CLUSTERS] = means[CLUSTERS].clip(low[j], high[j])
        if self.mixtures is not None or self.order is not None:
            means[LINEAR] = means[LINEAR].clip(low[j], high[j])
        if (order := self.order) is None:
            return self, Estimates(i, j, kinds, means, variances)
        Y, smoothers = order.series(np.where(is_category, np.nan, table)), []
        own = order.table(gap_kinds(~np.isnan(Y)), -1)[i, j]
        for outside, smoother in enumerate(order.smoothers):
            at = (own >= 0) & ((order.table(is_outside(~np.isnan(Y)))[i, j]) == outside)
            smoother, mean, deviation = smoother.fitted(Y)
            smoothers.append(smoother)
            means[ORDER, at] = order.table(mean)[i[at], j[at]]
            variances[ORDER, at] = order.table(deviation)[i[at], j[at]] ** 2
        blend = replace(self, order=replace(order, smoothers=tuple(smoothers)))
        return blend, Estimates(i, j, np.where(own < 0, kinds, own), means, variances)

    def related(self, table: Matrix, variance: Matrix) -> tuple[Matrix, Matrix]:
        """Condition independent cells on the relations. Given cells have variance zero."""
        tied = np.flatnonzero(self.relations[:, :-2].any(axis=0))
        rows = np.flatnonzero(variance[:, tied].any(axis=1))
        C, (b, v), at = self.relations[:, tied], self.relations[:, -2:].T, np.ix_(rows, tied)
        gains = variance[at][:, :, None] * C.T
        S = C @ gains + np.diag(v)
        # Relations differ in unit, and one among given cells alone has nothing to move.
        sizes = np.sqrt(np.einsum("irr->ir", S))
        sizes[sizes == 0] = 1.0
        outer = sizes[:, :, None] * sizes[:, None]
        K = gains @ (np.linalg.pinv(S / outer, 1e-12, hermitian=True) / outer)
        table, variance = table.copy(), variance.copy()
        table[at] -= np.einsum("icr,ir->ic", K, table[at] @ C.T + b)
        variance[at] = np.maximum(variance[at] - np.vecdot(K, gains), 1e-20 * variance[at])
        return table, variance

    def finished(
        self,
        columns: Sequence[ScaledColumn],
        table: Matrix,
        variance: Matrix,
        whole: Sequence[bool],
    ) -> tuple[Matrix, Matrix]:
        """Make the cells of positive variance obey the relations, the bounds and the levels."""
        gaps, (low, high) = variance > 0, bounds(columns)
        table = np.where(gaps, table.clip(low[:-1], high[:-1]), table)
        before = variance
        if len(self.relations):
            table, variance = self.related(table, variance)
        bounded = gaps & ((variance > _DETERMINED * before) | [each.strict for each in columns])
        for last in [False] * _ROUNDS * bool(len(self.relations)) + [True]:
            outside = bounded & ((table < low[:-1]) | (table > high[:-1]))
            table = np.where(outside, table.clip(low[:-1], high[:-1]), table)
            if last or not outside.any():
                break
            table = self.related(table, before := before * ~outside)[0]
        for j in np.flatnonzero(whole).tolist():
            at = bounded[:, j] | (gaps[:, j] & columns[j].whole)
            table[at, j] = columns[j].rounded(table[at, j])
        return table, variance


def is_outside(seen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether each step lies before or after all that its series has."""
    before, after = neighbours(seen)
    return np.asarray((before < 0) | (after == seen.shape[1]))


def gap_kinds(seen: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The kind of gap at each step of each series; −1 throughout an empty series."""
    kinds = np.where(is_outside(seen), Gap.OUTSIDE, Gap.BETWEEN)
    kinds[:, ~seen.any(axis=0)] = Gap.EMPTY_STEP
    return np.where(seen.any(axis=1, keepdims=True), kinds, -1)
