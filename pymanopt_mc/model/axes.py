"""Finding a model's rows and columns, by label or by position."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import DataWarning, counted, warn
from pymanopt_mc.sampling import Indices, ObservedData
from pymanopt_mc.sampling.convert import possibly_empty
from pymanopt_mc.sampling.frames import is_frame, labels_of, to_pandas
from pymanopt_mc.sampling.labels import Labels, Lookup, label_array, same_labels
from pymanopt_mc.sampling.validation import as_positions


class Axis:
    """The rows or the columns of a matrix. Position −1 stands for an unknown label."""

    def __init__(self, name: str, size: int, labels: Labels) -> None:
        self._name, self._size, self._labels = name, size, labels
        self._lookup = None if labels is None else Lookup(labels, name)

    @cached_property
    def _has_tuples(self) -> bool:
        labels = self._labels
        return labels is not None and any(isinstance(label, tuple) for label in labels)

    def find(self, wanted: Any) -> Indices:
        """The positions of one label or position, or of an array of them."""
        if self._lookup is None:
            return as_positions(wanted, f"{self._name}s", self._size)
        is_tuple_label = isinstance(wanted, tuple) and self._has_tuples
        if is_tuple_label or isinstance(wanted, (str, bytes)) or not np.iterable(wanted):
            single = wanted[()] if isinstance(wanted, np.ndarray) else wanted
            return self._lookup(label_array([single])).reshape(())
        return self._lookup(label_array(wanted))

    def match(self, size: int, labels: Labels, shorter: bool = False) -> Indices:
        """The positions of other data's rows or columns: by label, or else one to one.

        Data may be `shorter` if their size was only inferred from their entries, and neither side
        has labels: ids that are numbers could otherwise pass for positions.
        """
        if self._lookup is not None and labels is not None:
            return self._lookup(labels)
        shorter = shorter and labels is None and self._labels is None
        if size > self._size or (size < self._size and not shorter):
            raise ValueError(
                f"the data have {counted(size, self._name)} and the model has {self._size:,}; "
                "without labels on both sides they must agree"
            )
        return np.arange(size)


def align(
    axes: tuple[Axis, Axis], data: ObservedData, shorter: bool = False
) -> tuple[Indices, Indices]:
    """The positions of the data's rows and columns on these axes."""
    shorter = shorter and data._shape_is_inferred
    return (
        axes[0].match(data.shape[0], data.row_labels, shorter),
        axes[1].match(data.shape[1], data.column_labels, shorter),
    )


def check_wide(axes: tuple[Axis, Axis], data: Any, name: str) -> None:
    """Refuse a long table, which would be read as a wide one of other columns."""
    if not is_frame(frame := to_pandas(data)) or labels_of(frame.columns) is None:
        return
    (m, n), (rows, columns) = frame.shape, axes
    if columns._labels is None:
        is_wide = n == columns._size
    else:
        # Columns that are merely numbered 0, 1, 2 may equal labels by chance.
        by_chance = m > rows._size and n < columns._size and list(frame) == [0, 1, 2, 3][:n]
        is_wide = not by_chance and bool((columns.find(frame.columns) >= 0).any())
    if n >= 3 and not is_wide:
        raise ValueError(
            f"{name}: the table's columns ({', '.join(map(str, frame.columns[:4]))}"
            f"{', ...' * (n > 4)}) are not the model's {columns._size:,}. If it has one entry to a "
            "line, pass Observations.from_frame(table, row=..., column=..., value=...)."
        )


def warn_of_unknown(axes: tuple[Axis, Axis], rows: Indices, columns: Indices) -> None:
    """Count the unknown labels, and show a known one: 1990 for "1990" is an easy mistake."""
    unknown, examples = [], []
    for axis, positions in zip(axes, (rows, columns), strict=True):
        if axis._labels is not None and (count := int(np.sum(positions < 0))):
            unknown.append(counted(count, f"unknown {axis._name} label"))
            known = axis._labels[0]
            shown = known.item() if isinstance(known, (np.number, np.str_)) else known
            examples.append(f"; known {axis._name}s are like {shown!r}")
    if unknown:
        message = f"{' and '.join(unknown)}: each is treated as having no entries"
        warn(message + "".join(examples), DataWarning)


def excluded_cells(
    axes: tuple[Axis, Axis], exclude: Any, wanted: Any, rows: Indices, clicks: bool = False
) -> Callable[[slice], tuple[Indices, Indices]]:
    """For a slice of the wanted rows, the places in it and the model's columns of their entries.

    Among `clicks`, a zero is no entry.
    """
    if exclude is None:
        return lambda _: (np.zeros(0, np.intp), np.zeros(0, np.intp))
    check_wide(axes, exclude, "exclude")
    data, labels = possibly_empty(exclude, duplicates="last"), axes[0]._labels
    (m, n), shorter, found = data.shape, data._shape_is_inferred, rows.ravel()
    if data.row_labels is None or labels is None:
        axes[0].match(m, data.row_labels, shorter)
    elif (
        (found < 0).any()
        or (found >= m).any()
        or not same_labels(data.row_labels[found], labels[found])
    ):
        # This hashes every label, which the data that were fitted do not need.
        found = Axis("row", m, data.row_labels).find(wanted).ravel()
    columns, bounds = axes[1].match(n, data.column_labels, shorter), data._in_order.starts
    starts = bounds[found.clip(0, m - 1)]
    counts = (bounds[found.clip(0, m - 1) + 1] - starts) * ((found >= 0) & (found < m))
    entries, values = data.columns, data.values

    def cells(at: slice) -> tuple[Indices, Indices]:
        i = np.repeat(np.arange(len(counts[at])), counts[at])
        places = (starts[at] - np.cumsum(counts[at]) + counts[at])[i] + np.arange(len(i))
        j = columns[entries[places]]
        kept = (j >= 0) & (values[places] != 0) if clicks else j >= 0
        return i[kept], j[kept]

    return cells
