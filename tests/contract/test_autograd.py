"""Costs of the user's own, with no derivative written by hand."""

import tracemalloc

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from geometries import FIVE, MODELS, SPECTRA, Site, Submanifold, flat, parts
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_mc as mc
from pymanopt_mc.autograd import sample
from pymanopt_mc.synthetic import low_rank


def factors(arrays, target):
    """The pair (left, right); a subspace stands for a target matrix projected on it."""
    if len(arrays) == 1:
        return arrays[0], target[1] @ (target[0].T @ arrays[0])
    return (arrays[0] @ arrays[1], arrays[2]) if len(arrays) == 3 else arrays


def gather(observations, left, right):
    return (left @ right.T)[observations.rows, observations.columns]


def robust_cost(observations, target, sampler=sample):
    def cost(*arrays):
        errors = sampler(observations, *factors(arrays, target)) - observations.values
        return anp.sum(errors**2 / (1 + anp.sqrt(1 + errors**2)))

    return cost


def problem_of(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


@pytest.fixture(params=[1, 3, 9], ids="rank {}".format)
def inputs(request):
    rng = np.random.default_rng(request.param)
    table = np.where(rng.random((8, 5)) < 0.6, 1.0, np.nan)
    table[2], table[:, 4] = np.nan, np.nan
    return mc.as_observations(table), *(rng.standard_normal((s, request.param)) for s in (8, 5))


def test_sample_is_the_product_at_the_observed_cells(inputs):
    assert_allclose(sample(*inputs), gather(*inputs), atol=1e-14)


def test_three_derivatives_in_either_mode_are_those_of_the_dense_product(inputs):
    observations, left, right = inputs

    def along_a_curve(sampler):
        return lambda t: anp.sum(anp.sin(sampler(observations, left * t + 1, anp.cos(right * t))))

    ours, dense = along_a_curve(sample), along_a_curve(gather)
    for differentiate in autograd.grad, autograd.deriv, autograd.grad:
        ours, dense = differentiate(ours), autograd.grad(dense)
        assert ours(0.7) == pytest.approx(dense(0.7), rel=1e-11)


def test_a_plain_sum_and_a_shared_factor_are_differentiated():
    observations = mc.as_observations(np.where(np.tri(4), 1.0, np.nan))
    Y = np.arange(8.0).reshape(4, 2)
    gradient = autograd.grad(lambda Y: anp.sum(sample(observations, Y, Y)))(Y)
    assert_allclose(gradient, (np.tri(4) + np.tri(4).T) @ Y)


def test_bad_arguments_are_refused(inputs):
    observations, left, right = inputs
    with pytest.raises(TypeError, match="as_observations"):
        sample(np.ones((8, 5)), left, right)
    for pair in (right, left), (left, np.ones((5, 2))), (left[:, 0], right[:, 0]):
        with pytest.raises(ValueError, match="does not fit"):
            sample(observations, *pair)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_gradient_and_hessian_are_the_brute_force_ones(model):
    site = Site(model, 4, 3, [1.6, 0.5])
    x, basis, target = site.point, model.basis(site.point), (site.table, np.eye(3))
    problem = problem_of(site.manifold, robust_cost(site.observations, target))

    def cost(point):
        if isinstance(point, np.ndarray):
            point = model.matrix(point) @ site.table, np.eye(3)
        return robust_cost(site.observations, target, gather)(*point)

    assert_allclose(flat(problem.riemannian_gradient(x)), flat(model.gradient(cost, x)), atol=1e-11)
    images = [flat(problem.riemannian_hessian(x, site.manifold.projection(x, e))) for e in basis]
    assert_allclose(images, model.hessian(cost, x) @ [flat(e) for e in basis], atol=1e-6)


@pytest.mark.parametrize("spectrum", ["full rank", "repeated values", "condition 1e10"])
@pytest.mark.parametrize("model", [*FIVE, Submanifold({"retraction": "second-order"})], ids=str)
def test_taylor_remainders_have_the_right_order(model, spectrum):
    site = Site(model, *SPECTRA[spectrum])
    target = site.table, np.eye(site.table.shape[1])
    site.assert_taylor_orders(problem_of(site.manifold, robust_cost(site.observations, target)))


@pytest.mark.parametrize("optimizer", [ConjugateGradient, TrustRegions, mc.ExactLineSearchCG])
@pytest.mark.parametrize("model", FIVE, ids=str)
def test_a_robust_loss_recovers_the_matrix(model, optimizer):
    instance, manifold = low_rank(20, 24, 2, oversampling=4), model.manifold(20, 24, 2)
    start = mc.CompletionProblem(manifold, instance.observations).initial_point()
    problem = problem_of(manifold, robust_cost(instance.observations, instance.factors))
    result = optimizer(verbosity=0).run(problem, initial_point=start)
    assert instance.error(factors(parts(result.point), instance.factors)) < 1e-5


@pytest.mark.parametrize("model", FIVE, ids=str)
def test_memory_is_that_of_the_factors(model):
    size = 10_000
    instance = low_rank(size, size, 2, oversampling=1)
    manifold = model.manifold(size, size, 2)
    problem = problem_of(manifold, robust_cost(instance.observations, instance.factors))
    x = manifold.random_point()
    problem.riemannian_gradient(x)  # Loads the kernels.
    tracemalloc.start()
    problem.riemannian_hessian(x, problem.riemannian_gradient(x))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2 / 4
