"""Starting points, and new components for a fit that has too few."""

from collections.abc import Sequence

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.compiler import LINE
from pymanopt_mc.linalg.dense import factored_svd, qr
from pymanopt_mc.sampling import Residual, Sampling

# A start needs the leading subspace only roughly: later steps refine it for less.
_POWER_STEPS = 3
# Spare vectors speed up the power steps. More come free, up to a whole cache line.
_LEAST_SPARE = 3


def leading_components(
    residual: Residual, count: int, scales: Sequence[Vector], rng: np.random.Generator
) -> tuple[Matrix, Vector, Matrix]:
    """Block power steps on D_r E D_c = U diag(s) Vᵀ + …, which return (D_r U, s, D_c V)."""
    by_row, by_column = (scale[:, None] for scale in scales)
    width = min(-(-(count + _LEAST_SPARE) // LINE) * LINE, *residual.sampling.shape)
    right = rng.standard_normal((len(by_column), width))
    for _ in range(_POWER_STEPS):
        left = qr(by_row * residual.times(by_column * right))[0]
        right = by_column * residual.transposed_times(by_row * left)
    U, s, V = factored_svd(left, right)
    return by_row * U[:, :count], s[:count], by_column * V[:, :count]


def with_exact_step(sampling: Sampling, left: Matrix, s: Vector, right: Matrix) -> Factors:
    """Factors of the multiple of these components that lowers the residual most."""
    left, right = -left * np.sqrt(s), right * np.sqrt(s)
    # Their inner product with the residual is −Σ s².
    curvature = sampling.squared_norm((left, right), data=0.0)
    root = np.sqrt(np.sum(s**2) / curvature) if curvature else 0.0
    return root * left, root * right


def leading_correction(residual: Residual, count: int, rng: np.random.Generator) -> Factors:
    """The residual's leading components, scaled so that busy lines do not pass for them."""
    scales = [1 / np.sqrt(c + c.mean() / 2) for c in residual.sampling.counts]
    return with_exact_step(residual.sampling, *leading_components(residual, count, scales, rng))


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
