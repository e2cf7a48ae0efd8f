"""Random problems have the properties that were asked for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymanopt_mc.synthetic import low_rank


def truth(instance):
    return instance.factors[0] @ instance.factors[1].T


def noise_of(instance):
    data = instance.observations
    return data.values - truth(instance)[data.rows, data.columns]


@pytest.mark.parametrize(
    ("m", "n", "oversampling", "count"), [(200, 300, 2, 2982), (30, 20, 1.5, 212), (5, 4, 3, 20)]
)
def test_entries_are_those_of_a_matrix_of_that_rank(m, n, oversampling, count):
    instance = low_rank(m, n, 3, oversampling=oversampling)
    assert (instance.observations.shape, len(instance.observations)) == ((m, n), count)
    assert np.linalg.matrix_rank(truth(instance)) == 3
    assert_allclose(noise_of(instance), 0, atol=1e-14)


def test_the_seed_decides():
    first, again, other = (low_rank(30, 20, 2, random_state=s).observations for s in (4, 4, 5))
    assert_array_equal(first.values, again.values)
    assert not np.array_equal(first.columns, other.columns)


def test_condition_spaces_the_singular_values_and_keeps_the_norm():
    s = np.linalg.svdvals(truth(low_rank(50, 40, 4, condition=1e6)))[:4]
    assert_allclose(s / s[0], [1, 1e-2, 1e-4, 1e-6], rtol=1e-8)
    assert_allclose(s @ s, 50 * 40 * 4)


def test_noise_is_relative_to_the_values():
    instance = low_rank(500, 500, 4, noise=0.1)
    clean = instance.observations.values - noise_of(instance)
    assert np.linalg.norm(noise_of(instance)) / np.linalg.norm(clean) == pytest.approx(0.1, 0.03)


def test_skew_gives_a_power_law():
    data = low_rank(50, 20_000, 1, oversampling=1, skew=0.5).observations
    counts = np.sort(np.bincount(data.rows))[::-1]
    assert np.polyfit(np.log(np.arange(1, 51)), np.log(counts), 1)[0] == pytest.approx(-0.5, 0.15)


def test_a_strong_skew_still_gives_all_entries():
    assert len(low_rank(200, 200, 2, skew=6).observations) == 3 * 2 * 398


@pytest.mark.parametrize("shape", [(300, 70), (70, 300), (9, 9)])
def test_every_line_gets_its_least_entries(shape):
    data = low_rank(*shape, 3, oversampling=1.5, skew=1, least_entries=5).observations
    for positions, size in zip((data.rows, data.columns), shape, strict=True):
        assert np.bincount(positions, minlength=size).min() >= 5


def test_error_is_the_relative_distance_on_all_cells():
    instance, rng = low_rank(30, 20, 2), np.random.default_rng(0)
    U, S, V = rng.random((30, 3)), rng.random((3, 3)), rng.random((20, 3))
    expected = np.linalg.norm(U @ S @ V.T - truth(instance)) / np.linalg.norm(truth(instance))
    assert_allclose([instance.error((U, S, V)), instance.error((U @ S, V))], expected)
    with pytest.raises(ValueError, match=r"shape \(20, 30\), not \(30, 20\)"):
        instance.error((V, U))
    with pytest.raises(ValueError, match="a pair of factors"):
        instance.error(U)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rank": 21}, "rank must be"),
        ({"m": 0}, "shape must be"),
        ({"oversampling": -1}, "oversampling must be"),
        ({"oversampling": 0}, "nothing is observed"),
        ({"condition": 0.5}, "condition must be at least 1"),
        ({"noise": np.nan}, "noise must be"),
        ({"skew": 500}, "skew must be"),
        ({"least_entries": 21}, "does not fit"),
        ({"least_entries": 15}, "needs more than the 288 entries"),
        ({"m": 10**6, "n": 10**6, "oversampling": 10**6}, "1,000,000,000,000 entries needs"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        low_rank(**{"m": 30, "n": 20, "rank": 2} | change)
