"""Any linear map in place of entries."""

from itertools import cycle

import numpy as np
import pymanopt
import pytest
import scipy.sparse
from geometries import FIVE, flat
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import pymanopt_mc as mc
from pymanopt_mc.linalg.dense import gaussian

M, N, K = 9, 8, 2
METHODS = "a-r3mc", "r3mc", "lrgeomcg", "scgrass", "riemsscrncg", "rtrmc", "subspace-iteration"


def sensing(dtype=float, gain=1.0, spoil=lambda values: values, count=150):
    rng = np.random.default_rng(0)
    A = gain * gaussian(rng, (count, M, N), dtype)
    X = gaussian(rng, (M, K), dtype) @ gaussian(rng, (K, N), dtype)

    def forward(left, right):
        return np.tensordot(A, left @ right.T)

    values = spoil(np.tensordot(A, X))
    return X, mc.Measurements((M, N), values, forward, lambda y: np.tensordot(y, A.conj(), 1))


FORMS = [lambda Z: Z, lambda Z: Z.toarray(), aslinearoperator, lambda Z: (Z.toarray(), np.eye(N))]


@pytest.mark.parametrize(("model", "form"), list(zip(FIVE, cycle(FORMS))))
def test_entries_as_measurements_give_the_cost_the_derivatives_and_the_step_of_entries(model, form):
    entries = mc.synthetic.low_rank(M, N, K, oversampling=2, noise=0.3).observations
    i, j = entries.rows, entries.columns
    data = mc.Measurements(
        (M, N),
        entries.values,
        lambda left, right: (left @ right.T)[i, j],
        lambda y: form(scipy.sparse.csr_array((y, (i, j)), (M, N))),
    )
    manifold = model.manifold(M, N, K)
    xi = manifold.random_tangent_vector(x := manifold.random_point())

    def numbers(problem):
        gradient = problem.riemannian_gradient(x)
        step, _ = mc.ExactLineSearcher(problem).search(None, manifold, x, -gradient, 0.0, -1.0)
        return [problem.cost(x), step, *flat(gradient), *flat(problem.riemannian_hessian(x, xi))]

    found, expected = (numbers(mc.CompletionProblem(manifold, each)) for each in (data, entries))
    assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    ("method", "kind"),
    list(zip([*METHODS, "auto", mc.FixedRankTwoFactor], cycle([(complex, 1e4), (float, 1e-4)]))),
)
def test_every_method_recovers_the_matrix_at_any_gain(method, kind):
    X, data = sensing(*kind)
    assert_allclose(mc.complete(data, K, method=method).to_dense(), X, atol=1e-8)


def test_the_spectral_start_is_near_and_pymanopts_optimizer_goes_on_from_it():
    X, data = sensing(count=600)
    problem = mc.CompletionProblem(mc.FixedRankSubmanifold(M, N, K), data)
    start = problem.initial_point()
    assert np.linalg.norm(problem.completion(start).to_dense() - X) < 0.4 * np.linalg.norm(X)
    point = pymanopt.optimizers.TrustRegions(verbosity=0).run(problem, initial_point=start).point
    assert problem.completion(point).rmse(data) < 1e-6


def test_a_real_matrix_from_its_complex_fourier_coefficients():
    X, kept = sensing()[0], np.random.default_rng(0).random((M, N)) < 0.7

    def adjoint(y):
        spectrum = np.zeros((M, N), complex)
        spectrum[kept] = y
        return np.fft.ifft2(spectrum, norm="forward").real

    data = mc.Measurements(
        (M, N), np.fft.fft2(X)[kept], lambda L, R: np.fft.fft2(L @ R.T)[kept], adjoint
    )
    found = mc.complete(data, K, method="a-r3mc").to_dense()
    assert found.dtype == float
    assert_allclose(found, X, atol=1e-8)


def test_missing_and_wrong_values_with_a_robust_loss_and_validation():
    def spoil(values):
        values[:20], values[20:30] = np.nan, values[20:30] + 100
        return values

    X, data = sensing(spoil=spoil, count=250)
    assert len(data) == 230
    fit = mc.complete(data, K, method="a-r3mc", loss="absolute", validation=0.1)
    assert_allclose(fit.to_dense(), X, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"adjoint": lambda y: 2 * y.reshape(2, 3)}, "not the adjoint"),
        ({"adjoint": lambda y: y.reshape(3, 2)}, r"adjoint.*shape \(2, 3\)"),
        ({"forward": lambda L, R: (L @ R.T).ravel() ** 2}, "must be linear"),
        ({"forward": lambda L, R: L @ R.T}, r"forward must return.*\(6,\)"),
        ({"forward": lambda L, R: 1j * (L @ R.T).ravel()}, "must be complex too"),
        ({"values": [1, 2, np.inf, 4, 5, 6]}, "value 2"),
        ({"values": np.ones((2, 3))}, "must be a vector"),
        ({"values": [np.nan] * 6}, "nothing is observed"),
    ],
)
def test_a_map_or_values_that_do_not_fit_are_refused(change, message):
    right = {
        "values": np.ones(6),
        "forward": lambda L, R: (L @ R.T).ravel(),
        "adjoint": lambda y: y.reshape(2, 3),
    }
    with pytest.raises(ValueError, match=message):
        mc.Measurements((2, 3), **right | change)
