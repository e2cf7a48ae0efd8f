"""Matrices of ℝᵐˣⁿ, in the forms in which a user may give them."""

from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix


def checked_pair(left: Any, right: Any, shape: tuple[int, int]) -> Factors:
    """Real, finite factors of a matrix of this shape."""
    if np.iscomplexobj(left) or np.iscomplexobj(right):
        raise ValueError("factors must be real, not complex")
    left, right = np.asarray(left, np.float64), np.asarray(right, np.float64)
    if left.ndim != 2 or (len(left), right.shape) != (shape[0], (shape[1], left.shape[1])):
        raise ValueError(
            f"factors must have shapes ({shape[0]}, r) and ({shape[1]}, r), "
            f"not {left.shape} and {right.shape}"
        )
    if not (np.isfinite(left).all() and np.isfinite(right).all()):
        raise ValueError("factors must be finite")
    return left, right


def padded_pair(left: Any, right: Any, shape: tuple[int, int], k: int) -> Factors:
    """`checked_pair`, with columns of zeros up to a width of k."""
    left, right = checked_pair(left, right, shape)
    padding = (0, 0), (0, max(k - left.shape[1], 0))
    return np.pad(left, padding), np.pad(right, padding)


def products(Z: Any, left: Matrix, right: Matrix) -> Factors:
    """Z right and Zᵀ left, for an array, a sparse matrix, a LinearOperator or a pair of factors."""
    shape = len(left), len(right)
    if isinstance(Z, (tuple, list)) and len(Z) == 2 and np.ndim(Z[0]) == 2:
        A, B = checked_pair(Z[0], Z[1], shape)
        return A @ (B.T @ right), B @ (A.T @ left)
    if (found := getattr(Z, "shape", None)) != shape:
        raise ValueError(
            f"an ambient matrix must have shape {shape} or be a pair of thin factors, not a "
            f"{type(Z).__name__}" + (f" of shape {found}" if found else "")
        )
    if np.iscomplexobj(Z):
        raise ValueError("an ambient matrix must be real, not complex")
    return np.asarray(Z @ right), np.asarray(Z.T @ left)
