"""What `auto` finds, and what it says, with default settings."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.synthetic import low_rank

pytestmark = pytest.mark.filterwarnings("error")


def hide(table, share, rng):
    return np.where(rng.random(table.shape) < share, np.nan, table)


def product(rng, m, n, k):
    return rng.normal(size=(m, k)) @ rng.normal(size=(k, n))


def rms(array):
    return np.sqrt(np.mean(array**2))


@pytest.mark.parametrize("rank", [None, 6, 15])
@pytest.mark.parametrize("condition", [1, 1e4, 1e10])
def test_exact_data_are_recovered_with_their_rank(condition, rank):
    instance = low_rank(500, 400, 6, condition=condition)
    completion = mc.complete(instance.observations, rank)
    assert (completion.method, completion.rank, completion.offsets) == ("auto", 6, False)
    assert completion.stop_reason == "residual"
    assert instance.error(completion) < 1e-10


@pytest.mark.parametrize("condition", [10, 1e5])
def test_scarce_entries_are_enough(condition):
    instance = low_rank(400, 400, 5, oversampling=1.5, condition=condition, least_entries=5)
    assert instance.error(mc.complete(instance.observations)) < 1e-8


def test_stuck_rows_are_named():
    instance, rng = (
        low_rank(300, 300, 4, oversampling=1.5, least_entries=4),
        np.random.default_rng(0),
    )
    data = instance.observations
    # A misfit in two rows that no model of this rank can remove.
    values = data.values + 1e-2 * (data.rows < 2) * rng.normal(size=len(data))
    with pytest.warns(mc.DataWarning, match="a few rows or columns hold much of the misfit"):
        mc.complete(mc.Observations(data.rows, data.columns, values), 4, robust=False)


def test_a_noisy_table_of_three_columns_is_not_taken_for_exact():
    for rng in map(np.random.default_rng, range(5)):
        group = rng.integers(3, size=(60, 1))
        table = hide(np.c_[3 * group + 0.1 * rng.normal(size=(60, 2)), group == 1], 0.1, rng)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mc.DataWarning)
            completion = mc.complete(table, clusters=False)
        assert completion.rank < 3
        assert completion.stop_reason == "stagnation"


def test_spare_components_of_a_batch_are_dropped_from_an_exact_fit():
    rng = np.random.default_rng(0)
    table, popularity = product(rng, 300, 2500, 10), np.repeat([0.2, 1, 5], [30, 240, 30])
    places = np.argsort(np.argsort(rng.exponential(size=table.shape).T / popularity), axis=1)
    completion = mc.complete(np.where(rng.integers(15, 51, 2500) > places.T, table, np.nan))
    assert completion.rank == 10
    assert_allclose(completion.to_dense(), table, atol=1e-7)


def test_uneven_sampling_is_recovered():
    instance = low_rank(600, 900, 4, oversampling=4, skew=0.7, least_entries=6)
    assert instance.error(mc.complete(instance.observations)) < 1e-10


@pytest.mark.parametrize("seed", range(3))
def test_noisy_data_give_the_rank_the_noise_and_nearly_the_oracles_error(seed):
    instance = low_rank(600, 600, 5, oversampling=5, noise=0.2, random_state=seed)
    completion = mc.complete(instance.observations)
    assert completion.rank == 5
    assert completion.noise == pytest.approx(0.2 * np.sqrt(5), rel=0.06)
    assert instance.error(completion) < 1.2 * 0.2 / np.sqrt(5)


def test_noise_in_a_tall_table_does_not_pass_for_components():
    rng = np.random.default_rng(0)
    table = product(rng, 8000, 60, 12) + rng.normal(size=(8000, 60)) / 2
    assert mc.complete(hide(table, 0.3, rng)).rank in (12, 13)


def test_the_rank_is_a_cap():
    assert mc.complete(low_rank(200, 200, 6, oversampling=8).observations, 2).rank == 2


@pytest.mark.parametrize("mean", [0, 3])
@pytest.mark.parametrize(
    ("shape", "hidden"), [((60, 40), 0.3), ((300, 10), 0.2), ((400, 400), 0.9)]
)
def test_pure_noise_gets_no_component_and_a_warning(shape, hidden, mean):
    rng = np.random.default_rng(1)
    with pytest.warns(mc.DataWarning, match="no low-rank structure"):
        completion = mc.complete(hide(mean + rng.normal(size=shape), hidden, rng))
    assert (completion.rank, completion.offsets) == (0, bool(mean))
    assert completion.noise == pytest.approx(1, rel=0.1)
    assert rms(completion.to_dense() - mean) < 0.2


@pytest.mark.parametrize("rank", [None, 5])
def test_too_few_entries_give_one_warning(rank):
    with pytest.warns(mc.DataWarning, match="too few entries") as caught:
        mc.complete(low_rank(300, 300, 5, oversampling=0.7).observations, rank)
    assert len(caught) == 1


def test_a_table_too_small_to_tell_gives_a_warning():
    with pytest.warns(mc.DataWarning, match="too few entries"):
        mc.complete([[1, 2], [2, None]])


def test_no_dead_component_is_left_on_a_real_table():
    table = mc.read(Path(__file__).parents[2] / "examples/data/fertility.csv")
    with pytest.warns(mc.DataWarning, match="empty"):
        completion = mc.complete(table)
    assert completion.singular_values[completion.rank - 1] > completion.noise


def test_offsets_are_found_and_not_counted_in_the_rank():
    rng = np.random.default_rng(0)
    table = 1e3 + rng.normal(size=(120, 1)) + rng.normal(size=90) + product(rng, 120, 90, 2)
    data = hide(table, 0.6, rng)
    with_offsets, without = mc.complete(data), mc.complete(data, offsets=False)
    assert (with_offsets.rank, with_offsets.offsets) == (2, True)
    assert (without.rank, without.offsets) == (4, False)
    for completion in with_offsets, without:
        assert_allclose(completion.to_dense(), table, atol=1e-7)


@pytest.mark.parametrize("size", [3, 4, 9])
def test_a_multiplication_table_is_completed(size):
    table = np.outer(*[np.arange(1.0, size + 1)] * 2)
    data = table.copy()
    data[-1, -1] = np.nan
    assert_allclose(mc.complete(data).fill(data), table, rtol=1e-9)


def test_columns_of_different_units_are_standardized():
    rng = np.random.default_rng(0)
    table = 5 + product(rng, 300, 16, 2)
    data, units = (
        hide(table + 0.05 * rng.normal(size=table.shape), 0.25, rng),
        np.logspace(-3, 3, 16),
    )
    chosen, plain = mc.complete(data * units), mc.complete(data * units, standardize=False)
    assert (chosen.standardized, plain.standardized) == (True, False)
    assert rms(chosen.to_dense() / units - table) < 0.05
    assert chosen.rank < plain.rank
    assert not mc.complete(data).standardized
    forced = mc.complete(data, standardize=True)
    assert_allclose(chosen.to_dense() / units, forced.to_dense(), atol=1e-6)


def test_weights_are_honoured_and_their_scale_is_not():
    rng = np.random.default_rng(0)
    instance = low_rank(200, 150, 3, oversampling=8)
    clean = instance.observations
    deviations = np.where(rng.random(len(clean)) < 0.3, 1.0, 0.02)
    values = clean.values + deviations * rng.normal(size=len(clean))

    def fit(weights):
        return mc.complete(mc.Observations(clean.rows, clean.columns, values, weights=weights))

    weighted = fit(deviations**-2)
    assert weighted.rank == 3
    assert instance.error(weighted) < instance.error(fit(None)) / 10
    assert_allclose(fit(1e-7 * deviations**-2).to_dense(), weighted.to_dense(), atol=1e-8)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_result_scales_with_the_data(scale):
    rng = np.random.default_rng(0)
    data = hide(2 + product(rng, 80, 60, 3) + 0.1 * rng.normal(size=(80, 60)), 0.5, rng)
    base, scaled = mc.complete(data), mc.complete(scale * data)
    assert (scaled.rank, scaled.iterations) == (base.rank, base.iterations)
    assert_allclose(scaled.to_dense() / scale, base.to_dense(), atol=1e-9)
    assert scaled.noise / scale == pytest.approx(base.noise)


@pytest.fixture(scope="module")
def ratings():
    """Noisy entries with offsets, in rows and columns of very different sizes."""
    rng = np.random.default_rng(0)
    drawn = low_rank(
        800, 500, 3, oversampling=12, noise=0.4, skew=0.7, least_entries=2
    ).observations
    offsets = 3 + rng.normal(size=800)[drawn.rows] + rng.normal(size=500)[drawn.columns]
    train, test = mc.Observations(drawn.rows, drawn.columns, drawn.values + offsets).split(0.1)
    return train, test, mc.complete(train)


def test_intervals_cover_and_widen_for_thin_rows(ratings):
    train, test, completion = ratings
    mean, deviation = completion.predict(test.rows, test.columns, return_std=True)
    assert 0.88 < np.mean(np.abs(test.values - mean) < 1.645 * deviation) < 0.92
    _, everywhere = completion.predict(np.arange(800)[:, None], np.arange(500), return_std=True)
    assert everywhere.min() > 0.8 * completion.noise
    for positions, typical in (train.rows, everywhere.mean(1)), (train.columns, everywhere.mean(0)):
        order = np.argsort(np.bincount(positions))
        assert typical[order[:50]].mean() > 1.03 * typical[order[-50:]].mean()


def test_folding_in_the_training_rows_gives_the_fit_again(ratings):
    train, test, completion = ratings
    folded = completion.fold_in(train)
    assert rms(folded.to_dense() - completion.to_dense()) < 0.03 * completion.noise
    before, after = (
        c.predict(test.rows, test.columns, return_std=True) for c in (completion, folded)
    )
    assert_allclose(after[1], before[1], rtol=0.05)


def test_a_refit_starts_where_the_earlier_one_ended(ratings):
    train, test, completion = ratings
    refit = mc.complete(train, initial=completion)
    assert refit.rank == completion.rank == 3
    assert refit.history["residual"][0] == pytest.approx(completion.history["residual"][-1], 0.01)
    assert refit.iterations < completion.iterations
    assert refit.rmse(test) == pytest.approx(completion.rmse(test), rel=0.003)


def test_an_empty_row_gets_the_average_row():
    rng = np.random.default_rng(0)
    data = hide(np.arange(30.0) + product(rng, 50, 30, 2), 0.3, rng)
    data[7], data[:, 4] = np.nan, np.nan
    with pytest.warns(mc.DataWarning, match="1 empty row and 1 empty column") as caught:
        table = mc.complete(data).to_dense()
    assert len(caught) == 1
    assert_allclose(table[7], np.delete(table, 7, 0).mean(0), atol=1e-10)
    assert_allclose(table[:, 4], np.delete(table, 4, 1).mean(1), atol=1e-10)


def test_validation_returns_the_best_iterate(ratings):
    train, test, _ = ratings
    completion = mc.complete(train, validation=test)
    assert completion.rmse(test) == pytest.approx(completion.history["validation_rmse"].min())


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_iterations": 0}, "max_iterations"),
        ({"max_iterations": 7}, "max_iterations"),
        ({"max_time": 0}, "max_time"),
        ({"callback": lambda iterate: iterate.iteration == 5}, "callback"),
    ],
)
def test_a_run_that_stops_short_says_so(ratings, options, reason):
    with pytest.warns(mc.ConvergenceWarning):
        completion = mc.complete(ratings[0], **options)
    assert (completion.converged, completion.stop_reason) == (False, reason)
    assert completion.iterations == options.get("max_iterations", 5 * ("callback" in options))
    assert np.isfinite(completion.predict(0, 0, return_std=True)).all()


def test_a_checkpoint_resumes_to_the_same_quality(ratings, tmp_path):
    train, test, completion = ratings
    with pytest.warns(mc.ConvergenceWarning):
        partial = mc.complete(train, max_iterations=6, checkpoint=tmp_path / "model")
    resumed = mc.complete(train, checkpoint=tmp_path / "model")
    assert resumed.history["residual"][0] == pytest.approx(partial.history["residual"][-1])
    assert resumed.rmse(test) == pytest.approx(completion.rmse(test), rel=0.003)


@pytest.mark.parametrize("option", ["offsets", "standardize"])
def test_a_wrong_choice_is_named(option):
    with pytest.raises(ValueError, match=f"{option} must be one of 'auto', True, False"):
        mc.complete(np.eye(3), **{option: "yes"})


@settings(max_examples=60)
@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    kind=st.sampled_from(["zero", "constant", "low", "random", "spike", "integers"]),
    hidden=st.sampled_from([0, 0.3, 0.8]),
    capped=st.booleans(),
    offsets=st.sampled_from(["auto", True, False]),
    standardize=st.sampled_from(["auto", True, False]),
    seed=st.integers(0, 1000),
)
def test_any_small_table_gets_a_finite_model(
    tmp_path_factory, shape, kind, hidden, capped, offsets, standardize, seed
):
    rng = np.random.default_rng(seed)
    table = {
        "zero": np.zeros(shape),
        "constant": np.full(shape, -2.5),
        "low": product(rng, *shape, 1),
        "random": rng.normal(size=shape),
        "spike": np.eye(*shape)[:, :1] * np.eye(1, shape[1]),
        "integers": rng.integers(3, size=shape).astype(float),
    }[kind]
    data = hide(table, hidden, rng)
    data[0, 0] = table[0, 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.DataWarning)
        rank = min(shape) if capped else None
        completion = mc.complete(data, rank, offsets=offsets, standardize=standardize)
        again = mc.complete(data, initial=completion, offsets=offsets, standardize=standardize)
    assert completion.converged
    completion.save(path := tmp_path_factory.getbasetemp() / "small")
    assert_array_equal(mc.load(path).to_dense(), completion.to_dense())
    for model in completion, again, completion.fold_in(data):
        cells = model.predict(*np.indices(shape), return_std=True)
        assert np.isfinite(cells).all()
        assert np.isfinite(model.singular_values).all()
    if kind in ("zero", "constant") and offsets is True and not standardize:
        assert_allclose(completion.to_dense(), table, atol=1e-12)


def test_clusters_do_not_learn_noise():
    rng = np.random.default_rng(0)
    table = np.c_[rng.normal(size=(300, 9)), rng.exponential(size=300)]
    data = hide(table, 0.2, rng)
    i, j = np.nonzero(np.isnan(data[:, :9]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.DataWarning)
        mean, std = mc.complete(data).predict(i, j, return_std=True)
    assert rms(mean) < 0.2
    assert rms(std) > 0.95


def test_a_row_and_a_column_that_need_the_same_entry_give_a_warning():
    rng = np.random.default_rng(0)
    data = product(rng, 40, 30, 2)
    data[0, 2:] = data[2:, 0] = np.nan
    with pytest.warns(mc.DataWarning, match="a row and a column that have none to spare"):
        mc.complete(data, 2)
