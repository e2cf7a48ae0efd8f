"""A stable counting sort on the kernels' threads; SciPy's has one thread, and leaves no slack."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc._kernels.compiler import Kernel, inlined
from pymanopt_mc._kernels.instructions import GAP
from pymanopt_mc._kernels.simd import prefetch_item
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.thread_pool import MOVE
from pymanopt_mc.threads import get_threads

# An entry's destination is asked of the cache so many entries early.
_AHEAD = np.uint64(32)

# The number of keys, the panels for each index in units of 2⁻³², and where each window starts. For
# one panel it is None, which compiles the arithmetic away.
_Layout = tuple[int, int, NDArray[np.integer]] | None


# Positions are unsigned here, which spares the checks for a negative index.


@inlined
def _span(part: int, among: int, count: int) -> tuple[Any, Any]:
    """A part's entries. It must place the very ones that it counted."""
    return np.uint64(part * count // among), np.uint64((part + 1) * count // among)


@inlined
def _panel(index: int, fraction: int) -> int:
    return index * fraction >> 32


@inlined
def _bin(keys: Any, indices: Any, e: Any, layout: _Layout) -> Any:
    """The entry's place among the keys of all panels."""
    if layout is None:
        return np.uint64(keys[e])
    return np.uint64(_panel(indices[e], layout[1]) * layout[0] + keys[e])


@inlined
def _in_window(index: int, layout: _Layout) -> Any:
    if layout is None:
        return index
    return index - layout[2][np.uint64(_panel(index, layout[1]))]


@Kernel
def _count(first: int, last: int, keys: Any, indices: Any, layout: _Layout, counts: Any) -> None:
    for part in range(first, last):
        start, stop = _span(part, len(counts), len(keys))
        for e in range(start, stop):
            counts[part, _bin(keys, indices, e, layout)] += 1


@Kernel
def _place(
    first: int,
    last: int,
    keys: Any,
    indices: Any,
    layout: _Layout,
    values: Any,
    places: Any,
    to_indices: Any,
    to_values: Any,
) -> None:
    for part in range(first, last):
        start, stop = _span(part, len(places), len(keys))
        for e in range(start, stop):
            if e + _AHEAD < stop:
                later = places[part, _bin(keys, indices, e + _AHEAD, layout)]
                prefetch_item(to_indices, later)
                prefetch_item(to_values, later)
            key = _bin(keys, indices, e, layout)
            place = np.uint64(places[part, key])
            places[part, key] += 1
            to_indices[place] = _in_window(indices[e], layout)
            to_values[place] = values[e]


def _input(array: NDArray[Any], dtype: type) -> NDArray[Any]:
    """Read-only, so that one compiled kernel serves all arrays without a copy."""
    view: NDArray[Any] = np.require(array, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def counting_sort(
    bins: int,
    layout: _Layout,
    keys: NDArray[np.integer],
    indices: NDArray[np.integer],
    numbers: Sequence[Vector],
    to_indices: NDArray[np.integer],
    to_numbers: Sequence[Vector],
) -> NDArray[np.int64]:
    """Copy the indices and each array of numbers in the order of the bins; return their sizes."""
    entries, count = (_input(keys, np.int32), _input(indices, np.int32), layout), len(keys)
    # Each part of the entries has its own counts, which must not outgrow the entries.
    parts = max(1, min(get_threads(), count // (bins + GAP)))
    counts = np.zeros((parts, bins + GAP), np.int64)
    _count(parts, MOVE * count, *entries, counts)
    sizes: NDArray[np.int64] = counts.sum(axis=0)
    for source, out in zip(numbers, to_numbers, strict=True):
        places = counts.cumsum(axis=0) - counts + (sizes.cumsum() - sizes)
        moves = _input(source, np.float64), places, to_indices, out
        _place(parts, 4 * MOVE * count, *entries, *moves)
    return sizes[:bins]
