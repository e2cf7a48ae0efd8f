"""The best columns of many rows, and the columns that resemble one."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.contract import Model
from pymanopt_mc.model.likelihood import among, cell_keys
from pymanopt_mc.sampling import Indices
from pymanopt_mc.threads import get_threads, single_threaded_blas

Best = tuple[NDArray[np.intp], Matrix]
# From a slice of the rows that were asked for to the cells to pass over: places in it, and columns.
Excluded = Callable[[slice], tuple[Indices, Indices]]

# The scores that one thread holds at a time.
_BATCH = 2**21
# Columns are screened in groups of this size, of which this many more than needed are kept, since
# single precision may misorder the last ones.
_GROUP, _SPARE = 16, 3


def _sorted(scores: Matrix, columns: Indices, n: int) -> Best:
    """Each row's n highest scores, of equal ones the first column."""
    if scores.shape[1] > 4 * n > 0:
        bars = np.partition(scores, -n, axis=1)[:, [-n]]
        width = int(np.sum(scores >= bars, axis=1).max(initial=n))
        kept = np.argpartition(scores, -width, axis=1)[:, -width:]
        scores, columns = np.take_along_axis(scores, kept, 1), np.take_along_axis(columns, kept, 1)
    order = np.lexsort((columns, -scores))[:, :n]
    return np.take_along_axis(columns, order, 1).astype(np.intp), np.take_along_axis(
        scores, order, 1
    )


def _screened(G: Matrix, H: Matrix, n: int) -> Callable[[slice, Indices, Indices], Best]:
    """The n best columns lie in the n groups of columns whose highest scores are highest."""
    groups, centred = -(-len(H) // _GROUP), H - H.mean(axis=0)
    sizes = np.abs(centred).max(axis=0, initial=1e-300)
    small = np.zeros((H.shape[1], groups * _GROUP), np.float32)
    small[:, : len(H)] = (centred / sizes).T

    def best(at: slice, i: Indices, j: Indices) -> Best:
        g = G[at] * sizes
        scores = (g / np.abs(g).max(axis=1, keepdims=True, initial=1e-300)).astype(
            np.float32
        ) @ small
        scores[:, len(H) :] = scores[i, j] = -np.inf
        highest = scores.reshape(len(g), _GROUP, groups).max(axis=1)
        chosen = np.argpartition(highest, -n - _SPARE, axis=1)[:, None, -n - _SPARE :]
        columns = (chosen + groups * np.arange(_GROUP)[:, None]).reshape(len(g), -1)
        rough = np.take_along_axis(scores, columns, 1)
        kept = np.argpartition(rough, -n - _SPARE, axis=1)[:, -n - _SPARE :]
        columns, rough = (np.take_along_axis(x, kept, 1) for x in (columns, rough))
        exact = np.vecdot(H.take(columns, 0, mode="clip"), G[at, None])
        return _sorted(np.where(rough > -np.inf, exact, -np.inf), columns, n)

    return best


def top(model: Model, rows: Indices, n: int, excluded: Excluded) -> Best:
    """Each row's n best columns and their values; −1 and −∞ once a row has no more."""
    width = model.shape[1]
    n, step = min(n, width), max(_BATCH // width, 16)

    def whole(at: slice, i: Indices, j: Indices) -> Best:
        scores = model.block(rows[at], slice(-1))
        scores[i, j] = -np.inf
        return _sorted(scores, np.broadcast_to(np.arange(width), scores.shape), n)

    best = whole
    if model.is_low_rank and len(rows) > 1 and width > 4 * _GROUP * (n + _SPARE):
        best = _screened(*model.factors(rows, slice(-1)), n)  # type: ignore[assignment]
    columns, values = np.empty((len(rows), n), np.intp), np.empty((len(rows), n))

    def work(start: int) -> None:
        at = slice(start, start + step)
        columns[at], values[at] = best(at, *excluded(at))

    with single_threaded_blas():
        pool = ThreadPoolExecutor(get_threads())
        try:
            list(pool.map(work, range(0, len(rows), step)))
        finally:
            pool.shutdown(cancel_futures=True)
    return np.where(values > -np.inf, columns, -1), values


def ranking_scores(lists: Indices, rows: Indices, columns: Indices) -> tuple[float, float]:
    """The mean NDCG and recall of lists of columns, over the rows that have relevant cells."""
    relevant, (m, n) = np.sort(cell_keys(rows, columns)), lists.shape
    hits = among(cell_keys(np.repeat(np.arange(m), n), lists.ravel()), relevant).reshape(m, n)
    counts, gains = np.bincount(rows, minlength=m), 1 / np.log2(np.arange(n) + 2)
    hits, counts = hits[counts > 0], counts[counts > 0]
    ideal = np.cumsum(gains)[np.minimum(counts, n) - 1]
    return float(np.mean(hits @ gains / ideal)), float(np.mean(hits.sum(axis=1) / counts))
