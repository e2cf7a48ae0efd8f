"""Tables from Polars, Arrow and xarray, and frames of unusual types."""

import dataclasses
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

import pymanopt_mc as mc
from pymanopt_mc.sklearn import LowRankImputer

TRUTH = np.outer([2, 1, 3, 5, 4, 6], [1.0, 2, 3, 4])
GAPPY = np.where(np.arange(24).reshape(6, 4) == 13, np.nan, TRUTH)
COLUMNS = {"a": [2, 1, 3, 5, 4, 6], "b": [4, 2, 6, None, 8, 12], "c": TRUTH[:, 2], "d": TRUTH[:, 3]}
LIBRARIES = pytest.mark.parametrize("make", [pl.DataFrame, pa.table, pa.RecordBatch.from_pydict])


def fit(data):
    return mc.complete(data, 1, method="a-r3mc")


@pytest.fixture(scope="module")
def model():
    return fit(pd.DataFrame(GAPPY, list("uvwxyz"), list("abcd")))


@LIBRARIES
@pytest.mark.parametrize("gappy", [COLUMNS["b"], GAPPY[:, 1]], ids=["null", "nan"])
def test_columns_go_by_name_and_rows_by_position(make, gappy, model):
    table = make(COLUMNS | {"b": gappy})
    observations = mc.as_observations(table)
    assert (observations.row_labels, observations.column_labels.tolist()) == (None, list("abcd"))
    filled = model.fill(table.select(list("dcba")))
    assert type(filled) is type(table)
    assert_allclose(np.column_stack([filled[name] for name in "abcd"]), TRUTH)
    assert np.asarray(filled["a"]).dtype == np.int64


def test_an_index_that_arrow_stored_is_no_column(model):
    table = pa.Table.from_pandas(pd.DataFrame(GAPPY, [9, 7, 8, 1, 2, 3], list("abcd")))
    assert_allclose(model.fill(table).to_pandas().loc[1], TRUTH[3])


def test_xarray_keeps_its_coordinates_and_attributes(model):
    coordinates = {"who": list("uvwxyz"), "what": list("abcd")}
    array = xr.DataArray(GAPPY, coordinates, name="score", attrs={"units": "m"})[::-1, ::-1]
    filled = model.fill(array)
    xr.testing.assert_allclose(filled, array.copy(data=TRUTH[::-1, ::-1]))
    assert (filled.name, filled.attrs) == ("score", {"units": "m"})
    assert mc.as_observations(xr.DataArray(GAPPY)).column_labels is None


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("labels", [None, np.arange(4)])
def test_a_long_table_is_not_excluded_as_a_wide_one(make, labels):
    i, j = np.nonzero(~np.isnan(GAPPY))
    completion = fit(mc.Observations(i, j, GAPPY[i, j], column_labels=labels))
    for table in make({"user": i, "item": j, "stars": GAPPY[i, j]}), pd.DataFrame(np.c_[i, j, j]):
        with pytest.raises(ValueError, match="from_frame"):
            completion.top(3, exclude=table)
    assert completion.top(3, exclude=pd.DataFrame(GAPPY))[0].tolist() == [1]


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(np.nan_to_num(GAPPY, nan=-9)).replace(-9, pd.NA),
        np.where(np.isnan(GAPPY), np.array(pd.NA), GAPPY),
        pd.DataFrame(GAPPY).astype(pd.SparseDtype(float)),
        pd.DataFrame(GAPPY).astype("Int64"),
        pl.DataFrame(COLUMNS),
        pa.table(COLUMNS),
    ],
)
def test_the_imputer_takes_what_complete_takes(table):
    assert_allclose(LowRankImputer(1, "a-r3mc").fit_transform(table), TRUTH)


def test_a_failed_fit_leaves_the_imputer_unfitted():
    imputer = LowRankImputer(1, "a-r3mc").fit(GAPPY)
    with pytest.raises(ValueError, match="rank"):
        imputer.set_params(rank=9).fit(GAPPY)
    with pytest.raises(NotFittedError):
        imputer.transform(GAPPY)


@pytest.mark.parametrize("zone", ["Europe/Paris", "dateutil/Europe/Paris"])
def test_saved_labels_keep_their_time_zone(tmp_path, zone):
    days = pd.date_range("2024-03-28", periods=6, tz=zone)  # the clocks change among them
    fit(pd.DataFrame(GAPPY, days)).save(tmp_path / "model.npz")
    labels = mc.load(tmp_path / "model.npz").row_labels
    assert_array_equal(labels, days)
    assert {str(label.tz) for label in labels} == {"Europe/Paris"}


def test_a_model_cannot_be_given_another_shape(model):
    for name in "shape", "row_labels":
        with pytest.raises(AttributeError):
            setattr(model, name, (2, 2))
    with pytest.raises(ValueError, match="6 labels"):
        dataclasses.replace(model, row_labels=["u"])


def test_a_model_file_may_be_compressed_within_a_limit(tmp_path, model):
    model.save(path := tmp_path / "model.npz")
    np.savez_compressed(path, **dict(np.load(path)))
    assert_array_equal(mc.load(path).to_dense(), model.to_dense())
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("padding.npy", bytes(2**25))
    with pytest.raises(ValueError, match="limit of 32 MiB"):
        mc.load(path)
