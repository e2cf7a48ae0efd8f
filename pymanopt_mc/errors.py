"""Warnings, errors and the checks of arguments that every layer shares."""

import importlib
import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

# Positions are stored in 32 bits, and every row costs memory even when it is empty.
MAX_DIMENSION = 2**31 - 1
# Assumed where the system does not tell its memory.
_FALLBACK_MEMORY = 64 * 2**30
# A container is killed, with no message, at a limit that may lie far below its host's memory.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class ConvergenceWarning(UserWarning):
    """A fit stopped before it had converged."""


class DataWarning(UserWarning):
    """The data do not determine all that was asked of them, or a file may have been misread."""


class DuplicateError(ValueError):
    """Input entries `first` and `second` both give the cell (`row`, `column`)."""

    def __init__(self, row: object, column: object, first: int, second: int) -> None:
        super().__init__(row, column, first, second)
        self.row, self.column, self.first, self.second = row, column, first, second

    def __str__(self) -> str:
        return (
            f"cell ({self.row!r}, {self.column!r}) is given twice, by entries {self.first} and "
            f'{self.second}. Pass duplicates="mean" or duplicates="last". For counts, '
            'pass duplicates="sum".'
        )


class OptionError(TypeError, ValueError):
    """An option that the chosen method does not have."""


class TooLargeError(MemoryError, ValueError):
    """A request that is refused because it cannot fit in memory."""


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """A count with its noun, for a message: "1 row", "2,000 rows"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


_silenced: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Withhold some of this package's warnings, in this thread alone."""
    token = _silenced.set(categories)
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first caller outside this package."""
    if issubclass(category, _silenced.get()):
        return
    package = str(Path(__file__).parent) + os.sep
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, from the extra pymanopt-mc[{extra}]; in a clone of the project, "
            f'run: pip install ".[{extra}]"'
        ) from error


@cache
def _memory() -> int:
    """The bytes that this process may use."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = _FALLBACK_MEMORY
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    return memory


def check_memory(n_bytes: float, what: str) -> None:
    """Refuse at once what would exceed the machine's memory."""
    if n_bytes > (memory := _memory()):
        raise TooLargeError(
            f"{what} needs {n_bytes / 2**30:,.1f} GiB, "
            f"but this machine has {memory / 2**30:,.1f} GiB of memory"
        )


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse an option's value that is not among its choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def is_integer(value: object) -> bool:
    """Whether a value is a Python or NumPy integer, and no bool."""
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int = 0) -> int:
    """Return a value that must be an integer of at least `least`."""
    if not is_integer(value) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def check_number(name: str, value: Any, most: float = float("inf")) -> float:
    """Return a value that must be a finite number from 0 to `most`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 <= value <= most and value < float("inf")):
        bounds = f"from 0 to {most:g}" if most < float("inf") else "that is finite and not negative"
        raise ValueError(f"{name} must be a number {bounds}, not {value!r}")
    return float(value)


def check_rank(rank: Any, shape: tuple[int, int]) -> int:
    """Return a rank that must suit the shape."""
    if not is_integer(rank) or not 1 <= rank <= min(shape):
        raise ValueError(
            f"rank must be an integer from 1 to {min(shape)} for a matrix of shape "
            f"{shape}, not {rank!r}"
        )
    return int(rank)
