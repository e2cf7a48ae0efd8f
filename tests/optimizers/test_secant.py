"""The secant step, against dense costs and against runs that search every line exactly."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar

import pymanopt_mc as mc
from pymanopt_mc.optimizers import secant
from pymanopt_mc.optimizers.secant import secant_step
from pymanopt_mc.problems.evaluation import Fit
from pymanopt_mc.problems.variants import SubspaceFit
from pymanopt_mc.sampling.local import LocalSampling
from pymanopt_mc.synthetic import low_rank

MANIFOLDS = [
    mc.FixedRankThreeFactor,
    mc.FixedRankSubmanifold,
    mc.ScaledBiGrassmann,
    mc.FixedRankTwoFactor,
]
METHODS = ["a-r3mc", "lrgeomcg", "scgrass", "riemsscrncg"]


class Near:
    """A fit near the minimum of a weighted cost with every cell observed, and its dense form."""

    def __init__(self, kind, distance, ridge=0.0, seed=0, fit=Fit):
        rng, manifold = np.random.default_rng(seed), kind(12, 10, 3)
        G, H = rng.standard_normal((12, 3)), rng.standard_normal((10, 3))
        self.weights, self.ridge = rng.uniform(0.5, 2, (12, 10)), ridge
        self.table = G @ H.T * (1 + ridge / self.weights)
        self.table += 10 * distance * rng.standard_normal((12, 10))
        rows, columns = np.indices((12, 10)).reshape(2, -1)
        entries = mc.Observations(rows, columns, self.table.ravel(), weights=self.weights.ravel())
        point = manifold._point(*(F + distance * rng.standard_normal(F.shape) for F in (G, H)))
        self.here = fit(manifold, entries._sampling, point, ridge)
        self.direction = -self.here.gradient
        self.best = minimize_scalar(
            lambda t: self.cost(self.here.moved(self.direction, t)), bounds=(0, 3)
        ).x

    def cost(self, fit):
        X = fit.factors[0] @ fit.factors[1].T
        return (np.sum(self.weights * (X - self.table) ** 2) + self.ridge * np.sum(X**2)) / 2

    def gradient(self, fit):
        left, right = fit.factors
        E = self.weights * (left @ right.T - self.table) + self.ridge * left @ right.T
        return np.vstack([E @ right, E.T @ left])


@pytest.mark.parametrize("kind", MANIFOLDS)
@settings(max_examples=8)
@given(
    distance=st.sampled_from([1e-5, 1e-6]),
    ridge=st.sampled_from([0.0, 0.1]),
    miss=st.floats(0.6, 1.6),
    seed=st.integers(0, 1000),
)
def test_the_errors_of_a_secant_step_shrink_with_its_length(kind, distance, ridge, miss, seed):
    near = Near(kind, distance, ridge, seed)
    t, there = secant_step(near.here, near.direction, miss * near.best)
    gain, bound = near.cost(near.here) - near.cost(there), 100 * distance
    assert t == pytest.approx(near.best, rel=1e-3)
    assert abs(there.cost - near.cost(there)) < bound * gain
    error = np.vstack(there.factor_gradient) - near.gradient(there)
    assert np.linalg.norm(error) < bound * np.linalg.norm(near.gradient(near.here))
    fresh = there.at(there.point)
    assert there.relative_residual == pytest.approx(fresh.relative_residual, rel=bound)


@pytest.mark.parametrize("kind", MANIFOLDS)
def test_a_probe_is_refused_on_a_bent_line_far_from_the_minimum_and_uphill(kind):
    far, near = Near(kind, 0.3), Near(kind, 1e-5)
    assert secant_step(far.here, far.direction, far.best) is None
    for miss in 0.4, 2.5:
        assert secant_step(near.here, near.direction, miss * near.best) is None
    assert secant_step(near.here, -near.direction, near.best) is None


@pytest.mark.parametrize("ridge", [0.0, 0.1])
def test_scgrass_follows_its_whole_move_to_first_order(ridge):
    here = Near(mc.ScaledBiGrassmann, 1e-5, ridge, fit=SubspaceFit).here
    direction = -here.precondition(here.gradient)
    start, papers, ours = (
        fit.factors[0] @ fit.factors[1].T
        for fit in (here, here.moved(direction, 0.7), here.moved(here.whole_move(direction), 0.7))
    )
    assert np.linalg.norm(ours - papers) < 1e-3 * np.linalg.norm(papers - start)


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or function(*a, **k))
    return calls


def instance(**options):
    return low_rank(400, 350, 4, oversampling=8, **options)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
@pytest.mark.parametrize("options", [{}, {"noise": 1e-3}, {"condition": 10}], ids=str)
def test_a_run_keeps_its_course_with_fewer_passes(monkeypatch, method, options):
    entries, seen = instance(**options).observations, []
    line_pass = "gauss_newton_curvature" if method == "lrgeomcg" else "line_gram"
    passes = counted(monkeypatch, Fit, line_pass)
    result = mc.complete(entries, 4, method=method, callback=seen.append)
    assert 0 < len(passes) < result.iterations / (1 if method == "auto" else 2)
    monkeypatch.setattr(secant, "_LEAST_ENTRIES", np.inf)
    exact = mc.complete(entries, 4, method=method)
    assert result.converged
    assert abs(result.iterations - exact.iterations) <= 1
    # On noisy data, `auto` stops once further steps would gain little beside the noise.
    slack = 1e-3 * options.get("noise", 0) * (method == "auto")
    assert_allclose(result.to_dense(), exact.to_dense(), atol=1e-8 + slack)
    for iterate in seen:
        left, right = iterate.point
        residual = np.vecdot(left[entries.rows], right[entries.columns]) - entries.values
        true = np.linalg.norm(residual) / np.linalg.norm(entries.values)
        assert iterate.residual == pytest.approx(true, rel=1e-3, abs=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_the_cost_falls_all_the_way_to_the_rounding_floor(method):
    exact = instance()
    result = mc.complete(exact.observations, 4, method=method, tolerance=0.0)
    assert result.converged
    assert (np.diff(result.history["cost"]) <= 0).all()
    assert exact.error(result) < 1e-13


def test_refused_probes_grow_rare_and_change_nothing(monkeypatch):
    entries = instance().observations
    monkeypatch.setattr(secant, "secant_step", lambda *_: None)
    probes = counted(monkeypatch, secant, "secant_step")
    refused = mc.complete(entries, 4, method="a-r3mc")
    assert 0 < len(probes) <= np.log2(refused.iterations)
    monkeypatch.setattr(secant, "_LEAST_ENTRIES", np.inf)
    assert_array_equal(refused.to_dense(), mc.complete(entries, 4, method="a-r3mc").to_dense())


def test_small_data_and_the_optimizer_search_every_line(monkeypatch):
    searches = counted(monkeypatch, LocalSampling, "line_gram")
    steps = mc.complete(low_rank(60, 50, 2).observations, 2, method="a-r3mc").iterations
    problem = mc.CompletionProblem(mc.FixedRankThreeFactor(400, 350, 4), instance().observations)
    steps += mc.ExactLineSearchCG().run(problem).iterations
    assert len(searches) == steps
