"""Fitting the linear model from start to end: units, offsets, the search, and its checks."""

from dataclasses import replace
from typing import NamedTuple

from pymanopt_mc.inference import columns, linkage, shrinking
from pymanopt_mc.inference.descent import Fit
from pymanopt_mc.inference.noise import first_cap
from pymanopt_mc.inference.result import posterior, with_thin_rows
from pymanopt_mc.inference.search import Search
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import Offsets
from pymanopt_mc.model.likelihood import Cells, Precisions, Weighted
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.sampling import Sampling
from pymanopt_mc.sampling.moments import Moments, column_units


class Scaled(NamedTuple):
    """Entries in the units of a fit.

    Attributes:
        weighted: The entries, without those that are gross errors by their column's spread alone.
        units: What each column was divided by, or None.
    """

    weighted: Weighted
    units: Vector | None


class LinearFit(NamedTuple):
    """The model, and the fit that it comes from."""

    model: Posterior
    fit: Fit
    standardized: bool


def scaled(data: Sampling, standardize: bool | str, robust: bool | str) -> Scaled:
    """Cap the weights, and give the columns units of their own where that is called for."""
    precisions, (m, n) = Precisions(first_cap(data)), data.shape
    # A column's spread is mostly signal, of which a heavy entry tells no more than a light one.
    weighted = Weighted(data, Precisions(precisions.cap / tuning.WEIGHT_RATIO**2))

    def has_units(moments: Moments) -> bool:
        if standardize != "auto":
            return bool(standardize)
        return columns.units_differ(weighted.sampling, moments)

    differ = has_units(moments := Moments.of(weighted.sampling))
    if robust and (differ or tuning.TABLE_DENSITY * m * n <= data.size <= tuning.SMALL_TABLE):
        bulk = columns.trimmed_moments(weighted.sampling)
        # One gross error can pass for a column's unit.
        weighted = weighted.without(columns.isolated_values(weighted, bulk))
        exempt = bulk.variances == 0
    else:
        exempt = None
    if weighted.has_outliers:
        differ = has_units(moments := Moments.of(weighted.sampling))
    weighted = replace(weighted, precisions=precisions, exempt=exempt)
    if not differ:
        return Scaled(weighted, None)
    units, (i, j, a) = column_units(moments), weighted.outliers
    data = data.transformed(lambda _, j, a, w: (a / units[j], w))
    return Scaled(replace(weighted, data=data, outliers=Cells(i, j, a / units[j])), units)


def _with_best_offsets(search: Search, rank: int | None, wanted: bool | str) -> Fit:
    sampling = search.weighted.sampling
    offsets = columns.choose_offsets(sampling, wanted, search.standardized)
    fit = search.fit(rank, offsets, flexible=wanted == "auto" and rank is None)
    costly = sum(sampling.shape[2 - offsets.width :]) > tuning.COSTLY_OFFSETS * sampling.size
    costly = costly and not (any(fit.state.regressions) or fit.state.is_ratings)
    if not (wanted == "auto" and costly and fit.state.leverage and fit.reason.converged):
        return fit
    # A product of positive factors shows offsets too, but scarce entries cannot spare them.

    def is_better(plain: Fit) -> bool:
        if sampling.size <= plain.state.rank * (sum(sampling.shape) - plain.state.rank):
            return False
        if plain.is_exact and fit.is_exact:
            return plain.state.leverage < fit.state.leverage
        return 2 * plain.state.expected_error < fit.state.expected_error

    return search.refitted(fit, rank, Offsets(), is_better)


def fit_linear(search: Search, rank: int | None, offsets: bool | str) -> LinearFit:
    """Fit the linear model, or a smaller one that is as good, and add what weak links imply."""
    side = linkage.weak_split(search.weighted.data, search.rng)
    search = replace(search, has_weak_links=side is not None)
    fit = shrinking.without_absorbed_errors(search, _with_best_offsets(search, rank, offsets))
    side = side if fit.reason.converged else None
    if side is not None:
        fit = shrinking.without_copies(search, fit, side)
    model = posterior(fit.stage, fit.here, search.units, search.robust)
    model = with_thin_rows(model, fit.state.weighted)
    if side is not None:
        model = linkage.with_samples(model, fit, search.rng)
    return LinearFit(model, fit, search.standardized)
