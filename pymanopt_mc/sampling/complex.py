"""Complex entries, as their real and their imaginary parts on the real kernels.

With each complex number as two real columns, Re(l · r) is the real product of conj(l) and r, and
Im(l · r) that of i conj(l) and r. So both parts are real matrices of twice the rank, with the same
right factor. A product with the residual conjugates the other factor, which makes it a gradient.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import as_real, from_real
from pymanopt_mc.sampling.interface import (
    Entries,
    Indices,
    Pair,
    Predicate,
    Sampling,
    Side,
    Transform,
    Transposed,
)

# What multiplies conj(left) in the real part, and in the imaginary part.
_UNITS = 1 + 0j, 1j


def underlying(sampling: Sampling) -> Sampling:
    """The sampling of which this may be a transposed view."""
    return underlying(sampling._source) if isinstance(sampling, Transposed) else sampling


def matrix_type(sampling: Sampling) -> type:
    """Float or complex: the type of the matrix that is sought."""
    return complex if getattr(underlying(sampling), "is_complex", False) else float


def has_complex_values(sampling: Sampling) -> bool:
    """Whether the data are complex, which measurements of a real matrix can be."""
    return bool(getattr(underlying(sampling), "has_complex_values", False))


def _left(left: Matrix, unit: complex) -> Matrix:
    return as_real(np.multiply(unit, left.conj()))


def _right(right: Matrix) -> Matrix:
    return as_real(np.asarray(right, complex))


def _real(pair: Pair, unit: complex) -> Any:
    """The factors of one real part. Either may be None."""
    left, right = pair
    return None if left is None else _left(left, unit), None if right is None else _right(right)


def _gradient(parts: Sequence[Matrix], axis: int) -> Any:
    """A gradient in the left (axis 0) or right factor, from those of the two real parts."""
    real, imaginary = (from_real(part, complex) for part in parts)
    return real + imaginary if axis else real.conj() + 1j * imaginary.conj()


class ComplexSampling(Sampling):
    """Two real samplings with the same positions and weights.

    `gram_blocks` are those of the unknowns as `as_real` lays them out, and `transformed` treats
    each part on its own, which suits a map that is linear in the values.
    """

    is_complex = has_complex_values = True

    def __init__(self, real: Sampling, imaginary: Sampling) -> None:
        self.shape, self._parts = real.shape, (real, imaginary)

    def _each(self) -> Any:
        return zip(self._parts, _UNITS, strict=True)

    def multiply(
        self,
        factors: Factors | None,
        others: Pair,
        *,
        data: float = -1.0,
        shift: float = 0.0,
    ) -> list[Side]:
        results = []
        for part, unit in self._each():
            pair = None if factors is None else _real(factors, unit)
            own = list(_real(others[::-1], unit)[::-1])
            for axis, other in enumerate(others):
                # The kernels gather a factor once if it is also what multiplies the residual.
                if pair and factors and other is factors[1 - axis]:
                    own[axis] = pair[1 - axis]
            results.append(part.multiply(pair, tuple(own), data=data, shift=shift * unit.real))
        axes = [axis for axis, other in enumerate(others) if other is not None]
        return [
            Side(
                _gradient((real.product, imaginary.product), axis), real.squares + imaginary.squares
            )
            for axis, real, imaginary in zip(axes, *results, strict=True)
        ]

    def line_gram(self, lefts: Sequence[Matrix], right: Matrix, right_step: Matrix) -> Matrix:
        rights = _right(right), _right(right_step)
        real, imaginary = (
            part.line_gram([_left(left, unit) for left in lefts], *rights)
            for part, unit in self._each()
        )
        return np.asarray(real + imaginary)

    def gradient_change(self, factors: Factors, steps: Pair, axes: Sequence[int]) -> list[Matrix]:
        changes = [
            part.gradient_change(_real(factors, unit), _real(steps, unit), axes)
            for part, unit in self._each()
        ]
        return [_gradient(parts, axis) for axis, *parts in zip(axes, *changes, strict=True)]

    def gram_blocks(self, factor: Matrix, axis: int) -> Matrix:
        real, imaginary = (
            part.gram_blocks(_left(factor, unit), axis) for part, unit in self._each()
        )
        return np.asarray(real + imaginary)

    def scaled(self, scale: float) -> Sampling:
        return ComplexSampling(*(part.scaled(scale) for part in self._parts))

    def transformed(self, transform: Transform, factors: Factors | None = None) -> Sampling:
        assert factors is None
        return ComplexSampling(*(part.transformed(transform) for part in self._parts))

    def summed(self, function: Callable[..., Any], factors: Factors | None = None) -> float:
        raise ValueError("a function of each entry needs real values, and these are complex")

    def _selected(self, predicate: Predicate, factors: Factors | None) -> list[Entries]:
        raise ValueError("a choice among the entries needs real values, and these are complex")

    def _count(self) -> tuple[Indices, Indices]:
        return self._parts[0].counts

    def extremes(self) -> tuple[float, float]:
        (real, weight), (imaginary, _) = (part.extremes() for part in self._parts)
        return max(real, imaginary), weight

    @cached_property
    def total_weight(self) -> float:
        return self._parts[0].total_weight

    def sums(self, by_column: Matrix, by_row: Matrix) -> Factors:
        return self._parts[0].sums(by_column, by_row)

    def sums_along(self, other: Matrix, axis: int) -> Matrix:
        return self._parts[0].sums_along(other, axis)
