"""Rubin's rules."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymanopt_mc as mc


def test_a_worked_example_with_barnard_and_rubins_degrees_of_freedom():
    # W = 1, B = 1 and m = 3, so T = 7/3, λ = 4/7 and Rubin's own ν is 2 / λ² = 49/8.
    # With 17 degrees of freedom in a complete table, the observed ones are 18/20 · 17 · 3/7.
    results = [SimpleNamespace(params=[x], bse=[1.0], df_resid=17) for x in (4.0, 5.0, 6.0)]
    freedom, error = 1 / (8 / 49 + 70 / 459), (7 / 3) ** 0.5
    low, high = stats.t.interval(0.95, freedom, 5, error)
    missing = (4 / 3 + 2 / (freedom + 3)) / (4 / 3 + 1)
    assert_allclose(mc.pool(results).iloc[0], [5, error, low, high, freedom, missing])
    assert mc.pool((x, 1.0) for x in (4, 5, 6)).degrees_of_freedom[0] == pytest.approx(49 / 8)


def test_terms_go_by_name_and_equal_results_lose_nothing():
    estimates, errors = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 0.2, "a": 0.1})
    pooled = mc.pool([(estimates, errors), (estimates[::-1], errors)])
    assert_allclose(pooled.loc["b"], [2, 0.2, 2 - 0.392, 2 + 0.392, np.inf, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("results", "message"),
    [
        ([(1, 1)], "at least two"),
        ([(1, 1), ([1, 2], [1, 1])], "fit the same model"),
        ([(1, 1), (np.nan, 1)], "result 1 has the estimate nan"),
        ([(1, -1), (1, 1)], "standard error -1"),
        ([([1, 2], 1), (1, 1)], "shapes"),
    ],
)
def test_bad_results_are_named(results, message):
    with pytest.raises(ValueError, match=message):
        mc.pool(results)
