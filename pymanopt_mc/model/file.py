"""The model file: an .npz with a JSON header, and no pickle. docs/model-file.md specifies it."""

import datetime
import decimal
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.atomic import atomic_write
from pymanopt_mc.errors import TooLargeError, check_count, check_memory, check_number
from pymanopt_mc.model.posterior import Factor, Posterior, Prior
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.sampling.labels import Labels, as_labels

FORMAT, VERSION = "pymanopt_mc model", 1

# `write` does not compress. This leaves room for a file that was compressed afterwards.
_MOST_EXPANSION, _FREE_BYTES = 20, 32 * 2**20

_SIDES = ("row", "column")
_SCALARS = {"noise_variance": float, "mean_weight": float, "offsets": int}


def write(path: str | os.PathLike[str], parts: dict[str, Any]) -> None:
    """Save the fields of a Completion."""
    posterior: Posterior = parts["_posterior"]
    header = {"format": FORMAT, "version": VERSION}
    header |= {name: parts[name] for name in ("method", "stop_reason")}
    header["standardized"] = bool(parts["standardized"])
    header |= {name: kind(getattr(posterior, name)) for name, kind in _SCALARS.items()}
    arrays: dict[str, Any] = {"units": posterior.units, "column_noise": posterior.column_noise}
    arrays |= {f"history_{name}": column for name, column in parts["history"].items()}
    for side, factor in zip(_SIDES, (posterior.rows, posterior.columns), strict=True):
        arrays |= {f"{side}_mean": factor.mean, f"{side}_covariance": factor.covariance}
        arrays[f"{side}_prior"] = np.array(factor.prior)
        labels = parts[f"{side}_labels"]
        if labels is not None and labels.dtype == object:
            header[f"{side}_labels"] = [_encode(label) for label in labels]
        elif labels is not None:
            arrays[f"{side}_labels"] = labels
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path) as stream:
        np.savez(stream, **arrays)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Load the fields of a Completion."""
    name = os.fspath(path)
    with open(path, "rb") as stream:
        if stream.read(2) != b"PK":
            raise ValueError(f"{name} is not a pymanopt_mc model file")
        stream.seek(0)
        try:
            with np.load(stream, allow_pickle=False) as archive:
                _check_size(name, archive.zip, os.fstat(stream.fileno()).st_size)
                # This finds a damaged name too, which would pass for an absent array.
                if broken := archive.zip.testzip():
                    raise ValueError(f"its part {broken} fails its checksum")
                header: Any = "header" in archive and json.loads(archive["header"].tobytes())
                ours = isinstance(header, dict) and header.get("format") == FORMAT
                if ours and check_count("its version", header["version"], 1) <= VERSION:
                    return _fields(header, archive)
        except TooLargeError:
            raise
        except _DAMAGE as error:
            raise ValueError(
                f"{name} is truncated or damaged, or not a model file: {error}"
            ) from None
    if not ours:
        raise ValueError(f"{name} is not a pymanopt_mc model file")
    raise ValueError(
        f"{name} has model format version {header['version']}, and this release reads up to "
        f"version {VERSION}; it needs a newer pymanopt-mc"
    )


def _check_size(name: str, archive: zipfile.ZipFile, size: int) -> None:
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > (limit := max(_FREE_BYTES, _MOST_EXPANSION * size)):
        raise TooLargeError(
            f"{name} expands to {unpacked / 2**20:,.0f} MiB, past the limit of "
            f"{limit / 2**20:,.0f} MiB for a model file of its size. Store it without compression."
        )
    check_memory(unpacked, f"the model in {name}")


# What zipfile, NumPy, json and the checks below raise on a broken archive.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, MemoryError, RuntimeError,
    ArithmeticError, AttributeError, LookupError, TypeError, ValueError,
)  # fmt: skip


def _fields(header: dict[str, Any], archive: Any) -> dict[str, Any]:
    def numbers(name: str, *shapes: tuple[int, ...]) -> NDArray[np.float64]:
        array: NDArray[np.float64] = archive[name].astype(np.float64)
        if (shapes and array.shape not in shapes) or not np.isfinite(array).all():
            raise ValueError(f"its array {name} has a wrong shape or a number that is not finite")
        return array

    fields: dict[str, Any] = {}
    factors, k = [], archive["row_prior"].shape[1]
    for side in _SIDES:
        size = len(mean := numbers(f"{side}_mean"))
        if mean.shape != (size, k) or size < 2:
            raise ValueError(f"its array {side}_mean has a wrong shape")
        covariance = numbers(f"{side}_covariance", (size, k), (size, k * (k + 1) // 2))
        factors.append(Factor(mean, covariance, Prior(*numbers(f"{side}_prior", (2, k)))))
        fields[f"{side}_labels"] = _labels(header, archive, f"{side}_labels", size - 1)
    units, noise = numbers("units", (size,)), numbers("column_noise", (size,))
    variance, weight = (check_number(key, header[key]) for key in ("noise_variance", "mean_weight"))
    offsets = check_count("offsets", header["offsets"])
    if offsets > k or not weight or min(units.min(), noise.min()) < 0:
        raise ValueError("its offsets, mean_weight, units or column_noise are out of range")
    prefix = "history_"
    history = {key.removeprefix(prefix): archive[key] for key in archive if key.startswith(prefix)}
    return fields | {
        "_posterior": Posterior(factors[0], factors[1], units, noise, variance, weight, offsets),
        "method": str(header["method"]),
        "stop_reason": StopReason(header["stop_reason"]),
        "standardized": bool(header["standardized"]),
        "history": {"iteration": history["iteration"]} | history,
    }


def _labels(header: dict[str, Any], archive: Any, name: str, size: int) -> Labels:
    if name in header:
        return as_labels(np.fromiter(map(_decode, header[name]), object), name, size)
    return as_labels(archive.get(name), name, size)


def _pandas() -> Any:
    import pandas as pd

    return pd


def _timestamp(text: str, zone: str | None) -> Any:
    moment = _pandas().Timestamp(text)
    return moment if zone is None else moment.tz_convert(zone)


def _zone_name(zone: datetime.tzinfo | None) -> str | None:
    """The IANA name of a zone from zoneinfo, pytz (which pandas 2 uses) or dateutil."""
    path = getattr(zone, "_filename", "").partition("zoneinfo/")[2]
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or path or None


# Labels that JSON lacks are stored as [tag, arguments...]; this makes them again.
_DECODERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *items: tuple(map(_decode, items)),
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
    "interval": lambda a, b, closed: _pandas().Interval(_decode(a), _decode(b), closed),
}


def _decode(stored: Any) -> Any:
    return _DECODERS[stored[0]](*stored[1:]) if isinstance(stored, list) else stored


def _encode(label: Any) -> Any:
    if label is None or isinstance(label, (str, int)):
        return label
    pd = _pandas()
    match label:
        case _ if label is pd.NA:
            return ["na"]
        case float():
            return label if np.isfinite(label) else ["float", str(label)]
        case tuple():
            return ["tuple", *map(_encode, label)]
        case bytes():
            return ["bytes", label.hex()]
        case decimal.Decimal() | uuid.UUID():
            return [type(label).__name__.lower(), str(label)]
        case datetime.datetime() | np.datetime64():
            moment = pd.Timestamp(label)
            return ["timestamp", moment.isoformat(), _zone_name(moment.tzinfo)]
        case datetime.date() | datetime.time():
            return [type(label).__name__, label.isoformat()]
        case datetime.timedelta() | np.timedelta64():
            return ["timedelta", pd.Timedelta(label).isoformat()]
        case pd.Period():
            return ["period", label.ordinal, label.freqstr]
        case pd.Interval():
            return ["interval", _encode(label.left), _encode(label.right), label.closed]
        case np.integer() | np.bool_() | np.floating() if label.itemsize <= 8:
            return _encode(label.item())
    raise ValueError(
        f"the label {label!r}, of type {type(label).__name__}, cannot be saved; "
        "convert the labels to text or numbers before the fit"
    )
