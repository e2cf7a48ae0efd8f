"""The observed entries of a matrix."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import check_choice, check_number, counted
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.randomness import RandomState, generator
from pymanopt_mc.sampling.complex import ComplexSampling
from pymanopt_mc.sampling.compressed import Compressed
from pymanopt_mc.sampling.frames import labels_of, to_pandas
from pymanopt_mc.sampling.interface import Indices, Sampling
from pymanopt_mc.sampling.labels import Key, Labels, Numbering, as_labels, combined, factorize
from pymanopt_mc.sampling.local import LocalSampling
from pymanopt_mc.sampling.validation import (
    DUPLICATE_RULES,
    as_floats,
    as_positions,
    as_shape,
    complex_parts,
    compress,
)

if TYPE_CHECKING:
    from collections.abc import Hashable

NOTHING_OBSERVED = "nothing is observed: there are no entries, or all are NaN or have weight zero"
_CACHED = ("rows", "columns", "_in_order", "_sampling")


class ObservedData(ABC):
    """What observations offer, whether they lie in this process or on a cluster.

    Attributes:
        shape: The number of rows and of columns, empty ones included.
        row_labels: One label for each row, or None if rows go by position.
        column_labels: The same for columns.
    """

    shape: tuple[int, int]
    row_labels: Labels
    column_labels: Labels
    # Whether the shape is only the least that holds the entries, so that a larger one suits too.
    _shape_is_inferred = False
    # Whether the matrix is complex.
    _is_complex = False
    _row_keys: tuple[Key, ...] = ()

    @abstractmethod
    def __len__(self) -> int:
        """The number of entries."""

    @property
    @abstractmethod
    def _sampling(self) -> Sampling:
        """The operations on the entries of positive weight."""

    @abstractmethod
    def _split(self, count: int, seed: int) -> tuple[Self, Self]:
        """Part all other entries from the `count` whose `cell_hash` is least."""

    def split(self, fraction: float, *, random_state: RandomState = 0) -> tuple[Self, Self]:
        """Hold out a random fraction of the entries.

        Args:
            fraction: The fraction to hold out, between 0 and 1. A thin row may lose all it has.
            random_state: The seed. It picks the same cells in whatever order they were given.

        Returns:
            The training and the held-out entries. Both keep the shape and the labels.

        Raises:
            ValueError: If either part would be empty.

        Example:
            >>> train, test = mc.as_observations(np.ones((5, 4))).split(0.2)
            >>> len(train), len(test)
            (16, 4)
        """
        count = round(check_number("the fraction to hold out", fraction, 1) * len(self))
        if not 0 < count < len(self):
            raise ValueError(
                f"holding out a fraction of {fraction:g} of {len(self)} entries leaves a part empty"
            )
        return self._split(count, int(generator(random_state, "split").integers(2**63)))

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("shape", "row_labels", "column_labels") and name in vars(self):
            raise AttributeError(
                f"{name} is read-only; to change it, build new observations, as in Observations("
                f"data.rows, data.columns, data.values, weights=data.weights, {name}=...)"
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        m, n = self.shape
        labelled = self.row_labels is not None or self.column_labels is not None
        return (
            f"<{type(self).__name__}: {m:,} × {n:,}, {counted(len(self), 'entry', 'entries')} "
            f"({100 * len(self) / (m * n):.3g}% observed){', labelled' * labelled}>"
        )


def cell_hash(rows: Indices, columns: Indices, seed: int) -> NDArray[np.uint64]:
    """A distinct random number for each cell, the same wherever the cell is stored.

    It is the SplitMix64 finaliser, a bijection, of the cell's position plus the seed.
    """
    numbers = rows.astype(np.uint64)
    numbers <<= 32
    numbers |= columns.astype(np.uint32)
    numbers += np.uint64(seed)
    for shift, multiplier in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        numbers ^= numbers >> shift
        numbers *= np.uint64(multiplier)
    return numbers


def positive_part(entries: Compressed) -> Compressed:
    """Leave out the entries of weight zero, which say nothing."""
    weights = entries.numbers()[1]
    return entries if weights is None or weights.all() else entries.select(weights > 0)


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


class Observations(ObservedData):
    """The observed entries of a matrix, sorted by row and then by column.

    Args:
        rows: The row of each entry, counted from 0.
        columns: The column of each entry.
        values: The value of each entry, real or complex. NaN is missing; zero is an observation.
        shape: The matrix's shape; by default, the least that holds the entries.
        weights: What multiplies each entry's squared residual; the inverse of its noise variance
            is the natural choice. An entry of weight 0 takes no part in a fit.
        duplicates: What to do with a cell that is given twice. "error" refuses it, "mean" takes
            the weighted mean, "sum" adds the values, as for clicks, and "last" keeps the last one
            that is not missing. Under "mean" and "sum" the cell has the mean of the weights.
        row_labels: A name for each row, by which a completion is then asked.
        column_labels: A name for each column.

    Attributes:
        shape: The number of rows and of columns, empty ones included.
        row_labels: An array with a label for each row, or None if rows go by position.
        column_labels: The same for columns.

    Raises:
        ValueError: For an infinite value, a weight that is negative or not finite, a position that
            is negative, fractional or out of range, lengths that differ, or no entries at all. The
            message names the first offender.

    Example:
        >>> clicks = mc.Observations([0, 0, 1], [2, 2, 0], [1, 1, 1], duplicates="sum")
        >>> clicks.shape, clicks.values
        ((2, 3), array([2., 1.]))
    """

    # Beside `_entries`, which then hold the real parts.
    _imaginary: Compressed | None = None

    def __init__(
        self,
        rows: ArrayLike,
        columns: ArrayLike,
        values: ArrayLike,
        shape: tuple[int, int] | None = None,
        *,
        weights: ArrayLike | None = None,
        duplicates: str = "error",
        row_labels: Any = None,
        column_labels: Any = None,
    ) -> None:
        self._read(rows, columns, values, shape, weights, duplicates, row_labels, column_labels)
        if self._is_empty:
            raise ValueError(NOTHING_OBSERVED)

    def _read(
        self,
        rows: ArrayLike,
        columns: ArrayLike,
        values: ArrayLike,
        shape: tuple[int, int] | None,
        weights: ArrayLike | None = None,
        duplicates: str = "error",
        row_labels: Any = None,
        column_labels: Any = None,
    ) -> None:
        check_choice("duplicates", duplicates, DUPLICATE_RULES)
        m, n = (None, None) if shape is None else as_shape(shape)
        i, j = as_positions(rows, "rows", m), as_positions(columns, "columns", n)
        values, imaginary = complex_parts(values)
        a = as_floats(values, "values")
        w = None if weights is None else as_floats(weights, "weights")
        arrays = {"rows": i, "columns": j, "values": a} | ({} if w is None else {"weights": w})
        if any(array.shape != (a.size,) for array in arrays.values()):
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise ValueError(f"the arrays must be flat and of one length, but have shapes {shapes}")
        self.shape = as_shape(
            (
                m or (int(i.max(initial=0)) + 1 if row_labels is None else len(row_labels)),
                n or (int(j.max(initial=0)) + 1 if column_labels is None else len(column_labels)),
            )
        )
        self.row_labels = as_labels(row_labels, "row_labels", self.shape[0])
        self.column_labels = as_labels(column_labels, "column_labels", self.shape[1])
        self._shape_is_inferred = shape is None
        if shape is None and not (row_labels is None and column_labels is None):
            as_positions(i, "rows", self.shape[0])
            as_positions(j, "columns", self.shape[1])
        labels = self.row_labels, self.column_labels
        self._entries = compress(i, j, a, w, self.shape, duplicates, labels)
        if imaginary is not None:
            self._imaginary = compress(i, j, imaginary, w, self.shape, duplicates, labels)
            self._is_complex = True

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        row: "Hashable | list[Any]",
        column: "Hashable | list[Any]",
        value: "Hashable",
        weight: "Hashable | None" = None,
        duplicates: str = "error",
    ) -> Self:
        """Read a long table, with one entry to a line. Labels may be of any type, and get sorted.

        Args:
            frame: The table, from pandas, Polars or Arrow.
            row: The name of the column, or of the index level, that holds the row labels. With a
                list of names, each combination is a row, and its label is a tuple.
            column: The same for the column labels.
            value: The name of the column that holds the values.
            weight: The name of the one that holds the weights, if any.
            duplicates: For a cell given twice: "error", "mean", "sum" or "last", as in the class.

        Returns:
            The observations, with labels on both axes.

        Raises:
            ValueError: If a name is not that of one column, or a line has no label.

        Example:
            >>> log = pd.DataFrame({"user": ["bo", "al"], "film": [7, 7], "stars": [4, 5]})
            >>> data = mc.Observations.from_frame(log, row="user", column="film", value="stars")
            >>> data.row_labels.tolist(), data.values.tolist()
            (['al', 'bo'], [5.0, 4.0])
        """
        frame = to_pandas(frame)
        if not hasattr(frame, "iloc") or frame.ndim != 2:
            raise TypeError(
                "frame must be an Arrow table, or a Polars or pandas DataFrame, "
                f"not a {type(frame).__name__}"
            )
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        present = [*frame.columns, *levels * (labels_of(frame.index) is not None)]
        check_columns(present, row=row, column=column, value=value, weight=weight)
        if not len(frame):
            raise ValueError(NOTHING_OBSERVED)

        def cells(name: Any) -> Any:
            return frame[name] if name in frame else frame.index.get_level_values(name)

        def axis(names: Any) -> Numbering:
            names = names if isinstance(names, list) else [names]
            return combined([factorize(cells(name), str(name)) for name in names], names)

        (rows, row_labels, keys), (columns, column_labels, _) = axis(row), axis(column)
        observations = cls(
            rows,
            columns,
            cells(value),
            weights=None if weight is None else cells(weight),
            duplicates=duplicates,
            row_labels=row_labels,
            column_labels=column_labels,
        )
        observations._row_keys = keys
        return observations

    def __len__(self) -> int:
        return len(self._entries)

    def __getstate__(self) -> dict[str, Any]:
        # What is cached would double a pickle's size.
        return {name: part for name, part in vars(self).items() if name not in _CACHED}

    @cached_property
    def _in_order(self) -> Compressed:
        """The entries as the user sees them. Only for a matrix in panels is that a copy."""
        return self._entries.in_one_panel()

    @cached_property
    def rows(self) -> Indices:
        """The position of each entry's row."""
        return _read_only(self._in_order.rows())

    @cached_property
    def columns(self) -> Indices:
        """The position of each entry's column."""
        return _read_only(self._in_order.columns())

    @property
    def values(self) -> Vector:
        """Each entry's value."""
        values: Any = self._in_order.numbers()[0]
        if self._imaginary is not None:
            values = values + 1j * self._imaginary.in_one_panel().numbers()[0]
        return _read_only(values)

    @property
    def weights(self) -> Vector | None:
        """Each entry's weight, or None if all count alike."""
        weights = self._in_order.numbers()[1]
        return None if weights is None else _read_only(weights)

    @property
    def _is_empty(self) -> bool:
        weights = self._entries.numbers()[1]
        return not len(self) or (weights is not None and not weights.any())

    @cached_property
    def _sampling(self) -> Sampling:
        real = LocalSampling(positive_part(self._entries))
        if self._imaginary is None:
            return real
        return ComplexSampling(real, LocalSampling(positive_part(self._imaginary)))

    def _split(self, count: int, seed: int) -> tuple[Self, Self]:
        numbers = cell_hash(self._entries.rows(), self._entries.columns(), seed)
        held = numbers < np.partition(numbers, count)[count]
        del numbers
        return self._select(~held), self._select(held)

    def _only_in(self, axis: int, wanted: NDArray[np.bool_]) -> Self:
        return self._select(wanted[self._entries.columns() if axis else self._entries.rows()])

    def _select(self, kept: NDArray[np.bool_]) -> Self:
        part = object.__new__(type(self))
        part.shape, part._entries = self.shape, self._entries.select(kept)
        part.row_labels, part.column_labels = self.row_labels, self.column_labels
        part._shape_is_inferred, part._row_keys = self._shape_is_inferred, self._row_keys
        if self._imaginary is not None:
            part._imaginary, part._is_complex = self._imaginary.select(kept), True
        return part


def check_columns(present: list[Any], **names: object) -> None:
    """Check that a long table has each named column, once."""
    for role, given in names.items():
        is_list = isinstance(given, list) and role in ("row", "column") and len(given) > 0
        for name in cast(list[Any], given) if is_list else [given]:
            if (name is not None or role != "weight") and present.count(name) != 1:
                problem = "several columns" if name in present else "no column"
                raise ValueError(
                    f"{role}={name!r}: the table has {problem} of that name: {present}"
                )
