"""What the analyst must be told about how far the data support a fit."""

import numpy as np

from pymanopt_mc.inference.linkage import random_cells
from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.model import tuning
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.sampling import Sampling
from pymanopt_mc.sampling.moments import means_by_column


def _error_of_means(sampling: Sampling) -> float:
    """The mean squared error on new entries of the column means, or if less of the overall mean."""
    (m, n), size = sampling.shape, sampling.size
    means, overall = means_by_column(sampling)
    errors = []
    for mean, fitted in (means, np.count_nonzero(sampling.counts[1])), (np.full(n, overall), 1):
        squares = sampling.squared_norm((np.ones((m, 1)), mean[:, None]))
        errors.append(squares * size / (size - fitted) ** 2 if fitted < size else np.inf)
    return float(min(errors))


def weak_support(state: VariationalState) -> list[str]:
    """A remark if an inexact fit is of little use, or may be chance."""
    sampling = state.sampling
    (m, n), size = (int(np.count_nonzero(counts)) for counts in sampling.counts), sampling.size
    bare = not state.rank and size < m + n
    if bare or state.expected_error > tuning.USEFUL * _error_of_means(sampling):
        return [
            "found no low-rank structure that predicts clearly better than the column means: "
            "the data are mostly noise, or have too few entries"
        ]
    if state.has_stuck_rows:
        return [
            "a few rows or columns hold much of the misfit, and have too few entries to tell why: "
            "if the data are exact, the fit is wrong there. Try another random_state"
        ]
    if size < min(tuning.THIN * min(m, n), tuning.SPARSE * m * n):
        return [
            f"too few entries to tell structure from chance: {size / m:.1f} in an average row and "
            f"{size / n:.1f} in an average column. Check the result on held-out entries"
        ]
    return []


def no_spare_entries(state: VariationalState) -> list[str]:
    """A remark if an exact fit has more parameters than entries: in all, or in a few rows."""
    (m, n), size = (int(np.count_nonzero(c)) for c in state.sampling.counts), state.sampling.size
    # An offset takes one from the length of the other side's components.
    free = (m - state.offsets.columns - state.rank) * (n - state.offsets.rows - state.rank)
    if size >= m * n - max(free, 0):
        return _shared_entries(state)
    return [f"too few entries: {size:,} cannot determine the offsets and {state.rank} components"]


def _shared_entries(state: VariationalState) -> list[str]:
    """A remark if a row and a column that have no entry to spare may count on the same ones."""
    rows, columns = (
        (counts > 0) & (counts <= np.count_nonzero(tau))
        for counts, tau in zip(state.weighted.counts, state.variances, strict=True)
    )
    if not (rows.any() and columns.any()):
        return []
    is_shared = state.sampling.sums_along(columns[:, None].astype(np.float64), 0)[rows].any()
    if not is_shared and state.leverage < tuning.CHAINED:
        return []
    return [
        "too few entries: a row and a column that have none to spare may count on the same ones, "
        "so other values in them could fit as exactly"
    ]


def undetermined_cells(model: Posterior, sampling: Sampling, rng: np.random.Generator) -> list[str]:
    """A remark if weak links leave some cells about as uncertain as they would be without data."""
    if model.samples is None:
        return []
    i, j = random_cells(sampling, rng)
    blank = model.uncertainty(np.full_like(i, -1), j)
    fraction = np.mean(model.uncertainty(i, j) > tuning.UNDETERMINED * blank.mean())
    if fraction < 0.01:
        return []
    return [
        f"the entries form groups that few rows and columns link, so about {fraction:.0%} of the "
        "cells, those between the groups, are barely determined; see their standard deviations"
    ]


def constant_values(sampling: Sampling) -> list[str]:
    """A remark if all entries are equal, and not zero."""
    largest = sampling.extremes()[0]
    root = np.sqrt(sampling.total_weight)
    has_gaps = 1 < sampling.size < sampling.shape[0] * sampling.shape[1]
    if not (has_gaps and largest) or not np.isclose(
        sampling.norm, largest * root, rtol=1e-9, atol=0
    ):
        return []
    spread = min(sampling.squared_norm(None, shift=sign * largest) for sign in (1, -1))
    if np.sqrt(spread) > 1e-15 * sampling.norm:
        return []
    return [
        "all observed values are equal, so the model is constant. If they are clicks or purchases, "
        "pass implicit=True, which counts every other cell as a weak zero"
    ]
