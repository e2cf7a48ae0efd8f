"""The command line's side of `auto`: its parts, its further outputs, and the summary's scores."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.cli import main, summary, top

RNG = np.random.default_rng(0)
M, NOISE = 120, 0.1
HIDDEN = RNG.normal(size=(M, 2))
NUMBERS = pd.DataFrame(
    HIDDEN @ RNG.normal(size=(2, 6)) + NOISE * RNG.normal(size=(M, 6)),
    pd.Index([f"p{i}" for i in range(M)], name="id"),
).add_prefix("q")
TRUTH = NUMBERS.assign(
    pain=np.array(["none", "mild", "=bad"])[np.digitize(HIDDEN[:, 0], [-0.5, 0.5])],
    note=[f"seen by {i}" for i in range(M)],
)[["q0", "pain", "q1", "q2", "note", "q3", "q4", "q5"]]
SURVEY = TRUTH.mask(RNG.random(TRUTH.shape) < 0.15)
GAPS = SURVEY.isna()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SURVEY.to_csv("survey.csv")
    SURVEY.filter(like="q").stack().dropna().rename_axis(["user", "item"]).rename("rating").to_csv(
        "long.csv"
    )


@pytest.fixture
def run(capsys):
    def run(command, status=0):
        found = main(command.split())
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


@pytest.fixture
def report(run):
    return lambda arguments: json.loads(run(f"complete {arguments} --json").out)


def table(path):
    if path.endswith(".parquet"):
        return pd.read_parquet(path).set_index("id")
    read = pd.read_excel if path.endswith(".xlsx") else pd.read_csv
    return read(path, index_col="id").replace("'=bad", "=bad")


def test_text_gaps_are_counted_unless_they_are_filled(run, report):
    count = GAPS[["pain", "note"]].sum()
    assert f"{count.sum()} gaps in text; --categories" in run("complete survey.csv -o out.csv").out
    assert table("out.csv")["pain"].isna().equals(GAPS["pain"])
    found = report("survey.csv --categories --holdout 0.2 -o out.csv --model m.npz --plot fit.png")
    assert found["text_gaps_left"] == count["note"]
    assert found["read_as"].endswith("categories: 'pain'; passed through: 'note'")
    assert "categories" in found["parts"]
    assert found["holdout_error_rate"] < found["baseline_error_rate"] / 2
    filled = table("out.csv")
    pd.testing.assert_frame_equal(filled.mask(GAPS), SURVEY)
    assert (filled["pain"] == TRUTH["pain"])[GAPS["pain"]].mean() > 0.7

    row = GAPS["pain"].idxmax()
    Path("pairs.csv").write_text(f"{row},pain\n{row},q0\n")
    run("predict m.npz pairs.csv --std -o out.xlsx")
    level, number = pd.read_excel("out.xlsx").itertuples()
    assert level.prediction == filled["pain"][row]
    assert np.isnan(level.std)
    assert_allclose(number[3:], mc.load("m.npz").predict(row, "q0", return_std=True))


def test_categories_keep_their_type_and_need_no_header(run):
    is_high = NUMBERS["q0"] > 0
    frame = (NUMBERS + 5).assign(high=is_high.astype("boolean").mask(GAPS["pain"]))
    frame.reset_index().to_parquet("in.parquet")
    run("complete in.parquet --categories -o out.parquet")
    filled = table("out.parquet")["high"]
    assert filled.dtype == "boolean"
    assert (filled == is_high)[GAPS["pain"]].mean(skipna=False) > 0.8
    SURVEY.drop(columns="note").to_csv("bare.csv", header=False, index=False)
    run("complete bare.csv --no-header --types 2=category --bounds 3=0,0 -o out.csv")
    filled = pd.read_csv("out.csv", header=None)
    assert filled.notna().all(axis=None)
    assert not filled[2][GAPS["q1"].to_numpy()].any()


def test_a_table_of_text_alone_is_filled(run, report):
    answers = (NUMBERS > 0).replace({True: "yes", False: "no"}).assign(pain=TRUTH["pain"])
    answers.mask(GAPS).to_csv("in.csv")
    assert "add --categories" in run("complete in.csv", status=2).err
    found = report("in.csv --categories --holdout 0.2 -o out.csv --std std.csv")
    assert (found["shape"], found["holdout_rmse"], found["train_rmse"]) == ([M, 7], None, None)
    assert found["holdout_error_rate"] < 0.6 * found["baseline_error_rate"]
    assert (table("out.csv") == answers).mean(axis=None) > 0.95
    assert [title for title, _ in summary._held_out(found)] == ["Categories"]


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "xlsx", "parquet"])
def test_draws_are_stacked_copies_that_differ_in_the_gaps(run, suffix):
    run(f"complete survey.csv --categories --no-clusters --draws 3 -o out.{suffix}")
    stacked = table(f"out.{suffix}")
    assert_array_equal(stacked["draw"], np.repeat([1, 2, 3], M))
    copies = [copy.drop(columns="draw") for _, copy in stacked.groupby("draw")]
    for copy in copies:
        pd.testing.assert_frame_equal(copy.mask(GAPS), SURVEY, check_dtype=False)
        assert set(copy["pain"]) == set(TRUTH["pain"])
    assert (copies[0]["q0"] != copies[1]["q0"]).equals(GAPS["q0"])


def test_an_array_has_draws_and_deviations_too(run):
    matrix = SURVEY.filter(like="q").to_numpy()
    np.save("in.npy", matrix)
    run("complete in.npy --draws 2 --seed 5 -o out.csv --std std.csv --model m.npz")
    expected = np.vstack(mc.load("m.npz").draws(matrix, 2, random_state=5))
    assert_allclose(np.loadtxt("out.csv", delimiter=",")[:, 1:], expected)
    assert_array_equal(np.loadtxt("std.csv", delimiter=",") > 0, np.isnan(matrix))


def test_the_deviations_are_the_models_and_give_the_expected_error(run, report):
    found = report("survey.csv --std std.csv --model m.npz")
    written, gaps = table("std.csv").filter(like="q"), GAPS.filter(like="q").to_numpy()
    rows, columns = written.index.to_numpy()[:, None], written.columns.to_numpy()
    fills, deviations = mc.load("m.npz").predict(rows, columns, return_std=True)
    assert_allclose(written, deviations * gaps)
    assert_allclose(found["expected_rmse"], np.sqrt(np.mean(deviations[gaps] ** 2)), rtol=1e-3)
    actual = np.sqrt(np.mean((fills - NUMBERS.to_numpy())[gaps] ** 2))
    assert 1 / 1.5 < found["expected_rmse"] / actual < 1.5

    printed = run("complete long.csv --std - --model m.npz")
    assert printed.err.startswith("Expected RMSE")
    listed = pd.read_csv(io.StringIO(printed.out))
    expected = mc.load("m.npz").predict(listed["user"], listed["item"], return_std=True)
    assert_allclose(listed[["prediction", "std"]].T, expected)


def test_a_column_of_large_numbers_does_not_decide_the_score(run, report):
    SURVEY.assign(serial=RNG.permutation(M) * 1e6).to_csv("survey.csv")
    found = report("survey.csv --holdout 0.2")
    data = mc.read("survey.csv")
    train, test = data.split(0.2)
    errors = mc.complete(train).to_dense()[test.rows, test.columns] - test.values
    units = pd.Series(data.values).groupby(data.columns).std(ddof=0).to_numpy()
    scaled = np.sqrt(np.mean((errors / units[test.columns]) ** 2))
    assert_allclose(found["holdout_scaled_rmse"], scaled, rtol=1e-3)
    assert_allclose(found["holdout_rmse"], np.sqrt(np.mean(errors**2)))
    assert scaled < 0.6 * found["baseline_scaled_rmse"]
    summary = run("complete survey.csv --holdout 0.2").out
    assert summary.startswith(f"Held-out RMSE  {scaled:.4g} column deviations")


def test_outliers_are_listed(run, report):
    spoilt = NUMBERS.copy()
    spoilt.loc["p7", "q2"] = 500
    spoilt.to_csv("in.csv")
    printed = run("complete in.csv --outliers out.csv")
    assert "--outliers FILE lists them, and --no-robust keeps them" in printed.err
    (cell,) = pd.read_csv("out.csv").itertuples()
    assert (cell.row, cell.column, cell.value) == ("p7", "q2", 500)
    assert abs(cell.prediction - NUMBERS["q2"]["p7"]) < 4 * cell.std < 1
    assert report("in.csv --no-robust")["outliers"] == 0


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--robust --no-pattern --no-bounds", {"robust": True, "pattern": False, "bounds": None}),
        ("--clusters 2 --no-ordered", {"clusters": 2, "ordered": False}),
        ("--ordered rows --no-clusters", {"ordered": "rows", "clusters": False}),
        (
            "--bounds -1,1 --bounds Q2=0, --bounds 2=:0.5",
            {"bounds": dict.fromkeys(NUMBERS, (-1, 1)) | {"q2": (0, None), "q0": (None, 0.5)}},
        ),
        (
            "--types Q*=ordinal --types q1=real",
            {"types": dict.fromkeys(NUMBERS, "ordinal") | {"q1": "real"}},
        ),
    ],
)
def test_a_flag_is_the_option_of_its_name(run, flags, options):
    run(f"complete survey.csv {flags} --model m.npz")
    expected = mc.complete(mc.read("survey.csv"), **options)
    assert_allclose(mc.load("m.npz").to_dense(), expected.to_dense(), atol=1e-9)


def films():
    """Tastes for three genres, and each film's genres."""
    rng = np.random.default_rng(1)
    return rng.normal(size=(60, 3)), rng.random((40, 3)) < 0.5, rng


@pytest.mark.parametrize("label", ["{}", "00{}"])
def test_features_pair_by_label_and_give_unrated_films_a_prediction(run, report, label):
    tastes, genres, rng = films()
    truth, labels = 3 + tastes @ genres.T, np.array([label.format(j + 1) for j in range(40)])
    i, j = np.nonzero(rng.random((60, 36)) < 0.4)
    ratings = truth[i, j] + 0.1 * rng.normal(size=len(i))
    pd.DataFrame({"userId": i, "movieId": labels[j], "rating": ratings}).to_csv(
        "r.csv", index=False
    )
    names = np.array(["Drama", "Comedy", "Crime"])
    movies = {
        "title": [f"Film, The ({1950 + j})" for j in range(40)],
        "movieId": labels,
        "genres": ["|".join(names[each]) or "(no genres listed)" for each in genres],
    }
    pd.DataFrame(movies).sample(frac=1, random_state=0).to_csv("movies.csv", index=False)
    found = report("r.csv --column-features movies.csv --model m.npz -o out.csv")
    assert "features" in found["parts"]
    assert found["shape"] == [60, 36]
    Path("pairs.csv").write_text("".join(f"{i},{x}\n" for i in range(60) for x in labels[36:]))
    printed = run("predict m.npz pairs.csv")
    assert not printed.err
    errors = pd.read_csv(io.StringIO(printed.out))["prediction"] - truth[:, 36:].ravel()
    assert errors.std() < 0.3 * truth[:, 36:].std()


def test_a_wide_table_keeps_its_shape_when_features_have_more_rows(run):
    features = pd.DataFrame(HIDDEN, NUMBERS.index).add_prefix("x")
    features.loc["new"] = 0.0
    features[::-1].to_csv("people.csv")
    run("complete survey.csv --row-features people.csv -o out.csv --std std.csv --model m.npz")
    assert table("out.csv").shape == table("std.csv").shape == SURVEY.shape
    assert mc.load("m.npz").row_labels.tolist() == features.index.tolist()
    run("complete survey.csv --row-features people.csv --draws 2 -o out.csv")
    assert len(table("out.csv")) == 2 * M


def test_clicks_need_no_values(run, report):
    rng = np.random.default_rng(2)
    is_near = np.arange(90)[:, None] % 6 == np.arange(120) % 6
    i, j = np.nonzero(rng.random(is_near.shape) < np.where(is_near, 0.6, 0.01))
    clicks = pd.DataFrame({"user": i, "item": j})
    pd.concat([clicks, clicks[:1]]).to_csv("clicks.csv", index=False)
    found = report("clicks.csv --implicit --holdout 0.2 --model m.npz -o out.csv")
    assert found["holdout_ndcg"] > 3 * found["baseline_ndcg"]
    assert found["holdout_recall"] > 3 * found["baseline_recall"]
    assert pd.read_csv("out.csv")["clicks"].tolist() == [2] + [1] * (len(i) - 1)
    lists = pd.read_csv(io.StringIO(run("top m.npz --all -n 2 --exclude clicks.csv").out))
    assert lists.merge(clicks, left_on=["row", "column"], right_on=["user", "item"]).empty
    assert is_near[lists["row"], lists["column"]].mean() > 0.9
    assert "only ranks" in run("predict m.npz clicks.csv --std", status=2).err


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_top_for_all_rows_is_written_in_parts(run, monkeypatch, suffix):
    monkeypatch.setattr(top, "_LINES", 50)
    run("complete long.csv --model m.npz")
    run(f"top m.npz --all -n 2 --exclude survey.csv -o out.{suffix}")
    model, expected = mc.load("m.npz"), []
    for row in model.row_labels:
        gaps = [column for column in NUMBERS if GAPS[column][row]]
        best = sorted(gaps, key=lambda column, row=row: -model.predict(row, column))[:2]
        expected += [[row, rank, column] for rank, column in enumerate(best, 1)]
    found = getattr(pd, f"read_{suffix}")(f"out.{suffix}")
    assert found[["row", "rank", "column"]].to_numpy().tolist() == expected
    assert_allclose(found["prediction"], model.predict(found["row"], found["column"]))
    assert run("top m.npz -n 2 p3").out == run("top m.npz p3 -n 2").out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("survey.csv --types q0", "COL=KIND"),
        ("survey.csv --types q0=fuzzy", "'ordinal'"),
        ("survey.csv --types q9=real", "no single column 'q9'"),
        ("survey.csv --types id=real", "--types names 'id'"),
        ("survey.csv --types pain=real", "pain"),
        ("survey.csv --bounds 5", "LOW,HIGH"),
        ("survey.csv --bounds 5,1", "low ≤ high"),
        ("survey.csv --bounds pain=0,1", "--bounds names 'pain'"),
        ("survey.csv --bounds 0,1 --no-bounds", "--no-bounds"),
        ("survey.csv --clusters many", "count"),
        ("survey.csv --draws 0 -o out.csv", "count"),
        ("survey.csv --draws 2", "-o OUT"),
        ("survey.csv --draws 10000 -o out.xlsx", "a sheet holds"),
        ("long.csv --draws 2 -o out.csv", "wide table"),
        ("long.csv --categories", "wide table"),
        ("survey.csv --categories --method a-r3mc --rank 1", "only the method auto"),
        ("survey.csv --outliers out.csv --no-robust", "--no-robust"),
        ("long.csv --implicit --std out.csv", "--std"),
        ("long.csv --implicit", "--implicit takes clicks"),
        ("survey.csv --std out.json", ".parquet"),
        ("survey.csv --std survey.csv", "is an input"),
        ("survey.csv --std out.csv --outliers out.csv", "same file"),
        ("survey.csv --std - -o -", "standard output"),
        ("survey.csv --row-features long.csv --outliers long.csv", "is an input"),
        ("survey.csv --row-features long.csv", "row p0 is given again"),
        ("long.csv --column-features survey.csv", "no label in 'id'"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(run, arguments, message):
    printed = run(f"complete {arguments}", status=2)
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert not list(Path().glob("out*"))


@pytest.mark.parametrize("arguments", ["m.npz", "m.npz p3 --all"])
def test_top_takes_a_row_or_all(run, arguments):
    assert "either ROW or --all" in run(f"top {arguments}", status=2).err
