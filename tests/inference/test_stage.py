"""The formulas of a stage, against dense ones."""

from itertools import islice

import autograd.numpy as np
import pytest
from autograd import grad
from numpy.testing import assert_allclose

import pymanopt_mc as mc
from pymanopt_mc.inference import covariances
from pymanopt_mc.inference.covariances import covariances_of, with_free_row_offset
from pymanopt_mc.inference.growth import propose
from pymanopt_mc.inference.stage import Stage
from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import Offsets
from pymanopt_mc.model.likelihood import Weighted
from pymanopt_mc.problems import starts
from pymanopt_mc.sampling import blocks

M, N, K = 14, 11, 4


@pytest.fixture(params=["blocks", "diagonals"])
def setting(request, monkeypatch):
    whole = request.param == "blocks"
    monkeypatch.setattr(tuning, "THICK", 100 * whole)
    monkeypatch.setattr(covariances, "_ROUNDS", 0)
    rng = np.random.default_rng(0)
    A, W = 2 + rng.normal(size=(M, N)), rng.uniform(0.5, 2, (M, N)) * (rng.random((M, N)) < 0.7)
    i, j = np.nonzero(W)
    sampling = mc.Observations(i, j, A[i, j], weights=W[i, j])._sampling
    components = rng.normal(size=(M, 2)), rng.normal(size=(N, 2))
    state = VariationalState.first(
        Weighted(sampling), Offsets(True, True), None, 2
    ).with_components(components)
    return A, W, state, whole, rng


def dense_covariances(W, other, tau, noise, whole):
    free = tau > 0
    covariances = np.zeros((len(W), K, K))
    for i, weights in enumerate(W):
        gram = (other.T * weights) @ other
        gram = gram if whole else np.diag(gram.diagonal())
        precision = gram[np.ix_(free, free)] / noise + np.diag(1 / tau[free])
        covariances[i][np.ix_(free, free)] = np.linalg.inv(precision)
    return covariances


def test_a_sweep_minimises_the_expected_squared_residual_plus_the_priors(setting):
    A, W, state, whole, _ = setting
    (G, H), (tau_G, tau_H), noise = state.factors, state.variances, state.noise
    C_G = dense_covariances(W, H, tau_G, noise, whole)
    C_H = dense_covariances(W.T, G, tau_H, noise, whole)
    stage = Stage.of(state)
    assert_allclose(blocks.unpack(stage.covariances[0], K), C_G, atol=1e-12)
    assert_allclose(blocks.unpack(stage.covariances[1], K), C_H, atol=1e-12)
    centre = np.array([0, H[:, 1].mean(), 0, 0])

    def dense_cost(G, H):
        doubt = np.einsum("ia,jab,ib->ij", G, C_H, G) + np.einsum("ja,iab,jb->ij", H, C_G, H)
        prior = np.sum(G[:, tau_G > 0] ** 2 / tau_G[tau_G > 0])
        prior += np.sum((H - centre)[:, tau_H > 0] ** 2 / tau_H[tau_H > 0])
        return (np.sum(W * ((G @ H.T - A) ** 2 + doubt)) + noise * prior) / 2

    # Each factor is at its minimum given the other: H given the old G, and G given the new H.
    start, new = (sweep.state for sweep in islice(stage.sweeps(), 2))
    assert start.squares == pytest.approx(np.sum(W * (G @ H.T - A) ** 2))
    new_G, new_H = new.factors
    assert new.squares == pytest.approx(np.sum(W * (new_G @ new_H.T - A) ** 2))
    assert_allclose(grad(dense_cost, 1)(G, new_H) * (tau_H > 0), 0, atol=1e-10)
    assert_allclose(grad(dense_cost, 0)(new_G, new_H) * (tau_G > 0), 0, atol=1e-10)
    assert (new_G[:, tau_G == 0] == 1).all()
    assert (new_H[:, tau_H == 0] == 1).all()


def test_revising_keeps_the_matrix_and_counts_the_hat_matrices_traces(setting):
    A, W, state, _, _ = setting
    (G, H), stage = state.factors, Stage.of(state)
    revised = stage.revised(state)
    assert_allclose(revised.factors[0] @ revised.factors[1].T, G @ H.T, atol=1e-12)
    C_G, C_H = (blocks.unpack(C, K) for C in stage.covariances)
    hat = np.einsum("ja,iab,jb->ij", H, C_G, H) + np.einsum("ia,jab,ib->ij", G, C_H, G)
    gamma = np.sum(W * hat) / state.noise
    gamma -= (gamma / (M + N)) ** 2
    assert revised.leverage == pytest.approx(gamma / np.count_nonzero(W))
    squares = np.sum(W * (G @ H.T - A) ** 2)
    assert revised.noise == pytest.approx(squares / (np.count_nonzero(W) - gamma))
    moments = (G.T @ G + C_G.sum(0))[2:, 2:] @ (H.T @ H + C_H.sum(0))[2:, 2:]
    products = (revised.variances[0] * revised.variances[1])[2:] * M * N
    assert_allclose(np.sort(products), np.sort(np.linalg.eigvals(moments)))


@pytest.mark.parametrize("share", [0.2, 0.6, 1.0])
def test_diagonal_covariances_match_the_whole_ones_on_average(share, monkeypatch):
    monkeypatch.setattr(tuning, "THICK", 0)
    rng, (m, n, k) = np.random.default_rng(0), (200, 300, 40)
    H, seen = np.linalg.qr(rng.normal(size=(n, k)))[0], rng.random((m, n)) < share
    sampling, tau = mc.as_observations(np.where(seen, 1.0, np.nan))._sampling, np.full(k, 15.0)
    state = VariationalState(Weighted(sampling), (np.ones((m, k)), H), (tau, tau), 1.0, Offsets())
    own, met = covariances_of(state, 0, seen @ H**2)
    whole = np.linalg.inv(np.einsum("ij,ja,jb->iab", seen, H, H) + np.diag(1 / tau))
    assert own.mean() == pytest.approx(whole.mean(0).trace() / k, rel=0.02)
    along_entries = np.einsum("ij,ja,iab,jb", seen, H, whole, H, optimize=True)
    assert np.sum(seen @ H**2 * met) == pytest.approx(along_entries, rel=0.02)


def test_a_freed_row_offset_leaves_the_matrix_as_it_was(monkeypatch):
    rng, (m, n, k) = np.random.default_rng(0), (1100, 30, 16)
    sampling = mc.as_observations(rng.normal(size=(m, n)))._sampling
    start = rng.normal(size=(m, k)), rng.normal(size=(n, k))
    state = VariationalState.first(Weighted(sampling), Offsets(True, True), start, k)
    assert with_free_row_offset(state) is state
    monkeypatch.setattr(starts, "_CHEAP_WORK", 0)
    freed = with_free_row_offset(state)
    assert (freed.offsets.width, freed.rank) == (1, k + 1)
    assert_allclose(freed.factors[0] @ freed.factors[1].T, start[0] @ start[1].T, atol=1e-10)
    assert [np.flatnonzero(tau == 0).tolist() for tau in freed.variances] == [[0], []]
    assert (freed.factors[0][:, 0] == 1).all()


@pytest.mark.parametrize("weight", [1e-4, 1, 1e4])
def test_proposals_count_the_components_above_the_noise(weight):
    rng = np.random.default_rng(0)
    i, j = np.nonzero(rng.random((300, 200)) < 0.3)
    signal = (rng.normal(size=(300, 3)) @ rng.normal(size=(3, 200)))[i, j]
    for size, expected in (0.0, (1, 0)), (0.4, (3, 3)):
        values, weights = size * signal + rng.normal(size=len(i)), np.full(len(i), weight)
        weighted = Weighted(mc.Observations(i, j, values, weights=weights)._sampling)
        state = VariationalState.first(weighted, Offsets(), None, 8)
        (left, _), significant, _ = propose(state, 8, rng)
        assert (left.shape[1], significant) == expected
