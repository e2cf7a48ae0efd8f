"""Columns of cells as numbers: the decimal mark, signs, words among them, and codes for gaps."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.errors import DataWarning, warn
from pymanopt_mc.io.cells import bare, decoration, distinct, is_number, limit_of, number, text

if TYPE_CHECKING:
    from pymanopt_mc.io.grid import Grid

# These search a column's cells, joined with a line end before each.
_EITHER = r"[^\d.,\n]*[1-9]\d{0,2}[.,]\d{3}[^\d.,\n]*$"
_DOUBTFUL = re.compile(rf"\n({_EITHER})", re.MULTILINE)
_TELLING = re.compile(rf"\n(?!{_EITHER})([^.,\n]*[.,].*)", re.MULTILINE)
_UNMARKED = re.compile(r"\n[^\d.,\n]*([1-9]\d{0,2})[^\d.,\n]*$", re.MULTILINE)
_PADDED = re.compile(r"\n0\d")
# So many cells that show a decimal mark settle it.
_VOTES = 1000
# Numbers that commonly stand for a gap.
_GAP_CODES = (99, -99, 999, -999, 9999, -9999, 99999, -99999)
# A message lists at most so many columns.
_LISTED = 40


@dataclass
class Parsed:
    """A column as codes into its distinct cells; plain numbers need neither codes nor cells."""

    values: NDArray[np.float64]
    is_word: NDArray[np.bool_]
    codes: NDArray[np.intp] | slice
    cells: Sequence[str] = ()
    # The percent or currency sign of its numbers, as a template.
    sign: str = "{}"
    # The detection limits in cells such as <0.5, which are gaps.
    limits: Sequence[str] = ()


def parse(grid: "Grid", frame: pd.DataFrame, columns: Sequence[int]) -> dict[int, Parsed]:
    """Parse columns under one decimal mark, which their own cells decide."""
    # Asking pandas for each of very many columns is slow.
    is_one_block = len(columns) > _LISTED and all(dtype == object for dtype in frame.dtypes)  # noqa: E721
    source = frame.to_numpy().T if is_one_block else frame
    cells = {j: source[j] for j in columns}
    texts = {j: column for j, column in cells.items() if column.dtype.kind not in "iuf"}
    decimal = grid.options.decimal or grid.sheet.decimal or _decimal(grid, texts)
    grid.dialect, gaps = replace(grid.dialect, decimal=decimal), dict.fromkeys(grid.gaps, math.nan)
    return {j: _parse(column, decimal, gaps) for j, column in cells.items()}


def _parse(column: Any, decimal: str, gaps: dict[str, float]) -> Parsed:
    if (values := _plain(column, decimal, gaps)) is not None:
        return Parsed(values, np.zeros(len(values), bool), slice(None))
    codes, cells = distinct(column)
    values = np.array([number(cell, decimal) for cell in cells])
    if decimal == ",":
        # A workbook's own numbers do not depend on how its text is spelled.
        typed = np.array([isinstance(cell, float) for cell in column.tolist()])
        values[codes[typed]] = np.asarray(column)[typed]
    words = np.isnan(values)
    words[words] = [cells[i] not in gaps for i in np.flatnonzero(words)]
    limits = {}
    if not np.isnan(values).all():
        limits = {i: limit for i in np.flatnonzero(words).tolist() if (limit := limit_of(cells[i]))}
        words[list(limits)] = False
    return Parsed(values, words, codes, cells, limits=[*limits.values()])


def _plain(column: Any, decimal: str, gaps: dict[str, float]) -> NDArray[np.float64] | None:
    """The values of a column that holds only plain numbers and gaps, as most do."""
    if column.dtype.kind in "iuf":
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    cells = spelled = column.tolist()
    try:
        joined = "\n" + "\n".join(cells)
        if "_" in joined or _PADDED.search(joined) or (decimal == "," and "." in joined):
            return None
        if decimal == ",":
            spelled = joined.replace(",", ".").split("\n")[1:]
        numbers: Iterable[Any] = map(gaps.get, cells, spelled)
        values = np.fromiter(map(float, numbers), np.float64, len(cells))
    except (TypeError, ValueError):
        return None
    return values if len(spelled) == len(cells) else None


def _joined(column: Any) -> str:
    cells = column if isinstance(column, list) else column.tolist()
    try:
        return "\n" + "\n".join(cells)
    except TypeError:  # a workbook's own numbers say nothing about its text
        return _joined([cell for cell in cells if isinstance(cell, str)])


def shown_mark(columns: Iterable[Any]) -> str | None:
    """The decimal mark of most cells that make sense under only one, if there are any."""
    votes: Counter[str] = Counter()
    for column in columns:
        for match in islice(_TELLING.finditer(_joined(column)), _VOTES):
            marks = [mark for mark in ".," if not math.isnan(number(match[1].strip(), mark))]
            votes.update(marks if len(marks) == 1 else [])
        if votes.total() >= _VOTES:
            break
    return max(".,", key=votes.__getitem__) if votes else None


def _decimal(grid: "Grid", columns: dict[int, Any]) -> str:
    def numeric() -> Iterator[Any]:
        return (column for j, column in columns.items() if not grid.holds_text(j))

    separator = grid.dialect.separator
    if shown := shown_mark(numeric()):
        # 1.234.567 alone may be a version or an address.
        is_sure = separator == ";" or any(shown in _joined(column) for column in numeric())
        return shown if is_sure else "."
    for column in numeric():
        match = _DOUBTFUL.search(joined := _joined(column))
        if not match or not is_number(cell := match[1].strip()):
            continue
        # Fixed decimals leave no number without a mark, whereas groups of thousands do.
        unmarked = max(map(int, _UNMARKED.findall(joined)), default=0)
        if "," in cell and separator == "," and unmarked:
            break
        if "." in cell and separator != ";" and unmarked < 10:
            continue
        index = next(i for i, each in enumerate(column.tolist()) if cell in text(each))
        doubt = f"{bare(cell)} may mean {text(number(cell, '.'))} or {text(number(cell, ','))}"
        way_out = f"the decimal mark with {grid.options.spell('decimal', '.', ',')}."
        if separator != ",":
            raise grid.error(index, f"{doubt}. Give {way_out}")
        # Where commas separate the fields, they are seldom decimal marks too.
        warn(
            str(grid.error(index, f"{doubt}, and is read as the first. Give {way_out}")),
            DataWarning,
        )
        break
    return "."


def as_matrix(
    grid: "Grid", parsed: dict[int, Parsed], *, is_wide: bool = False
) -> NDArray[np.float64]:
    """The values of these columns, with NaN in their gaps; any other text is an error."""
    spelled = {j: column for j, column in parsed.items() if column.cells}
    if mixed := [j for j, column in spelled.items() if column.is_word.any()]:
        raise _words_error(grid, mixed, parsed[mixed[0]], is_wide)
    _find_signs(grid, spelled)
    _warn_of_limits(grid, {j: each.limits for j, each in spelled.items() if each.limits}, is_wide)
    matrix = np.array([column.values[column.codes] for column in parsed.values()]).T
    for mark in filter(is_number, map(text, grid.options.missing)):
        matrix[matrix == number(mark, "," if "," in mark else ".")] = np.nan
    if (infinite := np.isinf(matrix)).any():
        index, place = np.argwhere(infinite)[0].tolist()
        raise grid.error(
            index,
            f"{grid.title([*parsed][place])} is infinite. Correct it, or mark it as a gap with "
            f"{grid.options.spell('missing', text(matrix[index, place]))}.",
        )
    return matrix


def _warn_of_limits(grid: "Grid", limits: dict[int, Sequence[str]], is_wide: bool) -> None:
    if not limits or grid.options.censored:
        return
    j, (cell, *_) = next(iter(limits.items()))
    limit, name = number(cell, grid.dialect.decimal), grid.name_of(j) if is_wide else ""
    option = grid.options.spell("censored", "least")
    if name and not math.isnan(limit):
        given = f"{name}={text(limit)}" if grid.options.shell else {name: limit}
        option = grid.options.spell("censored", given)
    warn(
        f"{grid.name}: cells such as '<{cell}' in {grid.titles(limits)} are read as gaps. For "
        f"fills below the detection limit, complete the table with {option}.",
        DataWarning,
    )


def _words_error(grid: "Grid", columns: list[int], parsed: Parsed, is_wide: bool) -> ValueError:
    """Show the first word in the first of these columns, and name them all."""
    options, j = grid.options, columns[0]
    index = int(np.argmax(parsed.is_word[parsed.codes]))
    cell = parsed.cells[np.asarray(parsed.codes)[index]][:40]
    ways = ["Correct it", f"mark it as a gap with {options.spell('missing', cell)}"]
    others = ""
    if is_number(cell):
        ways[1] = f"give the decimal mark with {options.spell('decimal')}"
    elif is_wide and len(columns) > 1:
        others = f" Text is also among the numbers in {grid.titles(columns[1:], _LISTED)}."
        ways.append(f"choose columns with {options.spell('select')} or {options.spell('ignore')}")
    elif is_wide:
        typed = options.spell("ignore" if j else "row", grid.name_of(j) or j + options.shell)
        ways.append(f"take the column as {'text' if j else 'labels'} with {typed}")
    if index == 0 and grid.names and grid.sheet.frame is None:
        ways.append(f"make this line the header with {options.spell('skip')}")
    way_out = ", or ".join(ways)
    return grid.error(index, f"{cell!r} in {grid.title(j)} is not a number.{others} {way_out}.")


def _find_signs(grid: "Grid", parsed: dict[int, Parsed]) -> None:
    """Note each column's sign, and warn where dropping signs or flags may change the meaning."""
    doubts = {}
    for j, column in parsed.items():
        examples = {
            decoration(cell): cell
            for cell, value in zip(column.cells, column.values.tolist(), strict=True)
            if abs(value) > 0
        }
        signs = {sign.replace("{}", "").strip(): sign for sign, _ in examples}
        if flagged := [cell for (_, flags), cell in examples.items() if flags]:
            doubts["flags"] = f"the letters in cells such as {flagged[0]!r} are dropped as flags"
        if bracketed := [cell for cell in column.cells if cell.endswith(")") and is_number(cell)]:
            doubts["brackets"] = f"cells such as {bracketed[0]!r} are taken for negative numbers"
        if "%" not in signs:
            signs.pop("", None)  # accounts show a currency in their first row only
        if len(signs) > 1:
            both = " and ".join(map(repr, list(examples.values())[:3]))
            doubts["signs"] = f"{grid.title(j)} mixes units, as in {both}, which are not converted"
        elif signs:
            (column.sign,) = signs.values()
    for doubt in doubts.values():
        warn(f"{grid.name}: {doubt}.", DataWarning)


def warn_of_gap_codes(
    grid: "Grid", values: NDArray[np.float64], columns: NDArray[Any], title: Callable[[int], str]
) -> None:
    """Warn of the columns in which a number such as 99 recurs, far from nearly all the others."""
    least, most = np.nanmin(values), np.nanmax(values)
    for code in _GAP_CODES:
        if not least <= code <= most or np.count_nonzero(hits := values == code) < 2:
            continue
        # Surveys use 97 and 98 beside 99, and 999 in the same table.
        others = ~(np.isnan(values) | np.isin(values, [code - 2, code - 1, *_GAP_CODES]))
        beyond = values / code > 1 / 2
        counts = np.array(
            [
                np.bincount(columns[cells], minlength=int(columns.max()) + 1)
                for cells in (hits, others & beyond, others & ~beyond)
            ]
        )
        # The last count is of the whole table, whose columns may each be too short to tell.
        found, near, far = np.column_stack([counts, counts.sum(axis=1)])
        stands_out = (found > 1 + 3 * near) & (far > 20 * near)
        if stands_out.any():
            places = np.flatnonzero(found[:-1] if stands_out[-1] else stands_out[:-1]).tolist()
            names = ", ".join(map(title, places[:6])) + ", ..." * (len(places) > 6)
            warn(
                f"{grid.name} often holds {code} in {names}, far from the other values there. If "
                f"that marks a gap, use {grid.options.spell('missing', code)}.",
                DataWarning,
            )
