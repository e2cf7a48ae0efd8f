"""One conformance suite for every manifold, against the dense models of geometries.py."""

import pickle

import numpy as np
import pytest
from geometries import MODELS, REGULAR, SPECTRA, Site, flat, parts, shaped, slope
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.manifolds.manifold import Manifold

from pymanopt_mc.diagnostics import check_retraction


@pytest.fixture(params=MODELS, ids=str)
def model(request):
    return request.param


@pytest.fixture(params=SPECTRA)
def site(request, model):
    return Site(model, *SPECTRA[request.param])


@pytest.fixture(params=REGULAR)
def regular(request, model):
    """A site at which the brute-force horizontal space is accurate."""
    return Site(model, *REGULAR[request.param])


def assert_horizontal(model, point, vector):
    basis = model.basis(point)
    inside = sum((model.inner(point, e, vector) * flat(e) for e in basis), 0 * flat(point))
    assert_allclose(flat(vector), inside, atol=1e-9)


def assert_on_manifold(point):
    for U in () if len(parts(point)) == 2 else parts(point)[::2]:
        assert_allclose(U.T @ U, np.eye(U.shape[1]), atol=1e-12)


def test_metric_is_the_papers_and_so_symmetric_and_positive(site):
    x, a, b, inner = site.point, site.tangent(), site.tangent(), site.manifold.inner_product
    assert inner(x, a, b) == pytest.approx(site.model.inner(x, a, b), abs=site.accuracy)
    assert inner(x, a, b) == pytest.approx(inner(x, b, a), abs=1e-14)
    assert site.manifold.norm(x, a) == pytest.approx(1, abs=site.accuracy)
    assert site.manifold.norm(x, site.manifold.zero_vector(x)) == 0
    # Pymanopt divides by these, and relies on NumPy's rules for zero.
    assert type(inner(x, a, b)) is type(site.manifold.norm(x, a)) is np.float64


def test_projection_is_idempotent_and_orthogonal(site):
    x, ambient = site.point, site.ambient()
    once = site.manifold.projection(x, ambient)
    assert site.distance(site.manifold.projection(x, once), once) < site.accuracy
    removed = shaped(flat(ambient) - flat(once), x)
    assert abs(site.model.inner(x, removed, site.tangent())) < site.accuracy


def test_projection_keeps_exactly_the_horizontal_space(regular):
    model, x, ambient = regular.model, regular.point, regular.ambient()
    expected = sum(model.inner(x, e, ambient) * flat(e) for e in model.basis(x))
    assert_allclose(flat(regular.manifold.projection(x, ambient)), expected, atol=1e-11)
    assert_allclose(flat(regular.manifold.to_tangent_space(x, ambient)), expected, atol=1e-11)


def test_dimension_is_the_rank_of_the_projection(site):
    x, whitening = site.point, site.model.whitening(site.point)
    units = (shaped(unit, x) for unit in np.linalg.inv(whitening).T)
    projector = [whitening @ flat(site.manifold.projection(x, unit)) for unit in units]
    assert np.linalg.matrix_rank(projector, tol=1e-2) == site.manifold.dim


def test_retraction_starts_at_the_point_with_the_given_velocity(site):
    model, x = site.model, site.point
    xi = site.manifold.random_tangent_vector(x)
    # The step must not outrun the weakest component.
    xi = xi / np.linalg.norm(flat(model.velocity(x, xi)))

    def remainder(t):
        moved = model.matrix(site.manifold.retraction(x, t * xi))
        return np.linalg.norm(moved - model.matrix(x) - t * model.differential(x, xi))

    assert remainder(0.0) < 1e-14
    assert remainder(1e-4) < 1e-7
    assert check_retraction(site.manifold, x, xi) > 1.9


def test_retraction_stays_on_the_manifold_after_any_step(site):
    for length in 1e-9, 1.0, 1e3:
        moved = site.manifold.retraction(site.point, length * site.tangent())
        assert_on_manifold(moved)
        assert np.isfinite(flat(moved)).all()


def test_transport_is_linear_and_arrives_horizontal(regular):
    manifold, x, a, b = regular.manifold, regular.point, regular.tangent(), regular.tangent()
    y = manifold.retraction(x, 0.2 * regular.tangent())
    carried = manifold.transport(x, y, a)
    assert_horizontal(regular.model, y, carried)
    combined = manifold.transport(x, y, 2 * a - b)
    assert_allclose(flat(combined), flat(2 * carried - manifold.transport(x, y, b)), atol=1e-12)


def test_transport_tends_to_the_identity(site):
    manifold, x, a = site.manifold, site.point, site.tangent()
    assert site.distance(manifold.transport(x, x, a), a) < site.accuracy
    y = manifold.retraction(x, 1e-3 * site.svd[1].min() * site.tangent())
    carried = manifold.transport(x, y, a)
    assert manifold.norm(y, manifold.projection(y, carried) - carried) < site.accuracy
    assert manifold.norm(y, carried) == pytest.approx(1, abs=1e-2)


def test_nothing_depends_on_which_point_stands_for_the_matrix(regular):
    model, manifold, x = regular.model, regular.manifold, regular.point
    y = model.point(*regular.svd, regular.rng)
    at_x = regular.tangent(), regular.tangent()
    lifts = model.coordinates(y, [model.differential(x, vector) for vector in at_x])
    basis = np.array([flat(e) for e in model.basis(y)])
    at_y = [manifold.projection(y, shaped(lift @ basis, y)) for lift in lifts.T]

    def outcomes(point, a, b):
        moved = manifold.retraction(point, 0.3 * a)
        carried = model.differential(moved, manifold.transport(point, moved, b))
        return flat([manifold.inner_product(point, a, b), model.matrix(moved), carried])

    assert_allclose(outcomes(x, *at_x), outcomes(y, *at_y), atol=1e-10)


def test_inputs_are_left_untouched(site):
    x, a = site.point, site.tangent()
    before = flat(x), flat(a)
    y = site.manifold.retraction(x, a)
    site.manifold.transport(x, y, a), site.manifold.projection(x, a), a + a, -a, 2 * a
    assert_array_equal((flat(x), flat(a)), before)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(data=st.data(), seed=st.integers(0, 2**32))
@pytest.mark.parametrize("any_model", MODELS, ids=str)
def test_any_shape_and_rank_conforms(any_model, data, seed):
    m, n = data.draw(st.tuples(st.integers(1, 5), st.integers(1, 5)))
    values = data.draw(st.lists(st.floats(0.2, 5), min_size=1, max_size=min(m, n)))
    rng = np.random.default_rng(seed)
    manifold, k = any_model.manifold(m, n, len(values)), len(values)
    U, V = (np.linalg.qr(rng.standard_normal((size, k)))[0] for size in (m, n))
    x = any_model.point(U, np.array(values), V, rng)
    xi = manifold.random_tangent_vector(x)
    assert len(any_model.basis(x)) == manifold.dim
    assert any_model.norm(x, xi) == pytest.approx(min(manifold.dim, 1))
    assert_horizontal(any_model, x, xi)
    assert_on_manifold(manifold.retraction(x, xi))


def test_retraction_error_is_of_second_order(model):
    site = Site(model, *REGULAR["generic"])
    x, xi = site.point, site.tangent()

    def remainder(t):
        moved = model.matrix(site.manifold.retraction(x, t * xi))
        return np.linalg.norm(moved - model.matrix(x) - t * model.differential(x, xi))

    assert slope(remainder, 1e-4) == pytest.approx(2, abs=0.01)


def test_random_points_are_seeded_and_leave_numpy_alone(model):
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    manifold = model.manifold(6, 5, 2)
    first, second = manifold.random_point(), manifold.random_point()
    manifold.random_tangent_vector(first)
    assert_on_manifold(first)
    assert np.linalg.matrix_rank(model.matrix(first)) == 2
    assert_array_equal(flat(first), flat(model.manifold(6, 5, 2).random_point()))
    assert not np.allclose(model.matrix(first), model.matrix(second))
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


def test_manifolds_and_tangents_pickle(model):
    site = Site(model, *REGULAR["generic"])
    a = site.tangent()
    manifold, copy = pickle.loads(pickle.dumps((site.manifold, a)))
    assert isinstance(manifold, Manifold)
    assert manifold.norm(site.point, np.float64(2) * copy + copy) == pytest.approx(3)


@pytest.mark.parametrize("rank", [0, 7, 2.0, True, None])
def test_a_bad_rank_is_refused(model, rank):
    with pytest.raises(ValueError, match="rank must be an integer from 1 to"):
        model.manifold(6, 5, rank)
