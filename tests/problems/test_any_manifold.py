"""The completion cost on Pymanopt's manifolds, on products, and on a user's own."""

import pickle
import runpy
import tracemalloc
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
from geometries import REGULAR, Model, Site, flat, orthonormal
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.manifolds import (
    Euclidean,
    FixedRankEmbedded,
    Grassmann,
    Oblique,
    Product,
    PSDFixedRank,
    SpecialOrthogonalGroup,
    Stiefel,
    SymmetricPositiveDefinite,
)
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_mc as mc
from pymanopt_mc.diagnostics import check_geometry, check_gradient, check_hessian
from pymanopt_mc.manifolds.tangent import arrays_of
from pymanopt_mc.synthetic import low_rank

EXAMPLE = Path(__file__).parents[2] / "examples" / "new_geometry.py"
SubspaceProjection = runpy.run_path(str(EXAMPLE))["SubspaceProjection"]
M, N, K = 24, 30, 2
INSTANCE = low_rank(M, N, K, oversampling=4)
DATA = INSTANCE.observations


def pair(left, right):
    return left, right


def with_offsets(U, S, V, offsets):
    return anp.hstack([U @ S, np.ones((len(U), 1))]), anp.hstack([V, offsets[:, None]])


class Doubled(mc.FixedRankTwoFactor):
    def factors(self, point):
        return 2 * point[0], point[1]


CASES = {
    "embedded": (FixedRankEmbedded(M, N, K), None),
    "grassmann": (Grassmann(M, K), None),
    "stiefel": (Product([Stiefel(M, K), Euclidean(N, K)]), pair),
    "flat": (Product([Euclidean(M, K), Euclidean(N, K)]), pair),
    "oblique": (Product([Oblique(M, K), Euclidean(N, K)]), pair),
    "polar": (
        Product([Stiefel(M, K), SymmetricPositiveDefinite(K), Stiefel(N, K)]),
        lambda U, B, V: (U @ B, V),
    ),
    "rotation": (
        Product([Euclidean(M, K), SpecialOrthogonalGroup(K), Euclidean(N, K)]),
        lambda G, Q, H: (G @ Q, H),
    ),
    "offsets": (Product([mc.FixedRankSubmanifold(M, N, K), Euclidean(N)]), with_offsets),
    "offsets, three factors": (
        Product([mc.FixedRankThreeFactor(M, N, K), Euclidean(N)]),
        with_offsets,
    ),
    "subclass": (type("Mine", (mc.FixedRankThreeFactor,), {})(M, N, K), None),
    "subclass with its own factors": (Doubled(M, N, K), None),
    "example": (SubspaceProjection(M, N, K), None),
}
each_case = pytest.mark.parametrize("case", CASES)


def posed(case, data=DATA, *arguments, **options):
    manifold, factors = CASES[case]
    return mc.CompletionProblem(manifold, data, *arguments, factors=factors, **options)


@each_case
def test_derivatives_pass_their_checks(case):
    loss = "squared" if case == "grassmann" else lambda x, a: anp.sqrt(1 + (x - a) ** 2)
    check_geometry(posed(case))
    problem = posed(case, DATA, 0.2, loss=loss)
    assert check_gradient(problem) > 1.9
    assert check_hessian(problem) > 2.8


@each_case
def test_the_matrix_is_recovered_from_the_spectral_start(case):
    problem = posed(case)
    start = problem.initial_point()
    assert INSTANCE.error(problem.completion(start)) < 0.5
    for optimizer in mc.ExactLineSearchCG(tolerance=1e-6), TrustRegions(verbosity=0):
        point = optimizer.run(problem, initial_point=start).point
        assert INSTANCE.error(problem.completion(point)) < 1e-5


@pytest.mark.parametrize(
    ("case", "scale"), [("stiefel", 1e8), ("flat", 1e-8), ("polar", 1e-8), ("offsets", 1e8)]
)
def test_a_product_takes_data_in_any_units(case, scale):
    problem = posed(case, mc.Observations(DATA.rows, DATA.columns, scale * DATA.values, (M, N)))
    left, right = problem.completion(mc.ExactLineSearchCG().run(problem).point).factors
    assert INSTANCE.error((left / scale, right)) < 1e-8


@pytest.mark.parametrize("case", ["embedded", "stiefel", "polar", "example"])
def test_a_pair_of_factors_becomes_its_point(case):
    problem = posed(case)
    assert INSTANCE.error(problem.completion(problem.initial_point(INSTANCE.factors))) < 1e-10


def test_a_start_is_seeded_and_leaves_numpy_alone():
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, again = (posed("stiefel").initial_point() for _ in range(2))
    assert_array_equal(flat(first), flat(again))
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


def test_the_step_is_the_global_minimum_where_the_factors_move_in_a_line():
    problem = posed("flat")
    manifold, x = problem.manifold, problem.initial_point("random")
    d = -problem.riemannian_gradient(x)
    slope = -(manifold.norm(x, d) ** 2)
    size, y = mc.ExactLineSearcher(problem).search(problem.cost, manifold, x, d, 0.0, slope)
    steps = size / manifold.norm(x, d) * np.linspace(0, 3, 301)
    assert problem.cost(y) <= min(problem.cost(manifold.retraction(x, t * d)) for t in steps) + 1e-9


@pytest.mark.parametrize("case", ["stiefel", "rotation", "offsets"])
def test_make_objective_serves_a_problem_on_a_product(case):
    manifold, factors = CASES[case]
    objective, ready = mc.make_objective(manifold, DATA, factors=factors), posed(case)
    euclidean = pymanopt.Problem(
        manifold,
        objective.cost,
        euclidean_gradient=objective.euclidean_gradient,
        euclidean_hessian=objective.euclidean_hessian,
    )
    riemannian = pymanopt.Problem(
        manifold,
        objective.cost,
        riemannian_gradient=objective.gradient,
        riemannian_hessian=objective.hessian,
    )
    x = ready.initial_point()
    v = ready.riemannian_gradient(x)
    for problem, optimizer in (euclidean, ConjugateGradient), (riemannian, mc.ExactLineSearchCG):
        assert_allclose(*(flat(arrays_of(p.riemannian_hessian(x, v))) for p in (problem, ready)))
        assert check_hessian(problem) > 2.8
        with pytest.warns(mc.ConvergenceWarning) if problem is riemannian else np.errstate():
            result = optimizer(verbosity=0, max_iterations=5).run(problem, initial_point=x)
        assert result.cost < ready.cost(x)


@pytest.mark.parametrize("case", ["stiefel", "offsets, three factors", "example"])
def test_the_check_sees_a_hessian_that_lacks_its_curvature_terms(case, monkeypatch):
    problem = posed(case)
    kind = type(getattr(problem.manifold, "manifolds", [problem.manifold])[0])
    right = kind.euclidean_to_riemannian_hessian

    def wrong(self, x, gradient, hessian, v):
        # This package's own terms are tested by brute force, and the check relies on them.
        if case.startswith("offsets"):
            return right(self, x, gradient, [1.05 * H for H in hessian], v)
        return right(self, x, 0 * gradient, hessian, v)

    monkeypatch.setattr(kind, "euclidean_to_riemannian_hessian", wrong)
    assert check_hessian(problem) < 2.2


def test_the_stock_fixed_rank_manifold_takes_equal_singular_values():
    problem, rng = posed("embedded"), np.random.default_rng(0)
    assert (
        check_hessian(problem, (orthonormal(rng, M, K), np.full(K, 9.0), orthonormal(rng, N, K).T))
        > 2.8
    )


def test_the_stock_fixed_rank_manifold_takes_factors_to_first_order():
    manifold = Product([FixedRankEmbedded(M, N, K), Euclidean(N)])
    problem = mc.CompletionProblem(
        manifold, DATA, factors=lambda u, s, vt, b: with_offsets(u * s, np.eye(K), vt.T, b)
    )
    point = mc.ExactLineSearchCG().run(problem).point
    assert INSTANCE.error(problem.completion(point)) < 1e-8
    with pytest.raises(NotImplementedError, match="use FixedRankSubmanifold"):
        check_hessian(problem)


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_a_kernel_is_completed_from_one_triangle(loss):
    rng = np.random.default_rng(0)
    Y = rng.standard_normal((60, 3)) * [1, 0.5, 0.2]
    seen = np.triu(rng.random((60, 60)) < 0.5, 1)
    problem = mc.CompletionProblem(PSDFixedRank(60, 3), np.where(seen, Y @ Y.T, np.nan), loss=loss)
    assert check_hessian(problem) > 2.8
    fit = problem.completion(mc.ExactLineSearchCG(max_iterations=200).run(problem).point)
    assert fit.converged
    # The last row and the first column have no entries, but symmetry determines them.
    assert_allclose(fit.to_dense(), Y @ Y.T, atol=1e-8)


def test_a_constrained_minimum_counts_as_converged():
    noisy = low_rank(N, N, K, oversampling=5).observations
    problem = mc.CompletionProblem(PSDFixedRank(N, K), noisy)
    result = mc.ExactLineSearchCG().run(problem)
    assert result.converged
    assert result.gradient_norm < 1e-4


def test_memory_is_that_of_the_factors():
    size = 10_000
    data = low_rank(size, size, 2, oversampling=1).observations
    manifold = Product([Oblique(size, 2), Euclidean(size, 2)])
    problem = mc.CompletionProblem(manifold, data, factors=pair, loss="huber")
    x = problem.initial_point("random")
    v = problem.riemannian_gradient(x)
    tracemalloc.start()
    problem.preconditioner(x, problem.riemannian_hessian(x, v))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size**2 / 4


def test_a_problem_pickles_with_its_factors():
    problem = posed("offsets")
    x = problem.initial_point()
    assert pickle.loads(pickle.dumps(problem)).cost(x) == problem.cost(x)


@pytest.mark.parametrize(
    ("manifold", "factors", "words"),
    [
        (Stiefel(M, K), None, "needs factors="),
        ("stiefel", pair, "must be a Pymanopt manifold"),
        (PSDFixedRank(M, K), None, "does not fit"),
        (FixedRankEmbedded(N, M, K), None, "does not fit"),
        (Grassmann(M, K, k=2), None, "does not fit"),
        (CASES["flat"][0], INSTANCE.factors, "must be a function"),
        (CASES["flat"][0], lambda point: point, "a point's 2 arrays"),
        (CASES["flat"][0], lambda G, H: G @ H.T, "must return a pair"),
        (CASES["flat"][0], lambda G, H: (G, H.T), "must have shapes"),
        (CASES["flat"][0], lambda G, H: (1j * G, H), "complex"),
        (CASES["flat"][0], lambda G, H: (scipy.linalg.orth(G), H), "autograd.numpy"),
    ],
)
def test_what_cannot_work_is_refused(manifold, factors, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mc.CompletionProblem(manifold, DATA, factors=factors)


class Projection(Model):
    """The example's geometry, for the brute-force oracle."""

    def manifold(self, m, n, k):
        self.m = m
        return SubspaceProjection(m, n, k)

    def point(self, U, s, V, rng):
        return np.vstack([U, V * s]) @ orthonormal(rng, len(s), len(s))

    def matrix(self, point):
        return point[: self.m] @ point[self.m :].T

    def normalized(self, point):
        U, R = np.linalg.qr(point[: self.m])
        return np.vstack([U, point[self.m :] @ R.T])

    def whitening(self, point):
        root = np.linalg.qr(point[self.m :], mode="r")
        return scipy.linalg.block_diag(*[root] * self.m, np.eye(point[self.m :].size))

    def inner(self, point, a, b):
        return (self.whitening(point) @ flat(a)) @ (self.whitening(point) @ flat(b))

    def violation(self, point, vector):
        C = point[: self.m].T @ vector[: self.m]
        return flat(C + C.T)


@pytest.mark.parametrize("spectrum", ["rank 1", "rank above half"])
def test_the_example_geometry_is_the_brute_force_one(spectrum):
    model = Projection()
    site = Site(model, *REGULAR[spectrum])
    manifold, x, basis, ambient = site.manifold, site.point, model.basis(site.point), site.ambient()
    assert len(basis) == manifold.dim
    assert manifold.norm(x, site.tangent()) == pytest.approx(1)
    expected = sum(model.inner(x, e, ambient) * e for e in basis)
    assert_allclose(manifold.projection(x, ambient), expected, atol=1e-11)
    problem = mc.CompletionProblem(manifold, site.observations, 0.3)
    cost = model.cost(site.table, site.weights, 0.3)
    assert_allclose(problem.riemannian_gradient(x), model.gradient(cost, x), atol=1e-11)
    images = [flat(problem.riemannian_hessian(x, e)) for e in basis]
    assert_allclose(images, model.hessian(cost, x) @ [flat(e) for e in basis], atol=1e-6)


def test_the_example_is_short_and_uses_public_names_alone():
    text = EXAMPLE.read_text(encoding="utf-8")
    assert len(text.splitlines()) < 80
    assert "pymanopt_mc." not in text
    assert "._" not in text.replace(".__init__", "")
