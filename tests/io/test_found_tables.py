"""Tables as offices, spreadsheets, R and pandas write them give the clean file's observations."""

import gzip
import io
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.io import sheets
from pymanopt_mc.io.options import Options
from pymanopt_mc.io.reader import read_table
from pymanopt_mc.io.write import write

pytestmark = pytest.mark.filterwarnings("error")

TOWNS = ["Bern", "Cork", "Graz", "Lyon", "Oslo", "Pisa"]
YEARS = ["2001", "2002", "2003", "2004"]
MATRIX = np.random.default_rng(0).uniform(1, 9, (6, 4)).round(2)
MATRIX[2, 1] = MATRIX[5, 3] = np.nan


def rows(spell=str, gap="", matrix=MATRIX):
    cells = [[gap if np.isnan(value) else spell(value) for value in row] for row in matrix.tolist()]
    return [["Town", *YEARS], *([town, *row] for town, row in zip(TOWNS, cells, strict=True))]


def lines(table, separator=","):
    return "".join(separator.join(row) + "\n" for row in table)


CLEAN, BODY = lines(rows()), lines(rows()[1:])


def dense(observations):
    matrix = np.full(observations.shape, np.nan)
    matrix[observations.rows, observations.columns] = observations.values
    return matrix


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


@pytest.fixture
def read(path):
    def read(content, **options):
        path.write_text(content, encoding="utf-8")
        return mc.read(path, **options)

    return read


def filled(path, name="out.csv"):
    """Write a table back with 0.25 in its gaps."""
    table = read_table(path, Options())
    model = SimpleNamespace(to_dense=lambda: np.full(table.observations.shape, 0.25))
    write(str(path.with_name(name)), table.completed(model))
    return path.with_name(name)


def workbook(path, table, **cells):
    book = openpyxl.Workbook()
    for row in table:
        book.active.append([None if cell == "" else cell for cell in row])
    for place, value in cells.items():
        book.active[place] = value
    book.save(path)
    return path


ABOVE = [
    "",
    "Rainfall,,,,\n2024,,,,\n",
    "2024\n\n",
    "Report,Made by,Weather office,,\n",
    "Rainfall, by town and year\n\nLatitude,47.1,Longitude,8.2,\n,,,,\n",
    ",Early,,Late,\n",
]
BELOW = [
    "",
    "\nWeather office\n",
    "Source: weather office, 2024\n",
    "Quelle: Wetteramt,,,,\n",
    "* Provisional,,,,\nAll figures were rounded,,,,\n",
    ",,,,\nLegend,,,,\np,provisional,,,\n99,not asked,,,\n",
    "\nGenerated on,2024,,,\n",
    '\n"A note\nof two lines"\n',
]


@pytest.mark.parametrize("below", BELOW)
@pytest.mark.parametrize("above", ABOVE)
def test_titles_and_notes_are_no_data_and_pass_through(read, path, above, below):
    observations = read(above + CLEAN + below)
    assert_array_equal(dense(observations), MATRIX)
    assert observations.row_labels.tolist() == TOWNS
    assert observations.column_labels.tolist() == YEARS
    assert filled(path).read_text() == above + lines(rows(gap="0.25")) + below


@pytest.mark.parametrize(
    "last", ["Riga,,,,\n", "\nRiga,NA,NA,NA,NA\n", "\nRiga,,3,,\n", "Riga: north,,3,,\n"]
)
def test_an_empty_or_sparse_last_row_is_data(read, last):
    assert read(CLEAN + last).shape == (7, 4)


@pytest.mark.parametrize("last", ["Riga,1.5\n", "Riga,n.d.,n.d.,n.d.,n.d.\n"])
def test_a_damaged_last_row_is_no_note(read, last):
    with pytest.raises(ValueError, match="line 8"):
        read(CLEAN + last)


@pytest.mark.parametrize("suffix", ["csv", "excel"])
@pytest.mark.parametrize("names", [(None, None, None), ("town", "kind", "part")])
@pytest.mark.parametrize(
    "levels", [("AB", "xy"), ("AB", (2001, 2002)), ((2001, 2002), "xy"), ("AB", (1, 2))]
)
def test_two_levels_of_columns_from_pandas(tmp_path, suffix, names, levels):
    columns = pd.MultiIndex.from_product([*map(list, levels)], names=names[1:])
    frame = pd.DataFrame(MATRIX, pd.Index(TOWNS, name=names[0]), columns)
    path = tmp_path / f"table.{suffix.replace('excel', 'xlsx')}"
    getattr(frame, f"to_{suffix}")(path)
    for each in path, filled(path, f"out{path.suffix}"):
        observations = mc.read(each)
        assert_array_equal(dense(observations)[:2], MATRIX[:2])
        assert observations.row_labels.tolist() == TOWNS
        assert observations.column_labels.tolist() == [f"{a} {b}" for a, b in columns]


@pytest.mark.parametrize("units", ["Unit,mm,mm,h,%", ",mm,cm,h,%", ",-,-,-,-"])
def test_a_row_of_units_is_announced(read, units):
    with pytest.warns(mc.DataWarning, match="line 2.*part of the header"):
        observations = read(f"Town,a,b,c,d\n{units}\n{BODY}")
    assert [name[0] for name in observations.column_labels] == list("abcd")
    assert_array_equal(dense(observations), MATRIX)


@pytest.mark.parametrize("place", ["H4", "I4", "I1", "I12", "A4"])
def test_a_stray_number_beside_a_sheet_passes_through(tmp_path, place):
    path = workbook(tmp_path / "a.xlsx", [["", "", *row] for row in rows(float)], **{place: 42})
    observations = mc.read(path)
    assert_array_equal(dense(observations), MATRIX)
    assert observations.row_labels.tolist() == TOWNS
    sheet = openpyxl.load_workbook(io.BytesIO(filled(path, "out.xlsx").read_bytes())).active
    assert str(sheet[place].value) == "42"


@pytest.mark.parametrize("gap", [":", "...", "…", ": c"])
def test_gaps_of_statistical_offices(read, gap):
    assert_array_equal(dense(read(lines(rows(gap=gap)))), MATRIX)


@pytest.mark.parametrize(
    ("template", "mark", "separator"),
    [("{}%", ".", ","), ("${}", ".", ","), ("{} €", ",", ";"), ("CHF {}", ".", "\t")],
)
def test_signs_are_dropped_and_fills_get_them(read, path, template, mark, separator):
    def spell(value):
        return template.format(value).replace(".", mark)

    assert_array_equal(dense(read(lines(rows(spell), separator))), MATRIX)
    assert filled(path).read_text("utf-8") == lines(rows(spell, spell(0.25)), separator)


def test_signs_that_differ_and_flags_are_announced(read):
    with pytest.warns(mc.DataWarning, match="'x' mixes units"):
        assert read("k,x,y\na,-$5,1\nb,€6,2\n").values.tolist() == [-5, 1, 6, 2]
    with pytest.warns(mc.DataWarning, match="'x' mixes units"):
        read("k,x,y\na,5%,1\nb,0.06,2\n")
    eurostat = lines(rows(lambda value: f"{value} {'ep' * (value > 7)}", ": "), "\t")
    with pytest.warns(mc.DataWarning, match="flags"):
        assert_array_equal(dense(read(re.sub(r"(?m)^(?=.)", "A,PC,", eurostat))), MATRIX)
    with pytest.raises(ValueError, match=r"'1\.5 bn'"):
        read("k,x\na,300\nb,1.5 bn\nc,20\n")


def test_negative_numbers_of_accounts(read):
    assert read("k,age,y,z\na,24-,1,3\nb,25+,2,4\n").shape == (2, 2)
    assert read("k,x,y\na,1.5-,1\nb,2.5-,2\n").values.tolist() == [-1.5, 1, -2.5, 2]
    with pytest.warns(mc.DataWarning, match="negative"):
        assert read('k,x\na,"($1,200.5)"\nb,$(3)\nc,$4\n').values.tolist() == [-1200.5, -3, 4]


def test_percentages_may_name_columns(read):
    assert read("5%,50%,95%\n1,2,4\n2,,7\n").column_labels.tolist() == ["5%", "50%", "95%"]


def test_thousands_are_never_guessed_silently(read):
    with pytest.warns(mc.DataWarning, match="5,741 may mean.*decimal="):
        read('k,x,y\na,"5,741","2,250"\nb,"3,904",\n')
    for text in "k\tx\ty\na\t1.722\t3\nb\t944\t\n", "user\titem\trating\na\tx\t944\nb\tx\t1.722\n":
        with pytest.raises(ValueError, match=r"1\.722 may mean.*decimal="):
            read(text)
        assert read(text, decimal=",").values.max() == 1722
    assert read("k\tx\ty\na\t1.722\t30\nb\t2.944\t\n").values.tolist() == [1.722, 30, 2.944]
    with pytest.raises(ValueError, match="line 302"):
        read("user\titem\trating\n" + "".join(f"{i}\t1\t{i}\n" for i in range(300)) + "1\t2\t1.500")


@pytest.mark.parametrize("separator", [" ", "\t", ","])
@pytest.mark.parametrize("quote", ['"{}"', "{}"])
@pytest.mark.parametrize("labels", [TOWNS, list("123456")])
@pytest.mark.parametrize("names", [["x", "y"], YEARS])
def test_write_table_of_r(read, separator, quote, labels, names):
    width = len(names)
    body = [
        [quote.format(k), *row[1 : width + 1]]
        for k, row in zip(labels, rows(gap="NA")[1:], strict=True)
    ]
    observations = read(lines([map(quote.format, names), *body], separator))
    assert_array_equal(dense(observations), MATRIX[:, :width])
    assert observations.column_labels.tolist() == names


def test_write_table_of_r_with_quotes_in_labels(read):
    observations = read('"x" "y"\n"the \\"old town\\"" 1.5 NA\n"b, c" 3 4\n')
    assert observations.row_labels.tolist() == ['the "old town"', "b, c"]


@pytest.mark.parametrize("count", [4, 400])
@pytest.mark.parametrize("end", ["Total,,9\n", "Total,all,9\n", "Total,,9\n\nSource: shop\n"])
def test_totals_and_notes_below_a_long_table(read, count, end):
    text = "a,b,c\n" + "".join(f"u{i // 2},{i % 2},{i / 2}\n" for i in range(count))
    with pytest.warns(mc.DataWarning, match="totals"):
        assert_array_equal(dense(read(text + end)), dense(read(text)))


@pytest.mark.parametrize("by_year", [False, True])
def test_a_code_beside_each_label_leaves_a_table_long(read, by_year):
    entries = [
        [town, town[:3].upper(), year, str(MATRIX[i, j])]
        for i, town in enumerate(TOWNS)
        for j, year in enumerate(YEARS)
    ]
    entries.sort(key=lambda entry: entry[2 * by_year])
    assert_array_equal(dense(read("Entity,Code,Year,rain\n" + lines(entries))), MATRIX)


def test_a_list_of_people_is_wide_and_its_text_is_at_hand(read, path):
    people = [[f"p{i % 29}", "fm"[i % 2], ["1st", "2nd", ""][i % 3], str(i)] for i in range(29)]
    assert read("name,sex,class,age\n" + lines(people)).shape == (29, 1)
    columns = read_table(path, Options()).text_columns()
    assert {j: column.name for j, column in columns.items()} == {1: "sex", 2: "class"}
    assert columns[2].tolist()[:3] == ["1st", "2nd", None]


def test_a_first_column_of_categories_is_no_label(read):
    answers = np.random.default_rng(0).integers(1, 6, (30, 5)).astype(str).tolist()
    observations = read(
        lines([["sex", *"abcde"], *(["FM"[i % 2], *answers[i]] for i in range(30))])
    )
    assert (observations.shape, observations.row_labels) == ((30, 5), None)


PROTEINS = (
    "Protein\tCounts\tScores\tLFQ [a]\tLFQ [b]\n"
    "P1\t2;1;1\t7\t1.5\t2\nP2\t3\t8;9\t\t4\nP3\t1\t5\t5\t6\n"
)


@pytest.mark.parametrize("select", ["lfq*", "LFQ [?]", ["LFQ [b]", 3], re.compile(r"\[.\]$")])
def test_mixed_columns_are_named_together_and_others_selected(read, select):
    with pytest.raises(ValueError, match=r"'Counts'.*'Scores'.*select="):
        read(PROTEINS)
    observations = read(PROTEINS, select=select)
    assert observations.row_labels.tolist() == ["P1", "P2", "P3"]
    assert_array_equal(dense(observations), [[1.5, 2], [np.nan, 4], [5, 6]])
    with pytest.raises(ValueError, match=r"no column that matches 'iBAQ\*'"):
        read(PROTEINS, select="iBAQ*")


def test_an_integer_counts_from_0_and_digits_from_1(read):
    text = "user,item,x,y\na,b,1,2\n"
    assert [read(text, value=value).values[0] for value in (3, "3")] == [2, 1]


def test_gap_codes_are_sought_column_by_column(read):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"mass": rng.integers(60, 140, 300), "mood": rng.integers(1, 6, 300)})
    table["pay"], table["rest"] = rng.integers(900, 9000, (2, 300))
    table.loc[:2, "mass"] = 99
    read(table.to_csv(index=False))
    table.loc[:2, "mood"] = 99
    with pytest.warns(mc.DataWarning, match="99 in 'mood', far.*missing=99"):
        read(table.to_csv(index=False))


def test_numbers_in_matrix_market_are_read_whole(read):
    def values(field, entry, **options):
        return read(
            f"%%MatrixMarket matrix coordinate {field} general\n2 2 1\n{entry}\n", **options
        ).values

    assert values("real", "1 1 1.5D+02") == 150
    assert (values("integer", "1 1 1e+05"), values("integer", "1 1 3.5")) == (1e5, 3.5)
    assert values("real", "1 1 3,5", decimal=",") == 3.5
    for entry, cause in ("1 1 3,5", "decimal="), ("1 1 3x", "3x"), ("1 1 3 5", "4 numbers"):
        with pytest.raises(ValueError, match=cause):
            values("real", entry)


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 99), size=st.integers(2, 5))
def test_matrix_market_from_scipy(tmp_path_factory, symmetry, form, seed, size):
    A = np.random.default_rng(seed).normal(size=(size, size))
    A = {"general": A[:, 1:], "symmetric": A + A.T, "skew-symmetric": A - A.T}[symmetry]
    path = tmp_path_factory.getbasetemp() / "a.mtx"
    scipy.io.mmwrite(path, form(A), symmetry=symmetry, precision=17)
    assert_array_equal(np.nan_to_num(dense(mc.read(path))), A)


def test_limits_on_a_line_and_on_a_declared_shape(read, path):
    with pytest.raises(ValueError, match="limit of 100 rows and columns"):
        read(
            f"%%MatrixMarket matrix coordinate real general\n{10**7} {10**7} 3\n1 1 1\n2 2 1\n3 3 1"
        )
    for before in b"", b"user,item,rating\n" + b"1,2,3\n" * 300:
        path.write_bytes(gzip.compress(before + b"1," * 2**21 + b"1\n"))
        with pytest.raises(ValueError, match="limit of 2,000,000 fields"):
            mc.read(path)


def test_formatted_empty_cells_do_not_widen_a_sheet(tmp_path):
    book = openpyxl.load_workbook(
        io.BytesIO(workbook(tmp_path / "a.xlsx", rows(float)).read_bytes())
    )
    for line in range(1, 8):
        book.active[f"XFD{line}"].number_format = "0.00"
    book.save(tmp_path / "a.xlsx")
    sheet = sheets.Workbook("a", (tmp_path / "a.xlsx").read_bytes(), Options())
    assert {len(cells) for _, cells in sheet.records()} == {5}
    assert_array_equal(dense(mc.read(tmp_path / "a.xlsx")), MATRIX)


def test_workbooks_read_in_threads_leave_the_warnings_on(tmp_path):
    path = workbook(tmp_path / "a.xlsx", rows(float))
    mc.read(path)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(mc.read, [path] * 24))
    assert warnings.filters == before
