"""Labels as JSON values, for the model file's header."""

import datetime
import decimal
import re
import uuid
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np


def _pandas() -> Any:
    import pandas as pd

    return pd


def _timestamp(text: str, zone: str | None) -> Any:
    # pandas does not parse the offsets of old local times, which have seconds.
    is_old = re.search(r"[-+]\d\d:\d\d:[\d.]+$", text)
    moment = _pandas().Timestamp(datetime.datetime.fromisoformat(text) if is_old else text)
    return moment if zone is None else moment.tz_convert(zone)


def _zone_name(zone: datetime.tzinfo | None) -> str | None:
    """The IANA name of a zone from zoneinfo, pytz (which pandas 2 uses) or dateutil."""
    path = getattr(zone, "_filename", "").partition("zoneinfo/")[2]
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or path or None


# Labels that JSON lacks are stored as [tag, arguments...]; this makes them again.
_DECODERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: tuple(map(decode, items)),
    "object": lambda label: label,
    "float": float,
    "na": lambda: _pandas().NA,
    "bytes": bytes.fromhex,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timestamp": _timestamp,
    "timedelta": lambda text: _pandas().Timedelta(text),
    "period": lambda ordinal, frequency: _pandas().Period(ordinal=ordinal, freq=frequency),
    "interval": lambda a, b, closed: _pandas().Interval(decode(a), decode(b), closed),
}


def decode(stored: Any) -> Any:
    """The inverse of `encode`."""
    return _DECODERS[stored[0]](*stored[1:]) if isinstance(stored, list) else stored


def encode(label: Any) -> Any:
    """A label as a JSON value. One of an unknown type stays as it is, which only a pickle takes."""
    if label is None or isinstance(label, (str, int)):
        return label
    pd = _pandas()
    match label:
        case _ if label is pd.NA:
            return ["na"]
        case float():
            return label if np.isfinite(label) else ["float", str(label)]
        case tuple():
            return ["tuple", *map(encode, label)]
        case bytes():
            return ["bytes", label.hex()]
        case decimal.Decimal() | uuid.UUID():
            return [type(label).__name__.lower(), str(label)]
        case datetime.datetime() | np.datetime64():
            moment = pd.Timestamp(label)
            if zone := _zone_name(moment.tzinfo):
                moment = moment.tz_convert("UTC")
            return ["timestamp", moment.isoformat(), zone]
        case datetime.date() | datetime.time():
            return [type(label).__name__, label.isoformat()]
        case datetime.timedelta() | np.timedelta64():
            return ["timedelta", pd.Timedelta(label).isoformat()]
        case pd.Period():
            return ["period", label.ordinal, label.freqstr]
        case pd.Interval():
            return ["interval", encode(label.left), encode(label.right), label.closed]
        case np.integer() | np.bool_() | np.floating() if label.itemsize <= 8:
            return encode(label.item())
    return ["object", label]


def refuse(label: Any) -> NoReturn:
    """What `json.dumps` is to do with a label that has no code."""
    raise ValueError(
        f"the label {label!r}, of type {type(label).__name__}, cannot be saved; "
        "convert the labels to text or numbers before the fit"
    )
