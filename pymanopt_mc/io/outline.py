"""The table's rectangle in text or a sheet: below titles, above notes, and between margins."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from itertools import pairwise, takewhile
from typing import Any

from pymanopt_mc.io import header
from pymanopt_mc.io.cells import is_number, number, text
from pymanopt_mc.io.header import JUDGED, Row, holds_text, is_word

# The line on which a record starts, and its cells.
Record = tuple[int, Sequence[Any]]

# How far below the plain titles a header is sought, and how many rows show a table's form.
_MOST_HEADINGS, _FORM_ROWS = 20, 50
_MOST_CODE_ROWS = 3
_TOTAL = re.compile(r"(?i)((grand )?totals?|totale|totaal|sum|summe|(ins)?gesamt):?")
_CREDIT = re.compile(
    r"(?i)[#©]|((data )?sources?|(foot)?notes?|legend|copyright|(last )?updated?|generated|"
    r"exported|extracted|downloaded)\b"
)
# A footnote's mark, a heading with a colon, or a sentence.
_REMARK = re.compile(r"[*†‡¹²³]|[(\[]?\w[)\]] |.*:( |$)|(\S+ +){4}")


def common_width(rows: Sequence[Row]) -> int:
    """The number of fields in the rows that hold most numbers; later rows win a tie."""
    weights: Counter[int] = Counter()
    for row in reversed(rows):
        weights[len(row)] += len(row) > 1 and 1 + sum(map(is_number, row[:JUDGED]))
    return weights.most_common(1)[0][0]


def fit(row: Sequence[Any], width: int) -> list[Any]:
    """A row cut or padded to a width."""
    return [*row[:width], *[""] * (width - len(row))]


def is_total(row: Sequence[Any]) -> bool:
    """Whether a row's first cell says that it holds totals."""
    return bool(_TOTAL.fullmatch(next(filter(None, map(text, row)), "")))


def margins(first: Row, rows: Sequence[Row]) -> set[int]:
    """The columns on either side of a header that hold at most a few stray cells."""
    found = set()
    few = min(max(1, len(rows) // 10), (len(rows) - 1) // 2)
    for columns in range(len(first)), range(len(first))[::-1]:
        for j, inner in pairwise(columns):
            is_apart = not first[inner] and not any(row[inner] for row in rows)
            if (first[j] and not is_apart) or sum(bool(row[j]) for row in rows) > few:
                break
            found.add(j)
    return found


def count_titles(rows: Sequence[Row], width: int, gaps: Collection[str]) -> int:
    """Count the leading rows that start with a word and do not have the table's form."""
    full = [row for row in rows if len(row) == width]
    used = [j for j in range(width) if any(row[j] for row in full)]

    def is_title(row: Row) -> bool:
        filled = [j for j, cell in enumerate(row) if cell]
        if not filled or not is_word(row[filled[0]], gaps):
            return False
        if len(row) < min(width, len(used)) - 1 or filled[-1] >= width:
            # A row of data with a wrong number of fields is an error, not a title.
            return len(filled) <= 2 or holds_text(row[filled[0] + 1 :], gaps)
        if row[0].startswith(("#", "%")) and len(row) != width:
            return True
        return len(filled) <= min(2, len(used) - 1) and filled[0] <= used[0]

    titles = len(list(takewhile(is_title, rows)))
    return titles if titles < len(rows) else 0


def header_rows(
    rows: Sequence[Row], first: int, gaps: Collection[str], judge: Callable[[int], bool | None]
) -> list[int]:
    """Find the rows from `first` on that head the numbers, past any titles among them."""
    body = rows[first + 1 :][-max(2, len(rows) // 2) :]
    columns = list(zip(*(row[:JUDGED] for row in body), strict=True))
    numeric = [j for j, cells in enumerate(columns) if any(cells) and not holds_text(cells, gaps)]
    values = [[row[j] for j in numeric] for row in rows]
    found: list[int] = []
    for index in range(first, min(first + _MOST_HEADINGS, len(rows) - 1)):
        cells, above = values[index], values[found[-1]] if found else []
        numbers, words = sum(map(is_number, cells)), sum(is_word(cell, gaps) for cell in cells)
        is_full = len(cells) > 1 and 2 * (numbers + words) >= len(cells)
        are_years = header.are_years([cell for cell in cells if cell])
        if above and header.tell_apart(above):
            # Below good names come only units or years; other words may be mistyped data.
            seen = {cell for row in values[index + 1 :] for cell in row if cell}
            are_units = is_full and not (header.tell_apart(cells) or seen.intersection(cells))
            lacks_label = 0 not in numeric and rows[index + 1][0] and not rows[index][0]
            if numbers and not (is_full and are_years and numbers > 1 and judge(index)):
                break
            if not numbers and not (are_units or (lacks_label and any(cells))):
                break
            found.append(index)
        elif is_full and (header.subdivides(cells, above) or judge(index)):
            if index and not found and header.subdivides(cells, values[index - 1]):
                found.append(index - 1)
            found.append(index)
        elif not (are_years or numbers <= min(words + 1, len(cells) // 2)):
            break
    # Below levels of columns, which it names all or none, pandas gives the index's name a row.
    if len(found) > 1 and not header.tell_apart(values[found[0]]):
        below = found[-1] + 1
        if len({bool(rows[i][0]) for i in found}) == 1 and not any(rows[below][1:]):
            found.append(below)
    return found


def count_codes(rows: Sequence[Row], gaps: Collection[str]) -> int:
    """Count the first rows that give each column a code, as FRED-MD's row "Transform:" does."""
    below = [row[:JUDGED] for row in rows[_MOST_CODE_ROWS:] or rows[-1:] if not is_total(row)]
    columns = ([cell for cell in cells if cell not in gaps] for cells in zip(*below, strict=True))
    dated = next((j for j, cells in enumerate(columns) if _are_times(cells, is_first=not j)), None)

    def holds_codes(row: Row) -> bool:
        name, codes = row[dated or 0], [number(cell, ".") for cell in row if is_number(cell)]
        is_name = is_word(name, gaps) and not any(map(str.isdigit, name))
        return is_name and len(codes) > 1 and all(code in range(100) for code in codes)

    count = len(list(takewhile(holds_codes, rows[:-1][:_MOST_CODE_ROWS])))
    if dated is not None and not (dated and holds_text([row[0] for row in below], gaps)):
        return count
    # Among other labels, only a colon sets such a row apart.
    marked = [row[0].endswith(":") for row in rows]
    return int(count > 0 and marked[0] and len(rows) > 2 and not any(marked[1:]))


def _are_times(cells: Row, is_first: bool) -> bool:
    return header.are_dates(cells) or (is_first and bool(cells) and header.are_years(cells))


def count_data(
    records: Sequence[Record], width: int, gaps: Collection[str], margins: Collection[int] = ()
) -> int:
    """Count the records above the notes, sources and legends that may end a file."""

    def cells(index: int, most: int | None = None) -> list[str]:
        row = records[index][1][:most]
        return ["" if j in margins else text(cell) for j, cell in enumerate(row)]

    sample = (fit(cells(i, JUDGED), JUDGED)[:width] for i in range(len(records))[:_FORM_ROWS])
    form = [row for row in sample if any(map(is_number, row))]
    texts = {j for j, column in enumerate(zip(*form, strict=True)) if holds_text(column, gaps)}
    count = len(records)
    for index in range(len(records) - 1, 0, -1):
        row = cells(index)
        values = [cell for j, cell in enumerate(row) if cell and j not in texts]
        numbers, words = sum(map(is_number, values)), sum(is_word(cell, gaps) for cell in values)
        opening = next(filter(None, row), "")
        is_credit = _is_unlike(opening, _CREDIT, form) and numbers <= max(words, 1)
        is_credit &= len(row) != width or not all(row) or not numbers
        if numbers > words and not is_credit:
            return count
        has_labels = len(texts) > 1 and all(row[j] for j in texts if j < len(row))
        has_form = len(row) == width and (has_labels or len(values) > words)
        line, previous, earlier = (records[max(index - back, 0)][0] for back in range(3))
        is_apart = line - previous > max(previous - earlier, 1) or len(row) != width or not opening
        if is_credit or (
            not (numbers or has_form) and (is_apart or _is_unlike(opening, _REMARK, form))
        ):
            count = index
    return count if len(form) and any(map(is_number, cells(0))) else len(records)


def _is_unlike(cell: str, pattern: re.Pattern[str], rows: Sequence[Row]) -> bool:
    """Whether a cell has a pattern that does not start any row of the table."""
    openings = (next(filter(None, row)) for row in rows)
    return bool(pattern.match(cell)) and sum(bool(pattern.match(each)) for each in openings) < 2
