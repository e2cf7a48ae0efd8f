"""Observations from the forms in which people hold a matrix with gaps."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.errors import DuplicateError
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.sampling.dtypes import decoded, is_plain
from pymanopt_mc.sampling.frames import index_keys, is_frame, is_sparse, labels_of, to_pandas
from pymanopt_mc.sampling.interface import Indices
from pymanopt_mc.sampling.observations import NOTHING_OBSERVED, Observations, ObservedData
from pymanopt_mc.sampling.validation import as_complex, as_floats, holds_complex


def as_observations(data: Any) -> Observations:
    """Read the observed entries of a matrix.

    Args:
        data: An array or a list of rows with NaN or None in its gaps, a masked array, any SciPy
            sparse matrix (whose stored entries are the observed ones, zeros included), a wide
            table of numbers from pandas, Polars, Arrow or xarray (whose labels are kept), a Series
            (as one column), or Observations.

    Returns:
        The entries as float64, or complex128 for a complex type. The input is not changed.

    Raises:
        ValueError: If a cell is infinite or no number, a sparse matrix stores a cell twice,
            the data do not have two dimensions, or nothing is observed.

    Example:
        >>> mc.as_observations([[1, None], [0, 4]])
        <Observations: 2 × 2, 3 entries (75% observed)>
    """
    observations = possibly_empty(data)
    if observations._is_empty:
        raise ValueError(NOTHING_OBSERVED)
    return observations


def as_observed(data: Any) -> ObservedData:
    """The same, but entries on a cluster stay there."""
    if isinstance(data, ObservedData) and not isinstance(data, Observations):
        return data
    return as_observations(data)


def possibly_empty(data: Any, duplicates: str = "error") -> Observations:
    """The same, but it is no error if nothing is observed."""
    if isinstance(data, Observations):
        return data
    if isinstance(data, ObservedData):
        raise TypeError("this needs entries in this process, not on a cluster or as Measurements")
    if isinstance(data, (str, os.PathLike)):
        raise TypeError(f"data must be a matrix, not a path; read it with mc.read({str(data)!r})")
    observations = object.__new__(Observations)
    if is_sparse(data):
        _check_matrix(data.shape)
        try:
            observations._read(*_stored_entries(data), data.shape, duplicates=duplicates)
        except DuplicateError as error:
            error.add_note(
                "For a COO matrix A, that is an option of "
                "Observations(A.row, A.col, A.data, A.shape); A.sum_duplicates() adds them up."
            )
            raise
        return observations
    data = to_pandas(data)
    table = as_complex(data) if holds_complex(data) else as_table(data)
    _check_matrix(table.shape)
    observed = ~np.isnan(table)
    rows, columns = cells_where(observed)
    labels: dict[str, Any] = {}
    if is_frame(data):
        labels = {"row_labels": labels_of(data.index), "column_labels": labels_of(data.columns)}
        observations._row_keys = index_keys(data.index)
    observations._read(rows, columns, table[observed], (len(table), table.shape[1]), **labels)
    return observations


def cells_where(mask: NDArray[np.bool_]) -> tuple[Indices, Indices]:
    """`np.nonzero` of a matrix, in half the memory."""
    m, n = mask.shape
    rows = np.repeat(np.arange(m, dtype=np.int32), np.count_nonzero(mask, axis=1))
    return rows, np.broadcast_to(np.arange(n, dtype=np.int32), (m, n))[mask]


def as_table(data: Any) -> Matrix:
    """A dense table as floats, with NaN in its gaps. It may share the input's memory."""
    if is_frame(data) and not all(map(is_plain, data.dtypes)):
        try:
            columns = [as_floats(decoded(each), f"column {name!r}") for name, each in data.items()]
        except ValueError as error:
            raise ValueError(
                f"{error}; move labels to the index with set_index, or for a table with one "
                "entry to a line use Observations.from_frame"
            ) from None
        table = np.column_stack(columns)
    elif not isinstance(data, Sequence) and np.ndim(data) == 0:
        raise ValueError(f"data must be a matrix of two dimensions, not a {type(data).__name__}")
    else:
        table = as_floats(data, "values")
    _check_matrix(table.shape)
    return table


def _check_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"data must have two dimensions, but has shape {shape}")
    if 0 in shape:
        raise ValueError(f"nothing is observed: the data have shape {shape}")


def _stored_entries(matrix: Any) -> tuple[Any, Any, Any]:
    if matrix.format != "dia":
        entries = matrix.tocoo()
        return entries.row, entries.col, entries.data
    # SciPy's conversion from diagonals drops stored zeros.
    columns = np.broadcast_to(np.arange(matrix.data.shape[1]), matrix.data.shape)
    rows = columns - matrix.offsets[:, None]
    inside = (rows >= 0) & (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    return rows[inside], columns[inside], matrix.data[inside]
