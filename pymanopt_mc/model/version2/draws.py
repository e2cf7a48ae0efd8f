"""Draws of a table's gaps for multiple imputation: jointly, and with parameters drawn too."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.table.mixtures import FREEDOM, Mixtures
from pymanopt_mc.model.table.predictors import pick
from pymanopt_mc.model.version2.blend import ORDER, gap_kinds
from pymanopt_mc.model.version2.clusters import ScaledColumn, forward, places
from pymanopt_mc.model.version2.model import BlendedTable
from pymanopt_mc.model.version2.order import walk_errors
from pymanopt_mc.sampling import Indices

# EM covers the share of the way that the observed cells decide, in each sweep.
_SWEEPS = 12


def _mixture_draw(
    mixture: Mixtures, columns: Sequence[ScaledColumn], table: Matrix, rng: np.random.Generator
) -> Matrix:
    """Draw each row's component, then its levels one by one, then its other gaps together."""
    table, Z = table.copy(), forward(columns, table)
    for at in mixture.batches(Z):
        z, index = Z[at], np.arange(len(Z[at]))
        _, chances, precisions = mixture.condition(z)
        chosen = pick(chances.T, rng)

        def means(z: Matrix, rows: Indices, chosen: Indices = chosen) -> Matrix:
            given = mixture.components.condition(z[rows])
            return mixture.components.cells(given)[0][chosen[rows], np.arange(len(rows))]

        for j, (column, place) in enumerate(zip(columns, places(columns), strict=True)):
            gaps = np.flatnonzero(np.isnan(z[:, place.start]))
            if len(gaps) and (column.is_category or len(column.levels) == 2):
                mean, codes = means(z, gaps)[:, place], column.codes
                if not column.is_category:
                    second = (column.moments(mean, 0.0)[0] - codes[0]) / (codes[1] - codes[0])
                    mean = np.hstack([1 - second, second])
                table[at][gaps, j] = codes[pick(column.chances(mean), rng)]
                z[gaps, place] = column.forward(table[at][gaps, j])
        # A draw of the whole row, less its own conditional mean, is a draw of the gaps' errors.
        free = mixture.components.draw(z, chosen, rng) + mixture.components.mean[chosen]
        errors = free - means(np.where(np.isnan(z), np.nan, free), index)
        freedom = FREEDOM + np.sum(~np.isnan(z), axis=1)
        sizes = np.sqrt(freedom / rng.chisquare(freedom) / precisions[chosen, index])
        z = means(z, index) + sizes[:, None] * errors
        for j, (column, place) in enumerate(zip(columns, places(columns), strict=True)):
            gaps = np.isnan(table[at][:, j])
            table[at][gaps, j] = column.moments(z[gaps, place.start], 0.0)[0]
    return table


def draws(
    model: BlendedTable, table: Matrix, rows: Indices, rng: np.random.Generator
) -> Iterator[Matrix]:
    """Completions of a table that has the model's columns, and these of its rows."""
    linear, m, gaps = model.base, len(table), np.isnan(table)
    blend, columns = model.blend, model.columns
    mixtures, is_whole, plain = (
        blend.mixtures,
        2 * m > linear.shape[0],
        linear.draws(table, rows, rng),
    )
    Z = forward(columns, table)
    while True:
        if mixtures is None:
            drawn = next(plain)
        else:
            mixture = mixtures.member(int(rng.integers(mixtures.members[-1] + 1)))
            weights = rng.exponential(size=(m,))  # the Bayesian bootstrap
            for _ in range(_SWEEPS * is_whole):
                mixture = mixture.swept(Z, weights)
            drawn = _mixture_draw(mixture, columns, table, rng)
        if (order := blend.order) is not None:
            seen = np.ones(linear.shape, bool)
            seen[rows[rows >= 0]] = ~gaps[rows >= 0]
            seen = order.series(seen & [not column.is_category for column in columns])
            errors = order.table(walk_errors(seen, order.smoothers[0].times, rng))[rows]
            kinds = order.table(gap_kinds(seen), -1)[rows]
            smooth = (kinds >= 0) & (blend.shares[kinds, ORDER] > 0.25) & (rows >= 0)[:, None]
            drawn = np.where(smooth, model.mean[rows] + model.std[rows] * errors, drawn)
        yield drawn
