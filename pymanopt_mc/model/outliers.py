"""Which entries are gross errors: those far beyond the noise of their row and of their column.

One pass fetches the few entries with large residuals. With its squared residual they give each row
and column a scale which its outliers do not raise, so that a noisy one keeps its entries.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import spread
from pymanopt_mc.model.likelihood import NO_CELLS, Cells, Weighted, among
from pymanopt_mc.sampling import Indices

# All in standard deviations. Entries beyond the first are fetched. A row's scale takes them in,
# from the least up, until one is beyond the second.
_FETCHED, _TRIMMED = 2.0, 3.0
# A block of large residuals is a component, if it has this many for each of its rows and columns.
_BLOCK = 1.5
_HYSTERESIS = 1.5


class OutlierTest(NamedTuple):
    """The rule for gross errors.

    Attributes:
        robust: "auto", or True to leave out every large residual.
        least_noise: A variance below which residuals are rounding errors.
        plausible: A squared error up to this needs far stronger evidence.
        exempt: The columns that have no outliers, if any.
        column_noise: Each column's noise variance, if it is known. Each row is then judged alone.
    """

    robust: bool | str
    least_noise: float
    plausible: float = 0.0
    exempt: NDArray[np.bool_] | None = None
    column_noise: Vector | None = None

    def outliers(
        self,
        weighted: Weighted,
        factors: Factors,
        covariances: Factors,
        noise: float,
        squares: list[Vector],
    ) -> Cells:
        """The outliers of a fit. Its earlier ones are judged again.

        Args:
            weighted: What was fitted.
            factors: The means of G and H.
            covariances: Those of their rows.
            noise: The σ² of the covariances.
            squares: The fit's squared residual, by row and by column.
        """
        alone = self.column_noise is not None
        mean_square = noise if alone else squares[0].sum() / weighted.size
        bar = _FETCHED**2 * max(mean_square, self.least_noise)
        cells, weights, large = _fetch(weighted, factors, bar)
        if not len(large):
            return NO_CELLS
        members, kept = cells[:2], ~among(cells.keys, weighted.outliers.keys)
        counts = [
            count + np.bincount(at[~kept], minlength=len(count))
            for at, count in zip(members, weighted.counts, strict=True)
        ]
        rests = [
            np.maximum(total - np.bincount(at, large * kept, len(total)), 0.0)
            for at, total in zip(members, squares, strict=True)
        ]
        common = noise
        if not alone:
            whole = np.zeros(len(large), np.intp), large, rests[0].sum(keepdims=True)
            common = _scales(*whole, counts[0].sum(keepdims=True))[0]
        common = max(common, self.least_noise)
        beyond = large[large > tuning.LARGE**2 * common]
        # Frequent errors hold about half of the squared residual, and leverage halves a rare one.
        frequent = 3 * beyond.sum() > rests[0].sum() or alone or weighted.has_outliers
        rare = 2 * beyond.max(initial=0.0) > tuning.GROSS**2 * common
        if self.robust is not True and not (len(beyond) and (frequent or rare)):
            return NO_CELLS

        # A residual, as it would be had its entry been left out, over its standard deviation.
        G, H = (F[at] for F, at in zip(factors, members, strict=True))
        C_G, C_H = (C[at] for C, at in zip(covariances, members, strict=True))
        leverages = [weights * spread(C, F) / noise for C, F in ((C_G, H), (C_H, G))]
        left = [1 - np.minimum(leverage, tuning.MOST_LEVERAGE) for leverage in leverages]
        scores = large / np.where(
            kept, np.maximum(left[0], left[1]), 1 + leverages[0] + leverages[1]
        )
        ratios = []
        for axis, at in enumerate(members):
            if axis and self.column_noise is not None:
                scale = self.column_noise[at]
            else:
                scale = _scales(at, large, rests[axis], counts[axis])[at]
                scale = _without_worst(
                    at, large * kept / left[axis], squares[axis], counts[axis], G, scale
                )
                # A row with no entries to spare cannot tell its noise.
                scale = scale * (counts[axis][at] > G.shape[1] + 1)
            ratios.append(np.maximum(scale / common, 1.0))
        # The two estimates differ, and an entry near a threshold must not go in and out for ever.
        scores *= np.where(kept, 1.0, _HYSTERESIS) / (common * ratios[0] * ratios[1])

        # A column that is nearly always predictable may still have its rare values.
        scores /= np.maximum(weighted.precisions.along(1, len(factors[1])), 1.0)[cells.columns]
        gross, band = (
            scores > tuning.GROSS**2,
            (scores > tuning.LARGE**2) & (scores <= tuning.GROSS**2),
        )
        if self.robust is not True:
            groups = cells.rows if alone else np.zeros(len(large), np.intp)
            rest = rests[0] if alone else rests[0].sum(keepdims=True)
            excess = np.bincount(groups, np.where(band, large, -large * ~gross), len(rest)) - rest
            band &= excess[groups] > 0
            if alone:
                band &= ratios[0] > _TRIMMED**2
        found = gross | band
        if self.robust is not True:
            errors = large / np.where(kept, left[0] * left[1], 1.0) ** 2
            found &= (errors > self.plausible) | (scores > tuning.ABSURD**2) | ~kept
        if self.exempt is not None:
            found &= ~self.exempt[cells.columns]
        if found.any() and not alone:
            found &= ~_in_blocks(weighted, cells, scores > tuning.LARGE**2)
        return cells.take(found)


def _fetch(weighted: Weighted, factors: Factors, bar: float) -> tuple[Cells, Vector, Vector]:
    """The entries whose weighted squared residual is above a bar, their weights and the squares."""
    precisions = weighted.precisions

    def is_large(
        i: Indices, j: Indices, a: Vector, w: Vector | None, x: Vector
    ) -> NDArray[np.bool_]:
        return np.asarray(precisions(i, j, w) * (x - a) ** 2 > bar)

    i, j, a, w = weighted.data.select(is_large, factors)
    weights = precisions(i, j, w)
    return Cells(i, j, a), weights, weights * (np.vecdot(factors[0][i], factors[1][j]) - a) ** 2


def _scales(members: Indices, large: Vector, rests: Vector, counts: Indices) -> Vector:
    """Each row's mean squared residual, over its lesser half and all that are not far beyond.

    Args:
        members: The row of each large squared residual.
        large: Those.
        rests: The sum of each row's others.
        counts: The entries of each row.
    """
    sizes = np.bincount(members, minlength=len(counts))
    # Only where most entries are large does the lesser half reach into them.
    order = np.flatnonzero((sizes > counts / 2)[members])
    order = order[np.lexsort((large[order], members[order]))]
    at, taken = members[order], np.zeros(len(members), bool)
    places = np.arange(len(at)) - np.searchsorted(at, at)
    taken[order] = places + (counts - sizes)[at] < counts[at] / 2
    while True:
        sums = rests + np.bincount(members, np.where(taken, large, 0.0), len(counts))
        numbers = counts - sizes + np.bincount(members, taken, len(counts))
        scales: Vector = sums / np.maximum(numbers, 1)
        more = ~taken & (large <= _TRIMMED**2 * scales[members])
        if not more.any():
            return scales
        taken |= more


def _without_worst(
    members: Indices, gains: Vector, squares: Vector, counts: Indices, rows: Matrix, scales: Vector
) -> Vector:
    """Give each row's worst entry the scale that a fit without it would leave, if that is less.

    In a short row the fit spreads one error over all entries. `gains` is by how much leaving
    each out would lower the row's squared residual.
    """
    most = np.zeros(len(counts))
    np.maximum.at(most, members, gains)
    spare = counts[members] - rows.shape[1] - 1
    worst = (gains == most[members]) & (gains > 0) & (spare > 0)
    remaining = (squares[members] - gains) / np.maximum(spare, 1)
    return np.where(worst, np.minimum(scales, remaining), scales)


def _in_blocks(weighted: Weighted, cells: Cells, large: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether each cell is in a block of rows and columns in which most residuals are large."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    (m, n), i, j = weighted.data.shape, cells.rows[large], cells.columns[large]
    count, groups = connected_components(coo_array((np.ones(len(i)), (i, j + m)), (m + n,) * 2))
    edges = np.bincount(groups[i], minlength=count)
    is_block = edges >= _BLOCK * np.bincount(groups)
    for group in np.flatnonzero(is_block):
        inside = (groups == group)[:, None].astype(np.float64)
        weights = weighted.data.sums_along(inside[m:], 0)[:, 0] @ inside[:m, 0]
        entries = weights * weighted.data.size / weighted.data.total_weight
        is_block[group] = 2 * edges[group] > entries
    return np.asarray(
        is_block[groups[cells.rows]] & (groups[cells.rows] == groups[cells.columns + m])
    )
