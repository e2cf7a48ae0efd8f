"""Starting points, and new components for a fit that has too few."""

from collections.abc import Sequence

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.compiler import LINE
from pymanopt_mc.linalg.dense import factored_svd, qr
from pymanopt_mc.linalg.thin import inner
from pymanopt_mc.sampling import Residual, Sampling
from pymanopt_mc.sampling.seam import Indices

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


def with_exact_step(sampling: Sampling, left: Matrix, right: Matrix, overlap: float) -> Factors:
    """Factors of the multiple of left rightᵀ that lowers the residual most.

    `overlap` is their inner product.
    """
    curvature = sampling.squared_norm((left, right), data=0.0)
    root = np.sqrt(abs(overlap) / curvature) if curvature else 0.0
    return -np.copysign(root, overlap) * left, root * right


def sizes(amounts: Vector | Indices) -> Vector:
    """Each line's amount over the mean, raised so that a line with next to none can divide."""
    return np.asarray(amounts / (amounts.mean() or 1.0) + 0.5, np.float64)


def leading_correction(residual: Residual, count: int, rng: np.random.Generator) -> Factors:
    """A matrix of this rank that cancels much of the residual.

    The lines are evened out by their energies, or a few large or busy ones would pass for weak
    components. Afterwards that is undone, and each line is divided by its share of the entries.
    """
    sampling, energies = residual.sampling, [sizes(energy) for energy in residual.energies]
    U, s, V = leading_components(residual, count, [energy**-0.5 for energy in energies], rng)
    sides = zip((U, V), energies, sampling.counts, strict=True)
    left, right = (F * np.outer(energy / sizes(c), np.sqrt(s)) for F, energy, c in sides)
    return with_exact_step(sampling, left, right, float(inner(left, residual.times(right))))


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
