"""Reading times, and placing them on a grid."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from pymanopt_mc.model.series.grid import deduced, place
from pymanopt_mc.model.series.times import read_times

MONTHS = pd.date_range("1958-01-01", periods=180, freq="MS")
HOURS = pd.date_range("2021-01-05", periods=300, freq="h")


@pytest.mark.parametrize(
    ("moments", "form"),
    [
        *((MONTHS, form) for form in ("%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%b %Y", "%b-%y")),
        *((MONTHS, form) for form in ("%YM%m", "%Y-%m", "%Y%m", "%Y%m%d", "%B %d, %Y", "%d%b%Y")),
        *((HOURS, form) for form in ("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%M:%SZ")),
        (pd.date_range("2019-12-30", periods=120, freq="7D"), "%G-W%V"),
    ],
)
def test_text_gives_the_dates_that_it_was_written_from(moments, form):
    times = read_times(moments.strftime(form).to_numpy(object))
    assert_allclose(times.values, (moments - pd.Timestamp(0)) / pd.Timedelta(days=1))
    assert not times.ambiguous


def test_zones_centuries_and_doubt():
    local = pd.date_range("2021-10-30", periods=60, freq="h", tz="Europe/Berlin")
    assert_allclose(np.diff(read_times(local.astype(str).to_numpy(object)).values), 1 / 24)
    assert_array_equal(read_times(np.arange(90, 110) % 100).values, np.arange(1990, 2010))
    assert read_times(np.array(["1/2/2000", "2/1/2000"], object)).ambiguous
    assert read_times(np.array(["ant", "bee", "3 flies"], object)) is None


def test_months_holes_and_twins_get_their_steps():
    steps = np.r_[0:40, 39, 43:90, 300:320]
    days = (pd.date_range("1990", periods=320, freq="MS")[steps] - pd.Timestamp(0)).days
    times = days.to_numpy(float) + 1e-5 * (np.arange(len(steps)) == 40)
    assert_array_equal(place(np.zeros(len(steps), int), times, 3).steps, steps)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 300), st.integers(1, 40), st.booleans())
def test_a_grid_is_small_and_keeps_each_units_order(seed, m, count, timed):
    rng = np.random.default_rng(seed)
    units, times = rng.zipf(1.5, m) % count, np.exp(rng.normal(size=m) * rng.choice([0.1, 9]))
    grid = place(units, times if timed else None, 1000)
    assert np.prod(grid.shape) <= 12 * m + 40
    for unit in np.unique(grid.units):
        at = grid.units == unit
        assert len(set(units[at])) == 1
        moves = np.diff(grid.steps[at][np.argsort(times[at])] if timed else grid.steps[at])
        assert (moves >= (not timed)).all()


def test_the_order_of_the_rows_shows_missing_units_and_times():
    units, times = np.repeat([0, 1, 2], 5), np.tile(np.arange(2000.0, 2005), 3)
    rows = np.arange(15)
    lacking = np.where(np.isin(rows, [2, 4, 5]), -1, units), np.where(rows % 7, times, np.nan)
    assert_array_equal(deduced(*lacking), (units, times))
    shuffled = np.random.default_rng(0).permutation(15)
    assert_array_equal(deduced(*(x[shuffled] for x in lacking)), [x[shuffled] for x in lacking])
