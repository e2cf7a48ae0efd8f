"""The completion cost on every manifold, against dense costs and brute-force derivatives."""

import pickle

import numpy as np
import pymanopt
import pytest
from geometries import (
    FIVE,
    MODELS,
    REGULAR,
    SPECTRA,
    Grassmann,
    Site,
    dense,
    derivative,
    flat,
    parts,
)
from numpy.testing import assert_allclose

import pymanopt_mc as mc
from pymanopt_mc.sampling.local import LocalSampling
from pymanopt_mc.synthetic import low_rank

PENALTY = 0.3
# The brute-force Hessian costs the fourth power of the dimension.
TINY = {
    "generic": (4, 3, [1.6, 0.5]),
    "rank 1": (3, 3, [0.7]),
    "full rank": (3, 2, [1.6, 0.5]),
    "repeated values": (4, 3, [0.8, 0.8]),
}


@pytest.fixture(params=MODELS, ids=str)
def model(request):
    return request.param


def posed(model, spectrum, penalty=PENALTY):
    """A site, the cost in a user's own Problem, and the same cost as a dense formula."""
    site = Site(model, *spectrum)
    objective = mc.make_objective(site.manifold, site.observations, regularization=penalty)
    problem = pymanopt.Problem(
        site.manifold,
        objective.cost,
        riemannian_gradient=objective.gradient,
        riemannian_hessian=objective.hessian,
    )
    return site, problem, model.cost(site.table, site.weights, penalty)


@pytest.mark.parametrize("penalty", [0.0, PENALTY])
def test_cost_and_gradient_are_the_dense_ones(model, penalty):
    site, problem, cost = posed(model, REGULAR["generic"], penalty)
    assert problem.cost(site.point) == pytest.approx(cost(site.point), rel=1e-13)
    expected = model.gradient(cost, site.point)
    assert_allclose(flat(problem.riemannian_gradient(site.point)), flat(expected), atol=1e-10)


@pytest.mark.parametrize("spectrum", TINY)
def test_hessian_is_that_of_the_levi_civita_connection(model, spectrum):
    site, problem, cost = posed(model, TINY[spectrum])
    x, basis = site.point, model.basis(site.point)
    images = [problem.riemannian_hessian(x, site.manifold.projection(x, e)) for e in basis]
    expected = model.hessian(cost, x) @ [flat(e) for e in basis]
    assert_allclose([flat(image) for image in images], expected, atol=1e-6)


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_gradient_gives_every_slope_and_hessian_is_symmetric(model, spectrum):
    site, problem, cost = posed(model, SPECTRA[spectrum])
    x, a, b = site.point, site.tangent(), site.tangent()
    gradient = problem.riemannian_gradient(x)
    error = model.inner(x, gradient, a) - derivative(cost, x, model.velocity(x, a))
    assert abs(error) < site.accuracy * model.norm(x, gradient)
    horizontal = site.manifold.projection(x, gradient)
    assert site.distance(gradient, horizontal) < site.accuracy * model.norm(x, gradient)
    H_a, H_b = (problem.riemannian_hessian(x, vector) for vector in (a, b))
    skew = model.inner(x, H_a, b) - model.inner(x, a, H_b)
    assert abs(skew) < site.accuracy * model.norm(x, H_a)


# The brute-force Hessian is checked on the other spectra, but cannot reach the second.
@pytest.mark.parametrize("spectrum", ["generic", "condition 1e10"])
def test_taylor_remainders_have_the_right_order(model, spectrum):
    site, problem, _ = posed(model, SPECTRA[spectrum])
    site.assert_taylor_orders(problem)


@pytest.mark.parametrize("one", FIVE, ids=str)
class TestSharedWork:
    def test_a_point_changed_in_place_gets_a_fresh_value(self, one):
        site, problem, cost = posed(one, REGULAR["generic"])
        before = problem.cost(site.point)
        parts(site.point)[0][0] *= -1
        assert problem.cost(site.point) == pytest.approx(cost(site.point))
        assert problem.cost(site.point) != pytest.approx(before)

    def test_a_gradient_changed_in_place_spoils_no_other(self, one):
        site, problem, cost = posed(one, REGULAR["generic"])
        parts(problem.riemannian_gradient(site.point))[0][:] = 0
        expected = flat(one.gradient(cost, site.point))
        assert_allclose(flat(problem.riemannian_gradient(site.point)), expected, atol=1e-10)

    def test_the_last_two_points_need_no_second_pass(self, one, monkeypatch):
        site, problem, _ = posed(one, REGULAR["generic"])
        points = site.point, site.manifold.random_point()
        costs = [problem.cost(point) for point in points]
        monkeypatch.delattr(LocalSampling, "multiply")
        assert [problem.cost(point) for point in points] == costs
        assert site.manifold.norm(site.point, problem.riemannian_gradient(site.point)) > 0

    def test_problem_and_objective_pickle(self, one):
        site, _, cost = posed(one, REGULAR["generic"])
        for make in mc.CompletionProblem, mc.make_objective:
            copy = pickle.loads(pickle.dumps(make(site.manifold, site.observations, PENALTY)))
            value = copy.cost(*parts(site.point) if make is mc.make_objective else [site.point])
            assert value == pytest.approx(cost(site.point))

    def test_bad_arguments_are_refused(self, one):
        site, problem, _ = posed(one, REGULAR["generic"])
        with pytest.raises(ValueError, match=r"does not fit observations of shape \(7, 6\)"):
            mc.make_objective(one.manifold(8, 6, 3), site.observations)
        with pytest.raises(ValueError, match="regularization must be"):
            mc.make_objective(site.manifold, site.observations, -1.0)
        with pytest.raises(ValueError, match="has shapes"):
            problem.cost(one.manifold(7, 6, 2).random_point())

    def test_a_completion_goes_to_a_point_and_back(self, one):
        instance = low_rank(20, 25, 2, oversampling=4)
        fit = mc.complete(instance.observations, 2, method="a-r3mc")
        problem = mc.CompletionProblem(one.manifold(20, 25, 2), dense(instance.observations))
        again = problem.completion(problem.initial_point(fit))
        assert again.converged
        assert instance.error(again) < 1e-10
        assert not problem.completion(problem.initial_point("random")).converged


def test_a_foreign_manifold_is_refused():
    with pytest.raises(TypeError, match="one of pymanopt_mc's five"):
        mc.make_objective(pymanopt.manifolds.Stiefel(4, 2), np.ones((4, 4)))


def test_lambda_must_stay_below_every_confidence():
    with pytest.raises(ValueError, match="below every confidence"):
        mc.make_objective(mc.ColumnSpace(4, 2), np.ones((4, 4)), regularization=1.0)


def test_eliminated_cost_of_an_exact_fit_to_every_cell_is_not_negative():
    rng = np.random.default_rng(0)
    for _ in range(10):
        U = np.linalg.qr(rng.standard_normal((6, 2)))[0]
        objective = mc.make_objective(mc.ColumnSpace(6, 2), U @ rng.standard_normal((2, 8)), 0.5)
        assert 0 <= objective.cost(U) < 1e-13


def test_eliminated_problem_reports_the_residual_of_the_entries_themselves():
    site = Site(Grassmann(), *REGULAR["generic"])
    problem = mc.CompletionProblem(site.manifold, site.observations, regularization=0.6)
    fit = problem.completion(site.point)
    squares = np.sum(site.weights * (fit.to_dense() - site.table) ** 2)
    expected = np.sqrt(squares / np.sum(site.weights * site.table**2))
    assert fit.history["residual"][0] == pytest.approx(expected)


def test_rtrmc_preconditioner_divides_by_the_gram_matrix_of_w():
    site = Site(Grassmann(), *REGULAR["generic"])
    problem, U, H = (
        mc.CompletionProblem(site.manifold, site.observations),
        site.point,
        site.tangent(),
    )
    W = U.T @ problem.completion(U).to_dense()
    expected = H @ np.linalg.inv(W @ W.T) * np.linalg.norm(W, 2) ** 2
    assert_allclose(problem.preconditioner(U, H), expected, atol=1e-12)
