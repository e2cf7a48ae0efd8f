"""The model of a table: the linear one, the kinds of its columns, and the parts beside it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymanopt_mc.errors import check_memory
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.table.blend import Blend
from pymanopt_mc.model.table.columns import Column, bounds
from pymanopt_mc.sampling import Indices, Observations

# In standard deviations of the blend.
_GROSS = 8.0


@dataclass(frozen=True, eq=False)
class TablePosterior:
    """The same questions as a `Posterior` answers.

    Attributes:
        passed: The labels of the columns that are no part of the matrix.
        cells: With a blend, the mean and standard deviation of all cells, and of an extra row as in
            `Factor`. Cells that were given have the linear model's, unless they are whole.
        is_linear: Whether the linear model keeps all bounds in these rows, and so stands as it is.
    """

    linear: Posterior
    columns: tuple[Column, ...]
    passed: tuple[Any, ...] = ()
    blend: Blend | None = None
    cells: Factors | None = None
    is_linear: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's shape."""
        return self.linear.shape

    def for_new_rows(self) -> Self:
        """The model without an order of its rows, in which new ones have no place."""
        blend = self.blend
        if blend is None or blend.order is None or blend.order.axis:
            return replace(self, is_linear=False)
        return replace(self, blend=replace(blend, order=None))

    def with_rows(self, linear: Posterior, table: Matrix) -> Self:
        """The model of these rows, whose linear model is given."""
        if self.blend is None:
            (low, high), fills = bounds(self.columns), linear.block(slice(-1), slice(-1))
            leaves = ((fills < low[:-1]) | (fills > high[:-1])) & np.isnan(table)
            bound = leaves.any() or any(each.whole or each.strict for each in self.columns)
            return replace(self, linear=linear, is_linear=not bound)
        table = table.copy()
        table[linear.outliers[:2]] = np.nan
        blank = np.full((1, table.shape[1]), np.nan)
        blend, estimates = self.blend.estimates(linear, self.columns, table)
        last = replace(blend, order=None).estimates(linear.with_blank_row(), self.columns, blank)[1]
        mean, variance = np.vstack([table, blank]), np.zeros((len(table) + 1, table.shape[1]))
        for part, rows in (estimates, estimates.rows), (last, -1):
            first, second = part.blended(blend.shares)
            second *= blend.widening[part.kinds] ** 2
            mean[rows, part.columns] = first
            variance[rows, part.columns] = np.maximum(second, np.finfo(np.float64).tiny)
        # A value from the tail of a skewed column is gross only to the linear model.
        i, j, values = linear.outliers
        far = (values - mean[i, j]) ** 2 > _GROSS**2 * variance[i, j]
        linear = replace(linear, outliers=linear.outliers.take(far))
        whole = [column.whole for column in self.columns]
        given = variance == 0
        mean, variance = blend.finished(self.columns, mean, variance, whole)
        i, j = np.nonzero(given & ~np.array(whole))
        low, high = bounds(self.columns)
        mean[i, j] = linear.predict(i, j).clip(low[j], high[j])
        deviation = np.sqrt(variance)
        deviation[i, j] = linear.deviation(i, j)
        return replace(self, linear=linear, blend=blend, cells=(mean, deviation))

    def predict(self, rows: Indices, columns: Indices) -> Vector:
        """The fill of each cell."""
        if self.is_linear:
            return self.linear.predict(rows, columns)
        if self.cells is not None:
            return self._looked_up(0, rows, columns)
        low, high = bounds(self.columns)
        values = self.linear.predict(rows, columns).clip(low[columns], high[columns])
        for j, column in enumerate(self.columns):
            if column.whole:
                values[columns == j] = column.rounded(values[columns == j])
        return values

    def deviation(self, rows: Indices, columns: Indices) -> Vector:
        """The standard deviation of a new observation of each cell."""
        if self.cells is None:
            return self.linear.deviation(rows, columns)
        return self._looked_up(1, rows, columns)

    def _looked_up(self, which: int, rows: Indices, columns: Indices) -> Vector:
        assert self.cells is not None
        values, unknown = self.cells[which][rows, columns], columns < 0
        ask = self.linear.deviation if which else self.linear.predict
        values[unknown] = ask(rows[unknown], columns[unknown])
        return values

    def block(self, rows: Indices | slice, columns: Indices | slice) -> Matrix:
        """All cells of these rows and columns."""
        if self.is_linear:
            return self.linear.block(rows, columns)
        i, j = (
            np.arange(size + 1)[at] for size, at in zip(self.shape, (rows, columns), strict=True)
        )
        j = np.where(j == self.shape[1], -1, j)
        if self.cells is None:
            low, high = bounds(self.columns)
            table = self.linear.block(i, j).clip(low[j], high[j])
            for place, column in enumerate(self.columns[each] for each in j):
                if column.whole and j[place] >= 0:
                    table[:, place] = column.rounded(table[:, place])
            return table
        table = self.cells[0][np.ix_(i, j)]
        table[:, j < 0] = self.linear.block(i, j[j < 0])
        return table

    def factors(self, rows: Indices | slice, columns: Indices | slice) -> Factors:
        """A pair whose product is `block`."""
        if self.is_linear:
            return self.linear.factors(rows, columns)
        table = self.block(rows, columns)
        m, n = table.shape
        return (table, np.eye(n)) if n <= m else (np.eye(m), np.ascontiguousarray(table.T))

    @property
    def parts(self) -> list[str]:
        """What the fit chose, in words."""
        blend, columns, parts = self.blend, self.columns, self.linear.parts
        has_clusters = blend is not None and blend.mixtures is not None
        found = {
            "categories": any(each.is_category for each in columns),
            "bounds": not self.is_linear
            and any(np.isfinite([each.low, each.high]).any() for each in columns),
            "skewed columns": has_clusters and any(each.origin is not None for each in columns),
        }
        if blend is not None:
            found["exact relations"] = len(blend.relations) > 0
            if blend.mixtures is not None:
                several = len(blend.mixtures.shares) > 1
                found["clusters" if several else "a joint distribution"] = True
            if blend.order is not None:
                found[f"ordered {'columns' if blend.order.axis else 'rows'}"] = True
        return parts + [name for name, is_on in found.items() if is_on]


def dense(data: Observations, width: int, columns: Indices | slice = slice(None)) -> Matrix:
    """Entries as a table of this width, in which the data's columns have these places, or −1."""
    check_memory(8.0 * data.shape[0] * width, f"a table of {data.shape[0]:,} × {width:,}")
    places = np.arange(width)[columns] if isinstance(columns, slice) else columns
    table, j = np.full((data.shape[0], width), np.nan), places[data.columns]
    kept = (j >= 0) if data.weights is None else (j >= 0) & (data.weights > 0)
    table[data.rows[kept], j[kept]] = data.values[kept]
    return table
