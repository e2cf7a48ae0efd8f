"""What the text of a cell means: a number, a gap or a label."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_GAP_WORDS = "NA N/A n.a. #N/A #NA <NA> NaN -NaN Null None Missing \\N ? - -- – — . .. ... … :"
# Eurostat puts these after a number or a colon, in this order: p is provisional, e is estimated.
_FLAGS = "bcdefinprsuz"
MISSING = frozenset(
    ["", *f"{_GAP_WORDS} {_GAP_WORDS.lower()} {_GAP_WORDS.upper()}".split(), ": m", ": @C"]
    + [f": {''.join(flags)}" for count in (1, 2, 3) for flags in combinations(_FLAGS, count)]
)

_CURRENCY = r"(?:(?:US|[ACR])?\$|[€£¥₹₩₽₺₪]|USD|EUR|GBP|CHF|zł|Kč|kr)"
_DECORATED = re.compile(
    rf"(?P<minus>[-+−(]?)(?P<before>{_CURRENCY}\s*)?(?P<inner>[-−(]?)"
    rf"(?P<digits>[.,]?\d(?:[\d.,'’\s]*\d)?)(?P<after>\s*(?:{_CURRENCY}|[%‰]))?(?P<end>[-)]?)"
    rf"(?P<flags> (?!bn){'?'.join(_FLAGS)}?)?"
)
# Most labels start like this, which spares them the slower patterns.
_WORD = re.compile(rf"(?!{_CURRENCY}|(?i:inf|nan))[A-Za-z]")
# Accounts write a negative number in brackets, or with its sign at the end.
_SIGNS = {"": "", "+": "", "-": "-", "−": "-", "()": "-"}

_SPACES = " '’\u00a0\u202f\u2009"
_GROUPS = {".": "," + _SPACES, ",": "." + _SPACES}
_NUMBER = {
    mark: re.compile(
        # Indian grouping (12,34,567) has pairs of digits before the last three.
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{2,3}})*[{groups}]\d{{3}})"
        rf"(?:[{mark}]\d+|{'[.]?' if mark == '.' else ''})|[{mark}]\d+)(?:e[-+]?\d+)?"
        r"|[-+]?inf(?:inity)?",
        re.IGNORECASE,
    )
    for mark, groups in _GROUPS.items()
}
_TO_PYTHON = {
    mark: str.maketrans({**dict.fromkeys(groups), mark: ".", "−": "-"})
    for mark, groups in _GROUPS.items()
}
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# Japanese and Chinese keyboards type these in place of digits and signs.
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 32, 0xFFE5: 0xA5}
_BELOW = re.compile(r"(?:<=?|≤|＜)\s*(.+)")
_LIMIT_NAMES = ("LOD", "LOQ", "LLOD", "LLOQ", "DL", "MDL", "RL")
_FORMULA = re.compile(r"'*[-=+@].", re.DOTALL)


def number(cell: str, decimal: str) -> float:
    """The value of a cell under a decimal mark, or NaN if it is no number."""
    if _WORD.match(cell):
        return math.nan
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if _NUMBER[decimal].fullmatch(cell := bare(cell)):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return math.nan


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if cell.removeprefix("-").replace(".", "", 1).isdecimal():  # most are, and this is quicker
        return True
    if _WORD.match(cell):
        return False
    return bool(_NUMBER["."].fullmatch(cell := bare(cell)) or _NUMBER[","].fullmatch(cell))


def bare(cell: str) -> str:
    """A number without its percent sign, currency or flags; any other cell as it is."""
    cell = cell if cell.isascii() else cell.translate(_FULL_WIDTH)
    parts = _DECORATED.fullmatch(cell)
    if not parts or (parts["end"] == "-" and parts["digits"].isdecimal()):  # 24- is an age group
        return cell
    sign = "".join(parts.group("minus", "inner", "end"))
    return _SIGNS[sign] + parts["digits"] if sign in _SIGNS else cell


def limit_of(cell: str) -> str | None:
    """The detection limit that a cell such as <0.5 or <LOD lies below, or None."""
    below = _BELOW.fullmatch(cell)
    return below[1] if below and (is_number(below[1]) or below[1].upper() in _LIMIT_NAMES) else None


def decoration(cell: str) -> tuple[str, str]:
    """A number's signs as a template, such as "${}" or "{} %", and its flags."""
    parts = _DECORATED.fullmatch(cell if cell.isascii() else cell.translate(_FULL_WIDTH))
    before, after, flags = parts.group("before", "after", "flags") if parts else ("", "", "")
    return f"{before or ''}{{}}{after or ''}", flags or ""


def text(cell: Any) -> str:
    """A cell of any type as it would be typed."""
    if isinstance(cell, str):
        return cell.strip()
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating):
        return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return ", ".join(map(text, cell)) if isinstance(cell, tuple) else str(cell)


def texts(cells: Sequence[Any]) -> list[str]:
    """The `text` of each cell."""
    try:
        return [*map(str.strip, cells)]
    except TypeError:
        return [*map(text, cells)]


def distinct(column: Any) -> tuple[NDArray[np.intp], list[str]]:
    """Return codes and the texts they stand for, so that each text is looked at once."""
    try:
        codes, cells = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # lists and the like, from Parquet
        codes, cells = pd.factorize(np.array([*map(text, column)], object))
    return codes, texts(cells.tolist())


def label(cell: str) -> str:
    """A label as typed, with accents and line breaks in one form, so that equals compare equal."""
    return unicodedata.normalize("NFC", cell).replace("\r\n", "\n").replace("\r", "\n")


def labels(cells: Iterable[str]) -> NDArray[Any]:
    """Labels as integers if all are plain integers, or else as strings."""
    typed = list(cells)
    if not (joined := "".join(typed)).isascii() or "\r" in joined:
        typed = [*map(label, typed)]
    # pandas writes 7.0 for 7 once a column of identifiers has passed through floats.
    plain = [cell[:-2] for cell in typed] if all(cell.endswith(".0") for cell in typed) else typed
    if all(map(_INTEGER.fullmatch, plain)):
        return np.array([int(cell) for cell in plain], dtype=np.int64)
    return np.array(typed, dtype=object)


def escape(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + cell if _FORMULA.match(cell) and not is_number(cell) else cell


def unescape(cell: str) -> str:
    """Undo `escape`."""
    return cell[1:] if cell.startswith("'") and escape(cell[1:]) == cell else cell
