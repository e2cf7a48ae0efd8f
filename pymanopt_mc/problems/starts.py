"""Starting points, and new components for a fit that has too few."""

import numpy as np

from pymanopt_mc.linalg.dense import Factors, Matrix, factored_svd, qr
from pymanopt_mc.linalg.simd import LANES
from pymanopt_mc.sampling import Residual, Sampling

# A start needs the leading subspace only roughly: later steps refine it for less.
_POWER_STEPS = 3
# Spare vectors speed up the power steps. More come free, up to a whole SIMD vector.
_LEAST_SPARE = 3


def degree_scales(sampling: Sampling) -> Factors:
    """Factors for the rows and columns that keep busy ones from passing for singular vectors."""
    rows, columns = (1 / np.sqrt(c + c.mean() / 2)[:, None] for c in sampling.counts)
    return rows, columns


def leading_correction(
    residual: Residual, count: int, rng: np.random.Generator, steps: int = _POWER_STEPS
) -> Factors:
    """Balanced factors of the residual's leading components, scaled by the exact step.

    They come from block power steps on the residual with its rows and columns rescaled by degree.
    """
    sampling = residual.sampling
    by_row, by_column = degree_scales(sampling)
    width = min(-(-(count + _LEAST_SPARE) // LANES) * LANES, *sampling.shape)
    right = rng.standard_normal((sampling.shape[1], width))
    for _ in range(steps):
        left = qr(by_row * residual.times(by_column * right))[0]
        right = by_column * residual.transposed_times(by_row * left)
    U, s, V = factored_svd(left, right)
    root = np.sqrt(s[:count])
    left, right = -by_row * U[:, :count] * root, by_column * V[:, :count] * root
    # The correction's inner product with the residual is −Σ s².
    curvature = sampling.squared_norm((left, right), data=0.0)
    step = np.sqrt(np.sum(root**4) / curvature) if curvature else 0.0
    return step * left, step * right


def joined(first: Factors, second: Factors) -> Factors:
    """The factors of the sum of two matrices."""
    return np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]])


def starting_factors(
    sampling: Sampling, rank: int, initial: str | Factors, rng: np.random.Generator
) -> Factors:
    """Factors of exactly `rank` columns: "spectral", "random", or given ones cut or extended."""
    if not isinstance(initial, str):
        U, s, V = factored_svd(*initial)
        kept = min(rank, int(np.count_nonzero(s > 0)))
        given = U[:, :kept] * s[:kept], V[:, :kept]
        if kept == rank:
            return given
        return joined(given, leading_correction(Residual(sampling, given), rank - kept, rng))
    if initial == "spectral":
        return leading_correction(Residual(sampling, None), rank, rng)
    size = sampling.norm / np.sqrt(sampling.total_weight * rank)
    left: Matrix = size * rng.standard_normal((sampling.shape[0], rank))
    return left, rng.standard_normal((sampling.shape[1], rank))
