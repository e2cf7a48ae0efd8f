"""Thin factorisations and the small blocks, against LAPACK and against their definitions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymanopt_mc import set_threads
from pymanopt_mc.linalg import dense, flat
from pymanopt_mc.sampling import blocks
from pymanopt_mc.linalg.compiler import LANES
from pymanopt_mc.linalg.flat import entrywise, total_inner, weighted_sum, weighted_sums
from pymanopt_mc.linalg.padding import NOTHING, STRETCH, beside, padded, padded_empty, woven
from pymanopt_mc.linalg.small import svd
from pymanopt_mc.linalg.thin import both_crosses, both_products, cross, product, products

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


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
thin = pytest.mark.parametrize("A", THIN.values(), ids=THIN)


def assert_orthonormal(Q):
    assert_allclose(Q.T @ Q, np.eye(Q.shape[1]), rtol=0, atol=1e-13)


@thin
@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_qr(A, scale):
    Q, R = dense.qr(scale * A)
    assert_orthonormal(Q)
    assert_allclose(Q @ R / scale, A, rtol=0, atol=1e-14)
    assert_array_equal(R, np.triu(R))
    assert (R.diagonal() >= 0).all()


def test_qr_is_accurate_in_each_column_whatever_its_size():
    A = THIN["scaled columns"]
    Q, R = dense.qr(A)
    assert (np.linalg.norm(Q @ R - A, axis=0) < 1e-14 * np.linalg.norm(A, axis=0)).all()


@thin
def test_polar(A):
    P, Q, inverse = dense.polar(A)
    assert_allclose(Q @ inverse @ Q, Q, rtol=0, atol=1e-14 * np.linalg.norm(inverse, 2) + 1e-14)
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


@st.composite
def block_cases(draw):
    """Positive semidefinite blocks, packed and in full, with a generator."""
    count, k = draw(st.sampled_from([1, 7, 8, 9, 150])), draw(st.sampled_from([1, 2, 3, 8, 11]))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    F = rng.standard_normal((count, k, draw(st.integers(0, 12))))
    full = F @ F.mT
    if draw(st.booleans()):
        return full[:, range(k), range(k)], full * np.eye(k), rng
    return full[:, *np.tril_indices(k)], full, rng


@quick
@given(block_cases(), st.booleans())
def test_block_solve_and_inverse(case, own_ridges):
    packed, full, rng = case
    count, k, _ = full.shape
    ridge = rng.uniform(0.5, 2.0, (count, k) if own_ridges else k)
    inverse, rhs = np.linalg.inv(full + ridge[..., None] * np.eye(k)), rng.normal(size=(count, k))
    solver = blocks.factorize(packed, ridge)
    assert_allclose(solver.solve(rhs), (inverse @ rhs[..., None])[..., 0], rtol=0, atol=1e-12)
    assert_allclose(blocks.unpack(solver.inverse(), k), inverse, rtol=0, atol=1e-12)


@quick
@given(block_cases())
def test_block_products(case):
    packed, full, rng = case
    count, k, _ = full.shape
    x = rng.standard_normal((k, count)).T
    assert_allclose(blocks.apply(packed, x), (full @ x[..., None])[..., 0], rtol=0, atol=1e-12)
    assert_array_equal(blocks.unpack(packed, k), full)
    assert_array_equal(blocks.diagonals(packed, k), np.diagonal(full, axis1=1, axis2=2))
    for other in rng.random((count, k)), rng.random((count, k * (k + 1) // 2)):
        expected = np.trace(full @ blocks.unpack(other, k), axis1=1, axis2=2)
        assert_allclose(blocks.trace_products(packed, other, k), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_a_singular_block_still_solves_a_consistent_system(rank):
    rng = np.random.default_rng(0)
    F = rng.standard_normal((20, 5, rank))
    packed = (F @ F.mT)[:, *np.tril_indices(5)]
    rhs = blocks.apply(packed, rng.standard_normal((20, 5)))
    x = blocks.factorize(packed, np.zeros(5)).solve(rhs)
    assert_allclose(blocks.apply(packed, x), rhs, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("rows", "k", "width"),
    [
        (7, 3, 5),
        (20_003, 3, 11),
        (5_001, 17, 4),
        (3_002, 10, 27),
        (2_001, 70, 14),
        (1_001, 5, 5),
        (60_000, 1, 1),
    ],
)
def test_thin_products_agree_with_blas_for_any_number_of_threads(rows, k, width):
    rng = np.random.default_rng(0)
    A, M, B = (
        rng.normal(size=(k, rows)).T,
        rng.normal(size=(k, width)),
        rng.normal(size=(rows, width)),
    )
    N, results = rng.normal(size=(width, width)), []
    try:
        for count in 1, 3:
            set_threads(count)
            sums = [cross(B, B), products(A, M, B, N), weighted_sum(2, B, -0.5, B[::-1])]
            sums += [entrywise(B, B[::-1])]
            results.append([product(A, M), product(A, M, B), cross(A, B), *sums])
    finally:
        set_threads(None)
    formulas = [A @ M, A @ M + B, A.T @ B, B.T @ B, A @ M + B @ N, 2 * B - B[::-1] / 2]
    formulas += [B * B[::-1]]
    for one, three, expected in zip(*results, formulas, strict=True):
        assert_allclose(one, expected, atol=1e-10)
        assert np.array_equal(one, three)
    for wrong in (
        lambda: product(A, M, B[1:]),
        lambda: cross(A, B[1:]),
        lambda: products(A, M, B[1:], N),
        lambda: products(A, M, B, N[1:]),
        lambda: weighted_sum(1, B, 1, B[1:]),
        lambda: entrywise(B, B[1:]),
    ):
        with pytest.raises(ValueError, match=r"shape|dimension"):
            wrong()


@quick
@given(
    m=st.sampled_from([3, 5, 999, 1000, 20_001]),
    n=st.sampled_from([2, 4, 7, 1003, 9000]),
    k=st.integers(1, 14),
    width=st.sampled_from([3, 4, 10, 13, 27]),
)
def test_products_of_both_factors_agree_with_blas(m, n, k, width):
    rng, results = np.random.default_rng(m + n + k), []
    As, Bs = ([rng.normal(size=(k, m)).T, rng.normal(size=(n, k))] for _ in range(2))
    plus, less = ([rng.normal(size=(rows, width)) for rows in (m, n)] for _ in range(2))
    Ms, Ns = rng.normal(size=(2, 2, k, width))
    try:
        for count in 1, 3:
            set_threads(count)
            whole = both_products(As, Ms, Bs, Ns, plus=plus, scale=0.5, less=less)
            crosses = *both_crosses(As, Bs), *both_crosses(As, As)
            some = (NOTHING, Bs[1]), (NOTHING, Ns[1])
            uneven = both_products(As, Ms, *some, plus=(plus[0], NOTHING))
            results.append([*both_products(As, Ms), *whole, *uneven, *crosses])
    finally:
        set_threads(None)
    formulas = [As[i] @ Ms[i] for i in (0, 1)]
    formulas += [(As[i] @ Ms[i] + Bs[i] @ Ns[i] + plus[i]) / 2 - less[i] for i in (0, 1)]
    formulas += [As[0] @ Ms[0] + plus[0], As[1] @ Ms[1] + Bs[1] @ Ns[1]]
    formulas += [As[i].T @ other[i] for other in (Bs, As) for i in (0, 1)]
    for one, three, expected in zip(*results, formulas, strict=True):
        assert_allclose(one, expected, atol=1e-10)
        assert_array_equal(one, three)


@pytest.mark.parametrize("name", ["Ms", "Bs", "Ns", "plus", "less"])
@pytest.mark.parametrize("side", [0, 1])
def test_a_product_of_both_factors_refuses_a_term_of_another_shape(name, side):
    tall, small = [np.ones((1200, 5)), np.ones((30, 5))], [np.ones((5, 5))] * 2
    terms = {"Ms": small, "Bs": tall, "Ns": small, "plus": tall, "less": tall}
    terms[name] = [A[1:] if i == side else A for i, A in enumerate(terms[name])]
    with pytest.raises(ValueError, match=r"shape|dimension"):
        both_products(tall, **terms)
    with pytest.raises(ValueError, match="shape"):
        both_crosses(tall, terms[name])


@pytest.mark.parametrize("distance", [0.0, 1e-9, 1e-6, 1e-4, 2e-3, 2.7e-3, 1e-2])
def test_polar_is_right_to_rounding_for_any_length_of_its_series(distance):
    A = with_spectrum(1 + distance * np.array([1, -1, 0.9, 0.3]))
    L, _, Wt = np.linalg.svd(A, full_matrices=False)
    assert_allclose(dense.polar(A)[0], L @ Wt, rtol=0, atol=2e-15)


@settings(max_examples=200)
@given(
    k=st.integers(1, 26),
    extra=st.tuples(st.integers(0, 9), st.integers(0, 9)),
    least=st.sampled_from([1.0, 0.9, 1e-3, 1e-14, 1e-30]),
    turn=st.sampled_from([0.0, 1e-8, 1e-2, 10.0]),
    scale=st.sampled_from([1.0, 1e-200, 1e200]),
    rising=st.booleans(),
)
def test_the_small_svd_agrees_with_lapack(k, extra, least, turn, scale, rising):
    rng, shape = np.random.default_rng(k), np.add(k, extra)
    values = np.geomspace(1, least, min(shape))[:: -1 if rising else 1]
    P, Q = (np.linalg.qr(np.eye(n) + turn * rng.normal(size=(n, n)))[0] for n in shape)
    A = P[:, : len(values)] * values @ Q[: len(values)]
    L, s, Wt = svd(scale * A, k)
    assert_allclose(s / scale, np.linalg.svd(A)[1][:k], rtol=0, atol=1e-14)
    assert (np.diff(s) <= 0).all()
    assert_orthonormal(L)
    assert_orthonormal(Wt.T)
    assert_allclose(A @ Wt.T, L * (s / scale), rtol=0, atol=2e-14)
    assert_allclose(A.T @ L, Wt.T * (s / scale), rtol=0, atol=2e-14)


@pytest.mark.parametrize("row", [0, 3])
def test_the_small_svd_does_not_pass_over_a_nan(row):
    A = np.diag([4.0, 3.0, 0.2, 0.1])
    A[row, 1] = np.nan
    with pytest.raises(np.linalg.LinAlgError):
        svd(A, 2)


def test_the_small_svd_needs_lapack_only_for_a_singular_matrix(monkeypatch):
    assert_orthonormal(svd(np.zeros((3, 3)), 3)[2])
    assert_orthonormal(svd(np.ones((4, 4)), 4)[2])
    monkeypatch.delattr(np.linalg, "svd")
    assert_allclose(svd(with_spectrum(np.logspace(0, -6, 20), 20), 20)[1], np.logspace(0, -6, 20))


@quick
@given(
    m=st.sampled_from([3, 999, 1000, 20_001]),
    n=st.sampled_from([1, 1003, 9000]),
    k=st.integers(1, 9),
    has_core=st.booleans(),
)
def test_sums_over_all_of_a_tangents_arrays_agree_with_numpy(m, n, k, has_core):
    rng, shapes = np.random.default_rng(m + n + k), [(m, k), *[(k, k)] * has_core, (n, k)]
    first = [rng.normal(size=shape) for shape in shapes]
    second, results = [rng.normal(size=shape[::-1]).T for shape in shapes], []
    try:
        for count in 1, 3:
            set_threads(count)
            sums = *weighted_sums(2, first, -0.3, second), *weighted_sums(0.7, second)
            results.append([*sums, total_inner(first, second)])
    finally:
        set_threads(None)
    pairs = list(zip(first, second, strict=True))
    formulas = [2 * A - 0.3 * B for A, B in pairs] + [0.7 * B for B in second]
    formulas += [sum((A * B).sum() for A, B in pairs)]
    for one, three, expected in zip(*results, formulas, strict=True):
        assert_allclose(one, expected, atol=1e-10)
        assert_array_equal(one, three)
    with pytest.raises(ValueError, match="shorter"):
        weighted_sums(1, first, 1, second[:-1])


def test_the_tallest_array_decides_among_how_many_threads_a_sum_can_be_shared():
    pair = np.empty((4 * STRETCH, 2)), np.empty((100 * STRETCH, 2))
    assert [flat._operands(arrays, arrays)[1] for arrays in (pair, pair[::-1])] == [100, 100]


@pytest.mark.parametrize("rows", [5, 3000])
@pytest.mark.parametrize("k", [0, 1, 3, 5, 8, 10])
def test_copies_for_the_kernels_have_their_columns_in_order_and_then_zeros(rows, k):
    A, B = np.random.default_rng(k).normal(size=(2, rows, k))
    assert_array_equal(padded(A), np.pad(A, [(0, 0), (0, -k % LANES)]))
    assert_array_equal(beside(A, B), np.hstack([A, B]))
    pairs = [np.pad(M, [(0, 0), (0, k % 2)]).reshape(rows, (k + 1) // 2, 2) for M in (A, B)]
    assert_array_equal(woven(A, B), np.dstack(pairs).reshape(rows, -1))


def test_padded_rows_start_on_a_cache_line():
    kept = [padded_empty(rows, 5) for rows in range(1, 50)]
    assert {A.ctypes.data % 64 for A in kept} == {0}


@pytest.mark.parametrize("scalar", [2, 0.5, 1j, np.float32(3), np.array([4.0])])
@pytest.mark.parametrize("kind", [np.float64, np.complex128, np.int64, np.longdouble])
def test_sums_of_tall_matrices_keep_numpys_types(scalar, kind):
    A = np.arange(4000).reshape(-1, 2).astype(kind)
    assert_array_equal(weighted_sums(scalar, [A])[0], scalar * A, strict=True)
    assert_array_equal(weighted_sum(1, A, scalar, A), A + scalar * A, strict=True)
