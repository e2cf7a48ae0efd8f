"""Factorisations of k × k matrices, straight from LAPACK.

A pass over the entries empties the caches, and after it NumPy's checks around each of these calls
take several times as long as the call itself.
"""

import numpy as np
from scipy.linalg import lapack

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector


def cholesky(gram: Matrix) -> Factors | None:
    """The upper triangle R with RᵀR = gram and its inverse, or None if there is none."""
    R, failed = lapack.dpotrf(gram)
    return None if failed else (R, lapack.dtrtri(R)[0])


def eigh(A: Matrix) -> tuple[Vector, Matrix] | None:
    """The rising eigenvalues of a symmetric matrix and their vectors, if they can be found."""
    if not (A.size and np.vdot(A, A) < np.inf):
        return None
    values, vectors, failed = lapack.dsyev(A)
    return None if failed else (values, vectors)


def svd(A: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """(L, s, Wᵀ) with L diag(s) Wᵀ = A, as thin as they can be."""
    # LAPACK would print its complaint about an empty matrix or a NaN; NumPy handles both.
    if A.size and np.vdot(A, A) < np.inf:
        L, s, Wt, failed = lapack.dgesdd(A, full_matrices=False)
        if not failed:
            return L, s, Wt
    return np.linalg.svd(A, full_matrices=False)


def real_parts_of_eigenvalues(A: Matrix) -> list[float]:
    """The real parts of the eigenvalues, or none if they cannot be found."""
    if not np.vdot(A, A) < np.inf:
        return []
    real, *_, failed = lapack.dgeev(A, compute_vl=False, compute_vr=False)
    return [] if failed else list(real.tolist())
