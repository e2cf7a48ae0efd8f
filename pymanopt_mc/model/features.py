"""Side information on rows or columns, as a sparse matrix paired with the data's."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.errors import DataWarning, warn
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.sampling import Indices
from pymanopt_mc.sampling.dtypes import Holds, as_numbers, decoded, holds
from pymanopt_mc.sampling.frames import is_frame, is_sparse, labels_of, to_pandas
from pymanopt_mc.sampling.labels import Labels, Lookup, label_array, name_of
from pymanopt_mc.sampling.validation import as_floats

# Separates the levels of a cell that has several, as in "Comedy|Drama".
_SEPARATOR = "|"
_ID = re.compile(r"(?i:(.*[\W_])?(id|key)|(user|item|movie|product|customer)(id)?)|.*[a-z]I[dD]")


class Field(NamedTuple):
    """One column of a table of features: numbers, or if it has levels an indicator for each."""

    name: Any
    levels: tuple[Any, ...] | None = None
    centre: float = 0.0
    spread: float = 1.0


class Features(NamedTuple):
    """Features, with a row for each row or column of the data and then for each label in `extra`.

    Attributes:
        matrix: A sparse matrix.
        present: Whether each of those has features.
        fields: What its columns mean, or None if it was given as a sparse matrix.
        extra: The labels that have features and are not in the data.
    """

    matrix: Any
    present: NDArray[np.bool_]
    fields: tuple[Field, ...] | None
    extra: NDArray[Any]

    @property
    def groups(self) -> Indices:
        """The field of each of the matrix's columns."""
        if self.fields is None:
            return np.zeros(self.matrix.shape[1], np.intp)
        widths = [1 if each.levels is None else len(each.levels) for each in self.fields]
        return np.repeat(np.arange(len(widths)), widths)

    def times(self, weights: Matrix, centre: Vector) -> Matrix:
        """The product of the centred features, which are zero where they are absent."""
        return np.asarray(self.matrix @ weights - np.outer(self.present, centre @ weights))


def _tokens(series: Any) -> Any:
    """Each cell's levels, indexed by the cell's position."""
    cells = decoded(series).astype(object).reset_index(drop=True).dropna()
    return cells.map(lambda x: x.split(_SEPARATOR) if isinstance(x, str) else x).explode().dropna()


def _field(series: Any, name: str) -> Field:
    if holds(series) not in (Holds.NUMBERS, Holds.BOOLEANS, Holds.TIMES):
        counts = _tokens(series).value_counts()
        # A level that occurs once, such as a title, says nothing of any other row or column.
        return Field(name_of(series.name), tuple(counts.index[counts > 1].tolist()))
    values = _numbers(series, name)
    values = values[~np.isnan(values)]
    if not len(values) or np.isin(values, (0, 1)).all():
        return Field(name_of(series.name), None, float(values.mean()) if len(values) else 0.0)
    # The spread of an indicator, so that both get about the same prior.
    return Field(name_of(series.name), None, float(values.mean()), float(2 * values.std()) or 1.0)


def _numbers(series: Any, name: str) -> Vector:
    values = as_floats(as_numbers(decoded(series)), f"{name}: column {series.name!r}")
    if np.isinf(values).any():
        raise ValueError(f"{name}: column {series.name!r} holds an infinite value")
    return values


def _matrix(frame: Any, fields: tuple[Field, ...], name: str) -> Any:
    import pandas as pd
    from scipy import sparse

    parts = []
    for field in fields:
        if list(frame.columns).count(field.name) != 1:
            raise ValueError(f"{name} must have one column {field.name!r}")
        if field.levels is None:
            values = (_numbers(frame[field.name], name) - field.centre) / field.spread
            parts.append(sparse.coo_array(np.nan_to_num(values)[:, None]))
            continue
        tokens = _tokens(frame[field.name])
        found = pd.Index(field.levels, dtype=object).get_indexer(tokens)
        cells = tokens.index[found >= 0], found[found >= 0]
        parts.append(
            sparse.coo_array((np.ones(len(cells[1])), cells), (len(frame), len(field.levels)))
        )
    return sparse.hstack(parts, format="csr")


def _indexed(frame: Any, name: str, labels: Labels, fields: tuple[Field, ...]) -> Any:
    """The features with their ids as the index, if those are in a column."""
    import pandas as pd

    index = frame.index
    if labels is None or index.dtype.kind != "i" or (labels_of(index) is not None and index.name):
        return frame
    counts, known = index.equals(pd.RangeIndex(len(index))), pd.Index(labels, tupleize_cols=False)
    for place, (label, series) in enumerate(frame.items()):
        if any(label == each.name for each in fields) or holds(series) is Holds.OTHER:
            continue
        if series.hasnans or not series.is_unique or known.isin(series).mean() <= 0.5:
            continue
        if holds(series) is not Holds.NUMBERS or _ID.fullmatch(str(label)):
            return frame.set_index(label)
        # A feature such as a rank has the same numbers as labels that only count.
        if counts and not place and not known.equals(pd.RangeIndex(len(known))):
            return frame.set_index(label)
        if not np.array_equal(series, index):
            warn(
                f"{name}: column {label!r} is taken for a feature, though it holds the data's "
                f"labels. If those are ids, use set_index({label!r})",
                DataWarning,
            )
    return frame


def read_features(
    given: Any, name: str, size: int, labels: Labels, fields: tuple[Field, ...] | None = None
) -> Features:
    """Pair features with `size` rows or columns: by label if both have labels, or by position."""
    import pandas as pd
    from scipy import sparse

    frame, own = to_pandas(given), None
    if is_sparse(frame) and fields is None:
        matrix = sparse.csr_array(frame, dtype=np.float64)
        if not np.isfinite(matrix.data).all():
            raise ValueError(f"{name} holds a value that is not finite")
    else:
        if is_frame(frame):
            frame = _indexed(frame, name, labels, fields or ())
            own = labels_of(frame.index)
        elif is_sparse(frame) or np.ndim(frame) in (1, 2):
            frame = pd.DataFrame(frame.toarray() if is_sparse(frame) else frame)
        else:
            raise ValueError(f"{name} must be an array, a sparse matrix or a DataFrame")
        if not frame.shape[1]:
            raise ValueError(f"{name} has no columns")
        fields = fields or tuple(_field(series, name) for _, series in frame.items())
        matrix = _matrix(frame, fields, name)
    found: Indices = np.arange(size)
    extra = np.zeros(0)
    # An index that only counts cannot be told from one of labels, unless the labels differ.
    counts = isinstance(own, pd.RangeIndex) and own.equals(pd.RangeIndex(len(own)))
    if own is None or (counts and labels is None):
        if matrix.shape[0] != size:
            raise ValueError(
                f"{name} has {matrix.shape[0]:,} rows and the data have {size:,}; without labels "
                "on both sides they must agree"
            )
    else:
        known, names = np.arange(size) if labels is None else labels, label_array(own)
        found = Lookup(names, name)(known)
        is_counted = counts and (found < 0).any()
        if (found < 0).all() or is_counted or (labels is None and np.sum(found >= 0) < len(names)):
            raise ValueError(
                f"{name}: its labels (such as {name_of(names[-1])!r}) do not match the data's "
                f"(such as {name_of(known[-1])!r}). Put the labels in its index with set_index, or "
                "pass an array to pair them by position"
            )
        others = np.setdiff1d(np.arange(len(names)), found)
        found, extra = np.r_[found, others], names[others]
    matrix = sparse.diags_array(1.0 * (found >= 0)) @ matrix[found]
    return Features(sparse.csr_array(matrix), found >= 0, fields, extra)


def read_like(
    given: Any, fields: tuple[Field, ...] | None, width: int, size: int, labels: Labels
) -> Features:
    """The features of new rows or columns, in the form that a model was fitted with."""
    from scipy import sparse

    if fields is None and not is_sparse(given):
        given = sparse.csr_array(np.nan_to_num(as_floats(given, "features")))
    features = read_features(given, "features", size, labels, fields)
    if features.matrix.shape[1] != width:
        raise ValueError(
            f"features has {features.matrix.shape[1]} columns, and the model's had {width}"
        )
    return features
