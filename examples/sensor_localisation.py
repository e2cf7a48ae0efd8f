"""Sensor localisation: positions Y from the distances between nearby sensors.

A squared distance is linear in the Gram matrix Y Yᵀ. Short distances say little about the overall
shape, so a spectral start folds the map. Shortest paths stand in for the long distances instead.
"""

import numpy as np
from pymanopt.manifolds import PSDFixedRank
from scipy.sparse import coo_array
from scipy.sparse.csgraph import laplacian, shortest_path
from scipy.spatial import KDTree, procrustes

import pymanopt_mc as mc

n = 150
positions = np.random.default_rng(0).random((n, 2))
i, j = KDTree(positions).query_pairs(0.22, output_type="ndarray").T.astype(np.int32)
distances = np.linalg.norm(positions[i] - positions[j], axis=1)


def graph(weights):
    edges = coo_array((weights, (i, j)), (n, n))
    return (edges + edges.T).tocsr()


def forward(left, right):
    return np.sum((left[i] - left[j]) * (right[i] - right[j]), axis=1)


data = mc.Measurements((n, n), distances**2, forward, lambda y: laplacian(graph(y)))

# Classical scaling of the shortest paths.
centring = np.eye(n) - 1 / n
values, vectors = np.linalg.eigh(-centring @ shortest_path(graph(distances)) ** 2 @ centring / 2)
rough = vectors[:, -2:] * np.sqrt(values[-2:])

problem = mc.CompletionProblem(PSDFixedRank(n, 2), data)
found = mc.ExactLineSearchCG().run(problem, initial_point=rough).point
start_error, error = (np.sqrt(procrustes(positions, Y)[2]) for Y in (rough, found))
print(f"error up to a rigid motion: {start_error:.0e} at the start, {error:.0e} at the end")
