"""The sampling operations on entries that lie in this process."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.sampling.compressed import Compressed
from pymanopt_mc.sampling.interface import (
    Entries,
    Indices,
    Pair,
    Predicate,
    Sampling,
    Side,
    Transform,
)
from pymanopt_mc.sampling.sorting import entry_array
from pymanopt_mc.thread_pool import MOVE, mapped

Piece = tuple[slice, slice, slice, Compressed]


class LocalSampling(Sampling):
    """Entries compressed by rows and, once a pass needs it, by columns too.

    Each order brings its passes: plain ones for small data, and compiled ones for large data.
    """

    def __init__(self, by_rows: Compressed) -> None:
        self.shape = by_rows.shape
        self._orders = {0: by_rows}
        self._scale = 1.0

    def _order(self, axis: int) -> Compressed:
        if axis not in self._orders:
            self._orders[axis] = self._orders[0].transpose()
        return self._orders[axis]

    def _checked(self, matrix: Matrix, axis: int, width: int | None = None) -> Matrix:
        """A factor, after the check of its shape that the kernels rely on."""
        fits = matrix.ndim == 2 and len(matrix) == self.shape[axis]
        if not fits or width not in (None, matrix.shape[1]):
            raise ValueError(
                f"a factor of shape {matrix.shape} does not fit: for data of shape {self.shape} "
                f"it must have shape ({self.shape[axis]}, {'k' if width is None else width})"
            )
        return np.asarray(matrix, np.float64)

    def _pair(self, factors: Factors | None) -> Factors:
        left, right = factors or (np.empty((self.shape[0], 0)), np.empty((self.shape[1], 0)))
        return self._checked(left, 0), self._checked(right, 1, left.shape[1])

    def multiply(
        self,
        factors: Factors | None,
        others: Pair,
        *,
        data: float = -1.0,
        shift: float = 0.0,
    ) -> list[Side]:
        pair, sides = self._pair(factors), []
        for axis, other in enumerate(others):
            if other is None:
                continue
            reused = factors is not None and other is factors[1 - axis]
            other = pair[1 - axis] if reused else self._checked(other, 1 - axis)
            terms = pair[axis], pair[1 - axis], data * self._scale, shift, other
            sides.append(Side(*self._order(axis).passes.multiply(*terms)))
        return sides

    def line_gram(self, lefts: Sequence[Matrix], right: Matrix, right_step: Matrix) -> Matrix:
        return self._line_gram(lefts, right, right_step, None)

    def line_gram_and_product(
        self, lefts: Sequence[Matrix], right: Matrix, right_step: Matrix
    ) -> tuple[Matrix, Matrix]:
        product = np.empty((self.shape[0], right.shape[1]))
        return self._line_gram(lefts, right, right_step, product), product

    def _line_gram(
        self, lefts: Sequence[Matrix], right: Matrix, right_step: Matrix, product: Matrix | None
    ) -> Matrix:
        k = right.shape[1]
        return self._order(0).passes.line_gram(
            [self._checked(left, 0, k) for left in lefts],
            self._checked(right, 1),
            self._checked(right_step, 1, k),
            self._scale,
            product,
        )

    def gradient_change(self, factors: Factors, steps: Pair, axes: Sequence[int]) -> list[Matrix]:
        lines = [[factor] for factor in self._pair(factors)]
        for axis, step in enumerate(steps):
            if step is not None:
                lines[axis].append(self._checked(step, axis, factors[0].shape[1]))
        return [
            self._order(axis).passes.gradient_change(lines[axis], lines[1 - axis], self._scale)
            for axis in axes
        ]

    def gram_blocks(self, factor: Matrix, axis: int) -> Matrix:
        return self._order(axis).passes.gram_blocks(self._checked(factor, 1 - axis))

    @cached_property
    def total_weight(self) -> float:
        weights = self._order(0).numbers()[1]
        return float(len(self._order(0)) if weights is None else weights.sum())

    def scaled(self, scale: float) -> "LocalSampling":
        view = LocalSampling(self._order(0))
        view._orders, view._scale = self._orders, self._scale * scale
        return view

    def _arguments(self, axis: int, factors: Factors | None, located: Piece) -> list[Any]:
        """A transform's arguments, for the entries of one piece of one order."""
        _, rows, columns, piece = located
        i, j, values, weights = piece.entries()
        cells = i + rows.start, j + columns.start
        arguments = [cells[axis], cells[1 - axis], values * self._scale, weights]
        if factors is not None:
            pair, passes = self._pair(factors), piece.passes_for(len(self._order(axis)))
            arguments.append(passes.sample(pair[axis][rows], pair[1 - axis][columns]))
        return arguments

    def _pieces(self, axis: int, factors: Factors | None) -> Iterator[tuple[slice, list[Any]]]:
        """The places of some entries of one order, and a transform's arguments for them."""
        for piece in self._order(axis).pieces():
            yield piece[0], self._arguments(axis, factors, piece)

    def _transformed(self, axis: int, transform: Transform, factors: Factors | None) -> Compressed:
        """One order with new numbers. Values that stay the same are shared, and so not scaled."""
        old = self._order(axis)
        values, weights = old.values, None
        for places, arguments in self._pieces(axis, factors):
            a, w = transform(*arguments)
            if values is old.values and np.any(a != values[places] * self._scale):
                values = values * self._scale
            if values is not old.values:
                values[places] = a
            if w is not None:
                weights = entry_array(len(old), np.float64) if weights is None else weights
                weights[places] = w
        return replace(old, values=values, weights=weights)

    def transformed(self, transform: Transform, factors: Factors | None = None) -> "LocalSampling":
        orders = {axis: self._transformed(axis, transform, factors) for axis in [*self._orders]}
        changed = LocalSampling(orders[0])
        changed._orders = orders
        return changed.scaled(self._scale) if orders[0].values is self._order(0).values else changed

    def summed(self, function: Callable[..., Any], factors: Factors | None = None) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(sum(np.sum(function(*own)) for _, own in self._pieces(0, factors)))

    def _selected(self, predicate: Predicate, factors: Factors | None) -> list[Entries]:
        pieces = list(self._order(0).pieces())

        def select(at: int) -> Entries:
            arguments = self._arguments(0, factors, pieces[at])
            (i, j, a, w), kept = arguments[:4], np.flatnonzero(predicate(*arguments))
            return i[kept], j[kept], a[kept], None if w is None else w[kept]

        return mapped(select, len(pieces), 2 * MOVE * len(self._order(0)))

    def _count(self) -> tuple[Indices, Indices]:
        return self._order(0).counts(), self._order(1).counts()

    def extremes(self) -> tuple[float, float]:
        largest, least = self._order(0).extremes
        return largest * abs(self._scale), least


class Pattern:
    """The observed positions alone, for sparse matrices whose entries the caller holds."""

    def __init__(self, entries: Compressed) -> None:
        self._sampling = LocalSampling(entries)

    @cached_property
    def _by_columns(self) -> tuple[Compressed, Indices]:
        """The column order, and each of its entries' places in the row order."""
        by_rows = self._sampling._order(0)
        by_columns = by_rows.with_values(np.arange(float(len(by_rows))), None).transpose()
        return by_columns, by_columns.numbers()[0].astype(np.intp)

    def sample(self, left: Matrix, right: Matrix) -> Vector:
        """The entries of left rightᵀ at the positions, in row order."""
        return self._sampling._order(0).passes.sample(*self._sampling._pair((left, right)))

    def times(self, axis: int, entries: Vector, factor: Matrix) -> Matrix:
        """The matrix with these entries (axis 0), or its transpose, times a factor."""
        order, places = self._by_columns if axis else (self._sampling._order(0), slice(None))
        matrix = LocalSampling(
            order.with_values(np.broadcast_to(entries, len(order))[places], None)
        )
        return matrix.multiply(None, (factor, None), data=1.0)[0].product
