"""Every form in which a matrix with gaps is read, and filled."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc

TRUTH = np.outer([1.0, 2, 0, 3], [1, 2, 4])
GAPS = np.array([[0, 1, 0], [0, 0, 0], [1, 0, 0], [0, 1, 0]], bool)
TABLE = np.where(GAPS, np.nan, TRUTH)
TABLE.flags.writeable = False
STORED = scipy.sparse.coo_array((TRUTH[~GAPS], np.nonzero(~GAPS)))

DENSE = {
    "array": TABLE,
    "float32": TABLE.astype("f4"),
    "fortran": np.asfortranarray(TABLE),
    "objects": np.where(GAPS, None, TRUTH),
    "lists": np.where(GAPS, None, TRUTH.astype(int)).tolist(),
    "masked": np.ma.array(np.where(GAPS, np.inf, TRUTH), mask=GAPS),
    "masked integers": np.ma.array(TRUTH.astype(int), mask=GAPS),
    "masked objects": np.ma.array(np.where(GAPS, "?", TRUTH.astype(object)), mask=GAPS),
    "unmasked NaN": np.ma.array(TABLE),
    "masked rows": list(np.ma.array(np.where(GAPS, 99, TRUTH), mask=GAPS)),
    "frame": pd.DataFrame(TABLE),
    "nullable": pd.DataFrame(TABLE).astype({0: "Int64", 1: "Float32", 2: "UInt8"}),
    "mixed": pd.DataFrame(TABLE).astype({0: object, 1: "category", 2: "int16"}),
    "pandas sparse": pd.DataFrame(TABLE).astype(pd.SparseDtype()),
    "arrow": pd.DataFrame(TABLE).convert_dtypes(dtype_backend="pyarrow"),
}
SPARSE = {
    f"{name}_{kind}": getattr(scipy.sparse, f"{name}_{kind}")(STORED)
    for name in ("coo", "csr", "csc", "lil", "dok")
    for kind in ("array", "matrix")
} | {"bsr": STORED.tobsr(blocksize=(1, 1)), "NaN stored": scipy.sparse.csr_array(TABLE + 1)}
SPARSE["NaN stored"].data -= 1
FORMS = DENSE | SPARSE | {"observations": mc.as_observations(TABLE)}


def dense(data):
    observations = mc.as_observations(data)
    table = np.full(observations.shape, np.nan)
    table[observations.rows, observations.columns] = observations.values
    return table


@pytest.fixture(scope="module")
def completion():
    return mc.complete(TABLE, 1, method="a-r3mc")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_entries(form):
    assert_array_equal(dense(FORMS[form]), TABLE)


@pytest.mark.parametrize("form", FORMS)
def test_fill_returns_a_copy_of_the_same_type_with_only_the_gaps_filled(form, completion):
    filled = completion.fill(FORMS[form])
    assert type(filled) is type(FORMS[form])
    assert_array_equal(dense(filled)[~GAPS], TRUTH[~GAPS])
    assert_allclose(dense(filled), TRUTH, atol=1e-9)
    assert_array_equal(dense(FORMS[form]), TABLE)


def test_diagonal_storage_keeps_its_zeros_and_skips_its_padding(completion):
    diagonals = scipy.sparse.dia_array(([[1, 4, 0, 9], [9, 2, 8, 9]], [0, 1]), shape=(4, 3))
    expected = np.where(np.eye(4, 3) + np.eye(4, 3, 1), TRUTH, np.nan)
    assert_array_equal(dense(diagonals), expected)
    assert_allclose(dense(completion.fill(diagonals)), TRUTH, atol=1e-9)


def test_unsorted_sparse_input_stays_as_it_was():
    matrix = scipy.sparse.csr_array(([5.0, 6.0], [2, 0], [0, 2]), shape=(1, 3))
    assert_array_equal(dense(matrix), [[6, np.nan, 5]])
    assert matrix.indices.tolist() == [2, 0]


def test_a_sparse_matrix_with_a_repeated_cell_is_not_summed():
    with pytest.raises(ValueError, match=r"(?s)cell \(0, 1\) is given twice.*sum_duplicates"):
        mc.as_observations(scipy.sparse.coo_array(([1, 2], ([0, 0], [1, 1]))))


def test_booleans_are_zeros_and_ones():
    frame = pd.DataFrame({"a": pd.array([True, None], "boolean"), "b": [False, True]})
    assert_array_equal(dense(frame), [[1, 0], [np.nan, 1]])


def test_fill_keeps_what_it_can_of_a_frame(completion):
    frame = pd.DataFrame(TABLE).astype({0: "Int64", 2: "int16"}).rename_axis("who")
    frame.attrs["source"] = "survey"
    filled = completion.fill(frame)
    assert filled.dtypes.tolist() == [np.float64, np.float64, np.int16]
    assert (filled.index.name, filled.attrs) == ("who", {"source": "survey"})
    filled.iloc[0, 2] = 77
    assert frame.iloc[0, 2] == 4


def test_fill_keeps_weights_and_gives_new_cells_weight_one(completion):
    data = mc.Observations([0], [1], [50], (4, 3), weights=[3])
    filled = completion.fill(data)
    assert (filled.values[1], filled.weights.tolist()) == (50, [1, 3] + [1] * 10)


INDEXES = {
    "text": pd.Index(["007", "NA", "Zürich", ""]),
    "integers": pd.Index([3, 2, 1, 0]),
    "multi": pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
    "dates": pd.date_range("2020-01-01", periods=4),
    "zoned dates": pd.date_range("2020-01-01", periods=4, tz="Europe/Paris"),
    "periods": pd.period_range("2020-01", periods=4, freq="M"),
    "durations": pd.to_timedelta([1, 2, 3, 4], unit="h"),
    "categorical": pd.CategoricalIndex(list("dcba"), categories=list("abcde")),
    "overlapping intervals": pd.IntervalIndex.from_arrays(range(4), range(2, 6)),
    "mixed": pd.Index([1, "1", (1, 2), 2.5], tupleize_cols=False),
    "long integers": pd.Index([2**60, 2**60 + 1, 0.5, 2**60 + 2], dtype=object),
    "with NaN": pd.Index([1.5, np.nan, 2.5, 0.0]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_labels_rows_and_columns(kind):
    index = INDEXES[kind]
    frame = pd.DataFrame(TABLE, index, index[:3])
    completion = mc.complete(frame, 1, method="a-r3mc")
    for i, j in np.ndindex(TRUTH.shape):
        assert completion.predict(index[i], index[j]) == pytest.approx(TRUTH[i, j], abs=1e-9)
    for wanted in index[::-1], list(index[::-1]):
        assert_allclose(completion.predict(wanted, index[1]), TRUTH[::-1, 1], atol=1e-9)
    expected = pd.DataFrame(TRUTH, index, index[:3])
    part = [3, 0], [1, 2, 0]
    pd.testing.assert_frame_equal(completion.fill(frame.iloc[part]), expected.iloc[part], atol=1e-9)


@pytest.mark.parametrize("kind", ["dates", "zoned dates"])
def test_a_date_is_found_by_its_text(kind):
    completion = mc.complete(pd.DataFrame(TABLE, INDEXES[kind]), 1, method="a-r3mc")
    assert completion.predict("2020-01-04", 1) == pytest.approx(6)


def test_repeated_labels_can_be_filled_but_not_looked_up():
    frame = pd.DataFrame(TABLE, list("abba"), list("xxy"))
    completion = mc.complete(frame, 1, method="a-r3mc")
    assert_allclose(completion.fill(frame), TRUTH, atol=1e-9)
    with pytest.raises(ValueError, match="row label 'b' is not unique"):
        completion.predict("a", "y")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones(3), r"two dimensions.*\(3,\)"),
        (np.ones((2, 2, 2)), "two dimensions"),
        (scipy.sparse.coo_array(np.ones(3)), "two dimensions"),
        ({"a": [1]}, "not a dict"),
        (None, "not a NoneType"),
        ([[1, 2], [3, 4], [5]], "row 0 has 2 and row 2 has 1"),
        ([[1, 2], [3, "n/a"]], r"entry \(1, 1\), 'n/a', is not a number"),
        ([[1, 2], [-np.inf, 4]], r"cell \(1, 0\), is infinite"),
        (pd.DataFrame({"a": [1], "name": ["x"]}), "column 'name' .* 'x', .* set_index"),
        (pd.DataFrame({"when": pd.to_datetime(["2020"])}), "column 'when' .* not a number"),
        (pd.DataFrame({"a": [np.inf]}, ["x"]), r"cell \('x', 'a'\), is infinite"),
        (np.full((2, 2), np.nan), "nothing is observed"),
        (np.ones((0, 2)), "nothing is observed"),
        (pd.DataFrame(), "nothing is observed"),
        (scipy.sparse.csr_array((2, 2)), "nothing is observed"),
    ],
)
def test_a_bad_matrix_is_refused_with_its_cause(data, message):
    with pytest.raises(ValueError, match=message):
        mc.as_observations(data)


def test_a_path_is_sent_to_read():
    with pytest.raises(TypeError, match=r"mc.read\('table.csv'\)"):
        mc.as_observations("table.csv")
