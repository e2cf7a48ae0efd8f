"""Every manifold under every optimizer, with default settings."""

from itertools import product

import numpy as np
import pymanopt
import pytest
from geometries import FIVE, MODELS, ThreeFactor
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank

OPTIMIZERS = SteepestDescent, ConjugateGradient, TrustRegions, mc.ExactLineSearchCG
SHAPE = 24, 30, 2
INSTANCE = low_rank(*SHAPE, oversampling=4)


def posed(model):
    return mc.CompletionProblem(model.manifold(*SHAPE), INSTANCE.observations)


def error(problem, result):
    return INSTANCE.error(problem.completion(result.point))


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("model", FIVE, ids=str)
def test_a_users_own_problem_is_solved_with_no_start_given(model, optimizer):
    manifold = model.manifold(*SHAPE)
    objective = mc.make_objective(manifold, INSTANCE.observations)
    problem = pymanopt.Problem(
        manifold,
        objective.cost,
        riemannian_gradient=objective.gradient,
        riemannian_hessian=objective.hessian,
    )
    assert error(posed(model), optimizer(verbosity=0).run(problem)) < 1e-5


# Pymanopt's CG gets the papers' five geometries in the tests above and below.
@pytest.mark.parametrize(
    ("model", "optimizer"),
    [*product(MODELS, OPTIMIZERS[2:]), *product(MODELS[len(FIVE) :], [ConjugateGradient])],
    ids=lambda each: getattr(each, "__name__", None) or str(each),
)
def test_every_variant_solves_the_ready_problem(model, optimizer):
    problem = posed(model)
    result = optimizer(verbosity=0).run(problem, initial_point=problem.initial_point())
    assert error(problem, result) < 1e-5


@pytest.mark.parametrize("optimizer", OPTIMIZERS[:2])
@pytest.mark.parametrize("model", FIVE, ids=str)
def test_the_exact_searcher_gives_pymanopts_optimizers_our_first_step(model, optimizer):
    problem = posed(model)
    plain = mc.CompletionProblem(
        problem.manifold, problem.observations, preconditioner=lambda x, v: v
    )
    theirs = optimizer(verbosity=0, log_verbosity=1, line_searcher=mc.ExactLineSearcher(plain))
    result = theirs.run(plain, initial_point=plain.initial_point())
    ours = mc.ExactLineSearchCG(tolerance=1e-2).run(plain)
    assert result.log["iterations"]["cost"][1] == pytest.approx(ours.history["cost"][1])
    assert error(problem, result) < 1e-5


@pytest.mark.parametrize("model", FIVE, ids=str)
def test_trust_regions_converge_superlinearly(model):
    problem = posed(model)
    start = problem.initial_point()
    coarse, fine = (
        TrustRegions(verbosity=0, min_gradient_norm=norm).run(problem, initial_point=start)
        for norm in (1e-3, 1e-10)
    )
    assert fine.iterations - coarse.iterations <= 3


def test_three_factors_resolve_a_singular_value_of_1e_minus_10():
    instance = low_rank(30, 30, 3, oversampling=4, condition=1e10)
    (U, R), (V, _) = map(np.linalg.qr, instance.factors)
    s, rng = R.diagonal() ** 2, np.random.default_rng(0)
    # The two strong components are right, and the weak one is a third off.
    U, V = (np.linalg.qr(F + [0, 0, 0.06] * rng.standard_normal(F.shape))[0] for F in (U, V))
    signs = np.sign(np.diag(U.T @ instance.factors[0] @ instance.factors[1].T @ V))
    start = ThreeFactor().point(U * signs, s, V, rng)
    problem = mc.CompletionProblem(mc.FixedRankThreeFactor(30, 30, 3), instance.observations)
    result = mc.ExactLineSearchCG(tolerance=1e-14).run(problem, initial_point=start)
    assert instance.error(start) > 1e-11
    assert instance.error(result.point) < 1e-13
