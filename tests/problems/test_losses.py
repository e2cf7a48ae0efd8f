"""Each loss against its formula on dense arrays, and what it is for."""

import pickle

import autograd.numpy as anp
import numpy as np
import pytest
from geometries import FIVE, Site, dense, flat
from numpy.testing import assert_allclose
from pymanopt.manifolds import Grassmann
from pymanopt.optimizers import TrustRegions

import pymanopt_mc as mc
from pymanopt_mc.diagnostics import check_gradient, check_hessian
from pymanopt_mc.synthetic import Instance, low_rank

CG_METHODS = "a-r3mc", "r3mc", "lrgeomcg", "scgrass", "riemsscrncg"


def cauchy(predicted, observed):
    return anp.log(1 + (predicted - observed) ** 2)


def formula(loss, values):
    """The documented ℓ(x, a), analytic in x for the sake of complex steps."""
    spread = np.median(np.abs(values - np.median(values)))

    def huber(x, a, delta=spread / 10):
        r = x - a
        return np.where(abs(r.real) <= delta, r**2 / 2, delta * (np.sign(r.real) * r - delta / 2))

    return {
        "huber": huber,
        "absolute": lambda x, a: np.sqrt((x - a) ** 2 + (1e-6 * spread) ** 2),
        "logistic": lambda x, a: np.log(1 + np.exp(x)) - a * x,
        "poisson": lambda x, a: np.exp(x) - a * x - a + a * np.log(np.where(a > 0, a, 1)),
    }.get(loss, loss)


def with_values(entries, values):
    return mc.Observations(
        entries.rows, entries.columns, values, entries.shape, weights=entries.weights
    )


def spoiled(instance, size=10.0, share=0.1):
    entries, rng = instance.observations, np.random.default_rng(0)
    errors = size * entries.values.std() * rng.choice([-1, 1], len(entries))
    return with_values(entries, entries.values + (rng.random(len(entries)) < share) * errors)


@pytest.mark.parametrize("loss", ["huber", "absolute", "logistic", "poisson", cauchy])
@pytest.mark.parametrize("model", FIVE[:4], ids=str)
def test_cost_and_derivatives_are_the_brute_force_ones(model, loss):
    site = Site(model, 4, 3, [1.6, 0.5])
    x, basis, cells = site.point, model.basis(site.point), site.weights > 0
    table = {"logistic": 1.0 * (site.table > 0), "poisson": np.round(site.table**2)}.get(loss)
    if table is None:
        # Half of the entries are close enough to lie within Huber's threshold.
        table = model.matrix(x) + site.table * np.resize([1, 0.01], site.table.shape)
    data = with_values(site.observations, table[cells])
    problem, ell = (
        mc.CompletionProblem(site.manifold, data, 0.3, loss=loss),
        formula(loss, table[cells]),
    )

    def cost(point):
        X = model.matrix(point)
        return np.sum(site.weights * ell(X, table) + 0.3 * X**2 / 2)

    assert problem.cost(x) == pytest.approx(cost(x), rel=1e-12)
    assert_allclose(flat(problem.riemannian_gradient(x)), flat(model.gradient(cost, x)), atol=1e-10)
    images = [flat(problem.riemannian_hessian(x, e)) for e in basis]
    assert_allclose(images, model.hessian(cost, x) @ [flat(e) for e in basis], atol=1e-6)


@pytest.mark.parametrize("loss", ["huber", cauchy])
def test_derivatives_hold_on_the_compiled_kernels(loss):
    data = spoiled(low_rank(1300, 1300, 4, oversampling=10))
    problem = mc.CompletionProblem(mc.FixedRankTwoFactor(1300, 1300, 4), data, loss=loss)
    assert check_gradient(problem) > 1.9
    # Huber's Hessian jumps at each entry's threshold, which a Taylor check of so many would see.
    assert loss == "huber" or check_hessian(problem) > 2.9


SMALL = low_rank(50, 60, 2, oversampling=8)


@pytest.mark.parametrize("method", CG_METHODS)
def test_every_cg_method_takes_the_robust_losses(method):
    data = spoiled(SMALL)
    assert SMALL.error(mc.complete(data, 2, method=method, loss="huber")) < 0.03
    fit = mc.complete(data, 2, method=method, loss="absolute")
    assert fit.converged
    assert SMALL.error(fit) < 1e-5
    assert (np.diff(fit.history["cost"]) <= 0).all()


@pytest.mark.parametrize("size", [1e3, 1e35])
def test_the_size_of_the_outliers_does_not_matter(size):
    assert (
        SMALL.error(mc.complete(spoiled(SMALL, size), 2, method="a-r3mc", loss="absolute")) < 1e-5
    )


def test_absolute_loss_converges_under_noise():
    noisy = low_rank(50, 60, 2, oversampling=8, noise=0.1)
    problem = mc.CompletionProblem(
        mc.FixedRankThreeFactor(50, 60, 2), spoiled(noisy), loss="absolute"
    )
    result = mc.ExactLineSearchCG().run(problem)
    assert result.converged
    assert result.cost == problem.cost(result.point)
    assert problem.completion(result.point).converged
    assert noisy.error(result.point) < 0.1


def test_pymanopts_optimizer_minimises_the_absolute_loss_from_its_start():
    problem = mc.CompletionProblem(
        mc.FixedRankTwoFactor(50, 60, 2), spoiled(SMALL), loss="absolute"
    )
    optimizer = TrustRegions(verbosity=0, max_iterations=20)
    assert SMALL.error(optimizer.run(problem, initial_point=problem.initial_point()).point) < 1e-5


@pytest.mark.parametrize("loss", ["huber", "absolute"])
def test_a_robust_fit_changes_with_the_units_as_the_data_do(loss):
    data = spoiled(SMALL)
    small, large = (
        mc.complete(with_values(data, c * data.values), 2, method="lrgeomcg", loss=loss).to_dense()
        for c in (1e-8, 1e8)
    )
    assert_allclose(large / 1e8, small / 1e-8, atol=1e-5)


@pytest.mark.parametrize(
    ("loss", "own", "mean"),
    [
        ("logistic", lambda x, a: anp.logaddexp(0, x) - a * x, lambda x: 1 / (1 + np.exp(-x))),
        ("poisson", lambda x, a: anp.exp(x) - a * x, np.exp),
    ],
)
def test_a_likelihood_recovers_its_linear_predictor(loss, own, mean):
    entries, (left, right) = SMALL.observations, SMALL.factors
    data, truth = (
        with_values(entries, mean(entries.values / 2)),
        Instance(entries, (left / 2, right)),
    )
    assert truth.error(mc.complete(data, 2, method="a-r3mc", loss=loss)) < 1e-6
    assert truth.error(mc.complete(data, 2, method="a-r3mc", loss=own)) < 1e-4


def test_signs_and_bits_are_the_same_to_the_logistic_loss():
    manifold, entries = mc.FixedRankThreeFactor(50, 60, 2), SMALL.observations
    x = manifold.random_point()
    signs, bits = (
        mc.make_objective(manifold, with_values(entries, values), loss="logistic").cost(*x)
        for values in (np.sign(entries.values), entries.values > 0)
    )
    assert signs == bits


@pytest.mark.parametrize("loss", ["huber", "absolute", "logistic", "poisson", cauchy])
@pytest.mark.parametrize("table", [np.zeros((4, 5)), np.ones((4, 5)), np.eye(3)[:1]], ids=np.sum)
@pytest.mark.filterwarnings("ignore::pymanopt_mc.ConvergenceWarning")
def test_degenerate_data_give_a_finite_fit(loss, table):
    fit = mc.complete(table, min(2, len(table)), method="a-r3mc", loss=loss, max_iterations=50)
    assert np.isfinite(fit.to_dense()).all()


def test_a_problem_pickles_with_its_loss():
    problem = mc.CompletionProblem(mc.FixedRankThreeFactor(50, 60, 2), spoiled(SMALL), loss=cauchy)
    x = problem.initial_point()
    assert pickle.loads(pickle.dumps(problem)).cost(x) == problem.cost(x)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "varpro", "loss": "huber"}, "varpro relies on least squares"),
        ({"method": "rtrmc", "loss": cauchy}, "rtrmc relies on least squares"),
        ({"method": "subspace-iteration", "loss": "huber"}, "relies on least squares"),
        ({"method": "lrgeomcg", "loss": "huber", "hybrid": 5}, "hybrid relies on least squares"),
        ({"method": "scgrass", "loss": "huber", "core": "exact"}, "relies on least squares"),
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss": "logistic"}, r"from 0 to 1.*entry at \(0, \d+\)"),
        ({"loss": "poisson"}, "not negative"),
        ({"loss": lambda x, a: anp.sum((x - a) ** 2)}, "not their sum"),
        ({"loss": lambda x, a: (x - a - anp.mean(a)) ** 2}, "each entry on its own"),
        ({"loss": lambda x, a: np.asarray(x, float) ** 2}, "autograd.numpy"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mc.complete(SMALL.observations, 2, **{"method": "a-r3mc"} | options)


@pytest.mark.parametrize("manifold", [mc.ColumnSpace(50, 2), Grassmann(50, 2)], ids=str)
def test_a_manifold_that_eliminates_refuses_other_losses(manifold):
    with pytest.raises(ValueError, match="loss must be 'squared'"):
        mc.make_objective(manifold, dense(SMALL.observations), loss="huber")
