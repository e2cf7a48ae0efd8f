"""One factor of X = G Hᵀ: the prior of its rows, their posterior, and the offsets among them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.sampling import Indices, blocks

# The precision of a component that is fixed: it swamps any data, and its square is finite.
_FIXED = 1e150


class Offsets(NamedTuple):
    """Which additive effects a model has. Each is a leading component with one side fixed at 1."""

    columns: bool = False
    rows: bool = False

    @classmethod
    def of_width(cls, width: int) -> "Offsets":
        """The inverse of `width`. The rows have an offset only beside the columns'."""
        return cls(width > 0, width > 1)

    @property
    def width(self) -> int:
        """The number of components that they take."""
        return self.columns + self.rows

    @property
    def column_effect(self) -> int:
        """The component of H that holds the columns' offsets."""
        return self.width - 1


class Prior(NamedTuple):
    """The normal distribution of a factor's rows. A component of variance zero is fixed."""

    mean: Vector
    variance: Vector

    @property
    def free(self) -> NDArray[np.bool_]:
        """Whether each component is free."""
        return np.asarray(self.variance > 0)

    def ridge(self, noise_variance: float) -> Vector:
        """The weight of each component's penalty, beside a sum of squared residuals."""
        return np.where(self.free, noise_variance / np.where(self.free, self.variance, 1.0), _FIXED)


class Factor(NamedTuple):
    """One factor's rows. A last, extra row stands for any row without entries, so −1 finds it."""

    mean: Matrix
    covariance: Matrix
    prior: Prior

    @classmethod
    def of(
        cls, mean: Matrix, covariance: Matrix, prior: Prior, counts: Indices, blank: Vector
    ) -> "Factor":
        """Add the row `blank`, as uncertain as the prior, and give it to every empty row."""
        empty = np.append(counts == 0, True)
        mean, covariance = (np.vstack([rows, rows[:1]]) for rows in (mean, covariance))
        unknown = np.zeros(covariance.shape[1])
        unknown[blocks.diagonal_places(covariance, len(blank))] = prior.variance
        mean[empty], covariance[empty] = blank, unknown
        return cls(mean, covariance, prior)


def average_row(factor: Matrix, counts: Indices) -> Vector:
    """The mean of the rows that have entries."""
    average: Vector = factor[counts > 0].mean(axis=0)
    return average


def spread(covariances: Matrix, vectors: Matrix) -> Vector:
    """vᵀ C v for each block C and row v."""
    return np.asarray(np.maximum(np.vecdot(vectors, blocks.apply(covariances, vectors)), 0.0))
