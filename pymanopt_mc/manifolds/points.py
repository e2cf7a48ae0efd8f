"""Remembering what has been computed at a point, without ever going stale."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")


class Pinned(tuple[Any, ...]):
    """A point whose arrays no user can reach, and so cannot change.

    Its manifold may keep on it what it has worked out about the point, and about the step to it.
    """

    frame: Any = None
    arrival: Any = ()


def _arrays(point: Any) -> Any:
    return (point,) if isinstance(point, np.ndarray) else point


def pin(point: Any) -> Any:
    """Mark a point as ours alone."""
    return point if isinstance(point, (np.ndarray, Pinned)) else Pinned(point)


def copied(point: Any) -> Any:
    """A plain copy of a point, in float64."""
    copies = tuple(np.array(array, np.float64, order="C") for array in _arrays(point))
    return copies[0] if isinstance(point, np.ndarray) else copies


def _equal(first: Any, second: Any) -> bool:
    pairs = list(zip(_arrays(first), _arrays(second), strict=True))
    # The last rows tell nearly all unequal points apart, at no cost.
    return all(np.array_equal(a[-1], b[-1]) for a, b in pairs) and all(
        np.array_equal(a, b) for a, b in pairs
    )


class RecentPoints(Generic[T]):
    """Values at the last two points: trust regions return to the older after a rejected step.

    Points are copied and compared by content, since a user may change an array in place.
    """

    def __init__(self) -> None:
        self._recent: list[tuple[Any, T]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def get(self, point: Any, compute: Callable[[Any], T]) -> T:
        """The value at a point, computed on a pinned copy of it if need be."""
        entry = next((entry for entry in self._recent if _equal(entry[0], point)), None)
        if entry is None:
            own = pin(copied(point))
            entry = own, compute(own)
        self.put(*entry)
        return entry[1]

    def put(self, point: Any, value: T) -> None:
        """Remember the value at a pinned point."""
        others = [entry for entry in self._recent if entry[0] is not point]
        self._recent = [(point, value), *others[:1]]
