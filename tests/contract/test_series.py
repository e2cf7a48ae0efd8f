"""Panels and logs: units, time, seasons, draws and later steps."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.model.series import em

pytestmark = pytest.mark.filterwarnings("error::pymanopt_mc.DataWarning")
XY = ["x", "y"]


def rms(errors):
    return np.sqrt(np.mean(np.square(np.asarray(errors, float))))


def masked(truth, columns, seed=1, fraction=0.2):
    hidden = np.random.default_rng(seed).random((len(truth), len(columns))) < fraction
    return truth.assign(**truth[columns].mask(hidden)), hidden


def panel(units=25, steps=12, seed=0):
    """Walks around each unit's level, with a shock that all units share each year."""
    rng = np.random.default_rng(seed)
    paths = 5 * rng.normal(size=(units, 1, 2)) + 0.2 * rng.normal(size=(units, steps, 2)).cumsum(1)
    table = pd.DataFrame((paths + rng.normal(size=(steps, 2))).reshape(-1, 2), columns=XY)
    firms, years = np.divmod(np.arange(units * steps), steps)
    return table.assign(firm=100 + 7 * firms, year=1990 + years)


def log(steps=300, seed=0):
    """Two sensors with a common walk and a season of 11 steps."""
    rng = np.random.default_rng(seed)
    shared = 0.3 * rng.normal(size=(steps, 1)).cumsum(0) + 3 * (np.arange(steps)[:, None] % 11 < 3)
    dates = pd.date_range("2021-03-01", periods=steps, freq="h")
    return pd.DataFrame(shared * [1, -2] + 0.1 * rng.normal(size=(steps, 2)), dates, XY)


def wide(m=60, n=30, seed=0):
    rng = np.random.default_rng(seed)
    paths = 0.05 * rng.normal(size=(m, n)).cumsum(1) + rng.normal(size=(m, 1))
    paths += rng.normal(1, 0.5, (m, 1)) * 0.2 * rng.normal(size=n).cumsum()
    return pd.DataFrame(10 + paths, columns=range(1990, 1990 + n))


@pytest.mark.parametrize("form", ["index", "shuffled text"])
def test_a_stacked_panel_beats_interpolation_within_its_units(form):
    data, hidden = masked(truth := panel(), XY)
    line = data.groupby("firm")[XY].transform(lambda x: x.interpolate(limit_direction="both"))
    given = {
        "index": data.set_index(["firm", "year"]),
        "shuffled text": data.assign(firm="f" + data.firm.astype(str)).sample(
            frac=1, random_state=0
        ),
    }[form]
    completion = mc.complete(given)
    assert "ordered rows by 'year', 25 units by 'firm'" in repr(completion)
    filled = completion.fill(given)[XY]
    errors = filled.loc[data.index] - truth[XY] if form != "index" else filled - truth[XY].values
    assert rms(errors.to_numpy()[hidden]) < 0.3 * rms((line - truth[XY]).to_numpy()[hidden])


def test_constants_stay_with_their_unit_and_an_id_is_no_measurement():
    truth = panel(20, 6)
    truth = truth.assign(size=truth.firm % 11 * 1.5, kind=np.array(list("abc"))[truth.firm % 3])
    data, _ = masked(truth, [*XY, "size", "kind"])
    data.loc[data.firm == 100, ["size", "kind"]] = np.nan
    completion, known = mc.complete(data, unit="firm", time=None), data.firm > 100
    for table in completion.fill(data), *completion.draws(data, 3):
        assert (table.groupby("firm")[["size", "kind"]].nunique() == 1).all(axis=None)
        assert table.loc[known, ["size", "kind"]].equals(truth.loc[known, ["size", "kind"]])
    renamed = data.assign(firm=data.firm**2 % 1009)
    again = mc.complete(renamed, unit="firm", time=None).fill(renamed)
    assert_allclose(again[XY], completion.fill(data)[XY])


def test_outages_keep_the_season_and_follow_the_other_sensor():
    data = (truth := log()).copy()
    data.iloc[40:51], data.iloc[150:230, 0] = np.nan, np.nan
    errors = (completion := mc.complete(data)).fill(data) - truth
    assert "seasons of 11 steps" in repr(completion)
    assert rms(errors.x[40:51]) < 0.7  # the season's deviation is 1.3
    assert rms(errors.x[150:230]) < 0.2  # the noise alone gives 0.11


def test_a_series_that_lacks_most_of_its_record_follows_the_others():
    rng = np.random.default_rng(0)
    walk = rng.normal(size=(400, 1)).cumsum(0) * rng.normal(1, 0.3, 8)
    truth = pd.DataFrame(walk + 0.2 * rng.normal(size=(400, 8)), log(400).index)
    truth[7] = 1.0 * (np.arange(400) < 200)  # it does not move where the series is given
    data = truth.copy()
    data.iloc[:300, 0] = np.nan
    completion = mc.complete(data)
    mean, std = completion.predict(data.index[:300], 0, return_std=True)
    errors = mean - truth.iloc[:300, 0]
    X, y = np.c_[np.ones(400), truth.iloc[:, 1:7]], truth[0].to_numpy()
    assert rms(errors) < 1.5 * rms(X[:300] @ np.linalg.lstsq(X[300:], y[300:])[0] - y[:300])
    assert 0.6 < rms(errors / std) < 1.5
    drawn = np.array([each.iloc[:300, 0] for each in completion.draws(data, 10)])
    assert 0.8 < rms((drawn - mean) / std) < 1.2


def test_sales_at_odd_moments_are_no_series():
    rng = np.random.default_rng(0)
    moments = pd.Timestamp("2020") + pd.to_timedelta(np.sort(rng.integers(0, 9000, 150)), "h")
    sales = pd.DataFrame(rng.normal(size=(150, 3)), columns=[*XY, "z"])
    sales = sales.assign(when=moments, season=moments.quarter, shop=rng.choice(list("abc"), 150))
    assert "ordered" not in repr(mc.complete(masked(sales, XY)[0], clusters=1))


def test_rounds_that_do_not_settle_are_reported(monkeypatch):
    monkeypatch.setattr(em, "_MOST_ROUNDS", 1)
    with pytest.warns(mc.ConvergenceWarning) as caught:
        assert not mc.complete(wide(8, 12).mask(np.eye(8, 12) > 0)).converged
    assert "did not settle" in str(caught[0].message)


def test_time_may_be_in_two_columns_of_text_with_flaws():
    data, hidden = masked(truth := log(150), XY)
    expected = rms((mc.complete(data).fill(data) - truth).to_numpy()[hidden])
    text = data.assign(day=data.index.strftime("%d.%m.%Y"), at=data.index.strftime("%H:%M"))
    text.iloc[70, 3] = None
    rows = np.r_[0:100, 99, 110:150][::-1]
    text = text.iloc[rows].reset_index(drop=True)
    errors = mc.complete(text).fill(text)[XY].to_numpy() - truth.to_numpy()[rows]
    assert rms(errors[hidden[rows]]) < 1.2 * expected


def test_draws_are_centred_and_joint_and_the_seed_changes_no_fill():
    data = (truth := wide()).copy()
    data.iloc[:20, -10:] = np.nan
    completion = mc.complete(data)
    assert_array_equal(completion.to_dense(), mc.complete(data, random_state=5).to_dense())
    averages = np.array([each.iloc[:20, -10:].mean(axis=1) for each in completion.draws(data, 100)])
    filled, actual = (x.iloc[:20, -10:].mean(axis=1) for x in (completion.fill(data), truth))
    assert np.abs((averages.mean(0) - filled) / averages.std(0)).max() < 0.4
    assert 0.6 < rms((filled - actual) / averages.std(0)) < 1.5


def test_later_steps_and_new_units_use_the_earlier_ones():
    truth = panel()
    is_new = (truth.year > 1999) | (truth.firm == 100)
    completion, new = mc.complete(truth[~is_new]), truth[is_new].copy()
    new.loc[hidden := (new.firm % 3 == 0) | ((new.firm == 100) & (new.year == 1995)), XY] = np.nan
    later = pickle.loads(pickle.dumps(completion)).fold_in(new)
    assert rms((later.fill(new) - truth[is_new]).loc[hidden, XY]) < 0.45  # a year's shock is 1
    assert rms((later.draws(new, 1)[0] - truth[is_new]).loc[hidden, XY]) < 0.8


def test_new_rows_and_years_of_a_wide_panel(tmp_path):
    hidden = np.random.default_rng(1).random((60, 30)) < 0.2
    data = (truth := wide()).mask(hidden)
    mc.complete(data.iloc[:50, :28]).save(tmp_path / "model.npz")
    completion, rows, years = (
        mc.load(tmp_path / "model.npz"),
        data.iloc[50:, :28],
        data.iloc[:50, 28:],
    )
    together = completion.fold_in(rows).fill(rows)
    assert rms((together - truth.iloc[50:, :28]).to_numpy()[hidden[50:, :28]]) < 0.06
    assert_allclose(completion.fold_in(rows[:1]).fill(rows[:1]), together[:1], atol=0.005)
    later = completion.fold_in(years, axis="columns").fill(years)
    assert rms((later - truth.iloc[:50, 28:]).to_numpy()[hidden[:50, 28:]]) < 0.1


def test_slipped_decimal_points_are_found_but_a_large_unit_and_a_shared_shock_are_kept():
    data = wide()
    data.iloc[7] *= 1000
    data[2005] *= 0.1
    data.iloc[[3, 20, 41], [0, 9, 29]] *= np.diag([9, -0.9, 9]) + 1
    with pytest.warns(mc.DataWarning, match="left out 3 cells"):
        outliers = mc.complete(data).outliers
    assert_array_equal([outliers.rows, outliers.columns], [[3, 20, 41], [0, 9, 29]])


def test_cells_of_low_weight_count_for_less():
    rng, truth = np.random.default_rng(0), wide()
    i, j = np.nonzero(rng.random(truth.shape) < 0.8)
    poor = rng.random(len(i)) < 0.3
    values, errors = truth.to_numpy()[i, j] + poor * rng.normal(size=len(i)), []
    for weights in None, np.where(poor, 1e-3, 1):
        data = mc.Observations(i, j, values, weights=weights, column_labels=truth.columns)
        errors.append(rms(mc.complete(data, robust=False).to_dense() - truth))
    assert errors[1] < 0.4 * errors[0]


def test_an_exact_low_rank_stays_exact_under_years():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(80, 2)) @ rng.normal(size=(2, 30)).cumsum(axis=1)
    data = pd.DataFrame(truth, columns=range(1990, 2020)).mask(rng.random(truth.shape) < 0.2)
    assert_allclose(mc.complete(data).fill(data), truth, atol=1e-6)


def test_the_run_is_watched_and_can_be_stopped():
    data, seen = wide().mask(np.eye(60, 30) > 0), []
    with pytest.warns(mc.ConvergenceWarning):
        completion = mc.complete(data, callback=lambda x: seen.append(x.point) or len(seen) == 2)
    assert (completion.stop_reason, len(seen)) == ("callback", 2)
    assert rms(completion.fill(data) - wide()) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "state"}, "unit='state' is neither a column"),
        ({"unit": ["firm"]}, "unit must be"),
        ({"time": "name"}, "time='name' holds no times"),
        ({"time": "year", "ordered": False}, "ordered=False cannot go together with time"),
    ],
)
def test_a_wrong_option_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mc.complete(panel(4, 5).assign(name=list("abcde") * 4), **options)


@settings(max_examples=5, derandomize=True, deadline=None)
@given(
    st.integers(1, 7),
    st.integers(3, 9),
    st.sampled_from([0.1, 0.5, 0.8]),
    st.sampled_from([1e-8, 1.0, 1e8]),
    st.sampled_from(["year", None]),
    st.integers(0, 999),
)
def test_any_panel_gets_finite_fills_and_draws(units, steps, fraction, scale, time, seed):
    truth = panel(units, steps, seed).assign(same=3.0, rare=lambda x: 1.0 * (x.x > 5))
    truth = truth.assign(x=truth.x * scale, y=np.exp(truth.y), none=np.nan)
    data = masked(truth, [*XY, "same", "rare", "firm", "year"], seed, fraction)[0]
    data.iloc[:2] = truth.iloc[:2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.DataWarning)
        completion = mc.complete(data, unit="firm", time=time)
        for model in completion, pickle.loads(pickle.dumps(completion.fold_in(data))):
            for table in model.fill(data), *model.draws(data, 1):
                assert np.isfinite(table).all(axis=None)
                assert table.mask(data.isna()).equals(data)
