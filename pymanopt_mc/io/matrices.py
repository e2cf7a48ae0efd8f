"""Files that hold a matrix with no labels: Matrix Market, .npy and SciPy's sparse .npz."""

import io
import re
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
from pymanopt_mc.sampling.validation import as_floats

if TYPE_CHECKING:
    from pymanopt_mc.model.completion import Completion

_FORMATS = {"mtx": "Matrix Market", "npy": "a NumPy array", "npz": "a SciPy sparse matrix"}
# Matrix Market's banner, its comments and its line of sizes.
_PREAMBLE = re.compile(rb"(?:\s*%.*\n)+\s*\d.*\n")


def load_matrix(name: str, kind: str, data: bytes, options: Options) -> Any:
    """Return the array or the sparse matrix in a file."""
    with parsing(name, _FORMATS[kind]):
        if kind == "npy":
            matrix = np.load(io.BytesIO(data), allow_pickle=False)
        else:
            matrix = _load_npz(name, data) if kind == "npz" else _load_mtx(name, data, options)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} holds {matrix.ndim}-dimensional {matrix.dtype} data, "
            "not a matrix of real numbers"
        )
    return matrix


def read_matrix(name: str, kind: str, matrix: Any, options: Options) -> Table:
    """Take the stored entries of a sparse matrix, or the cells of an array that are not NaN."""
    if options.asks_for_long or options.row is not None or options.ignore or options.select:
        raise ValueError(f"{name} is {_FORMATS[kind]}, which has no layout or columns to choose")
    is_dense = isinstance(matrix, np.ndarray)
    marks = [number(text(mark), ".") for mark in options.missing]
    try:
        rows, columns, values = _entries(matrix)
        values = as_floats(values, "values")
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


def _load_npz(name: str, data: bytes) -> Any:
    from scipy.sparse import load_npz

    matrix: Any = load_npz(io.BytesIO(data))
    _check_shape(name, matrix.shape, matrix.nnz)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)  # conversion trusts the indices
    return matrix


def _load_mtx(name: str, data: bytes, options: Options) -> Any:
    """SciPy's `mmread` is not used: it reads a number up to its first odd character, silently."""
    from scipy.io import mminfo
    from scipy.sparse import coo_array

    data = data.removeprefix(b"\xef\xbb\xbf").rstrip() + b"\n"
    preamble = found[0] if (found := _PREAMBLE.match(data)) else data
    m, n, entries, form, field, symmetry = mminfo(io.BytesIO(preamble))
    if field == "pattern":
        raise RefusalError(f"{name} is a pattern matrix: it has positions but no values")
    if field == "complex":
        raise RefusalError(f"{name} holds complex data, not a matrix of real numbers")
    _check_shape(name, (m, n), entries)
    is_skew, is_dense = symmetry == "skew-symmetric", form == "array"
    if is_dense and symmetry != "general":
        entries = n * (n + 1) // 2 - n * is_skew
    # Fortran writes exponents with D.
    marks = bytes.maketrans(b"Dd" + (options.decimal or ".").encode(), b"ee.")
    body = data[len(preamble) :].translate(marks)
    if not body or entries > len(body):
        raise RefusalError(f"{name} is cut short: it declares {entries:,} entries")
    check_memory(32 * body.count(b"\n"), f"the matrix in {name}")
    try:
        table = np.loadtxt(io.BytesIO(body), comments="%", ndmin=2, encoding="latin-1")
    except ValueError as error:
        way_out = f"For decimal commas, use {options.spell('decimal', ',')}." * (b"," in body)
        raise ValueError(f"{str(error).partition(';')[0].rstrip('.')}. {way_out}") from None
    if table.shape != (entries, 1 if is_dense else 3):
        raise RefusalError(
            f"{name} is cut short or damaged: it declares {entries:,} entries, and has "
            f"{counted(len(table), 'line')} of {counted(table.shape[1], 'number')}"
        )
    values = table[:, -1]
    if is_dense and symmetry == "general":
        return values.reshape(n, m).T
    if is_dense:
        columns, rows = np.triu_indices(n, is_skew)
    else:
        places = table[:, :2]
        if (wrong := ((places < 1) | (places > (m, n)) | (places % 1 != 0)).any(axis=1)).any():
            raise ValueError(f"entry {wrong.argmax() + 1} is at no cell of a {m} x {n} matrix")
        rows, columns = places.T.astype(np.int32) - 1
    if symmetry != "general":
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, -values[off] if is_skew else values[off])
    matrix = coo_array((values, (rows, columns)), (m, n))
    return matrix.toarray() if is_dense else matrix
