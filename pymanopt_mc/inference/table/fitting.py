"""Which of a table's parts to fit: those that the user asks for, and those that the data show."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.errors import check_choice, is_integer
from pymanopt_mc.inference.relations import Relation
from pymanopt_mc.inference.table.blending import fit_blend
from pymanopt_mc.inference.table.clusters import looks_normal
from pymanopt_mc.inference.table.order import find_order
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.axes import Axis
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.table.blend import Gap, linear_blend
from pymanopt_mc.model.table.columns import Column, bounds
from pymanopt_mc.model.table.frames import Schema, kinds_by_position
from pymanopt_mc.model.table.kinds import describe
from pymanopt_mc.model.table.posterior import TablePosterior, dense
from pymanopt_mc.sampling import Observations, ObservedData

# A table is at least this full, and has at most this many cells. Parts that are asked for may
# have as many as memory allows, at any density up to the last number of cells.
_DENSITY, _CELLS, _SPARSE_CELLS = 0.2, 2e7, 2e7
# Variances are squares, which must stay within range.
_DECADES = 100
# Clusters are tried among so many rows at least, and in wider tables up to so many cells.
_LEAST_ROWS, _NARROW, _WIDE_CELLS = 30, 40, 2.5e5


@dataclass(frozen=True)
class TableOptions:
    """The options `types` (within the schema), `bounds`, `clusters` and `ordered`."""

    schema: Schema
    bounds: Any
    clusters: Any
    ordered: Any

    @property
    def requested(self) -> list[str]:
        """The parts that must be there."""
        asked = {
            "categories and types": bool(self.schema.declared),
            "bounds": self.bounds is not None and not isinstance(self.bounds, str),
            "clusters": self.clusters not in ("auto", False),
            "ordered": self.ordered not in ("auto", False),
        }
        return [name for name, is_asked in asked.items() if is_asked]

    def categories(self, n: int) -> NDArray[np.bool_] | None:
        """Which of n columns the linear model must ignore, if any: their codes have no order."""
        found = (
            np.array([self.schema.declared.get(j, Column()).is_category for j in range(n)])
            if self.schema.declared
            else np.zeros(1, bool)
        )
        return found if found.any() and not found.all() else None

    def check(self, data: ObservedData) -> None:
        """Refuse what cannot be served, before any work."""
        check_choice("ordered", self.ordered, ("auto", "rows", "columns", False))
        (m, n), count = data.shape, self.clusters
        if not (count is False or (is_integer(count) and 1 <= count <= m) or count == "auto"):
            raise ValueError(
                f"clusters must be 'auto', False or a count from 1 to {m}, not {count!r}"
            )
        self.limits(data)
        if not (parts := " and ".join(self.requested)):
            return
        if not isinstance(data, Observations):
            raise ValueError(f"{parts}: this needs the table in memory, not on a cluster")
        if m * n > max(_SPARSE_CELLS, len(data) / _DENSITY):
            raise ValueError(
                f"{parts}: this needs the whole table in memory, and these data are large and "
                f"sparse ({len(data):,} entries of {m:,} × {n:,})"
            )
        for j, column in self.schema.declared.items():
            _check_kind(column, data, j)

    def limits(self, data: ObservedData) -> dict[int, tuple[float, float]]:
        """The bounds that the user gives, by column."""
        if self.bounds is None or isinstance(self.bounds, str):
            check_choice("bounds", self.bounds, ("auto", None))
            return {}
        n = data.shape[1]
        if isinstance(self.bounds, Mapping):
            pairs = kinds_by_position(self.bounds, Axis("column", n, data.column_labels), "bounds")
            return {j: _pair(pair) for j, pair in pairs.items()}
        numbers = [j for j in range(n) if not self.schema.declared.get(j, Column()).is_coded]
        return dict.fromkeys(numbers, _pair(self.bounds))


def _pair(pair: Any) -> tuple[float, float]:
    try:
        low, high = (
            float(default if x is None else x)
            for x, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not (low <= high and low < np.inf and high > -np.inf):
        raise ValueError(f"bounds must be a pair (low, high) with low ≤ high, not {pair!r}")
    return low, high


def _check_kind(column: Column, data: Observations, j: int) -> None:
    values = data.values[data.columns == j]
    name = f"column {j if data.column_labels is None else data.column_labels.tolist()[j]!r}"
    if column.kind in ("positive", "count") and (values < 0).any():
        raise ValueError(f"{name} is declared {column.kind!r}, but holds {values.min():g}")
    if column.kind == "binary" and (count := len(np.unique(values))) > 2:
        raise ValueError(f"{name} is declared 'binary', but has {count} values")
    if column.kind == "category" and not len(values):
        raise ValueError(f"{name} is declared a 'category', but has no values")


def _columns(
    options: TableOptions, data: Observations, table: Matrix, shared: bool, evident: bool
) -> list[Column]:
    columns, limits = describe(options.schema.declared, table, shared), options.limits(data)
    for j, column in enumerate(columns):
        if j in limits:
            columns[j] = replace(column, low=limits[j][0], high=limits[j][1], strict=True)
        elif options.bounds is None or not (evident or j in options.schema.declared):
            columns[j] = replace(column, low=-np.inf, high=np.inf)
    return columns


def _relation_rows(relations: list[Relation], linear: Posterior) -> Matrix:
    """The relations in the data's units, as `Blend` holds them."""
    rows = np.zeros((len(relations), linear.shape[1] + 2))
    for row, (column, sources, coefficients, intercept, variance) in zip(
        rows, relations, strict=True
    ):
        row[column], row[sources] = -1 / linear.units[column], coefficients / linear.units[sources]
        row[-2:] = intercept, variance
    return rows


def fit_table(
    options: TableOptions,
    data: ObservedData,
    linear: Posterior,
    relations: list[Relation],
    automatic: bool,
    exact: bool,
    refit: Callable[[Matrix], Posterior],
    rng: np.random.Generator,
) -> Posterior | TablePosterior:
    """Add a table's parts to its linear model. Unless `automatic`, only those asked for."""
    (m, n), schema = data.shape, options.schema
    automatic = automatic and m * n <= min(_CELLS, len(data) / _DENSITY)
    automatic = automatic and bool(np.all(np.abs(np.log10(linear.units)) < _DECADES))
    model = TablePosterior(linear, (Column(),) * n, schema.passed, is_linear=True)
    if not (isinstance(data, Observations) and (automatic or options.requested)):
        return model if schema.passed else linear
    whole = dense(data, n)
    table = whole.copy()
    table[linear.outliers[:2]] = np.nan
    columns = _columns(options, data, table, not np.ptp(linear.units), automatic and not exact)
    model = replace(model, columns=tuple(columns), is_linear=False)
    # The other parts give all entries one weight.
    automatic = automatic and data.weights is None

    has_categories, order = any(column.is_category for column in columns), None
    if automatic or options.ordered != "auto":
        numeric = np.array([not (column.is_category or column.is_coded) for column in columns])
        order = find_order(table, (data.row_labels, data.column_labels), numeric, options.ordered)
    if exact and order is not None and (~np.isnan(order.series(table))).any(axis=0).all():
        order = None
    clusters = int(options.clusters) if options.clusters != "auto" else 0
    affordable = m >= _LEAST_ROWS and n > 1 and (n <= _NARROW or m * n <= _WIDE_CELLS)
    # Beside an order of the columns, clusters take most of the time and seldom add to it.
    affordable = affordable and not (order and order.axis)
    averaged = options.clusters == "auto" and (
        has_categories
        or (automatic and not exact and affordable and not looks_normal(linear, table))
    )
    blend = linear_blend(_relation_rows(relations, linear))
    if averaged or clusters or has_categories or order is not None:
        count = None if averaged else clusters or int(has_categories)
        blend = fit_blend(replace(blend, order=order), table, columns, count, refit, rng)
    if exact:
        rest = np.arange(len(Gap)) != Gap.EMPTY_STEP
        plain = linear_blend(blend.relations)
        blend.shares[rest], blend.widening[rest] = plain.shares[rest], plain.widening[rest]
    if blend.mixtures is not None or blend.order is not None or (relations and not exact):
        model = replace(model, blend=blend)
    model = model.with_rows(linear, whole)
    is_plain = model.is_linear and not schema.passed and not np.isfinite(bounds(columns)).any()
    return linear if is_plain else model
