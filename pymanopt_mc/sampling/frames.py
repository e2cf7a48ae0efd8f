"""Tables of other libraries, to pandas and back: Polars and Arrow through Narwhals, and xarray."""

import importlib
import json
import re
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.sampling import dtypes
from pymanopt_mc.sampling.labels import Key

if TYPE_CHECKING:
    import pandas as pd

# The name of an index that only counts, because the table that it came from had no labels there.
_UNLABELLED = "<position>"
# Arrow stores an unnamed index of pandas in columns of these names.
_STORED = re.compile(r"__index_level_\d+__")


def _is_instance(data: object, module: str, name: str) -> bool:
    """`isinstance`, without the cost of importing the module."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def is_frame(data: object) -> bool:
    """Whether this is a pandas DataFrame."""
    return _is_instance(data, "pandas", "DataFrame")


def is_sparse(data: object) -> bool:
    """Whether this is a SciPy sparse matrix or array."""
    return hasattr(data, "tocoo") and importlib.import_module("scipy.sparse").issparse(data)


def _is_series(data: object) -> bool:
    return _is_instance(data, "pandas", "Series") or _is_instance(data, "polars", "Series")


def _is_arrow(data: object) -> bool:
    return _is_instance(data, "pyarrow", "Table") or _is_instance(data, "pyarrow", "RecordBatch")


def to_pandas(data: Any) -> Any:
    """A Series, a Polars or Arrow table, or an xarray matrix, as a DataFrame; else the data."""
    if _is_series(data):
        data = data.to_frame()
    if _is_instance(data, "xarray", "DataArray") and data.ndim == 2:
        import pandas as pd

        rows, columns = (
            data.indexes.get(dimension, unlabelled(size)) for dimension, size in data.sizes.items()
        )
        return pd.DataFrame(data.to_numpy(), rows, columns, copy=False)
    if _is_arrow(data):
        return _from_arrow(data)
    if (table := _as_narwhals(data)) is None:
        return data
    import pandas as pd

    columns = {each.name: dtypes.from_narwhals(each) for each in _columns(table)}
    return pd.DataFrame(columns, unlabelled(len(table)))


def _arrow_places(table: Any) -> tuple[list[int], list[int]]:
    """The positions of an Arrow table's columns of data, and of a named index from pandas."""
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    kept = [(j, name) for j, name in enumerate(table.schema.names) if not _STORED.fullmatch(name)]
    return [j for j, name in kept if name not in index], [j for j, name in kept if name in index]


def _from_arrow(table: Any) -> "pd.DataFrame":
    import pandas as pd

    (places, levels), names = _arrow_places(table), table.schema.names
    arrays = {j: dtypes.from_arrow(table.column(j)) for j in places + levels}
    frame = pd.DataFrame(arrays, unlabelled(len(table)))
    if levels:
        frame = frame.set_index(levels).rename_axis([names[j] for j in levels])
    return frame.set_axis([names[j] for j in places], axis=1)


def unlabelled(size: int) -> "pd.Index[Any]":
    """An index that stands for no labels."""
    import pandas as pd

    return pd.RangeIndex(size, name=_UNLABELLED)


def labels_of(index: "pd.Index[Any]") -> "pd.Index[Any] | None":
    """The labels in an index or the columns of `to_pandas`, or None if the table had none."""
    return None if index.name == _UNLABELLED else index


def index_keys(index: "pd.Index[Any]") -> tuple[Key, ...]:
    """The levels of a frame's index, unless it only counts the rows."""
    import pandas as pd

    counts = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    if counts and index.name in (None, _UNLABELLED):
        return ()
    levels = map(index.get_level_values, range(index.nlevels))
    return tuple(Key(level.name, level.to_numpy(), is_index=True) for level in levels)


def same_type(table: Matrix, like: Any) -> Any:
    """Return all the cells of a matrix in the type of the data `like`, with its labels."""
    if is_frame(like):
        return _as_frame(table, like)
    if _is_instance(like, "xarray", "DataArray"):
        return like.copy(data=table)
    if is_frame(frame := to_pandas(like)):
        gaps = frame.isna().to_numpy()
        fills = {j: table[gaps[:, j], j] for j in np.flatnonzero(gaps.any(axis=0)).tolist()}
        return with_fills(like, frame, fills)
    if is_sparse(like) or hasattr(like, "row_labels"):
        return _all_stored(table, like)
    if np.ma.isMaskedArray(like):
        return np.ma.MaskedArray(table, mask=False)
    return table.tolist() if isinstance(like, list) else table


def with_fills(like: Any, frame: "pd.DataFrame", fills: Mapping[int, NDArray[Any]]) -> Any:
    """Return a copy of a user's table, in which some columns have their gaps filled.

    Args:
        like: The table.
        frame: The same, from `to_pandas`.
        fills: The values for a column's gaps, by its position in `frame`.
    """
    changed = {j: dtypes.with_fills(frame.iloc[:, j], each) for j, each in fills.items()}
    if _is_arrow(like):
        return _arrow_with(like, changed)
    is_series = _is_series(like)
    if (table := _as_narwhals(like.to_frame() if is_series else like)) is not None:
        filled = _narwhals_with(table, changed).to_native()
        return filled.to_series() if is_series else filled
    filled = frame.copy()
    for j, cells in changed.items():
        # As a Series, or pandas would infer a type for objects.
        filled.isetitem(j, _series(cells, filled.index))
    if is_series:
        return filled.iloc[:, 0].rename(like.name)
    return filled if is_frame(like) else like.copy(data=filled.to_numpy())


def _series(cells: Any, index: Any = None) -> Any:
    import pandas as pd

    return pd.Series(cells, index, dtype=cells.dtype, copy=False)


def _as_narwhals(data: Any) -> Any:
    # Importing Narwhals takes a while, so Observations, which have columns too, stop here.
    if is_frame(data) or not hasattr(type(data), "columns") or hasattr(data, "row_labels"):
        return None
    import narwhals.stable.v2 as nw

    table = nw.from_native(data, eager_only=True, pass_through=True)
    return table if isinstance(table, nw.DataFrame) else None


def _columns(table: Any) -> list[Any]:
    return [each for each in table.iter_columns() if not _STORED.fullmatch(str(each.name))]


def _narwhals_with(table: Any, changed: dict[int, Any]) -> Any:
    import narwhals.stable.v2 as nw

    columns, new = _columns(table), []
    for j, cells in changed.items():
        series, dtype = _series(cells), columns[j].dtype
        values = cells if series.dtype.kind == "f" else series.tolist()
        is_wider = series.dtype.kind in "iu" and str(dtype) != str(series.dtype)
        if series.dtype.kind == "f" or is_wider or dtype.is_float() or dtype == nw.Unknown:
            dtype = None
        elif dtype == nw.Enum:
            dtype = nw.Enum(series.cat.categories.tolist())
        own = nw.new_series(columns[j].name, values, backend=table.implementation)
        new.append(own if dtype is None else _cast(own, columns[j], dtype))
    return table.with_columns(new) if new else table.clone()


def _cast(series: Any, like: Any, dtype: Any) -> Any:
    import narwhals.stable.v2 as nw

    if dtype != nw.Decimal:
        return series.cast(dtype)
    # Narwhals does not know a decimal's precision.
    return nw.from_native(series.to_native().cast(like.to_native().dtype), series_only=True)


def _arrow_with(like: Any, changed: dict[int, Any]) -> Any:
    import pyarrow as pa

    table, places = pa.table(like), _arrow_places(like)[0]
    described = table.schema.pandas_metadata
    entries = {each.get("field_name"): each for each in (described or {}).get("columns", [])}
    for j, cells in changed.items():
        field = table.field(places[j])
        array = dtypes.to_arrow(cells, field.type)
        table = table.set_column(places[j], field.with_type(array.type), array)
        if array.type != field.type and field.name in entries:
            # `to_pandas` would cast the column back to the type that is recorded here.
            name = np.dtype(array.type.to_pandas_dtype()).name
            entries[field.name] |= {"pandas_type": name, "numpy_type": name, "metadata": None}
    if described:
        table = table.replace_schema_metadata(
            table.schema.metadata | {b"pandas": json.dumps(described)}
        )
    return table if isinstance(like, pa.Table) else table.combine_chunks().to_batches()[0]


def _as_frame(table: Matrix, like: Any) -> Any:
    # One block of floats: a column at a time would be slow, and leave a fragmented frame.
    filled = type(like)(table, index=like.index.copy(), columns=like.columns.copy())
    filled.attrs = like.attrs
    for j in np.flatnonzero([dtype != np.float64 for dtype in like.dtypes]):
        gaps = (column := like.iloc[:, j]).isna().to_numpy()
        cells = dtypes.with_fills(column, table[gaps, j]) if gaps.any() else column.array.copy()
        if cells.dtype != np.float64:
            filled.isetitem(j, _series(cells, filled.index))
    return filled


def _all_stored(table: Matrix, like: Any) -> Any:
    """A full table as a sparse matrix or as Observations, with its zeros stored too."""
    rows, columns = np.indices(table.shape, np.int32).reshape(2, -1)
    if is_sparse(like):
        from scipy.sparse import coo_array

        return type(like)(coo_array((table.ravel(), (rows, columns)), table.shape))
    weights = None
    if like.weights is not None:
        weights = np.ones(table.size)
        weights.reshape(table.shape)[like.rows, like.columns] = like.weights
    labels = {"row_labels": like.row_labels, "column_labels": like.column_labels}
    filled = type(like)(rows, columns, table.ravel(), like.shape, weights=weights, **labels)
    filled._row_keys = like._row_keys
    return filled
