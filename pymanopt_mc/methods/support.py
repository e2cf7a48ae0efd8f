"""Whether the observed entries can determine a completion at all."""

from collections.abc import Collection

import numpy as np

from pymanopt_mc.errors import counted
from pymanopt_mc.sampling import Sampling

# Random patterns connect in a few rounds; a long band is not worth a pass for each link.
_MOST_ROUNDS = 20


def _counted(counts: dict[str, int], words: str) -> list[str]:
    parts = [counted(count, name) for name, count in counts.items() if count]
    return [words.format(" and ".join(parts))] if parts else []


def empty_parts(sampling: Sampling, filling: str, axes: Collection[int] = (0, 1)) -> list[str]:
    """A remark on empty rows and columns, if there are any."""
    rows, columns = (
        int(np.count_nonzero(count == 0)) * (axis in axes)
        for axis, count in enumerate(sampling.counts)
    )
    counts = {"empty row": rows, "empty column": columns}
    return _counted(counts, "the data have {}, filled with " + filling)


def too_few_entries(sampling: Sampling, rank: int) -> list[str]:
    """A remark if an exact fit of this rank would not be unique."""
    m, n = (int(np.count_nonzero(count)) for count in sampling.counts)
    k = min(rank, m, n)
    if sampling.size < (freedom := k * (m + n - k)):
        return [
            f"too few entries: {sampling.size:,} cannot determine the {freedom:,} degrees of "
            f"freedom of rank {rank}"
        ]
    rows, columns = (int(np.count_nonzero((c > 0) & (c < k))) for c in sampling.counts)
    words = f"too few entries to determine {{}}: rank {rank} needs {rank} in each"
    return _counted({"row": rows, "column": columns}, words)


def separate_groups(sampling: Sampling) -> list[str]:
    """A remark if the entries fall into groups that share no row or column."""
    row_counts = sampling.counts[0]
    rows = np.zeros((len(row_counts), 1))
    rows[row_counts.argmax()] = 1.0
    for _ in range(_MOST_ROUNDS):
        before = rows.sum()
        columns = np.sign(sampling.sums_along(rows, 1))
        if columns[sampling.counts[1] > 0].all():
            break
        rows = np.sign(sampling.sums_along(columns, 0))
        apart = int(row_counts[rows[:, 0] == 0].sum())
        if not apart:
            break
        if rows.sum() == before:
            return [
                f"groups of {sampling.size - apart:,} and {apart:,} entries share no row or "
                "column, so the cells between them are not determined"
            ]
    return []
