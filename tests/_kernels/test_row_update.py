"""The row update against dense solves, with and without the kernels."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymanopt_mc as mc
from pymanopt_mc.sampling import RowUpdate, Step, Transposed, blocks


def case(m, k, penalty, seed):
    """Entries, factors, the terms of the penalty, and each row's dense normal equations."""
    rng, n = np.random.default_rng(seed), 9
    A, W = rng.normal(size=(m, n)), rng.uniform(0.5, 2, (m, n)) * (rng.random((m, n)) < 0.6)
    W[0, 0] = 1.0
    i, j = np.nonzero(W)
    sampling = mc.Observations(i, j, A[i, j], (m, n), weights=W[i, j])._sampling
    G, H, mean = rng.normal(size=(m, k)), rng.normal(size=(n, k)), rng.normal(size=(m, k))
    ridge, root = rng.uniform(0.5, 2, k), rng.normal(size=(m, k, k))
    D = root @ root.mT * {"none": 0, "diagonal": np.eye(k), "whole": 1}[penalty]
    packed = D[:, *np.tril_indices(k)]
    given = {"none": None, "diagonal": blocks.diagonals(packed, k), "whole": packed}[penalty]
    gram = np.einsum("ij,ja,jb->iab", W, H, H)

    def solution(scale):
        right = (W * A) @ H + scale * ridge * mean
        return np.linalg.solve(gram + scale * (D + np.diag(ridge)), right[..., None])[..., 0]

    return sampling, (G, H), (ridge, mean, given), solution, np.sum(W * (G @ H.T - A) ** 2, axis=1)


cases = st.builds(
    case,
    st.integers(1, 11),
    st.integers(1, 6),
    st.sampled_from(["none", "diagonal", "whole"]),
    st.integers(0, 99),
)


@pytest.mark.parametrize("compiled", [False, True])
@settings(max_examples=30)
@given(cases, st.sampled_from([1.0, 1.4]), st.booleans())
def test_whole_blocks_step_towards_the_solution(compiled, drawn, relaxation, turned):
    sampling, (G, H), terms, solution, squares = drawn
    update = RowUpdate(sampling.gram_blocks(H, 0), *terms, compiled=compiled)
    if turned:
        new = Transposed(sampling).update_rows((H, G), 1, update, Step(relaxation))
    else:
        new = sampling.update_rows((G, H), 0, update, Step(relaxation))
    assert_allclose(new.rows, G + relaxation * (solution(1) - G), atol=1e-10)
    assert_allclose(new.squares, squares, atol=1e-10)


@pytest.mark.parametrize("compiled", [False, True])
@settings(max_examples=15)
@given(cases)
def test_blocks_that_are_too_large_only_slow_the_steps(compiled, drawn):
    sampling, (G, H), terms, solution, _ = drawn
    update = RowUpdate(1.3 * sampling.gram_blocks(H, 0), *terms, compiled=compiled)
    for _ in range(40):
        G, _, decrement = sampling.update_rows((G, H), 0, update, Step(scale=0.5))
    assert_allclose(G, solution(0.5), atol=1e-9)
    assert decrement < 1e-18


@settings(max_examples=30)
@given(cases)
def test_diagonals_reach_the_solution_in_a_step_for_each_component(drawn):
    sampling, (G, H), terms, solution, _ = drawn
    update = RowUpdate(sampling.gram_diagonals(H, 0), *terms)
    assert_allclose(
        sampling.update_rows((G, H), 0, update, Step(iterations=H.shape[1])).rows,
        solution(1),
        atol=1e-8,
    )
