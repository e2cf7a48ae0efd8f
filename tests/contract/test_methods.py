"""What `complete` promises, alike for every named method."""

import warnings

import numpy as np
import pytest
from geometries import dense
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.methods.complete import METHODS
from pymanopt_mc.synthetic import low_rank

EXACT = low_rank(36, 30, 2, oversampling=4)
NOISY = low_rank(36, 30, 2, oversampling=4, noise=0.1)


@pytest.fixture(params=[name for name in METHODS if name not in ("auto", "nonnegative")])
def method(request):
    return request.param


@pytest.fixture
def fit(method):
    """`complete`, with any warning that a test does not expect as an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield lambda data, rank=2, **options: mc.complete(data, rank, method=method, **options)


def with_gaps(table):
    rows, columns = np.indices(table.shape)
    return np.where((rows + 2 * columns) % 5 == 1, np.nan, table)


def changed(entries, values=None, weights=None):
    values = entries.values if values is None else values
    return mc.Observations(entries.rows, entries.columns, values, entries.shape, weights=weights)


@pytest.mark.parametrize(("shape", "initial"), [((50, 25), "spectral"), ((25, 50), "random")])
def test_the_matrix_is_recovered(fit, shape, initial):
    instance = low_rank(*shape, 3, oversampling=4)
    result = fit(instance.observations, 3, initial=initial)
    assert result.converged
    assert (result.shape, result.rank, result.offsets) == (shape, 3, False)
    assert instance.error(result) < 1e-10


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_weighted_noisy_data_reach_a_critical_point_of_the_plain_cost(fit, unit):
    weights = np.random.default_rng(0).uniform(0.2, 5, len(NOISY.observations))
    result = fit(changed(NOISY.observations, weights=unit * weights))
    E = np.nan_to_num(dense(changed(NOISY.observations, weights)) * result.to_dense())
    E -= np.nan_to_num(dense(changed(NOISY.observations, weights * NOISY.observations.values)))
    U, V = (np.linalg.qr(factor)[0] for factor in result.factors)
    assert result.converged
    assert np.linalg.norm(U.T @ E) + np.linalg.norm(E @ V) < 1e-4 * np.linalg.norm(E)


def test_an_entry_of_weight_zero_counts_for_nothing(fit):
    kept = np.arange(len(EXACT.observations)) % 10 > 0
    spoiled = changed(
        EXACT.observations, np.where(kept, EXACT.observations.values, 1e6), 1.0 * kept
    )
    assert EXACT.error(fit(spoiled)) < 1e-10


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_result_scales_with_the_data(fit, scale):
    unit = fit(NOISY.observations)
    scaled = fit(changed(NOISY.observations, scale * NOISY.observations.values))
    assert_allclose(scaled.to_dense() / scale, unit.to_dense(), atol=1e-5)
    assert abs(scaled.iterations - unit.iterations) <= 2


@pytest.mark.parametrize("noise", [0.0, 1e-9])
def test_a_run_ends_cleanly_at_the_rounding_floor(fit, noise):
    instance = low_rank(36, 30, 2, oversampling=4, noise=noise)
    result = fit(instance.observations, tolerance=0.0)
    assert result.converged
    assert result.iterations < 2 * fit(EXACT.observations).iterations + 10
    assert instance.error(result) < 1e-10 + noise


@pytest.mark.parametrize(("seed", "noise"), list(enumerate([3e-13, 2e-12, 1e-11])))
def test_noise_close_to_rounding_is_not_taken_for_a_stall(fit, seed, noise):
    """Exact data that were printed to eleven decimals look like this."""
    instance = low_rank(36, 30, 2, oversampling=4, noise=noise, random_state=seed)
    result = fit(instance.observations, tolerance=0.0)
    assert result.converged
    assert result.iterations < 3 * np.argmax(result.history["residual"] <= 1e-10) + 20
    assert instance.error(result) < 1e-10


def test_history_and_callback_tell_the_same_steps(fit):
    seen = []
    result = fit(NOISY.observations, callback=seen.append)
    history, table = result.history, dense(NOISY.observations)
    assert set(history) - {"beta"} == {
        *("iteration", "time", "cost", "residual", "gradient_norm", "step_size", "rank")
    }
    for name, column in history.items():
        assert_array_equal(column[1:], [getattr(iterate, name) for iterate in seen])
    assert_array_equal(history["iteration"], np.arange(result.iterations + 1))
    assert (history["rank"] == 2).all()
    for iterate in seen:
        left, right = iterate.point
        residual = np.sqrt(np.nansum((left @ right.T - table) ** 2) / np.nansum(table**2))
        assert iterate.residual == pytest.approx(residual, rel=1e-10)


def test_the_cost_never_rises(fit, method):
    options = {"restarts": 0} if method == "varpro" else {}
    costs = fit(EXACT.observations, tolerance=0.0, **options).history["cost"]
    assert (np.diff(costs) <= 0).all()


@pytest.mark.parametrize(
    ("options", "reason", "iterations"),
    [
        ({"max_iterations": 0}, "max_iterations", 0),
        ({"max_iterations": 2}, "max_iterations", 2),
        ({"max_time": 0}, "max_time", 0),
        ({"callback": lambda iterate: iterate.iteration == 2}, "callback", 2),
    ],
)
def test_a_run_that_stops_short_says_so_and_can_go_on(fit, options, reason, iterations):
    with pytest.warns(mc.ConvergenceWarning) as caught:
        early = fit(EXACT.observations, **options)
    assert len(caught) == 1
    assert (early.stop_reason, early.iterations, early.converged) == (reason, iterations, False)
    later = fit(EXACT.observations, initial=early)
    assert later.history["residual"][0] <= early.history["residual"][-1] * (1 + 1e-9)
    assert EXACT.error(later) < 1e-10


def test_tolerance_and_stagnation_end_a_run_early(fit, method):
    result = fit(EXACT.observations, tolerance=1e-3)
    assert result.stop_reason == "residual"
    assert result.history["residual"][-1] <= 1e-3 < result.history["residual"][-2]
    options = {"restarts": 0} if method == "varpro" else {}
    rough = fit(NOISY.observations, stagnation=1e-2, **options)
    assert rough.converged
    assert rough.iterations < fit(NOISY.observations, **options).iterations


def test_validation_returns_the_best_iterate(fit):
    with pytest.warns(mc.ConvergenceWarning):
        early = fit(NOISY.observations, max_iterations=1).to_dense()
    # The first step's own predictions are held out, so no later iterate can do as well.
    held_out = np.where(np.isnan(dense(NOISY.observations)), early, np.nan)
    result = fit(NOISY.observations, validation=held_out)
    errors = result.history["validation_rmse"]
    assert len(errors) == result.iterations + 1
    assert errors[1] < 1e-12 < 1e-3 < errors[-1]
    assert_allclose(result.to_dense(), early, atol=1e-12)


def test_progress_goes_to_standard_error_when_asked(fit, method, capsys):
    fit(EXACT.observations)
    assert capsys.readouterr() == ("", "")
    result = fit(EXACT.observations, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert f"{method}: {result.iterations} steps" in err


def test_the_seed_decides_the_run(fit):
    first, again, other = (
        fit(EXACT.observations, initial="random", random_state=seed) for seed in (1, 1, 2)
    )
    assert_array_equal(first.to_dense(), again.to_dense())
    assert first.history["cost"][0] != other.history["cost"][0]


RANDOM = np.random.default_rng(0).standard_normal((12, 9))
DEGENERATE = {
    "full rank": (with_gaps(RANDOM[:, :4]), 4),
    "full rank, square": (with_gaps(RANDOM[:4, :4]), 4),
    "constant": (with_gaps(np.full((12, 9), 3.0)), 1),
    "constant, at rank 3": (with_gaps(np.full((12, 9), 3.0)), 3),
    "constant, no gaps": (np.full((12, 9), 3.0), 3),
    "all zero": (with_gaps(np.zeros((12, 9))), 2),
    "one row": (with_gaps(RANDOM[:1]), 1),
    "one column": (with_gaps(RANDOM[:, :1]), 1),
    "one cell": (RANDOM[:1, :1], 1),
    "one entry": (np.pad([[4.0]], 2, constant_values=np.nan), 3),
    "lower true rank": (with_gaps(RANDOM[:, :2] @ RANDOM[:2]), 4),
    "lower true rank, no gaps": (RANDOM[:, :2] @ RANDOM[:2], 4),
}


@pytest.mark.filterwarnings("ignore::pymanopt_mc.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::pymanopt_mc.DataWarning")
@pytest.mark.parametrize("initial", ["spectral", "random"])
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_data_give_a_finite_fit(method, case, initial):
    table, rank = DEGENERATE[case]
    result = mc.complete(table, rank, method=method, initial=initial, max_iterations=60)
    assert result.to_dense().shape == table.shape
    assert np.isfinite(result.to_dense()).all()
    assert result.stop_reason != "stalled"
    # Spare components slow a method down, but must not keep it from fitting.
    assert result.rmse(table) < (1e-10 if result.stop_reason == "residual" else 0.02)


@pytest.mark.parametrize("seed", range(8))
def test_a_singular_exact_core_does_not_stall_scgrass(seed):
    table = np.full((12, 9), 2.5)
    result = mc.complete(table, 3, method="scgrass", initial="random", random_state=seed)
    assert result.stop_reason == "residual"


@pytest.mark.parametrize("initial", ["spectral", "random"])
def test_empty_lines_are_zero_with_one_warning(fit, initial):
    table = dense(EXACT.observations)
    table[[3, 7]], table[:, 5] = np.nan, np.nan
    with pytest.warns(mc.DataWarning, match="2 empty rows and 1 empty column") as caught:
        result = fit(table, initial=initial)
    expected = EXACT.factors[0] @ EXACT.factors[1].T
    expected[[3, 7]], expected[:, 5] = 0, 0
    assert len(caught) == 1
    assert_allclose(result.to_dense(), expected, atol=1e-9)


def test_too_few_entries_give_one_warning(fit):
    with pytest.warns(mc.DataWarning, match="too few entries") as caught:
        result = fit(with_gaps(RANDOM[:5, :5]), 4, tolerance=1e-6)
    assert len(caught) == 1
    assert np.isfinite(result.to_dense()).all()


def test_an_unknown_option_is_refused(fit):
    with pytest.raises(ValueError, match=r"no option 'speed'; its options are .*stagnation"):
        fit(EXACT.observations, speed=3)
