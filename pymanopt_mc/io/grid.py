"""A sheet with its header found: columns by name, and cells as numbers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.errors import DataWarning, is_integer, warn
from pymanopt_mc.io import header
from pymanopt_mc.io.cells import MISSING, distinct, is_number, label, number, text
from pymanopt_mc.io.options import Column
from pymanopt_mc.io.sheets import Sheet

# The records that decide the header and the layout; fewer if they are very long.
_HEAD_ROWS, _HEAD_CELLS = 200, 50_000
# Numbers that commonly stand for a gap.
_GAP_CODES = (99, -99, 999, -999, 9999, -9999, 99999, -99999)


@dataclass
class Parsed:
    """A column as codes into its distinct cells, which are kept as numbers or as text."""

    codes: NDArray[np.intp] | slice
    values: NDArray[np.float64]
    cells: list[str]
    is_word: NDArray[np.bool_]


class Grid:
    """The outline of the table in a sheet.

    Attributes:
        titles: The rows above the table.
        names: The header, or None.
        start: The index of the first record of data.
        head: The first cells of each column, as text.
        used: The columns that have a name, or a cell in `head`.
    """

    def __init__(self, sheet: Sheet, is_header: header.Judge = header.is_header) -> None:
        self._is_header = is_header
        self.sheet, self.name, self.options = sheet, sheet.name, sheet.options
        self.dialect = sheet.dialect
        marks = [text(mark) for mark in self.options.missing]
        self.gaps = MISSING | {mark for mark in marks if not is_number(mark)}
        self._gap_numbers = [mark for mark in marks if is_number(mark)]

        lines, rows = [], []
        for line, cells in islice(sheet.records(), _HEAD_ROWS):
            lines.append(line)
            rows.append([text(cell) for cell in cells])
            if len(rows) > _HEAD_ROWS // 10 and len(rows) * len(cells) > _HEAD_CELLS:
                break
        if not rows:
            raise ValueError(f"{self.name} is empty")
        self.width = header.common_width(rows)
        first, named = self._find_start(lines, rows)
        self.titles = rows[:first]
        self.start = first + named
        body = rows[self.start :]
        if not body:
            raise ValueError(f"{self.name} has a header but no rows of data")
        self.head = list(zip(*map(self._fit, body), strict=True))
        self.names = self._names(rows[first]) if named else None
        self.used = [j for j in range(self.width) if any(self.head[j]) or self.name_of(j)]

    def _fit(self, row: Sequence[str]) -> list[str]:
        return [*row, *[""] * (self.width - len(row))][: self.width]

    def _find_start(self, lines: list[int], rows: list[list[str]]) -> tuple[int, bool]:
        """Return the index of the table's first row, and whether it is a header."""
        if self.sheet.has_header:
            return 0, True

        def verdict(index: int) -> bool | None:
            body = [self._fit(row) for row in rows[index + 1 :]]
            return self._is_header(self._fit(rows[index]), body, self.gaps)

        first = header.count_titles(rows, self.gaps)
        named = verdict(first)
        if first and (not named or self.options.header is False):
            # With no header below them, these are short names or sparse rows, and no title.
            labelled = header.holds_text([row[0] for row in rows[first:]], self.gaps)
            while first and lines[first - 1] + 1 == lines[first]:
                row = rows[first - 1]
                short_names = len(row) == self.width - 1 > 1 and all(row)
                if not (short_names or (labelled and len(row) == self.width)):
                    break
                first -= 1
            named = verdict(first)
        if isinstance(self.options.header, bool):
            return first, self.options.header
        if named is None:
            raise ValueError(
                f"{self.name}, {self.sheet.where(first)} may be a header or data "
                f"({shorten(rows[first])}). Say which with "
                f"{self.options.spell('header', True, False)}."
            )
        return first, named

    def _names(self, row: list[str]) -> list[str]:
        if len(row) == self.width - 1 and any(self.head[-1]):
            # R leaves out the name of the column of row labels.
            cells = self.head[0]
            if len(set(cells)) == len(cells) and (
                header.holds_text(cells, self.gaps) or all(map(str.isdigit, cells))
            ):
                row = ["", *row]
        if any(row[self.width :]) or any(map(any, self.head[len(row) :])):
            raise self.error(
                -1,
                f"the header has {len(row)} fields, but the rows have {self.width}. Correct it, "
                f"or leave it out with {self.options.spell('skip')}.",
            )
        return [label(cell) for cell in self._fit(row)]

    def name_of(self, column: int) -> str:
        """The name of a column in the header, or an empty string."""
        return self.names[column] if self.names else ""

    def title(self, column: int) -> str:
        """A column as a message names it."""
        return repr(self.name_of(column)) if self.name_of(column) else f"column {column + 1}"

    def find(self, column: Column) -> int:
        """Find a column by its position from 0, its name in any case, or its number from 1."""
        position = -1
        if is_integer(column):
            position = int(column)
        else:
            wanted = label(str(column).strip())
            for fold in (str, str.casefold):
                found = [j for j in range(self.width) if fold(self.name_of(j)) == fold(wanted)]
                if len(found) == 1:
                    return found[0]
            if wanted.isdecimal():
                position = int(wanted) - 1
        if 0 <= position < self.width:
            return position
        known = shorten(self.names) if self.names else f"{self.width} columns and no header"
        raise ValueError(f"{self.name} has no single column {column!r}; it has {known}")

    def holds_text(self, column: int) -> bool:
        """Whether the first cells of a column are mostly words."""
        return header.holds_text(self.head[column], self.gaps)

    def error(self, index: int, message: str) -> ValueError:
        """An error about the row of data with this index."""
        return ValueError(f"{self.name}, {self.sheet.where(self.start + index)}: {message}")

    def body(self) -> pd.DataFrame:
        """All the rows of data, with columns numbered from 0."""
        return self.sheet.body(self.start, max(self.used, default=0) + 1, self.width)

    def entries(self, keys: list[int], values: list[int]) -> pd.DataFrame:
        """The body of a long table, in which these columns hold labels and numbers."""
        frame = self.sheet.quick_body(self.start, self.width, keys, values, self.gaps)
        return self.body() if frame is None else frame

    def describe(self) -> list[str]:
        """What was found out about the file, for the summary."""
        notes = [self.sheet.description, "header" if self.names else "no header"]
        if self.dialect.decimal == ",":
            notes.append("decimal comma")
        if self.titles:
            notes.append(f"{len(self.titles)} title line{'s' * (len(self.titles) > 1)}")
        return notes

    def parse(self, frame: pd.DataFrame, columns: Iterable[int]) -> dict[int, Parsed]:
        """Parse columns under one decimal mark, which their own cells decide."""
        parsed, texts = {}, {}
        for j in columns:
            if frame[j].dtype.kind in "iuf":
                values = frame[j].to_numpy(np.float64, na_value=np.nan)
                parsed[j] = Parsed(slice(None), values, [], np.zeros(len(values), bool))
            else:
                texts[j] = distinct(frame[j])
        decimal = self._decimal(texts)
        self.dialect = replace(self.dialect, decimal=decimal)
        for j, (codes, cells) in texts.items():
            values = np.array([number(cell, decimal) for cell in cells])
            if decimal == "," and self.sheet.unit != "line":
                # A workbook's own numbers do not depend on how its text is spelled.
                typed = frame[j].map(lambda cell: isinstance(cell, float)).to_numpy(bool)
                values[codes[typed]] = frame[j].to_numpy()[typed]
            words = np.isnan(values)
            words[words] = [cells[i] not in self.gaps for i in np.flatnonzero(words)]
            parsed[j] = Parsed(codes, values, cells, words)
        return parsed

    def _decimal(self, texts: dict[int, tuple[NDArray[np.intp], list[str]]]) -> str:
        if self.options.decimal:
            return self.options.decimal
        separator = self.dialect.separator
        with_commas = (j for j, (_, cells) in texts.items() if "," in "".join(cells))
        if separator != ";" and all(map(self.holds_text, with_commas)):
            return "."
        votes, doubt = 0, None
        for j, (codes, cells) in texts.items():
            if self.holds_text(j):
                continue
            for code, cell in enumerate(cells):
                if "," in cell or "." in cell:
                    point, comma = (not np.isnan(number(cell, mark)) for mark in ".,")
                    if point != comma:
                        votes += 1 if point else -1
                    elif point and not doubt and ("," in cell or separator == ";"):
                        doubt = int(np.argmax(codes == code)), cell
        # Where commas separate the fields, a quoted "1,234" is a thousand and more.
        if votes == 0 and doubt and separator != ",":
            index, cell = doubt
            raise self.error(
                index,
                f"{cell} may mean {text(number(cell, '.'))} or {text(number(cell, ','))}. "
                f"Give the decimal mark with {self.options.spell('decimal', '.', ',')}.",
            )
        return "," if votes < 0 else "."

    def numbers(self, column: int, parsed: Parsed, *, hint: str = "") -> NDArray[np.float64]:
        """The values of a column, with NaN in its gaps; any other text is an error."""
        values = parsed.values[parsed.codes]
        if parsed.is_word.any():
            index = int(np.argmax(parsed.is_word[parsed.codes]))
            cell = parsed.cells[np.asarray(parsed.codes)[index]]
            way_out = f"mark it as a gap with {self.options.spell('missing', cell[:40])}{hint}"
            if is_number(cell):
                way_out = f"give the decimal mark with {self.options.spell('decimal')}"
            raise self.error(
                index,
                f"{cell[:40]!r} in {self.title(column)} is not a number. Correct it, or {way_out}.",
            )
        for mark in self._gap_numbers:
            gap = number(mark, "," if "," in mark else ".")
            values = np.where(values == gap, np.nan, values)
        if (infinite := np.isinf(values)).any():
            index = int(np.argmax(infinite))
            raise self.error(
                index,
                f"{self.title(column)} is infinite. Correct it, or mark it as a gap with "
                f"{self.options.spell('missing', text(values[index]))}.",
            )
        return values

    def warn_of_gap_code(self, values: NDArray[np.float64]) -> None:
        """Warn if a number such as 99 is frequent, and far from nearly all the others."""
        sample = values[:: max(1, len(values) // _HEAD_CELLS)]
        for code in _GAP_CODES:
            others = sample[sample != code]
            frequent = len(sample) - len(others) > max(1, len(sample) / 100)
            if frequent and others.size and np.mean(np.abs(others) < abs(code) / 2) > 0.95:
                warn(
                    f"{self.name} often holds {code}, far from its other values. If that marks "
                    f"a gap, use {self.options.spell('missing', code)}.",
                    DataWarning,
                )


def shorten(cells: Sequence[Any], most: int = 6) -> str:
    """List the first few cells."""
    return ", ".join(" ".join(str(cell).split())[:40] for cell in cells[:most]) + (
        ", ..." if len(cells) > most else ""
    )
