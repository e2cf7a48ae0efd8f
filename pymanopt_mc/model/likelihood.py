"""How far an entry may be from the model: its weight, and the noise of its row and column."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.sampling import Indices, Sampling
from pymanopt_mc.sampling.moments import means_by_column


class Cells(NamedTuple):
    """A few entries, held in this process."""

    rows: Indices
    columns: Indices
    values: Vector

    def take(self, which: NDArray[Any]) -> "Cells":
        """Some of them."""
        return Cells(self.rows[which], self.columns[which], self.values[which])

    def joined(self, other: "Cells") -> "Cells":
        """These and some others."""
        return Cells(
            np.r_[self.rows, other.rows],
            np.r_[self.columns, other.columns],
            np.r_[self.values, other.values],
        )

    @property
    def keys(self) -> NDArray[np.int64]:
        """One number for each cell."""
        return cell_keys(self.rows, self.columns)


NO_CELLS = Cells(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))


def cell_keys(rows: Indices, columns: Indices) -> NDArray[np.int64]:
    """Numbers that order cells by row, then by column."""
    return rows.astype(np.int64) << 32 | columns


def among(keys: NDArray[np.int64], ordered: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Whether each key is one of some sorted ones."""
    if not len(ordered):
        return np.zeros(len(keys), bool)
    return np.asarray(ordered.take(np.searchsorted(ordered, keys), mode="clip") == keys)


class Precisions(NamedTuple):
    """An entry's variance is σ² / (min(w, cap) aᵢ bⱼ). None stands for all ones."""

    cap: float = np.inf
    rows: Vector | None = None
    columns: Vector | None = None

    def __call__(self, rows: Indices, columns: Indices, weights: Vector | None) -> Vector:
        """min(w, cap) aᵢ bⱼ."""
        result = np.ones(len(rows)) if weights is None else np.minimum(weights, self.cap)
        for precisions, at in (self.rows, rows), (self.columns, columns):
            if precisions is not None:
                result *= precisions[at]
        return result

    def along(self, axis: int, size: int) -> Vector:
        """A (axis 0) or b."""
        precisions = self.columns if axis else self.rows
        return np.ones(size) if precisions is None else precisions


@dataclass(frozen=True, eq=False)
class Weighted:
    """Data as a likelihood weighs them.

    Attributes:
        outliers: Entries of weight zero, sorted by cell.
        exempt: Whether each column is mostly one value, and so keeps its rare ones; or None.
    """

    data: Sampling
    precisions: Precisions = field(default_factory=Precisions)
    outliers: Cells = NO_CELLS
    exempt: NDArray[np.bool_] | None = None

    @cached_property
    def sampling(self) -> Sampling:
        """The entries with their precisions as weights."""
        precisions, keys = self.precisions, self.outliers.keys
        is_plain = precisions.rows is None and precisions.columns is None
        if is_plain and precisions.cap == np.inf and not len(keys):
            return self.data

        def reweigh(i: Indices, j: Indices, a: Vector, w: Vector | None) -> tuple[Vector, Vector]:
            w = precisions(i, j, w)
            if not len(keys):
                return a, w
            out = among(cell_keys(i, j), keys)
            # The square of a gross error may overflow, and infinity times zero is no number.
            return np.where(out, 0.0, a), np.where(out, 0.0, w)

        return self.data.transformed(reweigh)

    @cached_property
    def counts(self) -> tuple[Indices, Indices]:
        """The entries of each row and of each column that have weight."""
        (m, n), (i, j, _) = self.data.shape, self.outliers
        rows, columns = self.data.counts
        return rows - np.bincount(i, minlength=m), columns - np.bincount(j, minlength=n)

    @cached_property
    def size(self) -> int:
        """The number of entries that have weight."""
        return int(self.counts[0].sum())

    @property
    def has_outliers(self) -> bool:
        """Whether there are any."""
        return len(self.outliers.rows) > 0

    @cached_property
    def centred_fraction(self) -> float:
        """The norm of the entries about their columns' means, over their norm."""
        sampling, ones = self.sampling, np.ones((self.data.shape[0], 1))
        centred = sampling.squared_norm((ones, means_by_column(sampling)[0][:, None]))
        return float(np.sqrt(centred) / (sampling.norm or 1.0))

    def without(self, outliers: Cells) -> "Weighted":
        """The same with other outliers."""
        outliers = outliers.take(np.argsort(outliers.keys))
        same = np.array_equal(outliers.keys, self.outliers.keys)
        return self if same else replace(self, outliers=outliers)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A fitted model's noise. Arrays have a last number for an unknown label, as in `Factor`.

    Attributes:
        variance: σ², at which rows are inferred.
        mean_weight: The weight of a typical entry, and so of a new one.
        column_noise: The variance of a new entry in each column, over σ² / `mean_weight`.
        precisions: Those of the fit. A column of precision zero says nothing about a row.
        freedoms: How many entries the prior of a row's precision is worth, and of a column's;
            infinite if they do not differ.
        robust: Whether gross errors in new rows are left out: "auto", True or False.
        plausible: As in `OutlierTest`.
        least_variance: Below this σ², rounding hides which rows their entries do not determine.
        exempt: As in `OutlierTest`.
    """

    variance: float
    mean_weight: float
    column_noise: Vector
    precisions: Precisions = field(default_factory=Precisions)
    freedoms: tuple[float, float] = np.inf, np.inf
    robust: bool | str = False
    plausible: float = 0.0
    least_variance: float = 0.0
    exempt: NDArray[np.bool_] | None = None

    def noise(self, rows: Indices, columns: Indices) -> Vector:
        """The variance of a new entry's noise."""
        variance = self.variance / self.mean_weight * self.column_noise[columns]
        by_row = self.precisions.rows
        return variance if by_row is None else variance / by_row[rows]


def shrunk_precisions(squares: Vector, freedoms: Vector, prior_freedom: float) -> Vector:
    """Each row's precision, from its squared residual in units of σ², under a gamma prior."""
    return (prior_freedom + freedoms) / (prior_freedom + squares)


def dispersion(squares: Vector, freedoms: Vector) -> float:
    """The relative variance of the rows' noise, beyond what chance gives.

    The mean of d squared normal residuals has a relative variance of 2 / d.
    """
    seen = freedoms > 0
    if not squares[seen].any():
        return 0.0
    squares, freedoms = squares[seen], freedoms[seen]
    deviations = squares / squares.sum() * freedoms.sum() / freedoms - 1
    return float(max(freedoms @ deviations**2 - 2 * len(freedoms), 0.0) / freedoms.sum())


def relative_noise(squares: Vector, counts: Indices) -> Vector:
    """Each row's mean squared residual over the common one, shrunk to 1 as chance allows."""
    freedoms = counts.astype(np.float64)
    if not (spread := dispersion(squares, freedoms)):
        return np.ones(len(counts))
    return 1 / shrunk_precisions(squares / squares.sum() * freedoms.sum(), freedoms, 2 / spread)


def least_noise(sampling: Sampling) -> float:
    """The noise variance that rounding alone gives these data."""
    return float(EPSILON**2 * (sampling.norm**2 or sampling.total_weight) / sampling.size)
