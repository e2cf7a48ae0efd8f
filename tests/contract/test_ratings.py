"""The pattern, features, implicit feedback, and the daily jobs of a recommender."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*empty", "ignore:.*unknown")
M, N = 400, 300


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.fixture(scope="module")
def world():
    """People rate what they like, some of them carelessly, and a genre says much of a film."""
    rng = np.random.default_rng(0)
    genre, year = rng.integers(5, size=N), rng.normal(size=N)
    H = rng.normal(size=(5, 3))[genre] + 0.5 * rng.normal(size=(N, 3))
    taste = rng.normal(size=(M, 3)) @ H.T / 3
    truth = 3 + taste + 0.4 * year + 0.3 * rng.normal(size=(M, 1))
    odds = np.exp(2 * taste + 0.6 * rng.normal(size=(M, 1)) + 0.6 * rng.normal(size=N))
    seen = rng.random((M, N)) < (0.03 * odds).clip(0, 0.9)
    noise = 0.7 * np.exp(0.4 * rng.normal(size=(M, 1)))
    films = [f"film {j}" for j in range(N)]
    table = pd.DataFrame(truth + noise * rng.normal(size=(M, N)), columns=films)
    features = pd.DataFrame({"genre": [f"g{g}|any" for g in genre], "year": 2000 + 9 * year}, films)
    return table.where(seen), truth, noise, features


@pytest.fixture(scope="module")
def fitted(world):
    return mc.complete(world[0])


def test_the_pattern_and_the_rows_noise_switch_themselves_on(world, fitted):
    data, truth, noise, _ = world
    assert "noise by row" in repr(fitted)
    assert "the pattern" in repr(fitted)
    plain = mc.complete(data, pattern=False)
    assert rms(fitted.to_dense() - truth) < 0.95 * rms(plain.to_dense() - truth)
    deviations = fitted.predict(np.arange(M), "film 0", return_std=True)[1]
    assert np.corrcoef(deviations, noise[:, 0])[0, 1] > 0.6


def test_a_random_pattern_is_left_off():
    data = mc.synthetic.low_rank(400, 400, 2, oversampling=10, noise=1.0, skew=0.7).observations
    shifted = mc.Observations(data.rows, data.columns, data.values + 3)
    assert "pattern" not in repr(mc.complete(shifted))


def test_folding_in_uses_them_on_either_axis_and_in_a_saved_model(world, fitted, tmp_path):
    fitted.save(tmp_path / "model")
    for axis in "rows", "columns":
        folded = mc.load(tmp_path / "model").fold_in(world[0], axis=axis)
        assert_array_equal(folded.to_dense(), fitted.fold_in(world[0], axis=axis).to_dense())
        assert rms(folded.to_dense() - fitted.to_dense()) < 0.15 * fitted.noise


@pytest.mark.parametrize("standardize", [False, True])
def test_new_columns_of_exact_data_are_recovered(standardize):
    rng = np.random.default_rng(0)
    truth = pd.DataFrame(rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40)) * 100)
    data = truth.mask(rng.random(truth.shape) < 0.4)
    completion = mc.complete(data.iloc[:, :30], standardize=standardize)
    new = data.iloc[::-1, 30:]
    assert_allclose(
        completion.fold_in(new, axis="columns").fill(new), truth.iloc[::-1, 30:], atol=1e-6
    )


@pytest.mark.parametrize("form", ["frame", "array", "sparse"])
def test_features_predict_a_column_without_entries(world, form, tmp_path):
    data, truth, _, features = world
    cold = data.columns[:40]
    if form == "frame":
        train, features = data.drop(columns=cold), features[::-1].drop("film 77")
    else:
        train = data.assign(**dict.fromkeys(cold, np.nan))
        features = np.c_[pd.get_dummies(features.genre), (features.year - 2000) / 18]
        features = scipy.sparse.csr_array(features) if form == "sparse" else features
    mc.complete(train, column_features=features).save(tmp_path / "model")
    completion, cells = mc.load(tmp_path / "model"), (np.arange(M)[:, None], cold)
    mean, std = completion.predict(*cells, return_std=True)
    # Only what is liked gets rated, which raises the level of both alike.
    without = mc.complete(train).predict(*cells)
    assert np.std(mean - truth[:, :40]) < 0.7 * np.std(without - truth[:, :40])
    assert rms(std) > completion.noise
    own = features.loc[cold] if form == "frame" else features[:40]
    folded = completion.fold_in(data[cold] * np.nan, axis="columns", features=own)
    assert_allclose(folded.predict(*cells), mean, atol=1e-9)


def test_useless_features_do_no_harm(world, fitted):
    rng, (data, truth, _, _) = np.random.default_rng(1), world
    completion = mc.complete(
        data,
        row_features=rng.normal(size=(M, 30)),
        column_features=scipy.sparse.csr_array(rng.random((N, 500)) < 0.02),
    )
    assert rms(completion.to_dense() - truth) < 1.04 * rms(fitted.to_dense() - truth)


def test_mismatched_features_are_refused(world, fitted):
    data, _, _, features = world
    for bad, message in [
        (np.ones((N - 1, 2)), "has 299 rows and the data have 300"),
        (features.reset_index(drop=True), "do not match the data's .* set_index"),
        (features.assign(year=np.inf), "'year' holds an infinite value"),
        (pd.concat([features, features]), "is not unique"),
    ]:
        with pytest.raises(ValueError, match=message):
            mc.complete(data, column_features=bad)
    with pytest.raises(ValueError, match="fitted without row_features"):
        fitted.fold_in(data, features=np.ones(M))


@pytest.fixture(scope="module")
def clicks(world):
    data = world[0].notna().astype(float).replace(0, np.nan)
    return data, mc.complete(data, implicit=True)


def test_clicks_are_ranked_better_than_by_popularity(clicks):
    scores = mc.evaluate(clicks[0], implicit=True)
    assert (scores.loc["model"] > 1.3 * scores.loc["popularity"]).all()


def test_a_row_of_clicks_minimises_the_dense_cost(clicks, tmp_path):
    data, completion = clicks
    completion.save(tmp_path / "model")
    confidence, ridge, *_ = completion._posterior.implicit
    H, row = completion.factors[1], data.notna().to_numpy()[3]
    weights = 1 + confidence * row
    expected = np.linalg.solve(
        H.T * weights @ H + ridge * np.eye(H.shape[1]), H.T @ (weights * row)
    )
    assert_allclose(
        mc.load(tmp_path / "model").fold_in(data[3:4]).factors[0][0], expected, atol=1e-10
    )
    assert rms(completion.to_dense()[3] - H @ expected) < 0.1 * rms(H @ expected)


def test_implicit_feedback_refuses_what_it_cannot_serve(clicks):
    with pytest.raises(ValueError, match="takes clicks or counts"):
        mc.complete(-clicks[0], implicit=True)
    with pytest.raises(ValueError, match="For a log with a line for each click"):
        mc.complete(pd.DataFrame({"user": list("aabbcc"), "item": list("xyzxyz")}), implicit=True)
    with pytest.raises(ValueError, match="cannot go together with offsets, clusters"):
        mc.complete(clicks[0], implicit=True, offsets=True, clusters=2)
    with pytest.warns(mc.DataWarning, match="all observed values are equal.*implicit=True"):
        mc.complete(clicks[0])


@settings(max_examples=40)
@given(shape=st.tuples(st.integers(1, 12), st.integers(1, 12)), seed=st.integers(0, 99))
def test_any_small_counts_get_a_finite_model(shape, seed):
    counts = np.random.default_rng(seed).poisson(0.5, shape).astype(float)
    counts[0, 0] = 1
    completion = mc.complete(counts, implicit=True)
    assert np.isfinite([completion.to_dense(), completion.fold_in(counts).to_dense()]).all()


@pytest.mark.parametrize("width", [12, 2000])
def test_top_of_many_rows_is_the_sorted_dense_matrix(width):
    rng = np.random.default_rng(0)
    table = 1e4 + rng.normal(size=(30, 3)) @ rng.normal(size=(3, width))
    completion, seen = mc.complete(table), rng.random(table.shape) < 0.3
    seen[4, 2:], seen[4, :2] = True, False
    rows = [4, 29, 0, 4]
    columns, values = completion.top(rows, 5, exclude=np.where(seen, 1.0, np.nan))
    scores = np.where(seen, -np.inf, completion.to_dense())[rows]
    assert_allclose(values, -np.sort(-scores)[:, :5], rtol=1e-13)
    assert_array_equal(columns, np.where(np.isinf(values), -1, np.argsort(-scores)[:, :5]))


def test_top_of_many_rows_goes_by_label(world, fitted):
    columns, values = fitted.top([7, 3], 4, exclude=world[0][::-1])
    for line, row in enumerate([7, 3]):
        expected = fitted.top(row, 4, exclude=world[0])
        assert_array_equal(columns[line], expected[0])
        assert_allclose(values[line], expected[1])


def test_similar_columns_are_the_correlated_ones():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 20))
    columns, values = mc.complete(table).similar(5, 4)
    correlations = np.corrcoef(table.T)[5]
    assert_array_equal(columns, np.argsort(-correlations)[1:5])
    assert_allclose(values, correlations[columns])
    with pytest.raises(ValueError, match="one of the model's columns"):
        mc.complete(table).similar([1, 2])


def test_folded_rows_of_a_model_with_the_pattern_are_saved(world, fitted, tmp_path):
    folded = fitted.fold_in(world[0][:7])
    folded.save(tmp_path / "model")
    assert_array_equal(mc.load(tmp_path / "model").to_dense(), folded.to_dense())


@pytest.mark.parametrize("offsets", [False, True])
def test_a_new_column_may_have_a_level_of_its_own(offsets, tmp_path):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(150, 2)) @ rng.normal(size=(2, 24)) + np.r_[[0] * 22, -300, 20]
    data = np.where(rng.random(truth.shape) < 0.3, np.nan, truth + 0.1 * rng.normal(size=(150, 24)))
    folded = mc.complete(data[:, :21], offsets=offsets).fold_in(data[:, 21:], axis="columns")
    folded.save(tmp_path / "model")
    assert rms(mc.load(tmp_path / "model").to_dense() - truth[:, 21:]) < 0.15


def test_clicks_honour_weights_a_tolerance_and_an_earlier_fit(clicks, tmp_path):
    data, done = mc.as_observations(clicks[0]), clicks[1]
    done.save(path := tmp_path / "checkpoint")
    resumed = mc.complete(data, implicit=True, checkpoint=path)
    assert resumed.iterations <= 2
    assert rms(resumed.to_dense() - done.to_dense()) < 0.1 * rms(done.to_dense())
    rough = mc.complete(data, implicit=True, tolerance=0.99)
    assert (rough.stop_reason, rough.iterations < done.iterations) == ("residual", True)
    heavy = data.columns % 2 == 0
    weighted = mc.Observations(data.rows, data.columns, data.values, weights=1 + 9.0 * heavy)
    scores = mc.complete(weighted, 8, implicit=True).predict(data.rows, data.columns)
    assert scores[heavy].mean() > 1.2 * scores[~heavy].mean()  # without weights, they are equal


def test_features_score_a_column_without_clicks(world, tmp_path):
    data, truth, _, features = world
    cold, clicked = data.columns[:40], data.notna().astype(float).replace(0, np.nan)
    model = mc.complete(clicked.drop(columns=cold), 10, implicit=True, column_features=features)
    model.save(tmp_path / "model")
    scores = mc.load(tmp_path / "model").predict(np.arange(M)[:, None], cold)
    own = [each - each.mean(axis=1, keepdims=True) for each in (scores, truth[:, :40])]
    assert np.corrcoef(own[0].ravel(), own[1].ravel())[0, 1] > 0.3
    new = model.fold_in(clicked[cold] * np.nan, axis="columns", features=features.loc[cold])
    assert_allclose(new.to_dense(), scores, atol=1e-9)


def test_a_zero_among_clicks_is_not_excluded(clicks):
    data, completion = clicks
    with_zeros, without = (completion.top([0, 1], exclude=each) for each in (data.fillna(0), data))
    assert_array_equal(with_zeros[0], without[0])
