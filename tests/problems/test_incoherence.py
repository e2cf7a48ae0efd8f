"""ScGrass's trimmed start and its penalty, against dense formulas."""

import numpy as np
import pytest
from geometries import dense
from numpy.testing import assert_allclose

import pymanopt_mc as mc
from pymanopt_mc.linalg.dense import gaussian, total_inner
from pymanopt_mc.problems.incoherence import Incoherence, trimmed_svd
from pymanopt_mc.problems.line import Line


def leverages(factor):
    return np.diag(factor @ np.linalg.pinv(factor)).real * len(factor) / factor.shape[1]


def test_the_start_leaves_out_rows_and_columns_with_twice_the_mean_count():
    data = mc.synthetic.low_rank(50, 40, 2, oversampling=2, skew=0.7).observations
    seen, A = np.isfinite(dense(data)), np.nan_to_num(dense(data))
    rows, columns = seen.sum(1) > 2 * len(data) / 50, seen.sum(0) > 2 * len(data) / 40
    assert rows.any()
    assert columns.any()
    A[rows], A[:, columns] = 0, 0
    U, s, Vt = np.linalg.svd(A)
    left, right = trimmed_svd(data._sampling, 2, np.random.default_rng(0))
    assert_allclose(left @ right.T, U[:, :2] * s[:2] @ Vt[:2], atol=1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_penalty_is_the_papers_and_has_its_slope(dtype):
    rng, penalty = np.random.default_rng(0), Incoherence(0.0, 2.0, 1.0)
    left, right, d_left, d_right = (gaussian(rng, (size, 2), dtype) for size in (12, 10) * 2)
    left[0], right[3] = 8 * left[0], 8 * right[3]

    def paper(t):
        x = np.concatenate([leverages(left + t * d_left), leverages(right + t * d_right)]) / 3
        return 2 * np.sum(np.exp((x[x > 1] - 1) ** 2) - 1)

    value, gradient = penalty.evaluate((left, right))
    assert value == pytest.approx(paper(0))
    assert value > 0
    slope = pytest.approx((paper(1e-6) - paper(-1e-6)) / 2e-6, rel=1e-6)
    assert total_inner(gradient, (d_left, d_right)) == slope
    assert penalty.line_gram(Line([left, d_left], right, d_right))[0, 1] == slope


def test_it_keeps_the_iterates_incoherent_from_a_spiked_start():
    instance = mc.synthetic.low_rank(100, 100, 2, oversampling=5)
    left, right = (F.copy() for F in instance.factors)
    left[0, 0], right[0, 0], seen = 1e3, 1e3, []
    mu = max(leverages(F).max() for F in instance.factors)
    fit = mc.complete(
        instance.observations,
        2,
        method="scgrass",
        initial=(left, right),
        coherence=mu,
        callback=lambda step: seen.extend(leverages(F).max() for F in step.point),
    )
    assert max(seen) < 1.5 * 3 * mu < leverages(left).max()
    assert instance.error(fit) < 1e-9
