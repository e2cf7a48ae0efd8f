"""Complex matrices, against the dense oracles on their real form [[A, −B], [B, A]]."""

import pickle

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pymanopt
import pytest
import scipy.sparse
from geometries import FIVE, MODELS, flat, parts, shaped
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.linalg.dense import factored_svd, gaussian, polar
from pymanopt_mc.problems.starts import truncated_svd

METHODS = "a-r3mc", "r3mc", "lrgeomcg", "scgrass", "riemsscrncg", "rtrmc", "subspace-iteration"


def draw(rng, *shape):
    return gaussian(rng, shape, complex)


def real_form(value):
    blocks = tuple(np.block([[A.real, -A.imag], [A.imag, A.real]]) for A in parts(value))
    return blocks[0] if isinstance(value, np.ndarray) else blocks


def instance(noise=0.0, m=30, n=36):
    rng = np.random.default_rng(0)
    X = draw(rng, m, 2) @ draw(rng, 2, n)
    return X, np.where(rng.random(X.shape) < 0.5, X + noise * draw(rng, m, n), np.nan)


X, TABLE = instance()


def site(model):
    """A problem with weights and a penalty, a point in general bases, and the real form's cost."""
    rng, (m, n, k) = np.random.default_rng(0), (4, 3, 2)
    shape = (m, k) if model is FIVE[4] else (m, n, k)
    manifold = type(model.manifold(m, n, k))(*shape, **model.options, dtype=complex)
    A, W = draw(rng, m, n), rng.uniform(0.5, 2, (m, n)) * (1 - np.eye(m, n))
    data = mc.Observations(*np.nonzero(W), A[W > 0], (m, n), weights=W[W > 0])
    x, turn = manifold.random_point(), np.linalg.qr(draw(rng, k, k))[0]
    if len(parts(x)) > 1:
        x = (x[0] @ turn, *[turn.conj().T @ S @ turn for S in x[1:-1]], x[-1] @ turn)
    cost = model.cost(real_form(A), np.tile(W, (2, 2)), 0.3)
    return mc.CompletionProblem(manifold, data, 0.3), x, cost


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_cost_metric_projection_and_gradient_are_the_real_forms(model):
    problem, x, cost = site(model)
    manifold, y, rng = problem.manifold, real_form(x), np.random.default_rng(1)
    assert 2 * problem.cost(x) == pytest.approx(cost(y))
    noise = shaped(draw(rng, flat(x).size), x)
    xi, basis = manifold.to_tangent_space(x, noise), model.basis(y)
    assert 2 * manifold.dim == len(basis)
    assert 2 * manifold.norm(x, xi) ** 2 == pytest.approx(model.norm(y, real_form(xi)) ** 2)
    expected = sum(model.inner(y, e, real_form(noise)) * flat(e) for e in basis)
    assert_allclose(flat(real_form(xi)), expected, atol=1e-10)
    gradient = real_form(problem.riemannian_gradient(x))
    assert_allclose(flat(gradient), flat(model.gradient(cost, y)), atol=1e-9)
    # A subclass gets its Hessian checked from the metric alone.
    manifold.__class__ = type("Mine", (type(manifold),), {})
    mc.diagnostics.check_geometry(problem, x)


@pytest.mark.parametrize("model", [FIVE[0], FIVE[2], FIVE[3]], ids=str)
def test_the_step_is_the_minimum_along_the_curve(model):
    problem, x, cost = site(model)
    manifold, d = problem.manifold, -problem.riemannian_gradient(x)
    length, y = mc.ExactLineSearcher(problem).search(None, manifold, x, d, 0.0, -1.0)
    t = length / manifold.norm(x, d)
    others = (manifold.retraction(x, s * t * d) for s in (0.3, 0.9999, 1.0001, 3))
    assert cost(real_form(y)) < min(cost(real_form(z)) for z in others)


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(st.sampled_from([1, 3, 9, 4000]), st.integers(1, 4), st.integers(0, 99))
def test_factorisations_hold(m, k, seed):
    rng = np.random.default_rng(seed)
    A, B = draw(rng, m + k, k), draw(rng, 5, k)
    (P, Q), (U, s, V) = polar(A), factored_svd(A, B)
    assert_allclose((P.conj().T @ P, U.conj().T @ U), [np.eye(k)] * 2, atol=1e-12)
    assert_allclose(Q, Q.conj().T, atol=1e-12)
    assert_allclose(P @ Q, A, atol=1e-12)
    assert_allclose(U * s @ V.T, A @ B.T, atol=1e-12)


@pytest.mark.parametrize("table", [TABLE, TABLE[:, :8]], ids=np.shape)
def test_the_svd_start_is_the_dense_one(table):
    left, right = truncated_svd(mc.as_observations(table)._sampling, 2, np.random.default_rng(0))
    U, s, Vh = np.linalg.svd(np.nan_to_num(table))
    assert_allclose(left @ right.T, U[:, :2] * s[:2] @ Vh[:2], atol=1e-10)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, {}) for method in (*METHODS, "auto", mc.ScaledBiGrassmann)),
        ("lrgeomcg", {"homotopy": True, "hybrid": 2, "mu": 1e-7, "retraction": "second-order"}),
        ("scgrass", {"faithful": True, "core": "exact", "trim": True, "coherence": 3}),
        ("subspace-iteration", {"algorithm": 2}),
        ("rtrmc", {"order": 1}),
    ],
)
def test_every_method_recovers_the_matrix(method, options):
    left, right = mc.complete(TABLE.T, 2, method=method, **options).factors
    assert_allclose(left @ right.T, X.T, atol=1e-8)


def test_pymanopts_optimizer_runs_with_factors_of_ones_own():
    manifold = mc.FixedRankThreeFactor(30, 36, 2, dtype=complex)
    problem = mc.CompletionProblem(manifold, TABLE, factors=lambda U, S, V: (U @ S, anp.conj(V)))
    mc.diagnostics.check_geometry(problem)
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
    point = optimizer.run(problem, initial_point=problem.initial_point()).point
    assert_allclose(problem.completion(point).to_dense(), X, atol=1e-6)


def test_the_model_knows_its_noise_and_survives_a_file_and_a_pickle(tmp_path):
    truth, table = instance(0.1, 60, 70)
    model = mc.complete(table, validation=0.1)
    assert model.rank == 2
    assert model.noise == pytest.approx(0.1, rel=0.1)
    i, j = np.nonzero(np.isnan(table))
    mean, std = model.predict(i, j, return_std=True)
    fresh = truth[i, j] + 0.1 * draw(np.random.default_rng(1), len(i))
    assert np.mean(np.abs((mean - fresh) / std) ** 2) == pytest.approx(1, abs=0.15)
    model.save(tmp_path / "model.npz")
    for copy in mc.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)):
        assert_array_equal(copy.predict(i, j, return_std=True), (mean, std))


def test_new_rows_and_columns_fold_in():
    rows = mc.complete(TABLE[:25], 2, method="a-r3mc").fold_in(TABLE[25:])
    assert_allclose(rows.to_dense(), X[25:], atol=1e-8)
    columns = mc.complete(TABLE[:, :30], 2, method="a-r3mc").fold_in(TABLE[:, 30:], axis="columns")
    assert_allclose(columns.to_dense(), X[:, 30:], atol=1e-8)
    assert not rows.fold_in(np.full((1, 36), np.nan)).to_dense().any()


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        pd.DataFrame,
        np.ndarray.tolist,
        np.ma.masked_invalid,
        lambda table: scipy.sparse.csr_array(np.nan_to_num(table)),
        lambda table: mc.as_observations(table.astype(np.complex64)),
    ],
)
def test_each_form_of_data_is_filled_in_that_form(form):
    data = form(TABLE)
    filled = mc.complete(data, 2, method="lrgeomcg").fill(data)
    assert type(filled) is type(data)
    assert_allclose(mc.as_observations(filled).values, X.ravel(), atol=1e-5)


def test_what_needs_real_numbers_says_so():
    model, real = mc.complete(TABLE, 2), mc.complete(X.real, 4, method="lrgeomcg")
    for call in (
        lambda: mc.complete(TABLE, 2, method="a-r3mc", loss="huber"),
        lambda: mc.complete(TABLE, 2, method="varpro"),
        lambda: mc.complete(TABLE, robust=True),
        lambda: mc.complete(X.real, 2, method="lrgeomcg", initial=model),
        lambda: mc.CompletionProblem(mc.FixedRankTwoFactor(30, 36, 2), TABLE),
        lambda: mc.CompletionProblem(mc.ColumnSpace(30, 2, dtype=complex), X.real),
        lambda: mc.evaluate(TABLE),
        lambda: model.draws(TABLE),
        lambda: model.top(0),
        lambda: model.similar(0),
        lambda: real.fill(TABLE),
        lambda: real.rmse(TABLE),
        lambda: real.fold_in(TABLE),
    ):
        with pytest.raises(ValueError, match=r"complex|real"):
            call()
