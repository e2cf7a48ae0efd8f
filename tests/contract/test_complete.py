"""What `complete` promises, whichever method it runs."""

import contextlib
import io
import signal
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info

import pymanopt_mc as mc
from pymanopt_mc import errors, synthetic
from pymanopt_mc.methods import watchers

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

INSTANCE = synthetic.low_rank(60, 50, 3, oversampling=4)
DATA = INSTANCE.observations


def fit(data=DATA, rank=3, **options):
    return mc.complete(data, rank, **{"method": "a-r3mc"} | options)


def fit_quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return fit(*arguments, **options)


def with_values(values, **options):
    return mc.Observations(DATA.rows, DATA.columns, values, DATA.shape, **options)


@pytest.fixture(scope="module")
def reference():
    return fit()


def test_a_fit_recovers_the_matrix_and_records_its_steps(reference):
    assert INSTANCE.error(reference) < 1e-10
    assert (reference.converged, reference.stop_reason) == (True, "residual")
    history = reference.history
    assert {len(column) for column in history.values()} == {reference.iterations + 1}
    assert_array_equal(history["iteration"], range(reference.iterations + 1))
    assert (np.diff(history["cost"]) < 0).all()


def test_tolerance_is_on_the_relative_residual():
    completion = fit(tolerance=1e-3)
    residual = completion.rmse(DATA) / np.sqrt(np.mean(DATA.values**2))
    assert_allclose(completion.history["residual"][-1], residual)
    assert residual <= 1e-3 < completion.history["residual"][-2]


@pytest.mark.parametrize("initial", ["spectral", "random"])
def test_the_seed_alone_decides_and_the_global_state_is_untouched(initial):
    before = np.random.get_state()  # noqa: NPY002
    # A few steps only: whether a run from an unseeded start converges is a matter of chance.
    first, again, *others = (
        fit_quietly(initial=initial, validation=0.05, max_iterations=5, **seed).to_dense()
        for seed in ({}, *({"random_state": state} for state in (0, 1, None)))
    )
    assert_array_equal(first, again)
    assert not any(np.array_equal(first, other) for other in others)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_neither_order_nor_number_type_changes_the_answer():
    values, order = DATA.values.astype("f4"), np.random.default_rng(0).permutation(len(DATA))
    parts = DATA.rows.astype("u1"), DATA.columns.astype("i8"), values
    shuffled = mc.Observations(*(part[order] for part in parts))
    assert_array_equal(fit(shuffled).to_dense(), fit(with_values(values.astype(float))).to_dense())


@pytest.mark.parametrize("scale", [1e-200, 1e-8, 1e8, 1e200])
def test_the_result_scales_with_the_data(scale):
    values = DATA.values + 0.1 * np.random.default_rng(0).standard_normal(len(DATA))
    plain, scaled = (fit(with_values(s * values)) for s in (1, scale))
    assert abs(scaled.iterations - plain.iterations) <= 2

    def summary(model, s):
        cell = model.predict(0, 0, return_std=True)
        return np.r_[model.singular_values, cell, model.noise, model.rmse(with_values(s * values))]

    assert_allclose(summary(scaled, scale) / scale, summary(plain, 1), rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_a_weight_multiplies_a_squared_residual(scale):
    # With weights u vᵀ on a full matrix, the best fit is a rescaled truncated SVD.
    rng = np.random.default_rng(0)
    A, root = rng.random((8, 6)), np.outer(rng.uniform(0.5, 2, 8), rng.uniform(0.5, 2, 6))
    U, s, Vt = np.linalg.svd(root * A)
    cells = np.indices(A.shape).reshape(2, -1)
    data = mc.Observations(*cells, A.ravel(), weights=scale * root.ravel() ** 2)
    assert_allclose(fit(data, 1).to_dense(), s[0] * np.outer(U[:, 0], Vt[0]) / root, atol=1e-6)


def test_an_entry_of_weight_zero_says_nothing():
    kept = np.arange(len(DATA)) % 20 > 0
    completion = fit(with_values(np.where(kept, DATA.values, 1e300), weights=kept))
    assert INSTANCE.error(completion) < 1e-10


AWKWARD = {
    "full": np.random.default_rng(0).standard_normal((5, 4)),
    "constant": np.where(np.eye(5, 4), np.nan, 7.0),
    "zero": np.where(np.eye(5, 4), np.nan, 0.0),
    "one row": np.array([[1.0, np.nan, 3.0]]),
    "one column": np.array([[1.0], [np.nan], [3.0]]),
    "one cell": np.array([[2.0]]),
    "one entry": np.pad([[2.0]], 1, constant_values=np.nan),
    "diagonal": np.where(np.eye(3), [1.0, 2, 3], np.nan),
    "rank one": np.where(np.eye(6, 4), np.nan, np.outer(range(6), range(1, 5))),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_any_valid_rank_on_any_valid_data_gives_a_finite_result(name):
    table = AWKWARD[name]
    cells = np.indices(table.shape)
    for rank in range(1, min(table.shape) + 1):
        completion = fit_quietly(table, rank)
        assert completion.shape == table.shape
        for model in completion, completion.fold_in(table):
            assert np.isfinite(model.predict(*cells, return_std=True)).all()
        assert np.isfinite([*completion.singular_values, completion.noise]).all()
    assert completion.rmse(table) < 1e-9


def only_warning(data, rank):
    with pytest.warns(mc.DataWarning) as caught:
        completion = fit(data, rank)
    assert [warning.filename for warning in caught] == [__file__]
    return completion, str(caught[0].message)


def test_empty_lines_keep_the_shape_and_are_counted_in_one_warning(reference):
    padded = mc.Observations(DATA.rows + 2, DATA.columns, DATA.values, (62, 51))
    completion, message = only_warning(padded, 3)
    assert message == "the data have 2 empty rows and 1 empty column, filled with zeros"
    assert_allclose(
        completion.to_dense(), np.pad(reference.to_dense(), [(2, 0), (0, 1)]), atol=1e-9
    )


def test_too_few_entries_are_reported():
    table = np.outer(range(1, 7), range(1, 7)) + 1.0
    table[0, 1:] = np.nan
    assert "to determine 1 row: rank 2 needs 2" in only_warning(table, 2)[1]
    assert "31 cannot determine the 32 degrees of freedom" in only_warning(table, 4)[1]


def test_groups_that_share_no_line_are_reported():
    blocks = scipy.linalg.block_diag(np.ones((4, 4)), np.ones((3, 3)))
    table = np.where(blocks, 1.0, np.nan)
    assert "groups of 16 and 9 entries share no row or column" in only_warning(table, 1)[1]
    table[0, -1] = 1.0
    assert_allclose(fit(table, 1).to_dense(), 1.0)


@pytest.mark.parametrize("rank", [0, -1, 51, 2.0, 2.5, True, "3"])
@pytest.mark.parametrize("method", ["a-r3mc", "auto"])
def test_a_bad_rank_is_named_with_the_shape(rank, method):
    with pytest.raises(ValueError, match=rf"1 to 50 .* \(60, 50\), not {rank!r}"):
        fit(rank=rank, method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": None, "method": "varpro"}, "'varpro' needs a rank"),
        ({"rank": None, "faithful": True}, "printed algorithm, which needs a rank"),
        ({"method": "svd"}, "method must be one of 'auto', 'a-r3mc'"),
        ({"max_iter": 5}, "no option 'max_iter'.* beta_rule, .* max_iterations"),
        ({"tolerance": -1}, "tolerance must be"),
        ({"tolerance": np.nan}, "tolerance must be"),
        ({"max_iterations": 2.5}, "max_iterations must be"),
        ({"max_time": -1}, "max_time must be"),
        ({"initial": "zeros"}, "initial must be"),
        ({"initial": np.ones((60, 3))}, "initial must be"),
        ({"random_state": -1}, "random_state must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"checkpoint_interval": -1}, "checkpoint_interval must be"),
        ({"validation": 1.5}, "fraction"),
        ({"validation": True}, "validation must be"),
        ({"validation": np.ones((59, 50))}, "validation.* 59 rows"),
        ({"validation": np.full((60, 50), np.nan)}, "validation.* nothing is observed"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_a_fit_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(MemoryError, match=r"rank 100000 .* needs [\d,.]+ GiB"):
        fit(mc.Observations([0], [0], [1], (10**6, 10**6)), 10**5)


def test_a_containers_limit_counts_as_the_memory(tmp_path, monkeypatch):
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "limit").write_text(f"{2**29}\n")
    paths = [tmp_path / name for name in ("absent", "unlimited", "limit")]
    monkeypatch.setattr(errors, "_CONTAINER_LIMITS", paths)
    monkeypatch.setattr(errors, "_memory", errors._memory.__wrapped__)
    with pytest.raises(MemoryError, match=r"has 0\.5 GiB"):
        mc.Observations([10**7], [0], [1])


@pytest.mark.parametrize(
    ("options", "reason", "steps", "advice"),
    [
        ({"max_iterations": 3}, "max_iterations", 3, "Raise max_iterations"),
        ({"max_iterations": 0}, "max_iterations", 0, "Raise max_iterations"),
        ({"max_time": 0}, "max_time", 0, "Raise max_time"),
        ({"callback": lambda iterate: iterate.iteration == 2}, "callback", 2, "To go on"),
    ],
)
def test_a_run_that_stops_short_says_why_and_what_to_try(options, reason, steps, advice):
    with pytest.warns(mc.ConvergenceWarning, match=advice) as caught:
        completion = fit(**options)
    assert [warning.filename for warning in caught] == [__file__]
    assert not completion.converged
    assert (completion.stop_reason, completion.iterations) == (reason, steps)


def test_a_callback_sees_each_step_in_the_units_of_the_data(reference):
    seen = []
    fit(callback=seen.append)
    assert [iterate.iteration for iterate in seen] == list(range(1, reference.iterations + 1))
    assert INSTANCE.error(seen[-1].point) < 1e-10 < INSTANCE.error(seen[0].point)


def test_ctrl_c_stops_the_run_and_leaves_the_process_as_it_was(reference):
    seen, before = [], threadpool_info()

    def press(iterate):
        seen.append(iterate.iteration)
        signal.raise_signal(signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(callback=press)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert (seen, threadpool_info()) == ([1], before)
    assert_array_equal(fit().to_dense(), reference.to_dense())


def test_a_run_goes_on_from_a_model_of_any_rank(reference):
    assert fit(initial=reference, tolerance=1e-11).iterations == 0
    for rank in 1, 5:
        completion = fit(initial=fit_quietly(rank=rank, max_iterations=3))
        assert completion.rank == 3
        assert INSTANCE.error(completion) < 1e-10


def test_a_start_is_matched_by_label_and_new_rows_are_learnt(reference):
    frame = pd.DataFrame(reference.to_dense())
    completion = fit(frame[::-1], initial=fit(frame[2:]))
    assert completion.history["residual"][0] < 0.4
    assert_allclose(completion.to_dense(), frame[::-1], atol=1e-9)


def test_validation_returns_the_best_iterate():
    train, test = synthetic.low_rank(60, 50, 2, oversampling=6, noise=0.5).observations.split(0.2)
    points = []
    completion = fit_quietly(train, 4, validation=test, max_iterations=40, callback=points.append)
    errors = completion.history["validation_rmse"]
    matrices = [left @ right.T for left, right in (iterate.point for iterate in points)]
    squares = [np.mean((X[test.rows, test.columns] - test.values) ** 2) for X in matrices]
    assert_allclose(errors[1:], np.sqrt(squares))
    assert 0 < errors.argmin() < completion.iterations
    assert_allclose(completion.to_dense(), matrices[errors.argmin() - 1], atol=1e-12)


def test_a_validation_fraction_is_a_split():
    train, test = DATA.split(0.1, random_state=7)
    by_fraction = fit(validation=0.1, random_state=7)
    assert_array_equal(
        by_fraction.to_dense(), fit(train, validation=test, random_state=7).to_dense()
    )


def test_validation_counts_empty_and_unknown_rows_as_the_model_will(reference):
    frame = pd.DataFrame(reference.to_dense())
    train, test = frame[1:].copy(), frame[:3]
    train.loc[1] = np.nan
    completion = fit_quietly(train, validation=test, initial="random")
    with pytest.warns(mc.DataWarning, match="1 unknown row"):
        assert_allclose(completion.history["validation_rmse"].min(), completion.rmse(test))


@pytest.mark.parametrize(
    ("progress", "terminal", "delay", "shown"),
    [
        (True, False, np.inf, True),
        (False, True, 0.0, False),
        (None, True, 0.0, True),
        (None, True, np.inf, False),
        (None, False, 0.0, False),
    ],
)
def test_a_bar_shows_when_asked_for_or_in_a_long_run_on_a_terminal(
    progress, terminal, delay, shown, monkeypatch, capsys
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(watchers, "_PROGRESS_DELAY", delay)
    with contextlib.redirect_stderr(stream):
        completion = fit(progress=progress)
    if shown:
        assert f"a-r3mc: {completion.iterations} steps" in stream.getvalue().split("\r")[-1]
    else:
        assert stream.getvalue() == ""
    assert capsys.readouterr().out == ""
