"""`sample` under Pymanopt's other backends."""

import numpy as np
import pymanopt
import pytest
from geometries import flat
from numpy.testing import assert_allclose

import pymanopt_mc as mc
from pymanopt_mc.autograd import sample

DATA = mc.synthetic.low_rank(8, 7, 2, oversampling=1.5).observations


@pytest.fixture(params=["autograd", "jax", "pytorch"])
def backend(request):
    """Pymanopt's decorator, and what makes an array of that library."""
    if request.param == "pytorch":
        return pymanopt.function.pytorch, pytest.importorskip("torch").tensor
    if request.param == "jax":
        return pymanopt.function.jax, pytest.importorskip("jax.numpy").asarray
    return pymanopt.function.autograd, np.asarray


def test_cost_and_derivatives_are_those_of_the_completion_problem(backend):
    (decorate, convert), manifold = backend, mc.FixedRankSubmanifold(8, 7, 2)

    @decorate(manifold)
    def cost(U, S, V):
        return ((sample(DATA, U @ S, V) - convert(DATA.values)) ** 2).sum() / 2

    own, ready = pymanopt.Problem(manifold, cost), mc.CompletionProblem(manifold, DATA)
    x = manifold.random_point()
    v = manifold.random_tangent_vector(x)
    assert float(own.cost(x)) == pytest.approx(ready.cost(x), rel=1e-12)
    assert_allclose(*(flat(p.riemannian_gradient(x)) for p in (own, ready)), atol=1e-11)
    assert_allclose(*(flat(p.riemannian_hessian(x, v)) for p in (own, ready)), atol=1e-11)


def test_one_factor_may_be_a_numpy_array(backend):
    left, right = np.arange(16.0).reshape(8, 2), np.arange(14.0).reshape(7, 2)
    expected = (left @ right.T)[DATA.rows, DATA.columns]
    assert_allclose(np.asarray(sample(DATA, left, backend[1](right))), expected)


def test_complex_or_short_factors_are_refused(backend):
    left, right = backend[1](np.ones((8, 2))), backend[1](np.ones((7, 2)))
    with pytest.raises(ValueError, match="complex"):
        sample(DATA, left, 1j * right)
    with pytest.raises(ValueError, match="does not fit"):
        sample(DATA, left[:5], right)
