"""Observations from positions and from long tables."""

import datetime
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc

GOOD = {"rows": [0, 1, 2], "columns": [1, 0, 1], "values": [1.0, 2.0, 3.0]}


def cells(observations):
    parts = observations.rows, observations.columns, observations.values
    return [tuple(entry) for entry in zip(*(part.tolist() for part in parts), strict=True)]


def from_long(frame, **options):
    return mc.Observations.from_frame(frame, row="user", column="item", value="stars", **options)


def test_entries_are_sorted_zero_is_observed_and_nan_is_missing():
    observations = mc.Observations(
        [2, 0, 0, 3], [0, 4, 1, 1], [0, 5, 7, np.nan], weights=[1, 2, 3, np.nan]
    )
    assert cells(observations) == [(0, 1, 7), (0, 4, 5), (2, 0, 0)]
    assert observations.weights.tolist() == [3, 2, 1]
    assert (observations.shape, len(observations)) == ((4, 5), 3)


@pytest.mark.parametrize("index", ["i1", "u1", "i2", ">i4", "i8", "u8", "f4", "f8", object])
@pytest.mark.parametrize("value", ["i1", "u8", "f2", "f4", ">f8", np.longdouble, object])
def test_any_number_type_gives_float64(index, value):
    rows, columns = np.array([127, 0], index), np.array([1, 100], index)
    observations = mc.Observations(rows, columns, np.array([3, 4], value))
    assert cells(observations) == [(0, 100, 4), (127, 1, 3)]
    assert (observations.shape, observations.values.dtype) == ((128, 101), np.float64)


def test_python_numbers_and_missing_marks():
    values = [Decimal("1.5"), None, Fraction(1, 4), pd.NA, True, 2**70]
    observations = mc.Observations([0] * 6, range(6), values)
    assert observations.values.tolist() == [1.5, 0.25, 1.0, 2.0**70]


def test_the_input_is_neither_changed_nor_shared():
    arrays = [np.array([1, 0], np.int32), np.array([0, 1], np.int32), np.array([5.0, 6.0])]
    weights = np.array([1.0, 2.0])
    for array in (*arrays, weights):
        array.flags.writeable = False
    observations = mc.Observations(*arrays, weights=weights)
    assert [array.tolist() for array in arrays] == [[1, 0], [0, 1], [5, 6]]
    for name in ("rows", "columns", "values", "weights"):
        held = getattr(observations, name)
        assert not held.flags.writeable
        assert not any(np.shares_memory(held, array) for array in (*arrays, weights))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"values": [1, np.inf, -np.inf]}, r"entry 1, in cell \(1, 0\), is infinite"),
        ({"weights": [1, 2j, 3j]}, "entry 1, 2j, is complex"),
        ({"values": np.array([1, np.complex64(2j), 3], object)}, "entry 1, 2j, is complex"),
        ({"values": [1, 2, "3"]}, "entry 2, '3', is not a number"),
        ({"values": [1, 2, 10**400]}, "entry 2, .* is too large"),
        ({"values": np.arange(3).astype("M8[ns]")}, "entry 0, .* is not a number"),
        ({"values": np.arange(3).astype("m8[ns]")}, "entry 0, .* is not a number"),
        ({"values": [np.nan] * 3}, "nothing is observed"),
        ({"rows": [], "columns": [], "values": []}, "nothing is observed"),
        ({"weights": [0, 0, 0]}, "nothing is observed"),
        ({"weights": [1, -1, -2]}, r"entry 1, in cell \(1, 0\), has weight -1"),
        ({"weights": [1, 1, np.inf]}, "entry 2, .* has weight inf"),
        ({"weights": [np.nan, 1, 1]}, "entry 0, .* has weight nan"),
        ({"weights": [1, 1]}, r"one length.* weights \(2,\)"),
        ({"rows": [0, 1]}, r"one length.* rows \(2,\)"),
        ({"values": [[1, 2, 3]]}, "must be flat"),
        ({"rows": [0, -1, -2]}, "entry 1, -1, is negative"),
        ({"columns": [0, 1, 1.5]}, "entry 2, 1.5, is fractional"),
        ({"columns": [0, np.nan, 1]}, "entry 1, nan, is not finite"),
        ({"rows": [True, False, True]}, "not a mask"),
        ({"rows": ["a", "b", "c"]}, "entry 0, 'a', .*from_frame"),
        ({"shape": (2, 2)}, "rows: entry 2, 2, is out of range for 2 rows"),
        ({"row_labels": ["a", "b"]}, "rows: entry 2, 2, is out of range for 2 rows"),
        ({"shape": (3, 2), "column_labels": ["a"]}, "column_labels must hold 2 labels"),
        ({"shape": (3, 0)}, "two positive integers"),
        ({"shape": (3.0, 2)}, "two positive integers"),
        ({"shape": 3}, "two positive integers"),
        ({"duplicates": "first"}, "duplicates must be one of 'error', 'mean', 'sum', 'last'"),
        ({"rows": [0, 1, 10**12]}, "1,000,000,000,001 rows"),
        ({"shape": (3, 10**12)}, "1,000,000,000,000 columns"),
        ({"shape": (2**31 - 1, 2**31 - 1)}, "needs 1,024.0 GiB"),
    ],
)
def test_bad_input_names_the_cause_and_the_first_offender(change, message):
    with pytest.raises(ValueError, match=message):
        mc.Observations(**GOOD | change)


def test_a_repeated_cell_is_named_with_the_way_out():
    with pytest.raises(ValueError, match=r"\(5, 2\) .* entries 1 and 2.*duplicates=") as caught:
        mc.Observations([0, 5, 5, 0], [0, 2, 2, 0], [1, 2, 3, 4])
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_missing_value_repeats_nothing():
    assert cells(mc.Observations([0, 0], [0, 0], [1, np.nan])) == [(0, 0, 1)]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(st.integers(0, 2), st.integers(0, 2), st.integers(-3, 3), st.integers(1, 4)),
        min_size=1,
        max_size=15,
    ),
    st.booleans(),
)
def test_repeated_cells_are_settled_as_a_dictionary_would(entries, weighted):
    rows, columns, values, weights = zip(*entries, strict=True)
    groups = {}
    for i, j, a, w in entries:
        groups.setdefault((i, j), []).append((a, w if weighted else 1))
    groups = [np.array(groups[cell]).T for cell in sorted(groups)]
    mean, last = (
        mc.Observations(rows, columns, values, weights=weights if weighted else None, duplicates=d)
        for d in ("mean", "last")
    )
    assert_allclose(mean.values, [a @ w / w.sum() for a, w in groups], atol=1e-15)
    assert last.values.tolist() == [a[-1] for a, _ in groups]
    if weighted:
        assert_allclose(mean.weights, [w.mean() for _, w in groups], rtol=1e-15)
        assert last.weights.tolist() == [w[-1] for _, w in groups]


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(["b", "007", "a"]),
        pd.Series([10**12, -4, 7]),
        pd.Series([2**63 + 2, 2**63, 2**63 + 1]),
        pd.Series([30, 10, 20], dtype="Int64"),
        pd.Series(pd.Categorical(["c", "a", "b"], categories=["unused", "c", "b", "a"])),
        pd.Series(pd.to_datetime(["2021-03-01", "2019-01-01", "2020-01-01"])),
        pd.Series(pd.to_datetime(["2021-03-01", "2019-01-01", "2020-01-01"], utc=True)),
        pd.Series([datetime.date(year, 1, 1) for year in (2021, 2019, 2020)]),
        pd.Series([("b", 1), ("a", 1), ("a", 2)]),
        pd.Series(["1", 1, 2]),
    ],
    ids=lambda labels: f"{labels.dtype}-{type(labels[0]).__name__}",
)
def test_a_long_table_keeps_its_labels_in_sorted_order(labels):
    observations = from_long(pd.DataFrame({"user": labels, "item": "x", "stars": [3, 1, 2]}))
    assert observations.values.tolist() == [1, 2, 3]
    assert list(observations.row_labels) == list(labels[[1, 2, 0]])
    assert observations.column_labels.tolist() == ["x"]


def test_a_label_with_only_missing_values_is_an_empty_row():
    stars = pd.array([4, None, 0], "Int8")
    frame = pd.DataFrame({"user": list("abc"), "item": 1, "stars": stars, "trust": [2, None, 3]})
    observations = from_long(frame, weight="trust")
    assert (observations.shape, cells(observations)) == ((3, 1), [(0, 0, 4), (2, 0, 0)])
    assert observations.weights.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.assign(user="a", item=7), r"cell \('a', 7\) is given twice"),
        (lambda f: f.assign(user=["a", None]), "entry 1 has no label in 'user'"),
        (lambda f: f.assign(stars=[1, np.inf]), r"cell \('b', 2\), is infinite"),
        (lambda f: f.drop(columns="item"), r"column='item'.* no column .*\['user', 'stars'\]"),
        (lambda f: pd.concat([f, f.stars], axis=1), "value='stars'.* several columns"),
        (lambda f: f.iloc[:0], "nothing is observed"),
    ],
)
def test_a_bad_long_table_is_described_by_its_labels(change, message):
    frame = pd.DataFrame({"user": ["a", "b"], "item": [1, 2], "stars": [3, 4]})
    with pytest.raises(ValueError, match=message):
        from_long(change(frame))


def test_a_long_table_must_be_a_frame():
    with pytest.raises(TypeError, match="DataFrame, not a dict"):
        from_long({"user": [1], "item": [1], "stars": [1]})


def test_labels_may_come_from_any_iterable_and_stay_exact():
    ids = [2**63 + 1, -1, 2**63 + 2]
    observations = mc.Observations(**GOOD, row_labels=ids, column_labels={"x": 0, 1: 0}.keys())
    assert observations.row_labels.tolist() == ids
    assert observations.column_labels.tolist() == ["x", 1]


@pytest.fixture
def full():
    rows, columns = np.indices((40, 50)).reshape(2, -1)
    numbers = np.arange(2000.0)
    return mc.Observations(rows, columns, numbers, weights=numbers + 1, row_labels=range(100, 140))


def test_split_parts_the_entries_and_keeps_the_rest(full):
    train, test = full.split(0.1)
    assert (len(train), len(test)) == (1800, 200)
    assert sorted(cells(train) + cells(test)) == cells(full)
    for part in train, test:
        assert part.shape == full.shape
        assert_array_equal(part.row_labels, full.row_labels)
        assert_array_equal(part.weights, part.values + 1)


def test_split_follows_the_seed_and_favours_no_line(full):
    draws = [full.split(0.5, random_state=seed)[1] for seed in (0, 0, 1)]
    assert cells(draws[0]) == cells(draws[1]) == cells(full.split(0.5)[1])
    # Each count is binomial, and the bounds are about four standard deviations.
    assert abs(len(set(cells(draws[0])) & set(cells(draws[2]))) - 500) < 45
    assert np.abs(np.bincount(draws[0].rows) - 25).max() < 14
    assert np.abs(np.bincount(draws[0].columns) - 20).max() < 13


@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.RandomState])
def test_split_takes_and_advances_a_generator(full, kind):
    rng = kind(3)
    first, second = (cells(full.split(0.1, random_state=rng)[1]) for _ in range(2))
    assert first == cells(full.split(0.1, random_state=kind(3))[1]) != second


@pytest.mark.parametrize("fraction", [0, 1, 1e-6, -0.1, 10, np.nan, "0.1"])
def test_split_refuses_a_fraction_that_leaves_no_two_parts(full, fraction):
    with pytest.raises(ValueError, match="fraction"):
        full.split(fraction)


def test_repr_is_a_summary(full):
    assert repr(full) == "<Observations: 40 × 50, 2,000 entries (100% observed), labelled>"
    assert repr(mc.Observations([1], [1], [0])) == "<Observations: 2 × 2, 1 entry (25% observed)>"


def test_a_pickle_holds_the_entries_and_nothing_cached(full):
    before = pickle.dumps(full)
    assert full._sampling.size == len(full.rows)
    assert full._sampling.norm > 0
    assert len(pickle.dumps(full)) == len(before)
    assert cells(pickle.loads(before)) == cells(full)


def test_a_pickle_in_another_layout_is_refused(full, monkeypatch):
    saved = pickle.dumps(full)
    monkeypatch.setattr("pymanopt_mc.sampling.compressed._LAYOUT", (0, 0))
    with pytest.raises(ValueError, match="pickled by a version"):
        pickle.loads(saved)
