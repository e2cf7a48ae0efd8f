"""Times as numbers, however they are written."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Vector

# Dates are days since 1970, and a clock is the fraction of a day. Years stay numbers.
DATES, CLOCK, YEARS, NUMBERS = "dates", "clock", "years", "numbers"
_FIRST_YEAR, _LAST_YEAR = 1000, 2300
# Text counts as times if this fraction of its distinct values can be read so.
_READABLE = 0.9
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905

_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = r"(?P<H>\d\d?)[:.](?P<M>\d\d)(?:[:.](?P<S>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
_TAIL = rf"(?:[ t,]+{_CLOCK} ?(?:z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<minutes>\d\d)?)?)?"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_FORMS = [
    re.compile(form)
    for form in (
        rf"(?P<y>\d{{4}})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?){_TAIL}",
        rf"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.]{_YEAR}{_TAIL}",
        rf"(?:[a-z]+,? )?(?P<d>\d\d?)\.?[-/ ]?{_NAME}[-/ ,]*{_YEAR}{_TAIL}",
        rf"(?:[a-z]+,? )?{_NAME} (?P<d>\d\d?)(?:st|nd|rd|th)?,? {_YEAR}{_TAIL}",
        rf"{_NAME}[-/ ',]*{_YEAR}",
        rf"(?P<y>\d{{4}})[-/ ]?{_NAME}",
        r"(?P<y>\d{4})(?:[-/_]|[- ]?m)(?P<m>\d\d?)",
        r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
        r"(?P<y>\d{4})[-: ]?q(?P<q>[1-4])",
        rf"q(?P<q>[1-4])[-/ ]?{_YEAR}",
        r"(?P<y>\d{4})[- ]?w(?P<w>\d\d?)",
        r"(?P<y>(?:1[7-9]|2[01])\d\d)(?P<m>[01]\d)(?P<d>[0-3]\d)?",
    )
]
# A year as R and statistical offices write it in a header, or a span such as 1990-1995.
_DRESSED_YEAR = re.compile(r"(?:x|y|yr|year|fy)?[ _.]?(\d{4})(?: \[yr\d{4}\]|[-/]\d\d(?:\d\d)?)?")


class Times(NamedTuple):
    """Times as numbers, and how they were read, so that later ones are read alike.

    Attributes:
        values: NaN where a time is missing or unreadable.
        kind: `DATES`, `CLOCK`, `YEARS` or `NUMBERS`.
        day_first: Whether 1/2/2000 is in February.
        pivot: The earliest year that two digits stand for, or 0 if there were none.
        ambiguous: Whether day and month could be swapped.
    """

    values: Vector
    kind: str
    day_first: bool = False
    pivot: int = 0
    ambiguous: bool = False

    @property
    def is_calendar(self) -> bool:
        """Whether these are times beyond doubt."""
        return self.kind != NUMBERS

    @property
    def has_hours(self) -> bool:
        """Whether these are dates with a time of day."""
        return self.kind == DATES and bool(np.any(self.values % 1 > 0))


def read_times(values: NDArray[Any], like: Times | None = None) -> Times | None:
    """Read dates, durations, numbers, or text that stands for those; None if they are none."""
    if values.dtype.kind in "mM":
        origin = np.zeros((), values.dtype)
        return Times((values - origin) / np.timedelta64(1, "D"), DATES)
    if values.dtype.kind in "iuf":
        return _numbers(values.astype(np.float64), like)
    import pandas as pd

    from pymanopt_mc.sampling.dtypes import Holds, as_numbers, holds

    codes, distinct = pd.factorize(values.astype(object))
    series = pd.Series(distinct, dtype=object)
    if not len(series):
        return None
    if (content := holds(series)) is Holds.TIMES:
        kind = CLOCK if pd.api.types.infer_dtype(series) == "time" else DATES
        times: Times | None = Times(as_numbers(series).to_numpy(np.float64), kind)
    elif content in (Holds.NUMBERS, Holds.TEXT):
        times = _text([str(each).strip().lower() for each in distinct], like)
    else:
        return None
    return times and times._replace(values=np.append(times.values, np.nan)[codes])


def as_adjacent_days(values: NDArray[Any], times: Times) -> Times:
    """The dates of rows that also have hours: 01.03 to 07.03 is then a week, not seven months."""
    days = np.unique(np.floor(times.values[~np.isnan(times.values)]))
    if times.kind != DATES or not 1 < len(days) <= len(_MONTHS):
        return times
    other = read_times(values, times._replace(day_first=not times.day_first))
    if other is None or np.isnan(other.values).sum() > np.isnan(times.values).sum():
        return times
    span = np.nanmax(other.values) - np.nanmin(other.values)
    return other if span < len(_MONTHS) < np.ptp(days) else times


def _numbers(values: Vector, like: Times | None) -> Times | None:
    if not len(known := values[np.isfinite(values)]):
        return None
    values, whole = np.where(np.isfinite(values), values, np.nan), (known % 1 == 0).all()
    if known.min() >= _FIRST_YEAR and known.max() <= _LAST_YEAR:
        return Times(values, YEARS)
    for day in (1, 100) if whole else ():
        # As in 198001 and 19800131.
        year, month = known // (100 * day), known // day % 100
        days = known % day if day > 1 else known * 0 + 1
        if all(
            a <= x.min() <= x.max() <= b
            for x, a, b in [(year, 1700, 2199), (month, 1, 12), (days, 1, 31)]
        ):
            parts = values // (100 * day), values // day % 100, values % day + (day == 1)
            return Times(_days(*parts), DATES)
    # Years without their century, which run on from 99 to 00.
    pivot = like.pivot if like else 0
    if not like and whole and known.min() == 0 and known.max() == 99:
        steps = np.diff(known)
        pivot = _pivot(known) if (steps == -99).any() and len(np.unique(known)) < 100 else 0
    return Times(_with_century(values, pivot) if pivot else values, NUMBERS, pivot=pivot)


def _pivot(years: Vector) -> int:
    """The start of the century in which two digits lie closest together, with room before them."""
    years = np.unique(years[~np.isnan(years)])
    holes = np.diff(years, append=years[0] + 100)
    first = int(years[(holes.argmax() + 1) % len(years)])
    return (1900 if first > 35 else 2000) + first - int(holes.max()) // 4


def _with_century(years: Vector, pivot: int) -> Vector:
    return np.where(years < 100, pivot + (years - pivot) % 100, years)


def _days(year: Vector, month: Vector, day: Vector) -> Vector:
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (np.abs(year) < 1e4)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    return np.where(valid, months.astype("M8[D]").astype(np.float64) + day - 1, np.nan)


def _float(text: str | None) -> float:
    try:
        return float(text or "nan")
    except ValueError:
        return np.nan


def _matches(form: re.Pattern[str], texts: list[str]) -> list[re.Match[str] | None] | None:
    sample = texts[:: max(len(texts) // 50, 1)]
    if sum(form.fullmatch(each) is not None for each in sample) < _READABLE * len(sample) - 1:
        return None
    found = [form.fullmatch(each) for each in texts]
    return found if _mostly(np.array([1.0 if each else np.nan for each in found])) else None


def _mostly(values: Vector) -> bool:
    return bool(np.mean(~np.isnan(values)) >= _READABLE)


def _text(texts: list[str], like: Times | None) -> Times | None:
    if _mostly(numbers := np.array([_float(each) for each in texts])):
        return _numbers(numbers, like)
    for form in _FORMS:
        if (found := _matches(form, texts)) and _mostly((times := _dates(found, like)).values):
            return times
    if found := _matches(_DRESSED_YEAR, texts):
        return _numbers(np.array([_float(each and each[1]) for each in found]), like)
    if found := _matches(re.compile(_CLOCK), texts):
        return Times(_clock(found), CLOCK)
    if found := _matches(re.compile(_NAME), texts):
        return Times(_months(found), NUMBERS)
    return None


def _field(found: list[re.Match[str] | None], name: str, default: float) -> Vector:
    if name not in next(filter(None, found)).re.groupindex:
        return np.full(len(found), default)
    return np.array([float(each[name] or default) if each else np.nan for each in found])


def _months(found: list[re.Match[str] | None]) -> Vector:
    return np.array([_MONTHS.index(each["name"]) + 1.0 if each else np.nan for each in found])


def _clock(found: list[re.Match[str] | None]) -> Vector:
    halves = [each and each.groupdict().get("half") for each in found]
    hours, zone = _field(found, "H", 0.0), _field(found, "zone", 0.0)
    hours = np.where([bool(each) for each in halves], hours % 12, hours)
    hours += 12 * np.array([each == "pm" for each in halves]) - zone
    minutes = _field(found, "M", 0.0) - np.copysign(_field(found, "minutes", 0.0), zone)
    return np.asarray((hours + minutes / 60 + _field(found, "S", 0.0) / 3600) / 24)


def _dates(found: list[re.Match[str] | None], like: Times | None) -> Times:
    names, years, pivot = next(filter(None, found)).re.groupindex, _field(found, "y", np.nan), 0
    if (years < 100).any():
        pivot = (like and like.pivot) or _pivot(years[years < 100])
        years = _with_century(years, pivot)
    clock = _clock(found)
    if "a" not in names:
        months = _months(found) if "name" in names else _field(found, "m", 1.0)
        days = _days(years, months + 3 * (_field(found, "q", 1.0) - 1), _field(found, "d", 1.0))
        if "w" in names:
            # ISO's first week holds the 4th of January; day 4 was a Monday.
            days += 3 - (days - 1) % 7 + 7 * (_field(found, "w", 1.0) - 1)
        return Times(days + clock, DATES, pivot=pivot)
    a, b = _field(found, "a", np.nan), _field(found, "b", np.nan)
    readings = _days(years, a, b), _days(years, b, a)
    if like is not None:
        return Times(readings[like.day_first] + clock, DATES, like.day_first, pivot)
    faults = [(np.isnan(each).sum(), _unevenness(each)) for each in readings]
    day_first = bool(faults[1] < faults[0])
    # Two readings that give the same order and even steps differ only in their unit.
    same = not np.diff(np.argsort(readings, kind="stable"), axis=0).any()
    close = faults[0][0] == faults[1][0] and abs(faults[0][1] - faults[1][1]) < 0.2
    return Times(readings[day_first] + clock, DATES, day_first, pivot, close and not same)


def _unevenness(days: Vector) -> float:
    """The log of the distance walked from one date to the next, over what even steps would take."""
    days = days[~np.isnan(days)]
    steps = np.diff(np.unique(days))
    if not len(steps):
        return 0.0
    return float(np.log(np.abs(np.diff(days)).sum() / (np.median(steps) * len(steps))))


def joined(parts: Sequence[Times], roles: Sequence[str]) -> Times:
    """One time from several columns: a date or a year, and then its "month", "hour" and so on."""
    first, found = parts[0], dict(zip(roles, (each.values for each in parts), strict=True))
    if len(parts) == 1:
        return first
    days, one = first.values, np.ones(len(first.values))
    if first.kind != DATES:
        months = found.get("month", 3 * found.get("quarter", one) - 2)
        days = (
            _days(days, months, one) + 7 * (found.get("week", one) - 1) + found.get("day", one) - 1
        )
    clock = found.get("clock", 0) + found.get("hour", 0) / 24 + found.get("minute", 0) / 1440
    return first._replace(values=days + clock, kind=DATES)
