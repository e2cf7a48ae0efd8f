"""What the spectral start achieves, with whole Gram blocks and with their diagonals."""

import numpy as np
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import pymanopt_mc as mc
from pymanopt_mc.problems import starts
from pymanopt_mc.sampling import Residual
from pymanopt_mc.synthetic import low_rank


@pytest.fixture(params=["blocks", "diagonals"])
def whole(request, monkeypatch):
    monkeypatch.setattr(starts, "has_cheap_blocks", lambda *_: request.param == "blocks")
    return request.param == "blocks"


def start(data, rank):
    return starts.starting_factors(data._sampling, rank, "spectral", np.random.default_rng(0))


@pytest.mark.parametrize("axis", [0, 1])
def test_the_least_squares_are_each_lines_ridge_regression(axis, whole):
    rng, (m, n, k) = np.random.default_rng(0), (12, 9, 3)
    A, W = rng.normal(size=(m, n)), rng.choice([0.0, 1.0, 4.0], (m, n))
    G, H = rng.normal(size=(m, 2)), rng.normal(size=(n, 2))
    data = mc.Observations(*np.nonzero(W), A[W > 0], (m, n), weights=W[W > 0])
    B = np.linalg.qr(rng.normal(size=((n, m)[axis], k)))[0]
    found = starts._least_squares(Residual(data._sampling, (G, H)), B, axis)
    ridge = (starts._DAMPING if whole else k) * W[W > 0].mean() / len(B) * np.eye(k)
    for x, w, rest in zip(found, *(M.T if axis else M for M in (W, A - G @ H.T)), strict=True):
        gram = (B.T * w) @ B * (1 if whole else np.eye(k))
        assert_allclose((gram + ridge) @ x, B.T @ (w * rest), atol=1e-12)


def test_a_full_matrix_keeps_its_subspaces_however_uneven_its_lines(whole):
    rng = np.random.default_rng(0)
    G, H = (rng.normal(size=(size, 3)) * np.logspace(0, 3, size)[:, None] for size in (50, 40))
    for found, true in zip(start(mc.as_observations(G @ H.T), 3), (G, H), strict=True):
        assert_allclose(found @ np.linalg.lstsq(found, true)[0], true, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_start_explains_most_of_a_matrix_with_busy_and_thin_lines(seed, whole):
    instance = low_rank(300, 300, 4, oversampling=8, skew=0.5, random_state=seed)
    assert instance.error(start(instance.observations, 4)) < 0.5


@pytest.mark.parametrize(
    ("method", "seed"), [("a-r3mc", 0), ("lrgeomcg", 1), ("scgrass", 2), ("riemsscrncg", 0)]
)
def test_weak_components_are_found_from_the_start(method, seed):
    instance = low_rank(500, 500, 8, oversampling=6, condition=50, random_state=seed)
    fit = mc.complete(instance.observations, 8, method=method, max_iterations=100)
    assert instance.error(fit) < 1e-9


@pytest.mark.parametrize("shape", [(60, 45), (45, 60)])
def test_the_truncated_svd_is_the_dense_one_and_its_operator_maps_vectors_to_vectors(
    shape, monkeypatch
):
    operator, shapes = scipy.sparse.linalg.LinearOperator, []

    def watched(shape, matvec, rmatvec, **others):
        # Older versions of SciPy reshape a column, and so would hide the fault.
        shapes.append((matvec(np.ones(shape[1])).shape, rmatvec(np.ones(shape[0])).shape))
        return operator(shape, matvec, rmatvec, **others)

    monkeypatch.setattr(scipy.sparse.linalg, "LinearOperator", watched)
    data = low_rank(*shape, 3, oversampling=4).observations
    left, right = starts.truncated_svd(data._sampling, 3, np.random.default_rng(0))
    assert shapes == [((60,), (45,))]
    A = np.zeros(shape)
    A[data.rows, data.columns] = data.values
    U, s, Vt = np.linalg.svd(A)
    assert_allclose(left @ right.T, U[:, :3] * s[:3] @ Vt[:3], atol=1e-10)
