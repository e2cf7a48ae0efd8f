"""Tables with text, categories and booleans: to a matrix of numbers, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mc.errors import DataWarning, check_choice, counted, warn
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.axes import Axis
from pymanopt_mc.model.table.columns import KINDS, Column
from pymanopt_mc.sampling.frames import is_frame, same_type, to_pandas
from pymanopt_mc.sampling.labels import Labels, label_array, name_of, sort_order
from pymanopt_mc.sampling.validation import as_floats

# Text with more levels than this, or whose levels seldom repeat, is names or free text.
_MOST_LEVELS, _CELLS_PER_LEVEL = 100, 1.5


class Schema(NamedTuple):
    """What is known of the columns before their values are looked at.

    Attributes:
        declared: By position in the matrix, the columns whose dtype or `types` gives their kind.
        passed: The labels of the columns that are left out of the matrix.
    """

    declared: Mapping[int, Column]
    passed: tuple[Any, ...] = ()


def _is_plain(frame: Any) -> bool:
    return all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(frame.dtypes))


def _levelled(series: Any, kind: str | None) -> Column | None:
    """A column that holds no plain numbers, or None if it is to pass through."""
    import pandas as pd

    values = series.dropna()
    if isinstance(series.dtype, pd.CategoricalDtype):
        ordered = series.cat.ordered or kind == "ordinal"
        levels = (
            series if ordered else series.cat.remove_unused_categories()
        ).cat.categories.tolist()
    elif pd.api.types.infer_dtype(values) == "boolean":
        ordered, levels = False, [False, True]
    else:
        is_text = pd.api.types.infer_dtype(values) in ("string", "mixed", "mixed-integer")
        if kind is None and not (is_text and all(isinstance(x, (str, int, float)) for x in values)):
            return None
        distinct = label_array(values.unique().tolist())
        ordered, levels = False, distinct[sort_order(distinct)].tolist()
        if (
            kind is None
            and 2 * pd.to_numeric(values, errors="coerce").notna().sum() > len(values)
            and len(levels) > 12
        ):
            raise ValueError(
                f"column {series.name!r} holds numbers as text. Convert it with pd.to_numeric, or "
                "if they are codes, declare it a 'category' in types"
            )
    too_many = len(levels) > min(_MOST_LEVELS, max(len(values) / _CELLS_PER_LEVEL, 2))
    if not len(values) or (kind is None and too_many and not ordered):
        return None
    kind = kind or ("binary" if len(levels) <= 2 else "ordinal" if ordered else "category")
    return Column(kind, tuple(levels), whole=True)


def _codes(series: Any, column: Column) -> Any:
    """A column's levels as the matrix holds them; NaN for a gap or an unknown level."""
    import pandas as pd

    found = pd.Index(column.levels, dtype=object).get_indexer(pd.Index(series.astype(object)))
    return np.append(column.codes, np.nan)[found]


def _with_columns(frame: Any, places: list[int], arrays: list[Any]) -> Any:
    return type(frame)(np.column_stack(arrays), frame.index, frame.columns[places])


def kinds_by_position(types: Any, axis: Axis, name: str = "types") -> dict[int, Any]:
    """An option that has a value for some columns, by the columns' positions."""
    if not isinstance(types, Mapping):
        raise ValueError(f"{name} must be a dict with a column for each key, not {types!r}")
    found = {}
    for label, value in types.items():
        try:
            position = int(axis.find(label))
        except (TypeError, ValueError):
            position = -1
        if position < 0:
            raise ValueError(f"{name} names {label!r}, which is no column of the matrix")
        found[position] = value
    return found


def read_frame(data: Any, types: Any) -> tuple[Any, Schema]:
    """Replace levels by numbers, and leave out the columns that can have no fill."""
    for label, kind in (types if isinstance(types, Mapping) else {}).items():
        check_choice(f"types[{label!r}]", kind, KINDS)
    frame = to_pandas(data)
    if not is_frame(frame) or _is_plain(frame):
        return frame, Schema({})
    import pandas as pd

    places: list[int] = []
    declared, passed, arrays = {}, [], []
    for place, (label, series) in enumerate(frame.items()):
        kind = types.get(label) if isinstance(types, Mapping) else None
        is_category = isinstance(series.dtype, pd.CategoricalDtype)
        inferred = pd.api.types.infer_dtype(series.dropna())
        is_number = inferred in (
            "integer",
            "floating",
            "mixed-integer-float",
            "decimal",
            "empty",
            "complex",
        )
        if kind in ("real", "positive", "count") or (is_number and not is_category):
            values = as_floats(series, f"column {label!r}")
        elif (column := _levelled(series, kind)) is not None:
            declared[len(places)], values = column, _codes(series, column)
        elif is_category and series.cat.categories.dtype.kind in "iuf":
            values = as_floats(series, f"column {label!r}")
        else:
            passed.append(name_of(label))
            continue
        places.append(place)
        arrays.append(values)
    if not places:
        raise ValueError(
            "the table has no column of numbers or of categories: its text does not repeat. To "
            "fill a column all the same, declare it a 'category' in types"
        )
    return _with_columns(frame, places, arrays), Schema(declared, tuple(passed))


def with_types(schema: Schema, types: Any, axis: Axis) -> Schema:
    """Add the kinds that the user gives to columns of numbers."""
    declared = dict(schema.declared)
    for j, kind in kinds_by_position({} if types is None else types, axis).items():
        whole = kind not in ("real", "positive")
        declared[j] = replace(declared.get(j, Column()), kind=kind, whole=whole)
    return schema._replace(declared=declared)


class Coded:
    """A user's data beside a model's columns.

    Attributes:
        numbers: The data with numbers for levels, and without the columns that pass through.
    """

    def __init__(
        self, data: Any, columns: tuple[Column, ...], passed: tuple[Any, ...], labels: Labels
    ) -> None:
        self._data, self._frame = data, (frame := to_pandas(data))
        self.numbers, self._columns = frame, {}
        if not is_frame(frame) or not (passed or any(column.whole for column in columns)):
            return
        known = dict(
            zip(frame.columns if labels is None else labels.tolist(), columns, strict=False)
        )
        arrays, strange = [], 0
        for place, (label, series) in enumerate(frame.items()):
            if label in passed:
                continue
            column = self._columns[place] = known.get(label, Column())
            if column.is_coded or column.is_category:
                arrays.append(_codes(series, column))
                strange += int(np.sum(np.isnan(arrays[-1]) & series.notna()))
            else:
                arrays.append(as_floats(series, f"column {label!r}"))
        if not arrays:
            raise ValueError("the data have none of the model's columns")
        if strange:
            message = f"{counted(strange, 'cell')} with a level that the model does not know"
            warn(f"{message}: each is kept, and counts as a gap for the other cells", DataWarning)
        self.numbers = _with_columns(frame, list(self._columns), arrays)

    def filled(self, table: Matrix) -> Any:
        """The data with their gaps taken from a matrix like `numbers`."""
        if not self._columns:
            return same_type(table, self._data)
        frame = self._frame.copy()
        for values, (place, column) in zip(table.T, self._columns.items(), strict=True):
            series = frame.iloc[:, place]
            if (gaps := series.isna().to_numpy()).any():
                frame.isetitem(place, _filled(series, gaps, values, column))
        return same_type(frame, self._data)


def _filled(series: Any, gaps: Any, values: Any, column: Column) -> Any:
    import pandas as pd

    is_category = isinstance(series.dtype, pd.CategoricalDtype)
    is_float = series.dtype.kind == "f" and not column.is_coded
    if not column.whole or (is_float and not is_category):
        return np.where(gaps, values, series.to_numpy(np.float64, na_value=np.nan))
    fills = column.decoded(values[gaps]).tolist()
    if is_category:
        series = series.cat.add_categories(
            [x for x in dict.fromkeys(fills) if x not in series.cat.categories]
        )
    elif gaps.all():
        series = series.astype(object)
    series = series.copy()
    series.iloc[np.flatnonzero(gaps)] = fills
    return series.array
