"""Entries in compressed rows, and the kernels' passes over them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.linalg.compiler import LANES
from pymanopt_mc.linalg.padding import NOTHING, padded, scratch, whole_strips, woven
from pymanopt_mc.linalg.team import share
from pymanopt_mc.sampling import kernels
from pymanopt_mc.sampling.interface import Indices, Side
from pymanopt_mc.sampling.sorting import entry_array, group, index_type, narrowed, windows

# A panel has about the first number of columns, or more to have the second of entries in a row. At
# rank 10, a factor and a step then fit in a core's share of the last-level cache, or in its own.
# The nearer cache saves less, so it pays for starting on each row again only if the rows are long.
_FAR_CACHE, _NEAR_CACHE = (2**15, 8), (2**10, 128)
# Blocks depend on the data alone, so that the number of threads cannot change a sum over rows.
_ENTRIES_PER_BLOCK, _LEAST_BLOCKS, _MOST_BLOCKS = 5000, 8, 256
# A kernel is compiled for its width from this many entries on, and up to this width. Otherwise it
# would not win back the second or so that this takes.
_LEAST_FITTED, _WIDEST_FITTED = 100_000, 64
# Kernels check no bounds, so a pickle must be in their layout. Raise the number when that changes.
_LAYOUT = 1, kernels.SLACK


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
        return self._size

    @cached_property
    def _size(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def panels(self) -> int:
        """The number of panels."""
        return (len(self.starts) - 1) // self.shape[0]

    @cached_property
    def windows(self) -> list[slice]:
        """The columns that each panel's indices refer to."""
        return windows(self.shape[1], self.panels)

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

    @cached_property
    def _layouts(self) -> list[tuple[Any, ...]]:
        """For each panel: cuts of its rows into blocks of about equal work, and its entries."""
        layouts, m = [], self.shape[0]
        count = min(len(self) // (_ENTRIES_PER_BLOCK * self.panels) + _LEAST_BLOCKS, _MOST_BLOCKS)
        for panel in range(self.panels):
            starts = self.starts[panel * m : (panel + 1) * m + 1]
            work = starts - starts[0] + LANES * np.arange(m + 1)
            blocks = np.searchsorted(work, np.arange(count + 1) * work[-1] / count)
            layouts.append((blocks, starts, self.indices, self.values, self.weights))
        return layouts

    @cached_property
    def _block_count(self) -> int:
        return len(self._layouts[0][0]) - 1

    def _strips(self, width: int) -> tuple[int, ...]:
        fitted = self._size >= _LEAST_FITTED and width <= _WIDEST_FITTED
        return (0,) * (width // LANES * fitted)

    def _room(self, rows: int, width: int, strips: tuple[int, ...]) -> Matrix:
        """So many rows of scratch for each block. A kernel that has strips uses registers."""
        return NOTHING if strips else scratch(rows * self._block_count, width)

    # A factor is padded one window at a time, which leaves it in the cache for that panel's pass.

    def sample(self, left: Matrix, right: Matrix) -> Vector:
        out, width = np.empty((1, len(self))), whole_strips(left.shape[1])
        strips, work = self._strips(width), len(self) * width // self.panels
        room = self._room(1, width, strips)
        for window, layout in zip(self.windows, self._layouts, strict=True):
            factors = left, padded(right[window]), strips
            share(kernels.sample, work, *layout[:3], *factors, room, out)
        return out.ravel()

    def multiply(
        self, left: Matrix, right: Matrix, data: float, shift: float, other: Matrix
    ) -> Side:
        k, reused = other.shape[1], other is right
        side = Side(np.empty((self.shape[0], k)), np.empty(self.shape[0]))
        width, breadth = whole_strips(right.shape[1]), whole_strips(k)
        # Iterations make passes of one width. The others are too many kinds to compile each.
        fitted = max(k, left.shape[1]) > 1 and (width == breadth or not width or not k)
        # The kernel takes both widths from the strips, or neither.
        strips, other_strips = self._strips(width * fitted), self._strips(breadth * fitted)
        gathered = width if reused else width + breadth
        room = self._room(2, gathered, strips + other_strips)
        work = self._size * (gathered + LANES) // self.panels
        for panel, window in enumerate(self.windows):
            residual = left, padded(right[window]), strips, -data, shift
            product = None if reused else padded(other[window]), other_strips, room, *side
            share(kernels.multiply, work, panel, *self._layouts[panel], *residual, *product)
        return side

    def line_gram(
        self, lefts: Sequence[Matrix], right: Matrix, step: Matrix, scale: float, product: Any
    ) -> Vector:
        """The lower triangle of the Gram matrix. `product` is filled, unless it is None."""
        count, width = self._block_count, whole_strips(2 * right.shape[1])
        strips, out = self._strips(width), np.empty((self.panels, count, 10))
        room = self._room(4, width, strips)
        work = len(self) * width * len(lefts) // self.panels
        for panel, window in enumerate(self.windows):
            terms = strips, tuple(lefts), woven(right[window], step[window]), scale
            results = room, product, out[panel]
            share(kernels.line_gram, work, panel, *self._layouts[panel], *terms, *results)
        triangle: Vector = np.add.reduce(out.reshape(-1, 10))
        return triangle[: (len(lefts) + 1) * (len(lefts) + 2) // 2]

    def gradient_change(
        self, lefts: Sequence[Matrix], rights: Sequence[Matrix], scale: float
    ) -> Matrix:
        right, step = rights
        out, width = np.empty(lefts[0].shape), whole_strips(2 * right.shape[1])
        strips, work = self._strips(width), len(self) * width * (len(lefts) + 1) // self.panels
        room = self._room(3, width, strips)
        for panel, window in enumerate(self.windows):
            terms = strips, tuple(lefts), woven(right[window], step[window]), scale
            share(kernels.gradient_change, work, panel, *self._layouts[panel], *terms, room, out)
        return out

    def gram_blocks(self, factor: Matrix) -> Matrix:
        k = factor.shape[1]
        out = np.empty((self.shape[0], k * (k + 1) // 2))
        sums, work = scratch(self._block_count, k * whole_strips(k)), k * k * len(self)
        for panel, window in enumerate(self.windows):
            entries = panel, *self._layouts[panel][:3], self.weights, padded(factor[window])
            share(kernels.gram_blocks, work // self.panels, *entries, k, sums, out)
        return out
