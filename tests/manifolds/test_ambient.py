"""Ambient derivatives, conversions, products, and the geodesics of `ColumnSpace`."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.sparse
from geometries import FIVE, MODELS, REGULAR, Grassmann, Site, Submanifold, flat
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Product
from scipy.sparse.linalg import aslinearoperator

import pymanopt_mc as mc
from pymanopt_mc.diagnostics import check_hessian

FIXED_RANK = [model for model in MODELS if not isinstance(model, Grassmann)]
FORMS = [np.asarray, scipy.sparse.csr_array, aslinearoperator, lambda Z: (Z, np.eye(Z.shape[1]))]


def product(pair):
    return pair[0] @ pair[1].T


@pytest.mark.parametrize("model", FIXED_RANK, ids=str)
def test_ambient_derivatives_are_the_brute_force_ones(model):
    site = Site(model, 4, 3, [1.6, 0.5])
    manifold, x, basis, B = site.manifold, site.point, model.basis(site.point), site.table

    def cost(point):
        return np.sum(np.sin(B * model.matrix(point)))

    Z, curvature = B * np.cos(B * model.matrix(x)), -(B**2) * np.sin(B * model.matrix(x))
    gradient, hessian = model.gradient(cost, x), model.hessian(cost, x) @ [flat(e) for e in basis]
    for form in FORMS:
        found = manifold.ambient_to_riemannian_gradient(x, form(Z))
        assert_allclose(flat(found), flat(gradient), atol=1e-11)
        for e, expected in zip(basis, hessian, strict=True):
            Z_dot = curvature * product(manifold.tangent_factors(x, e))
            found = manifold.ambient_to_riemannian_hessian(x, form(Z), form(Z_dot), e)
            assert_allclose(flat(found), expected, atol=1e-6)


@settings(max_examples=20)
@given(model=st.sampled_from(FIXED_RANK), width=st.integers(0, 6), seed=st.integers(0, 2**32))
def test_from_factors_is_the_truncated_svd(model, width, seed):
    rng, manifold = np.random.default_rng(seed), model.manifold(5, 4, 2)
    pair = rng.standard_normal((5, width)), rng.standard_normal((4, width))
    U, s, Vt = np.linalg.svd(product(pair))
    found = product(manifold.factors(manifold.from_factors(*pair)))
    assert_allclose(found, U[:, :2] * s[:2] @ Vt[:2], atol=1e-10)


@pytest.mark.parametrize("model", FIVE, ids=str)
def test_projection_undoes_embedding_and_refuses_what_it_cannot_read(model):
    site = Site(model, *REGULAR["generic"])
    manifold, x, v = site.manifold, site.point, site.tangent()
    assert_allclose(flat(manifold.projection(x, manifold.embedding(x, v))), flat(v), atol=1e-12)
    for unreadable in np.ones((3, 3)), 1j * v:
        with pytest.raises(ValueError, match=r"shape|complex"):
            manifold.projection(x, unreadable)


def test_the_submanifold_projects_a_matrix_in_any_form():
    site = Site(Submanifold(), *REGULAR["generic"])
    (U, _, V), (A, s, Ct) = site.point, np.linalg.svd(site.table, full_matrices=False)
    expected = U @ U.T @ site.table + (np.eye(7) - U @ U.T) @ site.table @ V @ V.T
    for Z in *(form(site.table) for form in FORMS), (A, np.diag(s), Ct.T):
        found = site.manifold.projection(site.point, Z)
        assert_allclose(site.model.differential(site.point, found), expected, atol=1e-12)
    with pytest.raises(ValueError, match="pass the pair"):
        site.manifold.projection(site.point, (A[:, :3], np.diag(s[:3]), Ct[:3].T))


@pytest.mark.parametrize("model", FIXED_RANK, ids=str)
def test_autograds_hessian_in_a_product_is_symmetric_and_passes_its_check(model):
    site = Site(model, *REGULAR["generic"])
    manifold = Product([site.manifold, Euclidean(6)])

    @pymanopt.function.autograd(manifold)
    def cost(*arrays):
        return anp.sum(anp.sin(model.matrix(arrays[:-1]) + arrays[-1] - site.table))

    problem, x = pymanopt.Problem(manifold, cost), [site.point, site.table[0]]
    u, v = (manifold.projection(x, [site.tangent(), row]) for row in site.table[1:3])
    uv, vu = (
        manifold.inner_product(x, problem.riemannian_hessian(x, a), b) for a, b in ((u, v), (v, u))
    )
    assert uv == pytest.approx(vu, rel=1e-10)
    assert check_hessian(problem, x) > 2.8


@settings(max_examples=20)
@given(
    m=st.integers(2, 7), k=st.integers(1, 6), length=st.floats(1e-9, 1.5), seed=st.integers(0, 99)
)
def test_geodesics_of_the_column_space(m, k, length, seed):
    manifold = mc.ColumnSpace(m, min(k, m - 1), random_state=seed)
    U = manifold.random_point()
    H = length * manifold.random_tangent_vector(U)
    there = manifold.exp(U, H)
    assert_allclose(there, scipy.linalg.expm(H @ U.T - U @ H.T) @ U, atol=1e-12)
    assert_allclose(manifold.log(U, there[:, ::-1]), H, atol=1e-12)
    assert manifold.dist(U, there) == pytest.approx(length, rel=1e-6)
