"""A large file gives the same entries or the same error, whichever parser reads it."""

import warnings
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymanopt_mc as mc
from pymanopt_mc.io import bulk, text
from pymanopt_mc.io.grid import Grid


def outcome(path):
    try:
        o = mc.read(path)
    except ValueError as error:
        return str(error)
    return [array.tolist() for array in (o.row_labels, o.rows, o.columns, o.values)]


@pytest.mark.parametrize("usual", ["3", "3.5"])
@pytest.mark.parametrize(
    "line",
    [
        *(f"90,1,{value}" for value in ["2", "1.234", "", "NA", "-nan", "nan(1)", "inf", "1e400"]),
        *(f"90,1,{value}" for value in ["0x10", " 2 ", "1_0", "true", "5.", "-.5", "9" * 25]),
        *(f"{label},1,2" for label in ["", "NA", "-3", "-0", "3000000000", " 90", "090"]),
    ],
)
def test_both_parsers_read_a_late_line_alike(tmp_path, monkeypatch, usual, line):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr(bulk, "_BLOCK", 2000)
    path, body = (
        tmp_path / "ratings.csv",
        "".join(f"{i // 9},{i % 9},{usual}\n" for i in range(600)),
    )
    path.write_text(f"user,item,rating\n{body}{line}\n91,1,{usual}\n")
    with_arrow = outcome(path)
    monkeypatch.setattr(bulk, "import_whole", mock.Mock(side_effect=ImportError))
    assert outcome(path) == with_arrow


def wide_outcome(path, is_large):
    with (
        mock.patch.object(text.Text, "is_large", return_value=is_large),
        mock.patch.object(bulk, "_BLOCK", 2000),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        try:
            o = mc.read(path, layout="wide")
        except ValueError as error:
            return str(error)
    arrays = [o.row_labels, o.column_labels, o.rows, o.columns, o.values]
    arrays += [key.values for key in o._row_keys]
    return repr(
        [None if a is None else a.tolist() for a in arrays] + [str(w.message) for w in caught]
    )


def wide_lines(separator, usual, is_labelled):
    cells = [[f'"r{i}, x"', usual, f"{i % 7}", "" if i % 3 else f"{i}"] for i in range(230)]
    return [separator.join(row[1 - is_labelled :]) for row in [list("nabc"), *cells]]


ODD = ["", "NA", " ", "-nan", "inf", "007", "1,5", "1.234", "x", "<5", "5%", "True", "1_0", '"2"']


@settings(max_examples=40)
@given(
    st.sampled_from([(",", "3"), (",", "3.5"), (";", "3,5"), ("\t", "3"), (",", '"3,5"')]),
    st.booleans(),
    st.lists(st.sampled_from(ODD) | st.just("4"), min_size=2, max_size=4),
    st.sampled_from(["late", "", "Total", "Source: us"]),
    st.sampled_from([220, 231]),
)
def test_a_wide_table_is_read_alike_in_bulk(tmp_path_factory, form, labelled, cells, label, place):
    lines, path = wide_lines(*form, labelled), tmp_path_factory.getbasetemp() / "wide.csv"
    lines.insert(place, form[0].join([label] * labelled + cells))
    path.write_text("\n".join(lines) + "\n")
    assert wide_outcome(path, True) == wide_outcome(path, False)


@pytest.mark.parametrize("form", [(",", "3"), (",", "3.5"), (";", "3,5")])
def test_a_regular_wide_table_is_not_read_line_by_line(tmp_path, form):
    (path := tmp_path / "wide.csv").write_text("\n".join(wide_lines(*form, True)))
    expected = wide_outcome(path, False)
    with mock.patch.object(Grid, "body", side_effect=AssertionError):
        assert wide_outcome(path, True) == expected
