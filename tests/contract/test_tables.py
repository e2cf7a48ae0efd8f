"""Tables with every kind of column, clusters, an ordered axis, and multiple imputation."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pymanopt_mc as mc
from pymanopt_mc.sklearn import LowRankImputer

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*empty rows", "ignore:the gaps in")


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def survey(m, rng):
    kind, size = rng.integers(3, size=m), rng.normal(size=m)
    grades = np.array(["low", "mid", "high"])
    return pd.DataFrame(
        {
            "name": pd.array([f"person {i}" for i in range(m)], "string"),
            "kind": np.array(["ant", "bee", "cat"])[kind],
            "height": 3.0 * (kind == 1) + size + 0.2 * rng.normal(size=m),
            "width": 4.0 * (kind == 2) - size + 0.2 * rng.normal(size=m),
            "income": np.exp(1.2 * size + 0.3 * rng.normal(size=m)),
            "tall": pd.array(size + 0.2 * rng.normal(size=m) > 0, "boolean"),
            "grade": pd.Categorical(grades[np.digitize(size, [-0.5, 0.5])], grades, ordered=True),
            "visits": rng.poisson(np.exp(size)).astype(float),
            "day": pd.date_range("2020-01-01", periods=m),
        }
    )


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    truth = survey(400, rng)
    hidden = pd.DataFrame(rng.random(truth.shape) < 0.15, columns=truth.columns)
    data = truth.mask(hidden)
    return truth, hidden, data, mc.complete(data)


def check_filled(filled, data):
    assert filled.dtypes.equals(data.dtypes)
    assert_frame_equal(filled[["name", "day"]], data[["name", "day"]])
    assert filled.drop(columns=["name", "day"]).notna().all(axis=None)
    assert_frame_equal(filled.mask(data.isna()), data)
    assert set(filled.kind) <= {"ant", "bee", "cat"}
    assert (filled[["income", "visits"]] >= 0).all(axis=None)


def test_each_kind_of_column_is_filled_in_its_own_type(mixed):
    truth, hidden, data, completion = mixed
    check_filled(filled := completion.fill(data), data)
    for name in "kind", "tall", "grade":
        assert (filled[name] == truth[name])[hidden[name]].mean() > 0.8
    assert (filled.visits % 1 > 0).any()
    assert "categories, bounds, skewed columns, clusters" in repr(completion)
    left, right = completion.factors
    assert_array_equal(left @ right.T, completion.to_dense())
    row = int(np.argmax(hidden.kind))
    assert completion.predict(row, ["kind", "height"])[0] == filled.kind[row]


def test_categories_help_the_other_columns(mixed):
    truth, hidden, data, completion = mixed
    numbers = data[["height", "width", "income"]]
    fills = completion.fill(data), mc.complete(numbers, robust=False).fill(numbers)
    with_them, without = (rms((f.height - truth.height)[hidden.height]) for f in fills)
    assert with_them < 0.7 * without


def test_intervals_follow_a_skewed_columns_scale(mixed):
    truth, hidden, _, completion = mixed
    rows = np.flatnonzero(hidden.income)
    mean, std = completion.predict(rows, "income", return_std=True)
    assert np.corrcoef(np.log(mean), np.log(std))[0, 1] > 0.7
    assert np.mean(abs(mean - truth.income[rows]) < 1.645 * std) > 0.8


def test_new_rows_a_saved_model_and_the_imputer_agree(mixed, tmp_path):
    _, _, data, completion = mixed
    rng = np.random.default_rng(1)
    new = survey(30, rng).mask(rng.random((30, 9)) < 0.3).set_axis(range(500, 530))
    check_filled(filled := completion.fold_in(new).fill(new), new)
    completion.save(tmp_path / "model")
    loaded = mc.load(tmp_path / "model")
    assert_frame_equal(loaded.fill(data), completion.fill(data))
    assert_frame_equal(loaded.fold_in(new.iloc[:7, ::-1]).fill(new[:7]), filled[:7])
    assert_frame_equal(loaded.draws(data, 1)[0], completion.draws(data, 1)[0])
    assert_frame_equal(LowRankImputer().fit(data).transform(new), filled)


def test_an_unknown_level_is_kept_and_counted(mixed):
    new = mixed[2][:3].assign(kind="dog")
    with pytest.warns(mc.DataWarning, match="3 cells with a level that the model does not know"):
        assert (mixed[3].fold_in(new).fill(new).kind == "dog").all()


def test_polars_gets_its_own_types_back():
    rng = np.random.default_rng(0)
    kind = rng.integers(3, size=90)
    levels = [None if rng.random() < 0.2 else "abc"[k] for k in kind]
    data = pl.DataFrame({"kind": levels, "x": kind + 0.05 * rng.normal(size=90)})
    filled = mc.complete(data).fill(data)
    assert filled.schema == data.schema
    assert filled["kind"].to_list() == ["abc"[k] for k in kind]


def test_draws_hold_valid_levels_and_differ(mixed):
    _, hidden, data, completion = mixed
    first, second = completion.draws(data, 2)
    for drawn in first, second:
        check_filled(drawn, data)
        assert (drawn.visits % 1 == 0).all()
    assert (first.height != second.height)[hidden.height].all()


def test_types_give_whole_levels():
    rng = np.random.default_rng(0)
    size = rng.normal(size=(200, 1))
    table = np.c_[
        size + 0.3 * rng.normal(size=(200, 3)), np.array([8, 2, 4])[np.digitize(size, [-0.5, 0.5])]
    ]
    table = np.c_[table, rng.poisson(np.exp(size))]
    data = np.where(rng.random(table.shape) < 0.2, np.nan, table)
    filled = mc.complete(data, types={3: "category", 4: "count"}).fill(data)
    assert set(filled[:, 3]) == {2, 4, 8}
    assert np.mean((filled == table)[np.isnan(data[:, 3]), 3]) > 0.7
    assert (filled[:, 4] % 1 == 0).all()


def test_fills_keep_evident_and_given_bounds():
    rng = np.random.default_rng(0)
    table = np.rint(3 + 1.5 * rng.normal(size=(150, 2)) @ rng.normal(size=(2, 12))).clip(1, 5)
    data = np.where(rng.random(table.shape) < 0.3, np.nan, table)
    free = mc.complete(data, bounds=None, clusters=False).fill(data)
    assert free.min() < 1
    kept = mc.complete(data, clusters=False).fill(data)
    assert_allclose(kept, free.clip(1, 5))
    completion = mc.complete(data, bounds={0: (2, 3), 1: (None, 2.5)})
    for filled in completion.fill(data), *completion.draws(data, 3):
        gaps = np.where(np.isnan(data), filled, 2)
        assert 2 <= gaps[:, 0].min() <= gaps[:, 0].max() <= 3
        assert gaps[:, 1].max() <= 2.5


def test_exact_data_are_recovered_beyond_what_seems_a_bound():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40)) + 6
    data = np.where((table < 0) | (rng.random(table.shape) < 0.3), np.nan, table)
    assert table.min() < 0
    assert_allclose(mc.complete(data).fill(data), table, atol=1e-8)


@pytest.mark.parametrize(("n", "rank"), [(8, 1), (50, 4)])
def test_clusters_beat_one_subspace(n, rank):
    rng = np.random.default_rng(0)
    parts = [
        rng.normal(size=(90, rank)) @ rng.normal(size=(rank, n)) + rng.normal(size=n)
        for _ in range(5)
    ]
    table = np.vstack(parts) + 0.1 * rng.normal(size=(450, n))
    hidden = rng.random(table.shape) < (0.2 if n < 10 else 0.55)
    data = np.where(hidden, np.nan, table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.DataWarning)
        one, several = (
            rms((mc.complete(data, clusters=c).fill(data) - table)[hidden]) for c in (False, "auto")
        )
    assert several < 0.7 * one


def test_normal_data_keep_the_linear_model():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 20)) + 0.3 * rng.normal(size=(300, 20))
    completion = mc.complete(np.where(rng.random(table.shape) < 0.2, np.nan, table))
    assert completion.factors[0].shape == (300, 3)


@pytest.mark.parametrize("labels", ["years", "text", "dates by row"])
def test_missing_steps_are_interpolated(labels, tmp_path):
    rng = np.random.default_rng(0)
    slopes = np.cumsum(0.3 * rng.normal(size=(40, 50)), axis=1)
    truth = pd.DataFrame(
        np.cumsum(slopes, axis=1) + 50 * rng.normal(size=(40, 1)), columns=range(1970, 2020)
    )
    data = truth.mask(rng.random(truth.shape) < 0.15)
    data[[1980, 1981, 2000]] = np.nan
    line = rms((data.interpolate(axis=1, limit_direction="both") - truth).to_numpy()[data.isna()])
    if labels == "text":
        data, truth = (each.iloc[:, ::-1].add_prefix("X") for each in (data, truth))
    elif labels != "years":
        data, truth = (
            each.T.set_axis(pd.date_range("2020-01-01", periods=50)) for each in (data, truth)
        )
    completion = mc.complete(data)
    assert "ordered" in repr(completion)
    assert rms((completion.fill(data) - truth).to_numpy()[data.isna()]) < 0.7 * line
    i, j = np.nonzero(data.isna())
    mean, std = completion.predict(data.index[i], data.columns[j], return_std=True)
    assert 0.8 < np.mean(abs(mean - truth.to_numpy()[i, j]) < 1.645 * std) < 0.98
    assert rms((completion.draws(data, 1)[0] - truth).to_numpy()[i, j]) < 1.5 * line
    completion.save(tmp_path / "model")
    folded = mc.load(tmp_path / "model").fold_in(data).fill(data)
    assert np.isfinite(folded).all(axis=None)
    if labels != "dates by row":
        assert rms((folded - truth).to_numpy()[i, j]) < 0.7 * line


def test_draws_leave_a_regression_unbiased():
    slopes, covered = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, z = rng.normal(size=(2, 300))
        y = 0.5 * x + 0.5 * z + 0.7 * rng.normal(size=300)
        data = np.c_[y, np.where(rng.random(300) < 0.5 * (y > 0), np.nan, x), z]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mc.DataWarning)
            copies = mc.complete(data).draws(data, 8)
        fits = [np.linalg.lstsq(np.c_[each[:, 1:], np.ones(300)], y)[0][0] for each in copies]
        slopes.append(np.mean(fits))
        covered.append(
            abs(np.mean(fits) - 0.5) < 2 * np.sqrt(0.49 / 300 + 1.125 * np.var(fits, ddof=1))
        )
    assert np.mean(slopes) == pytest.approx(0.5, abs=0.04)
    assert sum(covered) >= 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"types": {"nothing": "real"}}, "types names 'nothing', which is no column"),
        ({"types": {"a": "whole"}}, r"types\['a'\] must be one of"),
        ({"types": {"a": "count"}}, "declared 'count', but holds -1"),
        ({"types": {"b": "binary"}}, "has 3 values"),
        ({"types": ["real"]}, "must be a dict"),
        ({"bounds": (2, 1)}, "low ≤ high"),
        ({"bounds": "tight"}, "bounds must be one of"),
        ({"clusters": 0}, "clusters must be"),
        ({"clusters": True}, "clusters must be"),
        ({"ordered": True}, "ordered must be one of"),
        ({"ordered": "columns"}, "at least 3 columns"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        mc.complete(pd.DataFrame({"a": [-1, 2, None], "b": [1, 2, 3]}), **options)


@pytest.mark.parametrize("option", [{"clusters": 3}, {"ordered": "rows"}, {"bounds": (0, 1)}])
def test_large_sparse_data_refuse_what_needs_a_table(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}: .* large and sparse"):
        mc.complete(scipy.sparse.eye_array(10**5), **option)


@settings(max_examples=25)
@given(
    m=st.sampled_from([3, 8, 40]),
    names=st.lists(st.sampled_from(list(survey(1, np.random.default_rng(0)))), unique=True),
    share=st.sampled_from([0, 0.2, 0.7]),
    clusters=st.sampled_from(["auto", False, 2]),
    ordered=st.sampled_from(["auto", "rows"]),
    seed=st.integers(0, 1000),
)
def test_any_mixed_table_gets_valid_fills(m, names, share, clusters, ordered, seed):
    rng = np.random.default_rng(seed)
    data = survey(m, rng)[names]
    data = data.mask(rng.random(data.shape) < share).assign(x=rng.normal(size=m))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.DataWarning)
        completion = mc.complete(data, clusters=clusters, ordered=ordered)
        copies = (
            completion.fill(data),
            completion.fold_in(data).fill(data),
            *completion.draws(data, 1),
        )
    for filled in copies:
        assert filled[completion.column_labels].notna().all(axis=None)
        assert_frame_equal(filled.mask(data.isna()), data)
    assert np.isfinite(completion.to_dense()).all()


def test_a_category_beside_the_years_keeps_their_order_and_a_plain_index_has_none():
    rng = np.random.default_rng(0)
    walks = pd.DataFrame(np.cumsum(rng.normal(size=(40, 30)), axis=1), columns=range(1990, 2020))
    data = walks.mask(rng.random(walks.shape) < 0.1)
    completion = mc.complete(data.assign(region=list("abcd") * 10))
    assert "categories" in repr(completion)
    assert "ordered columns" in repr(completion)
    assert "ordered" not in repr(mc.complete(data.T.reset_index(drop=True).drop(3)))
