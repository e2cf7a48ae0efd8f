"""Matrix sensing: recover X from the numbers aₚᵀ X bₚ, for random vectors aₚ and bₚ."""

import numpy as np

import pymanopt_mc as mc

rng = np.random.default_rng(0)
m, n, k, count = 40, 50, 2, 1000
A, B = rng.standard_normal((count, m)), rng.standard_normal((count, n))
truth = rng.standard_normal((m, k)), rng.standard_normal((n, k))


def forward(left, right):
    return np.sum((A @ left) * (B @ right), axis=1)


def adjoint(y):
    return A.T @ (y[:, None] * B)


data = mc.Measurements((m, n), forward(*truth), forward, adjoint)
completion = mc.complete(data, method="a-r3mc")
error = np.abs(completion.to_dense() - truth[0] @ truth[1].T).max()
print(f"rank {completion.rank}, largest error {error:.0e}")
