"""What a column holds, whichever library made it, and how its gaps take fills in its own type."""

import decimal
from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

# From here on, float64 does not hold every integer.
_EXACT_INTEGERS = 2**53


class Holds(Enum):
    """The kinds of column that `complete`, the imputer and features tell apart."""

    NUMBERS = auto()
    BOOLEANS = auto()
    CATEGORIES = auto()
    ORDERED_CATEGORIES = auto()
    TEXT = auto()
    TIMES = auto()
    OTHER = auto()


# By the names of `pandas.api.types.infer_dtype`. Complex numbers get their error as numbers.
_HOLDS = {
    name: kind
    for kind, names in {
        Holds.NUMBERS: "integer integer-na floating mixed-integer-float decimal complex empty",
        Holds.BOOLEANS: "boolean",
        Holds.TEXT: "string",
        Holds.TIMES: "datetime64 datetime date time timedelta64 timedelta period",
    }.items()
    for name in names.split()
}


def is_plain(dtype: object) -> bool:
    """Whether this is one of NumPy's types of real numbers."""
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf"


def holds(series: Any) -> Holds:
    """The kind of a pandas column. Its dtype decides, and its cells only if that is `object`."""
    import pandas as pd

    if is_plain(series.dtype):
        return Holds.NUMBERS
    if isinstance(dtype := decoded(series).dtype, pd.CategoricalDtype):
        return Holds.ORDERED_CATEGORIES if dtype.ordered else Holds.CATEGORIES
    if isinstance(dtype, pd.ArrowDtype) and dtype.type is type(pd.NA):
        return Holds.NUMBERS
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "UMm":
        return Holds.TEXT if dtype.kind == "U" else Holds.TIMES
    values = series.dropna()
    if isinstance(dtype, (pd.ArrowDtype, pd.SparseDtype)):
        values = values.to_numpy()
    name = pd.api.types.infer_dtype(values)
    if name in ("mixed", "mixed-integer"):
        if all(isinstance(x, (float, decimal.Decimal)) or type(x) is int for x in values):
            return Holds.NUMBERS
        if all(isinstance(x, (str, int, float)) for x in values):
            return Holds.TEXT
    return _HOLDS.get(name, Holds.OTHER)


def _is_dictionary(dtype: Any) -> bool:
    return hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type")


def decoded(series: Any) -> Any:
    """A pandas column that is an Arrow dictionary as a categorical; any other as it is."""
    if not _is_dictionary(series.dtype):
        return series
    import pyarrow as pa

    return type(series)(from_arrow(pa.array(series)), series.index, name=series.name)


def from_arrow(column: Any) -> Any:
    """An Arrow column as an array of pandas, with nothing lost."""
    import pandas as pd
    import pyarrow as pa

    if pa.types.is_integer(column.type) and column.null_count:
        return pd.arrays.IntegerArray(
            np.array(column.fill_null(0)), np.array(column.is_null(), bool)
        )
    if pa.types.is_dictionary(column.type):
        # Arrow converts no unsigned indices, which are what Polars writes.
        kind = pa.dictionary(pa.int32(), column.type.value_type, column.type.ordered)
        return column.cast(kind).to_pandas().array
    if column.null_count == len(column):
        return pd.arrays.ArrowExtensionArray(column)
    return column.to_pandas().array


def from_narwhals(series: Any) -> Any:
    """A column of Polars or the like as an array of pandas, without the help of Arrow."""
    import narwhals.stable.v2 as nw
    import pandas as pd

    dtype = series.dtype
    if dtype in (nw.Int128, nw.UInt128):  # which NumPy lacks
        return np.array(series.to_list(), object)
    if dtype.is_integer() and series.null_count():
        return pd.arrays.IntegerArray(
            np.array(series.fill_null(0).to_numpy()), np.array(series.is_null().to_numpy())
        )
    if dtype.is_integer() or dtype.is_float() or dtype == nw.Duration:
        return series.to_numpy()
    if dtype == nw.Datetime:
        if dtype.time_zone is None:
            return series.to_numpy()
        moments = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(moments).tz_localize("UTC").tz_convert(dtype.time_zone).array
    if dtype == nw.Enum:
        # It lists the levels that are allowed, and is the usual type for those without an order.
        return pd.Categorical(series.to_list(), dtype.categories)
    kinds = {nw.Categorical: "category", nw.Boolean: "boolean"}
    if series.null_count() == len(series):  # no cell shows the type
        kinds |= {nw.String: "string", nw.Date: "M8[s]", nw.Time: "m8[s]"}
    return pd.Series(series.to_list(), dtype=kinds.get(type(dtype))).array


def as_numbers(series: Any) -> Any:
    """A column of dates, times, durations or periods in days; any other as it is."""
    import pandas as pd

    if holds(series) is not Holds.TIMES:
        return series
    name = pd.api.types.infer_dtype(series.dropna().astype(object))
    if name == "period":
        series = pd.Series(pd.PeriodIndex(series).start_time)
    if name in ("time", "timedelta"):
        spans = pd.to_timedelta(series.map(str, na_action="ignore") if name == "time" else series)
    else:
        spans = pd.to_datetime(series.astype(object), utc=True) - pd.Timestamp(0, tz="UTC")
    return spans / pd.Timedelta(days=1)


def with_fills(series: Any, fills: NDArray[Any]) -> Any:
    """A pandas column's cells, with these values in its gaps.

    Floats make it a column of floats, unless that would change a given cell. Other values are
    levels or counts, and keep its type if that can hold them.
    """
    import pandas as pd

    gaps, own = series.isna().to_numpy(), decoded(series)
    if fills.dtype.kind == "f" or (own.dtype.kind == "f" and _are_numbers(fills)):
        if _floats_keep(given := own[~gaps]):
            cells = np.empty(len(own))
            cells[~gaps], cells[gaps] = given.to_numpy(np.float64), fills
            return cells
        fills = _like(given, fills)
    if isinstance(own.dtype, pd.CategoricalDtype):
        own = own.cat.add_categories(
            [x for x in dict.fromkeys(fills.tolist()) if x not in own.cat.categories]
        )
    elif own.dtype.kind in "iu" and _are_numbers(fills):
        limits = np.iinfo(own.dtype.numpy_dtype)
        if fills.min() < limits.min or fills.max() > limits.max:
            own = own.astype("int64[pyarrow]" if isinstance(own.dtype, pd.ArrowDtype) else "Int64")
    try:
        cells = own.array.copy()
        cells[gaps] = fills.tolist()
    except (TypeError, ValueError, NotImplementedError):  # as for text in an empty column of floats
        cells = own.to_numpy(object, copy=True)
        cells[gaps] = fills
    if _is_dictionary(series.dtype):
        return pd.arrays.ArrowExtensionArray(to_arrow(cells, series.dtype.pyarrow_dtype))
    return cells


def to_arrow(cells: Any, like: Any) -> Any:
    """A filled column as an Arrow array: of floats, or else in the type `like` if that holds it."""
    import pandas as pd
    import pyarrow as pa

    array = pa.array(pd.Series(cells))
    if pa.types.is_floating(array.type) or pa.types.is_floating(like):
        return array
    try:
        return array.cast(like)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return array


def _are_numbers(fills: NDArray[Any]) -> bool:
    return fills.dtype != object or all(type(x) in (int, float) for x in fills)


def _floats_keep(given: Any) -> bool:
    """Whether these numbers stay what they are as floats; a decimal does if it prints the same."""
    if given.dtype.kind in "fb" or not len(given):
        return True
    if given.dtype.kind in "iu":
        return max(-int(given.min()), int(given.max())) <= _EXACT_INTEGERS
    return all(
        x == (decimal.Decimal(repr(float(x))) if isinstance(x, decimal.Decimal) else float(x))
        for x in given.tolist()
    )


def _like(given: Any, fills: NDArray[Any]) -> NDArray[Any]:
    """Floats as the long integers or the decimals that a column holds."""
    decimals = [x.as_tuple().exponent for x in given.tolist() if isinstance(x, decimal.Decimal)]
    if decimals:
        places = max(-int(min(decimals)), 0)
        return np.array([decimal.Decimal(f"{x:.{places}f}") for x in fills], object)
    whole = np.array([round(x) for x in fills.tolist()], object)
    if given.dtype.kind in "iu":
        limits = np.iinfo(given.dtype.numpy_dtype)
        return whole.clip(limits.min, limits.max)
    return whole
