"""A text file as people save it gives the same observations as a clean one."""

import gzip
import io
import sys
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.io import bulk

pytestmark = pytest.mark.filterwarnings("error")

WIDE = "city,rain,sun,wind\nZürich,1250.5,,3\n007,0,-2.25,\nNA,4,5.5,6\n"
WIDE_CELLS = {
    ("Zürich", "rain"): 1250.5,
    ("Zürich", "wind"): 3,
    ("007", "rain"): 0,
    ("007", "sun"): -2.25,
    ("NA", "rain"): 4,
    ("NA", "sun"): 5.5,
    ("NA", "wind"): 6,
}
LONG = "user,item,rating\nZürich,7,1250.5\nZürich,9,3\n007,7,0\n007,12,-2.25\nNA,9,4\n"
LONG_CELLS = {
    ("Zürich", 7): 1250.5,
    ("Zürich", 9): 3,
    ("007", 7): 0,
    ("007", 12): -2.25,
    ("NA", 9): 4,
}


def cells(observations):
    rows, columns = observations.rows, observations.columns
    if observations.row_labels is not None:
        rows = observations.row_labels[rows]
    if observations.column_labels is not None:
        columns = observations.column_labels[columns]
    pairs = zip(rows.tolist(), columns.tolist(), strict=True)
    return dict(zip(pairs, observations.values, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return mc.read(path, **options)

    return read


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/table.csv", text)
        archive.writestr("data/README.txt", "about")
        archive.writestr("__MACOSX/data/._table.csv", "resource fork")
    return buffer.getvalue()


def european(text):
    return text.replace(",", ";").replace(".", ",")


def quoted(text):
    return "".join('"' + line.replace(",", '","') + '"\n' for line in text.splitlines())


FORMS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "decomposed accents": lambda text: text.replace("ü", "u\u0308"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "mixed line ends": lambda text: text.replace("\n", "\r\n", 2),
    "no last line end": lambda text: text.rstrip(),
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "double colons": lambda text: text.replace(",", "::"),
    "semicolons": lambda text: text.replace(",", ";"),
    "spaces": lambda text: text.replace(",,", ",NA,").replace(",\n", ",NA\n").replace(",", "  "),
    "single spaces": lambda text: text.replace(",", " "),
    "decimal commas": european,
    "decimal commas and tabs": lambda text: european(text).replace(";", "\t"),
    "thousands": lambda text: text.replace("1250.5", '"1,250.5"'),
    "thousands with points": lambda text: european(text).replace("1250", "1.250"),
    "thousands with spaces": lambda text: european(text).replace("1250", "1\u202f250"),
    "thousands with apostrophes": lambda text: text.replace("1250", "1'250"),
    "exponent and minus sign": lambda text: text.replace("-2.25", "−225E-2"),
    "quotes": quoted,
    "stray spaces": lambda text: text.replace(",", " , "),
    "spaces before quotes": lambda text: quoted(text).replace(",", ", "),
    "title": lambda text: "Weather in 2024\n\n" + text,
    "padded title": lambda text: "Weather,,\n,,\n" + text,
    "export details": lambda text: "Source,Weather office\nUpdated,2024-01-31\n\n" + text,
    "comment": lambda text: "# made by a script\n" + text,
    "separator hint": lambda text: "sep=;\n" + european(text),
    "empty lines": lambda text: text.replace("\n", "\n\n  \n"),
    "lines of separators": lambda text: text + ",,\n,,\n",
    "empty trailing columns": lambda text: text.replace("\n", ",,\n"),
    "trailing separator below the header": lambda text: text.replace("\n", ",\n").replace(
        ",\n", "\n", 1
    ),
    "gzip": lambda text: gzip.compress(text.encode()),
    "zip": zipped,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("text", "expected"), [(WIDE, WIDE_CELLS), (LONG, LONG_CELLS)], ids=["wide", "long"]
)
def test_every_form_reads_like_the_clean_file(read, form, text, expected):
    observations = read(FORMS[form](text))
    assert cells(observations) == expected
    assert observations.shape == (3, 3)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(zipped(LONG))))
    assert cells(mc.read("-")) == LONG_CELLS


@pytest.mark.parametrize(
    ("encoding", "city"), [("cp1252", "Zürich"), ("cp1251", "Нижний Новгород")]
)
def test_a_code_page_is_guessed_aloud(read, encoding, city):
    content = WIDE.replace("Zürich", city).encode(encoding)
    with pytest.warns(mc.DataWarning, match=encoding):
        assert read(content).row_labels[0] == city
    assert read(content, encoding=encoding).row_labels[0] == city


@pytest.mark.parametrize("gap", ["NA", "#N/A", "n/a", "null", "NULL", "NaN", "?", "-", "", " "])
def test_spellings_of_missing(read, gap):
    assert cells(read(WIDE.replace(",,", f",{gap},"))) == WIDE_CELLS
    assert cells(read(f"{LONG}NA,7,{gap}\n")) == LONG_CELLS


def test_own_marks_of_missing_match_numbers_by_value(read):
    assert cells(read(WIDE.replace(",,", ",99.0,"), missing=99)) == WIDE_CELLS
    assert cells(read(f"{LONG}NA,7,n.d.\nNA,12,-1\n", missing=["n.d.", "-1"])) == LONG_CELLS


def test_a_leading_count_and_a_gap_code(read):
    rng = np.random.default_rng(0)
    matrix = np.where(rng.random((30, 40)) < 0.3, 99, rng.normal(size=(30, 40)).round(2))
    text = "".join(f"{(row != 99).sum()},{','.join(map(str, row))}\n" for row in matrix)
    with pytest.warns(mc.DataWarning, match="missing=99"):
        read(text)
    observations = read(text, missing=99)
    assert observations.shape == (30, 40)
    assert_array_equal(observations.values, matrix[matrix != 99])


@pytest.mark.parametrize(
    "text",
    [
        "1,10,4.5\n1,20,3\n2,10,1\n",
        "1 10 4.5\n1\t20 3\n  2 10 1  \n",
        "1::10::4.5::978300760\n1::20::3::978302109\n2::10::1::978301968\n",
        "1\t10\t4.5\t881250949\n1\t20\t3\t891717742\n2\t10\t1\t878887116\n",
        "userId,movieId,rating,timestamp\n1,10,4.5,5\n1,20,3,6\n2,10,1,7\n",
        "RATING,Item ID,Note,USER_ID\n4.5,10,good,1\n3,20,,1\n1,10,bad,2\n",
        ",user,item,stars\n0,1,10,4.5\n1,1,20,3\n2,2,10,1\n",
        "user,item,y\n1.0,10,4.5\n1.0,20,3\n2.0,10,1\n",
        "Ratings\n1,10,4.5,2020-01-05 03:04\n1,20,3,2020-01-06 03:04\n2,10,1,2020-01-07 03:04\n",
    ],
)
def test_long_tables_are_recognised(read, text):
    assert cells(read(text)) == {(1, 10): 4.5, (1, 20): 3, (2, 10): 1}


def test_a_long_table_with_unknown_names(read):
    text = "country,year,gdp\nPeru,2000,1.5\nPeru,2001,2\nChad,2000,3\n"
    assert cells(read(text)) == {("Peru", 2000): 1.5, ("Peru", 2001): 2, ("Chad", 2000): 3}


def test_pairs_that_never_collide_are_labels(read):
    lines = [f"{i // 6},{i % 6},{i or ''}\n" for i in range(36)]
    assert cells(read("a,b,c\n" + "".join(lines))) == {divmod(i, 6): i for i in range(1, 36)}


def test_columns_are_chosen_by_name_or_position(read):
    text = "w,b,a,x,y\n2,p,u,1,5\n0.5,q,u,2,6\n"
    observations = read(text, row="A", column=1, value="y", weight="w")
    assert cells(observations) == {("u", "p"): 5, ("u", "q"): 6}
    assert_array_equal(observations.weights, [2, 0.5])


@pytest.mark.parametrize(
    ("text", "rows", "columns", "values"),
    [
        ("1,2,3\n4,,6\n7,8,9\n", None, None, [1, 2, 3, 4, 6, 7, 8, 9]),
        (",2.5\n4,\n", None, None, [2.5, 4]),
        ("a,1.5,,\nb,,,\nc,2,3,4\n", ["a", "b", "c"], None, [1.5, 2, 3, 4]),
        ("x,y\n1,\n3,4\n", None, ["x", "y"], [1, 3, 4]),
        ("Land,1990,2000\na,1,\nb,3,4\n", ["a", "b"], ["1990", "2000"], [1, 3, 4]),
        ("1990,1991\n1.5,\n3,4\n", None, ["1990", "1991"], [1.5, 3, 4]),
        (",0,1\n0,1.5,\n1,3,4\n", [0, 1], ["0", "1"], [1.5, 3, 4]),
        ("0,1,2\n5,,1\n2,9,3\n", None, ["0", "1", "2"], [5, 1, 2, 9, 3]),
        ("0,1,2,3\n4,5,,7\n", None, None, [0, 1, 2, 3, 4, 5, 7]),
        ("lot 1\t1.5\t2\nlot 2\t3\t4\n", ["lot 1", "lot 2"], None, [1.5, 2, 3, 4]),
        ("id,x,y\n7,1,\n9,3,4\n", [7, 9], ["x", "y"], [1, 3, 4]),
        ("zip,x,y\n01234,1,\n10115,3,4\n", ["01234", "10115"], ["x", "y"], [1, 3, 4]),
        ('"x" "y"\n"a" 1 NA\n"b" 3 4\n', ["a", "b"], ["x", "y"], [1, 3, 4]),
        ("x,who,y,note\n1,a,,\n3,b,4,fine\n", ["a", "b"], ["x", "y"], [1, 3, 4]),
        ("who,x,y,z\na,1,,\nb,3,4,\n", ["a", "b"], ["x", "y", "z"], [1, 3, 4]),
        ('who,x,y\n"a,\nb",1,\nc,"3,000",4\n', ["a,\nb", "c"], ["x", "y"], [1, 3000, 4]),
    ],
)
def test_headers_and_labels_of_wide_tables(read, text, rows, columns, values):
    observations = read(text)
    labels = observations.row_labels, observations.column_labels
    assert [None if each is None else each.tolist() for each in labels] == [rows, columns]
    assert_array_equal(observations.values, values)


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        ("x;y\n1.234;5\n6;\n", "line 2: 1.234 may mean.*decimal=", {"decimal": ","}, [1234, 5, 6]),
        ("x\ty\n1,234\t5\n6\t\n", "1.234 or|or 1.234", {"decimal": ","}, [1.234, 5, 6]),
        # A comma in a label says nothing about the numbers.
        ("k\ty\na, b\t1.234.567\nc\t5\n", "decimal=", {"decimal": ","}, [1234567, 5]),
        ("a,b,c\n1,1,5\n1,2,6\n2,1,7\n", "layout=", {"layout": "long"}, [5, 6, 7]),
        ("1,1,5\n1,2,\n2,1,7\n", "layout=", {"layout": "wide"}, [1, 1, 5, 1, 2, 2, 1, 7]),
        ("sex,age,mass\nf,3,5\nf,4,\nm,3,7\n", "layout=", {"layout": "long"}, [5, 7]),
        ("a,b,score,c\nf,3,5,1\nf,4,6,2\nm,3,7,3\n", "layout=", {"layout": "long"}, [5, 6, 7]),
        ("user,item,x,y\na,b,1,2\n", "value=", {"layout": "long", "value": "y"}, [2]),
        ("7,3,9\n.1,.2,.3\n.4,,.6\n", "header=", {"header": True}, [0.1, 0.2, 0.3, 0.4, 0.6]),
        ("x,y\n1,2\n3,4o\n", "line 3: '4o' in 'y'", {"missing": "4o"}, [1, 2, 3]),
        ("x,y\n1,2\n3,4o\n", "ignore=", {"ignore": "y"}, [1, 3]),
        ("k,y\n1,2\n3a,4\n", "row=", {"row": "k"}, [2, 4]),
        ("x,y\n1,2\n3,inf\n", "line 3: 'y' is infinite", {"missing": np.inf}, [1, 2, 3]),
        ("p,q,r\nx,y,z\n1.5,2,3\n4,,6\n", "line 2", {"skip": 1}, [1.5, 2, 3, 4, 6]),
        ("x^y\n1^2\n3^\n", "separator=", {"separator": "^"}, [1, 2, 3]),
        (
            "user,item,rating\na,x,1\n\nb,x,2\na,x,4\n",
            r"line 5: user a and item x .*first on line 2.*duplicates=",
            {"duplicates": "mean"},
            [2.5, 2],
        ),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(read, text, message, options, values):
    first = {"layout": "long"} if "value" in options else {}
    with pytest.raises(ValueError, match=message):
        read(text, **first)
    assert_array_equal(read(text, **options).values, values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y\n", "no rows"),
        ("x,y\nNA,\n", "nothing observed"),
        ("x,y,z\n1.5,2,3\n4,5\n7,8,9\n", "line 3.*3 fields.*has 2"),
        ("x,y,z\n1.5,2,3\n4,5,6,5\n7,8,9\n", "line 3.*3 fields.*has 4"),
        ('x,y,note\n1.5,2,a\n3,4,"b\n5,6,c\n', "line 3: a quote"),
        ("x;y\n1,5;2,5\n3.5;4,5\n", "line 3: '3.5'.*decimal"),
        ("x,y\n1_0,2\n3,4\n5,6\n", "'1_0'"),
        (LONG + ",7,1\n", "line 7: 'user' has no label"),
        (WIDE.encode() + "Genève,1,2,3\n".encode("cp1252"), "line 5: byte 0xe8"),
        ('{"x": [1, 2]}', "JSON"),
        (bytes(range(256)) * 4, "not text"),
        (gzip.compress(LONG.encode())[:-12], "gzip"),
        (zipped(LONG)[:60], "zip"),
    ],
)
def test_damaged_files_are_refused_in_one_line(read, content, message):
    with pytest.raises(ValueError, match=message) as error:
        read(content)
    assert "table.csv" in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "message", "shape"),
    [
        ("who,x,y,z\na,1.5,2,<5\nb,3,,<7\n", "'z' is taken for text", (2, 2)),
        ("who,x,y\na,1.5,2\na,2.5,\n", "'a' repeats", (2, 2)),
        ("who,x,y\na,1.5,2\nb,3,\nTotal,4.5,2\n", "totals", (2, 2)),
    ],
)
def test_what_is_set_aside_is_announced(read, text, message, shape):
    with pytest.warns(mc.DataWarning, match=message):
        assert read(text).shape == shape


@pytest.mark.parametrize(
    "options", [{"layout": "tall"}, {"decimal": ";"}, {"encoding": "x"}, {"value": "z"}]
)
def test_wrong_options_are_named(read, options):
    with pytest.raises(ValueError, match=repr(*options.values())):
        read(LONG, **options)


class TestBeyondTheFirstLines:
    """What the first lines suggest must not decide how a later line is read."""

    @pytest.fixture
    def text(self, monkeypatch):
        monkeypatch.setattr(bulk, "_BLOCK", 1000)
        lines = [f"{i // 9},{i % 9},{i / 7!r},{10**9 + i}\n" for i in range(900)]
        return "user,item,rating,timestamp\n" + "".join(lines)

    def test_blocks_join_up_and_floats_are_exact(self, read, text):
        assert cells(read(text)) == {divmod(i, 9): i / 7 for i in range(900)}

    @pytest.mark.parametrize(
        "user", ["007", "+7", "-07", "0x7", "7.0", "1e1", "NA", "True", "9" * 25]
    )
    def test_a_late_label_stays_as_typed(self, read, text, user):
        found = cells(read(f"{text}{user},0,-1,5\n"))
        assert (found[user, 0], found["7", 0], len(found)) == (-1, 9, 901)

    @pytest.mark.parametrize(
        "line", ["100,0,4,5,6", "100,4,5", "100,0,4,5,6\n100,4,5", "100,0,4x,5", "100,,4,5"]
    )
    def test_a_late_fault_is_found(self, read, text, line):
        with pytest.raises(ValueError, match="line 902"):
            read(f"{text}{line}\n101,0,1,5\n")

    def test_late_gaps_and_padding(self, read, text):
        found = cells(read(f"{text}100,0,NA,5\n\n100,1,,5\n 100 , 2 , 3.5 ,5\r\n"))
        assert (found[100, 2], len(found)) == (3.5, 901)

    def test_quoted_line_ends_are_not_cut(self, read, text):
        label = "a\n" * 999 + "b"
        assert cells(read(f'{text}"{label}",0,-1,5\n'))[label, 0] == -1
