"""A stable counting sort on the kernels' threads; SciPy's has one thread, and leaves no slack."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.linalg.board import parts
from pymanopt_mc.linalg.compiler import GAP, inlined, kernel
from pymanopt_mc.linalg.team import MOVE, share
from pymanopt_mc.sampling.kernels import SLACK
from pymanopt_mc.sampling.seam import Indices
from pymanopt_mc.threads import get_threads


@inlined
def _span(part: int, among: int, count: int) -> tuple[int, int]:
    """A part's entries. It must place the very ones that it counted."""
    return part * count // among, (part + 1) * count // among


@kernel
def _count(team: int, keys: Any, counts: Any) -> None:
    for part in parts(team, len(counts)):
        start, stop = _span(part, len(counts), len(keys))
        for e in range(start, stop):
            counts[part, keys[e]] += 1


@kernel
def _place(
    team: int, keys: Any, places: Any, indices: Any, values: Any, to_indices: Any, to_values: Any
) -> None:
    for part in parts(team, len(places)):
        start, stop = _span(part, len(places), len(keys))
        for e in range(start, stop):
            place = places[part, keys[e]]
            places[part, keys[e]] = place + 1
            to_indices[place], to_values[place] = indices[e], values[e]


def _input(array: NDArray[Any], dtype: type) -> NDArray[Any]:
    """Read-only, so that one compiled kernel serves all arrays without a copy."""
    view: NDArray[Any] = np.require(array, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def group(
    keys: Indices, size: int, indices: Indices, values: Vector, weights: Vector | None
) -> tuple[NDArray[np.int64], NDArray[np.int32], Vector, Vector | None]:
    """Order entries by keys in range(size), keeping the order of those with the same key.

    Returns:
        Where each key's entries start, then their indices, values and weights, which end in slack.
    """
    keys, indices, count = _input(keys, np.int32), _input(indices, np.int32), len(keys)
    # Each part of the entries has its own counts, which must not outgrow the entries.
    counts = np.zeros((max(1, min(get_threads(), count // (size + GAP))), size + GAP), np.int64)
    share(_count, MOVE * count, keys, counts)
    starts = np.zeros(counts.shape[1] + 1, np.int64)
    np.cumsum(counts.sum(axis=0), out=starts[1:])
    to_indices = np.zeros(count + SLACK, np.int32)

    def placed(numbers: Vector) -> Vector:
        places, out = counts.cumsum(axis=0) - counts + starts[:-1], np.zeros(count + SLACK)
        arguments = keys, places, indices, _input(numbers, np.float64), to_indices, out
        share(_place, 4 * MOVE * count, *arguments)
        return out

    moved = placed(values), None if weights is None else placed(weights)
    return starts[: size + 1], to_indices, *moved
