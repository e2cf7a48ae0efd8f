"""Every library's types of column, through `complete`, the imputer and features."""

import datetime
import json
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.model.features import read_features
from pymanopt_mc.model.table.columns import Column
from pymanopt_mc.model.table.frames import Coded, read_frame
from pymanopt_mc.sampling.frames import to_pandas
from pymanopt_mc.sklearn import LowRankImputer

RNG = np.random.default_rng(0)
GROUP = np.arange(60) % 3
GAPS = np.arange(60) % 7 == 2
NUMBERS = {name: 4.0 * GROUP + 0.2 * RNG.normal(size=60) for name in "ab"}
WORDS, CODES, BIG = ["low", "mid", "high"], [30, 10, 20], [2**60 + 1, 2**60 + 3, 2**60 + 5]
LONG_DECIMALS = [Decimal(f"{i}.1234567890123456789") for i in range(3)]
DAYS = [datetime.date(2020, 1, day) for day in (1, 2, 3)]


def cells(levels, gaps=GAPS):
    return [None if gap else levels[k] for k, gap in zip(GROUP, gaps, strict=True)]


def in_pandas(dtype):
    return lambda x: pd.DataFrame(NUMBERS).assign(x=pd.Series(x, dtype=dtype))


def in_polars(dtype):
    return lambda x: pl.DataFrame(NUMBERS | {"x": pl.Series(x, dtype=dtype)})


def in_arrow(kind):
    return lambda x: pa.table(NUMBERS | {"x": pa.array(x, kind)})


def dictionary(levels, x, ordered=False):
    codes = pa.array([each and levels.index(each) for each in x], pa.int8())
    return pa.DictionaryArray.from_arrays(codes, levels, ordered=ordered)


def arrow_dictionary(levels, ordered=False):
    return lambda x: pa.table(NUMBERS | {"x": dictionary(levels, x, ordered)})


def arrow_backed(make):
    return lambda x: make(x).to_pandas(types_mapper=pd.ArrowDtype)


def listed(table):
    column = table["x"]
    return column.to_pylist() if isinstance(table, pa.Table) else column.to_list()


def type_of(table):
    return table["x"].type if isinstance(table, pa.Table) else table["x"].dtype


# How to make a table, the three values of its column x, and what that column is to the model.
LEVELLED = {
    "object": (in_pandas(object), WORDS, "category"),
    "string": (in_pandas("string"), WORDS, "category"),
    "ordered": (in_pandas(pd.CategoricalDtype(WORDS, True)), WORDS, "ordinal"),
    "ordered numbers": (in_pandas(pd.CategoricalDtype(CODES, True)), CODES, "ordinal"),
    "boolean": (in_pandas("boolean"), [True, False, True], "binary"),
    "polars text": (in_polars(pl.String), WORDS, "category"),
    "polars categorical": (in_polars(pl.Categorical), WORDS, "category"),
    "polars enum": (in_polars(pl.Enum(WORDS)), WORDS, "category"),
    "polars boolean": (in_polars(pl.Boolean), [True, False, True], "binary"),
    "arrow text": (in_arrow(pa.string()), WORDS, "category"),
    "arrow boolean": (in_arrow(pa.bool_()), [True, False, True], "binary"),
    "arrow integer dictionary": (arrow_dictionary(CODES), CODES, "category"),
    "arrow ordered dictionary": (arrow_dictionary(WORDS, True), WORDS, "ordinal"),
    "backed text": (arrow_backed(in_arrow(pa.string())), WORDS, "category"),
    "backed boolean": (arrow_backed(in_arrow(pa.bool_())), [True, False, True], "binary"),
    "backed dictionary": (arrow_backed(arrow_dictionary(CODES)), CODES, "category"),
    "backed ordered": (arrow_backed(arrow_dictionary(WORDS, True)), WORDS, "ordinal"),
}
EXACT = {
    "Int64": (in_pandas("Int64"), BIG),
    "UInt64": (in_pandas("UInt64"), [2**64 - 1, 2**63 + 1, 5]),
    "objects": (in_pandas(object), [10**30 + 1, 2, 3]),
    "decimals": (in_pandas(object), LONG_DECIMALS),
    "polars": (in_polars(pl.Int64), BIG),
    "polars 128 bits": (in_polars(pl.Int128), [10**30 + 1, 2, 3]),
    "polars decimals": (in_polars(pl.Decimal(25, 19)), LONG_DECIMALS),
    "arrow": (in_arrow(pa.int64()), BIG),
    "arrow decimals": (in_arrow(pa.decimal128(25, 19)), LONG_DECIMALS),
    "backed": (arrow_backed(in_arrow(pa.int64())), BIG),
}


def written_back(table, complete, columns=None):
    """The table after a perfect fill, with no model in between."""
    numbers, schema = read_frame(complete, None)
    columns = columns or tuple(schema.declared.get(j, Column()) for j in range(3))
    matrix = mc.as_observations(numbers).values.reshape(60, 3)
    return Coded(table, columns, (), np.array(list("abx"), object)).filled(matrix)


@pytest.mark.parametrize("name", LEVELLED)
def test_levels_keep_their_kind_order_and_type(name):
    make, levels, kind = LEVELLED[name]
    table, truth = make(cells(levels)), cells(levels, [False] * 60)
    numbers, schema = read_frame(table, None)
    assert schema.declared[2].kind == kind
    if kind == "ordinal":
        assert_array_equal(numbers.values[numbers.columns == 2], GROUP[~GAPS])
    filled = written_back(table, make(truth))
    assert (type(filled), type_of(filled), listed(filled)) == (type(table), type_of(table), truth)


@pytest.mark.parametrize("name", EXACT)
def test_numbers_that_floats_would_change_keep_their_type(name):
    make, values = EXACT[name]
    table, truth = make(cells(values)), cells(values, [False] * 60)
    by_name = mc.complete(make(cells([1, 2, 3])), 1, method="a-r3mc").fill(table)
    for filled in written_back(table, make(truth)), by_name:
        assert type_of(filled) == type_of(table)
        assert all(a == b for a, b, gap in zip(listed(filled), truth, GAPS, strict=True) if not gap)
        assert None not in listed(filled)
    assert_allclose(
        np.array(listed(written_back(table, make(truth))), float), np.array(truth, float)
    )


@pytest.mark.parametrize("make", [in_pandas("Int8"), in_polars(pl.UInt8), in_arrow(pa.int8())])
def test_a_count_may_outgrow_its_type(make):
    columns, truth = (Column(), Column(), Column("count", whole=True)), cells([1, 2, 3])
    complete = in_pandas(int)([each or 300 for each in truth])
    assert listed(written_back(make(truth), complete, columns)) == listed(complete)
    complete = in_pandas(int)([each or 100 for each in truth])
    assert type_of(written_back(make(truth), complete, columns)) == type_of(make(truth))


@pytest.mark.parametrize(
    "make",
    [
        *map(in_pandas, ["string", "M8[ns]", pd.ArrowDtype(pa.date32())]),
        *map(in_polars, [pl.String, pl.Date, pl.Datetime("ns", "UTC"), pl.Categorical]),
        *map(in_arrow, [pa.string(), pa.date32(), pa.timestamp("ns")]),
    ],
)
def test_an_empty_column_of_text_or_dates_is_left_and_named(make):
    table = make([None] * 60)
    assert read_frame(table, None)[1].passed == ("x",)
    coded = Coded(table, (Column(), Column()), ("x",), np.array(["a", "b"], object))
    with pytest.warns(mc.DataWarning, match="gaps in 'x' are left unfilled"):
        assert type_of(coded.filled(np.ones((60, 2)))) == type_of(table)


def test_repeated_labels_are_paired_in_their_order():
    table = in_pandas(object)(cells(WORDS)).assign(
        y=cells(list("pqr")), z=list(map(hex, range(60)))
    )
    table = table[["z", "x", "a", "y", "b"]].set_axis(list("xxaxa"), axis=1)
    filled = mc.complete(table).fill(table)
    assert filled.iloc[:, 1].tolist() == [WORDS[k] for k in GROUP]
    assert filled.iloc[:, 3].tolist() == ["pqr"[k] for k in GROUP]


@pytest.mark.parametrize("make", [in_pandas(object), in_polars(None), in_arrow(None)])
def test_a_column_of_lists_passes_through(make):
    table = make(lists := [[1, 2]] * 60)
    assert listed(mc.complete(table).fill(table)) == lists


def test_an_unknown_column_of_text_is_left_out():
    table = pd.DataFrame(NUMBERS)
    model, new = mc.complete(table, 1, method="a-r3mc"), table[:3].assign(b=np.nan)
    with pytest.warns(mc.DataWarning, match="left out 'note'"):
        folded = model.fold_in(new.assign(note="hi"))
    assert_array_equal(folded.to_dense(), model.fold_in(new).to_dense())


def test_an_arrow_table_from_pandas_goes_back_to_pandas():
    frame = in_pandas("Int64")(cells([1, 5, 9])).set_axis(pd.Index(np.arange(60) ** 2, name="id"))
    table = pa.Table.from_pandas(frame)
    model = mc.complete(table, 2, method="a-r3mc")
    assert_array_equal(model.row_labels, frame.index)
    pd.testing.assert_frame_equal(model.fill(table).to_pandas(), model.fill(frame))
    assert json.loads(table.schema.metadata[b"pandas"])["columns"][2]["numpy_type"] == "Int64"
    long = mc.Observations.from_frame(table, row="id", column="a", value="b")
    assert_array_equal(long.row_labels, frame.index)


@pytest.mark.parametrize("make", [pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_nanoseconds_stay_apart(make, zone):
    times = pd.date_range("2020", periods=4, freq="ns", tz=zone)
    log = make(pd.DataFrame({"t": times, "sensor": "a", "value": 1.0}))
    labels = mc.Observations.from_frame(log, row="t", column="sensor", value="value").row_labels
    assert pd.Index(labels).tolist() == times.tolist()


@pytest.mark.parametrize("make", [pd.Series, pl.Series])
def test_a_series_is_one_column(make):
    series = make([1.0, None, 3.0])
    filled = mc.complete(series, ordered=False).fill(series)
    assert (type(filled), filled.name) == (type(series), series.name)
    assert_allclose(filled.to_numpy(), [1, 2, 3], atol=0.1)


def test_what_is_no_number_reaches_the_fit_as_keys():
    table = in_pandas(object)(cells(WORDS)).assign(day=cells(DAYS), year=GROUP)
    table = table.set_index([np.arange(60), "b"])
    data, schema = read_frame(table, None, apart=["year"])
    assert (data.column_labels.tolist(), schema.passed) == (["a", "x"], ("day", "year"))
    keys = pickle.loads(pickle.dumps(data.split(0.5)[0]))._row_keys
    assert [key.name for key in keys] == [None, "b", "x", "day", "year"]
    assert [key.is_index for key in keys] == [True, True, False, False, False]
    assert keys[3].values.tolist() == cells(DAYS)


def test_labels_with_an_old_local_time_are_saved(tmp_path):
    years = pd.date_range("1890", periods=60, freq="YS", tz="Europe/Paris")
    for labels in (
        years,
        pd.Index(
            [each.tz_convert(datetime.timezone(each.utcoffset())) for each in years[:1]]
        ).append(years[1:]),
    ):
        mc.complete(pd.DataFrame(NUMBERS, labels), 1, method="a-r3mc").save(tmp_path / "model")
        assert mc.load(tmp_path / "model").row_labels.tolist() == labels.tolist()


def test_a_long_table_may_name_a_row_by_several_columns():
    log = pd.DataFrame(
        {"land": list("BABA"), "what": [2, 2, 1, 2], "t": [0, 0, 0, 1], "x": range(4)}
    )
    data = mc.Observations.from_frame(log, row=["land", "what"], column="t", value="x")
    assert data.row_labels.tolist() == [("A", 2), ("B", 1), ("B", 2)]
    assert (data.rows.tolist(), data.values.tolist()) == ([0, 0, 1, 2], [1, 3, 2, 0])
    with pytest.raises(ValueError, match="row='who'"):
        mc.Observations.from_frame(log, row=["land", "who"], column="t", value="x")


def test_repeated_clicks_add_up():
    i, j = RNG.integers(12, size=(2, 100))
    events = scipy.sparse.coo_array((np.ones(100), (i, j)))
    counts = mc.Observations(i, j, np.ones(100), duplicates="sum")
    assert_array_equal(counts.values, events.toarray()[counts.rows, counts.columns])
    first, second = (mc.complete(each, 2, implicit=True) for each in (events, counts))
    assert_array_equal(first.to_dense(), second.to_dense())
    assert not np.isin(first.top(0, 3, exclude=events)[0], j[i == 0]).any()
    clicked = pd.DataFrame(events.toarray() > 0)
    first, second = (mc.complete(each, 2, implicit=True) for each in (clicked, 1.0 * clicked))
    assert_array_equal(first.to_dense(), second.to_dense())


@pytest.mark.parametrize(
    "name", ["ordered numbers", "boolean", "arrow integer dictionary", "polars enum", "arrow text"]
)
def test_the_imputer_fills_levels_with_levels(name):
    make, levels, _ = LEVELLED[name]
    table, truth = make(cells(levels)), cells(levels, [False] * 60)
    imputer = LowRankImputer().fit(table)
    filled = imputer.transform(table)
    if levels is WORDS:
        assert (type(filled), type_of(filled), listed(filled)) == (
            type(table),
            type_of(table),
            truth,
        )
        framed = imputer.set_output(transform="pandas").transform(table)
        assert (framed.a.dtype, listed(framed)) == (float, truth)
    else:
        assert filled[:, 2].tolist() == truth


@pytest.mark.parametrize(
    "values",
    [
        [Decimal(i) for i in range(3)],
        pd.to_timedelta([0, 1, 2], "h").tolist(),
        pd.period_range("2020-01-01", periods=3).tolist(),
        [datetime.time(hour) for hour in range(3)],
        pd.date_range("2020", periods=3, freq="h", tz="UTC").tolist(),
        DAYS,
    ],
)
def test_features_may_be_decimals_or_times(values):
    expected = read_features(pd.Series(cells([0.0, 1.0, 2.0])), "features", 60, None).matrix
    for frame in pd.Series(cells(values)), pd.Series(cells(values), dtype=object):
        found = read_features(frame, "features", 60, None).matrix
        assert_allclose(found.toarray(), expected.toarray(), atol=1e-9)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, lambda x: pd.DataFrame(x)[::-1]])
@pytest.mark.parametrize("ids", [np.arange(1, 61), np.arange(60)[::-1], np.arange(60).astype(str)])
def test_features_are_paired_by_a_column_of_ids(make, ids):
    catalogue = {"a": NUMBERS["a"], "movieId": ids}
    labels = np.sort(ids)[:50].astype(object if ids.dtype.kind == "U" else int)
    found = read_features(make(catalogue), "features", 50, labels)
    indexed = read_features(to_pandas(make(catalogue)).set_index("movieId"), "", 50, labels)
    assert_allclose(found.matrix.toarray(), indexed.matrix.toarray())
    assert len(found.extra) == 10


def test_a_feature_that_may_be_ids_is_named():
    with pytest.warns(mc.DataWarning, match=r"set_index\('rank'\)"):
        read_features(pd.DataFrame({"rank": [2, 0, 1]}), "features", 3, np.arange(3))
