"""A table's parts, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from pymanopt_mc.inference.table.scaling import fences
from pymanopt_mc.inference.table.stacking import fit_discriminant, fit_forest, stacked
from pymanopt_mc.model.relations import Relations
from pymanopt_mc.model.table.components import Factored, Full
from pymanopt_mc.model.table.mixtures import FREEDOM, Mixtures
from pymanopt_mc.model.truncation import truncated_draw, truncated_moments
from pymanopt_mc.sampling.gaps import like_gaps

K, D = 3, 6


def mixture(form, rng):
    mean, W, noise = (
        rng.normal(size=(K, D)),
        rng.normal(size=(K, D, 2)),
        rng.uniform(0.2, 1, (K, D)),
    )
    covariances = W @ W.mT + noise[:, None] * np.eye(D)
    parts = (
        Full(mean, covariances, np.zeros(D))
        if form == "full"
        else Factored(mean, W, noise, np.zeros(D))
    )
    return Mixtures(parts, np.array([0.2, 0.3, 0.5]), np.zeros(K, np.intp)), mean, covariances


@pytest.mark.parametrize("form", ["full", "factored"])
def test_each_cell_gets_its_mean_given_the_rest_of_its_row(form):
    rng = np.random.default_rng(0)
    model, means, covariances = mixture(form, rng)
    table = np.where(rng.random((8, D)) < 0.4, np.nan, rng.normal(size=(8, D)))
    table[:, :2] = rng.normal(size=(8, 2))
    cells = np.indices(table.shape).reshape(2, -1)
    for i, j, found in zip(*cells, model.moments(table, *cells)[0], strict=True):
        row, odds, fills = table[i], [], []
        o = ~np.isnan(row) & (np.arange(D) != j)
        for fraction, mean, C in zip(model.fractions, means, covariances, strict=True):
            odds.append(fraction * stats.multivariate_t(mean[o], C[o][:, o], FREEDOM).pdf(row[o]))
            fills.append(mean[j] + C[j, o] @ np.linalg.solve(C[o][:, o], (row - mean)[o]))
        assert_allclose(found, np.array(odds) @ fills / sum(odds))


@pytest.mark.parametrize("rank", [None, 2])
def test_em_finds_a_covariance_despite_gaps(rank):
    rng = np.random.default_rng(0)
    W = rng.normal(size=(D, 2))
    covariance = W @ W.T + 0.3 * np.eye(D)
    # SciPy's own draws depend on the eigenvectors that LAPACK picks for a repeated eigenvalue.
    Z = rng.normal(size=(20_000, D)) @ np.linalg.cholesky(covariance).T
    Z = 1 + Z * np.sqrt(12 / rng.chisquare(12, (20_000, 1)))
    Z[rng.random(Z.shape) < 0.3] = np.nan
    model = Mixtures.normal(Z, np.zeros(D), rank, rng)
    for _ in range(25):
        model = model.swept(Z)
    parts = model.components
    found = (
        parts.covariance[0]
        if rank is None
        else parts.loadings[0] @ parts.loadings[0].T + np.diag(parts.noise[0])
    )
    assert_allclose(found, covariance, atol=0.15)
    assert_allclose(parts.mean[0], 1, atol=0.08)


@pytest.mark.parametrize("ends", [(-1, 2), (-np.inf, -30), (9, np.inf), (5, 5.5)])
def test_a_truncated_normal_is_scipys(ends):
    expected = stats.truncnorm((ends[0] - 1) / 2, (ends[1] - 1) / 2, 1, 2)
    mean, std = np.ones(4000), np.full(4000, 2.0)
    found = np.array(truncated_moments(mean, std, *ends))[:, 0]
    assert_allclose(found, [expected.mean(), expected.std()], rtol=1e-6)
    drawn = truncated_draw(mean, std, *ends, np.random.default_rng(0))
    assert stats.kstest(drawn, expected.cdf).pvalue > 0.01


def test_between_close_bounds_a_wide_normal_is_uniform():
    found = truncated_moments(np.array([3e6]), np.array([1e6]), 9.5, 12.0)
    assert_allclose(np.ravel(found), [10.75, 2.5 / np.sqrt(12)], rtol=1e-3)


def test_a_deduced_value_equals_its_repeats():
    before, change = np.arange(40) / 10, 0.1 * (np.arange(40) % 3)
    table = np.c_[before, before + change, np.where(np.arange(40) < 20, change, np.nan)]
    total = Relations(np.array([1]), np.array([[1.0, -1.0, 1.0]]), np.zeros(1), np.zeros(1))
    assert (total.deduced(table)[:, 2] == change).all()


def test_in_a_heavy_tail_a_value_stands_alone_only_beyond_twice_the_last():
    tail = 3 * 1.8 ** np.arange(5)
    high = fences(np.r_[np.linspace(-2, 2, 101), tail, 10 * tail[-1]][:, None], False)[1, 0]
    assert tail[-1] < high < 10 * tail[-1]


def test_trees_learn_an_interaction_and_judge_themselves_honestly():
    rng = np.random.default_rng(0)
    X, none = rng.uniform(-1, 1, (1200, 4)), np.zeros((600, 0), np.intp)
    y = np.sign(X[:, 0] * X[:, 1]) + 0.3 * rng.normal(size=1200)
    forest, unseen = fit_forest(X[:600], none, y[:600], 0, 0, rng)
    error = np.std(forest.values[forest.leaves(X[600:], none)].mean(axis=0) - y[600:])
    assert error < 0.6
    assert 0.95 < np.std(unseen - y[:600]) / error < 1.25


def test_the_discriminant_is_bayes_rule_for_normal_levels():
    rng = np.random.default_rng(0)
    y, centres = rng.choice(3, 20_000, p=[0.6, 0.3, 0.1]), np.array([[0, 0], [2, 0], [0, 2]])
    X = centres[y] + rng.normal(size=(20_000, 2))
    odds = [0.6, 0.3, 0.1] * stats.multivariate_normal([0, 0]).pdf(X[:50, None] - centres)
    discriminant, unseen = fit_discriminant(X, y, 3)
    for chances in discriminant.chances(X[:50]), unseen[:50]:
        assert_allclose(chances, odds / odds.sum(axis=1, keepdims=True), atol=0.03)


def test_the_weights_give_the_least_error_of_all_that_add_up_to_one():
    rng = np.random.default_rng(0)
    errors = rng.normal(size=(4, 4)) @ rng.normal(size=(4, 500)) + rng.normal(size=(4, 500))
    moments = 100 * errors @ errors.T
    weights = stacked(moments[..., None], np.ones((4, 1)))[:, 0]
    others = rng.dirichlet(np.full(4, 0.5), 5000)
    assert weights.min() >= 0
    assert weights.sum() == pytest.approx(1)
    assert weights @ moments @ weights <= np.vecdot(others @ moments, others).min()


def test_a_total_moves_each_gap_by_its_fraction_of_the_variance():
    total = Relations(np.array([0]), np.array([[-1.0, 1.0, 1.0]]), np.zeros(1), np.zeros(1))
    table, std = total.conditioned(np.array([[9.0, 2.0, 3.0]]), np.sqrt([[0.0, 1.0, 3.0]]))
    assert_allclose([table[0], std[0] ** 2], [[9, 3, 6], [0, 0.75, 0.75]])


@settings(max_examples=50)
@given(m=st.integers(1, 12), n=st.integers(1, 12), share=st.floats(0.1, 1), seed=st.integers(0, 99))
def test_copied_gaps_leave_an_entry(m, n, share, seed):
    rng = np.random.default_rng(seed)
    seen = rng.random((m, n)) < share
    seen[0, 0] = True
    assert not like_gaps(*np.nonzero(seen), (m, n), 0.3, rng).all()
