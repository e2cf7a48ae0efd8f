"""A stable counting sort on the kernels' threads; SciPy's has one thread, and leaves no slack."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.linalg.board import parts
from pymanopt_mc.linalg.compiler import GAP, inlined, kernel
from pymanopt_mc.linalg.simd import prefetch_item
from pymanopt_mc.linalg.team import MOVE, share
from pymanopt_mc.sampling.interface import Indices
from pymanopt_mc.sampling.kernels import SLACK
from pymanopt_mc.threads import get_threads

# The binary digits of a fraction that takes the place of a division.
_BITS = 32
# An entry's destination is asked of the cache so many entries early.
_AHEAD = np.uint64(32)
# From this many entries on, the memory that short indices save is worth compiling kernels for them.
_LEAST_SHORTENED = 5_000_000

# The number of keys, the panels for each index as a fraction, and where each window starts. For one
# panel it is None, which compiles the arithmetic away.
_Layout = tuple[int, int, Indices] | None


# Positions are unsigned here, which spares the checks for a negative index.


@inlined
def _span(part: int, among: int, count: int) -> tuple[Any, Any]:
    """A part's entries. It must place the very ones that it counted."""
    return np.uint64(part * count // among), np.uint64((part + 1) * count // among)


@inlined
def _panel(index: int, fraction: int) -> int:
    return index * fraction >> _BITS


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


@kernel
def _count(team: int, keys: Any, indices: Any, layout: _Layout, counts: Any) -> None:
    for part in parts(team, len(counts)):
        start, stop = _span(part, len(counts), len(keys))
        for e in range(start, stop):
            counts[part, _bin(keys, indices, e, layout)] += 1


@kernel
def _place(
    team: int,
    keys: Any,
    indices: Any,
    layout: _Layout,
    values: Any,
    places: Any,
    to_indices: Any,
    to_values: Any,
) -> None:
    for part in parts(team, len(places)):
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


def entry_array(count: int, dtype: type) -> NDArray[Any]:
    """Room for so many entries, followed by the zeros that the kernels may read."""
    out: NDArray[Any] = np.empty(count + SLACK, dtype)
    out[count:] = 0
    return out


def narrowed(starts: Indices) -> Indices:
    """Rising places of entries, in 32 bits if the last one and its slack allow."""
    return starts.astype(np.int32 if int(starts[-1]) + SLACK < 2**31 else np.int64)


def _fraction(size: int, panels: int) -> int:
    return (panels << _BITS) // size


def windows(size: int, panels: int) -> list[slice]:
    """A range of indices around each panel.

    All have one length, so an entry that a kernel reads past a panel's end is within its range too.
    """
    cuts = [-(-(panel << _BITS) // _fraction(size, panels)) for panel in range(panels)]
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
    keys, indices, count = _input(keys, np.int32), _input(indices, np.int32), len(keys)
    size, ranges = panels * shape[0], windows(shape[1], panels)
    origins = np.array([window.start for window in ranges])
    layout = (shape[0], _fraction(shape[1], panels), origins) if panels > 1 else None
    # Each part of the entries has its own counts, which must not outgrow the entries.
    counts = np.zeros((max(1, min(get_threads(), count // (size + GAP))), size + GAP), np.int64)
    share(_count, MOVE * count, keys, indices, layout, counts)
    starts = np.zeros(counts.shape[1] + 1, np.int64)
    np.cumsum(counts.sum(axis=0), out=starts[1:])
    to_indices = entry_array(count, index_type(ranges[0].stop, count))

    def placed(numbers: Vector) -> Vector:
        places, out = counts.cumsum(axis=0) - counts + starts[:-1], entry_array(count, np.float64)
        entries = keys, indices, layout, _input(numbers, np.float64)
        share(_place, 4 * MOVE * count, *entries, places, to_indices, out)
        return out

    moved = placed(values), None if weights is None else placed(weights)
    return narrowed(starts[: size + 1]), to_indices, *moved
