"""The bytes of a file or of standard input, decompressed within limits."""

import gzip
import io
import os
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO

from pymanopt_mc.io.options import FREE_BYTES, MAX_BYTES, MAX_EXPANSION

_BLOCK = 2**24
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file; save it as xlsx or CSV",
    b"MATLAB ": "a MATLAB file; load it with scipy.io.loadmat, or save it as CSV",
    b"\x89HDF": "an HDF5 file; save the table as CSV or Parquet",
    b"%PDF-": "a PDF file; save the table as CSV",
    b"BZh91AY": "compressed with bzip2; decompress it first",
    b"\xfd7zXZ": "compressed with xz; decompress it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it first",
}
_SIGNATURES = {b"PAR1\x15": "parquet", b"\x93NUMPY": "npy", b"%%matrixmarket": "mtx"}


def load(path: str | os.PathLike[str]) -> tuple[str, str, bytes]:
    """Return a name for messages, the format that the content shows, and the content."""
    name = os.fspath(path)
    if name == "-":
        name = "standard input"
        data = _read_within(sys.stdin.buffer, MAX_BYTES, name)
    else:
        with open(os.path.expanduser(name), "rb") as file:
            size = os.fstat(file.fileno()).st_size
            _check_size(size, MAX_BYTES, name)
            data = file.read() if size else _read_within(file, MAX_BYTES, name)

    limit = min(MAX_BYTES, max(FREE_BYTES, MAX_EXPANSION * len(data)))
    if data.startswith(b"\x1f\x8b"):
        with parsing(name, "gzip"), gzip.open(io.BytesIO(data)) as stream:
            data = _read_within(stream, limit, name)
    # One archive may hold another: a zipped workbook.
    for _ in range(2):
        if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            kind, data = _unzip(data, limit, name)
            if kind:
                return name, kind, data
    return name, _format(data, name), data


class RefusalError(ValueError):
    """A refusal that is already worded for the user."""


@contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    """Word whatever a library raises on a damaged file; each has its own set of errors."""
    try:
        yield
    except (RefusalError, ImportError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0] or type(error).__name__
        raise ValueError(f"{name} cannot be read as {kind}: {cause}") from error


def _unzip(data: bytes, limit: int, name: str) -> tuple[str | None, bytes]:
    """Recognise a format that is itself an archive, or else take out the one table."""
    with parsing(name, "a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), limit, name)
        members = archive.namelist()
        if "xl/workbook.xml" in members:
            return "xlsx", data
        if "format.npy" in members and "shape.npy" in members:
            return "npz", data
        if "content.xml" in members:
            raise RefusalError(f"{name} is an OpenDocument file; save it as xlsx or CSV")
        tables = [member for member in members if not _is_packaging(member)]
        if len(tables) != 1:
            raise RefusalError(
                f"{name} holds {len(tables)} files ({', '.join(tables[:5])}), not one table. "
                "Unpack it and name the table."
            )
        with archive.open(tables[0]) as stream:
            return None, _read_within(stream, limit, name)


def _is_packaging(member: str) -> bool:
    base = PurePosixPath(member).name.lower()
    return member.endswith("/") or base.startswith((".", "readme", "license", "licence"))


def _format(data: bytes, name: str) -> str:
    for signature, what in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise ValueError(f"{name} is {what}")
    if data[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError(f"{name} is a tar archive; unpack it and name the table")
    opening = data[:32].removeprefix(b"\xef\xbb\xbf").lower()
    return next((k for s, k in _SIGNATURES.items() if opening.startswith(s.lower())), "text")


def _read_within(stream: IO[bytes] | gzip.GzipFile, limit: int, name: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        content.write(block)
        _check_size(content.tell(), limit, name)
    return content.getvalue()


def _check_size(size: int, limit: int, name: str) -> None:
    if size > limit:
        way_out = "Decompress it first" if limit < MAX_BYTES else "Use Dask on Parquet parts"
        raise RefusalError(
            f"{name} holds more than the limit of {limit / 2**20:,.0f} MiB. {way_out}."
        )
