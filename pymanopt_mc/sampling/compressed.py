"""Entries in compressed rows, and the kernels' passes over them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.linalg.compiler import LANES
from pymanopt_mc.linalg.padding import scratch
from pymanopt_mc.linalg.team import share
from pymanopt_mc.sampling import kernels
from pymanopt_mc.sampling.seam import Indices, Side
from pymanopt_mc.sampling.sorting import group, narrowed, with_slack

# At rank 10, a panel's share of a factor and of a step is 12 MB, which a last-level cache holds.
_PANEL_COLUMNS = 2**16
# With fewer entries of a row in each panel, starting on the row costs more than the cache saves.
_LEAST_PER_ROW = 16
# Blocks depend on the data alone, so that the number of threads cannot change a sum over rows.
_ENTRIES_PER_BLOCK, _LEAST_BLOCKS, _MOST_BLOCKS = 5000, 8, 256
# A kernel is compiled for its width from this many entries on, and up to this width. Otherwise it
# would not win back the second or so that this takes.
_LEAST_FITTED, _WIDEST_FITTED = 100_000, 48


def _panels_for(shape: tuple[int, int], count: int) -> int:
    return max(min(round(shape[1] / _PANEL_COLUMNS), count // (_LEAST_PER_ROW * shape[0])), 1)


def _with_slack(array: NDArray[Any], dtype: type) -> NDArray[Any]:
    out = with_slack(len(array), dtype)
    out[: len(array)] = array
    return out


@dataclass(frozen=True, eq=False)
class Compressed:
    """Entries sorted by panel, then row, then column.

    A panel is a range of columns, whose rows of a factor fit in the cache; most matrices are one.
    `starts` has each panel's rows in turn. `indices`, `values` and `weights` end in slack.
    """

    shape: tuple[int, int]
    starts: Indices
    indices: NDArray[np.int32]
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
        weights = None if weights is None else _with_slack(weights, np.float64)
        return cls(
            shape, starts, _with_slack(columns, np.int32), _with_slack(values, np.float64), weights
        )

    def __getstate__(self) -> dict[str, Any]:
        # Pickled, the cached views would become copies.
        return {part.name: getattr(self, part.name) for part in fields(self)}

    def __len__(self) -> int:
        return self.starts.item(-1)

    @cached_property
    def panels(self) -> int:
        """The number of panels."""
        return (len(self.starts) - 1) // self.shape[0]

    def entries(self) -> tuple[Indices, Vector, Vector | None]:
        """Views of the columns, values and weights, without their slack."""
        count = len(self)
        weights = None if self.weights is None else self.weights[:count]
        return self.indices[:count], self.values[:count], weights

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
        return Compressed(self.shape, *group(self.shape, 1, self.rows(), *self.entries()))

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
        shape, (columns, values, weights) = self.shape[::-1], self.entries()
        panels = _panels_for(shape, len(self))
        return Compressed(shape, *group(shape, panels, columns, self.rows(), values, weights))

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
        fitted = len(self) >= _LEAST_FITTED and width <= _WIDEST_FITTED
        return (0,) * (width // LANES * fitted)

    # Each method below takes factors as its kernel does.

    def sample(self, left: Matrix, right: Matrix) -> Vector:
        out, work = np.empty((1, len(self))), len(self) * right.shape[1]
        for blocks, starts, *_ in self._layouts:
            share(kernels.sample, work, blocks, starts, self.indices, left, right, out)
        return out.ravel()

    def multiply(
        self, left: Matrix, right: Matrix, data: float, shift: float, other: Matrix, k: int
    ) -> Side:
        side = Side(np.empty((self.shape[0], k)), np.empty(self.shape[0]))
        width, breadth = right.shape[1], other.shape[1]
        # Iterations make passes of one width. The others are too many kinds to compile each.
        fitted = max(k, left.shape[1]) > 1 and (width == breadth or not width or not k)
        residual = left, right, self._strips(width * fitted), -data, shift
        product = None if other is right else other, self._strips(breadth * fitted)
        gathered = width if other is right else width + breadth
        room, work = scratch(2 * self._block_count, gathered), len(self) * (gathered + LANES)
        for panel, layout in enumerate(self._layouts):
            share(kernels.multiply, work, panel, *layout, *residual, *product, room, *side)
        return side

    def line_gram(
        self, lefts: Sequence[Matrix], rights: Matrix, scale: float, product: Matrix | None
    ) -> Vector:
        """The lower triangle of the Gram matrix. `product` is filled, if there is one."""
        count, width = self._block_count, rights.shape[1]
        terms = self._strips(width // 2), tuple(lefts), rights, scale, scratch(4 * count, width)
        out, work = np.empty((self.panels, count, 10)), len(self) * width * len(lefts)
        for panel, layout in enumerate(self._layouts):
            share(kernels.line_gram, work, panel, *layout, *terms, product, out[panel])
        triangle: Vector = np.add.reduce(out.reshape(-1, 10))
        return triangle[: (len(lefts) + 1) * (len(lefts) + 2) // 2]

    def gram_blocks(self, factor: Matrix, k: int) -> Matrix:
        out = np.empty((self.shape[0], k * (k + 1) // 2))
        sums = scratch(self._block_count, k * factor.shape[1])
        for panel, (blocks, starts, *_) in enumerate(self._layouts):
            entries = panel, blocks, starts, self.indices, self.weights
            share(kernels.gram_blocks, k * k * len(self), *entries, factor, k, sums, out)
        return out
