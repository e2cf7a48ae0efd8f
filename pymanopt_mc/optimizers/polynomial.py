"""The least value of a line's polynomial. So few numbers are quicker as floats than as arrays."""

from collections.abc import Sequence
from itertools import accumulate, repeat
from operator import mul

import numpy as np

# Beyond this many linearised steps, rounding in the polynomial's coefficients fakes minima.
_FARTHEST = 1e6
# Newton's method has arrived after a step of this share, whose square is lost in rounding.
_ARRIVED, _MOST_STEPS = 1e-9, 8


def _at(coefficients: Sequence[float], t: float) -> float:
    value = 0.0
    for coefficient in reversed(coefficients):
        value = value * t + coefficient
    return value


def _derivative(coefficients: Sequence[float]) -> list[float]:
    return [p * coefficient for p, coefficient in enumerate(coefficients)][1:]


def _only_root(slope: list[float]) -> list[float]:
    """The root near 1 of a polynomial that provably rises everywhere, as most lines' slopes do."""
    c = _derivative(slope)
    # Each odd term of the curvature is then outweighed by half of each of its neighbours.
    triples = zip(c[:-2:2], c[1::2], c[2::2], strict=False)
    if not (len(c) % 2 and c[0] > 0 and all(b * b < a * d for a, b, d in triples)):
        return []
    t = 1.0
    for _ in range(_MOST_STEPS):
        step = _at(slope, t) / _at(c, t)
        t -= step
        if abs(step) < _ARRIVED * t:
            return [t]
    return []


def _positive_roots(slope: list[float]) -> list[float]:
    """They are sought in 1/t, where the leading coefficient is never tiny."""
    companion = np.eye(len(slope) - 1, k=-1)
    companion[0] = [-term / slope[0] for term in slope[1:]]
    try:
        roots = np.linalg.eigvals(companion).real.tolist()
    except np.linalg.LinAlgError:
        return []
    return [1 / root for root in roots if root > 1 / _FARTHEST]


def minimize_polynomial(coefficients: Sequence[float], scale: float) -> tuple[float, float]:
    """The positive minimiser of a falling polynomial, of about the size `scale`, and its gain."""
    c = [0.0, *map(mul, map(float, coefficients[1:]), accumulate(repeat(float(scale)), mul))]
    slope = _derivative(c)
    if not slope[0] < 0:
        return float(scale), 0.0  # the gain has underflowed
    candidates = _only_root(slope) or [*_positive_roots(slope), 1.0]
    change, best = min((_at(c, t), t) for t in candidates)
    return float(scale * best), -change
