"""The SVD of a k × k matrix, straight from LAPACK, for the geometries that take one in each step.

A pass over the entries empties the caches, and after it NumPy's checks around the call take several
times as long as the call itself. `auto` stays clear of this module, as SciPy is slow to import.
"""

import numpy as np
from scipy.linalg import lapack

from pymanopt_mc.linalg.arrays import Matrix, Vector


def svd(A: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """(L, s, Wᵀ) with L diag(s) Wᵀ = A, as thin as they can be."""
    # LAPACK would print its complaint about an empty matrix or a NaN; NumPy handles both.
    if A.size and np.vdot(A, A) < np.inf:
        L, s, Wt, failed = lapack.dgesdd(A, full_matrices=False)
        if not failed:
            return L, s, Wt
    return np.linalg.svd(A, full_matrices=False)
