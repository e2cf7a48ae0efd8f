"""Factorisations of thin matrices, real or complex, and of their products.

A pair of factors stands for left rightᵀ, with no conjugate, whatever its type.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.tall import for_rows, inner, times

EPSILON = float(np.finfo(np.float64).eps)
# From so many numbers on, AᴴA saves time. It is trusted up to this condition number, and for
# columns whose squares neither overflow nor underflow.
_TALL, _MOST_CONDITION, _LONGEST = 10_000, 100.0, 1e140


def adj(A: Matrix) -> Matrix:
    """The adjoint Aᴴ, which for a real matrix is its transpose and no copy."""
    return A.conj().T


def sym(A: Matrix) -> Matrix:
    """The symmetric, or Hermitian, part."""
    return (A + adj(A)) / 2


def skew(A: Matrix) -> Matrix:
    """The skew-symmetric, or skew-Hermitian, part."""
    return (A - adj(A)) / 2


def total_inner(first: Sequence[Matrix], second: Sequence[Matrix]) -> np.float64:
    """Σ Re tr(Aᴴ B) over two sequences of matrices."""
    return np.float64(sum(np.vdot(A, B).real for A, B in zip(first, second, strict=True)))


def weighted_inner(A: Matrix, B: Matrix, root: Matrix) -> np.float64:
    """Re tr(root rootᴴ Aᴴ B)."""

    def part(at: slice) -> np.float64:
        scaled = A[at] @ root
        return total_inner([scaled], [scaled if B is A else B[at] @ root])

    return np.float64(sum(for_rows(np.shape(A), part)))


def complement(U: Matrix, Z: Matrix) -> Matrix:
    """(I − UUᴴ) Z."""
    return times(U, -inner(U, Z), Z)


def as_real(A: Matrix) -> Matrix:
    """A complex matrix with each number as two columns, or a real one as it is."""
    return np.ascontiguousarray(A).view(np.float64) if np.iscomplexobj(A) else A


def from_real(A: Matrix, dtype: Any) -> Matrix:
    """Undo `as_real`, for a matrix of this type."""
    return A if A.dtype == dtype else np.ascontiguousarray(A).view(dtype)


def gaussian(rng: np.random.Generator, shape: tuple[int, ...], dtype: Any = np.float64) -> Matrix:
    """Normal entries of variance 1."""
    real = rng.standard_normal(shape)
    if np.dtype(dtype).kind != "c":
        return real
    both: Any = real + 1j * rng.standard_normal(shape)
    return both / 2**0.5  # type: ignore[no-any-return]


class ThinQR:
    """A = Q R, with no negative entry on R's diagonal.

    A tall matrix with nearly orthogonal columns, as most factors are, has R = chol(AᴴA) and
    Q = A R⁻¹, in a tenth of the time of Householder's method. For any other, that method leaves Q
    as the leading columns of I − V T Vᴴ. Either way Q itself need not be formed.
    """

    def __init__(self, A: Matrix) -> None:
        self._A = None
        if A.size >= _TALL and (gram := _safe_gram(A)) is not None:
            self._A, self.R = A, np.linalg.cholesky(gram, upper=True).astype(gram.dtype)
            return
        reflectors, self._tau = np.linalg.qr(A, mode="raw")
        V, k = reflectors.T, min(A.shape)
        self._signs = np.where(V.diagonal().real < 0, -1.0, 1.0)[:, None]
        self.R = self._signs * np.triu(V[:k])
        self._V = V[:, :k]
        self._V[:k] = np.tril(self._V[:k], -1) + np.eye(k)

    def q_times(self, M: Matrix) -> Matrix:
        """Q M."""
        if self._A is not None:
            return times(self._A, np.asarray(np.linalg.solve(self.R, M)))
        V, tau, M = self._V, self._tau[:, None], self._signs * M
        # T⁻¹ is diag(1 / τ) plus the strict upper triangle of VᴴV, but τ may be zero.
        scaled_inverse = np.eye(len(M)) + tau * np.triu(adj(V) @ V, 1)
        product: Matrix = V @ np.linalg.solve(scaled_inverse, -tau * (adj(V[: len(M)]) @ M))
        product[: len(M)] += M
        return product


def _safe_gram(A: Matrix) -> Matrix | None:
    """AᴴA, if forming it loses at most two digits, whatever the columns' lengths."""
    if len(A) < A.shape[1]:
        return None
    with np.errstate(all="ignore"):
        gram: Matrix = inner(A, A)
    lengths = np.sqrt(gram.diagonal().real)
    if not ((lengths > 1 / _LONGEST) & (lengths < _LONGEST)).all():
        return None
    values = np.linalg.eigvalsh(gram / np.outer(lengths, lengths))
    return gram if values[-1] <= _MOST_CONDITION * values[0] else None


def qr(A: Matrix) -> Factors:
    """The thin QR factors, with no negative entry on R's diagonal."""
    factored = ThinQR(A)
    return factored.q_times(np.eye(len(factored.R))), factored.R


def polar(A: Matrix) -> Factors:
    """(P, Q) such that A = P Q, with orthonormal columns in P and Q = Qᴴ."""
    factored = ThinQR(A)
    L, s, Wt = np.linalg.svd(factored.R)
    return factored.q_times(L @ Wt), (adj(Wt) * s) @ Wt


def factored_svd(left: Matrix, right: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """Return (U, s, V) with U diag(s) Vᵀ = left rightᵀ."""
    first, second = ThinQR(left), ThinQR(right)
    L, s, Wt = np.linalg.svd(first.R @ second.R.T, full_matrices=False)
    return first.q_times(L), s, second.q_times(Wt.T)


def balance(left: Matrix, right: Matrix) -> Factors:
    """Factors of the same matrix whose Gram matrices are both diag(singular values)."""
    U, s, V = factored_svd(left, right)
    return U * np.sqrt(s), V * np.sqrt(s)


def joined(first: Factors, second: Factors) -> Factors:
    """The factors of the sum of two matrices."""
    return np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]])


def factored_distance(first: Factors, second: Factors) -> float:
    """‖L₁R₁ᵀ − L₂R₂ᵀ‖, from QR factors: expanding the square would lose half the digits."""
    left, right = joined(first, (-second[0], second[1]))
    return float(np.linalg.norm(ThinQR(left).R @ ThinQR(right).R.T))


def factored_square(factors: Factors) -> float:
    """‖left rightᵀ‖²."""
    left, right = factors
    return max(float(total_inner([adj(left) @ left], [right.T @ right.conj()])), 0.0)


def gram_spectrum(A: Matrix) -> tuple[Vector, Matrix]:
    """The eigenvalues and eigenvectors of AᴴA, none below the rounding error of the largest."""
    _, s, Qt = np.linalg.svd(ThinQR(A).R)
    return np.maximum(s, np.sqrt(EPSILON) * (s[0] or 1.0)) ** 2, adj(Qt)


def invertible(s: Vector) -> Vector:
    """Lift falling singular values to the level of their rounding error, so that they divide."""
    return np.maximum(s, EPSILON * (s.item(0) or 1.0))
