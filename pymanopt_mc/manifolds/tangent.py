"""The tangent vector of every manifold whose points have several arrays."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from pymanopt_mc.linalg.arrays import Matrix

Parts = Sequence[Matrix]


class Tangent(tuple[Matrix, ...]):
    """A tuple of arrays with the arithmetic of a vector, for the tangents of a manifold.

    It adds and subtracts any sequence of as many arrays, and multiplies and divides by a number.
    Nothing works in place.

    Args:
        *parts: One array for each array of a point.

    Example:
        >>> xi = mc.Tangent(np.ones(2), np.zeros(1))
        >>> 2 * xi - xi / 2
        (array([1.5, 1.5]), array([0.]))
    """

    __slots__ = ()
    # Makes a NumPy scalar leave `scalar * tangent` to this class.
    __array_ufunc__ = None

    def __new__(cls, *parts: Matrix) -> Self:
        return super().__new__(cls, parts)

    def __getnewargs__(self) -> tuple[Matrix, ...]:
        return tuple(self)

    def __add__(self, other: Parts) -> Self:  # type: ignore[override]
        return type(self)(*(A + B for A, B in zip(self, other, strict=True)))

    def __sub__(self, other: Parts) -> Self:
        return type(self)(*(A - B for A, B in zip(self, other, strict=True)))

    def __neg__(self) -> Self:
        return type(self)(*(-A for A in self))

    def __mul__(self, scalar: float) -> Self:  # type: ignore[override]
        return type(self)(*(scalar * A for A in self))

    def __rmul__(self, scalar: float) -> Self:  # type: ignore[override]
        return self * scalar

    def __truediv__(self, scalar: float) -> Self:
        return type(self)(*(A / scalar for A in self))


class FrozenPoint(tuple[Matrix, ...]):
    """A point whose arrays will not change, so that a manifold may keep its work on it here."""

    kept: Any = None


def with_arithmetic(vector: Any) -> Any:
    """Refuse a tangent vector that could not be added and scaled."""
    if type(vector) in (tuple, list):
        raise TypeError(
            f"the manifold gave a tangent vector as a plain {type(vector).__name__}, which has no "
            "arithmetic; return mc.Tangent(*arrays) from each of its methods that gives a tangent"
        )
    return vector


def arrays_of(value: Any) -> list[Any]:
    """The arrays of any manifold's point or tangent vector, in the order that a cost takes them."""
    if isinstance(value, (tuple, list)):
        return [array for part in value for array in arrays_of(part)]
    return [value]


def mapped(function: Callable[[Any], Any], value: Any) -> Any:
    """A point or tangent vector of the same type, with a function applied to each array."""
    if not isinstance(value, (tuple, list)):
        return function(value)
    parts = [mapped(function, part) for part in value]
    if isinstance(value, FrozenPoint):
        return tuple(parts)
    takes_fields = isinstance(value, Tangent) or hasattr(value, "_fields")
    return type(value)(*parts) if takes_fields else type(value)(parts)
