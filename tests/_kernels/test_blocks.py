"""The batched small systems against LAPACK, on both backends, and the kernels' padded copies."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymanopt_mc import _kernels
from pymanopt_mc._kernels.instructions import LANES
from pymanopt_mc._kernels.padding import padded, padded_empty, woven
from pymanopt_mc.sampling import blocks

quick = settings(max_examples=40)


@pytest.fixture(autouse=True, scope="module", params=[np.inf, 0], ids=["plain", "compiled"])
def backend(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(_kernels._LEAST, "blocks", request.param)
        yield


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


@pytest.mark.parametrize("k", [0, 1, 3, 5, 8, 10])
def test_copies_for_the_kernels_have_their_columns_in_order_and_then_zeros(k):
    A, B = np.random.default_rng(k).normal(size=(2, 7, k))
    assert_array_equal(padded(A), np.pad(A, [(0, 0), (0, -k % LANES)]))
    pairs = [np.pad(M, [(0, 0), (0, k % 2)]).reshape(7, (k + 1) // 2, 2) for M in (A, B)]
    assert_array_equal(woven(A, B), np.dstack(pairs).reshape(7, -1))


def test_padded_rows_start_on_a_cache_line():
    kept = [padded_empty(rows, 5) for rows in range(1, 50)]
    assert {A.ctypes.data % 64 for A in kept} == {0}
