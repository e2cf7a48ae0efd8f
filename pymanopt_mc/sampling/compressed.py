"""Entries in compressed rows, and the kernels' tasks over them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.linalg.compiler import BATCH
from pymanopt_mc.linalg.padding import scratch
from pymanopt_mc.sampling import kernels
from pymanopt_mc.sampling.kernels import SLACK
from pymanopt_mc.sampling.seam import Indices, Side
from pymanopt_mc.sampling.sorting import group
from pymanopt_mc.threads import Task, get_threads

# The share of a core's cache that one sweep's stretch of a gathered factor may fill.
_SWEEP_BYTES = 2**20
# Shorter stretches of a row cost more to start than their locality saves.
_LEAST_STRETCH = 4 * BATCH
# Several blocks for each thread even out cores of unequal speed.
_BLOCKS_PER_THREAD = 4
# A sum over rows takes blocks that depend on the data alone, so that threads cannot change it.
_ENTRIES_PER_SUM, _LEAST_SUMS, _MOST_SUMS = 250_000, 8, 256


def _with_slack(array: NDArray[Any], dtype: type) -> NDArray[Any]:
    out: NDArray[Any] = np.zeros(len(array) + SLACK, dtype)
    out[: len(array)] = array
    return out


@dataclass(frozen=True, eq=False)
class Compressed:
    """Entries sorted by row, then column. `indices`, `values` and `weights` end in slack."""

    shape: tuple[int, int]
    starts: NDArray[np.int64]
    indices: NDArray[np.int32]
    values: Vector
    weights: Vector | None
    _partitions: dict[int, NDArray[np.int64]] = field(default_factory=dict, repr=False)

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
        return cls(shape[::-1], *group(columns, shape[1], rows, values, weights)).transpose()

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
        starts = np.searchsorted(rows, np.arange(shape[0] + 1, dtype=rows.dtype))
        weights = None if weights is None else _with_slack(weights, np.float64)
        return cls(
            shape, starts, _with_slack(columns, np.int32), _with_slack(values, np.float64), weights
        )

    def __len__(self) -> int:
        return int(self.starts[-1])

    def entries(self) -> tuple[Indices, Vector, Vector | None]:
        """Views of the columns, values and weights, without their slack."""
        weights = None if self.weights is None else self.weights[:-SLACK]
        return self.indices[:-SLACK], self.values[:-SLACK], weights

    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.starts))

    def with_values(self, values: Vector, weights: Vector | None) -> "Compressed":
        """The same pattern with other numbers."""
        weights = None if weights is None else _with_slack(weights, np.float64)
        return replace(self, values=_with_slack(values, np.float64), weights=weights)

    def select(self, kept: NDArray[np.bool_]) -> "Compressed":
        """The entries where `kept` is true."""
        starts = np.searchsorted(np.flatnonzero(kept), self.starts).astype(np.int64)
        kept = np.concatenate([kept, np.ones(SLACK, bool)])
        weights = None if self.weights is None else self.weights[kept]
        return Compressed(self.shape, starts, self.indices[kept], self.values[kept], weights)

    def transpose(self) -> "Compressed":
        """The same entries sorted by column."""
        columns, values, weights = self.entries()
        by_columns = group(columns, self.shape[1], self.rows(), values, weights)
        return Compressed(self.shape[::-1], *by_columns)

    def repeats(self) -> NDArray[np.bool_]:
        """Whether each entry is in the same cell as the next."""
        same: NDArray[np.bool_] = self.indices[: len(self)] == self.indices[1 : len(self) + 1]
        same[self.starts[self.starts > 0] - 1] = False
        return same

    def _blocks(self, count: int | None = None) -> NDArray[np.int64]:
        """Cut the rows into blocks of about equal work."""
        count = count or _BLOCKS_PER_THREAD * get_threads()
        if count not in self._partitions:
            work = self.starts + BATCH * np.arange(len(self.starts))
            self._partitions[count] = np.searchsorted(work, np.arange(count + 1) * work[-1] / count)
        return self._partitions[count]

    def _sweeps(self, *gathered: Matrix) -> int:
        wanted = sum(factor.nbytes for factor in gathered) // _SWEEP_BYTES
        return max(1, min(wanted, len(self) // (_LEAST_STRETCH * self.shape[0])))

    # Each method below takes factors as its kernel does. It returns a task and the arrays it fills.

    def sample(self, left: Matrix, right: Matrix) -> tuple[Task, Vector]:
        out = np.empty((1, len(self)))
        arguments = (self._blocks(), self.starts, self.indices, left, right, out)
        return (kernels.sample, arguments), out[0]

    def multiply(
        self, left: Matrix, right: Matrix, data: float, shift: float, other: Matrix, k: int
    ) -> tuple[Task, Side]:
        blocks, side = self._blocks(), Side(np.empty((self.shape[0], k)), np.empty(self.shape[0]))
        sweeps = self._sweeps(right) if other is right else self._sweeps(right, other)
        terms = (
            left,
            right,
            -data,
            shift,
            None if other is right else other,
            scratch(len(blocks), k),
        )
        return (kernels.multiply, (blocks, sweeps, *self._arrays, *terms, *side)), side

    def line_gram(
        self, lefts: Sequence[Matrix], rights: Matrix, scale: float
    ) -> tuple[Task, Matrix]:
        count = min(max(len(self) // _ENTRIES_PER_SUM, _LEAST_SUMS), _MOST_SUMS)
        terms = len(lefts) + 1
        pairs = terms * (terms + 1) // 2
        rows, out = scratch(count * terms, rights.shape[1]), scratch(count, BATCH * (terms + pairs))
        layout = (self._blocks(count), self._sweeps(rights), *self._arrays)
        task = (kernels.line_gram, (*layout, tuple(lefts), rights, scale, rows, out))
        return task, out.reshape(count, -1, BATCH)[:, terms : terms + pairs]

    def gram_blocks(self, factor: Matrix, k: int) -> tuple[Task, Matrix]:
        blocks, out = self._blocks(), np.empty((self.shape[0], k * (k + 1) // 2))
        sums = scratch(len(blocks), k * factor.shape[1])
        arguments = (blocks, self.starts, self.indices, self.weights, factor, k, sums, out)
        return (kernels.gram_blocks, arguments), out

    @property
    def _arrays(self) -> tuple[Any, ...]:
        return self.starts, self.indices, self.values, self.weights
