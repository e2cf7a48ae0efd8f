"""Files that hold a matrix with no labels: Matrix Market, .npy and SciPy's sparse .npz."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymanopt_mc.errors import DuplicateError, check_memory, counted
from pymanopt_mc.io.cells import number, text
from pymanopt_mc.io.options import FREE_LINES, MAX_LINES_PER_ENTRY, MAX_SIDE, Options
from pymanopt_mc.io.source import RefusalError, parsing
from pymanopt_mc.io.table import Table
from pymanopt_mc.io.write import Output
from pymanopt_mc.sampling import Observations, as_observations

if TYPE_CHECKING:
    from pymanopt_mc.model.completion import Completion

_FORMATS = {"mtx": "Matrix Market", "npy": "a NumPy array", "npz": "a SciPy sparse matrix"}


def load_matrix(name: str, kind: str, data: bytes) -> Any:
    """Return the array or the sparse matrix in a file."""
    with parsing(name, _FORMATS[kind]):
        matrix = {"mtx": _load_mtx, "npy": _load_npy, "npz": _load_npz}[kind](name, data)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} holds {matrix.ndim}-dimensional {matrix.dtype} data, "
            "not a matrix of real numbers"
        )
    return matrix


def read_matrix(name: str, kind: str, matrix: Any, options: Options) -> Table:
    """Take the stored entries of a sparse matrix, or the cells of an array that are not NaN."""
    if options.asks_for_long or options.row is not None or options.ignore:
        raise ValueError(f"{name} is {_FORMATS[kind]}, which has no layout or columns to choose")
    is_dense = isinstance(matrix, np.ndarray)
    marks = [number(text(mark), ".") for mark in options.missing]
    try:
        rows, columns, values = _entries(matrix)
        values = np.where(np.isin(values, marks), np.nan, values)
        observations = Observations(
            rows, columns, values, matrix.shape, duplicates=options.duplicates
        )
    except DuplicateError as error:
        raise ValueError(
            f"{name}: cell ({error.row}, {error.column}), counted from 0, is given twice. "
            f"Use {options.spell('duplicates', 'mean', 'last')}."
        ) from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None

    def completed(completion: "Completion") -> Output:
        cells = observations.rows, observations.columns
        if not is_dense:
            table = [*cells, observations.values, completion.predict(*cells)]
            return Output.new(["row", "column", "value", "prediction"], table)
        filled = completion.to_dense()
        filled[cells] = observations.values
        return Output(pd.DataFrame(filled))

    notes = [_FORMATS[kind], "rows and columns go by their position from 0"]
    return Table(observations, is_dense, notes, completed)


def _entries(matrix: Any) -> tuple[Any, Any, Any]:
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(~np.isnan(matrix))
        return rows, columns, matrix[rows, columns]
    if matrix.format == "dia":  # whose conversion to COO drops stored zeros
        stored = as_observations(matrix)
        return stored.rows, stored.columns, stored.values
    entries = matrix.tocoo()
    return entries.row, entries.col, entries.data


def _check_shape(name: str, shape: tuple[int, ...], entries: int) -> None:
    if max(shape) > MAX_SIDE:
        raise RefusalError(f"{name} has shape {shape}, past the limit of {MAX_SIDE:,} a side")
    if sum(shape) > max(FREE_LINES, MAX_LINES_PER_ENTRY * entries):
        raise RefusalError(
            f"{name} declares the shape {shape} for {counted(entries, 'entry', 'entries')}, past "
            f"the limit of {MAX_LINES_PER_ENTRY} rows and columns for each. Correct the shape, or "
            "list the entries in a long table, whose labels may be any numbers."
        )


def _load_npy(name: str, data: bytes) -> Any:
    return np.load(io.BytesIO(data), allow_pickle=False)


def _load_npz(name: str, data: bytes) -> Any:
    from scipy.sparse import load_npz

    matrix: Any = load_npz(io.BytesIO(data))
    _check_shape(name, matrix.shape, matrix.nnz)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # conversion trusts the indices
    return matrix


def _load_mtx(name: str, data: bytes) -> Any:
    from scipy.io import mminfo, mmread

    data = data.removeprefix(b"\xef\xbb\xbf").rstrip() + b"\n"
    m, n, entries, form, field, _ = mminfo(io.BytesIO(data))
    if field == "pattern":
        raise RefusalError(f"{name} is a pattern matrix: it has positions but no values")
    _check_shape(name, (m, n), entries)
    check_memory(16 * entries, f"the matrix in {name}")
    # An entry takes at least two bytes, and a symmetric array stores half of them.
    if entries > len(data) or (form == "coordinate" and entries > data.count(b"\n")):
        raise RefusalError(f"{name} is cut short: it declares {entries:,} entries")
    return mmread(io.BytesIO(data))
