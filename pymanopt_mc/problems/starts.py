"""Starting points, and new components for a fit that has too few."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import as_real, factored_svd, from_real, gaussian, joined, qr
from pymanopt_mc.sampling import Indices, Residual, Sampling, Transposed
from pymanopt_mc.sampling.blocks import factorize
from pymanopt_mc.sampling.complex import matrix_type
from pymanopt_mc.sampling.interface import Entries
from pymanopt_mc.sampling.measurements import is_measured
from pymanopt_mc.sampling.observations import cell_hash

# A start needs the leading subspace only roughly: later steps refine it for less.
_POWER_STEPS = 3
# Spare vectors speed up the power steps. More come free, up to a whole cache line of numbers.
_LEAST_SPARE, _LINE = 3, 8
# Whole blocks cost about k / 4 steps. That is worth it up to this width, and at any width while
# their multiply-adds stay below the second limit, a fraction of a second.
_CHEAP_WIDTH, _CHEAP_WORK = 14, 5e8
# A ridge of this part of an entry tames thin rows. More would blur weak components into others.
_DAMPING = 0.1
# ARPACK works in a space of at least this dimension, so a narrower matrix may as well be dense.
_LEAST_KRYLOV = 20


def some_entries(sampling: Sampling, count: int) -> Entries:
    """About so many entries, spread at random and always the same; or all, if there are no more."""
    fraction = count / sampling.size
    return sampling.select(lambda i, j, *_: cell_hash(i, j, 0) <= fraction * 2.0**64)


def leading_components(
    residual: Residual, count: int, scales: Sequence[Vector], rng: np.random.Generator
) -> tuple[Matrix, Vector, Matrix]:
    """Block power steps on D_r E D_c = U diag(s) Vᵀ + …, which return (D_r U, s, D_c V)."""
    by_row, by_column = (scale[:, None] for scale in scales)
    width = min(-(-(count + _LEAST_SPARE) // _LINE) * _LINE, *residual.sampling.shape)
    right = rng.standard_normal((len(by_column), width))
    for _ in range(_POWER_STEPS):
        left = qr(by_row * residual.times(by_column * right))[0]
        right = by_column * residual.transposed_times(by_row * left)
    U, s, V = factored_svd(left, right)
    return by_row * U[:, :count], s[:count], by_column * V[:, :count]


def sizes(amounts: Vector | Indices) -> Vector:
    """Each row's or column's amount over the mean, raised so that a tiny one can divide."""
    return np.asarray(amounts / (amounts.mean() or 1.0) + 0.5, np.float64)


def has_cheap_blocks(sampling: Sampling, k: int, axis: int) -> bool:
    """Whether each row (axis 0) or column can afford its whole k × k Gram block."""
    work = sampling.size * k**2 + sampling.shape[axis] * k**3
    return k <= _CHEAP_WIDTH or work <= _CHEAP_WORK


def _least_squares(residual: Residual, basis: Matrix, axis: int) -> Matrix:
    """The factor that, with an orthonormal one for the other side, best cancels the residual."""
    sampling, k, width = residual.sampling, basis.shape[1], as_real(basis).shape[1]
    if has_cheap_blocks(sampling, width, axis):
        grams, damping = sampling.gram_blocks(basis, axis), _DAMPING
    else:
        # To a diagonal, the other components are noise.
        grams, damping = (
            sampling.sums_along(np.repeat(np.abs(basis) ** 2, width // k, axis=1), axis),
            k,
        )
    entry = sampling.total_weight / (sampling.size * len(basis))
    gradient = residual.transposed_times(basis) if axis else residual.times(basis)
    solver = factorize(grams, np.full(width, damping * entry))
    return from_real(solver.solve(as_real(-gradient)), gradient.dtype)


def leading_correction(residual: Residual, count: int, rng: np.random.Generator) -> Factors:
    """A matrix of this rank that cancels much of the residual.

    For the power steps, rows and columns are evened out by their energies, or a few large or busy
    ones would pass for weak components. That leaves each scale uncertain, so least squares follow.
    """
    if is_measured(residual.sampling):
        U, s, V = leading_components(residual, count, [*map(np.ones, residual.sampling.shape)], rng)
        # The exact step along the gradient's leading part.
        curvature = residual.sampling.squared_norm((U * s, V), data=0.0)
        return U * (-s * (s @ s) / (curvature or 1.0)), V
    energies = [sizes(energy) for energy in residual.energies]
    V = leading_components(residual, count, [energy**-0.5 for energy in energies], rng)[2]
    V *= (energies[1] / sizes(residual.sampling.counts[1]))[:, None]
    U = qr(_least_squares(residual, qr(V)[0], 0))[0]
    return U, _least_squares(residual, U, 1)


def truncated_svd(sampling: Sampling, rank: int, rng: np.random.Generator) -> Factors:
    """The nearest matrix of this rank to the entries with zeros in the gaps, to full precision."""
    from scipy.sparse.linalg import LinearOperator, svds

    (m, n), size = sampling.shape, sampling.extremes()[0]
    if not size:
        return np.zeros((m, rank)), np.zeros((n, rank))
    if m < n:
        return truncated_svd(Transposed(sampling), rank, rng)[::-1]
    minus_A = Residual(sampling.scaled(1 / size).transformed(lambda i, j, a, w: (a, None)), None)
    if n <= max(2 * rank + 1, _LEAST_KRYLOV):
        U, s, Vt = np.linalg.svd(minus_A.times(np.eye(n)), full_matrices=False)
        return U[:, :rank] * (-size * s[:rank]), Vt[:rank].T
    operator: Any = LinearOperator(
        (m, n),
        matvec=lambda v: minus_A.times(v.reshape(n, 1).conj()).ravel(),
        rmatvec=lambda u: minus_A.transposed_times(u.reshape(m, 1)).conj().ravel(),
        matmat=lambda V: minus_A.times(V.conj()),
        rmatmat=lambda U: minus_A.transposed_times(U).conj(),
        dtype=matrix_type(sampling),
    )
    U, s, Vt = svds(operator, rank, v0=rng.standard_normal(n))
    return U * (-size * s), Vt.T


def gaussian_factors(sampling: Sampling, rank: int, rng: np.random.Generator) -> Factors:
    """Factors with standard normal entries."""
    left, right = (gaussian(rng, (size, rank), matrix_type(sampling)) for size in sampling.shape)
    return left, right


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
    size = sampling.norm / np.sqrt(sampling.density * np.prod(sampling.shape, dtype=float) * rank)
    left, right = gaussian_factors(sampling, rank, rng)
    return size * left, right
