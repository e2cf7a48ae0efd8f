"""Draws of a table's gaps for multiple imputation: jointly, and with parameters drawn too."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.factor import Factor
from pymanopt_mc.model.fold_in import fold_in
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.table.blend import ORDER, gap_kinds, linear_blend
from pymanopt_mc.model.table.columns import Column, forward, places
from pymanopt_mc.model.table.kinds import described
from pymanopt_mc.model.table.mixtures import Mixtures, floors
from pymanopt_mc.model.table.posterior import TablePosterior
from pymanopt_mc.model.table.series import walk_errors
from pymanopt_mc.sampling import Indices, blocks
from pymanopt_mc.sampling.convert import possibly_empty

# EM covers the share of the way that the observed cells decide, in each sweep.
_SWEEPS = 12
# With so many degrees of freedom, a t distribution is a normal one.
_NORMAL = 1e4
# A table gets a full covariance if it has at most so many columns, and so many rows for each.
_NARROW, _ROWS_EACH = 40, 5


def _errors(factor: Factor, rng: np.random.Generator) -> Matrix:
    """A draw of each row's error."""
    noise, (m, k) = rng.standard_normal(factor.mean.shape), factor.mean.shape
    if factor.covariance.shape[1] == k:
        return np.asarray(noise * np.sqrt(factor.covariance))
    for at in np.array_split(np.arange(m), m * k * k // 2**21 + 1):
        values, vectors = np.linalg.eigh(blocks.unpack(factor.covariance[at], k))
        noise[at] = np.einsum("iab,ib->ia", vectors, np.sqrt(values.clip(0)) * noise[at])
    return noise * factor.prior.free


def _linear_draw(
    model: Posterior, table: Matrix, rows: Indices, rng: np.random.Generator
) -> Matrix:
    """Draw the columns' factors, then each row's given those, then the noise."""
    H, (m, n) = model.columns.mean + _errors(model.columns, rng), table.shape
    if model.samples is not None:
        weights = rng.standard_normal(model.samples[1].shape[1:2])
        H += np.einsum("jsk,s->jk", model.samples[1], weights / np.sqrt(len(weights)))
    columns = model.columns._replace(mean=H, covariance=np.zeros_like(H))
    drawn = replace(model, columns=columns, samples=None)
    drawn = fold_in(drawn, possibly_empty(table)._sampling, np.arange(n))
    G = (drawn.rows.mean + _errors(drawn.rows, rng))[:-1]
    # A row without entries may owe its mean to features.
    empty = np.isnan(table).all(axis=1)
    G[empty] += model.rows.mean[rows[empty]] - model.rows.mean[-1]
    noise = np.sqrt(drawn.likelihood.noise(np.arange(m)[:, None], np.arange(n)))
    return np.asarray((G @ H[:-1].T + noise * rng.standard_normal((m, n))) * model.units[:-1])


def _mixture_draw(
    mixture: Mixtures, columns: Sequence[Column], table: Matrix, rng: np.random.Generator
) -> Matrix:
    """Draw each row's component, then its levels one by one, then its other gaps together."""
    table, Z = table.copy(), forward(columns, table)
    for at in mixture.batches(Z):
        z, index = Z[at], np.arange(len(Z[at]))
        _, chances, precisions = mixture.condition(z)
        chosen = _pick(chances.T, rng)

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
                table[at][gaps, j] = codes[_pick(column.chances(mean), rng)]
                z[gaps, place] = column.forward(table[at][gaps, j])
        # A draw of the whole row, less its own conditional mean, is a draw of the gaps' errors.
        free = mixture.components.draw(z, chosen, rng) + mixture.components.mean[chosen]
        errors = free - means(np.where(np.isnan(z), np.nan, free), index)
        freedom = mixture.freedom + np.sum(~np.isnan(z), axis=1)
        sizes = np.sqrt(freedom / rng.chisquare(freedom) / precisions[chosen, index])
        z = means(z, index) + sizes[:, None] * errors
        for j, (column, place) in enumerate(zip(columns, places(columns), strict=True)):
            gaps = np.isnan(table[at][:, j])
            table[at][gaps, j] = column.moments(z[gaps, place.start], 0.0)[0]
    return table


def _pick(chances: Matrix, rng: np.random.Generator) -> Indices:
    """A random column for each row."""
    totals = np.cumsum(chances, axis=1)
    return np.asarray(np.sum(totals < totals[:, -1:] * rng.random((len(totals), 1)), axis=1))


def draws(
    model: Posterior | TablePosterior, table: Matrix, rows: Indices, rng: np.random.Generator
) -> Iterator[Matrix]:
    """Completions of a table that has the model's columns, and these of its rows."""
    linear, (m, n), gaps = model.linear, table.shape, np.isnan(table)
    table, (i, j, _) = table.copy(), linear.outliers
    suspect = np.zeros((linear.shape[0] + 1, n), bool)
    suspect[i, j] = True
    given, table[suspect[rows]] = table.copy(), np.nan
    if not isinstance(model, TablePosterior):
        model = TablePosterior(linear, (Column(),) * n)
    blend, columns = model.blend or linear_blend(np.zeros((0, n + 2))), model.columns
    mixtures, is_whole = blend.mixtures, 2 * m > linear.shape[0]
    is_exact = linear.likelihood.variance <= linear.likelihood.least_variance
    narrow = n <= _NARROW and m >= _ROWS_EACH * n and (np.sum(~gaps, axis=0) > n).all()
    if mixtures is None and is_whole and narrow and not is_exact:
        # A low rank shrinks the correlations, which biases a regression on the draws.
        scales = [described(Column(), x[~np.isnan(x)]) for x in table.T]
        columns = tuple(
            replace(c, origin=None, centre=s.centre, spread=s.spread)
            for c, s in zip(columns, scales, strict=True)
        )
        mixtures = replace(
            Mixtures.normal(Z := forward(columns, table), floors(columns), None, rng),
            freedom=_NORMAL,
        )
        for _ in range(3 * _SWEEPS):
            mixtures = mixtures.swept(Z)
    cells = rows[:, None].repeat(n, 1)[gaps], np.nonzero(gaps)[1]
    variance = np.zeros((m, n))
    # A drawn cell moves to obey a relation, however certain its fill is.
    least = (1e-3 * model.deviation(np.full(n, -1), np.arange(n))) ** 2 + np.finfo(np.float64).tiny
    variance[gaps] = np.maximum(model.deviation(*cells) ** 2, least[cells[1]])
    Z = forward(columns, table)
    while True:
        if mixtures is None:
            drawn = _linear_draw(linear, table, rows, rng)
        else:
            mixture = mixtures.member(int(rng.integers(mixtures.members[-1] + 1)))
            weights = rng.exponential(size=(m,))  # the Bayesian bootstrap
            for _ in range(_SWEEPS * is_whole):
                mixture = mixture.swept(Z, weights)
            drawn = _mixture_draw(mixture, columns, table, rng)
        if (order := blend.order) is not None and model.cells is not None:
            seen = np.ones(linear.shape, bool)
            seen[rows[rows >= 0]] = ~gaps[rows >= 0]
            seen = order.series(seen & [not column.is_category for column in columns])
            errors = order.table(walk_errors(seen, order.smoothers[0].times, rng))[rows]
            kinds = order.table(gap_kinds(seen), -1)[rows]
            smooth = (kinds >= 0) & (blend.shares[kinds, ORDER] > 0.25) & (rows >= 0)[:, None]
            drawn = np.where(smooth, model.cells[0][rows] + model.cells[1][rows] * errors, drawn)
        yield blend.finished(columns, np.where(gaps, drawn, given), variance, [True] * n)[0]
