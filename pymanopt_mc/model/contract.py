"""What every fitted model answers. `Completion` adds labels and types, and asks nothing else.

Rows and columns go by position, and −1 stands for one that the model does not know. An array by
row or column has an extra, last item for it, so `slice(-1)` selects all the known ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from pymanopt_mc.errors import check_memory
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.model.features import Features
from pymanopt_mc.model.likelihood import NO_CELLS, Cells
from pymanopt_mc.model.prior_means import FeatureWeights
from pymanopt_mc.model.table.columns import Column
from pymanopt_mc.sampling import Indices, Observations

if TYPE_CHECKING:
    from pymanopt_mc.model.stored import Arrays

Selection = Indices | slice
# Header keys that JSON can hold, and arrays.
Stored = tuple[dict[str, Any], dict[str, Any]]


class NewData(NamedTuple):
    """The argument of `fold_in`.

    Attributes:
        entries: Those of the new rows or columns, with their labels. Levels are codes.
        axis: 0 if the rows are new, and 1 if the columns are.
        known: The model's position for each item of the other axis; those at −1 have no entries.
        features: Those of the new rows or columns.
        standardized: Whether a new column gets a unit of its own.
    """

    entries: Observations
    axis: int
    known: Indices
    features: Features | None = None
    standardized: bool = False


class Model(ABC):
    """A distribution for each cell of a matrix."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The matrix's shape."""

    @property
    @abstractmethod
    def rank(self) -> int:
        """The number of components, not counting offsets."""

    @abstractmethod
    def noise(self, relative: bool) -> float:
        """The noise's standard deviation: in the data's unit, or relative to a column's."""

    @abstractmethod
    def predict(self, rows: Indices, columns: Indices) -> Vector:
        """The fill of each cell."""

    @abstractmethod
    def deviation(self, rows: Indices, columns: Indices) -> Vector:
        """The standard deviation of a new observation of each cell."""

    @abstractmethod
    def block(self, rows: Selection, columns: Selection) -> Matrix:
        """The fills of all cells of these rows and columns, in a new array."""

    @abstractmethod
    def fold_in(self, new: NewData) -> "Model":
        """The model of new rows over the same columns, or of new columns over the same rows."""

    @abstractmethod
    def draws(self, table: Matrix, rows: Indices, rng: np.random.Generator) -> Iterator[Matrix]:
        """Endless copies of a table, whose gaps are drawn jointly and centred on their fills.

        The table has the model's columns and these of its rows, and NaN in its gaps. What a copy
        holds in the other cells does not matter.
        """

    @abstractmethod
    def stored(self) -> Stored:
        """All that the model holds, apart from its `inner` model."""

    def factors(self, rows: Selection, columns: Selection) -> Factors:
        """A pair whose product is `block`."""
        table = self.block(rows, columns)
        m, n = table.shape
        return (table, np.eye(n)) if n <= m else (np.eye(m), np.ascontiguousarray(table.T))

    def start(self, rows: Indices, columns: Indices) -> Factors:
        """The factors from which another fit can go on."""
        return self.factors(rows, columns)

    def similarities(self, column: int) -> Vector:
        """The correlation of each column's fills with one column's."""
        table = self.block(slice(-1), slice(-1))
        table /= np.abs(table).max(axis=0, initial=1e-300)
        table -= table.mean(axis=0)
        table /= np.maximum(np.linalg.norm(table, axis=0), 1e-12)
        return np.asarray(np.clip(table[:, column] @ table, -1, 1))

    def scales(self) -> Vector:
        """The unit in which each column was fitted."""
        return self.deviation(np.full(self.shape[1] + 1, -1), positions(slice(None), self.shape[1]))

    def feature_weights(self, axis: int) -> FeatureWeights | None:
        """What the features of the rows (axis 0) or columns do, if it was fitted with any."""
        return None

    @property
    def is_low_rank(self) -> bool:
        """Whether `factors` is thin and costs next to nothing."""
        return False

    @property
    def is_complex(self) -> bool:
        """Whether its cells are complex numbers."""
        return False

    @property
    def has_offsets(self) -> bool:
        """Whether each column has a level of its own."""
        return True

    @property
    def scores_only(self) -> bool:
        """Whether its values only rank the cells, and do not estimate the entries."""
        return False

    @property
    def outliers(self) -> Cells:
        """The cells that were left out as gross errors."""
        return NO_CELLS

    @property
    def parts(self) -> list[str]:
        """What the fit chose, in words."""
        return []

    @property
    def kinds(self) -> tuple[Column, ...]:
        """What values each column takes; empty if all take any number."""
        return ()

    @property
    def passed(self) -> tuple[Any, ...]:
        """The labels of the table's columns that are no part of the matrix."""
        return ()

    @property
    def truncates(self) -> bool:
        """Whether its fills already allow for the range of a censored column's gaps."""
        return False

    # The model's name in a file, and the model that it builds on, which is stored beside it.
    kind: ClassVar[str]

    @property
    def inner(self) -> "Model | None":
        """The model that it builds on."""
        return None

    @classmethod
    @abstractmethod
    def restored(cls, inner: Any, header: dict[str, Any], arrays: "Arrays") -> "Model":
        """The inverse of `stored`, given the inner model or None. Damage raises a ValueError."""


@dataclass(frozen=True, eq=False)
class Layer(Model):
    """A model that changes some of another one's answers, and passes on the rest."""

    base: Model

    @property
    def inner(self) -> Model:
        """The other model."""
        return self.base

    @property
    def shape(self) -> tuple[int, int]:
        """The other model's."""
        return self.base.shape

    @property
    def rank(self) -> int:
        """The other model's."""
        return self.base.rank

    def noise(self, relative: bool) -> float:
        """The other model's."""
        return self.base.noise(relative)

    def start(self, rows: Indices, columns: Indices) -> Factors:
        """The other model's."""
        return self.base.start(rows, columns)

    def similarities(self, column: int) -> Vector:
        """The other model's."""
        return self.base.similarities(column)

    def scales(self) -> Vector:
        """The other model's."""
        return self.base.scales()

    def feature_weights(self, axis: int) -> FeatureWeights | None:
        """The other model's."""
        return self.base.feature_weights(axis)

    @property
    def has_offsets(self) -> bool:
        """The other model's."""
        return self.base.has_offsets

    @property
    def scores_only(self) -> bool:
        """The other model's."""
        return self.base.scores_only

    @property
    def outliers(self) -> Cells:
        """The other model's."""
        return self.base.outliers

    @property
    def parts(self) -> list[str]:
        """The other model's."""
        return self.base.parts


class Tabulated(Model):
    """A model that holds each cell's `mean` and `std`, in arrays of shape (m + 1, n).

    An unknown column gets the average of the others.
    """

    mean: Matrix
    std: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's shape."""
        return len(self.mean) - 1, self.mean.shape[1]

    def predict(self, rows: Indices, columns: Indices) -> Vector:
        """The fill of each cell."""
        values, unknown = self.mean[rows, columns], columns < 0
        values[unknown] = self.mean[rows[unknown]].mean(axis=1)
        return values

    def deviation(self, rows: Indices, columns: Indices) -> Vector:
        """The standard deviation of a new observation of each cell."""
        values, at = self.std[rows, columns], rows[columns < 0]
        spread = np.hypot(self.mean[at] - self.mean[at].mean(axis=1, keepdims=True), self.std[at])
        values[columns < 0] = np.hypot.reduce(spread, axis=1) / np.sqrt(self.shape[1])
        return values

    def block(self, rows: Selection, columns: Selection) -> Matrix:
        """The fills of all cells of these rows and columns."""
        j, mean = positions(columns, self.shape[1]), self.mean[rows]
        table = mean[:, j]
        if (j < 0).any():
            table[:, j < 0] = mean.mean(axis=1, keepdims=True)
        return table


def positions(selection: Selection, size: int) -> Indices:
    """The positions that a selection takes from an axis of this size."""
    return np.append(np.arange(size), -1)[selection]


def dense(data: Observations, width: int, columns: Selection = slice(None)) -> Matrix:
    """Entries as a table of this width, in which the data's columns have these places, or −1."""
    check_memory(8.0 * data.shape[0] * width, f"a table of {data.shape[0]:,} × {width:,}")
    places = np.arange(width)[columns] if isinstance(columns, slice) else columns
    table, j = np.full((data.shape[0], width), np.nan), places[data.columns]
    kept = (j >= 0) if data.weights is None else (j >= 0) & (data.weights > 0)
    table[data.rows[kept], j[kept]] = data.values[kept]
    return table
