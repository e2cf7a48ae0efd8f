"""A block of rows, as a worker holds it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.sampling.compressed import Compressed
from pymanopt_mc.sampling.interface import Entries, Predicate, Transform
from pymanopt_mc.sampling.local import LocalSampling
from pymanopt_mc.sampling.observations import cell_hash, positive_part


@dataclass(frozen=True, eq=False)
class Shard:
    """The entries of consecutive rows, which count from the matrix's row `start`."""

    start: int
    entries: Compressed
    sampling: LocalSampling

    @classmethod
    def of(cls, start: int, entries: Compressed) -> "Shard":
        """Hold observed entries."""
        return cls(start, entries, LocalSampling(positive_part(entries)))

    def __sizeof__(self) -> int:
        # Dask goes by this in moving and spilling data. A fit keeps the column order too.
        arrays = self.entries.indices, *self.entries.numbers()
        return 2 * sum(array.nbytes for array in arrays if array is not None)

    def size(self) -> int:
        """The number of entries of positive weight."""
        return len(self.sampling._order(0))

    def _placed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of the matrix's rows, as one of this shard's."""
        return lambda rows, *others: function(rows + self.start, *others)

    def transformed(self, scale: float, transform: Transform, factors: Factors | None) -> "Shard":
        """The same positions with other numbers."""
        sampling = self.sampling.scaled(scale).transformed(self._placed(transform), factors)
        return Shard(self.start, sampling._order(0), sampling)

    def summed(self, scale: float, function: Callable[..., Any], factors: Factors | None) -> float:
        """The sum of a function over the entries."""
        return self.sampling.scaled(scale).summed(self._placed(function), factors)

    def selected(self, scale: float, predicate: Predicate, factors: Factors | None) -> Entries:
        """The entries for which the predicate holds, in the matrix's rows."""
        i, j, a, w = self.sampling.scaled(scale).select(self._placed(predicate), factors)
        return i + self.start, j, a, w

    def hashes(self, seed: int) -> NDArray[np.uint64]:
        """Each entry's number in a split."""
        return cell_hash(self.entries.rows() + self.start, self.entries.columns(), seed)

    def drawn(self, seed: int, bound: int, below: bool) -> "Shard":
        """The entries whose numbers are below a bound, or the others."""
        return Shard.of(self.start, self.entries.select((self.hashes(seed) < bound) == below))
