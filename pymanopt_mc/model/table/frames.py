"""Tables with text, categories and booleans: to a matrix of numbers, and back."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mc.errors import DataWarning, check_choice, counted, warn
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.axes import Axis
from pymanopt_mc.model.table.columns import KINDS, Column
from pymanopt_mc.sampling import Observations
from pymanopt_mc.sampling.convert import possibly_empty
from pymanopt_mc.sampling.dtypes import Holds, decoded, holds, is_plain
from pymanopt_mc.sampling.frames import is_frame, is_sparse, same_type, to_pandas, with_fills
from pymanopt_mc.sampling.labels import Key, Labels, as_objects, label_array, name_of, sort_order
from pymanopt_mc.sampling.validation import as_floats, holds_complex

# Text with more levels than this is left out of the matrix.
_MOST_LEVELS = 2000
# Text whose levels have fewer cells than this on average is names or free text.
_CELLS_PER_LEVEL = 1.5
# A scale of grades has at most so many numbers among its words.
_MOST_GRADES = 12
# A message lists at most so many columns.
_LISTED = 10


class Schema(NamedTuple):
    """What is known of the columns before their values are looked at.

    Attributes:
        declared: By position in the matrix, the columns whose dtype or `types` gives their kind.
        passed: The labels of the columns that are left out of the matrix.
    """

    declared: Mapping[int, Column]
    passed: tuple[Any, ...] = ()


def _is_plain(frame: Any) -> bool:
    return all(map(is_plain, set(frame.dtypes)))


def _levelled(series: Any, content: Holds, kind: str | None) -> Column | None:
    """A column that holds no plain numbers, or None if it is to pass through."""
    values, ordered = series.dropna(), content is Holds.ORDERED_CATEGORIES
    if ordered or content is Holds.CATEGORIES:
        ordered = ordered or kind == "ordinal"
        levels = (values if ordered else values.cat.remove_unused_categories()).cat.categories
        levels = levels.tolist()
    elif content is Holds.BOOLEANS:
        levels = [False, True]
    elif content is Holds.TEXT or kind is not None:
        distinct = label_array(values.unique().tolist())
        levels = distinct[sort_order(distinct)].tolist()
        if kind is None and len(levels) > _MOST_GRADES:
            _refuse_numbers_as_text(values)
    else:
        return None
    too_many = len(levels) > min(_MOST_LEVELS, max(len(values) / _CELLS_PER_LEVEL, 2))
    if not len(values) or (kind is None and too_many and not ordered):
        return None
    kind = kind or ("binary" if len(levels) <= 2 else "ordinal" if ordered else "category")
    column = Column(kind, tuple(levels), whole=True)
    # Numbers can stand for themselves only if their order is the declared one, or its reverse.
    is_monotone = len(set(np.sign(np.diff(column.codes)))) < 2
    return replace(column, by_position=ordered and not is_monotone)


def _refuse_numbers_as_text(values: Any) -> None:
    import pandas as pd

    counts = values.astype(object).value_counts()
    is_number = pd.notna(pd.to_numeric(counts.index.to_numpy(), errors="coerce"))
    if 2 * counts[is_number].sum() > len(values):
        raise ValueError(
            f"column {values.name!r} holds numbers as text. Convert it with pd.to_numeric, or "
            "if they are codes, declare it a 'category' in types"
        )


def _numbers(series: Any, column: Column) -> Vector:
    """A column as the matrix holds it, with NaN for a gap or an unknown level."""
    import pandas as pd

    if not (column.levels and (column.is_coded or column.is_category)):
        return as_floats(series, f"column {series.name!r}")
    codes, distinct = pd.factorize(series)
    levels, wanted = (
        pd.Index(list(each), dtype=object, tupleize_cols=False)
        for each in (column.levels, distinct)
    )
    found = np.append(levels.get_indexer(wanted), -1)[codes]
    return np.asarray(np.append(column.codes, np.nan)[found])


def _observations(frame: Any, numbers: Mapping[int, Vector]) -> Observations:
    """The matrix of these columns. Its keys are the others, and those that hold no numbers."""
    table = np.column_stack(list(numbers.values()))
    data = possibly_empty(type(frame)(table, frame.index, frame.columns[list(numbers)]))
    data._row_keys += tuple(
        Key(name_of(label), decoded(series).to_numpy())
        for place, (label, series) in enumerate(frame.items())
        if _may_be_key(series, place in numbers)
    )
    return data


def _may_be_key(series: Any, is_in_matrix: bool) -> bool:
    if (content := holds(series)) is Holds.OTHER:  # lists and the like name nothing
        return all(isinstance(cell, Hashable) for cell in series.tolist())
    return content is not Holds.NUMBERS or not is_in_matrix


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


def read_frame(data: Any, types: Any, apart: Collection[Any] = ()) -> tuple[Any, Schema]:
    """Replace levels by numbers, and leave out the columns that can have no fill or are `apart`."""
    kinds = types if isinstance(types, Mapping) else {}
    for label, kind in kinds.items():
        check_choice(f"types[{label!r}]", kind, KINDS)
    frame = to_pandas(data)
    if not is_frame(frame) or (_is_plain(frame) and not any(each in frame for each in apart)):
        return frame, Schema({})
    numbers: dict[int, Vector] = {}
    declared, passed = {}, []
    for place, (label, series) in enumerate(frame.items()):
        column = None if label in apart else _column(series := decoded(series), kinds.get(label))
        if column is None:
            passed.append(name_of(label))
            continue
        if column.levels:
            declared[len(numbers)] = column
        numbers[place] = _numbers(series, column)
    if not numbers:
        raise ValueError(
            "the table has no column of numbers or of categories: its text does not repeat. To "
            "fill a column all the same, declare it a 'category' in types"
        )
    return _observations(frame, numbers), Schema(declared, tuple(passed))


def _column(series: Any, kind: str | None) -> Column | None:
    """What a column is in the matrix, or None if it is to pass through."""
    if kind in ("real", "positive", "count") or (content := holds(series)) is Holds.NUMBERS:
        return Column()
    column = _levelled(series, content, kind)
    if column is None and content is Holds.CATEGORIES and len(levels := series.cat.categories):
        return Column() if levels.dtype.kind in "iuf" else None
    return column


def read_clicks(data: Any) -> Any:
    """Data as `implicit=True` takes them: True is a click, and repeated clicks add up."""
    frame = to_pandas(data)
    if is_frame(frame):
        kinds = set() if _is_plain(frame) else {holds(series) for _, series in frame.items()}
        return possibly_empty(frame) if kinds <= {Holds.NUMBERS, Holds.BOOLEANS} else frame
    return possibly_empty(data, duplicates="sum") if is_sparse(data) else data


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
        self.numbers: Any = frame
        self._columns: dict[int, Column] = {}
        self._has_warned = False
        has_levels = any(column.whole for column in columns)
        if holds_complex(frame):
            return
        if not is_frame(frame) or not (passed or has_levels or not _is_plain(frame)):
            return
        if labels is None:
            known = dict(enumerate(columns))
            self._columns = {j: known.get(j, Column()) for j in range(frame.shape[1])}
        else:
            self._columns = _paired(frame, columns, passed, as_objects(labels))
        if not self._columns:
            if all(label in passed for label in frame.columns):
                raise ValueError("the data have none of the model's columns")
            return
        numbers, strange = {}, 0
        for place, column in self._columns.items():
            numbers[place] = _numbers(series := decoded(frame.iloc[:, place]), column)
            strange += int(np.sum(np.isnan(numbers[place]) & series.notna())) * bool(column.levels)
        if strange:
            message = f"{counted(strange, 'cell')} with a level that the model does not know"
            warn(f"{message}: each is kept, and counts as a gap for the other cells", DataWarning)
        self.numbers = _observations(frame, numbers)

    def filled(self, table: Matrix) -> Any:
        """The data with their gaps taken from a matrix like `numbers`."""
        if not self._columns:
            return same_type(table, self._data)
        gaps, fills = self._frame.isna().to_numpy(), {}
        for values, (place, column) in zip(table.T, self._columns.items(), strict=True):
            if len(own := values[gaps[:, place]]):
                fills[place] = column.decoded(own) if column.whole else own
        left = [j for j in np.flatnonzero(gaps.any(axis=0)).tolist() if j not in fills]
        if left and not self._has_warned:
            self._has_warned = True
            warn(
                f"the gaps in {_listed(self._frame.columns[left])} are left unfilled: the model "
                "leaves out dates, empty text, and text that seldom repeats or has over "
                f"{_MOST_LEVELS:,} levels. To fill text, declare it a 'category' in types",
                DataWarning,
            )
        return with_fills(self._data, self._frame, fills)


def _listed(labels: Any) -> str:
    names = ", ".join(repr(name_of(label)) for label in labels[:_LISTED])
    return names + (f" and {len(labels) - _LISTED:,} more" if len(labels) > _LISTED else "")


def _paired(
    frame: Any, columns: tuple[Column, ...], passed: tuple[Any, ...], labels: list[Any]
) -> dict[int, Column]:
    """The model's column for each place of the frame that belongs in the matrix, if it knows any.

    Columns with the same label are paired in their order.
    """
    waiting = defaultdict(list)
    for label, column in zip(labels, columns or [Column()] * len(labels), strict=False):
        waiting[label].append(column)
    if not any(label in waiting for label in frame.columns):
        return {}
    paired, unknown, left = {}, [], Counter(frame.columns)
    for place, (label, series) in enumerate(frame.items()):
        own, left[label] = waiting[label], left[label] - 1
        # If a column of this label passed through, too, the cells tell which is which.
        may_pass = label in passed and left[label] >= len(own)
        if own and not (may_pass and not _suits(decoded(series), own[0])):
            paired[place] = own.pop(0)
        elif label not in passed and holds(series) in (Holds.NUMBERS, Holds.BOOLEANS):
            paired[place] = Column()
        elif label not in passed:
            unknown.append(label)
    if unknown:
        warn(f"left out {_listed(unknown)}, which the model does not know", DataWarning)
    return paired


def _suits(series: Any, column: Column) -> bool:
    if not column.levels or not column.whole:
        return holds(series) is Holds.NUMBERS
    return bool(series.dropna().isin(column.levels).any())
