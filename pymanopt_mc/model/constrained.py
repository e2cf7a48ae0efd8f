"""The step around any model that makes its fills and draws keep bounds, levels and relations."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import check_choice
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.model.contract import Layer, Model, NewData, Selection, Stored, dense, positions
from pymanopt_mc.model.label_codes import decode, encode
from pymanopt_mc.model.likelihood import NO_CELLS, Cells, among, cell_keys
from pymanopt_mc.model.relations import DETERMINED, Relations
from pymanopt_mc.model.stored import Arrays
from pymanopt_mc.model.table.columns import KINDS, Column, bounds, common
from pymanopt_mc.model.truncation import truncated_draw, truncated_moments
from pymanopt_mc.sampling import Indices, Observations

# How often the other cells of a relation make up for one that has met its bound.
_ROUNDS = 3
# A derived cell is a gross error if it misses its relation by so many standard deviations.
_GROSS = 10.0


@dataclass(frozen=True, eq=False)
class Constrained(Layer):
    """A model, and what is known of its columns.

    Attributes:
        columns: The kind, bounds and levels of each column.
        left_out: The labels of the columns that pass through.
        relations: The exact relations among the columns.
        robust: Whether a derived cell may be a gross error.
        binds: Whether bounds or levels change a fill. If not, the model stands as it is.
        cells: The mean and deviation in the `held` columns, where they depend on the given cells.
        gross: The cells that were left out, with their given values.
    """

    kind: ClassVar[str] = "constraints"

    columns: tuple[Column, ...]
    left_out: tuple[Any, ...]
    relations: Relations
    robust: bool = False
    binds: bool = True
    cells: Factors | None = None
    gross: Cells | None = None

    @cached_property
    def held(self) -> Indices:
        """The columns that are part of a relation, or censored."""
        return np.flatnonzero(self.relations.tied | [each.censored for each in self.columns])

    @cached_property
    def _bounds(self) -> tuple[Vector, Vector]:
        return bounds(self.columns)

    def on(self, table: Matrix, hidden: Cells = NO_CELLS) -> Self:
        """The model for this table, which the inner model has seen but for some gross errors."""
        (m, n), (low, high), held = table.shape, self._bounds, self.held
        i, j, _ = self.base.outliers.joined(hidden)
        gross = Cells(i, j, table[i, j]).take(~np.isnan(table[i, j]))
        if not len(held):
            binds = any(each.whole or each.strict for each in self.columns)
            if not binds and np.isfinite([low, high]).any():
                fills = self.base.block(slice(-1), slice(-1))
                binds = bool((((fills < low[:-1]) | (fills > high[:-1])) & np.isnan(table)).any())
            return replace(self, binds=binds, gross=gross)
        mean, std = self._moments(np.append(np.arange(m), -1), np.full((m + 1, n), True))
        table = np.vstack([table, np.full(n, np.nan)])
        seen = self.relations.deduced(table)
        table[i, j] = seen[i, j] = np.nan
        if self.robust:
            # Where sources are missing, the inner model has judged what the relations imply.
            unjudged = np.isnan(seen)
            unjudged[i, j] = False
            wrong = self._contradicted(np.where(np.isnan(seen), mean, seen), std, unjudged)
            wrong = wrong.take(~np.isnan(table[wrong[:2]]))
            table[wrong[:2]], gross = np.nan, gross.joined(wrong)
        gaps = np.isnan(table)
        if not self.base.truncates:
            at = gaps & [each.censored for each in self.columns]
            limits = (np.broadcast_to(x[:-1], at.shape)[at] for x in (low, high))
            mean[at], std[at] = truncated_moments(mean[at], std[at], *limits)
        whole = [each.whole for each in self.columns]
        fills, left = self._finished(np.where(gaps, mean, table), gaps * std, whole)
        # A censored column's bounds are those of its gaps alone.
        mean = np.where([each.censored for each in self.columns], mean, self._kept(mean))
        cells = np.where(gaps, fills, mean)[:, held], np.where(gaps, left, std)[:, held]
        return replace(self, binds=True, cells=cells, gross=gross)

    def _moments(self, rows: Indices, wanted: NDArray[np.bool_]) -> tuple[Matrix, Matrix]:
        """The inner model's means, and its deviations of the wanted cells, none of them zero."""
        mean, std, (i, j) = (
            self.base.block(rows, slice(-1)),
            np.zeros(wanted.shape),
            np.nonzero(wanted),
        )
        std[i, j] = np.maximum(self.base.deviation(rows[i], j), 1e-9 * np.abs(mean[i, j]) + 1e-300)
        return mean, std

    def _contradicted(self, table: Matrix, std: Matrix, unknown: NDArray[np.bool_]) -> Cells:
        """The derived cells that are far from what their sources imply."""
        derived, C, intercepts, variances = self.relations
        errors = np.abs(table @ C.T + intercepts)
        std = std.copy()
        std[:, derived] = 0.0
        limits = _GROSS * (std @ np.abs(C).T + np.sqrt(variances))
        i, r = np.nonzero((errors > limits) & (1.0 * unknown @ np.abs(C).T == 0))
        return Cells(i, derived[r], table[i, derived[r]])

    def _kept(self, values: Matrix, columns: Selection = slice(-1)) -> Matrix:
        """Values within the bounds and on the levels of these columns, along the last axis."""
        j, (low, high) = positions(columns, self.shape[1]), self._bounds
        values = values.clip(low[j], high[j])
        for place, column in enumerate(self.columns):
            if column.whole:
                values[..., j == place] = column.rounded(values[..., j == place])
        return values

    def _finished(self, table: Matrix, std: Matrix, whole: list[bool]) -> tuple[Matrix, Matrix]:
        """Make the cells of positive deviation obey the relations, the bounds and the levels."""
        gaps, before, (low, high) = std > 0, std, (x[:-1] for x in self._bounds)

        def rounded(table: Matrix, at: NDArray[np.bool_]) -> Matrix:
            for j in np.flatnonzero(whole).tolist():
                table[at[:, j], j] = self.columns[j].rounded(table[at[:, j], j])
            return table

        table = rounded(np.where(gaps, table.clip(low, high), table), gaps)
        if not len(self.relations.derived):
            return table, std
        table, std = self.relations.conditioned(table, std)
        free = std > np.sqrt(DETERMINED) * before
        bounded = gaps & (free | [each.strict for each in self.columns])
        for last in [False] * _ROUNDS + [True]:
            outside = bounded & ((table < low) | (table > high))
            table = np.where(outside, table.clip(low, high), table)
            if last or not outside.any():
                break
            table = self.relations.conditioned(table, before := before * ~outside)[0]
        # The sources are rounded first, so that a total of counts stays their total.
        sources = ~np.isin(np.arange(len(low)), self.relations.derived)
        table = rounded(table, gaps & free & sources)
        table = self.relations.conditioned(table, before * ~(free & sources & whole))[0]
        table = np.where(bounded, table.clip(low, high), table)
        return rounded(table, gaps & [each.whole for each in self.columns]), std

    def _looked_up(self, which: int, values: Vector, rows: Indices, columns: Indices) -> Vector:
        if self.cells is not None:
            at = np.isin(columns, self.held)
            values[at] = self.cells[which][rows[at], self.held.searchsorted(columns[at])]
        return values

    def predict(self, rows: Indices, columns: Indices) -> Vector:
        """The fill of each cell."""
        values = self.base.predict(rows, columns)
        return (
            self._looked_up(0, self._kept(values, columns), rows, columns) if self.binds else values
        )

    def deviation(self, rows: Indices, columns: Indices) -> Vector:
        """The standard deviation of a new observation of each cell."""
        return self._looked_up(1, self.base.deviation(rows, columns), rows, columns)

    def block(self, rows: Selection, columns: Selection) -> Matrix:
        """The fills of all cells of these rows and columns."""
        table = self.base.block(rows, columns)
        if self.binds:
            table = self._kept(table, columns)
        if self.cells is not None:
            at = np.isin(j := positions(columns, self.shape[1]), self.held)
            table[:, at] = self.cells[0][rows][:, self.held.searchsorted(j[at])]
        return table

    def factors(self, rows: Selection, columns: Selection) -> Factors:
        """A pair whose product is `block`."""
        return super().factors(rows, columns) if self.binds else self.base.factors(rows, columns)

    def fold_in(self, new: NewData) -> Model:
        """New rows keep all constraints. New columns get the bounds that the old ones share."""
        if new.axis:
            shared, table = common(self.columns), dense(new.entries, new.entries.shape[1])
            outside = np.sum((table < shared.low) | (table > shared.high), axis=0)
            columns = tuple(Column() if out and not shared.strict else shared for out in outside)
            model = Constrained(self.base.fold_in(new), columns, (), Relations.none(len(columns)))
            given = np.full(model.shape, np.nan)
            given[new.known[new.known >= 0]] = table[new.known >= 0]
            return model.on(given)
        table = dense(new.entries, self.shape[1], new.known)
        if len(self.relations.derived):
            entries = with_cells(new.entries, self.relations.deduced(table), new.known)
            new = new._replace(entries=entries, known=np.arange(self.shape[1]))
        return replace(self, base=self.base.fold_in(new), cells=None).on(table)

    def draws(self, table: Matrix, rows: Indices, rng: np.random.Generator) -> Iterator[Matrix]:
        """The inner model's draws, of which a bound cuts off the distribution."""
        table, (low, high) = table.copy(), (x[:-1] for x in self._bounds)
        i, j = np.nonzero(~np.isnan(table))
        wrong = among(cell_keys(rows[i], j), np.sort(self.outliers.keys))
        table[i[wrong], j[wrong]] = np.nan
        mean, std = self._moments(rows, gaps := np.isnan(table))
        # Where given values pile up on a bound, so should drawn ones.
        floor, ceiling = np.array([each.piles for each in self.columns]).T
        low, high = np.where(floor, -np.inf, low), np.where(ceiling, np.inf, high)
        for drawn in self.base.draws(self.relations.deduced(table), rows, rng):
            i, j = np.nonzero(gaps & ((drawn < low) | (drawn > high)))
            if len(i):
                drawn[i, j] = truncated_draw(mean[i, j], std[i, j], low[j], high[j], rng)
            yield self._finished(np.where(gaps, drawn, table), std, [True] * len(low))[0]

    @property
    def is_low_rank(self) -> bool:
        """Whether `factors` is thin."""
        return self.base.is_low_rank and not self.binds

    @property
    def outliers(self) -> Cells:
        """The cells that were left out as gross errors."""
        return self.base.outliers if self.gross is None else self.gross

    @property
    def kinds(self) -> tuple[Column, ...]:
        """What values each column takes."""
        return self.columns

    @property
    def passed(self) -> tuple[Any, ...]:
        """The labels of the table's columns that are no part of the matrix."""
        return self.left_out

    @property
    def parts(self) -> list[str]:
        """What the fit chose, in words."""
        found = {
            "categories": any(each.is_category for each in self.columns),
            "bounds": not self.is_low_rank and bool(np.isfinite(self._bounds).any()),
            "censored columns": any(each.censored for each in self.columns),
            "exact relations": len(self.relations.derived) > 0,
        }
        return [name for name, is_on in found.items() if is_on] + self.base.parts

    def stored(self) -> Stored:
        """The header keys and the arrays."""
        columns = [{key: encode(x) for key, x in vars(each).items()} for each in self.columns]
        header = {"columns": columns, "passed": encode(self.left_out)}
        arrays: dict[str, Any] = self.relations._asdict()
        arrays |= dict(zip(("mean", "std"), self.cells or (), strict=False))
        arrays |= {f"outlier_{name}": part for name, part in self.outliers._asdict().items()}
        return header | {"robust": self.robust, "binds": self.binds}, arrays

    @classmethod
    def restored(cls, inner: Any, header: dict[str, Any], arrays: Arrays) -> "Constrained":
        """The inverse of `stored`."""
        (m, n), columns = inner.shape, restored_columns(header, inner.shape[1])
        count = len(derived := arrays.positions("derived", (-1,), n))
        relations = Relations(
            derived,
            arrays.numbers("coefficients", (count, n)),
            arrays.numbers("intercepts", (count,)),
            arrays.numbers("variances", (count,), least=0),
        )
        flags = bool(header["robust"]), bool(header["binds"])
        model = cls(inner, columns, decode(header["passed"]), relations, *flags)
        cells, shape = None, (m + 1, len(model.held))
        if "mean" in arrays:
            cells = arrays.numbers("mean", shape), arrays.numbers("std", shape, least=0)
        return replace(model, cells=cells, gross=restored_cells(arrays, (m, n)))


def restored_columns(header: dict[str, Any], n: int, form: Any = Column) -> tuple[Any, ...]:
    """The n columns that a header describes."""
    known = {each.name for each in fields(form)}
    columns = tuple(
        form(**{key: decode(x) for key, x in each.items() if key in known})
        for each in header["columns"]
    )
    for column in columns:
        check_choice("a column's kind", column.kind, KINDS)
    if len(columns) != n:
        raise ValueError("its header describes another number of columns")
    return columns


def restored_cells(arrays: Arrays, shape: tuple[int, int]) -> Cells:
    """The outliers of a matrix of this shape."""
    if (values := arrays.optional("outlier_values", (-1,))) is None:
        return NO_CELLS
    i = arrays.positions("outlier_rows", values.shape, shape[0])
    return Cells(i, arrays.positions("outlier_columns", values.shape, shape[1]), values)


def with_cells(data: Observations, table: Matrix, columns: Selection = slice(None)) -> Observations:
    """A table's cells as entries. They keep their weights in `data`, whose columns are these."""
    (i, j), weights = np.nonzero(~np.isnan(table)), None
    if data.weights is not None and len(data):
        given = np.full(table.shape, np.median(data.weights[data.weights > 0]))
        places = np.arange(table.shape[1])[columns] if isinstance(columns, slice) else columns
        given[data.rows, places[data.columns]] = data.weights
        weights = given[i, j]
    entries = object.__new__(Observations)
    labels = data.row_labels, data.column_labels if isinstance(columns, slice) else None
    entries._read(i, j, table[i, j], (len(table), table.shape[1]), weights, "error", *labels)
    entries._row_keys = data._row_keys
    return entries
