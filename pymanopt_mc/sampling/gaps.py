"""Choosing entries to hide so that they are shaped like the real gaps."""

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.sampling.interface import Indices

# Each round copies the gaps once more.
_ROUNDS = 10


def like_gaps(
    rows: Indices,
    columns: Indices,
    shape: tuple[int, int],
    fraction: float,
    rng: np.random.Generator,
) -> NDArray[np.bool_]:
    """Which entries to hide: up to a fraction, under copies of the gaps, moved by some rows.

    Runs and blocks keep their shape and their columns. Empty columns are copied sideways, in their
    share of the gaps. No row or column loses all of its entries by chance.
    """
    (m, n), size = shape, len(rows)
    keys, hidden = np.sort(rows.astype(np.int64) * n + columns), np.zeros(size, bool)
    by_row, by_column = np.bincount(rows, minlength=m), np.bincount(columns, minlength=n)
    empty, used = np.flatnonzero(by_column == 0), np.flatnonzero(by_row)
    if len(empty) and size > len(empty) * m / 10:
        count = max(round(fraction * size / (m * n - size) * len(empty)), 1)
        copies = np.resize(empty, count) + np.arange(count) // len(empty) * 7 + rng.integers(1, n)
        hidden = np.isin(columns, copies % n) & (2 * count < n - len(empty))
    for _ in range(_ROUNDS if len(used) > 1 else 0):
        places, shift = np.searchsorted(used, rows), rng.integers(1, len(used))
        donors = used[(places + shift) % len(used)].astype(np.int64) * n + columns
        new = ~hidden & (keys.take(np.searchsorted(keys, donors), mode="clip") != donors)
        new &= (np.bincount(rows, ~(hidden | new), m) > 0)[rows]
        # Adjacent rows are taken together, so that a run down a column stays whole.
        turns = (places + rng.integers(len(used))) % len(used)
        totals = np.cumsum(np.bincount(turns, new, len(used)))
        new &= turns <= np.searchsorted(totals, fraction * size - hidden.sum())
        hidden |= new & (np.bincount(columns, ~(hidden | new), n) > 0)[columns]
        if hidden.sum() >= fraction * size:
            break
    return hidden
