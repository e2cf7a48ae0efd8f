"""Names of rows and columns, and their positions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.sampling.interface import Indices

Labels = NDArray[Any] | None


class Key(NamedTuple):
    """What a table says of its rows beside their numbers, from which units and times are found.

    Attributes:
        name: That of a level of the index, or of a column that does not hold numbers.
        values: One for each row, as it was given. A gap is None, NaN or NaT.
        is_index: Whether it is a part of the rows' labels.
    """

    name: Any
    values: NDArray[Any]
    is_index: bool = False


# Each line's position among some labels, the labels, and the parts that they are made of.
Numbering = tuple[Indices, NDArray[Any], tuple[Key, ...]]


def label_array(labels: Any) -> NDArray[Any]:
    """Hold labels as they are: NumPy alone would make text of [1, "a"], and rows of tuples."""
    if np.iterable(labels) and not (
        hasattr(labels, "__array__") or isinstance(labels, (str, bytes))
    ):
        labels = list(labels)
        kinds = set(map(type, labels))
        if kinds == {float} or (kinds == {int} and -(2**63) <= min(labels) <= max(labels) < 2**63):
            return np.array(labels)
        if any(issubclass(kind, list) for kind in kinds):
            return np.array(labels, dtype=object)
        return np.fromiter(labels, object, len(labels))
    array = np.array(labels)
    return array.astype(object) if array.dtype.kind in "UT" else array


def as_labels(labels: Any, name: str, size: int) -> Labels:
    """Check that there is one label for each of `size` rows or columns."""
    if labels is None:
        return None
    array = label_array(labels)
    if array.shape != (size,):
        raise ValueError(f"{name} must hold {size} labels, but has shape {array.shape}")
    array.flags.writeable = False
    return array


def name_of(label: object) -> object:
    """A label as a message shows it."""
    plain = isinstance(label, np.generic) and label.dtype.kind not in "Mm"
    return label.item() if plain else label  # type: ignore[attr-defined]


def factorize(series: Any, name: str) -> tuple[Indices, NDArray[Any]]:
    """Number the labels of a pandas Series, in sorted order if they have one."""
    import pandas as pd

    codes, uniques = pd.factorize(series)
    if (codes < 0).any():
        raise ValueError(f"entry {int(codes.argmin())} has no label in {name!r}")
    labels = label_array(uniques)
    order = sort_order(labels)
    return np.argsort(order).astype(np.int32)[codes], labels[order]


def combined(parts: Sequence[tuple[Indices, NDArray[Any]]], names: Sequence[Any]) -> Numbering:
    """Number the combinations of several factorized columns, whose labels are then tuples."""
    codes, labels = parts[0]
    if len(parts) == 1:
        return codes, labels, (Key(names[0], labels, is_index=True),)
    for more, own in parts[1:]:
        pairs = codes.astype(np.int64) * len(own) + more
        _, firsts, codes = np.unique(pairs, return_index=True, return_inverse=True)
    keys = tuple(
        Key(name, own[each[firsts]], is_index=True)
        for name, (each, own) in zip(names, parts, strict=True)
    )
    tuples = zip(*(as_objects(key.values) for key in keys), strict=True)
    return codes.astype(np.int32), np.fromiter(tuples, object, len(firsts)), keys


def as_objects(labels: NDArray[Any]) -> list[Any]:
    """Labels as Python objects; NumPy would make integers of times in nanoseconds."""
    if labels.dtype.kind not in "Mm":
        return list(labels.tolist())
    import pandas as pd

    return list(pd.Index(labels))


def sort_order(labels: NDArray[Any]) -> Indices:
    """The order of labels: their own, or that of their types and texts if they do not compare."""
    try:
        return np.argsort(labels)
    except TypeError:
        return np.argsort([f"{type(label).__name__} {label}" for label in labels])


class Lookup:
    """Finds the positions of labels; −1 marks an unknown one."""

    def __init__(self, labels: NDArray[Any], name: str) -> None:
        self._labels, self._name = labels, name
        self._index: Any = None

    def __call__(self, wanted: NDArray[Any]) -> Indices:
        labels = self._labels
        if wanted is labels or (wanted.dtype == labels.dtype and same_labels(wanted, labels)):
            return np.arange(len(labels))
        if self._index is None:
            self._index = self._unique_index()
        found = self._index.get_indexer(self._target(wanted.ravel()))
        return np.asarray(found).reshape(wanted.shape)

    def _target(self, wanted: NDArray[Any]) -> Any:
        import pandas as pd

        if wanted.dtype != object:
            return pd.Index(wanted)
        if self._index.dtype != object:
            target = pd.Index(wanted.tolist(), tupleize_cols=False)
            # As floats, long integers would run together.
            if target.dtype.kind != "f" or self._index.dtype.kind == "f":
                return target
        return pd.Index(wanted, dtype=object, tupleize_cols=False)

    def _unique_index(self) -> Any:
        import pandas as pd

        # An index of times finds one by its text too. Other objects must stay as they are.
        timed = pd.api.types.infer_dtype(self._labels) in ("datetime", "period", "timedelta")
        dtype = object if self._labels.dtype == object and not timed else None
        index = pd.Index(self._labels, dtype=dtype, tupleize_cols=False)
        # This also builds the hash table, which threads must not do at the same time.
        if not index.is_unique:
            twice = name_of(self._labels[index.duplicated().argmax()])
            raise ValueError(
                f"the {self._name} label {twice!r} is not unique, so labels cannot be looked up"
            )
        return index


def same_labels(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """Whether two arrays hold the same labels in the same order."""
    try:
        return first.shape == second.shape and bool((first == second).all())
    except TypeError:  # pandas' NA refuses to compare
        return False
