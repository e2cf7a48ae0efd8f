"""Fitting the table model, and deciding whether the linear model would do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.inference.fitting import Fitting
from pymanopt_mc.inference.table.joint import confirmed, fit_joint, refitted
from pymanopt_mc.inference.table.normality import looks_normal
from pymanopt_mc.inference.table.scaling import choose_scale, fences
from pymanopt_mc.inference.table.stacking import (
    error_moments,
    fit_discriminant,
    fit_forest,
    stacked,
    width,
)
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.contract import Model
from pymanopt_mc.model.factor import spread
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.table.columns import Column
from pymanopt_mc.model.table.components import Factored
from pymanopt_mc.model.table.gross import gross_cells
from pymanopt_mc.model.table.joint import Joint
from pymanopt_mc.model.table.mixtures import Mixtures
from pymanopt_mc.model.table.model import (
    CLUSTERS,
    LINEAR,
    PLAIN,
    SINGLE,
    TREES,
    Parts,
    TableModel,
)
from pymanopt_mc.model.table.predictors import Discriminant
from pymanopt_mc.model.table.scale import Scale
from pymanopt_mc.model.table.trees import Forest
from pymanopt_mc.sampling import Indices, blocks

Mask = NDArray[np.bool_]

# The parts are fitted to a sample of the rows with so many cells, but within these numbers of rows.
_CELLS, _ROWS = 60_000, (1000, 6000)
# Up to so many columns, each column of numbers has trees, and draws that look like it are worth a
# table model that predicts no better.
_NARROW = 40
# The linear model stays alone unless the table model's squared error is below this fraction of its.
_WORTHWHILE = 0.96
# Trees need so many given cells.
_LEAST_CELLS = 12
# The prior weights of the parts for a number, and for a category.
_PRIORS = np.array([[0.2, 0.15, 0.35, 0.05, 0.25], [0.05, 0.45, 0, 0, 0.5]])


class _Trial(NamedTuple):
    """What the parts say of a column's given cells, each as if it had not seen them."""

    means: Matrix
    std: Vector
    values: Vector
    weights: Vector


def fit_table(fitting: Fitting, linear: Posterior) -> Model:
    """The table model, or the linear one where that is as good."""
    # A derived column would give its sources away, but never where those are missing.
    fitting = replace(fitting, table=np.where(fitting.derived, np.nan, given := fitting.table))
    table, columns, options = fitting.table, fitting.columns, fitting.options
    is_asked = options.clusters not in ("auto", False)
    is_needed = is_asked or any(each.is_category or each.censored for each in columns)
    # A wide matrix in one unit, as of ratings, has more to tell than a small sample of it shows.
    is_large = len(columns) > _NARROW and len(table) > 10 * _ROWS[0] and not np.ptp(linear.units)
    if not is_needed and (is_large or not fitting.plan.mixtures):
        return linear
    suspects = np.zeros(table.shape, bool)
    suspects[linear.outliers[:2]] = True
    is_normal = not is_needed and looks_normal(linear, np.where(suspects, np.nan, table))
    # A low rank shrinks the correlations, which would bias a regression on a narrow table's draws.
    is_low_rank = is_normal and len(columns) > 4 * linear.rank + 2
    is_plain = len(columns) > 12 and (is_low_rank or (is_normal and len(table) > 5 * len(columns)))
    if not is_needed and (is_plain or fitting.step()):
        return linear
    own = np.array([not (each.is_category or each.censored) for each in columns])
    own &= bool(fitting.plan.mixed_numbers) & (np.sum(~np.isnan(table), axis=0) > 0)
    suspects &= [not (each.is_category or each.censored) for each in columns]
    rows = _sample(table, fitting.rng)
    codes = np.concatenate([np.zeros(0), *(each.codes for each in columns if each.is_category)])
    scale = choose_scale(table, columns, suspects)
    T = scale.standard(table, codes)
    joint, sample, left_out, optimism = _without_gross(fitting, scale, T[rows], suspects[rows], own)
    means = _left_out(linear, fitting, rows, (suspects[rows] != left_out).any(axis=1))
    parts, trials = _fit_parts(fitting, joint, codes, sample, rows, own, means, optimism)
    if not is_needed and _linear_will_do(parts, trials, is_low_rank):
        return linear
    gross = np.zeros_like(suspects)
    gross[rows] = left_out
    if len(rows) < np.sum(~np.isnan(T).all(axis=1)):
        gross = _gross(fitting, joint, T, suspects, own, fitted=False)
    T[gross] = np.nan
    around = _fences(joint, T, _judged(columns, own), outermost=True)
    parts = parts._replace(joint=_widened(joint, T), fences=around)
    return TableModel(linear, parts, options.robust).on(given, gross | suspects & fitting.derived)


def _sample(table: Matrix, rng: np.random.Generator) -> Indices:
    rows = np.flatnonzero(~np.isnan(table).all(axis=1))
    count = int(np.clip(_CELLS // table.shape[1], *_ROWS))
    return rows if len(rows) <= count else np.sort(rng.choice(rows, count, replace=False))


def _fences(joint: Joint, T: Matrix, judged: Mask, outermost: bool) -> Matrix:
    result, at = np.full((2, T.shape[1]), np.nan), np.flatnonzero(judged)
    result[:, at] = fences(joint.scale.shape(T[:, at], at), outermost)
    return result


def _judged(columns: Sequence[Column], own: Mask) -> Mask:
    """The columns that can have gross errors: a grade or a level is always a real one."""
    return own & [not each.levels for each in columns]


def _gross(
    fitting: Fitting, joint: Joint, T: Matrix, suspects: Mask, own: Mask, fitted: bool
) -> Mask:
    """The gross errors. In the columns that the linear model fills, they are its own."""
    gross, robust = suspects & ~own, fitting.options.robust
    if robust:
        bulk = _fences(joint, T, _judged(fitting.columns, own), outermost=False)
        found = gross_cells(joint, T, bulk, robust, suspects, fitted)
        gross |= found if robust is True else found & ~confirmed(joint, T, found, bulk)
    return gross


def _widened(joint: Joint, T: Matrix) -> Joint:
    """The same, with each column's range extended to these values."""
    scale = joint.scale
    least = np.fmin(scale.least, np.fmin.reduce(T))
    # A value below the origin of a logarithm has no place in the range.
    least = np.where(scale.logged & (least <= scale.origin), scale.least, least)
    greatest = np.fmax(scale.greatest, np.fmax.reduce(T))
    return joint._replace(scale=scale._replace(least=least, greatest=greatest))


def _without_gross(
    fitting: Fitting, scale: Scale, T: Matrix, suspects: Mask, own: Mask
) -> tuple[Joint, Matrix, Mask, float]:
    """The joint distributions of some rows, those rows as fitted, their gross errors, the optimism.

    The linear model's outliers are only suspects, which are hidden until they have been judged.
    """
    wanted, sample = fitting.options.clusters, np.where(suspects, np.nan, T)
    clusters = 1 if not own.any() else None if wanted == "auto" else int(wanted)
    joint, sample, optimism = fit_joint(
        scale, sample, fitting.columns, clusters, fitting.rng, fitting.step
    )
    gross = _gross(fitting, joint, T, suspects, own, fitted=True)
    joint = _widened(joint, T := np.where(gross, np.nan, T))
    if (changed := gross != suspects).any():
        sample[changed] = T[changed]
        joint = refitted(joint, sample, fitting.step)
    return joint, sample, gross, optimism


def _left_out(linear: Posterior, fitting: Fitting, rows: Indices, misled: Mask) -> Matrix:
    """The linear model's mean of each given cell, had that been left out; NaN in `misled` rows."""
    table, H, likelihood = fitting.table[rows], linear.columns, linear.likelihood
    (mean, variance), n = linear.rows.prior, table.shape[1]
    Z, blank = table / linear.units[:-1], np.full(n, -1)
    weights = _weights(fitting, rows) / likelihood.mean_weight
    # Given its columns, the model is a factor analysis, in which a cell can be left out exactly.
    noise = likelihood.noise(blank, np.arange(n))
    noise = noise + blocks.diagonals(H.covariance[:-1], len(mean)) @ (variance + mean**2)
    ignored = np.array([each.is_category for each in fitting.columns])
    Z[:, ignored] = np.nan
    i, j = np.nonzero(~np.isnan(Z))
    if fitting.data.weights is None and not any(map(linear.feature_weights, (0, 1))):
        # With less noise, rounding would let a cell that has a component to itself predict itself.
        noise = np.maximum(noise, 1e-6 * (H.mean[:-1] ** 2 @ variance) + 1e-300) ** 0.5
        loadings = H.mean[:-1, variance > 0] * np.sqrt(variance[variance > 0]) / noise[:, None]
        Z = (Z - H.mean[:-1] @ mean) / noise
        own = Factored(np.zeros((1, n)), loadings[None], np.ones((1, n)), np.zeros(n))
        errors = Z[i, j] - Mixtures(own, np.ones(1), np.zeros(1, np.intp)).moments(Z, i, j)[0]
        errors *= noise[j] * linear.units[j]
    else:
        errors = table[i, j] - linear.predict(rows[i], j)
        leverages = weights[i, j] / noise[j]
        for at in np.array_split(np.arange(len(i)), len(i) * len(mean) ** 2 // 2**22 + 1):
            leverages[at] *= spread(linear.rows.covariance[rows[i[at]]], H.mean[j[at]])
        errors /= np.where(leverages < 0.95, 1 - leverages, np.nan)
    counts = np.sum(~np.isnan(fitting.table), axis=0)
    means = np.full(table.shape, np.nan)
    means[i, j] = table[i, j] - errors / np.maximum(1 - len(mean) / counts[j], 0.05)
    means[misled] = np.nan
    return means


def _weights(fitting: Fitting, rows: Indices) -> Matrix:
    """The weight of each cell of these rows."""
    data = fitting.data
    if data.weights is None:
        return np.ones((len(rows), fitting.table.shape[1]))
    weights = np.full(fitting.table.shape, np.median(data.weights[data.weights > 0]))
    weights[data.rows, data.columns] = data.weights
    return weights[rows]


def _fit_parts(
    fitting: Fitting,
    joint: Joint,
    codes: Vector,
    T: Matrix,
    rows: Indices,
    own: Mask,
    linear: Matrix,
    optimism: float,
) -> tuple[Parts, dict[int, _Trial]]:
    scale, n, rng = joint.scale, T.shape[1], fitting.rng
    j, i = np.nonzero((~np.isnan(T) & own).T)
    order = np.argsort(i, kind="stable")
    means, std = np.empty((LINEAR + 1, len(i))), np.empty(len(i))
    means[:LINEAR, order], std[order] = joint.estimates(T, i[order], j[order], fitted=True)
    means[CLUSTERS] += (optimism - 1) * (means[CLUSTERS] - T[i, j])
    means[LINEAR] = scale.plausible((linear[i, j] - scale.centre[j]) / scale.spread[j], j)
    means[LINEAR] = np.where(np.isnan(means[LINEAR]), means[PLAIN], means[LINEAR])
    weights, starts = _weights(fitting, rows)[i, j], j.searchsorted(np.arange(n + 1))
    priors, moments = (
        _PRIORS[1 * (scale.levels > 0)].T.copy(),
        np.zeros((len(_PRIORS.T),) * 2 + (n,)),
    )
    forests: dict[int, Forest] = {}
    discriminants: dict[int, Discriminant] = {}
    trials: dict[int, _Trial] = {}
    for column in np.flatnonzero(own | (scale.levels > 0)).tolist():
        given, count = ~np.isnan(T[:, column]), int(scale.levels[column])
        y, at = T[given, column], slice(starts[column], starts[column + 1])
        grows = n > 1 and len(y) >= _LEAST_CELLS and (count or n <= _NARROW) and not fitting.step()
        if grows or count:
            X, levels = joint.inputs(T[given], column)
            grows = grows and X.shape[1] + levels.shape[1] > 0
        if count:
            discriminants[column], chances = fit_discriminant(X, y.astype(np.intp), count)
            said: Matrix = np.zeros((len(priors), len(y), count))
            said[PLAIN], said[SINGLE] = discriminants[column].frequencies, chances
            if grows:
                forests[column], said[TREES] = fit_forest(X, levels, y, count, len(codes), rng)
            said[:, np.arange(len(y)), y.astype(np.intp)] -= 1
            errors = said.reshape(len(priors), -1)
        else:
            said = np.vstack([means[:, at], means[SINGLE, at]])
            if grows:
                forests[column], said[TREES] = fit_forest(X, levels, y, 0, len(codes), rng)
            trials[column] = _Trial(said, std[at], y, weights[at] / weights.mean())
            errors = (said - y) * np.sqrt(trials[column].weights)
        moments[..., column] = error_moments(errors)
        priors[TREES, column] *= column in forests
        # The linear model knows no logarithms, and among few columns it depends on their units.
        suits = n > _NARROW and not scale.logged[column]
        squares = moments[..., column].diagonal()
        priors[LINEAR, column] *= suits or squares[LINEAR] < _WORTHWHILE**2 * squares[:2].min()
    mixed, widths, donors = stacked(moments, priors), np.ones(n), {}
    fills = {k: scale.plausible(mixed[:, k] @ t.means, np.array([k])) for k, t in trials.items()}
    scores = {k: (t.values - fills[k]) / t.std for k, t in trials.items()}
    pooled = width(np.concatenate([np.zeros(0), *scores.values()]), 1.0)
    for k, trial in trials.items():
        widths[k] = width(scores[k], pooled)
        # Equal means must not keep the rows' order, which may follow the values.
        order = np.lexsort((rng.random(len(fills[k])), fills[k]))
        donors[k] = np.array([fills[k], widths[k] * trial.std, trial.values])[:, order]
    fenced = np.full((2, n), np.nan)
    return Parts(joint, codes, mixed, widths, fenced, forests, discriminants, donors), trials


def _linear_will_do(parts: Parts, trials: dict[int, _Trial], is_low_rank: bool) -> bool:
    """Whether it predicts as well, in the geometric mean over the columns."""
    logs = [
        np.log(
            ((np.vstack([t.means, parts.weights[:, k] @ t.means]) - t.values) ** 2) @ t.weights
            + 1e-300
        )
        for k, t in trials.items()
    ]
    if not logs:
        return True
    errors = np.exp(np.mean(logs, axis=0))
    is_skewed = parts.joint.scale.logged.mean() > 0.5
    suits = is_low_rank or (len(parts.widths) > _NARROW and not is_skewed)
    return bool(suits and errors[-1] > _WORTHWHILE * errors[LINEAR])
