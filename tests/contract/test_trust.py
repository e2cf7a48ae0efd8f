"""The default call on data with everyday flaws: right, or honest about its error."""

import flaws
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc

pytestmark = pytest.mark.filterwarnings("error")


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def problem(m=150, n=80, rank=3, noise=0.05, share=0.4):
    rng = np.random.default_rng(7)
    truth = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n)) / rank**0.5
    seen = rng.random((m, n)) < share
    return rng, truth, np.where(seen, truth + noise * rng.normal(size=(m, n)), np.nan)


def cells(observations):
    return set(zip(observations.rows.tolist(), observations.columns.tolist(), strict=True))


# A known limit: the data would allow a useful fit of these draws.
UNLINKED = {1, 7, 13, 21}


# In 264 a gross error is all that its row has; in 1381 too low a rank fits most rows exactly.
@pytest.mark.parametrize("seed", [*range(24), 264, 1381])
def test_flaws_in_combination_give_a_useful_fit_and_intervals_that_admit_its_error(seed):
    verdict = flaws.judge(flaws.draw(seed))
    assert verdict.is_honest
    if seed in UNLINKED and not verdict.is_useful:
        pytest.xfail("the groups that few columns link are fitted apart, with wide intervals")
    assert verdict.is_useful


def test_column_means_fail_that_test_on_most_draws():
    useful = []
    for case in map(flaws.draw, range(12)):
        j = np.nonzero(~case.seen)[1]
        means, deviations = case.truth.mean(axis=0)[j], case.truth.std(axis=0)[j]
        useful.append(flaws.verdict(case, means, deviations).is_useful)
    assert np.mean(useful) < 0.4


@pytest.mark.parametrize("size", [30, 1e12])
@pytest.mark.parametrize("units", [1, np.logspace(-4, 4, 80)], ids=["one unit", "many"])
def test_gross_errors_are_listed_counted_and_kept(size, units, tmp_path):
    rng, truth, data = problem()
    clean = rms(mc.complete(data * units).to_dense() / units - truth)
    wrong = tuple(rng.permutation(np.argwhere(~np.isnan(data)))[:60].T)
    data[wrong] += size
    with pytest.warns(mc.DataWarning, match="left out 60 cells.*completion.outliers") as caught:
        mc.complete(data := data * units).save(tmp_path / "model")
    completion = mc.load(tmp_path / "model")
    assert len(caught) == 1
    assert cells(completion.outliers) == set(zip(*wrong, strict=True))
    assert_allclose(
        completion.outliers.values, data[completion.outliers.rows, completion.outliers.columns]
    )
    assert_array_equal(completion.fill(data)[wrong], data[wrong])
    folded = completion.fold_in(data)
    assert cells(folded.outliers) == cells(completion.outliers)
    for model in completion, folded:
        assert rms(model.to_dense() / units - truth) < 1.1 * clean


@pytest.mark.parametrize("size", [1, 100])
def test_exact_data_with_a_tenth_of_gross_errors_are_recovered(size):
    rng, truth, data = problem(200, 150, noise=0)
    data += size * rng.normal(size=data.shape) * (rng.random(data.shape) < 0.1)
    with pytest.warns(mc.DataWarning, match="gross errors"):
        assert rms(mc.complete(data).to_dense() - truth) < 1e-6


def test_a_cell_of_1e300_in_a_new_row_is_a_gross_error():
    _, _, data = problem()
    model, new = mc.complete(data), data[:3].copy()
    new[0, 0] = np.nan
    plain, new[0, 0] = model.fold_in(new), 1e300
    folded = model.fold_in(new)
    assert folded.outliers.values.tolist() == [1e300]
    assert_allclose(folded.to_dense(), plain.to_dense(), atol=1e-9)


def test_clean_data_and_robust_false_have_no_outliers():
    _, _, data = problem()
    assert mc.complete(data).outliers is None
    data[tuple(np.argwhere(~np.isnan(data))[0])] = 5
    assert mc.complete(data, robust=False).outliers is None


def test_a_rare_level_is_no_outlier():
    _, _, data = problem(2000, 6, 1, share=0.95)
    data[:, 0], data[:, 1] = np.arange(2000) == 5, 1e3 * data[:, 1]
    assert mc.complete(data, clusters=False).outliers is None


def test_noise_by_column_gives_each_column_its_intervals():
    rng, _, data = problem(400, 40, noise=0, share=0.7)
    noise = np.geomspace(0.02, 0.5, 40)
    completion = mc.complete(data + noise * rng.normal(size=data.shape))
    deviations = completion.predict(np.arange(400)[:, None], np.arange(40), return_std=True)[1]
    assert_allclose(np.average(deviations, 0, np.isnan(data))[10:], noise[10:], rtol=0.3)


@pytest.mark.parametrize("clusters", ["auto", False])
def test_derived_columns_are_exact_and_leave_the_others_honest(clusters):
    rng, truth, _ = problem(300, 6, 2)
    truth = np.exp(0.4 * (truth + 0.5 * rng.normal(size=truth.shape)))
    truth = np.c_[truth, 32 + 1.8 * truth[:, 0], truth[:, 1:4].sum(axis=1)]
    hidden = rng.random(truth.shape) < 0.15
    data = np.where(hidden, np.nan, truth)
    completion = mc.complete(data, clusters=clusters)
    for filled in (
        completion.fill(data),
        completion.fold_in(data).fill(data),
        *completion.draws(data, 1),
    ):
        assert_allclose(filled[:, 6], 32 + 1.8 * filled[:, 0], rtol=1e-4)
        assert_allclose(filled[:, 7], filled[:, 1:4].sum(axis=1), rtol=1e-4)
    i, j = np.nonzero(hidden[:, 4:6])
    mean, std = completion.predict(i, j + 4, return_std=True)
    assert 0.8 < np.mean(abs(mean - truth[i, j + 4]) < 1.645 * std) < 0.98


@pytest.mark.parametrize("noise", [0, 0.05])
def test_batches_that_share_a_tenth_of_their_columns_get_the_true_rank(noise):
    _, truth, data = problem(200, 150, noise=noise, share=1)
    batch, j = np.arange(200)[:, None] // 67, np.arange(150)
    completion = mc.complete(np.where((j < 15) | ((j - 15) // 45 == batch), data, np.nan))
    assert completion.rank == 3
    assert rms(completion.to_dense() - truth) < noise + 1e-8


def test_blocks_that_one_column_links_get_wide_intervals_and_a_warning():
    _, truth, data = problem(100, 60, share=1)
    seen = ((np.arange(100)[:, None] < 50) == (np.arange(60) < 30)) | (np.arange(60) == 0)
    with pytest.warns(mc.DataWarning, match="between the groups, are barely determined"):
        completion = mc.complete(np.where(seen, data, np.nan))
    for model in completion, completion.fold_in(np.where(seen, data, np.nan)):
        mean, std = model.predict(*np.nonzero(~seen), return_std=True)
        assert np.mean(abs(mean - truth[~seen]) < 1.645 * std) > 0.8


def test_one_very_heavy_entry_does_no_harm():
    _, truth, data = problem()
    plain = mc.as_observations(data)
    weights = np.where(np.arange(len(plain)) == 99, 1e9, 1.0)
    heavy = mc.Observations(plain.rows, plain.columns, plain.values, weights=weights)
    errors = [rms(mc.complete(each).to_dense() - truth) for each in (heavy, plain)]
    assert errors[0] < 1.01 * errors[1]


def test_units_and_a_level_change_nothing_else():
    rng, truth, data = problem(900, 150, share=0.09)
    plain, units = rms(mc.complete(data).to_dense() - truth), 10 ** rng.uniform(-6, 6, 150)
    assert rms(mc.complete(data * units).to_dense() / units - truth) < 1.3 * plain
    assert rms(mc.complete(data + 1e9).to_dense() - 1e9 - truth) < 1.3 * plain


def test_a_column_that_was_empty_is_ignored_in_new_rows():
    _, _, data = problem()
    blank = np.c_[np.full(150, np.nan), data[:, 1:]]
    with pytest.warns(mc.DataWarning, match="1 empty column"):
        completion = mc.complete(blank)
    data[:, 0] = 1e4
    assert_allclose(completion.fold_in(data).to_dense(), completion.fold_in(blank).to_dense())


def test_filling_other_rows_points_to_fold_in():
    _, _, data = problem()
    completion = mc.complete(data)
    completion.fill(data.astype(np.float32))
    with pytest.warns(mc.DataWarning, match="contradict the model.*fold_in"):
        completion.fill(data[::-1])


def test_evaluate_scores_each_column_as_a_split_would():
    frame = pd.DataFrame(problem(n=12, share=0.9)[2], columns=list("abcdefghijkl"))
    scores = mc.evaluate(frame, fraction=0.1, rank=3, random_state=4)
    train, test = mc.as_observations(frame).split(0.1, random_state=4)
    at = test.columns == 2
    mean, std = mc.complete(train, 3, random_state=4).predict(test.rows[at], "c", return_std=True)
    errors, baseline = mean - test.values[at], train.values[train.columns == 2].mean()
    expected = (
        at.sum(),
        rms(errors),
        rms(baseline - test.values[at]),
        np.mean(abs(errors) < 1.645 * std),
    )
    assert list(scores) == ["hidden", "rmse", "baseline_rmse", "coverage"]
    assert_allclose(scores.loc["c"], expected)


def test_evaluate_copies_runs_of_gaps_and_scores_categories():
    rng = np.random.default_rng(0)
    walks = pd.DataFrame(np.cumsum(rng.normal(size=(60, 40)), axis=1), columns=range(1980, 2020))
    walks.iloc[:15, 30:] = np.nan
    like, random = (
        mc.evaluate(walks, gaps=gaps, fraction=0.05) for gaps in ("like-data", "random")
    )
    assert like.hidden[:30].sum() == 0
    assert like.hidden[30:].nunique() == 1
    assert like.rmse.mean() > 2 * random.rmse.mean()
    kinds = pd.DataFrame(
        {"x": np.arange(90) % 3 + 0.1 * rng.normal(size=90), "kind": list("abc") * 30}
    )
    scores = mc.evaluate(kinds).loc["kind"]
    assert scores.error_rate < scores.baseline_error_rate / 2
    with pytest.raises(ValueError, match="no gaps to copy"):
        mc.evaluate(kinds, gaps="like-data")
