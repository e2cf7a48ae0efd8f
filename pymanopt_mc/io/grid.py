"""A sheet with its table found: the header, the body, and columns by name."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import translate
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pymanopt_mc.errors import DataWarning, counted, is_integer, warn
from pymanopt_mc.io import header, outline
from pymanopt_mc.io.cells import MISSING, is_number, label, text, texts
from pymanopt_mc.io.options import Column
from pymanopt_mc.io.sheets import Sheet

# The records that decide the header and the layout; fewer if they are very long.
_HEAD_ROWS, _HEAD_CELLS = 200, 50_000


class Grid:
    """The table in a sheet.

    Attributes:
        names: The header, or None.
        start: The index of the first record of data.
        head: The first cells of each column, as text.
        margins: The columns beside the table.
        used: The other columns that have a name, or a cell in `head`.
    """

    def __init__(self, sheet: Sheet, is_header: header.Judge | None = None) -> None:
        self._is_header = is_header
        self._texts: dict[int, bool] = {}
        self.sheet, self.name, self.options = sheet, sheet.name, sheet.options
        self.dialect = sheet.dialect
        self.gaps = MISSING | {
            mark for mark in map(text, self.options.missing) if not is_number(mark)
        }

        self._lines, rows = [], []
        for line, cells in islice(sheet.records(), _HEAD_ROWS):
            self._lines.append(line)
            rows.append(texts(cells))
            if len(rows) > _HEAD_ROWS // 10 and len(rows) * len(cells) > _HEAD_CELLS:
                break
        if not rows:
            raise ValueError(f"{self.name} is empty")
        self.width = outline.common_width(rows)
        self._first, self._header = 0, [0]
        if sheet.frame is None:
            if not is_header:
                records = list(zip(self._lines, rows, strict=True))
                rows = rows[: outline.count_data(records, self.width, self.gaps)]
            self._first, self._header = self._find_top(rows)
        self.start = self._header[-1] + 1 if self._header else self._first
        body = [outline.fit(row, self.width) for row in rows[self.start :]]
        self._codes = 0
        if (
            self._header
            and sheet.frame is None
            and not is_header
            and not self.options.asks_for_long
        ):
            self._codes = outline.count_codes(body, self.gaps)
        if self._codes:
            warn(
                f"{self.name}, {sheet.where(self.start)} ({shorten(body[0])}) is taken for codes "
                "that describe the columns, and is left as it is.",
                DataWarning,
            )
            self.start, body = self.start + self._codes, body[self._codes :]
        if not body:
            raise ValueError(f"{self.name} has a header but no rows of data")
        if len(body) > 1 and outline.is_total(body[-1]):
            body.pop()
        self.head = list(zip(*body, strict=True))
        self.names = self._joined([self._names(rows[i]) for i in self._header])
        is_loose = self.names and sheet.frame is None
        self.margins = outline.margins(self.names or [], body) if is_loose else set()
        filled = (j for j in range(self.width) if any(self.head[j]) or self.name_of(j))
        self.used = [j for j in filled if j not in self.margins]
        # The last line of the data, and how many records follow it.
        self._last_line, self._notes = 0, 0

    def _find_top(self, rows: list[list[str]]) -> tuple[int, list[int]]:
        """Return the index of the table's first row, and those of the rows of its header."""
        last = self.width - 1
        is_filled = any(len(row) > last and row[last] for row in rows)

        def aligned(row: list[str]) -> list[str]:
            is_short = is_filled and len(row) == last > 1 and all(map(is_number, row))
            return outline.fit(
                [""] * is_short + row[: header.JUDGED], min(self.width, header.JUDGED)
            )

        # R puts no name above the row labels, which matters where the other names are numbers.
        fitted = [*map(aligned, rows)]

        def verdict(index: int) -> bool | None:
            if self._is_header:
                return self._is_header(fitted[index], fitted[index + 1 :], self.gaps)
            beside = outline.margins(fitted[index], fitted[index + 1 :])
            top, *body = (
                [c for j, c in enumerate(row) if j not in beside] for row in fitted[index:]
            )
            return header.is_header(top, body, self.gaps)

        first = outline.count_titles(rows, self.width, self.gaps)
        if not self._is_header and self.options.header is not False:
            found = outline.header_rows(fitted, first, self.gaps, verdict)
            found = [
                i
                for i in found
                if self.width - 1 <= len(rows[i]) and not any(rows[i][self.width :])
            ]
            if found:
                return found[0], found
        named = verdict(first)
        if first and (not named or self.options.header is False):
            # With no header below them, these are short names or sparse rows, and no title.
            labelled = header.holds_text([row[0] for row in rows[first:]], self.gaps)
            while first and self._lines[first - 1] + 1 == self._lines[first]:
                row = rows[first - 1]
                short_names = len(row) == last and all(row) and (last > 1 or rows[first][0] == "1")
                if not (short_names or (labelled and len(row) == self.width)):
                    break
                first -= 1
            named = verdict(first)
        if isinstance(self.options.header, bool):
            named = self.options.header
        if named is None:
            raise ValueError(
                f"{self.name}, {self.sheet.where(first)} may be a header or data "
                f"({shorten(rows[first])}). Say which with "
                f"{self.options.spell('header', True, False)}."
            )
        return first, [first] * named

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
                -1 - self._codes,
                f"the header has {len(row)} fields, but the rows have {self.width}. Correct it, "
                f"or leave it out with {self.options.spell('skip')}.",
            )
        return [label(cell) for cell in outline.fit(row, self.width)]

    def _joined(self, rows: list[list[str]]) -> list[str] | None:
        """The names in a header of any number of rows: one row's if they suffice, or else all."""
        if len(rows) < 2:
            return rows[0] if rows else None
        numeric = {j for j in range(self.width) if any(self.head[j]) and not self.holds_text(j)}
        numeric.discard(0)  # which may hold labels
        enough = [row for row in rows if header.tell_apart([row[j] for j in numeric])]
        if enough and enough[0] is not rows[-1]:
            warn(
                f"{self.name}, {self.sheet.where(self._header[-1])} "
                f"({shorten(rows[-1])}) is taken for a part of the header.",
                DataWarning,
            )
        parts = enough if len(enough) == 1 else [*map(header.spread, rows[:-1]), rows[-1]]
        return [
            " ".join(filter(None, (row[j] for row in parts)))
            if j in numeric or (j and not any(self.head[j]) and any(row[j] for row in rows))
            else next((row[j] for row in [*enough, *rows[::-1]] if row[j]), "")
            for j in range(self.width)
        ]

    def name_of(self, column: int) -> str:
        """The name of a column in the header, or an empty string."""
        return self.names[column] if self.names else ""

    def title(self, column: int) -> str:
        """A column as a message names it."""
        return repr(self.name_of(column)) if self.name_of(column) else f"column {column + 1}"

    def key_name(self, column: int) -> str:
        """A column as the options `unit` and `time` name it."""
        return self.name_of(column) or self.title(column)

    def find_key(self, column: Column) -> str:
        """The `key_name` of a column that is given in any way."""
        return self.key_name(self.find(column))

    def cells_of(self, index: int) -> list[str]:
        """The cells of the row of data with this index."""
        _, cells = next(islice(self.sheet.records(), self.start + index, None))
        return [*map(text, outline.fit(cells, self.width))]

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for j, name in enumerate(self.names or []):
            places.setdefault(name.casefold(), []).append(j)
        return places

    def find(self, column: Column) -> int:
        """Find a column by its position from 0, its name in any case, or its number from 1."""
        position = -1
        if is_integer(column):
            position = int(column)
        else:
            wanted = label(str(column).strip())
            alike = self._places.get(wanted.casefold(), [])
            for found in [j for j in alike if self.name_of(j) == wanted], alike:
                if len(found) == 1:
                    return found[0]
            if wanted.isdecimal():
                position = int(wanted) - 1
        if 0 <= position < self.width:
            return position
        raise self._unknown(f"single column {column!r}")

    def find_all(self, columns: Column | Sequence[Column]) -> list[int]:
        """Find one column or a list of them, which a string may separate with commas."""
        if isinstance(columns, str):
            is_name = label(columns.strip()).casefold() in self._places
            columns = [columns] if is_name else columns.split(",")
        found = [*map(self.find, columns if isinstance(columns, Sequence) else [columns])]
        if not found or len(set(found)) < len(found):
            raise ValueError(f"a list must name one or more different columns, not {columns!r}")
        return found

    def _matching(self, column: Column | re.Pattern[str]) -> list[int]:
        if isinstance(column, re.Pattern):
            matches = column.search
        elif re.search(r"[*?]", str(column)) and str(column).casefold() not in self._places:
            # Brackets are common in names, so they stand for themselves.
            matches = re.compile(translate(label(str(column)).replace("[", "[[]")), re.I).match
        else:
            return [self.find(column)]
        if found := [j for j, name in enumerate(self.names or []) if matches(name)]:
            return found
        raise self._unknown(f"column that matches {getattr(column, 'pattern', column)!r}")

    def _unknown(self, what: str) -> ValueError:
        known = shorten(self.names) if self.names else f"{self.width} columns and no header"
        return ValueError(f"{self.name} has no {what}; it has {known}")

    @cached_property
    def ignored(self) -> set[int]:
        """The columns that `ignore` names."""
        return {j for column in self.options.ignore for j in self._matching(column)}

    @cached_property
    def chosen(self) -> set[int]:
        """The columns that the options allow in the matrix."""
        selected = {j for column in self.options.select for j in self._matching(column)}
        return (selected or set(range(self.width)) - self.margins) - self.ignored

    def holds_text(self, column: int) -> bool:
        """Whether the first cells of a column are mostly words."""
        if column not in self._texts:
            self._texts[column] = header.holds_text(self.head[column], self.gaps)
        return self._texts[column]

    def error(self, index: int, message: str) -> ValueError:
        """An error about the row of data with this index."""
        return ValueError(f"{self.name}, {self.sheet.where(self.start + index)}: {message}")

    def body(self) -> pd.DataFrame:
        """All the rows of data, and any of totals, with columns numbered from 0."""
        if self.sheet.frame is not None:
            return self.sheet.frame
        self.sheet.check_size(self.width)
        records = list(islice(self.sheet.records(), self.start, None))
        count = len(records)
        if not self._is_header:
            count = outline.count_data(records, self.width, self.gaps, self.margins)
        self._last_line, self._notes = records[count - 1][0], len(records) - count
        least, rows = max(self.used, default=0) + 1, []
        for line, cells in records[:count]:
            if len(cells) != self.width:
                is_short = len(cells) < least and not outline.is_total(cells)
                if is_short or any(map(text, cells[self.width :])):
                    raise ValueError(
                        f"{self.name}, {self.sheet.unit} {line}: the table has {least} fields, "
                        f"but this line has {len(cells)}. Correct it, or check the separator "
                        f"({self.options.spell('separator')})."
                    )
                cells = outline.fit(cells, self.width)
            rows.append(cells)
        return pd.DataFrame(np.array(rows, object), dtype=object, copy=False)

    def entries(self, keys: list[int], values: list[int]) -> pd.DataFrame:
        """The body of a long table, in which these columns hold labels and numbers."""
        frame = self.sheet.quick_body(self.start, self.width, keys, values, self.gaps)
        # Where the last value is no number, the table may end in notes.
        if frame is None or not all(is_number(text(frame[j].iloc[-1])) for j in values):
            return self.body()
        return frame

    def without_totals(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The body without a last row of totals."""
        if len(frame) < 2 or not outline.is_total(frame.iloc[-1].tolist()):
            return frame
        warn(f"{self.name}: the last row is taken for totals, and left as it is.", DataWarning)
        return frame.iloc[:-1]

    def surroundings(self) -> tuple[list[Sequence[Any]], list[Sequence[Any]]]:
        """The rows above the `body` and those below it, to be written back."""
        above: list[Sequence[Any]] = []
        if self._first or len(self._header) > 1:
            last = self._lines[self.start if len(self._header) > 1 else self._first] - 1
            above = self.sheet.verbatim(self._lines[0], last)
        if self.names and len(self._header) == 1:
            above.append(self.names)
            if self._codes:
                lines = self._lines[self.start - self._codes : self.start]
                above += self.sheet.verbatim(lines[0], lines[-1])
        if not self._notes:
            return above, []
        return above, self.sheet.verbatim(self._last_line)[1:]

    def describe(self) -> list[str]:
        """What was found out about the file, for the summary."""
        notes = [self.sheet.description, "header" if self.names else "no header"]
        if len(self._header) > 1:
            notes[-1] += f" of {len(self._header)} rows"
        if self.dialect.decimal == ",":
            notes.append("decimal comma")
        if self._codes:
            notes.append(f"{counted(self._codes, 'row')} of codes")
        if self._first:
            notes.append(counted(self._first, "title line"))
        if self._notes:
            notes.append(f"{counted(self._notes, 'line')} of notes below")
        return notes

    def titles(self, columns: Iterable[int], most: int = 6) -> str:
        """Columns as a message lists them."""
        return shorten([*map(self.title, columns)], most)


def shorten(cells: Sequence[Any], most: int = 6) -> str:
    """List the first few cells."""
    return ", ".join(" ".join(str(cell).split())[:40] for cell in cells[:most]) + (
        ", ..." if len(cells) > most else ""
    )
