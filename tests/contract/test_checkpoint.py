"""Checkpoints, and the atomic writes beneath them."""

import os
import stat

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc import synthetic
from pymanopt_mc.atomic import atomic_write

INSTANCE = synthetic.low_rank(60, 50, 3, oversampling=4)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.npz"


def fit(path, data=INSTANCE.observations, **options):
    return mc.complete(data, 3, method="a-r3mc", checkpoint=path, **options)


def interrupt_at(step):
    def callback(iterate):
        if iterate.iteration == step:
            raise KeyboardInterrupt

    return callback


def test_an_interrupted_run_resumes_where_it_was(path):
    whole = fit(None)
    with pytest.raises(KeyboardInterrupt):
        fit(path, checkpoint_interval=0, callback=interrupt_at(15))
    saved = mc.load(path)
    assert (saved.iterations, saved.stop_reason, saved.converged) == (15, "unfinished", False)
    resumed = fit(path, initial="random")
    assert_allclose(resumed.history["residual"][0], whole.history["residual"][15], rtol=1e-6)
    assert resumed.iterations < whole.iterations
    assert INSTANCE.error(resumed) < 1e-10
    assert_array_equal(mc.load(path).to_dense(), resumed.to_dense())
    assert list(path.parent.iterdir()) == [path]


def test_saves_wait_for_the_interval(path):
    with pytest.raises(KeyboardInterrupt):
        fit(path, checkpoint_interval=1e9, callback=interrupt_at(5))
    assert mc.load(path).iterations == 0


def test_a_bad_path_fails_before_the_first_step(path):
    with pytest.raises(FileNotFoundError, match=r"absent.model\.npz"):
        fit(path.parent / "absent" / path.name, callback=lambda _: pytest.fail("took a step"))


def test_a_file_that_is_no_model_is_kept(path):
    path.write_text("precious")
    with pytest.raises(ValueError, match="not a pymanopt_mc model"):
        fit(path)
    assert path.read_text() == "precious"


@pytest.mark.parametrize("change", [lambda f: f[1:], lambda f: f.add_prefix("other")])
def test_a_model_of_another_matrix_is_kept(path, change):
    frame = pd.DataFrame(INSTANCE.factors[0] @ INSTANCE.factors[1].T)
    fit(path, frame)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"checkpoint .*model\.npz holds a model of other rows"):
        fit(path, change(frame))
    assert path.read_bytes() == before


@pytest.mark.parametrize("existed", [False, True])
def test_ctrl_c_during_a_save_leaves_no_half_file(path, monkeypatch, existed):
    completion = fit(path if existed else None)
    before = {file: file.read_bytes() for file in path.parent.iterdir()}

    def write_half(stream, **arrays):
        stream.write(b"PK")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", write_half)
    with pytest.raises(KeyboardInterrupt):
        completion.save(path)
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before


def write(path):
    with atomic_write(path) as stream:
        stream.write(b"new")


@posix
def test_a_write_keeps_a_link_and_a_mode(path):
    path.touch(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    write(link)
    assert link.is_symlink()
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (b"new", 0o600)


@posix
def test_a_pipe_is_written_to_and_not_replaced(path):
    os.mkfifo(path)
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(path)
        assert reader.read() == b"new"
    assert path.is_fifo()


def test_a_protected_file_is_kept(path, monkeypatch):
    path.write_text("old")
    # A superuser may write to any file, so a real mode would not do.
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match=r"model\.npz"):
        write(path)
    assert path.read_text() == "old"


@posix
def test_an_error_names_the_path_and_not_the_draft(path):
    path.touch()
    with pytest.raises(NotADirectoryError) as caught:
        write(path / "inner")
    assert caught.value.filename == str(path / "inner")
