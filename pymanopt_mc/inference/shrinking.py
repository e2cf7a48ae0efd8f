"""Smaller models that fit as well: growth adds components that serve only a part of the entries."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.inference.descent import Fit
from pymanopt_mc.inference.search import Search
from pymanopt_mc.model import tuning

# A row of a factor has a component to itself if its leverage among the others is above this.
_OWN = 0.6
# That tells something only in a factor with so many rows for each component.
_ROWS_EACH = 4


def _smaller(search: Search, fit: Fit, rank: int) -> Fit:
    """A fit of this rank if it is as good, and otherwise the given one."""
    bar = max((1 + tuning.AS_GOOD) * fit.state.expected_error, fit.state.least_variance)

    def is_as_good(trial: Fit) -> bool:
        as_close = trial.is_exact or (not fit.is_exact and trial.state.expected_error < bar)
        return trial.reason.converged and as_close

    # With a noise of their own, the rows that a slow fit has yet to reach would be given up.
    search = replace(search, has_one_noise=min(fit.state.freedoms) == np.inf)
    return search.refitted(fit, rank, fit.state.offsets, is_as_good)


def without_absorbed_errors(search: Search, fit: Fit) -> Fit:
    """Drop the components that single rows or columns have to themselves, if those hid errors."""
    while fit.reason.converged and fit.state.weighted.has_outliers:
        factors, o, counts = [F.copy() for F in fit.here.factors], fit.state.offsets.width, []
        for F in factors:
            own = np.sum(np.linalg.qr(F[:, o:])[0] ** 2, axis=1) > _OWN
            own &= len(F) > _ROWS_EACH * fit.state.rank
            F[own, o:] = 0.0
            counts.append(int(own.sum()))
        if not 0 < max(counts) < fit.state.rank:
            break
        weighted = replace(fit.state.weighted, precisions=search.weighted.precisions)
        restart = replace(search, weighted=weighted, given=(factors[0], factors[1]))
        old, fit = fit, _smaller(restart, fit, fit.state.rank - max(counts))
        if fit is old:
            break
    return fit


def _has_local_components(fit: Fit, side: NDArray[np.bool_]) -> bool:
    """Whether the rows on one side have next to nothing of some component."""
    seen = fit.state.sampling.counts[0] > 0
    U = np.linalg.qr(fit.here.factors[0][seen])[0]
    for rows in side[seen], ~side[seen]:
        if np.count_nonzero(rows) > 2 * U.shape[1] > 0:
            least = np.linalg.svdvals(U[rows])[-1] ** 2
            if least < tuning.LOCAL * rows.mean():
                return True
    return False


def without_copies(search: Search, fit: Fit, side: NDArray[np.bool_]) -> Fit:
    """If weakly linked groups have their own components, find the least rank that will do."""
    if not _has_local_components(fit, side):
        return fit
    search, too_low = replace(search, given=None), 0
    while fit.reason.converged and fit.state.rank > too_low + 1:
        # Too low a rank fails soon, whereas spare components make a fit slow.
        rank = min(too_low + 1 + too_low // 4, (too_low + fit.state.rank + 1) // 2)
        old, fit = fit, _smaller(search, fit, rank)
        too_low = rank if fit is old else too_low
    return fit
