"""A normal distribution that is cut off at a lower and an upper bound, far into its tails."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Beyond so many standard deviations, all of the mass lies at the nearer bound.
_FAR = 1e4


def _narrowed(mean: Array, std: Array, low: Any, high: Any) -> tuple[Array, Array]:
    """A narrower normal with the same slope between close bounds, where rounding would hide it."""
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = np.fmin(np.sqrt(_FAR) * np.subtract(high, low) / np.maximum(std, 1e-300), 1.0)
        return np.where(ratio < 1, low + (mean - low) * ratio**2, mean), std * ratio


def _standard(mean: Array, std: Array, low: Any, high: Any) -> tuple[Array, ...]:
    """The bounds in standard units, mirrored to lie mostly below zero, where log Φ is accurate."""
    from scipy.special import log_ndtr

    with np.errstate(over="ignore"):
        a, b = (np.clip((x - mean) / np.maximum(std, 1e-300), -_FAR, _FAR) for x in (low, high))
    sign = np.where(a + b > 0, -1.0, 1.0)
    a, b = np.minimum(sign * a, sign * b), np.maximum(sign * a, sign * b)
    a = np.minimum(a, b - 1e-4)
    return sign, a, b, log_ndtr(b), np.exp(log_ndtr(a) - log_ndtr(b))


def truncated_moments(mean: Array, std: Array, low: Any, high: Any) -> tuple[Array, Array]:
    """The mean and standard deviation."""
    mean, std = _narrowed(mean, std, low, high)
    sign, a, b, log_upper, ratio = _standard(mean, std, low, high)
    at_a, at_b = (np.exp(-x * x / 2 - log_upper) / (1 - ratio) / np.sqrt(2 * np.pi) for x in (a, b))
    shift = at_a - at_b
    variance = np.clip(1 + a * at_a - b * at_b - shift**2, 0, 1 / (1 + np.minimum(b, 0) ** 2))
    return np.clip(mean + sign * std * shift, low, high), std * np.sqrt(variance)


def truncated_draw(mean: Array, std: Array, low: Any, high: Any, rng: np.random.Generator) -> Array:
    """A draw, by inverting the distribution function."""
    from scipy.special import ndtri_exp

    mean, std = _narrowed(mean, std, low, high)
    sign, a, b, log_upper, ratio = _standard(mean, std, low, high)
    z = ndtri_exp(log_upper + np.log1p(-(1 - ratio) * rng.random(mean.shape)))
    return np.asarray(np.clip(mean + sign * std * np.clip(z, a, b), low, high))
