"""Each method's options, against what its paper says they do."""

import inspect
import warnings
from functools import cache

import numpy as np
import pytest
from geometries import dense
from numpy.testing import assert_allclose

import pymanopt_mc as mc
from pymanopt_mc.methods.complete import METHODS, recipe
from pymanopt_mc.synthetic import low_rank

pytestmark = pytest.mark.filterwarnings("ignore::pymanopt_mc.ConvergenceWarning")

EXACT = low_rank(30, 36, 3, oversampling=4)
# At unit RMS, where `complete` works, so that dense steps can be compared with its own.
TABLE = dense(low_rank(12, 15, 2, oversampling=3, noise=0.2).observations)
TABLE /= np.sqrt(np.nanmean(TABLE**2))
SEEN = ~np.isnan(TABLE)

VARIANTS = [
    *(
        ("a-r3mc", {"beta_rule": r})
        for r in ("FletcherReeves", "HestenesStiefel", "SteepestDescent")
    ),
    ("r3mc", {"beta_rule": "FletcherReeves"}),
    ("r3mc", {"step": "linearized"}),
    ("lrgeomcg", {"retraction": "second-order"}),
    ("lrgeomcg", {"mu": 1e-6}),
    ("lrgeomcg", {"hybrid": 5}),
    ("lrgeomcg", {"homotopy": True}),
    ("lrgeomcg", {"homotopy": True, "hybrid": 5}),
    ("rtrmc", {"order": 1}),
    ("rtrmc", {"order": 1, "preconditioner": False}),
    ("rtrmc", {"preconditioner": False}),
    ("rtrmc", {"optimizer": "cg"}),
    ("rtrmc", {"max_inner": 2}),
    ("rtrmc", {"regularization": 0.0}),
    ("scgrass", {"beta_rule": "SteepestDescent"}),
    ("scgrass", {"core": "exact"}),
    ("scgrass", {"metric": "canonical"}),
    ("subspace-iteration", {"algorithm": 2}),
    ("subspace-iteration", {"core": "exact"}),
    ("subspace-iteration", {"algorithm": 2, "core": "exact"}),
    ("riemsscrncg", {"alpha": 0.0}),
    ("riemsscrncg", {"alpha": 1.0}),
    ("riemsscrncg", {"step": "adaptive"}),
]
OPTIONS = [
    (method, name)
    for method in METHODS
    for name, parameter in inspect.signature(recipe(method)).parameters.items()
    if method != "auto" and parameter.kind is parameter.KEYWORD_ONLY
]


def residual(X):
    return np.where(SEEN, X - TABLE, 0.0)


def subspaces(X, rank=2):
    U, s, Vt = np.linalg.svd(X)
    return U[:, :rank], np.diag(s[:rank]), Vt[:rank].T


def first_iterates(method, **options):
    """The start and the matrix one step on."""
    fits = (mc.complete(TABLE, 2, method=method, max_iterations=i, **options) for i in (0, 1))
    return [fit.to_dense() for fit in fits]


def assert_critical(X, gradient):
    U, _, V = subspaces(X)
    size = np.linalg.norm(U.T @ gradient) + np.linalg.norm(gradient @ V)
    assert size < 1e-5 * np.linalg.norm(gradient)


@cache
def default_costs(method):
    return mc.complete(EXACT.observations, 3, method=method).history["cost"].tolist()


@pytest.mark.parametrize(("method", "options"), VARIANTS, ids=str)
def test_every_variant_recovers_the_matrix_by_a_path_of_its_own(method, options):
    result = mc.complete(EXACT.observations, 3, method=method, **options)
    assert result.converged
    assert EXACT.error(result) < 1e-10
    assert result.history["cost"].tolist() != default_costs(method)


@pytest.mark.filterwarnings("ignore::pymanopt_mc.DataWarning")
@pytest.mark.parametrize(("method", "options"), VARIANTS, ids=str)
def test_every_variant_survives_degenerate_data(method, options):
    for table in np.zeros((4, 5)), np.ones((4, 5)), np.where(np.tri(4, 5, 1), 1.0, np.nan):
        for rank in 2, 4:
            result = mc.complete(table, rank, method=method, max_iterations=15, **options)
            assert np.isfinite(result.to_dense()).all()
            assert result.rank == rank


@pytest.mark.parametrize(("method", "name"), OPTIONS)
@pytest.mark.parametrize("value", [-1, "other", ""])
def test_a_bad_value_is_refused_by_name(method, name, value):
    with pytest.raises(ValueError, match=f"^{name}.* must be"):
        mc.complete(TABLE, 2, method=method, **{name: value})


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *(
            (method, {})
            for method, name in OPTIONS
            if name == "regularization" and method != "rtrmc"
        ),
        ("scgrass", {"core": "exact"}),
        ("subspace-iteration", {"algorithm": 2}),
        ("lrgeomcg", {"hybrid": 3}),
    ],
    ids=str,
)
def test_regularization_penalises_the_whole_matrix(method, options):
    result = mc.complete(TABLE, 2, method=method, regularization=0.2, **options)
    assert result.converged
    assert_critical(X := result.to_dense(), residual(X) + 0.2 * X)


@pytest.mark.parametrize("options", [{}, {"order": 1}, {"optimizer": "cg"}], ids=str)
def test_rtrmc_penalises_the_unobserved_cells_by_lambda_squared(options):
    result = mc.complete(TABLE, 2, method="rtrmc", regularization=0.5, **options)
    assert result.converged
    assert_critical(X := result.to_dense(), residual(X) + 0.25 * X * ~SEEN)


def test_a_r3mc_recovers_a_large_matrix_from_three_times_its_degrees_of_freedom():
    instance = low_rank(1500, 1500, 10, oversampling=3)
    assert instance.error(mc.complete(instance.observations, 10, method="a-r3mc")) < 1e-10


def test_mu_penalises_the_matrix_and_its_pseudoinverse():
    result = mc.complete(TABLE, 2, method="lrgeomcg", mu=0.5)
    U, S, V = subspaces(X := result.to_dense())
    s = S.diagonal()
    assert_critical(X, residual(X) + 0.5 * (X - U / s**3 @ V.T))
    cost = np.sum(residual(X) ** 2) / 2 + 0.25 * np.sum(s**2 + s**-2)
    assert result.history["cost"][-1] == pytest.approx(cost)


def linearised_descent(X):
    """LRGeomCG's gradient, and where its steepest step leads."""
    (U, _, V), E = subspaces(X), residual(X)
    gradient = U @ U.T @ E + E @ V @ V.T - U @ U.T @ E @ V @ V.T
    U, S, V = subspaces(X - np.sum(E * gradient) / np.sum(gradient[SEEN] ** 2) * gradient)
    return gradient, U @ S @ V.T


def test_lrgeomcg_takes_the_linearised_step():
    X, found = first_iterates("lrgeomcg")
    assert_allclose(found, linearised_descent(X)[1], atol=1e-12)


def test_lrgeomcg_restarts_exactly_when_successive_gradients_overlap():
    iterates = []
    mc.complete(TABLE, 2, method="lrgeomcg", initial="random", callback=iterates.append)
    matrices = [left @ right.T for left, right in (iterate.point for iterate in iterates[:12])]
    gradients = [linearised_descent(X)[0] for X in matrices]
    restarts = []
    for i in range(1, len(matrices) - 1):
        restarts.append(np.sum(gradients[i] * gradients[i - 1]) >= 0.1 * np.sum(gradients[i] ** 2))
        steepest = np.allclose(matrices[i + 1], linearised_descent(matrices[i])[1], 0, 1e-10)
        assert steepest == restarts[-1]
    assert 0 < sum(restarts) < len(restarts)


def test_the_hybrid_begins_with_subspace_iteration():
    hybrid = mc.complete(TABLE, 2, method="lrgeomcg", hybrid=4).history["cost"]
    plain = mc.complete(TABLE, 2, method="subspace-iteration").history["cost"]
    assert_allclose(hybrid[:5], plain[:5], rtol=1e-10)
    assert hybrid[5] != pytest.approx(plain[5], rel=1e-10)


def test_the_homotopy_climbs_rank_by_rank_and_wins_on_a_decaying_spectrum():
    cells = low_rank(150, 150, 5, oversampling=5).observations
    grid = np.linspace(0, 1, 150)
    truth = 1 / (1 + np.subtract.outer(grid, grid) ** 2)
    entries = mc.Observations(cells.rows, cells.columns, truth[cells.rows, cells.columns])
    settings = {"method": "lrgeomcg", "initial": "random", "stagnation": 1e-3}
    grown, direct = (mc.complete(entries, 5, homotopy=h, **settings) for h in (True, False))
    assert set(np.diff(grown.history["rank"])) == {0, 1}
    assert grown.history["rank"][[0, -1]].tolist() == [1, 5]
    errors = [np.linalg.norm(fit.to_dense() - truth) for fit in (grown, direct)]
    assert errors[0] < errors[1] / 10


def test_the_homotopy_goes_on_from_the_rank_of_an_earlier_fit():
    earlier = mc.complete(EXACT.observations, 2, method="lrgeomcg")
    later = mc.complete(EXACT.observations, 3, method="lrgeomcg", homotopy=True, initial=earlier)
    assert later.history["residual"][0] == pytest.approx(earlier.history["residual"][-1])
    assert EXACT.error(later) < 1e-10


def test_a_homotopy_that_is_cut_short_returns_its_last_iterate():
    fit = mc.complete(TABLE, 4, method="lrgeomcg", homotopy=True, max_iterations=2)
    assert (fit.rank, fit.iterations, fit.stop_reason) == (4, 2, "max_iterations")
    assert fit.rmse(TABLE) == pytest.approx(fit.history["residual"][-1])


@pytest.mark.parametrize("algorithm", [1, 2])
def test_subspace_iteration_is_that_of_the_filled_matrix(algorithm):
    X, found = first_iterates("subspace-iteration", algorithm=algorithm)
    (U, _, V), filled = subspaces(X), X - residual(X)
    U_new = np.linalg.qr(filled @ V)[0]
    V_new = np.linalg.qr(filled.T @ (U_new if algorithm == 1 else U))[0]
    assert_allclose(found, U_new @ U_new.T @ filled @ V_new @ V_new.T, atol=1e-12)


@pytest.mark.parametrize("method", ["scgrass", "subspace-iteration"])
def test_the_exact_core_solves_eq_6(method):
    def core_gradient(core):
        U, _, V = subspaces(X := first_iterates(method, core=core)[1])
        return np.linalg.norm(U.T @ residual(X) @ V)

    assert core_gradient("exact") < 1e-5 < 1e-3 < core_gradient("relaxed")


@pytest.mark.parametrize("initial", ["spectral", "random"])
@pytest.mark.parametrize(("core", "slack"), [("relaxed", 0.02), ("exact", 1e-9)])
def test_scgrass_starts_near_the_best_core(initial, core, slack):
    data = EXACT.observations
    start = mc.complete(data, 3, method="scgrass", core=core, initial=initial, max_iterations=0)
    U, _, Vt = np.linalg.svd(start.to_dense())
    design = np.einsum("ea,be->eab", U[data.rows, :3], Vt[:3, data.columns]).reshape(-1, 9)
    (least,) = np.linalg.lstsq(design, data.values)[1]
    assert len(data) * start.rmse(data) ** 2 == pytest.approx(least, rel=slack)


def test_scgrass_keeps_the_spectral_core_where_eq_6_would_gain_little():
    data = low_rank(60, 50, 3, oversampling=5).observations
    ours, shared, exact = (
        mc.complete(data, 3, max_iterations=0, **options).to_dense()
        for options in (
            {"method": "scgrass"},
            {"method": "a-r3mc"},
            {"method": "scgrass", "core": "exact"},
        )
    )
    assert np.abs(ours - shared).max() < 1e-12 < 1e-6 < np.abs(ours - exact).max()


def test_the_relaxed_core_needs_the_scaled_metric():
    with pytest.raises(ValueError, match="core, in the canonical metric, must be one of 'exact'"):
        mc.complete(TABLE, 2, method="scgrass", metric="canonical", core="relaxed")


@pytest.mark.parametrize(
    ("method", "worse"),
    [
        ("scgrass", {"metric": "canonical"}),
        ("riemsscrncg", {"alpha": 1.0}),
        ("rtrmc", {"preconditioner": False}),
    ],
)
def test_scaling_by_the_singular_values_pays_on_an_uneven_spectrum(method, worse):
    entries = low_rank(60, 60, 3, oversampling=6, condition=20).observations
    shared = {"method": method, "tolerance": 1e-8} | (
        {"optimizer": "cg"} if method == "rtrmc" else {}
    )
    scaled = mc.complete(entries, 3, **shared)
    assert scaled.converged
    assert not mc.complete(
        entries, 3, max_iterations=2 * scaled.iterations, **shared, **worse
    ).converged


@pytest.mark.parametrize(("method", "options"), [("rtrmc", {}), ("varpro", {"restarts": 0})])
def test_second_order_methods_converge_superlinearly(method, options):
    residuals = mc.complete(EXACT.observations, 3, method=method, **options).history["residual"]
    factors = (residuals[1:] / residuals[:-1])[residuals[1:] > 1e-11]
    assert factors[-1] < 1e-2
    assert (np.diff(factors[-3:]) < 0).all()


def test_rtrmc_starts_within_the_papers_radius():
    history = mc.complete(
        EXACT.observations, 3, method="rtrmc", initial="random", preconditioner=False
    ).history
    assert history["step_size"][1] == pytest.approx(np.pi * np.sqrt(3) / 16)


@pytest.mark.parametrize("method", ["rtrmc", "varpro"])
def test_the_longer_side_is_eliminated(method):
    for table in TABLE, TABLE.T:
        X = mc.complete(table, 2, method=method, max_iterations=1).to_dense()
        X = X if table is TABLE else X.T
        U, _, V = subspaces(X)
        assert np.linalg.norm(U.T @ residual(X)) < 1e-9 < 1e-3 < np.linalg.norm(residual(X) @ V)


def test_varpro_takes_the_gauss_newton_step():
    X, found = first_iterates("varpro")
    U, _, _ = subspaces(X)
    blocks = []
    for seen, w in zip(SEEN.T, X.T @ U, strict=True):
        Q = np.linalg.qr(U[seen])[0]
        blocks.append(np.kron((np.eye(len(Q)) - Q @ Q.T) @ np.eye(len(U))[seen], w))
    step = np.linalg.lstsq(np.vstack(blocks), -residual(X).T[SEEN.T], rcond=1e-10)[0]
    expected, U_new = np.linalg.qr(U + step.reshape(U.shape))[0], subspaces(found)[0]
    # The damping is 1e-4.
    assert_allclose(U_new @ U_new.T, expected @ expected.T, atol=1e-3 * np.linalg.norm(step))


def hard_tables():
    """Pure noise with many gaps has many local minima."""
    rng = np.random.default_rng(0)
    for _ in range(5):
        seen = rng.permuted(np.tile(np.arange(8) < 4, (20, 1)), axis=1)
        yield np.where(seen, rng.standard_normal(seen.shape), np.nan)


def test_varpro_keeps_the_best_of_its_starts():
    gains = []
    for table in hard_tables():
        once, best = (
            mc.complete(table, 1, method="varpro", restarts=r, stagnation=1e-6) for r in (0, 5)
        )
        least = best.history["residual"].min() * np.sqrt(np.nanmean(table**2))
        assert best.rmse(table) == pytest.approx(least)
        gains.append(once.rmse(table) - best.rmse(table))
    assert min(gains) >= 0
    assert max(gains) > 1e-3


def test_varpro_warns_unless_its_best_cost_is_seen_twice(recwarn):
    warnings.simplefilter("always")
    outcomes = set()
    for table in hard_tables():
        recwarn.clear()
        fit = mc.complete(table, 1, method="varpro", restarts=1, stagnation=1e-6)
        costs = fit.history["cost"]
        # The cost jumps up at the restart.
        first, second = costs[np.argmax(np.diff(costs) > 0)], costs[-1]
        warned = any("seen only once" in str(warning.message) for warning in recwarn)
        assert warned == (fit.converged and first != pytest.approx(second, rel=1e-4))
        outcomes.add(warned)
    assert outcomes == {False, True}


@pytest.mark.parametrize("seed", range(5))
def test_varpro_takes_no_step_that_is_lost_in_rounding(seed):
    entries = low_rank(36, 30, 2, oversampling=4, noise=1e-9, random_state=seed).observations
    steps = mc.complete(entries, 2, method="varpro").history["step_size"][1:]
    assert steps.min() > np.finfo(float).eps


def test_varpro_refuses_a_large_system():
    entries = low_rank(4000, 4000, 2).observations
    with pytest.raises(ValueError, match=r"8,000 unknowns .* Use rtrmc or auto"):
        mc.complete(entries, 2, method="varpro")
