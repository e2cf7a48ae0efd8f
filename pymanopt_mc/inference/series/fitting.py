"""Fitting the model of series, and deciding whether it needs a model of the rows beside it."""

import numpy as np

from pymanopt_mc.inference.options import Options
from pymanopt_mc.inference.series.finding import find_layout, roughness
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.contract import Model
from pymanopt_mc.model.series.em import Step
from pymanopt_mc.model.series.layout import NOMINAL, Layout
from pymanopt_mc.model.series.model import Series, doubts
from pymanopt_mc.model.series.smoothed import Smoothed, Table
from pymanopt_mc.sampling import Observations

# Where neighbours differ by less than this fraction of random cells, squared, the rest of a row
# adds nothing that the series' own correlations miss.
_SMOOTH = 0.1
# The same for a wide table, where it is relative to each row's own spread.
_SMOOTH_ROW = 0.4
# Beyond this many cells a model of the rows takes several times as long as the series do.
_LARGE = 1_000_000
# A block of given cells is singular below this ratio of singular values, with so many spare rows.
_SINGULAR, _SPARE_ROWS = 1e-7, 3


def layout_of(data: Observations, table: Matrix, options: Options) -> Layout | None:
    """The units and time that the options name or the data show."""
    n, declared = table.shape[1], options.schema.declared
    coded = np.isin(np.arange(n), [j for j, column in declared.items() if column.is_coded])
    nominal = options.categories(n)
    return find_layout(
        data, table, nominal, coded | nominal, options.unit, options.time, options.ordered
    )


def _has_singular_block(table: Matrix) -> bool:
    """Whether a block without gaps, which is found greedily, has a low rank."""
    table = (table if len(table) >= table.shape[1] else table.T)[:2000, :200]
    seen = ~np.isnan(table) & (np.fmax.reduce(table) > np.fmin.reduce(table))
    rows, columns = np.ones(len(table), bool), list[int]()
    while (counts := rows @ (1.0 * seen)).max() > len(columns) + _SPARE_ROWS:
        columns.append(best := int(counts.argmax()))
        rows &= seen[:, best]
        seen[:, best] = False
    if len(columns) < 2:
        return False
    block = table[rows][:, columns]
    for axis in 1, 0:
        block = block / np.abs(block).max(axis=axis, keepdims=True).clip(1e-300)
    values = np.linalg.svd(block, compute_uv=False)
    return bool(values[-1] < _SINGULAR * values[0])


def needs_rows_model(table: Matrix, layout: Layout) -> bool:
    """Whether some gaps are beyond the series, or a model of the rows may fill them better."""
    settled = Table(table, None, layout).settled if not layout.placed.all() else None
    if settled is not None:
        varying = (layout.roles == NOMINAL) & ~settled.constant & (not layout.axis)
        if varying.any() or (np.isnan(settled.values) & ~layout.placed).any():
            return True
    if table.size > _LARGE or (layout.shape[0] == 1 and not layout.axis):
        return False
    if layout.times is None or not layout.times.is_calendar:
        return True
    ratios = roughness(table, layout)
    rough = np.median(ratios) > _SMOOTH_ROW if layout.axis else ratios.max() > _SMOOTH
    return bool(rough) or _has_singular_block(table[:, layout.placed.any(axis=0)])


def has_empty_steps(table: Matrix, layout: Layout) -> bool:
    """Whether a step has no cell at all, which even an exact low rank cannot fill."""
    given = ~np.isnan(table) & layout.placed
    return bool((layout.placed.any(axis=1 - layout.axis) & ~given.any(axis=1 - layout.axis)).any())


def fit_series(
    data: Observations,
    table: Matrix,
    layout: Layout,
    other: Model | None,
    robust: bool | str,
    step: Step,
) -> Series:
    """Fit a table's series without their gross errors, beside a model of its rows, if any."""
    series, suspects = (
        Table(table, doubts(data, table.shape[1]), layout),
        np.zeros(table.shape, bool),
    )
    if other is not None:
        suspects[other.outliers[:2]] = True
    smoothed = Smoothed.fit(series.without(series.gross(robust, suspects)), step)
    return Series.of(smoothed, other, robust, table)
