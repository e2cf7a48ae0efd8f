"""The regression of the rows' prior means, against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymanopt_mc as mc
from pymanopt_mc.inference import regression
from pymanopt_mc.inference.regression import Design, Regression


def test_the_weights_maximise_the_evidence(monkeypatch):
    monkeypatch.setattr(regression, "_ROUNDS", 200)
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(80, 5)), rng.uniform(0.2, 5, 80)
    y = X @ rng.normal(size=5) + np.sqrt(1 + noise) * rng.normal(size=80)

    def evidence(ridge):
        return stats.multivariate_normal(cov=X @ X.T / ridge + np.diag(1 + noise)).logpdf(y)

    ridge = optimize.minimize_scalar(lambda r: -evidence(r), bounds=(0.01, 100)).x
    shares, start = 1 / (1 + noise), rng.normal(size=5)
    design = Design(X, np.zeros(5, np.intp), np.eye(5))
    weights, gain = design.solve(
        (shares * (y - X @ start))[:, None], shares[:, None], start[:, None]
    )
    expected = np.linalg.solve(X.T * shares @ X + ridge * np.eye(5), X.T @ (shares * y))
    assert_allclose(weights[:, 0], expected, rtol=1e-4)
    assert gain == pytest.approx(evidence(ridge) - evidence(np.inf))


def test_a_step_does_not_overshoot_on_a_feature_that_the_sample_lacks(monkeypatch):
    monkeypatch.setattr(regression, "_CURVATURE_ROWS", 20)
    X = np.c_[np.random.default_rng(0).normal(size=2000), 30.0 * (np.arange(2000) == 7)]
    y = X.sum(axis=1, keepdims=True)
    weights, _ = Design(X, np.arange(2), np.eye(2)).solve(y / 2, 0.5 + 0 * y, np.zeros((2, 1)))
    assert np.linalg.norm(X @ weights - y) < np.linalg.norm(y)


def test_a_model_gives_the_fitted_rows_their_prior_means_again():
    rng = np.random.default_rng(0)
    data = mc.as_observations(np.where(rng.random((40, 30)) < 0.3, 1.0, np.nan))._sampling
    seen = data.counts[0] > 0
    design = Design.of(None, seen, rng).with_pattern(data, rng)
    fitted = Regression(design, rng.normal(size=(len(design.groups), 2)), None)
    means = fitted.prior_means((None, None), np.ones(2), seen)
    assert_allclose(means.shifts(data, np.arange(30), None)[seen], fitted.shifts[seen], atol=1e-12)
