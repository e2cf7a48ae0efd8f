"""The checks pass what is right, and fail what is wrong."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from geometries import FIVE, MODELS, REGULAR, Site
from pymanopt import manifolds

import pymanopt_mc as mc
from pymanopt_mc.diagnostics import check_geometry, check_gradient, check_hessian, check_retraction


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


DATA = mc.synthetic.low_rank(12, 15, 2, oversampling=2).observations


def subclassed(kind, **methods):
    return mc.CompletionProblem(type("Mine", (kind,), methods)(12, 15, 2), DATA)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_our_geometries_pass_with_no_help_from_their_own_formulas(model):
    site = Site(model, 7, 6, [3.0, 0.4, 0.03])
    site.manifold.__class__ = type("Mine", (type(site.manifold),), {})
    figures = check_geometry(mc.CompletionProblem(site.manifold, site.observations), site.point)
    assert figures["Hessian slope"] == pytest.approx(3, abs=0.15)
    assert len(figures) == 14


@pytest.mark.parametrize("model", FIVE[:4], ids=str)
def test_a_hessian_without_its_connection_terms_fails(model):
    def careless(self, point, gradient, hessian, vector):
        return self.euclidean_to_riemannian_gradient(point, hessian)

    assert check_hessian(subclassed(model.kind, euclidean_to_riemannian_hessian=careless)) < 2.2


def test_a_subclass_with_another_metric_is_judged_in_that_metric():
    methods = {
        "inner_product": lambda self, x, a, b: np.vdot(a[0], b[0]) + 4 * np.vdot(a[1], b[1]),
        "projection": lambda self, x, vector: mc.Tangent(*vector),
        "euclidean_to_riemannian_gradient": lambda self, x, G: mc.Tangent(G[0], G[1] / 4),
    }
    assert check_hessian(subclassed(mc.FixedRankTwoFactor, **methods)) < 2.2
    methods["euclidean_to_riemannian_hessian"] = lambda _, x, G, H, v: mc.Tangent(H[0], H[1] / 4)
    check_geometry(subclassed(mc.FixedRankTwoFactor, **methods))


def test_a_metric_too_rough_to_difference_gets_a_warning():
    def rounded(self, x, a, b):
        return float(f"{mc.FixedRankThreeFactor.inner_product(self, x, a, b):.3e}")

    with pytest.warns(RuntimeWarning, match="too rough"):
        check_hessian(subclassed(mc.FixedRankThreeFactor, inner_product=rounded))


def normal(x):
    return mc.Tangent(x[0], 0 * x[1], 0 * x[2])


def twisted(vector):
    """A linear map that adds nothing to ⟨Hξ, ξ⟩."""
    return mc.Tangent(0 * vector[0], np.array([[0, 50.0], [-50, 0]]) @ vector[1], 0 * vector[2])


# The property: the method, and what replaces its right result.
FAULTS = {
    "metric is symmetric": ("inner_product", lambda right, x, a, b: right + a[1][0] @ b[1][1]),
    "norm is the metric's": ("norm", lambda right, x, v: 2 * right),
    "projection is idempotent": ("projection", lambda right, x, v: 0.9 * right),
    "projection is orthogonal": (
        "projection",
        lambda right, x, v: mc.Tangent(right[0], right[1] + x[0].T @ v[0], right[2]),
    ),
    "retraction slope": ("retraction", lambda right, x, v: (right[0], right[1] + v[1], right[2])),
    "retraction stays on the manifold": ("retraction", lambda right, x, v: tuple(v + x)),
    "transport is tangent": ("transport", lambda right, x, y, v: v),
    "transport tends to the identity": ("transport", lambda right, x, y, v: -5 * right),
    "gradient is tangent": (
        "euclidean_to_riemannian_gradient",
        lambda right, x, G: right + normal(x),
    ),
    "gradient slope": ("euclidean_to_riemannian_gradient", lambda right, x, G: 1.01 * right),
    "Hessian is tangent": (
        "euclidean_to_riemannian_hessian",
        lambda right, x, G, H, v: right + v[1][0, 0] * normal(x),
    ),
    "Hessian is linear": (
        "euclidean_to_riemannian_hessian",
        lambda right, x, G, H, v: right + v[1][0, 0] * twisted(v),
    ),
    "Hessian is symmetric": (
        "euclidean_to_riemannian_hessian",
        lambda right, x, G, H, v: right + twisted(v),
    ),
    "Hessian slope": ("euclidean_to_riemannian_hessian", lambda right, x, G, H, v: right + v),
}


@pytest.mark.parametrize("broken", FAULTS)
@pytest.mark.filterwarnings("ignore:the metric or the retraction is too rough")
def test_each_broken_property_is_named_with_its_figure(broken):
    (name, spoil), kind = FAULTS[broken], mc.ScaledBiGrassmann

    def method(self, *arguments):
        return spoil(getattr(kind, name)(self, *arguments), *arguments)

    with pytest.raises(AssertionError, match=rf"{broken}: .*\d"):
        check_geometry(subclassed(kind, **{name: method}))


@pytest.mark.parametrize(
    "manifold",
    [
        manifolds.Sphere(4),
        manifolds.Stiefel(5, 2),
        manifolds.Grassmann(5, 2),
        manifolds.SpecialOrthogonalGroup(3),
        manifolds.SymmetricPositiveDefinite(3),
        manifolds.ComplexCircle(3),
    ],
    ids=lambda manifold: type(manifold).__name__,
)
def test_pymanopts_own_manifolds_pass_every_check(manifold):
    @pymanopt.function.autograd(manifold)
    def cost(x):
        x = x @ x.T if isinstance(manifold, manifolds.Grassmann) else x
        return anp.sum(anp.sin(anp.real(anp.ravel(x)) + np.arange(x.size)))

    assert "Hessian slope" in check_geometry(pymanopt.Problem(manifold, cost))


def test_a_problem_without_a_hessian_is_checked_without_it():
    sphere = manifolds.Sphere(3)
    numpy = pymanopt.function.numpy(sphere)
    cost, gradient = numpy(lambda x: np.sum(x**3)), numpy(lambda x: 3 * x**2)
    figures = check_geometry(pymanopt.Problem(sphere, cost, euclidean_gradient=gradient))
    assert "gradient slope" in figures
    assert "Hessian slope" not in figures


def test_tangents_without_arithmetic_are_refused_with_the_way_out():
    methods = {"euclidean_to_riemannian_gradient": lambda self, x, G: tuple(G)}
    with pytest.raises(TypeError, match=r"mc\.Tangent"):
        mc.ExactLineSearchCG().run(subclassed(mc.FixedRankTwoFactor, **methods))
    with pytest.raises(TypeError, match=r"mc\.Tangent"):
        check_geometry(subclassed(mc.FixedRankTwoFactor, zero_vector=lambda self, x: tuple(x)))
