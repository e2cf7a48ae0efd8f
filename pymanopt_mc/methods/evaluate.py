"""How well a fit predicts entries that it did not see."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymanopt_mc.errors import DataWarning, check_choice, check_number, silenced
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.methods.baselines import constant_rows
from pymanopt_mc.methods.complete import complete, prepared
from pymanopt_mc.model import ranking
from pymanopt_mc.model.axes import excluded_cells
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.model.series.times import read_times
from pymanopt_mc.randomness import RandomState, generator
from pymanopt_mc.sampling import Observations
from pymanopt_mc.sampling.gaps import like_gaps

if TYPE_CHECKING:
    import pandas as pd

# Half the width of a 90% interval, in standard deviations, and the length of a scored list.
_Z, _LIST = 1.6449, 10


def evaluate(
    data: Any, *, fraction: float = 0.2, gaps: str = "random", **options: Any
) -> "pd.DataFrame":
    """Hide some entries, complete the rest, and compare.

    Args:
        data: Anything that `complete` takes, in this process.
        fraction: The fraction of the entries to hide.
        gaps: "random", or "like-data" for runs and blocks shaped like the data's own gaps. If those
            are few, less than `fraction` is hidden.
        **options: Those of `complete`, the rank among them. `random_state` also picks the entries.

    Returns:
        A row for each column: the number of `hidden` cells, their `rmse`, the `baseline_rmse` of
        the column's mean, and the `coverage` of 90% intervals. A category has instead an
        `error_rate`, and the `baseline_error_rate` of its commonest level. With `implicit=True`,
        the `ndcg` and `recall` of lists of ten, for the "model" and for "popularity".

    Raises:
        ValueError: If `fraction` leaves no entry on one side, or there are no gaps to copy.
        TypeError: If the entries lie on a cluster.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> table = rng.normal(size=(100, 1)) + 0.3 * rng.normal(size=(100, 4))
        >>> scores = mc.evaluate(table)
        >>> bool((scores.rmse < scores.baseline_rmse).all())
        True
    """
    check_choice("gaps", gaps, ("random", "like-data"))
    observed, options = prepared(data, options)
    if not isinstance(observed, Observations):
        raise TypeError("evaluate needs the entries in this process; on a cluster, use data.split")
    seed = options.get("random_state", 0)
    if gaps == "random":
        train, test = observed.split(fraction, random_state=seed)
    else:
        train, test = _split_like_gaps(observed, fraction, seed, options.get("ordered"))
    # Hidden cells may leave rows empty, which is no fault of the data.
    with silenced(DataWarning):
        completion = complete(train, **options)
    score = _ranking if options.get("implicit") else _by_column
    return score(completion, train, test)


def _split_like_gaps(
    data: Observations, fraction: float, seed: RandomState, ordered: Any
) -> tuple[Observations, Observations]:
    check_number("the fraction to hold out", fraction, 1)
    cells, shape = [data._entries.rows(), data._entries.columns()], data.shape
    # Gaps are copied from one series to another, so that they keep their place in time.
    labels = data.row_labels
    is_timed = (
        labels is not None and labels.dtype.kind not in "iu" and read_times(labels) is not None
    )
    if ordered == "rows" or (is_timed and ordered != "columns"):
        cells, shape = cells[::-1], shape[::-1]
    hidden = like_gaps(cells[0], cells[1], shape, fraction, generator(seed, "split"))
    if not hidden.any():
        raise ValueError('the data have no gaps to copy; use gaps="random"')
    return data._select(~hidden), data._select(hidden)


def _by_column(completion: Completion, train: Observations, test: Observations) -> "pd.DataFrame":
    import pandas as pd

    model, (i, j), n = completion._posterior, (test.rows, test.columns), train.shape[1]
    errors, deviations = model.predict(i, j) - test.values, model.deviation(i, j)
    weights = np.ones(len(i)) if test.weights is None else test.weights

    def means(data: Observations, values: Any) -> Vector:
        own = np.ones(len(data)) if data.weights is None else data.weights
        totals = np.bincount(data.columns, own, n)
        return np.bincount(data.columns, own * values, n) / np.where(totals > 0, totals, np.nan)

    def rms(errors: Vector) -> Vector:
        sizes = np.full(n, np.finfo(np.float64).tiny)
        np.maximum.at(sizes, j, np.abs(errors))
        return sizes * np.sqrt(means(test, (errors / sizes[j]) ** 2))

    baseline = np.nan_to_num(
        means(train, train.values), nan=np.average(train.values, weights=train.weights)
    )
    covered = np.abs(errors) <= _Z * deviations + 1e-9 * np.abs(test.values)
    columns = {
        "hidden": np.bincount(j[weights > 0], minlength=n),
        "rmse": rms(errors),
        "baseline_rmse": rms(baseline[j] - test.values),
        "coverage": means(test, covered),
    }
    is_category = np.zeros(n, bool)
    for place, column in enumerate(completion._columns):
        if column.is_nominal:
            given = column.nearest(train.values[train.columns == place])
            is_category[place], baseline[place] = (
                True,
                column.codes[np.bincount(given, minlength=1).argmax()],
            )
    if is_category.any():
        columns |= {
            name: np.where(is_category, np.nan, columns[name]) for name in list(columns)[1:]
        }
        for name, wrong in (
            ("error_rate", errors),
            ("baseline_error_rate", baseline[j] - test.values),
        ):
            columns[name] = np.where(is_category, means(test, wrong != 0), np.nan)
    labels = range(n) if train.column_labels is None else train.column_labels.tolist()
    return pd.DataFrame(columns, pd.Index(labels, tupleize_cols=False))


def _ranking(completion: Completion, train: Observations, test: Observations) -> "pd.DataFrame":
    import pandas as pd

    clicked, model = test.values > 0, completion._posterior
    if not clicked.any():
        raise ValueError("no click is among the hidden entries; hide a larger fraction")
    rows, places = np.unique(test.rows[clicked], return_inverse=True)
    excluded = excluded_cells(
        completion._axes, train._select(train._entries.numbers()[0] > 0), None, rows
    )
    counts = np.bincount(train.columns[train.values > 0], minlength=train.shape[1] + 1)
    scores = {}
    for name, ranker in (
        ("model", model),
        ("popularity", constant_rows(model.shape[0], counts.astype(np.float64))),
    ):
        lists = ranking.top(ranker, rows, _LIST, excluded)[0]
        scores[name] = ranking.ranking_scores(lists, places, test.columns[clicked])
    return pd.DataFrame.from_dict(scores, orient="index", columns=["ndcg", "recall"])
