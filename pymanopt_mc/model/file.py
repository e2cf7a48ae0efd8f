"""The model file: an .npz with a JSON header, and no pickle. docs/model-file.md specifies it."""

import json
import os
import zipfile
import zlib
from typing import Any, cast

import numpy as np

from pymanopt_mc.atomic import atomic_write
from pymanopt_mc.errors import TooLargeError, check_count, check_memory
from pymanopt_mc.model.complex import ComplexModel
from pymanopt_mc.model.constrained import Constrained
from pymanopt_mc.model.contract import Model, Stored
from pymanopt_mc.model.label_codes import decode, encode, refuse
from pymanopt_mc.model.nonnegative import NonnegativeModel
from pymanopt_mc.model.pickles import as_stored
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.row_units import RowUnits
from pymanopt_mc.model.series.model import Series
from pymanopt_mc.model.stored import Arrays
from pymanopt_mc.model.table.model import TableModel
from pymanopt_mc.model.version2.file import restored_table
from pymanopt_mc.model.version2.model import BlendedTable
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.sampling.labels import Labels, as_labels

FORMAT, VERSION = "pymanopt_mc model", 3
# Every kind of model beside the linear one.
MODELS: tuple[type[Model], ...] = (
    ComplexModel,
    Constrained,
    NonnegativeModel,
    RowUnits,
    Series,
    TableModel,
    BlendedTable,
)

# `write` does not compress. This leaves room for a file that was compressed afterwards.
_MOST_EXPANSION, _FREE_BYTES = 20, 32 * 2**20

_LABELS = ("row_labels", "column_labels")


def packed(parts: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of a Completion as a header and arrays: what a file or a pickle holds."""
    header, arrays = _stored(parts["_posterior"])
    header |= {"format": FORMAT, "version": VERSION, "standardized": bool(parts["standardized"])}
    header |= {name: str(parts[name]) for name in ("method", "stop_reason")}
    arrays |= {f"history_{name}": column for name, column in parts["history"].items()}
    return header, arrays | {name: parts[name] for name in _LABELS if parts[name] is not None}


def _stored(model: Model | None) -> Stored:
    """A model and those within it. The linear one has the top level, and each other a prefix."""
    if model is None:
        return {"models": []}, {}
    (header, arrays), (own, more) = _stored(model.inner), model.stored()
    if model.kind == Posterior.kind:
        return own | {"models": [{"kind": model.kind}]}, more
    header["models"].append({"kind": model.kind} | own)
    return header, arrays | {f"{model.kind}_{name}": part for name, part in more.items()}


def _restored(header: dict[str, Any], archive: Any) -> Model:
    model: Any = None
    for own in header["models"] if header["version"] > 2 else [{"kind": Posterior.kind}]:
        if own["kind"] == Posterior.kind:
            model = Posterior.restored(model, header, Arrays(archive))
        else:
            known = {each.kind: each for each in MODELS}[own["kind"]]
            model = known.restored(model, own, Arrays(archive, f"{known.kind}_"))
    if "table" in header:
        model = restored_table(model, header["table"], Arrays(archive))
    return cast(Model, model)


def unpickled(state: dict[str, Any]) -> dict[str, Any]:
    """The fields of a Completion, from the state that any release pickled."""
    header, arrays = (state["header"], state["arrays"]) if "header" in state else as_stored(state)
    if header["version"] > VERSION:
        raise _too_new("this pickle", header)
    return _fields(header, arrays)


def write(path: str | os.PathLike[str], parts: dict[str, Any]) -> None:
    """Save the fields of a Completion."""
    header, arrays = packed(parts)
    for name in _LABELS:
        if name in arrays and arrays[name].dtype == object:
            header[name] = [encode(label) for label in arrays.pop(name)]
    arrays["header"] = np.frombuffer(json.dumps(header, default=refuse).encode(), np.uint8)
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
    raise _too_new(name, header)


def _too_new(name: str, header: dict[str, Any]) -> ValueError:
    return ValueError(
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
    posterior = _restored(header, archive)
    fields = {
        name: _labels(header, archive, name, size)
        for name, size in zip(_LABELS, posterior.shape, strict=True)
    }
    prefix = "history_"
    history = {key.removeprefix(prefix): archive[key] for key in archive if key.startswith(prefix)}
    return fields | {
        "_posterior": posterior,
        "method": str(header["method"]),
        "stop_reason": StopReason(header["stop_reason"]),
        "standardized": bool(header["standardized"]),
        "history": {"iteration": history["iteration"]} | history,
    }


def _labels(header: dict[str, Any], archive: Any, name: str, size: int) -> Labels:
    if name in header:
        return as_labels(np.fromiter(map(decode, header[name]), object), name, size)
    return as_labels(archive.get(name), name, size)
