"""The least value of a line's polynomial."""

from collections.abc import Sequence
from itertools import accumulate, repeat
from operator import mul

import numpy as np

from pymanopt_mc.linalg.arrays import Vector

# Beyond this many linearised steps, rounding in the polynomial's coefficients fakes minima.
_FARTHEST = 1e6


def minimize_polynomial(
    coefficients: Sequence[float] | Vector, scale: float
) -> tuple[float, float]:
    """The positive minimiser of a falling polynomial, of about the size `scale`, and its gain."""
    powers = accumulate(repeat(float(scale)), mul)
    change = np.array([0.0, *map(mul, map(float, coefficients[1:]), powers)])
    if not (np.isfinite(change).all() and change[1] < 0):
        return float(scale), 0.0  # the gain has underflowed, or a power has overflowed
    # The slope's roots are sought in 1/t, where the leading coefficient is never tiny.
    roots = np.roots(change[1:] * np.arange(1, len(change))).real
    steps = np.append(1 / roots[roots > 1 / _FARTHEST], 1.0)
    changes = np.polyval(change[::-1], steps)
    return float(scale * steps[changes.argmin()]), float(-changes.min())
