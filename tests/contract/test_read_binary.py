"""Workbooks, Parquet, matrix files, and the limits on size."""

import datetime
import gzip
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.io import source

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = np.array([[1.5, np.nan, 0], [np.nan, -2, 3]])
BANNER = "%%MatrixMarket matrix "


def dense(observations):
    matrix = np.full(observations.shape, np.nan)
    matrix[observations.rows, observations.columns] = observations.values
    return matrix


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_a_title_a_margin_and_notes(tmp_path):
    rows = [
        [None, "Weather"],
        [],
        [None, "day", 2001, 2002, 2003],
        [None, datetime.date(2024, 1, 31), 1.5, "#N/A", 0],
        [None, "007", None, " -2 ", 3],
    ]
    observations = mc.read(workbook(tmp_path / "a.xlsx", Notes=[["See the data"]], Data=rows))
    assert_array_equal(dense(observations), MATRIX)
    assert observations.row_labels.tolist() == ["2024-01-31", "007"]
    assert observations.column_labels.tolist() == ["2001", "2002", "2003"]


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    header = ["user", "item", "rating"]
    path = workbook(tmp_path / "a.xlsx", Old=[header, [1, 2, 3]], New=[header, [1, 2, 4]])
    with pytest.raises(ValueError, match=r"'Old', 'New'.*sheet="):
        mc.read(path)
    assert mc.read(path, sheet="new").values.tolist() == [4]


def test_a_formula_with_no_stored_result_is_not_a_gap(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["x", "y"], [1, 2], [3, "=A3+1"], [5, 6]])
    with pytest.raises(ValueError, match=r"row 3: '=A3\+1'"):
        mc.read(path)


def test_a_decimal_comma_in_text_leaves_a_workbooks_numbers_alone(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["x", "y"], [1.234, "2,5"], ["3,5", 4]])
    assert mc.read(path, decimal=",").values.tolist() == [1.234, 2.5, 3.5, 4]


def test_parquet_wide_with_an_index(tmp_path):
    frame = pd.DataFrame(MATRIX, index=["007", "NA"], columns=["x", "y", "z"])
    frame.astype({"y": "Int8", "z": "float32"}).to_parquet(tmp_path / "a.parquet")
    observations = mc.read(tmp_path / "a.parquet")
    assert_array_equal(dense(observations), MATRIX)
    assert observations.row_labels.tolist() == ["007", "NA"]


def test_parquet_long_agrees_with_from_frame(tmp_path):
    frame = pd.DataFrame(
        {
            "user": pd.Categorical(["b", "a", "b"]),
            "item": [2**40, 7, 7],
            "rating": [1.0, 2.0, 3.0],
            "tags": [["x"], [], None],
        },
        index=[5, 3, 9],
    )
    frame.to_parquet(tmp_path / "a.parquet")
    observations = mc.read(tmp_path / "a.parquet")
    expected = mc.Observations.from_frame(frame, row="user", column="item", value="rating")
    assert_array_equal(dense(observations), dense(expected))
    assert_array_equal(observations.column_labels, expected.column_labels)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", Data=[[1, 2]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pymanopt-mc\[files\]"):
        mc.read(path)


def test_npy(tmp_path):
    np.save(tmp_path / "a.npy", np.nan_to_num(MATRIX, nan=99))
    assert_array_equal(dense(mc.read(tmp_path / "a.npy", missing=99)), MATRIX)


@pytest.mark.parametrize("form", ["coo", "csr", "csc"])
def test_npz_keeps_stored_zeros(tmp_path, form):
    cells = np.nonzero(~np.isnan(MATRIX))
    matrix = scipy.sparse.coo_array((MATRIX[cells], cells)).asformat(form)
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    assert_array_equal(dense(mc.read(tmp_path / "a.npz")), MATRIX)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("coordinate real general\n% note\n2 3 4\n1 1 1.5\n1 3 0\n2 2 -2\n2 3 3", MATRIX),
        ("coordinate integer symmetric\n2 2 2\n1 1 5\n2 1 7\n", [[5, 7], [7, np.nan]]),
        ("coordinate real skew-symmetric\n2 2 1\n2 1 7\n", [[np.nan, -7], [7, np.nan]]),
        ("array real general\n2 2\n1\nnan\n3\n4\n", [[1, 3], [np.nan, 4]]),
    ],
)
def test_matrix_market(tmp_path, text, expected):
    (tmp_path / "a.mtx.gz").write_bytes(gzip.compress((BANNER + text).encode()))
    assert_array_equal(dense(mc.read(tmp_path / "a.mtx.gz")), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate pattern general\n2 2 1\n1 1\n", "no values"),
        ("coordinate complex general\n2 2 1\n1 1 1 1\n", "complex"),
        ("coordinate real general\n2 2 2\n1 1 1\n1 1 2\n", "twice.*duplicates="),
        ("coordinate real general\n2 2 1\n3 1 1\n", "Matrix Market"),
        ("coordinate real general\n2 2 1\n1 1 inf\n", "infinite"),
        ("coordinate real general\n9 9 80\n1 1 1\n", "cut short"),
        ("coordinate real general\n1000000000000 2 1\n1 1 1\n", "limit"),
    ],
)
def test_matrix_market_refusals(tmp_path, text, message):
    (tmp_path / "a.mtx").write_text(BANNER + text)
    with pytest.raises(ValueError, match=message):
        mc.read(tmp_path / "a.mtx")


@pytest.mark.parametrize("array", [np.ones(3), np.array([["a"]]), np.array([[None]])])
def test_npy_must_be_a_matrix_of_numbers(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=r"a\.npy"):
        mc.read(tmp_path / "a.npy")


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.npy", "a.npz"])
def test_truncated_files_are_refused(tmp_path, name):
    workbook(tmp_path / "a.xlsx", Data=[[1, 2]])
    pd.DataFrame({"x": [1.0]}).to_parquet(tmp_path / "a.parquet")
    np.save(tmp_path / "a.npy", MATRIX)
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.eye_array(3))
    path = tmp_path / name
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"{name} cannot be read"):
        mc.read(path)


def test_foreign_formats_are_named(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"M": MATRIX})
    with pytest.raises(ValueError, match="MATLAB"):
        mc.read(tmp_path / "a.mat")
    np.savez(tmp_path / "a.npz", x=MATRIX, y=MATRIX)
    with pytest.raises(ValueError, match="holds 2 files"):
        mc.read(tmp_path / "a.npz")


@pytest.mark.parametrize("name", ["a.gz", "a.zip", "a.csv"])
def test_size_and_expansion_are_limited(tmp_path, monkeypatch, name):
    monkeypatch.setattr(source, "FREE_BYTES", 2**10)
    monkeypatch.setattr(source, "MAX_BYTES", 2**21)
    content = b"1,1\n" * 2**18
    (tmp_path / "a.csv").write_bytes(content * 3)
    (tmp_path / "a.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    with pytest.raises(ValueError, match="more than the limit"):
        mc.read(tmp_path / name)
