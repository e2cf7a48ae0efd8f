"""The tangent vector of every manifold whose points have several factors."""

from collections.abc import Sequence

from pymanopt_mc.linalg.arrays import Matrix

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
        return Tangent(*(a + b for a, b in zip(self, other, strict=True)))

    def __sub__(self, other: Parts) -> "Tangent":
        return Tangent(*(a - b for a, b in zip(self, other, strict=True)))

    def __neg__(self) -> "Tangent":
        return Tangent(*(-a for a in self))

    def __mul__(self, scalar: float) -> "Tangent":  # type: ignore[override]
        return Tangent(*(a * scalar for a in self))

    def __rmul__(self, scalar: float) -> "Tangent":  # type: ignore[override]
        return self * scalar

    def __truediv__(self, scalar: float) -> "Tangent":
        return Tangent(*(a / scalar for a in self))
