"""Thin factorisations, against LAPACK and against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymanopt_mc.linalg import dense


def with_spectrum(s, rows=60, seed=0):
    rng = np.random.default_rng(seed)
    U, V = (np.linalg.qr(rng.standard_normal((size, len(s))))[0] for size in (rows, len(s)))
    return U * s @ V.T


THIN = {f"condition 1e{p}": with_spectrum(np.logspace(0, -p, 6)) for p in (0, 1, 3, 6, 8, 10, 16)}
THIN |= {f"orthonormal to 1e-{p}": with_spectrum(1 + np.eye(6)[0] * 3.9 / 10**p) for p in (5, 6, 9)}
THIN |= {
    "scaled columns": with_spectrum(np.ones(6)) * np.logspace(0, -10, 6),
    "rank 2 of 6": with_spectrum([1, 0.5, 0, 0, 0, 0]),
    "equal columns": np.full((60, 6), 0.05),
    "a zero column": with_spectrum(np.ones(6)) * [1, 1, 0, 1, 1, 1],
    "zero": np.zeros((60, 6)),
    "square": with_spectrum(np.logspace(0, -4, 6), rows=6),
}
# Many rows take the way through AᵀA, if that is accurate.
THIN |= {
    f"tall, {name}": np.tile(A, (36, 1)) / 6 for name, A in THIN.items() if name != "square"
} | {"tall, condition 9": with_spectrum(np.linspace(1, 1 / 9, 6), rows=2000)}
thin = pytest.mark.parametrize("A", THIN.values(), ids=THIN)


def assert_orthonormal(Q):
    assert_allclose(Q.T @ Q, np.eye(Q.shape[1]), rtol=0, atol=1e-13)


@thin
@pytest.mark.parametrize("scale", [1e-200, 1e-100, 1.0, 1e100, 1e200])
def test_qr(A, scale):
    Q, R = dense.qr(scale * A)
    assert_orthonormal(Q)
    assert_allclose(Q @ R / scale, A, rtol=0, atol=1e-14)
    assert_array_equal(R, np.triu(R))
    assert (R.diagonal() >= 0).all()


@pytest.mark.parametrize("name", ["scaled columns", "tall, scaled columns"])
def test_qr_is_accurate_in_each_column_whatever_its_size(name):
    A = THIN[name]
    Q, R = dense.qr(A)
    assert (np.linalg.norm(Q @ R - A, axis=0) < 1e-14 * np.linalg.norm(A, axis=0)).all()


@thin
def test_polar(A):
    P, Q = dense.polar(A)
    assert_orthonormal(P)
    assert_allclose(P @ Q, A, rtol=0, atol=1e-14)
    assert_allclose(Q, Q.T, rtol=0, atol=1e-15)
    assert_allclose(np.linalg.eigvalsh(Q)[::-1], np.linalg.svdvals(A), rtol=0, atol=1e-14)


@thin
@pytest.mark.parametrize("n", [3, 40])
def test_factored_svd_and_balance(A, n):
    right = np.random.default_rng(1).standard_normal((n, 6)) / np.sqrt(n)
    X = A @ right.T
    U, s, V = dense.factored_svd(A, right)
    assert_orthonormal(U)
    assert_orthonormal(V)
    assert_allclose(s, np.linalg.svdvals(X)[: min(n, 6)], rtol=0, atol=1e-14)
    assert_allclose(U * s @ V.T, X, rtol=0, atol=1e-14)
    G, H = dense.balance(A, right)
    for found, expected in (G @ H.T, X), (G.T @ G, np.diag(s)), (H.T @ H, np.diag(s)):
        assert_allclose(found, expected, rtol=0, atol=1e-13)


def test_factored_distance_resolves_what_an_expanded_square_cannot():
    left, right, step = np.random.default_rng(0).standard_normal((3, 50, 4))
    distance = dense.factored_distance((left + 1e-11 * step, right), (2 * left, right / 2))
    assert_allclose(distance, 1e-11 * np.linalg.norm(step @ right.T), rtol=1e-3)


def test_complement_removes_exactly_the_span():
    U, Z = np.eye(5, 2), np.arange(15.0).reshape(5, 3)
    assert_array_equal(dense.complement(U, Z), Z * [[0], [0], [1], [1], [1]])
