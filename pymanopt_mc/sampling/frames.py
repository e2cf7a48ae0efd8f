"""Tables of other libraries, to pandas and back: Polars and Arrow through Narwhals, and xarray."""

import importlib
import re
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix

if TYPE_CHECKING:
    import pandas as pd

# The name of an index that only counts, because the table that it came from had no labels there.
_UNLABELLED = "<position>"
# Arrow stores an unnamed index of pandas in columns of these names.
_STORED_INDEX = re.compile(r"__index_level_\d+__")


def _is_instance(data: object, module: str, name: str) -> bool:
    """`isinstance`, without the cost of importing the module."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def is_frame(data: object) -> bool:
    """Whether this is a pandas DataFrame."""
    return _is_instance(data, "pandas", "DataFrame")


def is_sparse(data: object) -> bool:
    """Whether this is a SciPy sparse matrix or array."""
    return hasattr(data, "tocoo") and importlib.import_module("scipy.sparse").issparse(data)


def to_pandas(data: Any) -> Any:
    """A Polars or Arrow table, or an xarray matrix, as a DataFrame; anything else as it is."""
    if _is_instance(data, "xarray", "DataArray") and data.ndim == 2:
        import pandas as pd

        rows, columns = (
            data.indexes.get(dimension, pd.RangeIndex(size, name=_UNLABELLED))
            for dimension, size in data.sizes.items()
        )
        return pd.DataFrame(data.to_numpy(), rows, columns, copy=False)
    if (table := _as_narwhals(data)) is None:
        return data
    import pandas as pd

    # Polars' own conversion would need Arrow.
    columns = {series.name: _cells(series) for series in _columns(table)}
    return pd.DataFrame(columns, pd.RangeIndex(len(table), name=_UNLABELLED))


def unlabelled(size: int) -> "pd.Index[Any]":
    """An index that stands for no labels."""
    import pandas as pd

    return pd.RangeIndex(size, name=_UNLABELLED)


def labels_of(index: "pd.Index[Any]") -> "pd.Index[Any] | None":
    """The labels in an index or the columns of `to_pandas`, or None if the table had none."""
    return None if index.name == _UNLABELLED else index


def same_type(filled: "Matrix | pd.DataFrame", like: Any) -> Any:
    """Return a filled table in the type of the data `like`, with its labels.

    Args:
        filled: All the cells: an array, or a DataFrame with the columns of `to_pandas(like)`.
        like: The data as the user gave them. Their columns without gaps keep their type.
    """
    if is_frame(like):
        return filled if is_frame(filled) else _as_frame(np.asarray(filled), like)
    if (table := _as_narwhals(like)) is not None:
        import pandas as pd

        native = _with_gaps_filled(table, pd.DataFrame(filled)).to_native()
        is_batch = _is_instance(like, "pyarrow", "RecordBatch")
        return native.combine_chunks().to_batches()[0] if is_batch else native
    array = np.asarray(filled)
    if _is_instance(like, "xarray", "DataArray"):
        return like.copy(data=array)
    if is_sparse(like) or hasattr(like, "row_labels"):
        return _all_stored(array, like)
    if np.ma.isMaskedArray(like):
        return np.ma.MaskedArray(array, mask=False)
    return array.tolist() if isinstance(like, list) else array


def _as_narwhals(data: Any) -> Any:
    if is_frame(data) or not hasattr(type(data), "columns"):
        return None
    import narwhals.stable.v2 as nw

    if _is_instance(data, "pyarrow", "RecordBatch"):
        data = sys.modules["pyarrow"].table(data)
    table = nw.from_native(data, eager_only=True, pass_through=True)
    return table if isinstance(table, nw.DataFrame) else None


def _columns(table: Any) -> list[Any]:
    return [each for each in table.iter_columns() if not _STORED_INDEX.fullmatch(str(each.name))]


def _cells(series: Any) -> Any:
    import narwhals.stable.v2 as nw
    import pandas as pd

    dtype = series.dtype
    if dtype.is_integer() or dtype.is_float() or dtype == nw.String:
        return series.to_numpy()
    if dtype == nw.Enum:
        return pd.Categorical(series.to_list(), dtype.categories, ordered=True)
    kind = "category" if dtype == nw.Categorical else "boolean" if dtype == nw.Boolean else None
    return pd.Series(series.to_list(), dtype=kind).array


def _with_gaps_filled(table: Any, filled: Any) -> Any:
    import narwhals.stable.v2 as nw

    changed = []
    for series, (_, new) in zip(_columns(table), filled.items(), strict=True):
        gaps = series.null_count() + (series.is_nan().sum() or 0 if series.dtype.is_float() else 0)
        if gaps > new.isna().sum():
            is_real = new.dtype.kind == "f"
            cells = new.to_numpy(float) if is_real else new.to_numpy(object, na_value=None).tolist()
            dtype = nw.Float64 if is_real else series.dtype
            changed.append(nw.new_series(series.name, cells, dtype, backend=table.implementation))
    return table.with_columns(changed) if changed else table.clone()


def _as_frame(table: Matrix, like: Any) -> Any:
    # One block of floats: a column at a time would be slow, and leave a fragmented frame.
    filled = type(like)(table, index=like.index.copy(), columns=like.columns.copy())
    filled.attrs = like.attrs
    for j in np.flatnonzero([dtype != np.float64 for dtype in like.dtypes]):
        if not (column := like.iloc[:, j]).isna().any():
            filled.isetitem(j, column.copy())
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
    return type(like)(rows, columns, table.ravel(), like.shape, weights=weights, **labels)
