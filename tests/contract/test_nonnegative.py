"""Nonnegative factors, against exact data, SciPy's NNLS and the conditions for a minimum."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import pymanopt_mc as mc

pytestmark = pytest.mark.filterwarnings("error", "ignore::pymanopt_mc.DataWarning")


def parts(rng, m, n, k):
    """Factors of which half are zeros, so that the factorisation is unique."""
    return [rng.random((size, k)) * (rng.random((size, k)) < 0.5) for size in (m, n)]


def test_exact_factors_are_recovered_from_half_of_the_entries():
    rng = np.random.default_rng(0)
    G, H = parts(rng, 120, 80, 4)
    data = np.where(rng.random((120, 80)) < 0.5, G @ H.T, np.nan)
    completion = mc.complete(data, 4, method="nonnegative")
    left, right = completion.factors
    assert min(left.min(), right.min()) >= 0
    assert_allclose(left @ right.T, G @ H.T, atol=1e-8)
    assert (np.corrcoef(right.T, H.T)[:4, 4:].max(axis=0) > 0.999).all()


@pytest.fixture(scope="module")
def weighted():
    rng = np.random.default_rng(1)
    G, H = parts(rng, 100, 60, 3)
    W = np.where(rng.random((100, 60)) < 0.3, 1.0, 1e3) * (rng.random((100, 60)) < 0.6)
    i, j = np.nonzero(W)
    A = G @ H.T + 0.3 * rng.normal(size=W.shape) / np.sqrt(W.clip(1))
    data = mc.Observations(i, j, A[i, j], weights=W[i, j])
    return G @ H.T, A, W, data, mc.complete(data, 3, method="nonnegative")


def test_weights_are_honoured(weighted):
    truth, A, W, _, completion = weighted
    plain = mc.complete(np.where(W > 0, A, np.nan), 3, method="nonnegative")
    errors = [np.linalg.norm(each.to_dense() - truth) for each in (completion, plain)]
    assert errors[0] < errors[1] / 5


@pytest.mark.parametrize("axis", ["rows", "columns"])
def test_folding_in_is_nonnegative_least_squares_in_a_saved_model(weighted, axis, tmp_path):
    _, A, W, data, completion = weighted
    completion.save(tmp_path / "model")
    folded = pickle.loads(pickle.dumps(mc.load(tmp_path / "model").fold_in(data, axis=axis)))
    side = int(axis == "columns")
    A, W = (A.T, W.T) if side else (A, W)
    other = completion.factors[1 - side]
    assert_array_equal(folded.factors[1 - side], other)
    expected = [
        nnls(other * np.sqrt(w)[:, None], a * np.sqrt(w))[0] for a, w in zip(A, W, strict=True)
    ]
    assert (folded.factors[side] >= 0).all()
    assert_allclose(folded.factors[side], expected, atol=5e-3)
    assert_allclose(folded.to_dense(), completion.to_dense(), atol=5e-3)


def test_a_run_that_stops_short_goes_on_from_its_result(weighted):
    data, completion = weighted[3:]
    with pytest.warns(mc.ConvergenceWarning):
        short = mc.complete(data, 3, method="nonnegative", max_iterations=3)
    rest = mc.complete(data, 3, method="nonnegative", initial=short)
    assert rest.history["residual"][0] == pytest.approx(short.history["residual"][-1])
    assert_allclose(rest.to_dense(), completion.to_dense(), atol=5e-3)


@settings(max_examples=25)
@given(
    st.tuples(st.integers(1, 6), st.integers(1, 6)), st.sampled_from([-1, 0, 1]), st.integers(0, 99)
)
def test_any_small_table_gets_finite_nonnegative_factors(shape, scale, seed):
    rng = np.random.default_rng(seed)
    data = np.where(rng.random(shape) < 0.7, scale * rng.random(shape), np.nan)
    data[0, 0] = scale
    completion = mc.complete(data, int(rng.integers(min(shape))) + 1, method="nonnegative")
    for model in completion, completion.fold_in(data):
        assert all((F >= 0).all() for F in model.factors)
        assert np.isfinite(model.predict(*np.indices(shape), return_std=True)).all()
