"""A written table keeps its cells and its dialect, and reads back as the same table."""

import gzip
import unicodedata
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.io import write as writing
from pymanopt_mc.io.options import Options
from pymanopt_mc.io.reader import read_table
from pymanopt_mc.io.sheets import Dialect
from pymanopt_mc.io.write import Output, write


@pytest.fixture
def fill(tmp_path):
    """Fill a table's gaps with 0.25, and return the path of the result."""

    def fill(content, name="out.csv", source="in.csv", **options):
        if content is not None:
            (tmp_path / source).write_bytes(content)
        table = read_table(tmp_path / source, Options(**options))
        model = SimpleNamespace(to_dense=lambda: np.full(table.observations.shape, 0.25))
        write(str(tmp_path / name), table.completed(model))
        return tmp_path / name

    return fill


@pytest.mark.parametrize(
    ("template", "gap", "filled", "encoding"),
    [
        ('who,x,note,y\n007,1.50,"a, b",{}\nNA,{},,1e3\n', "", "0.25", "utf-8"),
        ("who;x;y\r\nZürich;1.234,50;{}\r\nb;{};2\r\n", "#N/A", "0,25", "utf-8-sig"),
        ("who\tx\ty\rZürich\t1.5\t{}\rb\t{}\t2\r", "?", "0.25", "utf-16"),
        ("who,x,y\nZürich,1.5,{}\nb,{},2\n", "NA", "0.25", "cp1252"),
        ('"who","x","y"\n"a","1.5","{}"\n"b","{}","2"\n', "", "0.25", "utf-8"),
        ("Weather\nwho,x,y\na,1.5,{}\nb,{},2\nTotal,1.5,2\n", "", "0.25", "utf-8"),
        ("sep=;\nx;y\n1;{}\n{};2\n", "", "0.25", "utf-8"),
        ("1.5 {} 3\n{} 2 4.0\n", "nan", "0.25", "utf-8"),
    ],
)
@pytest.mark.filterwarnings("ignore::pymanopt_mc.DataWarning")
def test_only_the_gaps_change(fill, template, gap, filled, encoding):
    result = fill(template.format(gap, gap).encode(encoding))
    assert result.read_bytes() == template.format(filled, filled).encode(encoding)


def test_the_name_chooses_the_separator_and_compression(fill):
    assert fill(b"x,y\n1,\n", "out.TSV").read_bytes() == b"x\ty\n1\t0.25\n"
    assert fill(b"x\ty\n1\t\n", "out.csv", "in.tsv").read_bytes() == b"x,y\n1,0.25\n"
    assert gzip.decompress(fill(b"x;y\n1;\n", "out.csv.gz").read_bytes()) == b"x;y\n1;0.25\n"
    with pytest.raises(ValueError, match=r"\.parquet"):
        fill(b"x,y\n1,\n", "out.json")


FORMULAS = b"who,=x,y,note\n=1+1,-1,,@SUM(A1)\n-,+2,3,-2+3\n"


def test_formulas_stay_text_in_csv(fill):
    result = fill(FORMULAS)
    assert result.read_bytes() == b"who,'=x,y,note\n'=1+1,-1,0.25,'@SUM(A1)\n-,+2,3,'-2+3\n"
    assert mc.read(result).row_labels.tolist() == ["=1+1", "-"]
    assert fill(result.read_bytes(), "again.csv").read_bytes() == result.read_bytes()


def test_formulas_stay_text_in_xlsx(fill):
    sheet = openpyxl.load_workbook(fill(FORMULAS, "out.xlsx")).active
    assert [(cell.value, cell.data_type) for cell in sheet[2]] == [
        ("=1+1", "s"),
        (-1, "n"),
        (0.25, "n"),
        ("@SUM(A1)", "s"),
    ]
    assert sheet["B1"].data_type == "s"


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_typed_columns_pass_through(fill, tmp_path, suffix):
    frame = pd.DataFrame(
        {
            "id": [7, 9],
            "day": pd.to_datetime(["2024-01-31", "2024-02-01"]),
            "ok": [True, False],
            "x": [1.5, np.nan],
        }
    )
    kind = suffix.replace("xlsx", "excel")
    getattr(frame, f"to_{kind}")(tmp_path / f"in.{suffix}", index=False)
    result = getattr(pd, f"read_{kind}")(fill(None, f"out.{suffix}", f"in.{suffix}"))
    pd.testing.assert_frame_equal(result, frame.fillna({"x": 0.25}), check_dtype=False)


def test_an_interrupted_write_leaves_the_old_file(fill, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(writing, "_texts", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fill(b"x,y\n1,\n")
    assert (tmp_path / "out.csv").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.csv"]


def test_a_table_too_large_for_a_sheet_is_refused(tmp_path):
    with pytest.raises(ValueError, match="16,384"):
        write(str(tmp_path / "out.xlsx"), Output(pd.DataFrame(np.ones((1, 16_385)))))


LABELS = st.one_of(
    st.sampled_from(["007", "NA", "=1+1", "'=1", "-", "1,5", 'say "a"', "a\nb", "#N/A"]),
    st.text("abé餐 ,;|\t'\"=+-@#.01", min_size=1, max_size=5),
).filter(lambda label: label == unicodedata.normalize("NFC", label.strip()))
VALUES = st.floats(allow_infinity=False, allow_nan=False)
DIALECTS = st.builds(
    Dialect,
    separator=st.sampled_from([",", ";", "\t", "|"]),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-16-le"]),
    byte_order_mark=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quote_all=st.booleans(),
)
SUFFIXES = ["csv", "tsv", "csv.gz", "xlsx", "parquet"]
quickly = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def labels(least, most):
    """Distinct labels, one of which is a word, so that they are not read as integers."""
    return st.lists(LABELS, min_size=least, max_size=most, unique=True).map(lambda x: [*x, "word"])


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.filterwarnings("ignore::pymanopt_mc.DataWarning")
@quickly
@given(data=st.data(), rows=labels(1, 4), dialect=DIALECTS)
def test_wide_round_trip(tmp_path_factory, suffix, data, rows, dialect):
    path = tmp_path_factory.getbasetemp() / f"wide.{suffix}"
    names = data.draw(labels(1, 3))
    size = len(rows) * len(names)
    cells = data.draw(st.lists(VALUES | st.just(np.nan), min_size=size - 1, max_size=size - 1))
    matrix = np.reshape([*cells, 0.5], (len(rows), len(names)))
    write(str(path), Output.new(["name", *names], [rows, *matrix.T], dialect))
    found = mc.read(path, row="name", header=True, decimal=dialect.decimal)
    assert (found.row_labels.tolist(), found.column_labels.tolist()) == (rows, names)
    assert_array_equal([found.rows, found.columns], np.nonzero(~np.isnan(matrix)))
    assert_array_equal(found.values, matrix[~np.isnan(matrix)])


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.filterwarnings("ignore::pymanopt_mc.DataWarning")
@quickly
@given(
    entries=st.dictionaries(st.tuples(LABELS, st.integers(-9, 10**12)), VALUES, max_size=8),
    dialect=DIALECTS,
)
def test_long_round_trip(tmp_path_factory, suffix, entries, dialect):
    path = tmp_path_factory.getbasetemp() / f"long.{suffix}"
    entries = entries | {("word", 1): 0.5}
    columns = [*zip(*entries, strict=True), list(entries.values())]
    write(str(path), Output.new(["user", "item", "rating"], columns, dialect))
    found = mc.read(path)
    pairs = zip(found.row_labels[found.rows], found.column_labels[found.columns], strict=True)
    assert dict(zip(pairs, found.values, strict=True)) == entries
