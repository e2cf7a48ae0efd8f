"""Factorisations of thin and of small matrices."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.compiler import kernel
from pymanopt_mc.linalg.flat import total_inner
from pymanopt_mc.linalg.padding import plain
from pymanopt_mc.linalg.thin import Pair, both_crosses, both_products, cross, product, products

EPSILON = float(np.finfo(np.float64).eps)

# Cholesky QR loses orthogonality as the square of the condition number, columns being equilibrated.
# Up to the first limit one round suffices, up to the second two do.
_ONE_ROUND, _TWO_ROUNDS = 8.0, 1e6
# Up to this condition number, squaring a matrix leaves twelve digits.
SQUARABLE = 100.0
# This close to the identity, a square root's series is right to rounding within eight terms.
_SERIES = 1e-2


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


class Weights(NamedTuple):
    """The inner product Σ ⟨A root, B root⟩ on pairs of tall matrices.

    Attributes:
        roots: A small matrix for each of the pair.
        squares: Each root rootᵀ, stacked, or None if a root is too ill-conditioned to be squared.
    """

    roots: Pair
    squares: Matrix | None

    def inner(self, As: Pair, Bs: Pair) -> np.float64:
        """The inner product of two pairs."""
        if self.squares is not None:
            return np.float64(np.vdot(both_crosses(As, Bs), self.squares))
        scaled = both_products(As, self.roots)
        return total_inner(scaled, scaled if As is Bs else both_products(Bs, self.roots))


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


def implicit_qr(A: Matrix, gram: Matrix | None = None) -> tuple[Matrix, Matrix, Matrix]:
    """Return (B, T, R) such that Q = B T and R are the thin QR factors of A.

    R has no negative diagonal entry. Leaving Q as a product lets the caller fold T into its own
    small matrices, which saves a pass over a tall one. So does giving it AᵀA.
    """
    if A.shape[0] >= (k := A.shape[1]) > 0:
        R, T = np.zeros((k, k)), np.zeros((k, k), order="F")
        condition = _cholesky(plain(cross(A, A) if gram is None else gram), R, T.T)
        if condition < _ONE_ROUND:
            return A, T, R
        if condition < _TWO_ROUNDS:
            B, T, correction = implicit_qr(product(A, T))
            return B, T, correction @ R
    Q, R = np.linalg.qr(A)
    signs = np.where(R.diagonal() < 0, -1.0, 1.0)
    return Q, np.diag(signs), R * signs[:, None]


def both_implicit_qrs(pair: Pair) -> list[tuple[Matrix, Matrix, Matrix]]:
    """`implicit_qr` of two matrices of one width."""
    grams = both_crosses(pair, pair)
    return [implicit_qr(pair[0], grams[0]), implicit_qr(pair[1], grams[1])]


def qr(A: Matrix) -> Factors:
    """The thin QR factors, with no negative entry on R's diagonal."""
    B, T, R = implicit_qr(A)
    return product(B, T), R


@kernel
def _inverse_root(gram: Matrix, room: Any, out: Matrix) -> bool:
    """Write gram^(−1/2) by its series in E = gram − I, unless that is slow to converge."""
    k, squares, E = np.uint64(len(gram)), 0.0, room[0]
    for i in range(k):
        for j in range(k):
            E[i, j] = gram[i, j] - (i == j)
            room[1, i, j] = -E[i, j] / 2
            out[i, j] = (i == j) + room[1, i, j]
            squares += E[i, j] * E[i, j]
    if not squares < _SERIES**2:
        return False
    power, bound = 2, squares
    while bound > EPSILON:
        last, term = room[1 + power % 2], room[2 - power % 2]
        for i in range(k):
            for j in range(k):
                term[i, j] = 0.0
            for p in range(k):
                weight = (0.5 / power - 1) * last[i, p]
                for j in range(k):
                    term[i, j] += weight * E[p, j]
            for j in range(k):
                out[i, j] += term[i, j]
        power, bound = power + 1, bound * math.sqrt(squares)
    return True


def _implicit_polar(A: Matrix, gram: Matrix) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """(B, T, Q, Q⁻¹) such that P = B T and Q are the polar factors of A."""
    # Most steps of a descent leave A close to orthonormal, and its Gram matrix is then enough.
    if _inverse_root(plain(gram), np.empty((3, *gram.shape)), inverse := np.empty(gram.shape)):
        return A, inverse, gram.dot(inverse), inverse
    if np.vdot(gram, gram) < np.inf:
        squares, W = np.linalg.eigh(gram)
        if 0 < squares[-1] < _ONE_ROUND**2 * squares[0]:
            s = np.sqrt(squares)
            inverse = (W / s).dot(W.T)
            return A, inverse, (W * s).dot(W.T), inverse
    B, T, R = implicit_qr(A, gram)
    L, s, Wt = np.linalg.svd(R)
    return B, T @ L @ Wt, (Wt.T * s) @ Wt, (Wt.T / invertible(s)) @ Wt


def polar(A: Matrix) -> tuple[Matrix, Matrix, Matrix]:
    """(P, Q, Q⁻¹) such that A = P Q, with orthonormal columns in P and Q symmetric."""
    B, T, Q, inverse = _implicit_polar(A, cross(A, A))
    return product(B, T), Q, inverse


def both_polars(pair: Pair) -> tuple[Pair, Pair, Pair]:
    """`polar` of two matrices of one width: both P, both Q and both Q⁻¹."""
    grams = both_crosses(pair, pair)
    first, second = _implicit_polar(pair[0], grams[0]), _implicit_polar(pair[1], grams[1])
    Bs, Ts, Qs, inverses = zip(first, second, strict=True)
    return both_products(Bs, Ts), Qs, inverses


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
    least = EPSILON * (s.item(0) or 1.0)
    return s if s.item(-1) >= least else np.maximum(s, least)
