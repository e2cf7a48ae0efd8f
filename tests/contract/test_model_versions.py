"""Model files of every released format still open, and answer as they did when written.

Never regenerate or delete a fixture: a new version of the format adds files of its own.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymanopt_mc as mc

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = ["v1-auto-labelled", "v1-auto-standardized", "v1-named-by-position"]
NAMES += ["v2-mixed-table", "v2-ordered", "v2-ratings", "v2-implicit"]
NAMES += ["v3-linear", "v3-table", "v3-series"]

pytestmark = [
    pytest.mark.parametrize("name", NAMES),
    pytest.mark.filterwarnings("ignore:.*unknown row label"),
]


def opened(name, part):
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    return mc.load(FIXTURES / f"{name}.npz"), expected[part]


def assert_predicts(model, expected):
    mean, std = model.predict(expected["rows"], expected["columns"], return_std=True)
    assert_allclose(mean, expected["mean"], rtol=1e-9)
    assert_allclose(std, expected["std"], rtol=1e-9)


def test_attributes(name):
    model, expected = opened(name, "attributes")
    assert list(model.shape) == expected.pop("shape")
    assert model.noise == pytest.approx(expected.pop("noise"), rel=1e-9)
    assert {key: getattr(model, key) for key in expected} == expected


def test_predict(name):
    assert_predicts(*opened(name, "predict"))


def test_fold_in(name):
    model, expected = opened(name, "fold_in")
    table = np.array(expected["table"], float)
    if model.column_labels is not None:
        table = pd.DataFrame(table, columns=model.column_labels)
    assert_predicts(model.fold_in(table), expected)


def test_top(name):
    model, expected = opened(name, "top")
    columns, values = model.top(expected["row"], len(expected["columns"]))
    assert columns.tolist() == expected["columns"]
    assert_allclose(values, expected["values"], rtol=1e-9)
