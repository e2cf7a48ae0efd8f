"""Files as shops, statistical offices, laboratories and surveys publish them."""

import numpy as np
import pandas as pd
import pytest

import pymanopt_mc as mc
from pymanopt_mc.cli import main
from pymanopt_mc.io.options import Options
from pymanopt_mc.io.pairs import read_clicks

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = "".join(f"2020-0{i}-01,{i},{2 * i if i != 3 else ''},{3 * i}.5\n" for i in range(1, 8))
SERIES = "LOCATION,SUBJECT,TIME,Value\n" + "".join(
    f"{land},{subject},{2000 + t},{(1 + i) * (1 + k) * (1 + t)}\n"
    for i, land in enumerate("AB")
    for k, subject in enumerate(["PRICE", "RENT"])
    for t in range(3)
)


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text):
        (tmp_path / "in.csv").write_text(text, encoding="utf-8")
        return "in.csv"

    return write


def completed(name, *flags):
    assert main(["complete", name, "-o", "out.csv", *flags]) == 0
    with open("out.csv", encoding="utf-8") as lines:
        return lines.read().splitlines()


@pytest.mark.parametrize("day", ["2022-01-0{}", "0{}-01-2022", "1/{}/22 10:30"])
@pytest.mark.parametrize("order", ["card when good", "when card good", "card when good n"])
def test_a_date_is_neither_the_user_nor_the_item(file, day, order):
    log = pd.DataFrame({"card": [7, 7, 8, 7], "good": [11, 12, 11, 11], "n": 1})
    log["when"] = [day.format(i) for i in (1, 2, 2, 3)]
    options = Options(duplicates="sum", layout="long" if order.endswith(" n") else "auto")
    data = read_clicks(file(log[order.split()].to_csv(index=False)), options).observations
    assert (data.row_labels.tolist(), data.column_labels.tolist()) == ([7, 8], [11, 12])
    assert data.values.tolist() == [2, 1, 1]


@pytest.mark.parametrize("extra", [{}, {"when": "2022-01-01 10:30"}, {"timestamp": 1_600_000_000}])
def test_the_lines_of_a_log_are_counted_on_request(file, extra):
    log = pd.DataFrame({"user": list("aaba"), "item": list("xyxx"), **extra})
    with pytest.raises(ValueError, match='one click, use duplicates="sum"'):
        mc.read(file(log.to_csv(index=False)))
    assert mc.read("in.csv", duplicates="sum").values.tolist() == [2, 1, 1]
    file(log.assign(time=[5, 6, 7, 8]).drop(columns=[*extra]).to_csv(index=False))
    assert mc.read("in.csv", duplicates="sum").values.tolist() == [13, 6, 7]
    file(log.rename(columns={"user": "card", "item": "good"}).to_csv(index=False))
    assert mc.read("in.csv", row="good", column="card", duplicates="sum").shape == (2, 2)


def test_two_columns_may_name_a_series(file, capsys):
    with pytest.raises(ValueError, match=r'differ in .SUBJECT.*row=\["LOCATION", "SUBJECT"\]'):
        mc.read(file(SERIES), row="LOCATION", column="TIME", value="Value")
    data = mc.read("in.csv", row=["location", "subject"])
    assert data.row_labels.tolist() == [(a, b) for a in "AB" for b in ("PRICE", "RENT")]
    assert data.values.tolist() == pd.read_csv("in.csv")["Value"].tolist()
    assert mc.read("in.csv", row="TIME", column=[0, 1]).shape == (3, 4)
    flags = ["--row", "LOCATION,SUBJECT"]
    fit = ["--method", "a-r3mc", "--rank", "1", "--model", "m.npz", "--std", "std.csv"]
    lines = completed("in.csv", *flags, *fit)
    assert [line.rpartition(",")[0] for line in lines] == SERIES.splitlines()
    assert main(["predict", "m.npz", "in.csv", *flags, "-o", "again.csv"]) == 0
    assert np.allclose(pd.read_csv("again.csv")["prediction"], data.values)
    capsys.readouterr()
    assert main(["top", "m.npz", "B, RENT", "-n", "1"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("2002,")


def test_two_columns_may_label_the_rows_of_a_wide_table(file):
    data = mc.read(file("land,what,x,y\nA,p,1.5,\nA,q,2,3\nB,p,4,5\n"), row=["land", "what"])
    assert (data.shape, data.row_labels[1]) == ((3, 2), ("A", "q"))


@pytest.mark.parametrize("codes", ["Transform:,5,2,6\n", "factors,1,0,1\ntransform,5,2,6\n"])
def test_rows_of_codes_are_no_data_and_are_written_back(file, codes):
    with pytest.warns(mc.DataWarning, match="line 2.*taken for codes"):
        assert mc.read(file(text := f"date,a,b,c\n{codes}{MONTHS}")).shape == (7, 3)
    lines = completed("in.csv", "--method", "a-r3mc", "--rank", "1")
    assert lines[:4] == text.splitlines()[:4]
    assert len(lines) == len(text.splitlines())


def test_a_first_row_of_small_numbers_among_names_is_data(file):
    assert mc.read(file("who,a,b\nann,1,2\nbob,2.5,\ncy,3,4\n")).shape == (3, 2)
    people = "who,born,a,b\nann,unknown,1,2\n" + "".join(
        f"p{i},199{i}-01-01,2.5,\n" for i in range(5)
    )
    assert mc.read(file(people)).shape == (6, 2)


@pytest.mark.parametrize("line", [",NA,NA,NA", "NA,NA,NA,NA", ",-,-,-"])
def test_last_lines_without_label_or_value_are_left(file, line):
    assert mc.read(file(f"date,a,b,c\n{MONTHS}{line}\n{line}\n")).shape == (7, 3)
    assert completed("in.csv", "--method", "a-r3mc", "--rank", "1")[-2:] == [line, line]


@pytest.mark.parametrize("flags", [[], ["--draws", "2"], ["--categories"]])
def test_the_command_leaves_an_empty_column_empty(file, flags, capsys):
    rows = [f"R{i},,{i},{2 * i if i != 3 else ''},{'ab'[i % 2]}\n" for i in range(1, 9)]
    completed(file("who,email,a,b,kind\n" + "".join(rows)), "--std", "std.csv", *flags)
    for name in "out.csv", "std.csv":
        assert pd.read_csv(name).isna().mean().to_dict().items() >= {("email", 1), ("b", 0)}
    said = capsys.readouterr().out
    assert "1 empty column: 'email'" in said
    assert "1 gap" in said


def test_the_command_fills_an_empty_year(file):
    table = pd.DataFrame(np.outer(np.arange(1, 9), np.arange(10, 22.0)), columns=range(2000, 2012))
    table[2005] = np.nan
    completed(file(table.to_csv(index_label="id")), "--ordered", "columns")
    assert np.allclose(pd.read_csv("out.csv")["2005"], 15 * np.arange(1, 9), rtol=0.05)


def test_full_width_numbers(file):
    data = mc.read(file("名前,a,b\n甲,１２．５,－３\n乙,１，２３４,５０\n"))
    assert data.values.tolist() == [12.5, -3, 1234, 50]


@pytest.mark.parametrize("below", ["<0.5", "< 0.5", "≤0.5"])
def test_a_value_below_a_detection_limit_is_a_gap(file, below):
    text = f"site,lead,zinc\na,{below},2\nb,{below},<LOD\nc,0.7,3\nd,{below},4\n"
    with pytest.warns(mc.DataWarning, match=r"'lead', 'zinc'.*censored=\{\"lead\": 0.5\}"):
        data = mc.read(file(text))
    assert (data.shape, data.values.tolist()) == ((4, 2), [2, 0.7, 3, 4])
    assert len(mc.read("in.csv", missing=[below, "<LOD"])) == 4
    assert mc.read(file("age,a,b\n<18,1,2.5\n18-30,3,\n")).row_labels.tolist() == ["<18", "18-30"]


def test_columns_of_text_become_keys(file):
    rows = [f"{'AB'[i // 4]},0{i % 4}:00,{2001 + i % 4},{i}.5,{i or ''}\n" for i in range(8)]
    data = mc.read(file("land,hour,year,a,b\n" + "".join(rows)))
    assert (data.row_labels, data.column_labels.tolist()) == (None, ["year", "a", "b"])
    found = {key.name: key.values.tolist() for key in data._row_keys}
    assert found == {"land": list("AAAABBBB"), "hour": ["00:00", "01:00", "02:00", "03:00"] * 2}


@pytest.mark.parametrize("flag", ["LEAD=0.8", "least"])
def test_the_command_fills_censored_cells_below_their_limit(file, flag, capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.exp(rng.normal(size=(60, 2))), columns=["lead", "zinc"])
    below = table["lead"] < 0.8
    given = table.assign(lead=table["lead"].mask(below))
    completed(file(given.to_csv(na_rep="<0.8", index=False)), "--censored", flag)
    assert pd.read_csv("out.csv")["lead"][below].between(0, table["lead"][~below].min()).all()
    assert "read as gaps" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("names", "flags"),
    [
        ("land year", []),
        ("land year", ["--categories"]),
        ("nr year", ["--unit", "NR", "--time", "2", "--holdout", "0.2"]),
        ("land day hour", ["--unit", "land"]),
    ],
)
def test_the_command_fills_a_stacked_panel_within_its_units(file, names, flags, capsys):
    rng = np.random.default_rng(0)
    truth = (10 * rng.normal(size=(10, 1, 2)) + 0.1 * rng.normal(size=(10, 8, 2)).cumsum(1)).round(
        3
    )
    unit, step = np.divmod(np.arange(80), 8)
    keys = pd.DataFrame({"land": [f"L{i}" for i in unit], "nr": 3 * unit, "year": 2001 + step})
    keys["day"], keys["hour"] = (
        [f"2{t // 4}/01/2020" for t in step],
        [f"{t % 4 * 6}:00" for t in step],
    )
    table = keys[names.split()].assign(a=truth[..., 0].ravel(), b=truth[..., 1].ravel())
    given = table.assign(a=table["a"].mask((step + unit) % 8 == 3))
    completed(file(given.to_csv(index=False)), *flags)
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), table, atol=0.5)
    assert not capsys.readouterr().err
