"""Delimited text: its dialect and its records."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence, Set
from itertools import chain, islice
from typing import Any

import pandas as pd

from pymanopt_mc.errors import check_memory
from pymanopt_mc.io.bulk import Lines
from pymanopt_mc.io.cells import is_number, unescape
from pymanopt_mc.io.encoding import to_utf8
from pymanopt_mc.io.numbers import shown_mark
from pymanopt_mc.io.options import BYTES_PER_CELL, MAX_FIELDS, Options
from pymanopt_mc.io.outline import Record
from pymanopt_mc.io.sheets import Dialect, Sheet

BLANKS = r"\s+"
# Both parsers want a single character, so this one stands in for "::".
UNIT_SEPARATOR = "\x1f"
# In order of preference, when two explain a file equally well.
_SEPARATORS = {
    "::": "'::'",
    "\t": "tab",
    ";": "semicolon",
    "|": "'|'",
    ",": "comma",
    BLANKS: "space",
    " ": "space",
}
_ALIASES = {"tab": "\t", r"\t": "\t", "space": BLANKS, "comma": ",", "semicolon": ";"}
_OTHERS = re.compile(r"[,;|\t]|::")
_QUOTED = re.compile(r'(?<![^ ])"(?:[^"]|"")*"(?=\s|$)')
# Lines that decide the dialect: well beyond any title, but fewer if they are long.
_SAMPLE_LINES, _SAMPLE_SIZE = 100, 2**17
# pandas' parser pays from this size on, if each column has enough cells to cover its overhead.
_LARGE, _BYTES_PER_COLUMN = 2**19, 2**12
# A last line, which only a quote that is never closed can swallow.
_END = "\x04"


class Text(Sheet):
    """A delimited text file."""

    unit = "line"

    def __init__(self, name: str, data: bytes, options: Options) -> None:
        self._data, encoding, marked = to_utf8(data, name, options)
        # R's write.table escapes quotes with a backslash.
        if b"\\" in self._data and re.search(rb'\\"\w', self._data):
            self._data = self._data.replace(b'\\"', b'""')
        self._skip = options.skip
        self.name, lines = name, []
        for line in islice(self._lines(), self._skip, self._skip + _SAMPLE_LINES):
            lines.append(line)
            if sum(map(len, lines[:-1])) > _SAMPLE_SIZE:
                break
        if lines and lines[0].lstrip().startswith(("{", "[{", "[[", "<?xml", "<!", "<html")):
            raise ValueError(f"{name} looks like JSON, XML or HTML; save the table as CSV")
        separator = _declared(options)
        if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
            separator, self._skip = separator or hint[1], self._skip + 1
        separator = separator or max(_SEPARATORS, key=lambda each: _score(lines, each))
        filled = [line.strip() for line in lines if line.strip()] or [""]
        self.dialect = Dialect(
            separator=separator,
            encoding=encoding,
            byte_order_mark=marked,
            line_end=(lines[0][len(lines[0].rstrip("\r\n")) :] if lines else "") or "\n",
            quote_all=bool(re.fullmatch(r'"[^"]*"(?:[^"]"[^"]*")+', filled[len(filled) // 2])),
            has_hint=self._skip > options.skip,
            suits_csv=separator in ",;" or ".csv" in name.lower(),
        )
        description = f"{_SEPARATORS.get(separator, repr(separator))}-separated {encoding} text"
        super().__init__(name, description, options)

    def _lines(self) -> Iterator[str]:
        lines = io.TextIOWrapper(io.BytesIO(self._data), encoding="utf-8", newline="")
        for number, line in enumerate(lines, 1):
            if len(line) > MAX_FIELDS and _count_fields(line) > MAX_FIELDS:
                raise ValueError(
                    f"{self.name}, line {number} has more than the limit of {MAX_FIELDS:,} fields. "
                    "Check its line ends, or save the table as a long one or as .npy."
                )
            yield line

    def records(self) -> Iterator[Record]:
        lines = chain(islice(self._lines(), self._skip, None), [_END])
        reader = _reader(lines, self.dialect.separator)
        line = last = self._skip + 1
        has_apostrophes = b"'" in self._data
        try:
            for cells in reader:
                if cells == [_END]:
                    return
                if cells and cells[-1].endswith(_END):
                    break
                if any(map(str.strip, cells)):
                    is_escaped = has_apostrophes and "'" in "".join(cells)
                    yield line, [*map(unescape, cells)] if is_escaped else cells
                line = last + reader.line_num
        except csv.Error:
            pass
        raise ValueError(
            f"{self.name}, line {line}: a quote is never closed, or a field is longer than "
            f"{csv.field_size_limit():,} characters. Correct the line."
        )

    def verbatim(self, first: int, last: int | None = None) -> list[Sequence[Any]]:
        lines = islice(self._lines(), first - 1, last)
        rows = _reader(lines, self.dialect.separator, keep_spaces=True)
        return [[*map(unescape, cells)] for cells in rows]

    def check_size(self, width: int) -> None:
        cells = min(len(self._data), width * self._data.count(self.dialect.line_end.encode()))
        check_memory(cells * BYTES_PER_CELL, f"the table in {self.name}")

    def is_large(self, width: int) -> bool:
        return len(self._data) > max(_LARGE, _BYTES_PER_COLUMN * width)

    def quick_body(
        self, start: int, width: int, keys: Sequence[int], values: Sequence[int], gaps: Set[str]
    ) -> pd.DataFrame | None:
        separator = self.dialect.separator
        head = list(islice(self.records(), start, start + _SAMPLE_LINES))
        if separator == " " or any(len(cells) != width for _, cells in head):
            return None
        offset = sum(len(line.encode()) for line in islice(self._lines(), head[0][0] - 1))
        data = self._data
        if separator == "::":
            data, separator = data[offset:].replace(b"::", UNIT_SEPARATOR.encode()), UNIT_SEPARATOR
            offset = 0

        as_text = {j for j in keys if not all(cells[j].strip().isdigit() for _, cells in head)}
        if not keys:
            as_text = set(range(width)).difference(values)
        shown = self.options.decimal or shown_mark([row[j] for _, row in head] for j in values)
        if shown == "," and not any("," in row[j] for _, row in head for j in values):
            shown = None  # 1.234.567 alone may be a version or an address
        # Integers with gaps become floats, which is safe if no fraction can be among them.
        is_shown = shown is not None
        if not is_shown and data.find(b".", offset) < 0:
            shown = "."
        frame = Lines(data, offset, separator, width, keys, values, gaps, shown).parse(as_text)
        if frame is not None and is_shown:
            self.decimal = shown
        return frame


def _count_fields(line: str) -> int:
    """The most fields that a usual separator makes of a line, counted up to the limit."""
    return 1 + max(len(line.split(None, MAX_FIELDS)) - 1, *map(line.count, [*",;|\t", "::"]))


def _declared(options: Options) -> str | None:
    separator = options.separator and _ALIASES.get(options.separator, options.separator)
    if separator is None or separator in _SEPARATORS:
        return separator
    if len(separator) != 1 or separator in '"\r\n' or not separator.isascii():
        raise ValueError(
            f"the separator must be one ASCII character, '::', 'tab' or 'space', not {separator!r}"
        )
    return separator


def _reader(lines: Iterable[str], separator: str, *, keep_spaces: bool = False) -> Any:
    if separator == BLANKS:
        lines = (line.replace("\t", " ").strip(" \r\n") + "\n" for line in lines)
        return csv.reader(lines, delimiter=" ", skipinitialspace=True)
    if separator == "::":
        lines, separator = (line.replace("::", UNIT_SEPARATOR) for line in lines), UNIT_SEPARATOR
    return csv.reader(
        lines, delimiter=separator, skipinitialspace=not keep_spaces and separator != " "
    )


def _score(lines: list[str], separator: str) -> int:
    """How much of the text a separator turns into numbers, in records of one width.

    csv.Sniffer counts characters only, so titles and decimal commas mislead it.
    """
    if separator in (BLANKS, " ") and 2 * sum("\t" in line.strip() for line in lines) > len(lines):
        return 0
    if separator in (BLANKS, " "):
        lines = [_QUOTED.sub(lambda field: _OTHERS.sub("", field[0]), line) for line in lines]
    scores: Counter[int] = Counter()
    try:
        for cells in _reader(lines, separator):
            if len(cells) > 1:
                words = "".join(cell for cell in cells if not is_number(cell.strip()))
                # Spaces are common inside labels, so they separate only where nothing else does.
                if separator not in (BLANKS, " ") or not _OTHERS.search(words):
                    scores[len(cells)] += 1 + sum(map(len, cells)) - len(words)
    except csv.Error:
        return 0
    return max(scores.values(), default=int(separator == ","))
