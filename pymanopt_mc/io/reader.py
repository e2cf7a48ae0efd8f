"""From a file to observations."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pymanopt_mc.io import source
from pymanopt_mc.io.grid import Grid
from pymanopt_mc.io.layout import find_entries, listed_pairs
from pymanopt_mc.io.long import read_counts, read_long
from pymanopt_mc.io.matrices import load_matrix, read_matrix
from pymanopt_mc.io.options import Column, Options
from pymanopt_mc.io.sheets import Sheet, Workbook, read_parquet
from pymanopt_mc.io.table import Table
from pymanopt_mc.io.text import Text
from pymanopt_mc.io.wide import read_wide
from pymanopt_mc.sampling import Observations

SHEETS: dict[str, Callable[[str, bytes, Options], Sheet]] = {
    "text": Text,
    "xlsx": Workbook,
    "parquet": read_parquet,
}


def read(
    path: str | os.PathLike[str],
    *,
    layout: str = "auto",
    row: Column | Sequence[Column] | None = None,
    column: Column | Sequence[Column] | None = None,
    value: Column | None = None,
    weight: Column | None = None,
    select: Iterable[Column | re.Pattern[str]] | Column | re.Pattern[str] = (),
    ignore: Iterable[Column] | Column = (),
    missing: Iterable[str | float] | str | float = (),
    duplicates: str = "error",
    header: bool | str = "auto",
    skip: int = 0,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    r"""Read a wide or long table, or a matrix, from a file.

    The content decides the format: delimited text, xlsx, Parquet, Matrix Market, .npy or SciPy's
    sparse .npz, each plain, gzipped or zipped. A column is given by its name, in any case, or by
    its position from 0. A string of digits that is no name counts from 1, as on the command line.

    Args:
        path: The file, or "-" for standard input.
        layout: "wide" if a row of the file is a row of the matrix, "long" if it is one entry,
            or "auto".
        row: The column of row labels. With a list of columns, each label is a tuple.
        column: In a long table, the same for the column labels.
        value: In a long table, the column of values.
        weight: In a long table, the column of weights.
        select: The only columns that may be part of the matrix. A name may have the wildcards
            * and ?, or be a compiled regular expression.
        ignore: Columns that are no part of the matrix.
        missing: Numbers or words that mark a gap, beside NA and the other usual spellings.
        duplicates: What to do with a cell that is given twice: "error", "mean", "sum" or "last".
            Under "sum", each line of a log with no values, such as user, item and time, counts 1.
        header: Whether the table's first row names the columns, or "auto".
        skip: The number of lines to leave out at the top of text or of a sheet.
        separator: One character, "::", "tab", or "space" for any run of blanks.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of text that has no byte-order mark.
        sheet: The name of a workbook's sheet.

    Returns:
        The observations. Labels from a header are strings. Labels from a column are integers if
        all of them are plain integers, and otherwise strings, as typed. A wide table's other
        columns of text are no part of the matrix, but `complete` finds units and times in them.

    Raises:
        ValueError: If the file is damaged or ambiguous. The message says where, and what to pass.
        OSError: If it cannot be opened.
        ImportError: For xlsx or Parquet, without the extra "files".

    Warns:
        DataWarning: Where the reader had to guess, as for an encoding or a row of totals, and for
            cells such as "<0.5", which are read as gaps.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("ratings.csv").write_text("user;item;rating\nann;7;4,5\nbob;7;3\n")
        >>> ratings = mc.read("ratings.csv")
        >>> ratings.row_labels.tolist(), ratings.values.tolist()
        (['ann', 'bob'], [4.5, 3.0])
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name, not {type(path).__name__}")
    options = Options(
        layout=layout,
        row=row,
        column=column,
        value=value,
        weight=weight,
        select=_as_tuple(select),
        ignore=_as_tuple(ignore),
        missing=_as_tuple(missing),
        duplicates=duplicates,
        header=header,
        skip=skip,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    return read_table(path, options).observations


def read_grid(grid: Grid, *, needs_numbers: bool = True) -> Table:
    """Read a sheet's table in the layout that it has."""
    if grid.options.duplicates == "sum" and (pairs := listed_pairs(grid)):
        return read_counts(grid, *pairs)
    try:
        entries = find_entries(grid)
        return read_wide(grid, needs_numbers) if entries is None else read_long(grid, entries)
    except ValueError as error:
        if not listed_pairs(grid):
            raise
        way_out = "--implicit" if grid.options.shell else grid.options.spell("duplicates", "sum")
        raise ValueError(
            f"{str(error).rstrip('.')}. If each line is one click, use {way_out}."
        ) from None


def read_table(
    path: str | os.PathLike[str], options: Options, interpret: Callable[[Grid], Table] = read_grid
) -> Table:
    """Read a file, and keep what is needed to describe it and to write it back."""
    name, kind, data = source.load(path)
    if kind not in SHEETS:
        return read_matrix(name, kind, load_matrix(name, kind, data, options), options)
    return interpret(Grid(SHEETS[kind](name, data, options)))


def _as_tuple(items: Any) -> tuple[Any, ...]:
    return tuple(items) if isinstance(items, Iterable) and not isinstance(items, str) else (items,)
