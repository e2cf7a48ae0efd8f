"""What each paper says of its own geometry."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from geometries import REGULAR, BiGrassmann, Site, Submanifold, ThreeFactor, TwoFactor, flat, slope
from numpy.testing import assert_allclose

import pymanopt_mc as mc


@pytest.fixture(params=REGULAR)
def spectrum(request):
    return REGULAR[request.param]


def tangent_part(point, Z):
    P_U, P_V = point[0] @ point[0].T, point[2] @ point[2].T
    return P_U @ Z + Z @ P_V - P_U @ Z @ P_V


def truncated(Z, k):
    U, s, Vt = np.linalg.svd(Z)
    return U[:, :k] * s[:k] @ Vt[:k]


@pytest.mark.parametrize("model", [ThreeFactor(), BiGrassmann({"metric": "scaled"})], ids=str)
def test_folding_retractions_keep_the_product_of_the_line(model, spectrum):
    site = Site(model, *spectrum)
    xi = 3 * site.tangent()
    moved = site.manifold.retraction(site.point, xi)
    assert_allclose(model.matrix(moved), model.matrix(xi + site.point), atol=1e-12)


def test_polar_retraction_is_eq_15(spectrum):
    site = Site(ThreeFactor({"retraction": "polar"}), *spectrum)
    xi = site.tangent()
    U, S, V = xi + site.point
    expected = scipy.linalg.polar(U)[0], S, scipy.linalg.polar(V)[0]
    assert_allclose(flat(site.manifold.retraction(site.point, xi)), flat(expected), atol=1e-13)


@pytest.mark.parametrize("kept", [0, 1, 3], ids="rank {} in U_p".format)
def test_metric_projection_is_the_truncated_svd(spectrum, kept):
    site = Site(Submanifold(), *spectrum)
    x, xi = site.point, site.tangent()
    xi[0][:, kept:] = 0
    U, S, V = site.manifold.retraction(x, xi)
    target = site.model.matrix(x) + site.model.differential(x, xi)
    assert_allclose(U @ S @ V.T, truncated(target, len(S)), atol=1e-12)
    assert_allclose([U.T @ U, V.T @ V], [np.eye(len(S))] * 2, atol=1e-13)


def test_explicit_retraction_agrees_with_the_projection_to_second_order():
    site = Site(Submanifold({"retraction": "second-order"}), *REGULAR["generic"])
    model, x, xi = site.model, site.point, site.tangent()

    def gap(t):
        nearest = truncated(model.matrix(x) + t * model.differential(x, xi), 3)
        return np.linalg.norm(model.matrix(site.manifold.retraction(x, t * xi)) - nearest)

    assert slope(gap, 1e-3) == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_submanifold_projects_whole_matrices(spectrum, form):
    site = Site(Submanifold(), *spectrum)
    projected = site.manifold.projection(site.point, form(site.table))
    found = site.model.differential(site.point, projected)
    assert_allclose(found, tangent_part(site.point, site.table), atol=1e-13)


def test_submanifold_transport_projects_the_tangent_matrix(spectrum):
    site = Site(Submanifold(), *spectrum)
    x, xi, differential = site.point, site.tangent(), site.model.differential
    y = site.manifold.retraction(x, site.tangent())
    carried = differential(y, site.manifold.transport(x, y, xi))
    assert_allclose(carried, tangent_part(y, differential(x, xi)), atol=1e-13)


def test_submanifold_hessian_is_proposition_2_3():
    site = Site(Submanifold(), *REGULAR["generic"])
    (U, S, V), xi = site.point, site.tangent()
    E, inverse = site.weights * (U @ S @ V.T - site.table), np.linalg.inv(S)
    expected = (
        tangent_part(site.point, site.weights * site.model.differential(site.point, xi))
        + (E - U @ U.T @ E) @ xi[2] @ inverse.T @ V.T
        + U @ inverse.T @ xi[0].T @ (E - E @ V @ V.T)
    )
    found = mc.CompletionProblem(site.manifold, site.observations).riemannian_hessian((U, S, V), xi)
    assert_allclose(site.model.differential(site.point, found), expected, atol=1e-12)


def test_scaled_metric_is_that_of_the_matrices(spectrum):
    site = Site(BiGrassmann({"metric": "scaled"}), *spectrum)
    a, b = site.tangent(), site.tangent()
    A, B = (site.model.differential(site.point, vector) for vector in (a, b))
    assert site.manifold.inner_product(site.point, a, b) == pytest.approx(np.sum(A * B))


def test_vertical_vectors_have_the_corrected_sign():
    site = Site(TwoFactor({"alpha": 0.4}), *REGULAR["generic"])
    (G, H), Phi = site.point, site.rng.standard_normal((3, 3))
    vertical, misprinted = (
        site.manifold.projection((G, H), (s * G @ Phi, H @ Phi.T)) for s in (-1, 1)
    )
    assert_allclose(flat(vertical), 0, atol=1e-13)
    assert site.manifold.norm((G, H), misprinted) > 1


def test_metric_follows_a_point_that_is_changed_in_place():
    site = Site(TwoFactor({"alpha": 0.4}), *REGULAR["generic"])
    x, xi = site.point, site.tangent()
    assert site.manifold.norm(x, xi) == pytest.approx(1)
    x[0][0] *= 5
    assert site.manifold.norm(x, xi) == pytest.approx(site.model.norm(x, xi))


@pytest.mark.parametrize(
    ("kind", "option"),
    [
        (mc.FixedRankThreeFactor, {"retraction": "qr"}),
        (mc.FixedRankSubmanifold, {"retraction": "polar"}),
        (mc.ScaledBiGrassmann, {"metric": "euclidean"}),
        (mc.FixedRankTwoFactor, {"alpha": 1.5}),
        (mc.FixedRankTwoFactor, {"alpha": np.nan}),
    ],
)
def test_a_bad_option_is_refused_by_name(kind, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        kind(5, 4, 2, **option)
