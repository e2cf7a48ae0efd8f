"""Writing a table as delimited text, xlsx or Parquet."""

import csv
import datetime
import gzip
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.atomic import atomic_write
from pymanopt_mc.errors import require
from pymanopt_mc.io.cells import escape, number, text
from pymanopt_mc.io.sheets import Dialect
from pymanopt_mc.io.text import BLANKS, UNIT_SEPARATOR

_TEXT_SUFFIXES = ("", ".csv", ".tsv", ".txt", ".dat", ".data")
_XLSX_SHAPE = (1_048_576, 16_384)
_XLSX_CELL = 32_767
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# Cells turned into text at a time, which bounds the memory that writing takes.
_BLOCK = 2**20


@dataclass(frozen=True)
class Output:
    """A table to write.

    Attributes:
        frame: The cells as they were read, with columns numbered from 0.
        names: The header, or None.
        dialect: How to spell text.
        above: The titles and the header as they were read, to be written in place of `names`.
        below: The notes below the table.
        numbers: For a completed column: the values of its first rows, which were gaps, and a
            template such as "{}%" for these.
    """

    frame: pd.DataFrame
    names: Sequence[str] | None = None
    dialect: Dialect = field(default_factory=Dialect)
    above: Sequence[Sequence[Any]] = ()
    below: Sequence[Sequence[Any]] = ()
    numbers: dict[int, tuple[NDArray[np.float64], NDArray[np.bool_], str]] = field(
        default_factory=dict
    )

    @property
    def top(self) -> Sequence[Sequence[Any]]:
        """The rows above the frame."""
        return self.above or ([self.names] if self.names else [])

    @classmethod
    def new(cls, names: list[str], columns: list[Any], dialect: Dialect | None = None) -> Self:
        """A table of these columns."""
        return cls(pd.DataFrame(dict(enumerate(columns))), names, dialect or Dialect())

    def beside(self, **columns: Any) -> Self:
        """The same table with more columns on its right."""
        kept = [self.frame[j] for j in self.frame]
        return self.new([*(self.names or []), *columns], [*kept, *columns.values()], self.dialect)


def output_format(path: str) -> str:
    """The suffix that decides the format of a file; an error if it cannot be written."""
    name = path.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if name.endswith((".xlsx", ".parquet")):
        require("openpyxl" if suffix == ".xlsx" else "pyarrow", "files")
    elif suffix not in _TEXT_SUFFIXES:
        raise ValueError(
            f"cannot write {path}: its name must end in .csv, .tsv, .txt (each may have .gz), "
            ".xlsx or .parquet"
        )
    return suffix


def check_size(path: str, shape: tuple[int, int]) -> None:
    """Refuse a table that the format cannot hold."""
    if output_format(path) == ".xlsx" and np.greater(shape, _XLSX_SHAPE).any():
        raise ValueError(
            f"cannot write {path}: a sheet holds at most {_XLSX_SHAPE[0]:,} rows and "
            f"{_XLSX_SHAPE[1]:,} columns. Write CSV or Parquet."
        )


def write(path: str, output: Output, more: Iterable[Output] = ()) -> None:
    """Write a table atomically, in the format that the name gives; "-" is standard output.

    The rows of the tables in `more` follow its own. Text holds only one of those at a time.
    """
    if path == "-":
        sys.stdout.flush()
        if hasattr(sys.stdout, "buffer"):
            _write_text(sys.stdout.buffer, output, more)
        else:  # a notebook, or another stream that takes text only
            sys.stdout.writelines(_lines(output, more))
        return
    suffix = output_format(path)
    if suffix not in _TEXT_SUFFIXES and (rest := [*map(_typed_frame, more)]):
        frame = pd.concat([_typed_frame(output), *rest], ignore_index=True)
        output = replace(output, frame=frame, numbers={})
    rows, columns = output.frame.shape
    check_size(path, (rows + len(output.top) + len(output.below), columns))
    if suffix == ".tsv":
        output = replace(output, dialect=replace(output.dialect, separator="\t"))
    elif suffix == ".csv" and not output.dialect.suits_csv:
        output = replace(output, dialect=replace(output.dialect, separator=","))
    with atomic_write(path) as file:
        if path.lower().endswith(".gz"):
            with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
                _write_text(packed, output, more)
        elif suffix in _TEXT_SUFFIXES:
            _write_text(file, output, more)
        else:
            {".xlsx": _write_xlsx, ".parquet": _write_parquet}[suffix](file, output)


def _write_text(file: BinaryIO | gzip.GzipFile, output: Output, more: Iterable[Output]) -> None:
    dialect = output.dialect
    for lines in chain(["\ufeff"] * dialect.byte_order_mark, _lines(output, more)):
        file.write(lines.encode(dialect.encoding))
    file.flush()


def _lines(output: Output, more: Iterable[Output]) -> Iterator[str]:
    """Yield the text of a table, a block of lines at a time."""
    dialect = output.dialect
    delimiter = {BLANKS: " ", "::": UNIT_SEPARATOR}.get(dialect.separator, dialect.separator)

    def block(rows: Any) -> str:
        written: list[str] = []
        quoting: Any = csv.QUOTE_ALL if dialect.quote_all else csv.QUOTE_MINIMAL
        # The writer quotes only the line breaks that its own line end, CR LF, has in it.
        sink = SimpleNamespace(write=written.append)
        csv.writer(sink, delimiter=delimiter, quoting=quoting).writerows(rows)
        lines = "".join(line[:-2] + dialect.line_end for line in written)
        return lines.replace(delimiter, "::") if dialect.separator == "::" else lines

    if dialect.has_hint:
        yield f"sep={delimiter}{dialect.line_end}"
    yield block(map(_as_typed, row) for row in output.top)
    step = max(1, _BLOCK // output.frame.shape[1])
    for table in chain([output], (replace(each, dialect=dialect) for each in more)):
        for start in range(0, len(table.frame), step):
            part = slice(start, start + step)
            yield block(zip(*(_texts(table, j, part) for j in table.frame), strict=True))
    yield block(map(_as_typed, row) for row in output.below)


def _as_typed(cell: Any) -> str:
    return escape(cell if isinstance(cell, str) else text(cell))


def _texts(output: Output, column: Any, part: slice) -> list[str]:
    def spell(cell: Any) -> str:
        typed = text(cell)
        return typed.replace(".", output.dialect.decimal) if isinstance(cell, float) else typed

    series = output.frame[column].iloc[part]
    cells = series.tolist()
    if column not in output.numbers:
        # Plain numbers need no escape, and are several times faster to spell.
        if series.dtype in (np.int32, np.int64):
            return [*map(str, cells)]
        if series.dtype == np.float64 and np.isfinite(series).all():
            mark = output.dialect.decimal
            return [repr(cell).removesuffix(".0").replace(".", mark) for cell in cells]
        return [escape(spell(cell)) for cell in cells]
    values, gaps, template = output.numbers[column]
    values, places = values[part], np.flatnonzero(gaps[part])
    try:
        texts = [*map(str.strip, cells)]
    except TypeError:  # a workbook's own numbers
        texts = [*map(spell, cells)]
    for i, fill in zip(places.tolist(), values[places].tolist(), strict=True):
        texts[i] = template.format(spell(fill))
    texts[len(values) :] = map(escape, texts[len(values) :])
    return texts


def _typed(output: Output, column: Any) -> "pd.Series[Any]":
    """A column for a format that has types: numbers as numbers, and nothing in blank cells."""
    cells: pd.Series[Any] = output.frame[column]
    if column in output.numbers:
        values = output.numbers[column][0]
        totals = [number(text(cell), output.dialect.decimal) for cell in cells.iloc[len(values) :]]
        return pd.Series(np.append(values, totals))
    if cells.dtype != object:
        return cells
    typed = [(cell.strip() or None) if isinstance(cell, str) else cell for cell in cells]
    return pd.Series(typed, dtype=object)


def _typed_frame(output: Output) -> pd.DataFrame:
    return pd.DataFrame({j: _typed(output, j) for j in output.frame})


def _write_parquet(file: BinaryIO, output: Output) -> None:
    columns = {}
    for j in range(output.frame.shape[1]):
        name = output.names[j] if output.names else str(j)
        while name in columns:  # Parquet needs distinct names
            name += "_"
        cells = _typed(output, j)
        if pd.api.types.infer_dtype(cells).startswith("mixed") and not any(
            isinstance(cell, np.ndarray | dict) for cell in cells
        ):
            cells = cells.map(text)
        columns[name] = cells
    pd.DataFrame(columns).to_parquet(file, index=False)


def _write_xlsx(file: BinaryIO, output: Output) -> None:
    openpyxl = require("openpyxl", "files")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("completed")

    def cell(value: Any) -> Any:
        if not (typed := text(value)):
            return None
        is_date = isinstance(value, datetime.date | datetime.time)
        if isinstance(value, bool) or (is_date and getattr(value, "tzinfo", None) is None):
            return value
        # Setting the type keeps "=1+1" as text, and keeps all the digits of a float.
        written = openpyxl.cell.WriteOnlyCell(sheet, _NOT_XML.sub("", typed)[:_XLSX_CELL])
        is_number = isinstance(value, float | int) and abs(value) < (
            np.inf if isinstance(value, float) else 1e15
        )
        written.data_type = "n" if is_number else "s"
        if not is_number and escape(typed) != typed:
            written.quotePrefix = True  # it stays text when edited
        return written

    body = zip(*(_typed(output, j).tolist() for j in output.frame), strict=True)
    for row in chain(output.top, body, output.below):
        sheet.append([cell(value) for value in row])
    book.save(file)
