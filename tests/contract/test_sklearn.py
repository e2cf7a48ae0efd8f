"""The imputer, inside scikit-learn."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import pymanopt_mc as mc
from pymanopt_mc.sklearn import LowRankImputer

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(120, 3)) @ RNG.normal(size=(3, 16))
X = np.where(RNG.random(TRUTH.shape) < 0.25, np.nan, TRUTH)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_passes_scikit_learns_checks():
    results = check_estimator(LowRankImputer(), on_fail=None)
    assert results
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize("options", [{}, {"rank": 3, "method": "a-r3mc"}])
def test_new_rows_are_folded_in_and_observed_cells_kept(options):
    new = X[90:].copy()
    filled = LowRankImputer(**options).fit(X[:90]).transform(new)
    assert_allclose(filled, TRUTH[90:], atol=0.02)
    assert_array_equal(filled[~np.isnan(new)], new[~np.isnan(new)])
    assert_array_equal(new, X[90:])


def test_empty_columns_and_rows_are_kept():
    with pytest.warns(mc.DataWarning):
        imputer = LowRankImputer().fit(np.column_stack([X, np.full(len(X), np.nan)]))
    filled = imputer.transform(np.full((2, 17), np.nan))
    assert filled.shape == (2, 17)
    assert np.isfinite(filled).all()


def test_pandas_output_masks_and_pickling():
    frame = pd.DataFrame(X, index=np.arange(120)[::-1]).add_prefix("x")
    imputer = LowRankImputer(3, "a-r3mc").set_output(transform="pandas").fit(frame)
    filled = pickle.loads(pickle.dumps(imputer)).transform(frame)
    expected = pd.DataFrame(TRUTH, frame.index, frame.columns)
    pd.testing.assert_frame_equal(filled, expected, atol=1e-4)
    masked = np.ma.array(np.nan_to_num(X), mask=np.isnan(X))
    assert_allclose(LowRankImputer(3, "a-r3mc").fit_transform(masked), filled)


def test_a_parallel_search_finds_the_rank():
    pipeline = make_pipeline(LowRankImputer(method="a-r3mc"), LinearRegression())
    search = GridSearchCV(pipeline, {"lowrankimputer__rank": [1, 3]}, cv=2, n_jobs=2)
    with joblib.parallel_config("threading"):
        search.fit(X, TRUTH[:, 0])
    assert search.best_params_ == {"lowrankimputer__rank": 3}
    assert search.best_score_ > 0.999


def test_rows_of_a_panel_are_independent_unless_its_units_are_named():
    levels = np.repeat(RNG.normal(size=(12, 2)), 6, axis=0)
    panel = pd.DataFrame(levels + 0.02 * RNG.normal(size=levels.shape), columns=["a", "b"])
    panel = panel.assign(id=np.arange(72) // 6, year=2000 + np.arange(72) % 6)
    panel.loc[3::6, "a"] = np.nan
    imputer = LowRankImputer().fit(panel)
    assert_allclose(imputer.transform(panel[3:4]), imputer.transform(panel)[3:4], rtol=1e-6)
    imputer.set_params(method_options={"unit": "id", "time": "year"})
    for table in panel, panel.set_index(["id", "year"]):
        assert_allclose(imputer.fit_transform(table)["a"], levels[:, 0], atol=0.15)
