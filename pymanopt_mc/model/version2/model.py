"""The model of a table: the linear one, and the parts beside it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.contract import Layer, Model, NewData, Stored, Tabulated, dense
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.stored import Arrays
from pymanopt_mc.model.table.columns import bounds
from pymanopt_mc.model.version2.blend import Blend
from pymanopt_mc.model.version2.clusters import ScaledColumn
from pymanopt_mc.sampling import Indices

# In standard deviations of the blend.
_GROSS = 8.0


@dataclass(frozen=True, eq=False)
class BlendedTable(Tabulated, Layer):
    """Cells that were given have the linear model's mean and deviation, unless they are whole."""

    kind: ClassVar[str] = "version2"

    base: Posterior
    columns: tuple[ScaledColumn, ...]
    blend: Blend
    mean: Matrix
    std: Matrix

    @classmethod
    def of(
        cls, linear: Posterior, columns: tuple[ScaledColumn, ...], blend: Blend, table: Matrix
    ) -> "BlendedTable":
        """The model of these rows, whose linear model is given."""
        table = table.copy()
        table[linear.outliers[:2]] = np.nan
        blank = np.full((1, table.shape[1]), np.nan)
        blend, estimates = blend.estimates(linear, columns, table)
        last = replace(blend, order=None).estimates(linear.with_blank_row(), columns, blank)[1]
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
        whole = [column.whole for column in columns]
        given = variance == 0
        mean, variance = blend.finished(columns, mean, variance, whole)
        i, j = np.nonzero(given & ~np.array(whole))
        low, high = bounds(columns)
        mean[i, j] = linear.predict(i, j).clip(low[j], high[j])
        deviation = np.sqrt(variance)
        deviation[i, j] = linear.deviation(i, j)
        return cls(linear, columns, blend, mean, deviation)

    def predict(self, rows: Indices, columns: Indices) -> Any:
        """The fill of each cell; in an unknown column, the linear model's."""
        return np.where(columns < 0, self.base.predict(rows, columns), self.mean[rows, columns])

    def deviation(self, rows: Indices, columns: Indices) -> Any:
        """The standard deviation of a new observation of each cell."""
        return np.where(columns < 0, self.base.deviation(rows, columns), self.std[rows, columns])

    def fold_in(self, new: NewData) -> Model:
        """New rows have no place in an order of the rows."""
        linear, blend = self.base.fold_in(new), self.blend
        if new.axis:
            return linear
        if blend.order is not None and not blend.order.axis:
            blend = replace(blend, order=None)
        return self.of(linear, self.columns, blend, dense(new.entries, self.shape[1], new.known))

    def draws(self, table: Matrix, rows: Indices, rng: np.random.Generator) -> Iterator[Matrix]:
        """Endless copies of the table."""
        from pymanopt_mc.model.version2.draws import draws

        return draws(self, table, rows, rng)

    def stored(self) -> Stored:
        """The header keys and the arrays."""
        from pymanopt_mc.model.version2.file import stored_table

        return stored_table(self)

    @classmethod
    def restored(cls, inner: Any, header: dict[str, Any], arrays: Arrays) -> Model:
        """The inverse of `stored`."""
        from pymanopt_mc.model.version2.file import restored_blend

        return restored_blend(inner, header, arrays)

    @property
    def parts(self) -> list[str]:
        """What the fit chose, in words."""
        blend, parts = self.blend, self.base.parts
        if blend.mixtures is not None:
            parts += ["skewed columns"] * any(each.origin is not None for each in self.columns)
            parts += ["clusters" if len(blend.mixtures.fractions) > 1 else "a joint distribution"]
        if blend.order is not None:
            parts += [f"ordered {'columns' if blend.order.axis else 'rows'}"]
        return parts
