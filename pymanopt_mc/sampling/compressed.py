"""Entries in compressed rows."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc import _kernels
from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.sampling.interface import Indices
from pymanopt_mc.sampling.plain import PlainPasses
from pymanopt_mc.sampling.sorting import entry_array, group, index_type, narrowed, windows

# A panel has about the first number of columns, or more to have the second of entries in a row. At
# rank 10, a factor and a step then fit in a core's share of the last-level cache, or in its own.
# The nearer cache saves less, so it pays for starting on each row again only if the rows are long.
_FAR_CACHE, _NEAR_CACHE = (2**15, 8), (2**10, 128)
# The entries in a piece: few for its temporary arrays, and many against the work of starting it.
_PIECE = 2**17
# Kernels check no bounds, so a pickle must be in their layout. Raise the number when that changes.
_LAYOUT = 1, _kernels.SLACK


def _panels_for(shape: tuple[int, int], count: int) -> int:
    choices = _FAR_CACHE, _NEAR_CACHE
    return max(1, *(min(round(shape[1] / c), count // (e * shape[0])) for c, e in choices))


def _with_slack(array: NDArray[Any], dtype: type) -> NDArray[Any]:
    out = entry_array(len(array), dtype)
    out[: len(array)] = array
    return out


@dataclass(frozen=True, eq=False)
class Compressed:
    """Entries sorted by panel, then row, then column.

    A panel is a range of columns, whose rows of a factor fit in the cache; a small matrix is one.
    `starts` has each panel's rows in turn, and `indices` count from the start of its window. They,
    `values` and `weights` end in slack.
    """

    shape: tuple[int, int]
    starts: Indices
    indices: Indices
    values: Vector
    weights: Vector | None

    @classmethod
    def from_unsorted(
        cls,
        shape: tuple[int, int],
        rows: Indices,
        columns: Indices,
        values: Vector,
        weights: Vector | None,
    ) -> "Compressed":
        """Sort entries. Those of one cell stay apart, in the order given."""
        by_columns = group(shape[::-1], 1, columns, rows, values, weights)
        return cls(shape[::-1], *by_columns).transpose()

    @classmethod
    def from_sorted(
        cls,
        shape: tuple[int, int],
        rows: Indices,
        columns: Indices,
        values: Vector,
        weights: Vector | None,
    ) -> "Compressed":
        """Copy entries that are distinct and in order."""
        if (panels := _panels_for(shape, len(rows))) > 1:
            return cls(shape, *group(shape, panels, rows, columns, values, weights))
        starts = narrowed(np.searchsorted(rows, np.arange(shape[0] + 1, dtype=rows.dtype)))
        indices = _with_slack(columns, index_type(shape[1], len(rows)))
        return cls(shape, starts, indices, values, weights).with_values(values, weights)

    def __getstate__(self) -> dict[str, Any]:
        # Pickled, the cached views would become copies.
        return {part.name: getattr(self, part.name) for part in fields(self)} | {"layout": _LAYOUT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("layout", None) != _LAYOUT:
            raise ValueError(
                "these observations were pickled by a version of pymanopt_mc that stores entries "
                "differently; build them again from the data"
            )
        vars(self).update(state)

    def __len__(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def panels(self) -> int:
        """The number of panels."""
        return (len(self.starts) - 1) // self.shape[0]

    @cached_property
    def windows(self) -> list[slice]:
        """The columns that each panel's indices refer to."""
        return windows(self.shape[1], self.panels)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The largest magnitude of a value, and the least weight."""
        values, weights = self.numbers()
        largest = float(max(values.max(initial=0.0), -values.min(initial=0.0)))
        return largest, 1.0 if weights is None else float(weights.min(initial=np.inf))

    def entries(self) -> tuple[Indices, Indices, Vector, Vector | None]:
        """The rows, columns, values and weights."""
        return self.rows(), self.columns(), *self.numbers()

    def numbers(self) -> tuple[Vector, Vector | None]:
        """Views of the values and weights, without their slack."""
        count = len(self)
        return self.values[:count], None if self.weights is None else self.weights[:count]

    def columns(self) -> Indices:
        """The column of each entry; a view, where the indices are just that."""
        columns = self.indices[: len(self)].astype(np.int32, copy=self.panels > 1)
        bounds = self.starts[:: self.shape[0]]
        for window, start, stop in zip(self.windows[1:], bounds[1:], bounds[2:], strict=False):
            columns[start:stop] += window.start
        return columns

    def rows(self) -> Indices:
        """The row of each entry."""
        rows = np.tile(np.arange(self.shape[0], dtype=np.int32), self.panels)
        return np.repeat(rows, np.diff(self.starts))

    def counts(self) -> Indices:
        """The number of entries in each row."""
        counts: Indices = np.diff(self.starts).reshape(self.panels, -1).sum(axis=0)
        return counts

    def in_one_panel(self) -> "Compressed":
        """The same entries sorted by row, then column."""
        if self.panels == 1:
            return self
        return Compressed(self.shape, *group(self.shape, 1, *self.entries()))

    def with_values(self, values: Vector, weights: Vector | None) -> "Compressed":
        """The same pattern with other numbers."""
        weights = None if weights is None else _with_slack(weights, np.float64)
        return replace(self, values=_with_slack(values, np.float64), weights=weights)

    def select(self, kept: NDArray[np.bool_]) -> "Compressed":
        """The entries where `kept` is true."""
        starts = narrowed(np.searchsorted(np.flatnonzero(kept), self.starts))
        kept = np.concatenate([kept, np.ones(len(self.indices) - len(kept), bool)])
        weights = None if self.weights is None else self.weights[kept]
        return Compressed(self.shape, starts, self.indices[kept], self.values[kept], weights)

    def transpose(self) -> "Compressed":
        """The same entries sorted by column."""
        shape = self.shape[::-1]
        entries = self.columns(), self.rows(), *self.numbers()
        return Compressed(shape, *group(shape, _panels_for(shape, len(self)), *entries))

    def repeats(self) -> NDArray[np.bool_]:
        """Whether each entry is in the same cell as the next."""
        same: NDArray[np.bool_] = self.indices[: len(self)] == self.indices[1 : len(self) + 1]
        same[self.starts[self.starts > 0] - 1] = False
        return same

    def pieces(self) -> Iterator[tuple[slice, slice, slice, "Compressed"]]:
        """Views of a few rows of one panel at a time, after their entries, rows and columns."""
        m = self.shape[0]
        for panel, window in enumerate(self.windows):
            starts, n = self.starts[panel * m : (panel + 1) * m + 1], window.stop - window.start
            marks = np.arange(starts[0], starts[-1], max(_PIECE, n))
            for first, last in pairwise(sorted({0, *np.searchsorted(starts, marks[1:]), m})):
                start, stop = int(starts[first]), int(starts[last])
                weights = None if self.weights is None else self.weights[start:]
                arrays = starts[first : last + 1] - start, self.indices[start:], self.values[start:]
                piece = Compressed((int(last - first), n), *arrays, weights)
                yield slice(start, stop), slice(int(first), int(last)), window, piece

    @cached_property
    def passes(self) -> "PlainPasses | _kernels.panels.CompiledPasses":
        """The sums along the rows."""
        return self.passes_for(len(self))

    def passes_for(self, count: int) -> "PlainPasses | _kernels.panels.CompiledPasses":
        """The passes that suit a matrix of so many entries, of which these may be a piece."""
        if not _kernels.worthwhile("entries", count):
            return PlainPasses(self.shape, *self.entries())
        arrays = self.starts, self.indices, self.values, self.weights
        return _kernels.panels.CompiledPasses(self.windows, *arrays)
