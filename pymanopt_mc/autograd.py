"""The sampled product as an autograd primitive, for costs of the user's own.

It and the two sparse products that are its derivatives form a closed set, so a cost can be
differentiated any number of times, always on the kernels and with no m × n array.
"""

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

    Args:
        observations: The positions. Their values and weights are for the caller's loss to use.
        left: An m × k array.
        right: An n × k array.
    """
    if not isinstance(observations, Observations):
        raise TypeError(
            f"sample takes Observations, not a {type(observations).__name__}; see as_observations"
        )
    if observations not in _patterns:
        _patterns[observations] = Pattern(observations._in_order)
    return _sample(_patterns[observations], left, right)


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
