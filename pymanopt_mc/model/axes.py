"""Finding a model's rows and columns, by label or by position."""

from typing import Any

import numpy as np

from pymanopt_mc.sampling import ObservedData
from pymanopt_mc.sampling.labels import Labels, Lookup, label_array
from pymanopt_mc.sampling.seam import Indices
from pymanopt_mc.sampling.validation import as_positions


class Axis:
    """The rows or the columns of a matrix. Position −1 stands for an unknown label."""

    def __init__(self, name: str, size: int, labels: Labels) -> None:
        self._name, self._size = name, size
        self._lookup = None if labels is None else Lookup(labels, name)
        self._has_tuples = labels is not None and isinstance(labels[0], tuple)

    def find(self, wanted: Any) -> Indices:
        """The positions of one label or position, or of an array of them."""
        if self._lookup is None:
            return as_positions(wanted, f"{self._name}s", self._size)
        is_tuple_label = self._has_tuples and isinstance(wanted, tuple)
        if is_tuple_label or isinstance(wanted, (str, bytes)) or not np.iterable(wanted):
            single = wanted[()] if isinstance(wanted, np.ndarray) else wanted
            return self._lookup(label_array([single])).reshape(())
        return self._lookup(label_array(wanted))

    def match(self, size: int, labels: Labels, shorter: bool = False) -> Indices:
        """The positions of other data's lines: by label if both have labels, else one to one.

        Data by position may be `shorter` if their shape was only inferred from their entries.
        """
        if self._lookup is not None and labels is not None:
            return self._lookup(labels)
        if size > self._size or (size < self._size and not shorter):
            raise ValueError(
                f"the data have {size} {self._name}s and the model has {self._size}; "
                "without labels on both sides they must agree"
            )
        return np.arange(size)


def align(
    axes: tuple[Axis, Axis], data: ObservedData, shorter: bool = False
) -> tuple[Indices, Indices]:
    """The positions of the data's rows and columns on these axes."""
    return (
        axes[0].match(data.shape[0], data.row_labels, shorter),
        axes[1].match(data.shape[1], data.column_labels, shorter),
    )
