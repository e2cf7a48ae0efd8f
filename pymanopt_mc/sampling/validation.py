"""From a user's arrays to clean, sorted entries, or to an error that names the first offender."""

import textwrap
from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymanopt_mc.errors import (
    MAX_DIMENSION,
    DuplicateError,
    TooLargeError,
    check_memory,
    is_integer,
)
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.sampling.compressed import Compressed
from pymanopt_mc.sampling.interface import Indices
from pymanopt_mc.sampling.labels import Labels, name_of

DUPLICATE_RULES = ("error", "mean", "sum", "last")
# The least that a fit keeps for a row or a column, empty or not: a few padded factors.
_BYTES_PER_ROW = 256
# Characters of an offender that a message shows.
_LONGEST_QUOTE = 80


def holds_complex(data: Any) -> bool:
    """Whether an array, a sparse matrix, a pandas table or nested lists have a complex type."""
    if isinstance(data, (list, tuple)):
        kinds = set(map(type, data))
        is_nested = any(issubclass(kind, (list, tuple, np.ndarray)) for kind in kinds)
        is_flat = any(issubclass(kind, (complex, np.complexfloating)) for kind in kinds)
        return is_flat or (is_nested and any(map(holds_complex, data)))
    types = getattr(data, "dtypes", ()) if hasattr(data, "columns") else [getattr(data, "dtype", 0)]
    return any(isinstance(each, np.dtype) and each.kind == "c" for each in types)


def as_complex(data: Any) -> NDArray[Any]:
    """Convert numbers, with NaN in both parts of whatever is missing."""
    has_masks = isinstance(data, (list, tuple)) and any(map(np.ma.isMaskedArray, data))
    array = np.ma.stack(data) if has_masks else data
    try:
        numbers = np.where(np.ma.getmask(array), np.nan, np.asarray(array, complex))
    except (TypeError, ValueError) as error:
        raise ValueError(f"values must be complex numbers, with NaN in the gaps: {error}") from None
    return np.where(np.isnan(numbers), complex(np.nan, np.nan), numbers)


def complex_parts(values: Any) -> tuple[Any, Vector | None]:
    """The real and the imaginary parts, or real values as they are with None."""
    if not holds_complex(values):
        return values, None
    numbers = as_complex(values)
    return numbers.real.copy(), numbers.imag.copy()


def as_floats(data: Any, name: str) -> NDArray[np.float64]:
    """Convert numbers of any type, with NaN for whatever is masked, None or NA."""
    if isinstance(data, (list, tuple)):
        data = _from_sequence(data, name)
    array = np.asarray(data)
    if array.dtype.kind == "c" and array.size:
        first = int(np.argmax(array.imag != 0))
        raise ValueError(f"{name} must be real, but {_describe(array, first)} is complex")
    if array.dtype.kind not in "biuf":
        return _from_objects(array, np.ma.getmask(data), name)
    with np.errstate(over="ignore"):
        floats = array.astype(np.float64, copy=False)
    return np.where(data.mask, np.nan, floats) if np.ma.isMaskedArray(data) else floats


def _from_sequence(items: Sequence[Any], name: str) -> NDArray[Any]:
    """NumPy alone would drop the masks of rows, and make text of all numbers beside a text."""
    has_masks = any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, items)))
    try:
        array = np.ma.stack(items) if has_masks else np.asarray(items)
    except ValueError:
        odd = next((i for i, row in enumerate(items) if _length(row) != _length(items[0])), None)
        if odd is None:
            raise
        raise ValueError(
            f"{name}: rows differ in length; row 0 has {_length(items[0])} and "
            f"row {odd} has {_length(items[odd])}"
        ) from None
    return np.array(items, dtype=object) if array.dtype.kind in "US" else array


def _length(row: Any) -> int | None:
    return len(row) if isinstance(row, Sized) and np.iterable(row) else None


def _from_objects(array: NDArray[Any], masked: Any, name: str) -> NDArray[np.float64]:
    import pandas as pd

    places = np.flatnonzero(~(pd.isna(array.ravel()) | np.ravel(masked)))
    items, floats = array.ravel()[places], np.full(array.shape, np.nan)
    if set(map(type, items)) <= {float, bool}:
        floats.flat[places] = items.astype(np.float64) if len(items) else 0.0
        return floats
    for place, item in zip(places, items, strict=True):
        try:
            # `float` would parse text, and drop a unit or an imaginary part.
            if isinstance(item, (str, bytes, np.complexfloating, np.datetime64, np.timedelta64)):
                raise TypeError
            floats.flat[place] = float(item)
        except (TypeError, ValueError, OverflowError) as error:
            fault = "too large" if isinstance(error, OverflowError) else "not a number"
            fault = "complex" if isinstance(item, (complex, np.complexfloating)) else fault
            raise ValueError(
                f"{name} must be real numbers, but {_describe(array, int(place))} is {fault}"
            ) from None
    return floats


def _describe(array: NDArray[Any], flat: int) -> str:
    place = tuple(int(i) for i in np.unravel_index(flat, array.shape))
    item = textwrap.shorten(repr(name_of(array.flat[flat])), _LONGEST_QUOTE, placeholder="…")
    return f"entry {place[0] if len(place) == 1 else place}, {item}," if place else item


def as_positions(data: ArrayLike, name: str, size: int | None = None) -> Indices:
    """Convert whole numbers that index an axis of `size`, if that is known."""
    array = np.asarray(data)
    if array.dtype.kind == "b":
        raise ValueError(f"{name} must be integer positions, not a mask; np.nonzero converts one")
    if array.dtype.kind not in "iu" or np.ma.isMaskedArray(data):
        try:
            array = as_floats(data, name)
        except ValueError as error:
            raise ValueError(
                f"{error}; labels need data that have them, as from Observations.from_frame"
            ) from None
        if (bad := ~np.isfinite(array) | (array != np.floor(array))).any():
            first = int(bad.argmax())
            fault = "fractional" if np.isfinite(array.flat[first]) else "not finite"
            raise ValueError(
                f"{name} must be integer positions, but {_describe(array, first)} is {fault}"
            )
    if array.size and array.min() < 0:
        raise ValueError(f"{name}: {_describe(array, int((array < 0).argmax()))} is negative")
    if array.size and size is not None and int(array.max()) >= size:
        offender = _describe(array, int((array >= size).argmax()))
        raise ValueError(f"{name}: {offender} is out of range for {size} {name}")
    if array.size and int(array.max()) >= MAX_DIMENSION:
        raise TooLargeError(
            f"{name}: {_describe(array, int(array.argmax()))} asks for {int(array.max()) + 1:,} "
            f"{name}, and the limit is {MAX_DIMENSION:,}. If these are labels, use "
            "Observations.from_frame."
        )
    return array.astype(np.int32, copy=False)


def as_shape(shape: Any) -> tuple[int, int]:
    """Check a shape, and that so many rows and columns fit in memory."""
    sizes = tuple(shape) if np.iterable(shape) else ()
    if len(sizes) != 2 or not all(is_integer(size) and size > 0 for size in sizes):
        raise ValueError(f"shape must be two positive integers, not {shape!r}")
    m, n = int(sizes[0]), int(sizes[1])
    what = f"a matrix of {m:,} rows and {n:,} columns"
    if max(m, n) > MAX_DIMENSION:
        raise TooLargeError(f"{what} exceeds the limit of {MAX_DIMENSION:,} on each")
    check_memory(_BYTES_PER_ROW * (m + n), what)
    return m, n


def _in_order(rows: Indices, columns: Indices) -> bool:
    """Whether the cells are distinct, and sorted by row and then by column."""
    steps = rows[1:] > rows[:-1]
    steps |= columns[1:] > columns[:-1]
    return bool(steps.all() and (rows[1:] >= rows[:-1]).all())


def _merged(entries: Compressed, rule: str) -> Compressed:
    """One entry for each cell: the last, the mean or the sum."""
    lasts = ~entries.repeats()
    merged, (values, weights) = entries.select(lasts), entries.numbers()
    if rule == "last":
        return merged
    counts = np.diff(np.flatnonzero(lasts), prepend=-1)

    def total(numbers: Vector) -> Vector:
        return np.add.reduceat(numbers, np.cumsum(counts) - counts)

    def mean(numbers: Vector) -> Vector:
        return np.asarray(total(numbers) / counts)

    if rule == "sum":
        with np.errstate(over="ignore"):
            sums = total(values if weights is None else values * (weights > 0))
        if np.isinf(sums).any():
            raise ValueError("values must be finite, but the sum of a repeated cell is infinite")
        return merged.with_values(sums, None if weights is None else mean(weights))
    if weights is None:
        return merged.with_values(mean(values), None)
    # A cell's mean is weighted, and so that equal weights change nothing, so is its weight.
    weight = mean(weights)
    value = np.divide(mean(weights * values), weight, out=mean(values), where=weight > 0)
    return merged.with_values(value, weight)


def compress(
    rows: Indices,
    columns: Indices,
    values: Vector,
    weights: Vector | None,
    shape: tuple[int, int],
    duplicates: str,
    labels: tuple[Labels, Labels],
) -> Compressed:
    """Check the numbers, drop the missing ones, settle repeated cells, and sort."""

    def cell(e: int) -> tuple[object, object]:
        row, column = (
            int(i) if names is None else name_of(names[i])
            for i, names in zip((rows[e], columns[e]), labels, strict=True)
        )
        return row, column

    if (infinite := np.isinf(values)).any():
        e = int(infinite.argmax())
        raise ValueError(
            f"values must be finite, but entry {e}, in cell {cell(e)}, is infinite ({values[e]}); "
            "write NaN for a missing value"
        )
    present = ~np.isnan(values)
    if weights is not None and (bad := present & ~((weights >= 0) & (weights < np.inf))).any():
        e = int(bad.argmax())
        raise ValueError(
            f"weights must be finite and not negative, but entry {e}, in cell {cell(e)}, "
            f"has weight {weights[e]}"
        )
    kept: Any = slice(None) if present.all() else np.flatnonzero(present)
    cells = rows[kept], columns[kept]
    numbers = values[kept], None if weights is None else weights[kept]
    if _in_order(*cells):
        return Compressed.from_sorted(shape, *cells, *numbers)
    entries = Compressed.from_unsorted(shape, *cells, *numbers)
    if not (repeated := np.flatnonzero(entries.repeats())).size:
        return entries
    if duplicates != "error":
        return _merged(entries, duplicates)
    places = np.flatnonzero(present).astype(np.float64)
    order = Compressed.from_unsorted(shape, *cells, places, None).values
    earliest = repeated[order[repeated + 1].argmin()]
    first, second = int(order[earliest]), int(order[earliest + 1])
    raise DuplicateError(*cell(first), first, second)
