"""A table's parts, against dense formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from pymanopt_mc.model.table.blend import linear_blend
from pymanopt_mc.model.table.columns import Column
from pymanopt_mc.model.table.components import Factored, Full
from pymanopt_mc.model.table.mixtures import Mixtures
from pymanopt_mc.model.table.series import Smoother, neighbours, walk_errors, walk_variance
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
def test_gaps_get_the_mixtures_conditional_mean(form):
    rng = np.random.default_rng(0)
    model, means, covariances = mixture(form, rng)
    table = np.where(rng.random((12, D)) < 0.4, np.nan, rng.normal(size=(12, D)))
    table[:, 0] = rng.normal(size=12)
    for row, found in zip(table, model.predict([Column()] * D, table)[0], strict=True):
        g, o, odds, fills = np.isnan(row), ~np.isnan(row), [], []
        for share, mean, C in zip(model.shares, means, covariances, strict=True):
            odds.append(
                share * stats.multivariate_t(mean[o], C[o][:, o], model.freedom).pdf(row[o])
            )
            fills.append(mean[g] + C[g][:, o] @ np.linalg.solve(C[o][:, o], (row - mean)[o]))
        assert_allclose(found[g], np.array(odds) @ fills / sum(odds))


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
    for _ in range(60):
        model = model.swept(Z)
    parts = model.components
    found = (
        parts.covariance[0]
        if rank is None
        else parts.loadings[0] @ parts.loadings[0].T + np.diag(parts.noise[0])
    )
    assert_allclose(found, covariance, atol=0.15)
    assert_allclose(parts.mean[0], 1, atol=0.08)


def test_a_skewed_columns_moments_are_the_lognormal_ones():
    mean, variance = Column(origin=-2.0, centre=1.0, spread=0.5).moments(np.array(0.4), 0.8)
    assert_allclose((mean, variance), stats.lognorm(0.5 * 0.8**0.5, -2, np.exp(1.2)).stats())


@pytest.fixture
def series():
    rng = np.random.default_rng(0)
    times, Y = np.cumsum(rng.uniform(0.5, 2, 15)), rng.normal(size=(4, 15))
    Y[:, [0, 5, 6, 7, 14]] = np.nan
    return times, np.where(rng.random(Y.shape) < 0.2, np.nan, Y)


def test_the_plainest_smoother_interpolates_linearly(series):
    times, Y = series
    expected = [np.interp(times, times[~np.isnan(y)], y[~np.isnan(y)]) for y in Y]
    assert_allclose(Smoother(times, noise=1e-10).fitted(Y)[1], expected, atol=1e-7)


def test_a_smoother_minimises_its_cost(series):
    times, Y = series
    steps = np.diff(times)[:, None]
    slopes = np.diff(np.eye(15), axis=0) / steps
    bends = 3 * np.diff(slopes, axis=0) / np.sqrt((steps[1:] + steps[:-1]) / 2)
    for y, found in zip(Y, Smoother(times, 0.25, 3.0, 0.2).fitted(Y)[1], strict=True):
        seen = ~np.isnan(y)
        A = np.vstack([2 * np.eye(15)[seen], slopes * np.sqrt(steps), bends, 0.2 * np.eye(15)])
        b = np.r_[2 * y[seen], np.zeros(27), np.full(15, 0.2 * y[seen].mean())]
        assert_allclose(found, np.linalg.lstsq(A, b)[0], atol=1e-8)


def test_a_walks_errors_have_its_conditional_covariance(series):
    times, seen = series[0], ~np.isnan(series[1][:1])
    C, o, g = 1e6 + np.minimum.outer(times, times), seen[0], ~seen[0]
    C = C[g][:, g] - C[g][:, o] @ np.linalg.solve(C[o][:, o], C[o][:, g])
    assert_allclose(walk_variance(times, *neighbours(seen))[0, g], C.diagonal(), rtol=1e-4)
    errors = walk_errors(seen.repeat(20_000, 0), times, np.random.default_rng(0))[:, g]
    assert_allclose(np.cov(errors.T), C / np.sqrt(np.outer(C.diagonal(), C.diagonal())), atol=0.04)


def test_a_relation_moves_each_gap_by_its_share_of_the_variance():
    blend = linear_blend(np.array([[1.0, 1.0, 1.0, -10.0, 0.0]]))
    table, variance = blend.related(np.array([[1.0, 2.0, 3.0]]), np.array([[0.0, 1.0, 3.0]]))
    assert_allclose([table[0], variance[0]], [[1, 3, 6], [0, 0.75, 0.75]])


@settings(max_examples=50)
@given(m=st.integers(1, 12), n=st.integers(1, 12), share=st.floats(0.1, 1), seed=st.integers(0, 99))
def test_copied_gaps_leave_an_entry(m, n, share, seed):
    rng = np.random.default_rng(seed)
    seen = rng.random((m, n)) < share
    seen[0, 0] = True
    assert not like_gaps(*np.nonzero(seen), (m, n), 0.3, rng).all()
