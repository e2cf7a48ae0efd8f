"""The command line, from a file to its result."""

import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.cli import main

FERTILITY = Path(__file__).parents[2] / "examples" / "data" / "fertility.csv"
EXACT = ["--method", "a-r3mc", "--rank", "2"]
USERS = ["007", "NA", "Zoë", *(f"u{i}" for i in range(27))]
RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(30, 2)) @ RNG.normal(size=(2, 12))
SEEN = RNG.random(TRUTH.shape) < 0.7


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """The same matrix as a wide and as a long table, in the current folder."""
    monkeypatch.chdir(tmp_path)
    wide = pd.DataFrame(np.where(SEEN, TRUTH, np.nan), pd.Index(USERS, name="user"))
    wide.add_prefix("q").to_csv("wide.csv")
    i, j = np.nonzero(SEEN)
    long = {"user": np.array(USERS)[i], "item": 100 + j, "rating": TRUTH[SEEN]}
    pd.DataFrame(long).to_csv("long.csv", index=False)


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        found = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


@pytest.fixture
def model(run):
    run("complete", "long.csv", *EXACT, "--model", "model.npz")
    return "model.npz"


def rows_of(text):
    return list(csv.reader(io.StringIO(text)))


def test_the_fertility_table_is_filled_far_better_than_by_column_means(run):
    printed = run("complete", FERTILITY, "--holdout", 0.2, "-o", "filled.csv", "--json")
    report = json.loads(printed.out)
    assert (report["shape"], report["observed"]) == ([219, 54], 10284)
    assert report["holdout_rmse"] < report["baseline_rmse"] / 10
    before, after = (np.array(rows_of(Path(p).read_text())) for p in (FERTILITY, "filled.csv"))
    assert_array_equal(after[before != ""], before[before != ""])
    assert np.isfinite(after[1:, 4:].astype(float)).all()
    assert printed.err.count("warning:") == 1


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet"])
def test_a_wide_table_is_recovered(run, suffix):
    summary = run("complete", "wide.csv", *EXACT, "-o", f"out.{suffix}").out
    assert "wide" in summary
    assert f"{(~SEEN).sum()} gaps filled" in summary
    filled = mc.read(f"out.{suffix}")
    assert filled.row_labels.tolist() == USERS
    assert_allclose(filled.values, TRUTH.ravel(), atol=1e-4)


def test_holdout_scores_hidden_cells_and_then_fits_all(run):
    options = ["--method", "a-r3mc", "--rank", 1, "--seed", 3]
    report = json.loads(run("complete", "wide.csv", *options, "--holdout", 0.25, "--json").out)
    observations = mc.read("wide.csv")
    train, test = observations.split(0.25, random_state=3)
    trial, final = (
        mc.complete(data, 1, method="a-r3mc", random_state=3) for data in (train, observations)
    )
    means = np.bincount(train.columns, train.values) / np.bincount(train.columns)
    baseline = np.sqrt(np.mean((means[test.columns] - test.values) ** 2))
    assert_allclose(
        [report["holdout_rmse"], report["baseline_rmse"], report["train_rmse"]],
        [trial.rmse(test), baseline, final.rmse(observations)],
    )


def test_a_pipe_carries_the_table_alone(run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("wide.csv").read_bytes())))
    printed = run("complete", "-", *EXACT, "-o", "-")
    assert np.shape(rows_of(printed.out)) == (31, 13)
    assert "Train RMSE" in printed.err


def test_a_long_table_says_how_to_predict(run):
    assert "--model" in run("complete", "long.csv", *EXACT).out
    printed = run("complete", "long.csv", *EXACT, "--model", "m.npz", "-o", "fit.csv")
    assert "pymanopt-mc predict m.npz" in printed.out
    fit = pd.read_csv("fit.csv")
    assert_allclose(fit["prediction"], fit["rating"], atol=1e-4)


@pytest.mark.parametrize(
    "pairs",
    [
        "user,item\n007,103\nNA,100\n",
        "007,103\nNA,100\n",
        "who what\n007 103\nNA 100\n",
        "Item;Rating;User\n103;;007\n100;4,5;NA\n",
    ],
)
def test_predict(run, model, pairs):
    Path("pairs.csv").write_text(pairs)
    run("predict", model, "pairs.csv", "--std", "-o", "out.parquet")
    found = pd.read_parquet("out.parquet")
    assert found.iloc[:, :2].to_numpy().tolist() == [["007", 103], ["NA", 100]]
    assert_allclose(found["prediction"], TRUTH[[0, 1], [3, 0]], atol=1e-4)
    _, std = mc.load(model).predict(["007", "NA"], [103, 100], return_std=True)
    assert_allclose(found["std"], std)


def test_an_unknown_label_warns_once_and_spoils_no_other(run, model):
    Path("pairs.csv").write_text("007,103\nnobody,103\n007,nothing\n")
    printed = run("predict", model, "pairs.csv")
    assert printed.err.count("\n") == printed.err.count("warning:") == 1
    assert_allclose(float(rows_of(printed.out)[1][2]), TRUTH[0, 3], atol=1e-4)


@pytest.mark.parametrize("labels", [None, np.arange(30), [str(i) for i in range(30)]])
def test_typed_labels_meet_a_model_of_any_kind(run, labels):
    data = mc.Observations(*np.nonzero(SEEN), TRUTH[SEEN], row_labels=labels)
    mc.complete(data, 2, method="a-r3mc").save("model.npz")
    Path("pairs.csv").write_text("17,3\n")
    printed = run("predict", "model.npz", "pairs.csv")
    assert not printed.err
    assert_allclose(float(rows_of(printed.out)[1][2]), TRUTH[17, 3], atol=1e-4)
    assert rows_of(run("top", "model.npz", 17, "-n", 1).out)[1][0] == str(TRUTH[17].argmax())


def test_top_leaves_out_what_the_row_has(run, model):
    order = np.argsort(-TRUTH[2])
    listed = rows_of(run("top", model, "Zoë", "-n", 3).out)
    assert [int(line[0]) - 100 for line in listed[1:]] == order[:3].tolist()
    listed = rows_of(run("top", model, "Zoë", "--exclude", "long.csv").out)
    assert [int(line[0]) - 100 for line in listed[1:]] == order[~SEEN[2, order]].tolist()


def test_npy_goes_to_a_table_with_no_header(run):
    np.save("matrix.npy", np.where(SEEN, TRUTH, np.nan))
    run("complete", "matrix.npy", *EXACT, "-o", "out.csv")
    assert_allclose(np.loadtxt("out.csv", delimiter=","), TRUTH, atol=1e-4)


def test_plot_checkpoint_and_a_run_that_stops_short(run):
    options = ["--max-iterations", 2, "--checkpoint", "state.npz", "--plot", "fit.png", "--json"]
    printed = run("complete", "wide.csv", *EXACT, "--holdout", 0.1, *options)
    assert json.loads(printed.out)["converged"] is False
    assert "warning: in the held-out test: " in printed.err
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert mc.load("state.npz").shape == TRUTH.shape


def test_the_input_is_overwritten_only_when_asked(run):
    before = Path("wide.csv").read_bytes()
    Path("link.csv").symlink_to("wide.csv")
    for option, name in ("-o", "./wide.csv"), ("-o", "link.csv"), ("--model", "wide.csv"):
        assert "--overwrite" in run("complete", "wide.csv", option, name, status=2).err
    assert Path("wide.csv").read_bytes() == before
    run("complete", "wide.csv", *EXACT, "-o", "wide.csv", "--overwrite")
    assert len(mc.read("wide.csv")) == TRUTH.size


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("complete absent.csv", "absent.csv: No such file"),
        ("complete .", "directory"),
        ("complete wide.csv --rank two", "--rank"),
        ("complete wide.csv --rank 13", "13"),
        ("complete wide.csv --method magic", "magic"),
        ("complete wide.csv --method varpro", "rank"),
        ("complete wide.csv --method a-r3mc --rank 2 --offsets", "offsets"),
        ("complete wide.csv --holdout 20", "from 0 to 1"),
        ("complete wide.csv --threads 0", "threads"),
        ("complete wide.csv -o out.json", ".parquet"),
        ("complete wide.csv -o absent/out.csv", "no folder"),
        ("complete wide.csv -o out.csv --model out.csv", "same file"),
        ("complete wide.csv --plot out.doc", ".png"),
        ("complete long.csv --value stars", "user, item, rating"),
        ("complete twice.csv", "Use --duplicates mean or --duplicates last."),
        ("predict wide.csv long.csv", "wide.csv"),
    ],
)
def test_bad_input_exits_2_with_one_line(run, arguments, message):
    Path("twice.csv").write_text("user,item,rating\na,b,1\na,b,2\n")
    printed = run(*arguments.split(), status=2)
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert not list(Path().glob("out*"))


def test_an_interrupt_is_quiet(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(mc, "complete", interrupt)
    assert "interrupted" in run("complete", "wide.csv", "-o", "out.csv", status=130).err
    assert not Path("out.csv").exists()


def test_version_and_help(run):
    assert run("--version").out == f"pymanopt-mc {mc.__version__}\n"
    for command in "complete", "predict", "top":
        assert f"examples:\n  pymanopt-mc {command} " in run(command, "--help").out


def test_the_module_completes_a_csv_with_no_extra_installed():
    script = (
        "import runpy, sys;"
        "sys.modules.update(dict.fromkeys(['pyarrow', 'openpyxl', 'matplotlib', 'sklearn']));"
        "runpy.run_module('pymanopt_mc', run_name='__main__')"
    )
    command = [sys.executable, "-c", script, "complete", "long.csv", *EXACT, "-o", "out.csv"]
    subprocess.run(command, check=True, capture_output=True)
    assert len(pd.read_csv("out.csv")) == SEEN.sum()
