"""Extremes, skew, zeros, limits and many levels, as real tables have them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymanopt_mc as mc

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*empty row")


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def related(m, n, noise=0.5):
    rng = np.random.default_rng(3)
    return rng, rng.normal(size=(m, 1)) + noise * rng.normal(size=(m, n)), rng.random((m, n)) < 0.15


def test_slipped_decimal_points_are_named_and_long_tails_are_kept():
    _, z, hidden = related(300, 5)
    truth = np.c_[np.exp(1.5 * z[:, :3]), 50 + 5 * z[:, 3:]]
    table = pd.DataFrame(truth, columns=list("abcde")).mask(hidden)
    filled = mc.complete(table).fill(table).to_numpy()
    assert filled[:, :3][hidden[:, :3]].mean() > 0.7 * truth[:, :3][hidden[:, :3]].mean()
    table.loc[7, "d"], table.loc[20, "e"] = truth[7, 3] * 10, truth[20, 4] / 10
    with pytest.warns(mc.DataWarning, match=r"2 cells .* in row 7, column 'd', .* in row 20"):
        model = mc.complete(table)
    for found in model.outliers, model.fold_in(table).outliers:
        assert found.values.tolist() == [table.d[7], table.e[20]]
    assert model.predict(7, "d") == pytest.approx(truth[7, 3], abs=8)


def test_an_extreme_that_its_group_confirms_is_real():
    rng, z, hidden = related(300, 4)
    group = rng.permutation(300) % 30
    truth = pd.DataFrame(z + rng.normal(size=(30, 4))[group], columns=list("abcd"))
    truth["a"] += 60 * (group == 0)
    hidden[np.flatnonzero(group == 0)[:2], 0] = True
    table = truth.mask(hidden).assign(group=[f"g{k}" for k in group])
    assert mc.complete(table).fill(table).a[group == 0].min() > 40


def test_a_cell_of_1e300_changes_nothing_else():
    _, z, hidden = related(60, 4)
    table = pd.DataFrame(z).mask(hidden).assign(side=np.where(z[:, 0] > 0, "up", "down"))
    table.iloc[5, 1] = np.nan
    plain = mc.complete(table).to_dense()
    table.iloc[5, 1] = 1e300
    with pytest.warns(mc.DataWarning, match="1e\\+300 in row 5"):
        assert_allclose(mc.complete(table).to_dense(), plain)


def test_a_column_in_other_units_hardly_moves_the_other_fills():
    _, z, hidden = related(80, 4)
    table, units = np.where(hidden, np.nan, np.c_[np.exp(z[:, :2]), z[:, 2:]]), [1, 2.54, 1, 1]
    first, second = (mc.complete(each).fill(each) for each in (table, table * units))
    # Only the linear part, which may fit all columns in one unit, can tell the difference.
    assert np.abs((second / units - first) / first.std(axis=0)).max() < 0.1


def test_draws_look_like_their_column():
    _, z, hidden = related(400, 4, 0.4)
    truth = np.c_[np.round(10 * np.maximum(z[:, :2] - 0.5, 0) ** 2, 1), np.exp(1.5 * z[:, 2:])]
    table = np.where(hidden, np.nan, truth)
    drawn = np.array(mc.complete(table).draws(table, 4))
    dry = [np.mean(x[..., :2][..., hidden[:, :2]] == 0) for x in (drawn, truth)]
    assert dry[0] == pytest.approx(dry[1], abs=0.08)
    assert (drawn[..., 2:] > 0).all()
    assert (drawn.max(axis=(0, 1)) < 1.6 * truth.max(axis=0)).all()


@pytest.mark.parametrize("rank", [None, 1])
def test_a_bound_cuts_off_the_distribution(rank):
    _, truth, hidden = related(200, 4)
    table = np.where(hidden, np.nan, truth)
    model = mc.complete(table, rank, bounds=(-1, 1))
    drawn = np.array(model.draws(table, 3))[:, hidden]
    assert 0.98 < np.abs(drawn).max() < 1


def test_censored_gaps_beat_half_the_limit():
    _, z, _ = related(200, 6)
    truth, limit = np.exp(z), 0.6
    hidden = (truth < limit) & (np.arange(6) < 3)
    table = np.where(hidden, np.nan, truth)
    model = mc.complete(table, censored=dict.fromkeys(range(3), limit))
    errors = np.log(model.fill(table) / truth)[hidden]
    assert rms(errors) < 0.8 * rms(np.log(limit / 2 / truth[hidden]))
    assert abs(errors.mean()) < 0.15
    drawn = np.log(np.array(model.draws(table, 4))[:, hidden])
    assert drawn.max() < np.log(limit)
    assert drawn.std() == pytest.approx(z[hidden].std(), rel=0.25)
    assert (mc.complete(table, censored="least").fill(table) < np.nanmin(table, 0))[hidden].all()


def test_a_category_of_many_levels_is_used_and_filled():
    rng = np.random.default_rng(0)
    level = rng.permutation(750) % 150
    truth = pd.DataFrame(rng.normal(size=(150, 3))[level] + 0.03 * rng.normal(size=(750, 3)))
    truth["district"] = [f"D{k}" for k in level]
    hidden = rng.random(truth.shape) < 0.05
    filled = mc.complete(table := truth.mask(hidden)).fill(table)
    assert (filled.district == truth.district)[hidden[:, 3]].mean() > 0.8
    assert rms((filled[[0, 1, 2]] - truth[[0, 1, 2]]).to_numpy()[hidden[:, :3]]) < 0.45


@pytest.mark.parametrize("options", [{}, {"clusters": False}])
def test_rows_in_units_of_their_own_are_each_filled_in_theirs(options):
    rng, z, hidden = related(120, 10, noise=0.2)
    units = rng.choice([-1, 1, 1], (120, 1)) * 10.0 ** rng.integers(0, 10, (120, 1))
    truth = units * (1 + 0.2 * z * rng.normal(size=10))
    table = np.where(hidden, np.nan, truth)
    means = rms(((np.nanmean(table, axis=1, keepdims=True) - truth) / units)[hidden])
    model = mc.complete(table[:100, :9], **options)
    parts = [
        (model, np.s_[:100, :9]),
        (model.fold_in(table[100:, :9]), np.s_[100:, :9]),
        (model.fold_in(table[:100, 9:], axis="columns"), np.s_[:100, 9:]),
    ]
    for own, at in parts:
        assert rms(((own.to_dense() - truth[at]) / units[at[0]])[hidden[at]]) < 0.6 * means
    assert_allclose(np.matmul(model.factors[0], model.factors[1].T), model.to_dense())
    empty = model.fold_in(np.full((1, 9), np.nan)).predict(0, 0, return_std=True)[1]
    assert empty == pytest.approx(truth[:100, 0].std(), rel=0.5)


def test_a_repeated_column_does_not_make_a_table_exact():
    _, z, hidden = related(36, 4)
    late = 1.0 * (z[:, 0] > 0)
    table = np.where(hidden, np.nan, np.c_[10 * z[:, 1], 5 * z[:, 2], late, late])
    assert "trees" in repr(mc.complete(table))


def test_a_few_rows_of_raw_intensities_are_filled_on_the_logarithmic_scale():
    rng, z, hidden = related(16, 120, noise=0.3)
    logs = rng.normal(15, 2, 120) + 0.5 * z * rng.normal(size=120)
    table = np.where(hidden, np.nan, np.exp(logs))
    errors = np.log(mc.complete(table).fill(table)) - logs
    assert rms(errors[hidden]) < 0.6 * rms((logs.mean(axis=0) - logs)[hidden])


@pytest.mark.parametrize("weighted", [False, True])
def test_columns_that_an_exact_fit_cannot_predict_keep_wide_intervals(weighted):
    rng = np.random.default_rng(0)
    truth = np.c_[rng.integers(1, 9, 70), rng.integers(1980, 2000, 70), np.ones(70)]
    seen = rng.random(truth.shape) < 0.7
    weights = rng.uniform(1, 2, seen.sum()) if weighted else None
    model = mc.complete(mc.Observations(*np.nonzero(seen), truth[seen], (70, 3), weights=weights))
    i, j = np.nonzero(~seen[:, :2])
    mean, std = model.predict(i, j, return_std=True)
    assert np.mean(np.abs(mean - truth[i, j]) < 1.645 * std) > 0.8
