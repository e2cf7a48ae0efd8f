"""A table whose rows have units of their own, such as indicators by country."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.model.constrained import with_cells
from pymanopt_mc.model.contract import Layer, Model, NewData, Selection, Stored, dense
from pymanopt_mc.model.likelihood import Cells
from pymanopt_mc.model.stored import Arrays
from pymanopt_mc.sampling import Indices

Mask = NDArray[np.bool_]

# Rows that differ by less than this factor are served as well by the mixtures' heavy tails.
_RATIO = 100.0
# On a logarithmic scale they must also differ so many times as much as a row's cells do.
_CONTRAST = 5.0
# Sizes are powers of this. A finer one would hold the row's noise, which no gap shares.
_STEP = 4.0


def _log_sizes(table: Matrix) -> Matrix:
    return np.log(np.where(table == 0, np.nan, np.abs(table)))


def _medians(logs: Matrix) -> Vector:
    """Those of the rows, and NaN for an empty one."""
    counts, ordered = np.sum(~np.isnan(logs), axis=1), np.sort(logs, axis=1)
    middle = np.take_along_axis(ordered, np.c_[counts - 1, counts] // 2, 1)
    return np.asarray(middle.mean(axis=1))


def has_row_units(table: Matrix) -> bool:
    """Whether the rows differ far in size, and nearly all columns follow that size."""
    if table.shape[1] < 3 or np.sum(~np.isnan(sizes := _medians(logs := _log_sizes(table)))) < 5:
        return False
    between = np.ptp(np.nanquantile(sizes, [0.1, 0.9]))
    within = np.nanquantile(_medians(np.abs(logs.T - sizes)), 0.9, method="higher")
    return bool(between > max(np.log(_RATIO), _CONTRAST * within))


def row_sizes(table: Matrix, fitted: Vector | None = None) -> tuple[Vector, Vector]:
    """Each row's typical size, and last that of an unknown row; and the sizes that one may have.

    A row of zeros gets the least size, and an empty one the mean. `fitted` has the second result
    for the rows of the fit, if these are new.
    """
    logs = _medians(_log_sizes(table))
    known = np.exp(logs[~np.isnan(logs)]) if fitted is None else fitted
    origin, step = np.median(np.log(known)), np.log(_STEP)
    logs = origin + step * np.rint((logs - origin) / step)
    others = np.where(np.isnan(table).all(axis=1), known.mean(), known.min())
    return np.append(np.where(np.isnan(logs), others, np.exp(logs)), known.mean()), known


@dataclass(frozen=True, eq=False)
class RowUnits(Layer):
    """A model of the table after each row was divided by its size.

    Attributes:
        sizes: With `known`, as from `row_sizes`.
        scaled: The columns that are in the rows' units, which levels are not; last an unknown one.
    """

    kind: ClassVar[str] = "row_units"

    sizes: Vector
    known: Vector
    scaled: Mask

    def _units(self, rows: Selection, columns: Selection) -> Matrix:
        return np.where(self.scaled[columns], self.sizes[rows, None], 1.0)

    def _cell_units(self, rows: Indices, columns: Indices) -> Vector:
        return np.where(self.scaled[columns], self.sizes[rows], 1.0)

    def predict(self, rows: Indices, columns: Indices) -> Vector:
        """The fill of each cell."""
        return self.base.predict(rows, columns) * self._cell_units(rows, columns)

    def deviation(self, rows: Indices, columns: Indices) -> Vector:
        """The standard deviation of a new observation of each cell."""
        std, units = self.base.deviation(rows, columns), self._cell_units(rows, columns)
        # The size of an empty row is uncertain too.
        at, ratios = (units == self.sizes[-1]) & self.scaled[columns], self.known / self.sizes[-1]
        mean = self.base.predict(rows[at], columns[at])
        std[at] = np.hypot(np.hypot(mean, std[at]) * ratios.std(), std[at])
        return std * units

    def block(self, rows: Selection, columns: Selection) -> Matrix:
        """The fills of all cells of these rows and columns."""
        return self.base.block(rows, columns) * self._units(rows, columns)

    @property
    def is_low_rank(self) -> bool:
        """Whether `factors` is thin."""
        return self.base.is_low_rank and bool(self.scaled.all())

    def factors(self, rows: Selection, columns: Selection) -> Factors:
        """A pair whose product is `block`."""
        if not self.is_low_rank:
            return super().factors(rows, columns)
        left, right = self.base.factors(rows, columns)
        return left * self.sizes[rows, None], right

    def start(self, rows: Indices, columns: Indices) -> Factors:
        """The other model's, in the rows' units."""
        left, right = self.base.start(rows, columns)
        return left * self.sizes[rows, None], right

    def fold_in(self, new: NewData) -> Model:
        """New rows get sizes of their own, and new columns are in the rows' units."""
        table = dense(new.entries, new.entries.shape[1])
        if new.axis:
            sizes, scaled = self.sizes, np.ones(table.shape[1] + 1, bool)
            table /= sizes[new.known, None]
        else:
            scaled, at = self.scaled, self.scaled[new.known]
            sizes = row_sizes(np.where(at, table, np.nan), self.known)[0]
            table[:, at] /= sizes[:-1, None]
        base = self.base.fold_in(new._replace(entries=with_cells(new.entries, table)))
        return RowUnits(base, sizes, self.known, scaled)

    def draws(self, table: Matrix, rows: Indices, rng: np.random.Generator) -> Iterator[Matrix]:
        """The other model's, in the rows' units."""
        units = self._units(rows, slice(-1))
        is_empty = self.sizes[rows] == self.sizes[-1]
        for drawn in self.base.draws(table / units, rows, rng):
            sizes = np.where(is_empty, rng.choice(self.known, len(rows)), self.sizes[rows])
            yield drawn * np.where(self.scaled[:-1], sizes[:, None], 1.0)

    @property
    def outliers(self) -> Cells:
        """The cells that were left out as gross errors."""
        i, j, values = self.base.outliers
        return Cells(i, j, values * self._cell_units(i, j))

    @property
    def parts(self) -> list[str]:
        """What the fit chose, in words."""
        return ["rows in their own units", *self.base.parts]

    def stored(self) -> Stored:
        """The header keys and the arrays."""
        return {}, {"sizes": self.sizes, "known": self.known, "scaled": self.scaled}

    @classmethod
    def restored(cls, inner: Any, header: dict[str, Any], arrays: Arrays) -> Model:
        """The inverse of `stored`."""
        m, n = inner.shape
        sizes = arrays.numbers("sizes", (m + 1,), least=0)
        known = arrays.numbers("known", (-1,), least=0)
        return cls(inner, sizes, known, arrays.numbers("scaled", (n + 1,)) > 0)
