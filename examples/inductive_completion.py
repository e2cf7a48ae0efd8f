"""Inductive completion: the matrix is A X Bᵀ, for known features A and B and a small unknown X.

600 entries of a 500 × 500 matrix are then enough, though most rows have one or none.
"""

import numpy as np

import pymanopt_mc as mc

rng = np.random.default_rng(0)
A, B = rng.standard_normal((500, 20)), rng.standard_normal((500, 20))
matrix = A @ rng.standard_normal((20, 3)) @ rng.standard_normal((3, 20)) @ B.T
i, j = np.divmod(rng.choice(matrix.size, 600, replace=False), 500)


def forward(left, right):
    return np.sum((A[i] @ left) * (B[j] @ right), axis=1)


def adjoint(y):
    return A[i].T @ (y[:, None] * B[j])


data = mc.Measurements((20, 20), matrix[i, j], forward, adjoint)
X = mc.complete(data, 3, method="lrgeomcg").to_dense()
error = np.abs(A @ X @ B.T - matrix).max()
print(f"largest error {error:.0e}")
