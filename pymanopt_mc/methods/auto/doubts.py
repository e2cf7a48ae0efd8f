"""What the analyst must be told about how far the data support a result."""

import numpy as np

from pymanopt_mc.methods.auto.beliefs import Beliefs
from pymanopt_mc.methods.baselines import means_by_column
from pymanopt_mc.methods.support import too_few_entries
from pymanopt_mc.sampling import Sampling

# A completion is of use if its expected error is below this share of the column means'.
_USEFUL = 0.9
# In a sparse matrix with fewer entries than this in an average row and in an average column, a fit
# finds patterns by chance, and its expected error is too hopeful to show that.
_THIN, _SPARSE = 12, 0.25


def _error_of_means(sampling: Sampling) -> float:
    """The mean squared error on new entries of the column means, or if less of the overall mean."""
    (m, n), size = sampling.shape, sampling.size
    means, overall = means_by_column(sampling)
    errors = []
    for mean, fitted in (means, np.count_nonzero(sampling.counts[1])), (np.full(n, overall), 1):
        squares = sampling.squared_norm((np.ones((m, 1)), mean[:, None]))
        errors.append(squares * size / (size - fitted) ** 2 if fitted < size else np.inf)
    return float(min(errors))


def doubts(beliefs: Beliefs, cap: int | None, is_exact: bool) -> list[str]:
    """At most one remark on a converged fit."""
    sampling = beliefs.sampling
    (m, n), size = (int(np.count_nonzero(counts)) for counts in sampling.counts), sampling.size
    if is_exact:
        return too_few_entries(sampling, beliefs.rank)
    bare = not beliefs.rank and size < m + n
    if bare or beliefs.expected_error > _USEFUL * _error_of_means(sampling):
        return [
            "found no low-rank structure that predicts clearly better than the column means: "
            "the data are mostly noise, or have too few entries"
        ]
    if size < min(_THIN * min(m, n), _SPARSE * m * n):
        return [
            f"too few entries to tell structure from chance: {size / m:.1f} in an average row and "
            f"{size / n:.1f} in an average column. Check the result on held-out entries"
        ]
    # A generous cap is no fault of the data, unless the fit had use for it.
    if cap == beliefs.rank and size < cap * (m + n - cap):
        return too_few_entries(sampling, cap)
    return []
