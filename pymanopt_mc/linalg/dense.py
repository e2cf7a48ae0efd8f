"""Factorisations of thin and of small matrices."""

import math
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.compiler import kernel
from pymanopt_mc.linalg.flat import inner
from pymanopt_mc.linalg.padding import plain
from pymanopt_mc.linalg.thin import cross, product, products

EPSILON = float(np.finfo(np.float64).eps)

# Cholesky QR loses orthogonality as the square of the condition number, columns being equilibrated.
# Up to the first limit one round suffices, up to the second two do.
_ONE_ROUND, _TWO_ROUNDS = 8.0, 1e6
# Up to this condition number, squaring a matrix leaves twelve digits.
SQUARABLE = 100.0
# This close to the identity, three terms of a square root's series are right to rounding.
_SERIES = 8e-6


def sym(A: Matrix) -> Matrix:
    """The symmetric part."""
    return (A + A.T) / 2


def skew(A: Matrix) -> Matrix:
    """The skew-symmetric part."""
    return (A - A.T) / 2


def deferred(A: Matrix, M: Matrix, condition: float) -> Factors:
    """A M as a pair, so that M can join the next small factor and save a pass over A.

    An ill-conditioned M is applied at once, as the joint factor would round its weak part away.
    """
    return (A, M) if condition < SQUARABLE else (product(A, M), np.eye(len(M)))


def weighted_inner(A: Matrix, B: Matrix, root: Matrix, condition: float) -> np.float64:
    """⟨A root, B root⟩, for a small `root` of the given condition number."""
    if condition < SQUARABLE:
        return np.float64(np.vdot(cross(A, B).dot(root), root))
    scaled = product(A, root)
    return inner(scaled, scaled if A is B else product(B, root))


def complement(U: Matrix, Z: Matrix, M: Matrix | None = None) -> Matrix:
    """(I − UUᵀ) Z, or that times M."""
    C = -cross(U, Z)
    return product(U, C, Z) if M is None else products(Z, M, U, C.dot(M))


@kernel
def _cholesky(gram: Matrix, R: Matrix, M: Matrix) -> float:
    """Reduce [gram I] to [R M], written over zeros, so that RᵀR = gram and M = R⁻ᵀ.

    Returns R's condition, from the inverse of the equilibrated triangle; it is not finite if R is
    not. Unsigned positions let LLVM vectorise the inner loops.
    """
    k, squares = np.uint64(len(gram)), 0.0
    for i in range(k):
        M[i, i] = 1.0
        for p in range(i):
            weight = R[p, i]
            for c in range(i, k):
                R[i, c] -= weight * R[p, c]
            for c in range(p + np.uint64(1)):
                M[i, c] -= weight * M[p, c]
        scale = 1 / math.sqrt(gram[i, i] + R[i, i])
        for c in range(k):
            R[i, c] = scale * (gram[i, c] + R[i, c]) if c >= i else 0.0
            M[i, c] *= scale
            squares += gram[c, c] * M[i, c] * M[i, c]
    return math.sqrt(squares / k)


def implicit_qr(A: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """Return (B, T, R) such that Q = B T and R are the thin QR factors of A.

    R has no negative diagonal entry. Leaving Q as a product lets the caller fold T into its own
    small matrices, which saves a pass over a tall one.
    """
    if A.shape[0] >= (k := A.shape[1]) > 0:
        R, T = np.zeros((k, k)), np.zeros((k, k), order="F")
        condition = _cholesky(plain(cross(A, A)), R, T.T)
        if condition < _ONE_ROUND:
            return A, T, R
        if condition < _TWO_ROUNDS:
            B, T, correction = implicit_qr(product(A, T))
            return B, T, correction @ R
    Q, R = np.linalg.qr(A)
    signs = np.where(R.diagonal() < 0, -1.0, 1.0)
    return Q, np.diag(signs), R * signs[:, None]


def qr(A: Matrix) -> Factors:
    """The thin QR factors, with no negative entry on R's diagonal."""
    B, T, R = implicit_qr(A)
    return product(B, T), R


@kernel
def _inverse_root(gram: Matrix, E: Matrix, out: Matrix) -> bool:
    """With E = gram − I, write I − E / 2 + 3 E² / 8 if that is gram^(−1/2) to rounding."""
    k, squares = np.uint64(len(gram)), 0.0
    for i in range(k):
        for j in range(k):
            E[i, j] = gram[i, j] - (i == j)
            out[i, j] = (i == j) - E[i, j] / 2
            squares += E[i, j] * E[i, j]
    if not squares < _SERIES**2:
        return False
    for i in range(k):
        for p in range(k):
            weight = 3 / 8 * E[i, p]
            for j in range(k):
                out[i, j] += weight * E[p, j]
    return True


def polar(A: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """(P, Q, Q⁻¹) such that A = P Q, with orthonormal columns in P and Q symmetric."""
    # Most steps of a descent leave A close to orthonormal, and its Gram matrix is then enough.
    gram = plain(cross(A, A))
    if _inverse_root(gram, np.empty(gram.shape), inverse := np.empty(gram.shape)):
        return product(A, inverse), gram.dot(inverse), inverse
    if np.vdot(gram, gram) < np.inf:
        squares, W = np.linalg.eigh(gram)
        if 0 < squares[-1] < _ONE_ROUND**2 * squares[0]:
            s = np.sqrt(squares)
            inverse = (W / s).dot(W.T)
            return product(A, inverse), (W * s).dot(W.T), inverse
    B, T, R = implicit_qr(A)
    L, s, Wt = np.linalg.svd(R)
    return product(B, T @ L @ Wt), (Wt.T * s) @ Wt, (Wt.T / invertible(s)) @ Wt


def factored_svd(left: Matrix, right: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """Return (U, s, V) with U diag(s) Vᵀ = left rightᵀ."""
    B_left, T_left, R_left = implicit_qr(left)
    B_right, T_right, R_right = implicit_qr(right)
    L, s, Wt = np.linalg.svd(R_left @ R_right.T, full_matrices=False)
    return product(B_left, T_left @ L), s, product(B_right, T_right @ Wt.T)


def balance(left: Matrix, right: Matrix) -> Factors:
    """Factors of the same matrix whose Gram matrices are both diag(singular values)."""
    U, s, V = factored_svd(left, right)
    return U * np.sqrt(s), V * np.sqrt(s)


def factored_distance(first: Factors, second: Factors) -> float:
    """‖L₁R₁ᵀ − L₂R₂ᵀ‖, from QR factors: expanding the square would lose half the digits."""
    R_left: Any = np.linalg.qr(np.hstack([first[0], -second[0]]), mode="r")
    R_right: Any = np.linalg.qr(np.hstack([first[1], second[1]]), mode="r")
    return float(np.linalg.norm(R_left @ R_right.T))


def invertible(s: Vector) -> Vector:
    """Lift falling singular values to the level of their rounding error, so that they divide."""
    return np.maximum(s, EPSILON * (s[0] or 1.0))
