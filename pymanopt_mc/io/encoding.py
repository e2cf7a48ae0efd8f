"""From text in any encoding to UTF-8."""

import codecs
import re

from pymanopt_mc.errors import DataWarning, warn
from pymanopt_mc.io.options import Options

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 932, 949, 950)]
_CODE_PAGES.append("gb18030")
# Enough text to tell code pages apart, and to tell text from binary data.
_SAMPLE = 2**16
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


def to_utf8(data: bytes, name: str, options: Options) -> tuple[bytes, str, bool]:
    """Return the text as UTF-8, the encoding it had, and whether it had a byte-order mark."""
    marked = next((code for code in _MARKED if data.startswith("\ufeff".encode(code))), None)
    if marked:
        data = data.removeprefix("\ufeff".encode(marked))
    is_ascii = data.isascii()
    encoding = marked or _declared(options) or _detect(data, is_ascii, name, options)
    if not (encoding == "utf-8" and is_ascii):
        try:
            data = data.decode(encoding).encode()
        except UnicodeDecodeError as error:
            line = data[: error.start].count(b"\n") + 1
            raise ValueError(
                f"{name}, line {line}: byte 0x{data[error.start]:02x} is not {encoding} text. "
                f"Correct it, or name the encoding with {options.spell('encoding')}."
            ) from None
    # Fixed-width exports pad with NUL, and DOS ends a file with Ctrl-Z.
    return data.replace(b"\0", b"").removesuffix(b"\x1a"), encoding, bool(marked)


def _declared(options: Options) -> str | None:
    if options.encoding is None:
        return None
    try:
        "".encode(options.encoding)
        return codecs.lookup(options.encoding).name.removesuffix("-sig")
    except LookupError:
        raise ValueError(
            f"unknown encoding {options.encoding!r}; try utf-8, utf-16 or cp1252"
        ) from None


def _detect(data: bytes, is_ascii: bool, name: str, options: Options) -> str:
    sample = data[:_SAMPLE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(_CONTROL.findall(sample)) > len(sample) / 100:
        raise ValueError(f"{name} is not text, xlsx, Parquet, Matrix Market, .npy or sparse .npz")
    if is_ascii:
        return "utf-8"
    try:
        data.decode()
    except UnicodeDecodeError as error:
        start = data.rfind(b"\n", 0, error.start) + 1
        return _guess(data[max(start - _SAMPLE, 0) : error.start + _SAMPLE], name, options)
    return "utf-8"


def _guess(sample: bytes, name: str, options: Options) -> str:
    """Choose a code page from the cells that are not ASCII, and say so: it is only a guess."""
    from charset_normalizer import from_bytes

    cells = [cell for cell in re.split(rb'[,;\t\r\n"]', sample) if not cell.isascii()]
    words = b" ".join(cells)
    as_utf8 = words.decode(errors="replace")
    broken = as_utf8.count("\ufffd")
    if sum(not letter.isascii() for letter in as_utf8) >= 2 * broken:
        return "utf-8"  # with stray bytes, which decoding will point out
    # A detector needs more than a few names. In Western text, accented letters are sparse.
    dense = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", words))) > broken / 4
    if not dense and not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[a-z][\xb3\xb9][a-z]", words):
        encoding = "cp1252"
    elif match := from_bytes(words, cp_isolation=_CODE_PAGES).best():
        encoding = match.encoding
    else:
        return "utf-8"
    example = cells[0].decode(encoding, errors="replace")[:40]
    warn(
        f"{name} is not UTF-8 and was read as {encoding}, which gives {example!r}. "
        f"If that is wrong, name the encoding with {options.spell('encoding')}.",
        DataWarning,
    )
    return encoding
