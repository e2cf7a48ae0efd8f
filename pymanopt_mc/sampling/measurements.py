"""Linear measurements of a matrix, in place of its entries."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import counted
from pymanopt_mc.linalg.ambient import products
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import factored_square, gaussian, joined
from pymanopt_mc.sampling.complex import underlying
from pymanopt_mc.sampling.interface import (
    Entries,
    Indices,
    Pair,
    Predicate,
    Sampling,
    Side,
    Transform,
)
from pymanopt_mc.sampling.observations import ObservedData, cell_hash
from pymanopt_mc.sampling.validation import as_shape

# The rank of the random matrix that tests the map, and shows how much it shrinks a norm.
_PROBE_RANK = 4
# The relative error that the test of the adjoint allows, which is enough for single precision.
_ADJOINT_TOLERANCE = 1e-5


@dataclass(frozen=True)
class _Map:
    """The user's two functions, restricted to the measurements at `places`."""

    shape: tuple[int, int]
    function: Callable[[Any, Any], Any]
    adjoint_function: Callable[[Any], Any]
    count: int
    places: Indices
    dtype: Any = float

    def forward(self, factors: Factors) -> Vector:
        if not factors[0].shape[1]:
            return np.zeros(len(self.places))
        found = np.asarray(self.function(*(np.asarray(F, self.dtype) for F in factors)))
        if found.shape != (self.count,):
            raise ValueError(
                f"forward must return a vector like values, of shape ({self.count},), but it "
                f"returned one of shape {found.shape}"
            )
        return found[self.places]

    def adjoint(self, vector: Vector) -> Any:
        whole = np.zeros(self.count, vector.dtype)
        whole[self.places] = vector
        return self.adjoint_function(whole)

    def products(self, Z: Any, left: Matrix, right: Matrix) -> Factors:
        try:
            return products(Z, np.asarray(left, self.dtype), np.asarray(right, self.dtype))
        except ValueError as error:
            raise ValueError(f"the result of adjoint does not suit: {error}") from None


class Measurements(ObservedData):
    """Linear measurements of a matrix, which `complete` and `CompletionProblem` take as data.

    The cost compares `forward(left, right)` with `values`, as it would compare entries. The
    matrix is complex if `adjoint` gives a complex result.

    Args:
        shape: The matrix's shape (m, n).
        values: A vector of measurements, real or complex. NaN is missing.
        forward: From `(left, right)` to the measurements of X = left @ right.T. It must be linear
            in X, and take factors of any width.
        adjoint: From a vector y to the matrix Z with Re ⟨Z, X⟩ = Re ⟨y, forward(X)⟩ for all X. It
            may be an m × n array, a sparse matrix, a `LinearOperator` or a pair of thin factors.

    Attributes:
        shape: The matrix's shape.
        values: The measurements that are not missing.
        row_labels: None, since rows go by position.
        column_labels: None.

    Raises:
        ValueError: If a value is infinite, a result has the wrong shape, or on a random matrix
            `adjoint` is not the adjoint of `forward`.

    Example:
        >>> A = np.random.default_rng(0).normal(size=(40, 5, 4))
        >>> forward = lambda left, right: np.einsum("pij,ik,jk->p", A, left, right)
        >>> values = forward(np.ones((5, 1)), np.full((4, 1), 3.0))
        >>> data = mc.Measurements((5, 4), values, forward, lambda y: np.tensordot(y, A, 1))
        >>> mc.complete(data, 1, method="a-r3mc").to_dense()[0].round(6)
        array([3., 3., 3., 3.])
    """

    def __init__(
        self,
        shape: tuple[int, int],
        values: ArrayLike,
        forward: Callable[[Any, Any], Any],
        adjoint: Callable[[Any], Any],
    ) -> None:
        self.shape, self.row_labels, self.column_labels = as_shape(shape), None, None
        if not (callable(forward) and callable(adjoint)):
            raise TypeError("forward and adjoint must be functions")
        given = _checked_values(values)
        places = np.flatnonzero(~np.isnan(given))
        self._values = given[places]
        self._values.flags.writeable = False
        unchecked = _Map(self.shape, forward, adjoint, len(given), places)
        self._map, self._gain = _probed(unchecked, given.dtype)
        self._is_complex = self._map.dtype is complex

    @property
    def values(self) -> Vector:
        """The measurements that are not missing."""
        return self._values

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        m, n = self.shape
        return f"<Measurements: {m:,} × {n:,}, {counted(len(self), 'value')}>"

    @property
    def _sampling(self) -> Sampling:
        return MeasuredSampling(self._map, self._gain, self._values, None)

    def _split(self, count: int, seed: int) -> tuple[Self, Self]:
        numbers = cell_hash(self._map.places, np.zeros(len(self), int), seed)
        held = numbers < np.partition(numbers, count)[count]
        return self._part(~held), self._part(held)

    def _part(self, kept: Any) -> Self:
        part = copy.copy(self)
        part._map, part._values = (
            replace(self._map, places=self._map.places[kept]),
            self.values[kept],
        )
        return part


def _checked_values(values: Any) -> Vector:
    given: Any = np.ma.asarray(values)
    if given.ndim != 1 or given.dtype.kind not in "biufc":
        raise ValueError(
            f"values must be a vector of numbers, not of {given.dtype} and shape {given.shape}"
        )
    numbers: Vector = given.astype(complex if given.dtype.kind == "c" else float).filled(np.nan)
    if np.isinf(numbers).any():
        raise ValueError(f"values must be finite, but value {np.isinf(numbers).argmax()} is not")
    if np.isnan(numbers).all():
        raise ValueError("nothing is observed: there are no values, or all are NaN")
    return numbers


def _probed(linear: _Map, value_type: Any) -> tuple[_Map, float]:
    """The map with its matrix's type, and the mean square of a measurement of a unit matrix."""
    rng = np.random.default_rng(0)
    y = gaussian(rng, (len(linear.places),), value_type)
    Z = linear.adjoint(y)
    is_complex = any(map(np.iscomplexobj, Z if isinstance(Z, (tuple, list)) else [Z]))
    linear = replace(linear, dtype=complex if is_complex else float)
    left, right = (gaussian(rng, (size, _PROBE_RANK), linear.dtype) for size in linear.shape)
    measured = linear.forward((left, right))
    if np.iscomplexobj(measured) and not np.iscomplexobj(y):
        raise ValueError("forward returns complex numbers, so values must be complex too")
    first, second = (
        np.vdot(y, measured).real,
        np.vdot(linear.products(Z, left, right)[0], left).real,
    )
    size = float(np.linalg.norm(measured))
    if not 0 < size < np.inf:
        raise ValueError(f"forward must give finite numbers, not all zero; their norm is {size}")
    if not abs(first - second) <= _ADJOINT_TOLERANCE * size:
        raise ValueError(
            f"adjoint is not the adjoint of forward: for a random X and y, ⟨y, forward(X)⟩ is "
            f"{first:.6g}, and ⟨adjoint(y), X⟩ is {second:.6g}. X is left @ right.T, with no "
            "conjugate, and forward must be linear in it"
        )
    return linear, size**2 / factored_square((left, right)) / len(y)


def is_measured(sampling: Sampling) -> bool:
    """Whether the data are measurements, which belong to no row or column."""
    return isinstance(underlying(sampling), MeasuredSampling)


class MeasuredSampling(Sampling):
    """The sampling operations through a linear map.

    A measurement counts in every row and column, and they share its squared residual evenly. To a
    function of the entries, it is entry (its place, 0).
    """

    def __init__(self, linear: _Map, gain: float, values: Vector, weights: Vector | None) -> None:
        self.shape, self.size, self.is_complex = linear.shape, len(values), linear.dtype is complex
        self._map, self._gain, self._values, self._weights = linear, gain, values, weights
        self.has_complex_values = np.iscomplexobj(values)

    def _weighted(self, vector: Vector) -> Vector:
        return vector if self._weights is None else self._weights * vector

    def _residual(self, factors: Factors | None, data: float = -1.0) -> Vector:
        return data * self._values + (0.0 if factors is None else self._map.forward(factors))

    def _products(self, residual: Vector, others: Pair) -> Factors:
        right, left = (
            np.empty((size, 0)) if other is None else other
            for size, other in zip(self.shape[::-1], others, strict=True)
        )
        if not left.size + right.size:
            return left, right
        return self._map.products(self._map.adjoint(self._weighted(residual)), left, right)

    def multiply(
        self,
        factors: Factors | None,
        others: Pair,
        *,
        data: float = -1.0,
        shift: float = 0.0,
    ) -> list[Side]:
        r = self._residual(factors, data) + shift
        squares = float(np.vdot(r, self._weighted(r)).real)
        sides = zip(self._products(r, others), self.shape, others, strict=True)
        return [
            Side(P, np.full(size, squares / size)) for P, size, other in sides if other is not None
        ]

    def line_gram(self, lefts: Sequence[Matrix], right: Matrix, right_step: Matrix) -> Matrix:
        middle = (joined((lower, right_step), (higher, right)) for lower, higher in pairwise(lefts))
        later = map(self._map.forward, (*middle, (lefts[-1], right_step)))
        terms: Any = np.array([self._residual((lefts[0], right)), *later])
        return np.asarray((terms.conj() @ self._weighted(terms).T).real)

    def gradient_change(self, factors: Factors, steps: Pair, axes: Sequence[int]) -> list[Matrix]:
        left, right = factors
        d_left, d_right = (
            0 * F if step is None else step for F, step in zip(factors, steps, strict=True)
        )
        change = self._map.forward(joined((d_left, right), (left, d_right)))
        first = self._products(change, (right, left))
        second = self._products(self._residual(factors), (d_right, d_left))
        return [first[axis] + second[axis] for axis in axes]

    def gram_blocks(self, factor: Matrix, axis: int) -> Matrix:
        raise ValueError("this needs entries, since Measurements couple all rows and columns")

    def scaled(self, scale: float) -> Sampling:
        return MeasuredSampling(self._map, self._gain, scale * self._values, self._weights)

    def _arguments(self, factors: Factors | None) -> list[Any]:
        entries = [self._map.places, np.zeros(self.size, int), self._values, self._weights]
        return entries if factors is None else [*entries, self._map.forward(factors)]

    def transformed(self, transform: Transform, factors: Factors | None = None) -> Sampling:
        return MeasuredSampling(self._map, self._gain, *transform(*self._arguments(factors)))

    def summed(self, function: Callable[..., Any], factors: Factors | None = None) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sum(function(*self._arguments(factors))))

    def _selected(self, predicate: Predicate, factors: Factors | None) -> list[Entries]:
        arguments = self._arguments(factors)
        (i, j, a, w), kept = arguments[:4], predicate(*arguments)
        return [(i[kept], j[kept], a[kept], None if w is None else w[kept])]

    def _count(self) -> tuple[Indices, Indices]:
        return np.full(self.shape[0], self.size), np.full(self.shape[1], self.size)

    def extremes(self) -> tuple[float, float]:
        least = 1.0 if self._weights is None else float(self._weights.min())
        return float(np.abs(self._values).max()), least

    @cached_property
    def total_weight(self) -> float:
        return float(self.size if self._weights is None else self._weights.sum())

    @property
    def density(self) -> float:
        return self._gain * self.total_weight

    def sums(self, by_column: Matrix, by_row: Matrix) -> Factors:
        return self.sums_along(by_column, 0), self.sums_along(by_row, 1)

    def sums_along(self, other: Matrix, axis: int) -> Matrix:
        """As if each cell were observed with the mean weight."""
        return np.tile(self.density * other.sum(axis=0), (self.shape[axis], 1))
