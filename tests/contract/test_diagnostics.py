"""The checks pass what is right, and fail what is wrong."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from geometries import FIVE, REGULAR, Site

import pymanopt_mc as mc
from pymanopt_mc.diagnostics import check_gradient, check_hessian, check_retraction


@pytest.fixture(params=FIVE, ids=str)
def site(request):
    return Site(request.param, *REGULAR["generic"])


def altered(site, gradient=1.0, hessian=1.0, scale=1.0):
    """The completion problem with its derivatives, or all of it, multiplied."""
    objective = mc.make_objective(site.manifold, site.observations, 0.3)

    def times(factor, function):
        return pymanopt.function.numpy(site.manifold)(lambda *x: scale * factor * function(*x))

    return pymanopt.Problem(
        site.manifold,
        times(1.0, objective.cost),
        riemannian_gradient=times(gradient, objective.gradient),
        riemannian_hessian=times(hessian, objective.hessian),
    )


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_right_derivatives_have_slopes_2_and_3(site, scale):
    problem = altered(site, scale=scale)
    assert check_gradient(problem) == pytest.approx(2, abs=0.1)
    assert check_hessian(problem) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("factor", [-1.0, 0.0, 2.0, 1.001])
def test_a_wrong_gradient_has_slope_1(site, factor):
    assert check_gradient(altered(site, gradient=factor)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("factor", [0.0, 2.0, 1.01])
def test_a_wrong_hessian_has_slope_2(site, factor):
    assert check_hessian(altered(site, hessian=factor)) == pytest.approx(2, abs=0.1)


def test_a_map_with_the_wrong_velocity_or_origin_is_no_retraction(site):
    manifold, retraction, elsewhere = site.manifold, site.manifold.retraction, site.tangent()
    assert check_retraction(manifold) == pytest.approx(2, abs=0.1)
    manifold.retraction = lambda x, xi: retraction(x, 1.001 * xi)
    assert check_retraction(manifold) == pytest.approx(1, abs=0.1)
    manifold.retraction = lambda x, xi: retraction(x, xi + elsewhere)
    assert check_retraction(manifold, site.point) == 0


def test_the_seed_decides_the_probe(site):
    problem = altered(site)
    first, again, other = (check_gradient(problem, random_state=seed) for seed in (0, 0, 1))
    assert first == again != other


def test_checks_work_on_pymanopts_own_manifolds():
    sphere, weights = pymanopt.manifolds.Sphere(3), np.array([1.0, 2.0, 4.0])
    cost = pymanopt.function.autograd(sphere)(lambda x: anp.sum(weights * x**3))
    problem, x, xi = (
        pymanopt.Problem(sphere, cost),
        np.array([0.6, 0.8, 0]),
        np.array([-0.8, 0.6, 1]),
    )
    assert check_gradient(problem, x, xi) == pytest.approx(2, abs=0.1)
    assert check_hessian(problem, x, xi) == pytest.approx(3, abs=0.1)
    assert check_retraction(sphere, x, xi) == pytest.approx(2, abs=0.1)


def test_an_exact_model_has_infinite_slope():
    plane = pymanopt.manifolds.Euclidean(2)
    problem = pymanopt.Problem(plane, pymanopt.function.autograd(plane)(lambda x: anp.sum(x**2)))
    assert check_hessian(problem, np.array([3.0, 1.0]), np.array([0.6, -0.8])) == np.inf


def test_a_cost_that_is_not_finite_is_refused(site):
    with pytest.raises(ValueError, match="not finite"):
        check_gradient(altered(site, scale=np.nan))
