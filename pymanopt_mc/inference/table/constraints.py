"""What a table's values and the options tell of its columns, and holding a model to that."""

from dataclasses import replace

import numpy as np

from pymanopt_mc.inference.options import Options
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.constrained import Constrained
from pymanopt_mc.model.contract import Model
from pymanopt_mc.model.likelihood import NO_CELLS, Cells
from pymanopt_mc.model.relations import Relations
from pymanopt_mc.model.table.columns import Column, bounds, common
from pymanopt_mc.model.table.kinds import describe
from pymanopt_mc.sampling import Observations

# Beside a cell this many times the size of all others, their squares would vanish.
_ABSURD = 1e30


def absurd_cells(table: Matrix, robust: bool) -> Cells:
    """The cells that stand for infinity, such as 1e300, and which no fit could take in."""
    if not robust or np.nanmax(sizes := np.abs(table)) < _ABSURD:
        return NO_CELLS
    sizes = np.sort(np.where(sizes > 0, sizes, np.nan), axis=0)
    typical = sizes[np.sum(sizes > 0, axis=0) // 2 - (sizes[1:2] > 0).sum(0), range(len(sizes.T))]
    i, j = np.nonzero(np.abs(table) / _ABSURD > np.maximum(typical, 1.0))
    return Cells(i, j, table[i, j])


def describe_columns(
    options: Options, data: Observations, table: Matrix, model: Model, evident: bool
) -> tuple[Column, ...]:
    """The kind and bounds of each of a model's columns, from the table and the options.

    Unless `evident`, only a declared kind gives bounds.
    """
    declared, limits = options.schema.declared, options.limits(data)
    below = options.detection_limits(data)
    if not (evident or declared or limits or below or options.bounds is None):
        return (Column(),) * model.shape[1]
    columns = describe(declared, table)
    for j, (column, x) in enumerate(zip(columns, table.T, strict=True)):
        x, low, high = x[~np.isnan(x)], column.low, column.high
        if j in limits:
            low, high = limits[j]
        elif options.bounds is None or not (evident or j in declared or j in below):
            low, high = -np.inf, np.inf
        if j in below:
            if j not in limits:
                low = 0.0 if below[j] > 0 and x.min(initial=0.0) >= 0 else -np.inf
            high = min(limits.get(j, (0, np.inf))[1], below[j])
            column = column if column.whole else replace(column, kind="real", levels=())
        # Bounds that most given cells break describe the gaps alone.
        censored = j in below or (j in limits and 2 * np.sum((x < low) | (x > high)) > len(x))
        piles = tuple(bool(np.sum(x == end) > 1) and not censored for end in (low, high))
        own = {"strict": j in limits or j in below, "censored": bool(censored), "piles": piles}
        columns[j] = replace(column, low=low, high=high, **own)  # type: ignore[arg-type]
    return (*columns, *[common(columns)] * (model.shape[1] - len(columns)))


def constrained(
    model: Model,
    columns: tuple[Column, ...],
    options: Options,
    relations: Relations,
    table: Matrix | None = None,
    absurd: Cells = NO_CELLS,
) -> Model:
    """The model within the constraints, or itself if there are none."""
    n, passed = model.shape[1], options.schema.passed
    more = [(0, 0), (0, n - relations.coefficients.shape[1])]
    relations = relations._replace(coefficients=np.pad(relations.coefficients, more))
    result = Constrained(model, columns or (Column(),) * n, passed, relations, bool(options.robust))
    if table is None:
        return replace(result, binds=False) if passed else model
    result = result.on(table, absurd)
    plain = not (result.binds or passed or len(absurd.rows) or np.isfinite(bounds(columns)).any())
    # The outliers' values have been through the fit's units, and must be the given ones.
    return model if plain and not len(result.outliers.rows) else result
