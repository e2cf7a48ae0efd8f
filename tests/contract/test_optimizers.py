"""ExactLineSearchCG and ExactLineSearcher."""

import copy
from functools import cache

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from geometries import FIVE, REGULAR, BiGrassmann, Site, ThreeFactor, TwoFactor, flat
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.optimizers.conjugate_gradient import BETA_RULES as PYMANOPTS_RULES
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

import pymanopt_mc as mc
from pymanopt_mc.optimizers.polynomial import minimize_polynomial
from pymanopt_mc.synthetic import low_rank

# Where the retracted curve has the matrices of the factors' line.
POLYNOMIAL = [ThreeFactor(), BiGrassmann({"metric": "scaled"}), TwoFactor({"alpha": 0.4})]
RULES = "PolakRibiere", "FletcherReeves", "HestenesStiefel", "SteepestDescent"


def posed(noise=0.0, scale=1.0, **options):
    entries = low_rank(40, 30, 2, oversampling=4, noise=noise).observations
    scaled = mc.Observations(entries.rows, entries.columns, scale * entries.values)
    return mc.CompletionProblem(mc.FixedRankThreeFactor(40, 30, 2), scaled, **options)


def plain(manifold, cost, **derivatives):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost), **derivatives)


def search(problem, x, direction):
    """The searcher's step, as a multiple of the direction, and its point."""
    manifold = problem.manifold
    slope = manifold.inner_product(x, problem.riemannian_gradient(x), direction)
    searcher = mc.ExactLineSearcher(problem)
    length, y = searcher.search(problem.cost, manifold, x, direction, problem.cost(x), slope)
    return length / manifold.norm(x, direction), y


def downhill(site, problem):
    direction, gradient = site.tangent(), problem.riemannian_gradient(site.point)
    return direction * -np.sign(site.model.inner(site.point, gradient, direction))


def test_proposition_3_the_curve_has_the_cost_of_the_line():
    site = Site(ThreeFactor(), *REGULAR["generic"])
    problem, xi = mc.CompletionProblem(site.manifold, site.observations), site.tangent()
    cost, steps = site.model.cost(site.table, site.weights, 0.0), np.linspace(-4, 4, 17)
    on_curve = [problem.cost(site.manifold.retraction(site.point, t * xi)) for t in steps]
    assert_allclose(on_curve, [cost(t * xi + site.point) for t in steps], rtol=1e-12)
    assert_allclose(Polynomial.fit(steps, on_curve, 6)(steps), on_curve, rtol=1e-10)
    polar = mc.FixedRankThreeFactor(7, 6, 3, retraction="polar").retraction(site.point, xi)
    assert problem.cost(polar) != pytest.approx(cost(xi + site.point), rel=1e-3)


@pytest.mark.parametrize("penalty", [0.0, 0.3])
@pytest.mark.parametrize("spectrum", REGULAR)
@pytest.mark.parametrize("model", POLYNOMIAL, ids=str)
def test_the_step_is_the_minimum_along_the_retracted_curve(model, spectrum, penalty):
    site = Site(model, *REGULAR[spectrum])
    problem = mc.CompletionProblem(site.manifold, site.observations, penalty)
    cost, direction = model.cost(site.table, site.weights, penalty), downhill(site, problem)
    t, y = search(problem, site.point, direction)
    assert_allclose(flat(y), flat(site.manifold.retraction(site.point, t * direction)), atol=1e-12)
    others = *np.geomspace(1e-2, 1e2, 40), t * (1 - 1e-4), t * (1 + 1e-4)
    assert cost(y) < min(cost(site.manifold.retraction(site.point, s * direction)) for s in others)


@pytest.mark.parametrize("model", [*FIVE, ThreeFactor({"retraction": "polar"})], ids=str)
def test_every_step_lowers_the_cost_and_none_is_taken_uphill(model):
    for seed in range(5):
        site = Site(model, *REGULAR["generic"], seed)
        problem = mc.CompletionProblem(site.manifold, site.observations)
        direction = downhill(site, problem)
        assert problem.cost(search(problem, site.point, direction)[1]) < problem.cost(site.point)
        t, y = search(problem, site.point, -direction)
        assert t == 0
        assert y is site.point


@pytest.mark.parametrize("length", [1e-6, 1.0, 1e6])
def test_interpolation_finds_the_minimum_of_any_cost(length):
    problem = plain(pymanopt.manifolds.Euclidean(1), lambda x: anp.sum(anp.exp(x) - 20 * x))
    assert search(problem, np.zeros(1), np.array([length]))[1] == pytest.approx(
        np.log(20), rel=0.03
    )


def test_interpolation_stays_where_the_cost_is_defined():
    problem = plain(pymanopt.manifolds.Euclidean(1), lambda x: anp.sum(1e3 * x - anp.log(x)))
    result = mc.ExactLineSearchCG().run(problem, initial_point=np.ones(1))
    assert result.converged
    assert result.point == pytest.approx(1e-3, rel=1e-4)


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(0.1, 10), min_size=5, max_size=5), st.sampled_from([1e-20, 1.0, 1e20]))
def test_the_least_of_several_minima_is_found_at_any_scale(roots, scale):
    polynomial = Polynomial.fromroots(roots).integ()
    t, gain = minimize_polynomial(polynomial.coef / scale ** np.arange(7.0), scale)
    least = polynomial(np.array(roots)).min()
    assert (polynomial(t / scale), -gain) == pytest.approx((least, least), rel=1e-6)


@given(st.integers(0, 10**6), st.sampled_from([3, 4]), st.sampled_from([1e-6, 1e-2, 0.3, 3.0]))
def test_the_minimum_of_a_sum_of_squares_is_that_of_numpys_roots(seed, count, bend):
    terms = np.random.default_rng(seed).standard_normal((4, count)) * bend ** np.arange(count)
    terms[:, 1::2] *= -np.sign(terms[:, 0] @ terms[:, 1])
    polynomial = sum(Polynomial(row) ** 2 for row in terms)
    scale = -(terms[:, 0] @ terms[:, 1]) / (terms[:, 1] @ terms[:, 1])
    change = Polynomial([0.0, *polynomial.coef[1:]])(Polynomial([0.0, scale]))
    least = min(change(root.real) for root in change.deriv().roots() if root.real > 0)
    t, gain = minimize_polynomial(polynomial.coef, scale)
    assert (change(t / scale), -gain) == pytest.approx((least, least), rel=1e-7)


def test_a_gain_too_small_for_a_float_is_zero():
    assert minimize_polynomial([1.0, -1e-200, 0.5, 0.0, 1.0], 1e-200) == (1e-200, 0.0)


@pytest.mark.parametrize("rule", RULES[:3])
def test_directions_are_conjugate_on_a_quadratic(rule):
    curvatures = np.array([1.0, 3.0, 10.0, 30.0])
    problem = plain(pymanopt.manifolds.Euclidean(4), lambda x: anp.sum(curvatures * x**2))
    costs = mc.ExactLineSearchCG(rule).run(problem, initial_point=np.ones(4)).history["cost"]
    assert costs[4] < 1e-20 * costs[0]


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("rule", PYMANOPTS_RULES)
def test_each_rule_takes_the_steps_of_pymanopts_own_and_records_its_beta(rule, scaled, monkeypatch):
    # The space is flat, since Pymanopt's Liu-Storey pairs vectors of two tangent spaces.
    weights, betas = np.linspace(1, 9, 8), []
    scaling = (lambda x, v: v / weights**0.5) if scaled else None
    problem = plain(
        pymanopt.manifolds.Euclidean(8),
        lambda x: anp.sum(weights * x**2 + anp.exp(x)),
        preconditioner=scaling,
    )
    start, formula = np.linspace(-2, 3, 8), PYMANOPTS_RULES[rule]
    monkeypatch.setitem(PYMANOPTS_RULES, rule, lambda **x: betas.append(formula(**x)) or betas[-1])
    theirs = pymanopt.optimizers.ConjugateGradient(
        rule, line_searcher=mc.ExactLineSearcher(problem), max_iterations=7, verbosity=0
    ).run(problem, initial_point=start)
    with pytest.warns(mc.ConvergenceWarning):
        ours = mc.ExactLineSearchCG(rule, max_iterations=6).run(problem, initial_point=start)
    assert_allclose(flat(ours.point), flat(theirs.point), atol=1e-8)
    assert_allclose(ours.history["beta"], [0, 0, *betas[:5]], atol=1e-8)


@pytest.mark.parametrize("rule", RULES)
def test_the_second_direction_follows_the_rule(rule):
    # Under the polar retraction the step is not exact, so the rules differ.
    manifold = mc.FixedRankThreeFactor(40, 30, 2, retraction="polar")
    problem, points = mc.CompletionProblem(manifold, posed().observations), []
    x = problem.initial_point()
    mc.ExactLineSearchCG(rule, callback=lambda i: points.append(i.point)).run(
        problem, initial_point=x
    )
    y, old = points[0], problem.riemannian_gradient(x)
    g, carried = problem.riemannian_gradient(y), manifold.transport(x, y, old)
    change, squared = manifold.inner_product(y, g, g - carried), manifold.norm(x, old) ** 2
    beta = {
        "PolakRibiere": change / squared,
        "FletcherReeves": manifold.norm(y, g) ** 2 / squared,
        "HestenesStiefel": change / manifold.inner_product(y, carried, carried - g),
        "SteepestDescent": 0.0,
    }[rule]
    assert beta >= 0
    assert_allclose(flat(points[1]), flat(search(problem, y, -g - beta * carried)[1]), atol=1e-10)


# In three steps. Each of the two turns transports the direction and, for β, the gradient.
LEAST_CALLS = {
    "retraction": 3,
    "transport": 4,
    "projection": 2,
    "euclidean_to_riemannian_gradient": 4,
}


@cache
def tall_factors():
    """Entries, and a start for them."""
    data = low_rank(1000, 1100, 5, oversampling=4).observations
    with pytest.warns(mc.ConvergenceWarning):
        return data, mc.complete(data, 5, method="a-r3mc", max_iterations=0)


def third_point(manifold):
    observations, start = tall_factors()
    problem, optimizer = mc.CompletionProblem(manifold, observations), mc.ExactLineSearchCG
    with pytest.warns(mc.ConvergenceWarning):
        result = optimizer(max_iterations=3).run(
            problem, initial_point=problem.initial_point(start)
        )
    return flat(result.point)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (kind, name)
        for kind in (
            mc.FixedRankTwoFactor,
            mc.FixedRankThreeFactor,
            mc.FixedRankSubmanifold,
            mc.ScaledBiGrassmann,
        )
        for name in LEAST_CALLS
        # The submanifold's transport is a formula of its own.
        if (kind, name) != (mc.FixedRankSubmanifold, "projection")
    ],
)
def test_a_users_own_operation_is_called_and_agrees_with_the_shortcut(kind, name):
    calls = []

    def own(self, *arguments):
        calls.append(self)
        return getattr(kind, name)(self, *arguments)

    patched = kind(1000, 1100, 5)
    setattr(patched, name, own.__get__(patched))
    mixin = type("Mixin", (), {name: own})
    subclasses = type("Own", (kind,), {name: own}), type("Mixed", (mixin, kind), {})
    expected = third_point(kind(1000, 1100, 5))
    for manifold in patched, *(subclass(1000, 1100, 5) for subclass in subclasses):
        assert_allclose(third_point(manifold), expected, atol=1e-9)
        assert calls.count(manifold) >= LEAST_CALLS[name]


def test_a_preconditioner_is_used():
    curvatures = np.geomspace(1, 1e4, 20)
    problem = plain(
        pymanopt.manifolds.Euclidean(20),
        lambda x: anp.sum(curvatures * x**2),
        preconditioner=lambda x, vector: vector / curvatures,
    )
    assert mc.ExactLineSearchCG().run(problem, initial_point=np.ones(20)).iterations <= 2
    uphill = posed(preconditioner=lambda x, vector: -vector)
    with pytest.warns(mc.ConvergenceWarning):
        assert mc.ExactLineSearchCG().run(uphill).iterations == 0


def test_the_result_is_pymanopts_with_a_history():
    problem, optimizer = posed(), mc.ExactLineSearchCG()
    result = optimizer.run(problem)
    assert isinstance(optimizer, Optimizer)
    assert isinstance(result, OptimizerResult)
    assert result.stop_reason is mc.StopReason.RESIDUAL
    assert result.history["residual"][-1] <= 1e-12 < result.history["residual"][-2]
    assert_array_equal(result.history["iteration"], np.arange(result.iterations + 1))
    assert (np.diff(result.history["cost"]) < 0).all()
    assert result.history["cost"][0] == problem.cost(problem.initial_point())
    assert result.cost == problem.cost(result.point)
    assert_array_equal(optimizer.run(problem).history["cost"], result.history["cost"])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"tolerance": 0.1}, "residual"),
        ({"gradient_tolerance": 1e-3}, "gradient"),
        ({"min_gradient_norm": 1e-2}, "gradient"),
        ({"stagnation": 1e-3}, "stagnation"),
        ({"min_step_size": 1e-2}, "stagnation"),
    ],
)
def test_a_looser_rule_converges_sooner(options, reason):
    problem = posed(noise=0.1)
    result, full = mc.ExactLineSearchCG(**options).run(problem), mc.ExactLineSearchCG().run(problem)
    assert result.stop_reason == reason
    assert result.converged
    assert full.converged
    assert 0 < result.iterations < full.iterations


@pytest.mark.parametrize(
    ("options", "reason", "iterations"),
    [
        ({"max_iterations": 0}, "max_iterations", 0),
        ({"max_iterations": 3}, "max_iterations", 3),
        ({"max_cost_evaluations": 3}, "max_iterations", 2),
        ({"max_time": 0}, "max_time", 0),
        ({"callback": lambda iterate: iterate.iteration == 4}, "callback", 4),
    ],
)
def test_a_run_that_stops_short_says_so(options, reason, iterations):
    with pytest.warns(mc.ConvergenceWarning, match=f"after {iterations} iterations"):
        result = mc.ExactLineSearchCG(**options).run(posed())
    assert (result.stop_reason, result.iterations, result.converged) == (reason, iterations, False)


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_stopping_does_not_depend_on_scale(noise, scale):
    unit, scaled = (mc.ExactLineSearchCG().run(posed(noise, s)) for s in (1.0, scale))
    assert scaled.converged
    assert abs(scaled.iterations - unit.iterations) <= 1


def test_a_start_at_the_minimum_has_converged():
    problem = plain(pymanopt.manifolds.Euclidean(2), lambda x: anp.sum(x**2))
    result = mc.ExactLineSearchCG().run(problem, initial_point=np.zeros(2))
    assert (result.stop_reason, result.iterations) == ("gradient", 0)


def test_a_wrong_gradient_stalls_and_is_named():
    plane = pymanopt.manifolds.Euclidean(2)
    uphill = pymanopt.function.numpy(plane)(lambda x: -x)
    problem = plain(plane, lambda x: anp.sum(x**2), euclidean_gradient=uphill)
    with pytest.warns(mc.ConvergenceWarning, match="check its gradient"):
        assert (
            mc.ExactLineSearchCG().run(problem, initial_point=np.ones(2)).stop_reason == "stalled"
        )


def test_a_start_that_is_not_finite_is_refused():
    problem = plain(pymanopt.manifolds.Euclidean(2), lambda x: anp.sum(x**2))
    with pytest.raises(ValueError, match="not finite at the starting point"):
        mc.ExactLineSearchCG().run(problem, initial_point=np.full(2, np.nan))


@pytest.mark.parametrize(
    "option",
    [
        {"beta_rule": "DaiYuan"},
        {"tolerance": -1},
        {"max_iterations": -1},
        {"max_iterations": 2.5},
        {"max_iterations": "ten"},
        {"max_time": -1},
        {"callback": 3},
    ],
)
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(option))} must be"):
        mc.ExactLineSearchCG(**option).run(posed())


def test_a_callback_cannot_spoil_the_run():
    problem = posed()
    spoiled = mc.ExactLineSearchCG(callback=lambda i: i.point[0].fill(0)).run(problem)
    assert_array_equal(flat(spoiled.point), flat(mc.ExactLineSearchCG().run(problem).point))


def test_it_prints_and_logs_only_when_asked(capsys):
    assert mc.ExactLineSearchCG().run(posed()).log["iterations"] is None
    assert not capsys.readouterr().out
    result = mc.ExactLineSearchCG(verbosity=2, log_verbosity=1).run(posed())
    assert len(capsys.readouterr().out.splitlines()) == result.iterations + 2
    assert_array_equal(result.log["iterations"]["cost"], result.history["cost"])
    assert_array_equal(flat(result.log["iterations"]["point"][-1]), flat(result.point))


def test_pymanopts_copy_of_the_searcher_shares_the_data():
    problem = posed()
    assert copy.deepcopy(mc.ExactLineSearcher(problem))._problem is problem
