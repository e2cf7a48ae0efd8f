"""The fast way through a large text file: Arrow's or pandas' parser, on blocks, in threads.

It gives up on anything irregular, and leaves that to the careful way, which knows line numbers.
"""

import io
import re
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.guard import import_whole
from pymanopt_mc.io.cells import unescape
from pymanopt_mc.threads import get_threads

# Large enough to hide the cost of a call to pandas, and small enough to share among threads.
_BLOCK = 2**22
_QUOTE, _PLUS, _ZERO = np.frombuffer(b'"+0', np.uint8)
# Before 3.1, pandas by default misses the nearest float by a digit.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)


@dataclass(frozen=True)
class Lines:
    """The lines of `data` from `offset` on: `width` fields, with labels and numbers among them.

    Without `keys` they are a wide table, of which every column is wanted. While the `decimal` mark
    is not known, only integers are plain, since 1.234 may be a fraction or not.
    """

    data: bytes
    offset: int
    separator: str
    width: int
    keys: Sequence[int]
    values: Sequence[int]
    gaps: Collection[str]
    decimal: str | None

    @property
    def _wanted(self) -> Sequence[int]:
        return [*self.keys, *self.values] if self.keys else range(self.width)

    def parse(self, as_text: set[int]) -> pd.DataFrame | None:
        """Return the keys and values: as numbers where that loses nothing, or else as text."""
        if any(span.stop - span.start > 4 * _BLOCK for span in self._spans()):
            return None  # a line of that length is no entry
        with ThreadPoolExecutor(get_threads()) as pool:
            if self.keys and not as_text and self.decimal != "," and len(self.data) > _BLOCK:
                with suppress(ImportError, ValueError):
                    return self._parse_numbers(pool)
            while True:
                parts = list(pool.map(lambda span: self._parse(span, as_text), self._spans()))
                frames = [part for part in parts if part is not None]
                if len(frames) < len(parts):
                    return None
                texts = set(self._wanted) - set.intersection(*map(self._plain, frames))
                if texts <= as_text:
                    return pd.concat(frames, ignore_index=True)
                as_text.update(texts)

    def _parse_numbers(self, pool: ThreadPoolExecutor) -> pd.DataFrame:
        """Read integer labels and plain numbers with Arrow, which takes half of pandas' time.

        Raises:
            ValueError: If there is anything else.
        """
        arrow, csv = import_whole("pyarrow"), import_whole("pyarrow.csv")
        kinds = {str(j): "int32" for j in self.keys}
        kinds |= {str(j): "float64" if self.decimal else "int64" for j in self.values}
        options = (
            csv.ReadOptions(use_threads=False, column_names=[*map(str, range(self.width))]),
            csv.ParseOptions(delimiter=self.separator),
            csv.ConvertOptions(
                column_types=kinds, include_columns=[*kinds], null_values=[*self.gaps]
            ),
        )

        def read(span: slice) -> Any:
            codes = np.frombuffer(self.data, np.uint8)[span]
            # Arrow would read 007 as 7 and 0x10 as 16, and trusts quotes to hold no line end.
            marks = (self.data.find(mark, span.start, span.stop) for mark in (b'"', b"x", b"X"))
            if max(marks) >= 0 or _may_be_padded(codes, self.separator):
                raise ValueError
            # Arrow 16 crashes on a line with far too many fields.
            lines = np.count_nonzero(codes == ord("\n")) + 1
            if np.count_nonzero(codes == ord(self.separator)) > lines * (self.width - 1):
                raise ValueError
            return csv.read_csv(arrow.py_buffer(codes), *options)

        table = arrow.concat_tables(pool.map(read, self._spans()))
        arrays = zip(map(int, kinds), pool.map(np.asarray, table.columns), strict=True)
        frame = pd.DataFrame(dict(arrays), copy=False)
        plain = self._plain(frame)
        for j, column in zip(map(int, kinds), table.columns, strict=True):
            # Arrow also reads words such as -nan, which are no gaps.
            if j not in plain or frame[j].isna().sum() != column.null_count:
                raise ValueError
        return frame

    def _spans(self) -> Iterator[slice]:
        # A cut inside quotes leaves one unclosed, which pandas refuses.
        start = self.offset
        while start < len(self.data):
            stop = self.data.find(b"\n", start + _BLOCK, -(_BLOCK // 8)) + 1  # no tiny last block
            yield slice(start, start := stop or len(self.data))

    def _plain(self, frame: pd.DataFrame) -> set[int]:
        """The columns that lose nothing as numbers."""
        kinds = {j: frame[j].dtype.kind for j in (*self.keys, *self.values)}
        keys = {j for j in self.keys if kinds[j] == "i" and frame[j].min() >= 0}
        return keys | {j for j in self.values if kinds[j] in ("if" if self.decimal else "i")}

    def _parse(self, span: slice, as_text: set[int]) -> pd.DataFrame | None:
        block = self.data[span]
        codes, separator = np.frombuffer(block, np.uint8), self.separator
        # pandas would read 007 as 7.
        if is_padded := _may_be_padded(codes, self.separator):
            as_text = as_text | set(self.keys)
        usual = [gap for gap in self.gaps if " " not in gap]  # any other makes its column text
        gaps: Any = {j: usual for j in self.values if j not in as_text}
        try:
            frame: pd.DataFrame = pd.read_csv(
                io.BytesIO(block),
                sep=self.separator,
                header=None,
                low_memory=False,
                skipinitialspace=b" " in block,
                dtype=dict.fromkeys(as_text, str),
                keep_default_na=False,
                na_values=gaps,
                decimal=self.decimal or ".",
                **_EXACT,
            )
        except (ValueError, OverflowError):
            return None
        if frame.shape[1] != self.width or any(_has_blank(frame[j]) for j in self.keys):
            return None
        # pandas refuses long lines (unless given usecols), but pads short ones.
        if _has_blank(frame[self.width - 1]):
            quoted = sum("".join(frame[j].dropna().tolist()).count(separator) for j in as_text)
            count = np.count_nonzero(codes == ord(separator[0])) - quoted
            if count != len(frame) * (self.width - 1) or len(separator) > 1:
                return None
        for j in as_text if b"'" in block else ():
            frame[j] = frame[j].map(unescape, na_action="ignore")
        if self.keys:
            columns = {j: _narrow(frame[j], j in self.keys) for j in self._wanted}
            return pd.DataFrame(columns, copy=False)
        for j in self.values if is_padded else ():
            # Whole numbers may then be codes, and as objects they are read again as text.
            if frame[j].dtype.kind in "if" and not (frame[j] > np.floor(frame[j])).any():
                frame[j] = frame[j].astype(object)
        return frame


def _narrow(column: "pd.Series[Any]", is_key: bool) -> "pd.Series[Any]":
    """Halve the memory of integer labels while the block is still in the cache."""
    if is_key and column.dtype.kind == "i" and np.abs(column.to_numpy()).max() < 2**31:
        return column.astype(np.int32)
    return column


def _has_blank(column: "pd.Series[Any]") -> bool:
    if column.dtype.kind in "iub":
        return False
    return bool(column.isna().any() or (column.dtype.kind != "f" and (column == "").any()))


def _may_be_padded(codes: NDArray[np.uint8], separator: str) -> bool:
    at_start = re.match(rb"[0+]\d(?![-:/.])", codes[:3].tobytes())
    pads = (codes[1:-1] == _ZERO) | (codes[1:-1] == _PLUS)
    found = np.flatnonzero(pads & (codes[2:] - _ZERO < 10))
    before = codes[found]
    found = found[(before <= _QUOTE) | (before == ord(separator[0]))]  # blanks and line ends too
    # 08:30 and 01/02/2020 are no integers.
    return bool(at_start or not np.isin(codes.take(found + 3, mode="clip"), list(b"-:/.")).all())
