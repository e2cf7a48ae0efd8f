"""Sorting entries by panel and by row, into the arrays that the passes read."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc import _kernels
from pymanopt_mc._kernels import SLACK
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.sampling.interface import Indices

# From this many entries on, the memory that short indices save is worth compiling kernels for them.
_LEAST_SHORTENED = 5_000_000


def entry_array(count: int, dtype: type) -> NDArray[Any]:
    """Room for so many entries, followed by the zeros that the kernels may read."""
    out: NDArray[Any] = np.empty(count + SLACK, dtype)
    out[count:] = 0
    return out


def narrowed(starts: Indices) -> Indices:
    """Rising places of entries, in 32 bits if the last one and its slack allow."""
    return starts.astype(np.int32 if int(starts[-1]) + SLACK < 2**31 else np.int64)


def _fraction(size: int, panels: int) -> int:
    """The panels for each index, in units of 2⁻³²: a product is quicker than a division."""
    return (panels << 32) // size


def windows(size: int, panels: int) -> list[slice]:
    """A range of indices around each panel.

    All have one length, so an entry that a kernel reads past a panel's end is within its range too.
    """
    cuts = [-(-(panel << 32) // _fraction(size, panels)) for panel in range(panels)]
    length = max(stop - start for start, stop in pairwise([*cuts, size]))
    return [slice(min(cut, size - length), min(cut + length, size)) for cut in cuts]


def index_type(length: int, count: int) -> type:
    """The type for so many indices into windows of this length."""
    return np.uint16 if length <= 2**16 and count >= _LEAST_SHORTENED else np.int32


def group(
    shape: tuple[int, int],
    panels: int,
    keys: Indices,
    indices: Indices,
    values: Vector,
    weights: Vector | None,
) -> tuple[Indices, Indices, Vector, Vector | None]:
    """Order entries by panel and then by key, keeping the order of those that agree in both.

    Keys and indices are below the two numbers of `shape`. Panels are about equal ranges of indices.

    Returns:
        Where each key's entries start in each panel, then their indices within its window, their
        values and their weights, which end in slack.
    """
    count, bins, ranges = len(keys), panels * shape[0], windows(shape[1], panels)
    fraction, origins = _fraction(shape[1], panels), np.array([window.start for window in ranges])
    numbers = [values] if weights is None else [values, weights]
    to_indices = entry_array(count, index_type(ranges[0].stop, count))
    to_numbers = [entry_array(count, np.float64) for _ in numbers]
    if _kernels.worthwhile("entries", count):
        layout = (shape[0], fraction, origins) if panels > 1 else None
        entries = keys, indices, numbers
        sizes = _kernels.sorting.counting_sort(bins, layout, *entries, to_indices, to_numbers)
    else:
        panel = indices.astype(np.int64) * fraction >> 32
        keys = panel * shape[0] + keys
        # NumPy sorts narrow integers by counting.
        order = np.argsort(keys.astype(np.min_scalar_type(bins)), kind="stable")
        sizes, to_indices[:count] = np.bincount(keys, None, bins), (indices - origins[panel])[order]
        for source, out in zip(numbers, to_numbers, strict=True):
            out[:count] = source[order]
    starts = narrowed(np.concatenate([[0], sizes.cumsum()]))
    return starts, to_indices, to_numbers[0], None if weights is None else to_numbers[1]
