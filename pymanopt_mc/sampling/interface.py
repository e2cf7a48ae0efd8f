"""The few coarse operations through which problems and methods reach the data.

Write A for the matrix of observed values and w for their weights, both zero elsewhere. An
implementation supplies the abstract methods of `Sampling`; all else is derived from them here.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc import _kernels
from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.tall import for_rows
from pymanopt_mc.sampling.row_update import RowUpdate, Step, Updated

Indices = NDArray[np.integer]
Pair = tuple[Matrix | None, Matrix | None]
# Rows, columns, values and weights. The weights may be None, for all ones.
Entries = tuple[Indices, Indices, Vector, Vector | None]
# Functions of the four arrays of some entries and, if factors are given, of left rightᵀ there. Each
# entry's result must depend on that entry alone: they are called on pieces, and more than once.
Transform = Callable[..., tuple[Vector, Vector | None]]
Predicate = Callable[..., NDArray[np.bool_]]


class Side(NamedTuple):
    """For each row i of a sampled matrix r: Σ_j w_ij r_ij other[j], and Σ_j w_ij r_ij²."""

    product: Matrix
    squares: Vector


class Sampling(ABC):
    """The entries of positive weight, however they are stored."""

    shape: tuple[int, int]

    @abstractmethod
    def multiply(
        self,
        factors: Factors | None,
        others: Pair,
        *,
        data: float = -1.0,
        shift: float = 0.0,
    ) -> list[Side]:
        """Multiply r = left rightᵀ + data · A + shift, weighted, by thin matrices.

        Args:
            factors: The pair (left, right), or None to leave that term out.
            others: What multiplies r, of n rows, and what multiplies rᵀ, of m rows.

        Returns:
            A result for each of `others` that is not None.
        """

    @abstractmethod
    def line_gram(self, lefts: Sequence[Matrix], right: Matrix, right_step: Matrix) -> Matrix:
        """The weighted Gram matrix of the terms in t of (Σ tᵖ lefts[p])(right + t step)ᵀ − A."""

    @abstractmethod
    def gradient_change(self, factors: Factors, steps: Pair, axes: Sequence[int]) -> list[Matrix]:
        """The derivatives of E right (axis 0) and Eᵀ left, for E = w ∘ (left rightᵀ − A).

        Args:
            factors: The pair (left, right).
            steps: Their derivatives. None stands for zero, if only that factor's axis is wanted.
            axes: Which of the two are wanted.
        """

    @abstractmethod
    def gram_blocks(self, factor: Matrix, axis: int) -> Matrix:
        """Lower triangles of Σ_j w_ij factor[j] factor[j]ᵀ, for each row (axis 0) or column."""

    @abstractmethod
    def scaled(self, scale: float) -> "Sampling":
        """The same entries with their values multiplied, at no cost in memory."""

    @abstractmethod
    def transformed(self, transform: Transform, factors: Factors | None = None) -> "Sampling":
        """The same positions with other values and weights. One of weight zero is still counted."""

    @abstractmethod
    def summed(self, function: Callable[..., Any], factors: Factors | None = None) -> float:
        """The sum of a number for each entry, from a function with a transform's arguments."""

    @abstractmethod
    def _selected(self, predicate: Predicate, factors: Factors | None) -> list[Entries]:
        """The entries for which the predicate holds, in at least one piece."""

    @abstractmethod
    def _count(self) -> tuple[Indices, Indices]:
        """The number of entries in each row and in each column."""

    @abstractmethod
    def extremes(self) -> tuple[float, float]:
        """The largest magnitude of a value, and the least weight."""

    def in_use(self) -> AbstractContextManager[None]:
        """Keep whatever holds the entries at hand, for the length of a fit."""
        return nullcontext()

    @cached_property
    def counts(self) -> tuple[Indices, Indices]:
        """The number of entries in each row and in each column."""
        return self._count()

    @cached_property
    def size(self) -> int:
        """The number of entries."""
        return int(self.counts[0].sum())

    @cached_property
    def total_weight(self) -> float:
        """The sum of the weights."""
        return self.squared_norm(None, data=0.0, shift=1.0)

    @cached_property
    def weight_sums(self) -> tuple[Vector, Vector]:
        """The sum of the weights in each row and in each column."""
        if self.is_unweighted:
            return self.counts[0].astype(np.float64), self.counts[1].astype(np.float64)
        rows, columns = self.sums(np.ones((self.shape[1], 1)), np.ones((self.shape[0], 1)))
        return rows[:, 0], columns[:, 0]

    @cached_property
    def is_unweighted(self) -> bool:
        """Whether every weight is 1."""
        return self.total_weight == self.size and self.extremes()[1] == 1

    @cached_property
    def margins(self) -> list[Side]:
        """Σ w a, as one column, and Σ w a²: for each row, and for each column."""
        ones = np.ones((self.shape[1], 1)), np.ones((self.shape[0], 1))
        return self.multiply(None, ones, data=1.0)

    @cached_property
    def norm(self) -> float:
        """The weighted norm of the values."""
        return float(np.sqrt(self.squared_norm(None)))

    @property
    def density(self) -> float:
        """The mean weight of a cell: how much sampling shrinks a typical squared norm."""
        return self.total_weight / (self.shape[0] * self.shape[1])

    @property
    def is_compiled(self) -> bool:
        """Whether so many entries are worth the kernels."""
        return _kernels.worthwhile("entries", self.size)

    def select(self, predicate: Predicate, factors: Factors | None = None) -> Entries:
        """Fetch the entries for which the predicate holds, sorted by row and then by column."""
        *arrays, weights = zip(*self._selected(predicate, factors), strict=True)
        i, j, a = map(np.concatenate, arrays)
        w = None if weights[0] is None else np.concatenate(weights)
        # A stable sort merges the pieces, each of which is mostly in order already.
        order = np.argsort(i.astype(np.int64) * self.shape[1] + j, kind="stable")
        return i[order], j[order], a[order], None if w is None else w[order]

    def squared_norm(
        self, factors: Factors | None, *, data: float = -1.0, shift: float = 0.0
    ) -> float:
        """Σ w r², for r as in `multiply`."""
        nothing = np.empty((self.shape[1], 0))
        (rows,) = self.multiply(factors, (nothing, None), data=data, shift=shift)
        return float(rows.squares.sum())

    def squares(self, factors: Factors | None, axis: int) -> Vector:
        """The weighted squared residual of each row (axis 0) or column."""
        if factors is None or not factors[0].shape[1]:
            return self.margins[axis].squares
        nothing = np.empty((self.shape[1 - axis], 0))
        return self.multiply(factors, (None, nothing) if axis else (nothing, None))[0].squares

    def line_gram_and_product(
        self, lefts: Sequence[Matrix], right: Matrix, right_step: Matrix
    ) -> tuple[Matrix, Matrix]:
        """`line_gram`, and the residual at t = 0 times `right_step`, which one pass can give."""
        product = Residual(self, (lefts[0], right)).times(right_step)
        return self.line_gram(lefts, right, right_step), product

    def update_rows(
        self,
        factors: Factors,
        axis: int,
        update: RowUpdate,
        step: Step | None = None,
    ) -> Updated:
        """Update the rows of the left (axis 0) or the right factor, as in `RowUpdate.moved`.

        With whole blocks this takes one pass over the entries, and so one round on a cluster.
        """
        rows, other = factors[axis], factors[1 - axis]

        def side(own: Matrix, by: Matrix, data: float) -> Side:
            pair, others = ((other, own), (None, by)) if axis else ((own, other), (by, None))
            return self.multiply(pair, others, data=data)[0]

        def times(direction: Matrix, wanted: bool) -> Side:
            return side(direction, other if wanted else other[:, :0], 0.0)

        gradient, squares = side(rows, other, -1.0)
        moved, decrement = update.moved(rows, gradient, times, step or Step())
        return Updated(moved, squares, decrement)

    def gram_diagonals(self, factor: Matrix, axis: int) -> Matrix:
        """The diagonals of `gram_blocks`."""
        squares = np.empty(factor.shape)
        for_rows(factor.shape, lambda at: np.square(factor[at], out=squares[at]))
        return self.sums_along(squares, axis)

    def sums(self, by_column: Matrix, by_row: Matrix) -> Factors:
        """Σ_j w_ij by_column[j] for each row, and Σ_i w_ij by_row[i] for each column."""
        rows, columns = self.multiply(None, (by_column, by_row), data=0.0, shift=1.0)
        return rows.product, columns.product

    def sums_along(self, other: Matrix, axis: int) -> Matrix:
        """One of the two `sums`: that for each row (axis 0) or for each column."""
        others = (None, other) if axis else (other, None)
        return self.multiply(None, others, data=0.0, shift=1.0)[0].product


class Residual:
    """E = w ∘ (left rightᵀ − A), or E = −w ∘ A without factors.

    It is never stored: recomputing an entry beside a product costs less than fetching it in the
    other order, and leaves nothing to drift or to lose.
    """

    def __init__(self, sampling: Sampling, factors: Factors | None) -> None:
        self.sampling, self.factors = sampling, factors

    @cached_property
    def sides(self) -> list[Side]:
        """The products E right and Eᵀ left, with the squared residual by row and by column."""
        assert self.factors is not None
        return self.sampling.multiply(self.factors, self.factors[::-1])

    @cached_property
    def by_rows(self) -> Side:
        """The first of `sides`. A gradient will need both, and on a cluster they share a round."""
        return self.sides[0]

    @cached_property
    def squared_norm(self) -> float:
        """Σ w (left rightᵀ − A)²."""
        return float(np.add.reduce(self.by_rows.squares))

    @property
    def energies(self) -> list[Vector]:
        """The squared residual by row and by column."""
        sides = self.sampling.margins if self.factors is None else self.sides
        return [side.squares for side in sides]

    def times(self, matrix: Matrix) -> Matrix:
        """E matrix."""
        return self.sampling.multiply(self.factors, (matrix, None))[0].product

    def transposed_times(self, matrix: Matrix) -> Matrix:
        """Eᵀ matrix."""
        return self.sampling.multiply(self.factors, (None, matrix))[0].product


def _swapped(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda rows, columns, *numbers: function(columns, rows, *numbers)


class Transposed(Sampling):
    """A view of another sampling's transpose."""

    def __init__(self, source: Sampling) -> None:
        self._source, self.shape = source, source.shape[::-1]

    def multiply(
        self,
        factors: Factors | None,
        others: Pair,
        *,
        data: float = -1.0,
        shift: float = 0.0,
    ) -> list[Side]:
        swapped = None if factors is None else factors[::-1]
        return self._source.multiply(swapped, others[::-1], data=data, shift=shift)[::-1]

    def line_gram(self, lefts: Sequence[Matrix], right: Matrix, right_step: Matrix) -> Matrix:
        left, left_step = lefts
        return self._source.line_gram((right, right_step), left, left_step)

    def gradient_change(self, factors: Factors, steps: Pair, axes: Sequence[int]) -> list[Matrix]:
        return self._source.gradient_change(factors[::-1], steps[::-1], [1 - axis for axis in axes])

    def gram_blocks(self, factor: Matrix, axis: int) -> Matrix:
        return self._source.gram_blocks(factor, 1 - axis)

    def scaled(self, scale: float) -> Sampling:
        return Transposed(self._source.scaled(scale))

    def transformed(self, transform: Transform, factors: Factors | None = None) -> Sampling:
        return Transposed(self._source.transformed(_swapped(transform), factors and factors[::-1]))

    def summed(self, function: Callable[..., Any], factors: Factors | None = None) -> float:
        return self._source.summed(_swapped(function), factors and factors[::-1])

    def _selected(self, predicate: Predicate, factors: Factors | None) -> list[Entries]:
        pieces = self._source._selected(_swapped(predicate), factors and factors[::-1])
        return [(j, i, a, w) for i, j, a, w in pieces]

    def _count(self) -> tuple[Indices, Indices]:
        return self._source.counts[::-1]

    def extremes(self) -> tuple[float, float]:
        return self._source.extremes()
