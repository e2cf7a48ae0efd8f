"""Each column's kind and bounds, from its values and from what the user declared."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.table.columns import Column

# Whole or half numbers that span at most this much, with values to spare, are a scale of grades.
_GRADES, _VALUES_PER_GRADE = 10, 3
# An extreme value is a limit if this fraction of the column, and at least so many cells, have it.
_PILE, _LEAST_PILE = 0.02, 5
# With more columns than this that take both signs, the data are a matrix in one unit.
_MANY_SIGNED = 40


def _is_graded(x: Vector, levels: Vector) -> bool:
    fits = np.ptp(levels) <= _GRADES and len(x) >= _VALUES_PER_GRADE * len(levels)
    return bool(fits and (2 * levels % 1 == 0).all())


def _kind(x: Vector, levels: Vector) -> str:
    if len(levels) == 2 and len(x) >= _VALUES_PER_GRADE * 2:
        return "binary"
    if _is_graded(x, levels):
        return "ordinal"
    if levels[0] < 0:
        return "real"
    return "count" if (levels % 1 == 0).all() else "positive"


def described(declared: Column | None, x: Vector) -> Column:
    """A column with these observed values. Its bounds are the evident ones."""
    column = declared or Column()
    if not len(x):
        return column
    levels, counts = np.unique(x, return_counts=True)
    column = declared or Column(_kind(x, levels))
    if column.kind in ("binary", "ordinal", "category") and not column.levels:
        column = replace(column, levels=tuple(levels.tolist()))
    if column.is_category:
        return column
    low, high = 0.0 if column.kind in ("count", "positive") else -np.inf, np.inf
    if column.levels:
        low, high = column.codes.min(), column.codes.max()
    elif declared is None:
        piled = counts >= max(_PILE * len(x), _LEAST_PILE)
        # In a column of few distinct values every one repeats, so a limit must stand out.
        piled &= counts > 2 * np.median(counts)
        low, high = levels[0] if piled[0] else low, levels[-1] if piled[-1] else high
    return replace(column, low=float(low), high=float(high))


def describe(declared: Mapping[int, Column], table: Matrix) -> list[Column]:
    """All columns. If they share a scale of grades, each has the bounds of the whole table."""
    columns = [described(declared.get(j), x[~np.isnan(x)]) for j, x in enumerate(table.T)]
    inferred = [j for j in range(len(columns)) if j not in declared]
    signed = sum(columns[j].low < 0 for j in inferred)
    if signed > max(len(inferred) / 2, _MANY_SIGNED):
        # Among so many columns with both signs, some have only one by chance.
        return [
            each if j in declared or each.levels else Column() for j, each in enumerate(columns)
        ]
    if inferred:
        # One rating scale spans grades that a single column may lack.
        values = table[:, inferred]
        values = values[~np.isnan(values)]
        if len(values) and np.ptp(values) <= _GRADES and (whole := described(None, values)).levels:
            for j in inferred:
                if columns[j].kind != "binary" or whole.kind == "binary":
                    columns[j] = replace(
                        columns[j],
                        kind=whole.kind,
                        levels=whole.levels,
                        low=whole.low,
                        high=whole.high,
                    )
    return columns
