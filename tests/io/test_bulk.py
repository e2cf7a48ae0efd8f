"""A long file gives the same entries or the same error, whether or not Arrow is installed."""

from unittest import mock

import pytest

import pymanopt_mc as mc
from pymanopt_mc.io import bulk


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
    monkeypatch.setattr(bulk, "_BLOCK", 1000)
    path, body = (
        tmp_path / "ratings.csv",
        "".join(f"{i // 9},{i % 9},{usual}\n" for i in range(600)),
    )
    path.write_text(f"user,item,rating\n{body}{line}\n91,1,{usual}\n")
    with_arrow = outcome(path)
    monkeypatch.setattr(bulk, "import_whole", mock.Mock(side_effect=ImportError))
    assert outcome(path) == with_arrow
