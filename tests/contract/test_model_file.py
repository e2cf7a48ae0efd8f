"""The model file: what it keeps, how it is laid out, and what it refuses."""

import datetime
import json
import uuid
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import pymanopt_mc as mc
from pymanopt_mc.methods.baselines import column_means

TABLE = np.outer([1.0, 2, 3], [1, 2, 4, 5]) + np.random.default_rng(0).normal(0, 0.1, (3, 4))
TABLE[0, 0] = np.nan


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model"


@pytest.fixture(scope="module")
def model():
    return mc.complete(pd.DataFrame(TABLE, list("abc")), 1, method="a-r3mc")


def reloaded(model, path):
    model.save(path)
    return mc.load(path)


def parts_of(model, path):
    model.save(path)
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("header").tobytes()), arrays


def write_parts(path, header, arrays):
    with open(path, "wb") as stream:
        np.savez(stream, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def behaviour(model):
    row = 0 if model.row_labels is None else model.row_labels[0]
    return [
        repr(model),
        model.history,
        model.factors,
        model.predict(row, range(4), return_std=True),
        model.top(row),
        model.fold_in(TABLE[:2]).predict(0, range(4), return_std=True),
    ]


@pytest.mark.filterwarnings("ignore::pymanopt_mc.DataWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda model: model,
        lambda _: mc.complete(TABLE, 2, method="a-r3mc").fold_in(TABLE),
        lambda _: mc.complete(TABLE, 1, method="a-r3mc", validation=0.1),
        lambda _: column_means(mc.as_observations(TABLE)),
        lambda model: replace(model, standardized=np.True_),
    ],
    ids=["labels", "full covariances", "validation", "offsets", "standardized"],
)
def test_a_loaded_model_behaves_the_same(model, path, make):
    original = make(model)
    assert_equal(behaviour(reloaded(original, path)), behaviour(original))


LABELS = {
    "text": ["007", "Zürich\0", "\ud800"],
    "integers": [3, -1, 2**62],
    "long integers": [2**70, 2**70 + 1, -1],
    "floats": [0.1, np.inf, 2.0],
    "mixed": [1, "1", 2.5],
    "odd": [True, None, -np.inf],
    "missing": pd.array(["a", "b", pd.NA], "string"),
    "numpy scalars": [np.int8(1), np.float32(0.5), np.str_("x")],
    "bytes": [b"\xff", b"", b"a"],
    "decimals and ids": [Decimal("1.10"), uuid.UUID(int=5), Decimal("2")],
    "tuples": pd.MultiIndex.from_product([["a"], pd.date_range("2020", periods=3)]),
    "nested tuples": [("tuple", 1), ((1, 2), "b"), ()],
    "categorical": pd.CategoricalIndex(["b", "a", "c"]),
    "datetimes": pd.date_range("2020", periods=3, freq="ns"),
    "zoned": pd.date_range("2020-10-25 01:00", periods=3, freq="h", tz="Europe/Paris"),
    "utc": pd.date_range("2020", periods=3, tz="UTC"),
    "python dates": [datetime.date(2020, 1, 1), datetime.time(3), datetime.datetime(1500, 1, 1)],
    "durations": pd.to_timedelta([1, 2, 3], unit="s"),
    "python durations": [datetime.timedelta(-1.5), pd.Timedelta(1, "ns"), datetime.timedelta(3)],
    "periods": pd.period_range("2020", periods=3, freq="Q"),
    "intervals": pd.interval_range(0, 3, closed="left"),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_every_kind_come_back(kind, path):
    entries = mc.as_observations(TABLE)
    data = mc.Observations(entries.rows, entries.columns, entries.values, row_labels=LABELS[kind])
    original = mc.complete(data, 1, method="a-r3mc")
    loaded = reloaded(original, path)
    assert loaded.column_labels is None
    assert loaded.row_labels.dtype == original.row_labels.dtype
    for position, (label, back) in enumerate(zip(LABELS[kind], loaded.row_labels, strict=True)):
        assert back is label or back == label
        assert str(getattr(back, "tzinfo", None)) == str(getattr(label, "tzinfo", None))
        assert_allclose(loaded.predict(label, 1), original.to_dense()[position, 1])


def test_a_label_that_cannot_be_saved_is_named_and_nothing_is_written(model, path):
    odd = replace(model, row_labels=np.array([Fraction(1, 2), 1, 2]))
    with pytest.raises(ValueError, match=r"Fraction\(1, 2\), of type Fraction, cannot be saved"):
        odd.save(path)
    assert not list(path.parent.iterdir())


def test_the_layout_is_the_documented_one(model, path):
    header, arrays = parts_of(model, path)
    assert header == {
        "format": "pymanopt_mc model",
        "version": 3,
        "models": [{"kind": "linear"}],
        "method": "a-r3mc",
        "stop_reason": model.stop_reason.value,
        "standardized": False,
        "noise_variance": pytest.approx((model.noise / arrays["units"][0]) ** 2),
        "mean_weight": 1.0,
        "offsets": 0,
        "robust": False,
        "plausible_error": 0.0,
        "least_variance": 0.0,
        "row_labels": ["a", "b", "c"],
    }
    shapes = {name: array.shape for name, array in arrays.items() if "history" not in name}
    assert shapes == {
        **dict.fromkeys(["row_mean", "row_covariance"], (4, 1)),
        **dict.fromkeys(["column_mean", "column_covariance"], (5, 1)),
        **dict.fromkeys(["row_prior", "column_prior"], (2, 1)),
        **dict.fromkeys(["units", "column_noise"], (5,)),
        **dict.fromkeys(["outlier_rows", "outlier_columns", "outlier_values"], (0,)),
        "column_labels": (4,),
    }
    matrix = arrays["row_mean"] @ arrays["column_mean"].T * arrays["units"]
    assert_allclose(matrix[:-1, :-1], model.to_dense())


def test_unknown_parts_are_ignored(model, path):
    header, arrays = parts_of(model, path)
    write_parts(path, header | {"comment": "x"}, arrays | {"extra": np.ones(3)})
    assert_array_equal(mc.load(path).to_dense(), model.to_dense())


def test_a_truncated_file_is_refused(model, path):
    model.save(path)
    whole = path.read_bytes()
    for size in [*range(2, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="model is truncated or damaged"):
            mc.load(path)


def test_a_changed_byte_is_refused_or_harmless(model, path):
    model.save(path)
    whole, expected, refused = path.read_bytes(), behaviour(model), 0
    # The second place is in the archive's directory, which no checksum covers.
    for place in [*range(0, len(whole), 23), whole.rindex(b"column_labels")]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        try:
            loaded = mc.load(path)
        except ValueError:
            refused += 1
        else:
            assert_array_equal(loaded.column_labels, model.column_labels)
            assert_equal(behaviour(loaded), expected)
    assert refused > len(whole) / 23 / 2


@pytest.mark.parametrize(
    "write",
    [
        lambda stream: None,
        lambda stream: stream.write(b"a,b\n1,2\n"),
        lambda stream: np.save(stream, TABLE),
        lambda stream: np.savez(stream, TABLE),
        lambda stream: np.savez(stream, header=np.frombuffer(b'{"format": "other"}', np.uint8)),
        lambda stream: pd.to_pickle(TABLE, stream),
    ],
)
def test_a_foreign_file_is_refused(path, write):
    with open(path, "wb") as stream:
        write(stream)
    with pytest.raises(ValueError, match="model is not a pymanopt_mc model file"):
        mc.load(path)


def test_a_newer_file_asks_for_a_newer_release(model, path):
    write_parts(path, parts_of(model, path)[0] | {"version": 4}, {})
    with pytest.raises(ValueError, match=r"version 4.* needs a newer pymanopt-mc"):
        mc.load(path)


@pytest.mark.parametrize(
    "change",
    [
        {"version": "1"},
        {"version": 0},
        {"noise_variance": np.nan},
        {"noise_variance": -1},
        {"mean_weight": 0},
        {"offsets": 2},
        {"stop_reason": "bored"},
        {"row_labels": ["a"]},
        {"row_labels": ["a", "b", ["unknown tag", 1]]},
        {"row_mean": np.full((4, 1), np.nan)},
        {"row_covariance": np.ones((3, 1))},
        {"column_mean": np.ones((5, 2))},
        {"column_noise": -np.ones(5)},
        {"units": np.ones(4)},
    ],
    ids=str,
)
def test_inconsistent_parts_are_refused(model, path, change):
    header, arrays = parts_of(model, path)
    (header if change.keys() <= header.keys() else arrays).update(change)
    write_parts(path, header, arrays)
    with pytest.raises(ValueError, match="damaged"):
        mc.load(path)


def test_a_pickle_inside_is_never_loaded(model, path):
    header, arrays = parts_of(model, path)
    write_parts(path, header, arrays | {"column_labels": np.arange(4).astype(object)})
    with pytest.raises(ValueError, match="pickle"):
        mc.load(path)
