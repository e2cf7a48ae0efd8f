"""The series' linear algebra against dense Gaussian formulas."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, fractional_matrix_power

from pymanopt_mc.model.series import adapt
from pymanopt_mc.model.series.conditional import Conditional, Panel
from pymanopt_mc.model.series.process import Basis, Whitening
from pymanopt_mc.model.series.seasons import find_seasons
from pymanopt_mc.model.series.smoother import Smoother, frequencies, spectrum

V, U, T = 2, 3, 12
COSINES = np.cos(np.pi * np.outer(np.arange(T), np.arange(T) + 0.5) / T) * np.sqrt(2 / T)
COSINES[0] /= np.sqrt(2)


def conditioned(K, y, doubt):
    """The mean and covariance of N(0, K), given y with these variances of its errors."""
    at = np.isfinite(doubt)
    gain = K[:, at] @ np.linalg.inv(K[np.ix_(at, at)] + np.diag(doubt[at]))
    return gain @ y[at], K - gain @ K[at]


@pytest.mark.parametrize("shape", np.log([(0.01, 0.05, 0.1), (1e-3, 100, 3), (1, 1, 30)]))
def test_the_banded_smoother_is_the_gaussian_of_its_spectrum(shape):
    rng = np.random.default_rng(0)
    doubt = rng.choice([0, 0, 0.5, np.inf], (U, T))
    Y, vectors = rng.normal(size=(2, U, T))
    smoother = Smoother(shape, doubt)
    K = COSINES.T * spectrum(shape, frequencies(T)) @ COSINES
    squares, determinants = smoother.evidence(Y)
    for u in range(U):
        covariance, at = conditioned(K, Y[u], doubt[u])[1], np.isfinite(doubt[u])
        assert_allclose(smoother.variances()[u], np.diag(covariance), atol=1e-8)
        assert_allclose(smoother.covariance(vectors, 1.0)[u], covariance @ vectors[u], atol=1e-8)
        # A free level leaves the likelihood of the differences.
        D = np.diff(np.eye(at.sum()), axis=0)
        own, changes = (
            D @ (K + np.diag(np.where(at, doubt[u], 0)))[np.ix_(at, at)] @ D.T,
            D @ Y[u, at],
        )
        assert_allclose(squares[u], changes @ np.linalg.solve(own, changes))
        assert_allclose(determinants[u], np.linalg.slogdet(own)[1])


def example(rng, weighted):
    """A process with every part, a panel, and the covariance of its cells in full."""
    cells = np.where(rng.random((V, U, T)) < 0.3, np.nan, rng.normal(size=(V, U, T)).cumsum(-1))
    cells[0, 1] = np.nan
    panel = Panel.of(cells, weighted * rng.choice([0.0, 2.0], cells.shape))
    factor = np.linalg.qr(COSINES[1:].T @ rng.normal(size=(V, T - 1, 1)))[0].mT
    process = replace(
        adapt.first_process(panel, np.full((V, U), 1e-3), True),
        seasons=np.array([0.25]),
        strength=rng.random((V, U, 3)),
        factors=factor,
        spikes=np.full((V, 1), 5.0),
        level=np.array([[1.0, 4.0], [-2.0, 9.0]]),
        edges=np.array([0.0, 0.2]),
        correlations=np.array([[[1, r], [r, 1]] for r in (0.3, 0.9, -0.5)]),
    )
    whitening, roots = Whitening(process, basis := Basis(T, process.seasons)), []
    for v, u in np.ndindex(V, U):
        sizes, E = np.sqrt(whitening.spectra[v, u]), factor[v] @ COSINES.T
        G = basis.regressors / sizes
        G *= np.sqrt(T * process.strength[v, u] / np.sum(G**2, axis=1))[:, None]
        trends, shared = (fractional_matrix_power(np.eye(T) + A.T @ A, 0.5) for A in (G, 2 * E))
        roots.append(COSINES.T * sizes @ trends @ shared)
    bands = np.searchsorted([1e-9, 0.2], frequencies(T), "right")
    mixed = np.einsum("kvw,ux,kl->vukwxl", process.correlations[bands], np.eye(U), np.eye(T))
    root = block_diag(*roots).real
    return Conditional(whitening, panel), root @ mixed.reshape(root.shape) @ root.T


@pytest.mark.parametrize("weighted", [False, True])
def test_fills_draws_and_variances_are_those_of_the_dense_gaussian(weighted):
    conditional, K = example(rng := np.random.default_rng(1), weighted)
    panel, whitening = conditional.panel, conditional.whitening
    offsets = (panel.centres - whitening.process.level[:, :1])[..., None]
    doubt = panel.doubt / whitening.diagonal()[..., None]
    mean, covariance = conditioned(K, (panel.values + offsets).ravel(), doubt.ravel())
    X = np.zeros((1501, V, U, T))
    X[0] = panel.values
    assert conditional.solve(X, rng, (1e-9, 1e-3), 200)
    assert_allclose((X[0] + offsets).ravel(), mean, atol=1e-6)
    free = panel.doubt.ravel() > 0
    errors, std = X[1:].reshape(1500, -1)[:, free], np.sqrt(np.diag(covariance)[free])
    drawn = errors.T @ errors / 1500
    assert (
        np.abs((drawn - covariance[np.ix_(free, free)]) / np.outer(std, std)).max() < 0.13
    )  # 4 standard errors
    assert_allclose(np.sqrt(conditional.variances(X[1:]).ravel()[free]), std, rtol=0.075)


def test_seasons_are_found_with_their_harmonics_and_noise_has_none():
    rng, t = np.random.default_rng(0), np.arange(600)
    noise = rng.normal(size=(3, 1, 600))
    assert not len(find_seasons(noise, [7]))
    found = find_seasons(noise + 3 * (t % 10 < 2) + np.sin(2 * np.pi * t / 17.3))
    assert_allclose(np.sort(1 / found)[-4:], [10 / 3, 5, 10, 17.3], rtol=2e-3)
