"""The tangent vector of every manifold whose points have several factors."""

from collections.abc import Sequence

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.flat import weighted_sums

Parts = Sequence[Matrix]


class Tangent(tuple[Matrix, ...]):
    """One array for each factor, with the arithmetic of a vector. Nothing works in place."""

    __slots__ = ()
    # Makes a NumPy scalar leave `scalar * tangent` to this class.
    __array_ufunc__ = None

    def __new__(cls, *parts: Matrix) -> "Tangent":
        return super().__new__(cls, parts)

    def __getnewargs__(self) -> tuple[Matrix, ...]:
        return tuple(self)

    def __add__(self, other: Parts) -> "Tangent":  # type: ignore[override]
        return self._weighted_sum(1.0, 1.0, other)

    def __sub__(self, other: Parts) -> "Tangent":
        return self._weighted_sum(1.0, -1.0, other)

    def __neg__(self) -> "Tangent":
        return self * -1.0

    def __mul__(self, scalar: float) -> "Tangent":  # type: ignore[override]
        return Tangent(*weighted_sums(scalar, self))

    def __rmul__(self, scalar: float) -> "Tangent":  # type: ignore[override]
        return self * scalar

    def __truediv__(self, scalar: float) -> "Tangent":
        return Tangent(*(A / scalar for A in self))

    def _weighted_sum(self, a: float, b: float, other: Parts) -> "Tangent":
        """The sum a · self + b · other, in one pass."""
        return Tangent(*weighted_sums(a, self, b, other))
