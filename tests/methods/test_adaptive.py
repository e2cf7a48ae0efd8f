"""The rank that a named method chooses, a geometry of one's own, and validation by the loss."""

import runpy
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import PSDFixedRank

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank

EXAMPLE = Path(__file__).parents[2] / "examples" / "polar_geometry.py"
PolarFactors = runpy.run_path(str(EXAMPLE))["PolarFactors"]
METHODS = "a-r3mc", "r3mc", "lrgeomcg", "scgrass", "riemsscrncg", "rtrmc", "subspace-iteration"
SMALL = low_rank(40, 50, 3, oversampling=4)


@pytest.mark.parametrize(
    ("method", "condition"), [*((method, 1e4) for method in METHODS), ("a-r3mc", 1), ("rtrmc", 1)]
)
def test_the_rank_and_the_matrix_are_found(method, condition):
    instance = low_rank(70, 60, 6, oversampling=4, condition=condition)
    fit = mc.complete(instance.observations, method=method)
    assert fit.rank == fit.history["rank"][-1] == 6
    assert instance.error(fit) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_under_noise_it_ends_at_the_fit_of_the_right_rank_to_all_entries(seed):
    data = low_rank(80, 90, 4, oversampling=5, noise=0.3, random_state=seed).observations
    fit, fixed = (mc.complete(data, rank, method="lrgeomcg") for rank in (None, 4))
    assert_allclose(fit.to_dense(), fixed.to_dense(), atol=1e-4)
    assert fit.history["rank"].max() == 4


@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_a_start_of_too_high_a_rank_is_cut(noise):
    instance, rng = low_rank(60, 70, 2, oversampling=10, noise=noise), np.random.default_rng(1)
    start = [np.hstack([F, 0.05 * rng.normal(size=(len(F), 2))]) for F in instance.factors]
    fit = mc.complete(instance.observations, method="a-r3mc", initial=start)
    assert (fit.history["rank"][0], fit.rank) == (4, 2)
    assert instance.error(fit) < noise + 1e-9


@pytest.mark.parametrize("table", [[[2.0]], np.zeros((9, 8)), np.ones((1, 40)), np.eye(2) + 1])
def test_degenerate_data_get_their_own_rank(table):
    fit = mc.complete(table, method="a-r3mc")
    assert fit.rank == max(np.linalg.matrix_rank(table), 1)
    assert_allclose(fit.to_dense(), table, atol=1e-9)


@pytest.mark.parametrize(("method", "weight"), [("a-r3mc", 1e-3), ("rtrmc", 0.03)])
def test_a_component_that_only_lowers_the_penalty_on_the_gaps_is_not_taken(method, weight):
    fit = mc.complete(SMALL.observations, method=method, regularization=weight)
    assert fit.rank == 3
    assert SMALL.error(fit) < 0.01


def test_the_budget_ends_the_search():
    with pytest.warns(mc.ConvergenceWarning):
        fit = mc.complete(SMALL.observations, method="scgrass", max_iterations=7)
    assert (fit.iterations, fit.stop_reason) == (7, "max_iterations")


def test_the_polar_example_is_a_geometry():
    mc.diagnostics.check_geometry(mc.CompletionProblem(PolarFactors(40, 50, 3), SMALL.observations))


def test_a_geometry_of_ones_own_gets_the_rank_validation_and_checkpoints(tmp_path):
    options = {"method": PolarFactors, "validation": 0.1, "checkpoint": tmp_path / "fit.npz"}
    fit = mc.complete(SMALL.observations, **options)
    assert (fit.method, fit.rank) == ("PolarFactors", 3)
    assert SMALL.error(mc.load(options["checkpoint"])) < 1e-8
    assert len(fit.history["validation_rmse"]) == len(fit.history["beta"]) == fit.iterations + 1
    assert mc.complete(SMALL.observations, 3, **options).iterations <= 2


def test_a_constrained_manifold_fills_a_row_that_has_no_entries():
    rng = np.random.default_rng(0)
    kernel = (Y := rng.normal(size=(40, 2))) @ Y.T
    table = np.where(np.triu(rng.random((40, 40)) < 0.6, 1), kernel, np.nan)
    fit = mc.complete(table, method=lambda m, n, k: PSDFixedRank(m, k))
    assert_allclose(fit.to_dense(), kernel, atol=1e-8)


@pytest.mark.parametrize("method", [mc.FixedRankTwoFactor(40, 50, 3), mc.ColumnSpace, max])
def test_a_method_that_makes_no_manifold_is_refused(method):
    with pytest.raises(TypeError, match="manifold"):
        mc.complete(SMALL.observations, 3, method=method)


def test_factors_on_a_smaller_manifold_of_ours_has_both_starts():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(40, 6)), rng.normal(size=(50, 6))
    X = A @ rng.normal(size=(6, 2)) @ rng.normal(size=(2, 6)) @ B.T
    problem = mc.CompletionProblem(
        mc.FixedRankThreeFactor(6, 6, 2),
        np.where(rng.random(X.shape) < 0.1, X, np.nan),
        factors=lambda U, S, V: (A @ U @ S, B @ V),
    )
    for initial in "spectral", "random":
        point = (
            mc.ExactLineSearchCG().run(problem, initial_point=problem.initial_point(initial)).point
        )
        assert_allclose(problem.completion(point).to_dense(), X, atol=1e-7)


@pytest.mark.parametrize("loss", ["logistic", lambda x, a: anp.logaddexp(0, -a * x)])
def test_validation_scores_by_the_loss_in_use(loss):
    entries = low_rank(40, 40, 1, oversampling=15).observations
    signs = np.sign(3 * entries.values + np.random.default_rng(0).logistic(size=len(entries)))
    train, test = mc.Observations(entries.rows, entries.columns, signs).split(0.2)
    fit = mc.complete(train, 1, method="a-r3mc", loss=loss, regularization=1e-3, validation=test)
    expected = np.mean(np.logaddexp(0, -test.values * fit.predict(test.rows, test.columns)))
    assert fit.history["validation_loss"].min() == pytest.approx(expected)
    assert expected < 0.8 * np.log(2)


def test_a_loss_that_is_not_finite_at_the_start_says_what_to_do():
    with pytest.raises(ValueError, match=r"not finite at the starting point.*initial="):
        mc.complete(SMALL.observations, 3, method="a-r3mc", loss=lambda x, a: x - a * anp.log(x))
