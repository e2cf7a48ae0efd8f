"""Matrices of ℝᵐˣⁿ or ℂᵐˣⁿ, in the forms in which a user may give them."""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix


def check_type(what: str, dtype: Any, *arrays: Any) -> None:
    """Refuse complex arrays where real ones are due."""
    if np.dtype(dtype).kind != "c" and any(map(np.iscomplexobj, arrays)):
        raise ValueError(f"{what} must be real, not complex, since the matrix is real")


def checked_pair(left: Any, right: Any, shape: tuple[int, int], dtype: Any = np.float64) -> Factors:
    """Finite factors of a matrix of this shape and type."""
    check_type("factors", dtype, left, right)
    left, right = np.asarray(left, dtype), np.asarray(right, dtype)
    if left.ndim != 2 or (len(left), right.shape) != (shape[0], (shape[1], left.shape[1])):
        raise ValueError(
            f"factors must have shapes ({shape[0]}, r) and ({shape[1]}, r), "
            f"not {left.shape} and {right.shape}"
        )
    if not (np.isfinite(left).all() and np.isfinite(right).all()):
        raise ValueError("factors must be finite")
    return left, right


def padded_pair(left: Any, right: Any, shape: tuple[int, int], k: int, dtype: Any) -> Factors:
    """`checked_pair`, with columns of zeros up to a width of k."""
    left, right = checked_pair(left, right, shape, dtype)
    padding = (0, 0), (0, max(k - left.shape[1], 0))
    return np.pad(left, padding), np.pad(right, padding)


def products(Z: Any, left: Matrix, right: Matrix) -> Factors:
    """Z conj(right) and Zᵀ conj(left): from a gradient Z in X to that in the factors.

    Z is an array, a sparse matrix, a LinearOperator or a pair of factors.
    """
    shape, dtype = (len(left), len(right)), np.result_type(left, right)
    left, right = left.conj(), right.conj()
    if isinstance(Z, (tuple, list)) and len(Z) == 2 and np.ndim(Z[0]) == 2:
        A, B = checked_pair(Z[0], Z[1], shape, dtype)
        return A @ (B.T @ right), B @ (A.T @ left)
    if (found := getattr(Z, "shape", None)) != shape:
        raise ValueError(
            f"an ambient matrix must have shape {shape} or be a pair of thin factors, not a "
            f"{type(Z).__name__}" + (f" of shape {found}" if found else "")
        )
    check_type("an ambient matrix", dtype, Z)
    return np.asarray(Z @ right), np.asarray(Z.T @ left)
