"""How well a fit predicts the cells that it has not seen."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.methods.baselines import column_means
from pymanopt_mc.methods.evaluate import evaluate
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.randomness import generator
from pymanopt_mc.sampling import Indices, Observations
from pymanopt_mc.sampling.moments import Moments, column_units
from pymanopt_mc.sampling.observations import cell_hash

Scores = dict[str, Any]

# A mean over this many cells is within a few percent, and a cluster can send them at once.
_SAMPLE = 50_000
# The cells of the rows that are searched for gaps.
_SEARCHED = 2_000_000
# Below this density, the cells that will be asked for resemble the observed ones, not the gaps.
_SPARSE = 0.2
# Units differ if the largest spread is so many times the median one, or the lower quartile.
_DOMINANT = 3.0, 10.0


def categories(completion: Completion) -> NDArray[np.bool_]:
    """Whether each column's fills are right or wrong, not near or far; then one unknown column."""
    found = np.zeros(completion.shape[1] + 1, bool)
    for j, column in enumerate(completion._columns):
        found[j] = column.is_nominal
    return found


def rmse(completion: Completion, data: Observations, is_category: NDArray[np.bool_]) -> Any:
    """The error in the columns of numbers, or None if the data have no such entries."""
    if is_category.any():
        data = data._select(~is_category[data._entries.columns()])
    return completion.rmse(data) if len(data) else None


def _own_units(completion: Completion, data: Observations, is_wide: bool) -> Vector | None:
    """Each column's standard deviation, if their units differ."""
    if not (completion.standardized or is_wide):
        return None
    units = column_units(Moments.of(data._sampling))
    numbers = units[~categories(completion)[: len(units)]]
    differ = len(numbers) > 1 and (
        completion.standardized
        or (numbers.max() > np.quantile(numbers, [0.5, 0.25]) * _DOMINANT).any()
    )
    return units if differ else None


def held_out(
    trial: Completion, data: Observations, train: Observations, test: Observations, is_wide: bool
) -> Scores:
    """The errors on hidden cells, beside those of each column's mean or commonest level."""
    is_category, means = categories(trial), column_means(train)
    scores = {
        "holdout_cells": len(test),
        "holdout_rmse": rmse(trial, test, is_category),
        "baseline_rmse": rmse(means, test, is_category),
    }
    units = _own_units(trial, data, is_wide)
    if units is None and not is_category.any():
        return scores
    i, j, values, weights = _sample(test)
    errors, wrong = trial._posterior.predict(i, j) - values, is_category[j]
    if units is not None:
        for name, each in (
            ("holdout", errors),
            ("baseline", means._posterior.predict(i, j) - values),
        ):
            scores[f"{name}_scaled_rmse"] = _rms((each / units[j])[~wrong], weights[~wrong])
    if wrong.any():
        commonest = np.full(len(is_category), np.nan)
        for column in np.intersect1d(j[wrong], train.columns):
            levels, counts = np.unique(train.values[train.columns == column], return_counts=True)
            commonest[column] = levels[counts.argmax()]
        scores["holdout_category_cells"] = int(is_category[test.columns].sum())
        for name, each in ("holdout", errors), ("baseline", commonest[j] - values):
            rate = np.average(each[wrong] != 0, weights=weights[wrong])
            scores[f"{name}_error_rate"] = _rounded(rate)
    return scores


def ranking(data: Observations, fraction: float, options: dict[str, Any]) -> Scores:
    """How well lists of ten find hidden clicks, beside lists of the most popular columns."""
    found = evaluate(data, fraction=fraction, **options)
    scores: Scores = {"holdout_cells": round(fraction * len(data))}
    for name, ranker in ("holdout", "model"), ("baseline", "popularity"):
        scores |= {f"{name}_{score}": float(found[score][ranker]) for score in found}
    return scores


def expected(
    completion: Completion, data: Observations, is_wide: bool, seed: int, unfilled: list[int]
) -> Scores:
    """The error that the model's own standard deviations imply, in the columns that are filled."""
    (m, n), rng = data.shape, generator(seed, "split")
    in_gaps = is_wide or len(data) >= _SPARSE * m * n
    if in_gaps:
        i, j = _gaps(data, rng)
    else:
        # Rows and columns come up as often as in the data. The fit is too sure of the very cells.
        i, j = (rng.choice(len(c), _SAMPLE, p=c / c.sum()) for c in data._sampling.counts)
    kept = np.flatnonzero(~categories(completion)[j] & ~np.isin(j, unfilled))
    if not len(kept):
        return {}
    kept = rng.choice(kept, min(len(kept), _SAMPLE), replace=False)
    deviations = completion._posterior.deviation(i[kept], j[kept])
    scores = {"expected_in": "gaps" if in_gaps else "like-data", "expected_rmse": _rms(deviations)}
    if (units := _own_units(completion, data, is_wide)) is not None:
        scores["expected_scaled_rmse"] = _rms(deviations / units[j[kept]])
    return scores


def _gaps(data: Observations, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """All the gaps of some rows."""
    m, n = data.shape
    rows = np.flatnonzero(data._sampling.counts[0] < n)
    rows = np.sort(rng.choice(rows, min(len(rows), _SEARCHED // n + 1), replace=False))
    wanted, gaps = np.zeros(m, bool), np.ones((len(rows), n), bool)
    wanted[rows] = True
    i, j, _, _ = data._sampling.select(partial(_in_rows, wanted))
    gaps[np.searchsorted(rows, i), j] = False
    places, columns = np.nonzero(gaps)
    return rows[places], columns


def _in_rows(wanted: NDArray[np.bool_], rows: Indices, *_: Any) -> NDArray[np.bool_]:
    return wanted[rows]


def _sample(data: Observations) -> tuple[Indices, Indices, Vector, Vector]:
    """Some entries with their weights, the same in this process and on a cluster."""
    i, j, values, weights = data._sampling.select(partial(_is_drawn, _SAMPLE / len(data)))
    return i, j, values, np.ones(len(i)) if weights is None else weights


def _is_drawn(fraction: float, rows: Indices, columns: Indices, *_: Any) -> NDArray[np.bool_]:
    return cell_hash(rows, columns, 0) <= fraction * 2.0**64


def _rms(errors: Vector, weights: Vector | None = None) -> float | None:
    if not len(errors):
        return None
    size = np.abs(errors).max() or 1.0
    return _rounded(size * np.sqrt(np.average((errors / size) ** 2, weights=weights)))


def _rounded(score: float) -> float:
    """An estimate from a sample has no more digits than these."""
    return float(f"{score:.4g}")
