"""Finding an ordered axis, and choosing its smoothers on hidden cells."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.table.blend import is_outside
from pymanopt_mc.model.table.series import Order, Smoother, neighbours, walk_variance
from pymanopt_mc.sampling.labels import Labels

# A year, as R and statistical offices write it in a header, or an ISO date.
_YEAR, _DATE = (
    re.compile(r"(?:X|Y|YR)?(\d{4})(?:\.0| \[YR\d{4}\])?"),
    re.compile(r"\d{4}-?(\d\d-?|Q)\d.*|\d{4}-\d\d"),
)
# The fewest steps of an axis that counts as ordered by itself, and of one that is declared so.
_LEAST_STEPS, _LEAST_DECLARED = 6, 3
_FIRST_YEAR = 1000
# Neighbours are alike if their squared difference is below this share of two random steps'.
_ALIKE = 0.7
# What is tried for each setting, one after the other.
_CHOICES: list[list[dict[str, Any]]] = [
    [{"stiffness": x} for x in (0.7, 2.0, 6.0)],
    [{"noise": x} for x in (0.2, 2.0, 20.0)],
    [{"rank": k, "differenced": d} for d in (True, False) for k in (1, 4, 12)],
    [{"stiffness": x} for x in (0.0, 0.7, 2.0, 6.0, 20.0)],
    [{"pull": x} for x in (0.03, 0.2, 1.0)],
    [{"noise": x} for x in (1e-4, 0.2, 2.0, 20.0)],
]
# A setting must lower the squared error by this share, and be judged on this many cells.
_GAIN, _LEAST_CELLS = 0.01, 30
# Positive values that span this factor may change in proportion to their size.
_WIDE_RANGE = 20.0


def label_times(labels: Labels) -> Vector | None:
    """Labels as numbers, if they are distinct numbers, years or dates."""
    if labels is None:
        return None
    import pandas as pd

    kind, times = pd.api.types.infer_dtype(labels), None
    if kind == "string":
        years = [_YEAR.fullmatch(label) for label in labels]
        if all(years):
            times = np.array([float(year[1]) for year in years if year])
        elif all(map(_DATE.fullmatch, labels)):
            kind = "text dates"
    if kind in ("integer", "floating", "mixed-integer-float"):
        times = labels.astype(np.float64)
    elif kind == "period":
        times = np.array([float(label.ordinal) for label in labels])
    elif kind in ("datetime64", "datetime", "date", "text dates", "timedelta64", "timedelta"):
        if kind.startswith("timedelta"):
            spans = pd.to_timedelta(labels)
        else:
            moments = pd.to_datetime(labels, utc=True, errors="coerce", format="mixed")
            spans = moments - moments.min()
        times = np.asarray(spans.total_seconds(), np.float64)
    usable = times is not None and np.isfinite(times).all() and len(np.unique(times)) == len(times)
    return times if usable else None


def _order(axis: int, size: int, lines: NDArray[np.intp], times: Vector) -> Order:
    times, steps = np.sort(times), lines[np.argsort(times)]
    return Order(axis, size, steps, (Smoother((times - times[0]) / np.median(np.diff(times))),) * 2)


def _only_counts(labels: Labels, times: Vector) -> bool:
    """Whether labels are whole numbers too small for years, as a filtered table's index is."""
    return labels is not None and labels.dtype.kind in "iu" and bool(times.min() < _FIRST_YEAR)


def _roughness(Y: Matrix) -> float:
    """The typical series' squared difference of neighbours, over that of two random steps."""
    seen = ~np.isnan(Y)
    Y, seen = (part[seen.sum(axis=1) >= _LEAST_STEPS // 2] for part in (Y, seen))
    if not len(Y):
        return np.inf
    Y = Y / np.maximum(np.nanmax(np.abs(Y), axis=1, keepdims=True), 1e-300)
    changes = Y[:, 1:] - np.take_along_axis(Y, neighbours(seen)[0][:, :-1].clip(0), 1)
    spreads = 2 * np.nanvar(Y, axis=1, ddof=1)
    ratios = np.nanmean(changes**2, axis=1)[spreads > 0] / spreads[spreads > 0]
    return float(np.median(ratios)) if len(ratios) else np.inf


def find_order(
    table: Matrix, labels: tuple[Labels, Labels], numeric: NDArray[np.bool_], wanted: bool | str
) -> Order | None:
    """The axis that the option `ordered` asks for, or that labels and `numeric` columns show."""
    table, found = np.where(numeric, table, np.nan), []
    for axis, name in enumerate(("rows", "columns")):
        lines, own = np.flatnonzero(numeric) if axis else np.arange(len(table)), labels[axis]
        times = (
            label_times(None if own is None else own[lines]) if wanted in (name, "auto") else None
        )
        if wanted == name:
            if len(lines) < _LEAST_DECLARED:
                raise ValueError(f"ordered={name!r} needs at least {_LEAST_DECLARED} {name}")
            return _order(
                axis, table.shape[axis], lines, lines.astype(float) if times is None else times
            )
        if times is not None and len(times) >= _LEAST_STEPS and not _only_counts(own, times):
            order = _order(axis, table.shape[axis], lines, times)
            found.append((_roughness(order.series(table)), axis, order))
    return min(found)[2] if found and min(found)[0] < _ALIKE else None


def tuned(order: Order, table: Matrix, truth: Matrix) -> Order:
    """The order with the smoothers that best predict the cells which only `truth` has."""
    Y, truth = order.series(table), order.series(truth)
    seen = ~np.isnan(Y)
    hidden = ~seen & ~np.isnan(truth) & seen.any(axis=1, keepdims=True)
    outside, plain = is_outside(seen), order.smoothers[0]
    if hidden.sum() < _LEAST_CELLS:
        return order
    walk = walk_variance(plain.times, *neighbours(seen))
    may_log = np.nanmin(truth) > 0 and np.nanmax(truth) > _WIDE_RANGE * np.nanmin(truth)
    # Errors count in the table's unit if the series share one, and else in each one's own.
    units = np.maximum(
        plain.fitted(Y)[2].max(axis=1, keepdims=True)
        / np.sqrt(walk.max(1, keepdims=True).clip(1e-300)),
        1e-300,
    )
    units = np.broadcast_to(units if may_log or not order.axis else units.mean(), Y.shape)
    smoothers: list[Smoother] = []
    for cells in hidden & ~outside, hidden & outside:
        if smoothers and cells.sum() < _LEAST_CELLS:
            return replace(order, smoothers=(smoothers[0], replace(smoothers[0], power=1.0)))
        cells = cells if cells.sum() >= _LEAST_CELLS else hidden
        smoothers.append(_best(plain, Y, truth, cells, units, walk, bool(may_log)))
    return replace(order, smoothers=tuple(smoothers))


def _best(
    best: Smoother,
    Y: Matrix,
    truth: Matrix,
    cells: NDArray[np.bool_],
    units: Matrix,
    walk: Matrix,
    may_log: bool,
) -> Smoother:
    def loss(smoother: Smoother) -> float:
        errors = np.abs(smoother.fitted(Y)[1] - truth)[cells] / units[cells]
        # Between the mean square, which a few shocks decide, and the mean.
        return float(np.mean(errors**1.5))

    least = loss(best)
    for choices in [[{"logged": True}]] * may_log + _CHOICES:
        tried = [replace(best, **choice) for choice in choices]
        losses = [loss(smoother) for smoother in tried]
        if min(losses) < (1 - _GAIN) * least:
            best, least = tried[int(np.argmin(losses))], min(losses)
    _, mean, scale = replace(best, power=0.0).fitted(Y)
    z, walk = (np.abs(mean - truth) / np.maximum(scale, 1e-300))[cells], walk[cells]
    # The likelihood of a Laplace distribution, whose variance is twice its mean size squared.
    sizes = {p: max(float(np.mean(z / walk ** (p / 2))), 1e-12) for p in (0.0, 0.5, 1.0, 1.5, 2.0)}
    power = min(sizes, key=lambda p: np.log(sizes[p]) + p / 2 * np.mean(np.log(walk)))
    return replace(best, power=power, size=2 * sizes[power] ** 2)
