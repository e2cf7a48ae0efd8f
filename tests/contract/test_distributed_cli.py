"""`pymanopt-mc complete --scheduler`."""

import json
import os
import socket

import dask
import dask.dataframe as dd
import pandas as pd
import psutil
import pytest
from distributed import LocalCluster
from numpy.testing import assert_allclose

import pymanopt_mc as mc
from pymanopt_mc.cli import main
from pymanopt_mc.distributed import from_dask

FIT = ["--method", "a-r3mc", "--rank", "2", "--holdout", "0.2", "--max-iterations", "1", "--json"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """One table, as a file and in parts of which the first is empty."""
    entries = mc.synthetic.low_rank(40, 30, 2, oversampling=6, noise=0.05).observations
    table = pd.DataFrame(
        {
            "timestamp": 10**9,
            "movieId": entries.columns + 1,
            "userId": [f"u{i}" for i in entries.rows],
            "score": entries.values,
        }
    ).sample(frac=1, random_state=0)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts").mkdir()
    table.to_parquet("whole.parquet", index=False)
    for number, part in enumerate([table[:0], table[:300], table[300:]]):
        part.to_parquet(f"parts/{number}.parquet")
    return table


@pytest.fixture(scope="module")
def address():
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster:
        yield cluster.scheduler_address


def workers():
    return {child for child in psutil.Process().children() if "spawn_main" in str(child.cmdline())}


def test_a_local_cluster_gives_the_result_of_one_file_and_is_stopped(capsys, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    before = workers()
    assert main(["complete", "whole.parquet", *FIT, "--model", "one.npz"]) == 0
    expected = json.loads(capsys.readouterr().out)
    saving = ["--model", "many.npz", "--checkpoint", "fit.npz"]
    assert main(["complete", "parts/*.parquet", "--scheduler", "local", *FIT, *saving]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert "rows from 'userId'; columns from 'movieId'" in summary.pop("read_as")
    for key in "train_rmse", "holdout_rmse", "baseline_rmse":
        assert_allclose(summary.pop(key), expected[key], rtol=1e-8)
    assert summary.items() <= expected.items()
    for path in "many.npz", "fit.npz":
        assert_allclose(mc.load(path).to_dense(), mc.load("one.npz").to_dense(), rtol=0, atol=1e-8)
    assert workers() <= before
    assert os.environ["OMP_NUM_THREADS"] == "2"
    assert "MALLOC_TRIM_THRESHOLD_" not in os.environ


def test_duplicates_are_explained_in_the_words_of_the_shell(address, table, capsys):
    table[:1].to_parquet("parts/3.parquet")
    command = ["complete", "parts", "--scheduler", address, *FIT[:4], "--max-iterations", "0"]
    assert main(command) == 2
    assert f"entries 0 and {len(table)}. Use --duplicates mean" in capsys.readouterr().err
    assert main([*command, "--duplicates", "last", "--row", "movieid", "--column", "3"]) == 0
    assert f"30 x 40, {len(table)} observed" in capsys.readouterr().out


def test_features_and_outliers_work_on_a_cluster(address, table, capsys):
    table.iloc[5, -1] = 1e3
    table.to_parquet("whole.parquet", index=False)
    pd.DataFrame({"movieId": range(1, 32), "age": range(31)}).to_csv("movies.csv", index=False)
    flags = ["--column-features", "movies.csv", "--outliers", "out.csv", "--model", "m.npz"]
    assert main(["complete", "whole.parquet", "--scheduler", address, "--rank", "2", *flags]) == 0
    assert capsys.readouterr().out.startswith("Expected RMSE")
    assert 1e3 in pd.read_csv("out.csv")["value"].tolist()
    assert mc.load("m.npz").shape == (40, 31)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["parts", "-o", "out.csv"], "--output does not work with --scheduler"),
        (["parts", "--plot", "fit.png"], "--plot does not work"),
        (["parts", "--threads", "1"], "--threads does not work"),
        (["parts", "--missing", "99"], "--missing does not work"),
        (["parts", "--no-header"], "--header does not work"),
        (["parts", "--std", "std.csv"], "--std does not work"),
        (["parts", "--draws", "2"], "--draws does not work"),
        (["parts", "--categories"], "--categories does not work"),
        (["parts", "--types", "1=count"], "--types does not work"),
        (["parts", "--bounds", "1,5"], "--bounds does not work"),
        (["parts", "--clusters", "2"], "--clusters does not work"),
        (["parts", "--ordered", "rows"], "--ordered does not work"),
        (["parts", "--implicit", "--holdout", "0.2"], "--holdout does not work"),
        (["parts", "--layout", "wide"], "needs a long table"),
        (["parts/*.parquet", "--model", "parts/1.parquet"], "is an input"),
        (["parts", "--value", "stars"], "no single column 'stars'"),
        (["nowhere/*.parquet"], "no file matches"),
        (["nothing.parquet"], "no file matches"),
        ([__file__], "takes a Parquet file"),
    ],
)
def test_what_cannot_work_is_refused_in_one_line(address, arguments, words, capsys):
    assert main(["complete", *arguments, "--scheduler", address]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_no_scheduler_at_the_address(capsys):
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert main(["complete", "parts", "--scheduler", address]) == 2
    assert f"found no Dask scheduler at '{address}'" in capsys.readouterr().err


def test_from_dask_needs_a_client(table):
    with pytest.raises(ValueError, match=r"needs a dask\.distributed Client"):
        from_dask(dd.from_pandas(table), row="userId", column="movieId", value="score")
