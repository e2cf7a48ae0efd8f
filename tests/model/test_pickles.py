"""Pickles of every release open whole, and new ones name none of the model's classes.

`fixtures/make_pickles.py` made the fixtures with the releases themselves. Never make them again.
"""

import copy
import io
import json
import pickle
import sys
import zipfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixtures.make_pickles import CASES, answers
from numpy.testing import assert_allclose, assert_equal

import pymanopt_mc as mc
from pymanopt_mc.model import pickles

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED = [(v, name) for v in (1, 2) for name, (_, since, _) in CASES.items() if since <= v]
PUBLIC = ("Completion", "LowRankImputer", "StopReason")


def fixture(version, name):
    with zipfile.ZipFile(FIXTURES / f"v{version}-pickles.zip") as archive:
        return archive.read(name)


class WithoutOurClasses(pickle.Unpickler):
    """As in a release that has none of the model's present classes."""

    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.replaced = set()

    def find_class(self, module, name):
        if not module.startswith("pymanopt_mc") or name in PUBLIC:
            return super().find_class(module, name)
        assert name in pickles._PICKLED[module.removeprefix("pymanopt_mc.")]
        self.replaced.add(name)
        return pickles._StandIn


def model_of(fitted):
    return getattr(fitted, "completion_", fitted)


@pytest.mark.parametrize(("version", "name"), RELEASED)
def test_a_released_pickle_opens_whole(version, name, tmp_path):
    data = fixture(version, f"{name}.pickle")
    expected = json.loads(fixture(version, f"{name}.json"))
    model = model_of(pickle.loads(data))
    again = WithoutOurClasses(pickle.dumps(model))
    copies = [model_of(WithoutOurClasses(data).load()), again.load(), copy.deepcopy(model)]
    assert not again.replaced
    if name != "odd-labels":
        (tmp_path / "model").write_bytes(fixture(version, f"{name}.npz"))
        copies.append(mc.load(tmp_path / "model"))
    for each in [model, *copies]:
        for key, values in answers(each).items():
            assert_allclose(values, expected[key], rtol=1e-9, atol=1e-12)
        assert_equal(each.__getstate__(), model.__getstate__())


@pytest.mark.parametrize(("version", "name"), [each for each in RELEASED if "imputer" in each[1]])
def test_a_released_imputer_still_fills(version, name):
    imputer, data = pickle.loads(fixture(version, f"{name}.pickle")), CASES[name][0]()
    expected = pd.DataFrame(json.loads(fixture(version, f"{name}.json"))["transform"])
    filled = pd.DataFrame(np.asarray(imputer.transform(data)[:20]).tolist())
    numbers = expected.select_dtypes("number").columns
    # A later release may correct `fold_in`, so this asks for the same fills only roughly.
    gaps = pd.isna(np.asarray(data)[:20])[:, numbers]
    errors = ((filled[numbers] - expected[numbers]) / expected[numbers].std()).to_numpy()
    assert np.sqrt(np.mean(errors[gaps] ** 2)) < 0.1
    assert not errors[~gaps].any()
    assert filled.notna().all(axis=None)


def test_a_class_that_is_gone_gets_a_stand_in(monkeypatch):
    monkeypatch.setattr(pickles, "_PICKLED", {"model.gone.module": ["Gone"]})
    pickles.keep_names_importable()
    try:
        assert pickle.loads(b"cpymanopt_mc.model.gone.module\nGone\n.") is pickles._StandIn
    finally:
        del sys.modules["pymanopt_mc.model.gone.module"]


def test_labels_and_levels_that_a_file_refuses_are_pickled(tmp_path):
    x, levels = np.linspace(-1, 1, 30), [Fraction(1, 3), Fraction(2, 3)]
    frame = pd.DataFrame({"x": x, "y": 2 * x, "z": pd.Categorical.from_codes(1 * (x > 0), levels)})
    frame.loc[28, "z"] = np.nan
    model = mc.complete(frame)
    assert pickle.loads(pickle.dumps(model)).fill(frame).loc[28, "z"] == levels[1]
    with pytest.raises(ValueError, match="Fraction, cannot be saved"):
        model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_pickle_of_a_later_release_is_refused():
    state = pickle.loads(fixture(2, "linear.pickle")).__getstate__()
    state["header"]["version"] = 99
    with pytest.raises(ValueError, match="version 99"):
        object.__new__(mc.Completion).__setstate__(state)
