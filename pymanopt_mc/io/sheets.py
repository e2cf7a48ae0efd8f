"""Rows of cells, before anything is known of their meaning: workbooks and typed frames."""

import io
import os
import re
import threading
import warnings
import zipfile
from collections.abc import Iterator, Sequence, Set
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import pandas as pd

from pymanopt_mc.errors import check_memory, require
from pymanopt_mc.io.cells import text
from pymanopt_mc.io.options import BYTES_PER_CELL, Options
from pymanopt_mc.io.outline import Record
from pymanopt_mc.io.source import RefusalError, parsing

# A cell of a sheet's XML that has a place and a format, but no content.
_EMPTY_CELL = re.compile(rb"<((?:\w+:)?c) (?=[^<>]*\br=)[^<>]*(?:/>|></\1>)")
# The filters of warnings belong to the process, so one thread at a time may change them.
_filters_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_filters_lock.acquire,
        after_in_parent=_filters_lock.release,
        after_in_child=_filters_lock.release,
    )


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """How a table is spelled as text."""

    separator: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    byte_order_mark: bool = False
    line_end: str = "\n"
    quote_all: bool = False
    # Whether a first line such as "sep=;" tells Excel the separator.
    has_hint: bool = False
    # Whether a file named .csv may have this separator.
    suits_csv: bool = True


class Sheet:
    """A source of records. Indices count the records that are not blank, from 0."""

    unit = "row"
    dialect = Dialect()
    # The body, if the format itself says that it follows a header and fills the rest.
    frame: pd.DataFrame | None = None
    # The decimal mark under which `quick_body` has parsed numbers, if any.
    decimal: str | None = None

    def __init__(self, name: str, description: str, options: Options) -> None:
        self.name, self.description, self.options = name, description, options

    def records(self) -> Iterator[Record]:
        """Yield the line number and the cells of each record that is not blank."""
        raise NotImplementedError

    def where(self, index: int) -> str:
        """The place of a record, as a message gives it."""
        line, _ = next(islice(self.records(), index, None))
        return f"{self.unit} {line}"

    def verbatim(self, first: int, last: int | None = None) -> list[Sequence[Any]]:
        """The rows on these lines as they are, blank ones included."""
        rows = dict(self.records())
        return [
            rows.get(line, []) for line in range(first, 1 + (max(rows) if last is None else last))
        ]

    def check_size(self, width: int) -> None:
        """Refuse records that would not fit in memory together."""

    def is_large(self, width: int) -> bool:
        """Whether `quick_body` pays for a wide table, which is parsed again to be written back."""
        return False

    def quick_body(
        self, start: int, width: int, keys: Sequence[int], values: Sequence[int], gaps: Set[str]
    ) -> pd.DataFrame | None:
        """The body with plain numbers already parsed, if there is a faster way to it.

        It has the `keys` and `values` of a long table, or without keys all the columns.
        """
        return None


class Workbook(Sheet):
    """One sheet of an xlsx file."""

    def __init__(self, name: str, data: bytes, options: Options) -> None:
        with parsing(name, "xlsx"), _filters_lock, warnings.catch_warnings():
            # It warns about styles and other parts that are not read.
            warnings.filterwarnings("ignore", module="openpyxl")
            title, rows = _read_workbook(name, data, options)
        super().__init__(name, f"xlsx, sheet {title!r}", options)
        width = max((len(cells) for _, cells in rows), default=0)
        check_memory(len(rows) * width * BYTES_PER_CELL, f"the table in {name}")
        self._rows = [(line, [*cells, *[None] * (width - len(cells))]) for line, cells in rows]

    def records(self) -> Iterator[Record]:
        return iter(self._rows)


class Frame(Sheet):
    """Named and typed columns, from Parquet."""

    def __init__(self, name: str, options: Options, frame: pd.DataFrame) -> None:
        super().__init__(name, "Parquet", options)
        self._names = list(frame.columns)
        self.frame = frame.set_axis(range(frame.shape[1]), axis="columns").reset_index(drop=True)

    def records(self) -> Iterator[Record]:
        assert self.frame is not None
        return enumerate(chain([self._names], self.frame.itertuples(index=False, name=None)))

    def where(self, index: int) -> str:
        return f"row {index}"


def read_parquet(name: str, data: bytes, options: Options) -> Frame:
    """Read a Parquet file; an index that pandas stored in it becomes the first columns."""
    parquet = require("pyarrow.parquet", "files")
    with parsing(name, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        stored = file.metadata
        unpacked = sum(stored.row_group(i).total_byte_size for i in range(stored.num_row_groups))
        # Arrow and pandas each hold eight bytes a cell.
        check_memory(unpacked + 16 * stored.num_rows * stored.num_columns, f"the table in {name}")
        frame = file.read().to_pandas()
        if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
            names = [level or "" for level in frame.index.names]
            frame = frame.reset_index(names=names, allow_duplicates=True)
    return Frame(name, options, frame)


def _read_workbook(name: str, data: bytes, options: Options) -> tuple[str, list[Record]]:
    openpyxl = require("openpyxl", "files")
    data = _without_empty_cells(data)
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
    title = _choose_sheet(name, book, options)
    rows = list(_rows(book[title]))
    values = [[cell.value for cell in row] for row in rows]
    if any(cell.data_type == "f" for row in rows for cell in row):
        results = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for row, computed in zip(values, _rows(results[title]), strict=True):
            # A formula that was never computed stays as its text, rather than pass for a gap.
            row[:] = [
                formula if cell.value is None and cell.data_type == "n" else cell.value
                for formula, cell in zip(row, computed, strict=True)
            ]
    numbered = islice(enumerate(values, 1), options.skip, None)
    return title, [(line, cells) for line, cells in numbered if any(map(text, cells))]


def _without_empty_cells(data: bytes) -> bytes:
    """Drop cells that have only a format: openpyxl would pad each row up to the last of them."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(result, "w") as target:
        for name in dict.fromkeys(source.namelist()):
            part = source.read(name)
            target.writestr(name, _EMPTY_CELL.sub(b"", part) if "worksheets/" in name else part)
    return result.getvalue()


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # the stored ones are often wrong
    yield from sheet.iter_rows()


def _choose_sheet(name: str, book: Any, options: Options) -> str:
    titles: list[str] = [sheet.title for sheet in book.worksheets]
    if options.sheet is None:
        # A sheet with at most one cell in each row is empty, or holds notes.
        found = [
            sheet.title
            for sheet in book.worksheets
            if sheet.sheet_state == "visible"
            and any(sum(cell.value is not None for cell in row) > 1 for row in _rows(sheet))
        ] or titles[:1]
    else:
        found = [title for title in titles if title.casefold() == str(options.sheet).casefold()]
    if len(found) != 1:
        raise RefusalError(
            f"{name} has the sheets {', '.join(map(repr, titles))}. "
            f"Choose one with {options.spell('sheet')}."
        )
    return found[0]
