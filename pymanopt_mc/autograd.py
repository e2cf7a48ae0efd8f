"""The sampled product as an autograd primitive, for costs of the user's own.

It and the two sparse products that are its derivatives form a closed set, so a cost can be
differentiated any number of times, always on the kernels and with no m × n array.
"""

import sys
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from autograd.extend import defjvp, defvjp, primitive

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.sampling import Observations
from pymanopt_mc.sampling.local import Pattern

__all__ = ["sample"]

_patterns: WeakKeyDictionary[Observations, Pattern] = WeakKeyDictionary()


def sample(observations: Observations, left: Any, right: Any) -> Any:
    """Return (left @ right.T)[observations.rows, observations.columns], differentiably.

    Arrays of JAX and tensors of PyTorch are indexed by their own library, which then
    differentiates. That takes memory for k numbers an entry.

    Args:
        observations: The positions. Their values and weights are for the caller's loss to use.
        left: An m × k array.
        right: An n × k array.

    Returns:
        A vector of the factors' library, in the order of `observations.values`.

    Raises:
        TypeError: If `observations` are not Observations.
        ValueError: If a factor is complex, or does not fit the shape.

    Example:
        >>> data = mc.as_observations([[1, None], [None, 1]])
        >>> sample(data, np.array([[1.0], [2.0]]), np.array([[3.0], [4.0]]))
        array([3., 8.])
    """
    if not isinstance(observations, Observations):
        raise TypeError(
            f"sample takes Observations, not a {type(observations).__name__}; see as_observations"
        )
    _check_factors(observations.shape, left, right)
    if _either_is("jax", "Array", left, right):
        left, right = map(sys.modules["jax"].numpy.asarray, (left, right))
        return (left[observations.rows] * right[observations.columns]).sum(1)
    if _either_is("torch", "Tensor", left, right):
        left, right = map(sys.modules["torch"].as_tensor, (left, right))
        # Copies, since PyTorch warns of arrays that are read-only.
        rows, columns = observations.rows.astype(int), observations.columns.astype(int)
        return (left[rows] * right[columns]).sum(1)
    if observations not in _patterns:
        _patterns[observations] = Pattern(observations._in_order)
    return _sample(_patterns[observations], left, right)


def _either_is(module: str, name: str, *factors: Any) -> bool:
    """Whether a factor has a type of this library, which is not imported just to ask."""
    kind = getattr(sys.modules.get(module), name, ())
    return any(isinstance(factor, kind) for factor in factors)


def _check_factors(shape: tuple[int, int], *factors: Any) -> None:
    """JAX would clamp an index that is out of range, and NumPy would drop an imaginary part."""
    left, right = (F if hasattr(F, "dtype") else np.asarray(F) for F in factors)
    if any("complex" in str(F.dtype) for F in (left, right)):
        raise ValueError("sample takes real factors, not complex ones")
    found = tuple(left.shape), tuple(right.shape)
    if left.ndim != 2 or found != ((shape[0], found[0][1]), (shape[1], found[0][1])):
        raise ValueError(
            f"a pair of factors of shapes {found[0]} and {found[1]} does not fit: for data of "
            f"shape {shape} they must have shapes ({shape[0]}, k) and ({shape[1]}, k)"
        )


@primitive  # type: ignore[untyped-decorator]
def _sample(pattern: Pattern, left: Matrix, right: Matrix) -> Vector:
    return pattern.sample(np.asarray(left), np.asarray(right))


@primitive  # type: ignore[untyped-decorator]
def _times(pattern: Pattern, axis: int, entries: Vector, factor: Matrix) -> Matrix:
    return pattern.times(axis, entries, np.asarray(factor))


def _sample_along(pattern: Pattern, axis: int, own: Any, other: Any) -> Any:
    return _sample(pattern, other, own) if axis else _sample(pattern, own, other)


defvjp(
    _sample,
    lambda _, pattern, left, right: lambda g: _times(pattern, 0, g, right),
    lambda _, pattern, left, right: lambda g: _times(pattern, 1, g, left),
    argnums=(1, 2),
)
defvjp(
    _times,
    lambda _, pattern, axis, entries, factor: lambda g: _sample_along(pattern, axis, g, factor),
    lambda _, pattern, axis, entries, factor: lambda g: _times(pattern, 1 - axis, entries, g),
    argnums=(2, 3),
)
defjvp(_sample, "same", "same", argnums=(1, 2))
defjvp(_times, "same", "same", argnums=(2, 3))
