"""The fitted model, against dense formulas."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pymanopt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc import synthetic
from pymanopt_mc.methods.baselines import column_means
from pymanopt_mc.sampling.blocks import unpack

pytestmark = pytest.mark.filterwarnings("error::pymanopt_mc.DataWarning")

M, N, RANK, NOISE = 60, 40, 3, 0.1
USERS, ITEMS = [f"u{i}" for i in range(M)], list(range(100, 100 + N))
_rng = np.random.default_rng(0)
TRUTH = _rng.standard_normal((M, RANK)) @ _rng.standard_normal((RANK, N))
NOISY = TRUTH + NOISE * _rng.standard_normal((M, N))
SEEN = _rng.random((M, N)) < 0.6
TABLE = np.where(SEEN, NOISY, np.nan)
FRAME = pd.DataFrame(TABLE, USERS, ITEMS)
GRID = np.arange(M)[:, None], np.arange(N)


def fit(data, rank=RANK, **options):
    return mc.complete(data, rank, method="a-r3mc", **options)


@pytest.fixture(scope="module")
def plain():
    return fit(TABLE)


@pytest.fixture(scope="module")
def labelled():
    return fit(FRAME)


def long_form(frame):
    long = frame.rename_axis(index="user", columns="item").stack().dropna().reset_index(name="x")
    return mc.Observations.from_frame(long, row="user", column="item", value="x")


def test_factors_and_summaries_describe_one_matrix(plain):
    left, right = plain.factors
    X = left @ right.T
    assert_array_equal(plain.to_dense(), X)
    assert_allclose(plain.singular_values, np.linalg.svdvals(X)[:RANK])
    assert (plain.shape, plain.rank, plain.offsets) == ((M, N), RANK, False)
    assert plain.noise == pytest.approx(NOISE, rel=0.1)
    left[:], right[:] = 0, 0
    assert_array_equal(plain.to_dense(), X)


def test_predict_broadcasts_positions(plain):
    X = plain.to_dense()
    assert_allclose(plain.predict(*GRID), X, atol=1e-14)
    assert_allclose(plain.predict([3, 0, 3], [1, 2, 39]), X[[3, 0, 3], [1, 2, 39]])
    assert_allclose(plain.predict(5, range(N)), X[5])
    assert isinstance(plain.predict(5, 7), float)
    assert [part.shape for part in plain.predict([], [], return_std=True)] == [(0,), (0,)]


def test_predict_in_many_chunks(plain):
    rows, columns = np.tile(np.indices((M, N)).reshape(2, -1), 20)
    many, few = (plain.predict(*cells, return_std=True) for cells in ((rows, columns), GRID))
    assert_allclose(many, np.tile(np.reshape(few, (2, -1)), 20), atol=1e-14)


@pytest.mark.parametrize(
    ("rows", "columns", "message"),
    [
        (M, 0, "60 is out of range for 60 rows"),
        ([0, -1], 0, "entry 1, -1, is negative"),
        (0, 0.5, "0.5 is fractional"),
        ("u1", 0, "labels need data that have them"),
        (SEEN[:, 0], 0, "not a mask"),
        ([0, 1], [0, 1, 2], r"shapes \(2,\) and \(3,\)"),
        (np.zeros((10**6, 1), int), np.zeros(10**6, int), "needs .* GiB"),
    ],
)
def test_predict_refuses_bad_positions(plain, rows, columns, message):
    with pytest.raises(ValueError, match=message):
        plain.predict(rows, columns)


@pytest.mark.parametrize("kind", [list, tuple, np.array, pd.Series, pd.Index, pd.Categorical, iter])
def test_predict_takes_labels_in_any_container(plain, labelled, kind):
    found = labelled.predict(kind(["u7", "u0"]), kind([139, 100]))
    assert_array_equal(found, plain.predict([7, 0], [39, 0]))


def test_an_unknown_label_is_an_empty_line_and_warns_once():
    with pytest.warns(mc.DataWarning, match="1 empty row"):
        completion = fit(FRAME.reindex([*USERS, "nobody"]))
    with pytest.warns(mc.DataWarning, match="2 unknown row labels and 1 unknown column") as caught:
        mean, std = completion.predict(["x", "y", "u0", "u0"], [100, 101, 0, 100], return_std=True)
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(
        (mean[:2], std[:2]), completion.predict("nobody", [100, 101], return_std=True)
    )
    assert (mean[2], mean[3]) == (0, completion.predict("u0", 100))
    assert (std[:3] > 5 * std[3]).all()


def test_a_label_of_the_wrong_type_is_shown_a_known_one(labelled):
    with pytest.warns(mc.DataWarning, match="no entries; known columns are like 100$"):
        labelled.predict("u0", "100")


@pytest.mark.parametrize("full_blocks", [False, True])
def test_std_is_that_of_a_product_of_independent_gaussians_plus_noise(plain, full_blocks):
    completion = plain.fold_in(TABLE) if full_blocks else plain
    posterior = completion._posterior
    first, second = (
        unpack(side.covariance[:-1], RANK) + side.mean[:-1, :, None] * side.mean[:-1, None, :]
        for side in (posterior.rows, posterior.columns)
    )
    unit = posterior.units[0]
    variance = np.einsum("iab,jab->ij", first, second) * unit**2 - completion.to_dense() ** 2
    variance += completion.noise**2 * posterior.likelihood.column_noise[:-1]
    assert_allclose(completion.predict(*GRID, return_std=True)[1], np.sqrt(variance), rtol=1e-9)


def test_std_is_calibrated_and_larger_for_a_thin_row(plain):
    mean, std = plain.predict(*GRID, return_std=True)
    assert np.std(((NOISY - mean) / std)[~SEEN]) == pytest.approx(1, abs=0.1)
    thin = TABLE.copy()
    thin[0, np.flatnonzero(SEEN[0])[4:]] = np.nan
    assert fit(thin).predict(*GRID, return_std=True)[1][0].mean() > 1.2 * std[0].mean()


def test_rmse_is_weighted(plain):
    errors, weights = plain.to_dense() - TRUTH, np.arange(M * N) % 4
    data = mc.Observations(*np.indices((M, N)).reshape(2, -1), TRUTH.ravel(), weights=weights)
    assert_allclose(plain.rmse(TRUTH), np.sqrt(np.mean(errors**2)))
    assert_allclose(plain.rmse(data), np.sqrt(np.average(errors.ravel() ** 2, weights=weights)))


def test_rmse_matches_labels_and_warns_of_unknown_ones(labelled):
    errors = (labelled.to_dense() - TABLE)[50:, 5:]
    assert_allclose(labelled.rmse(long_form(FRAME.iloc[50:, 5:])), np.sqrt(np.nanmean(errors**2)))
    with pytest.warns(mc.DataWarning, match="1 unknown row label:"):
        assert labelled.rmse(pd.DataFrame({100: [3.0, np.nan]}, ["new", "unused"])) == 3


def test_only_an_inferred_shape_may_fall_short(plain, labelled):
    corner = mc.Observations([0, 0, 0], [0, 1, 2], [5.0, 6.0, 7.0])
    expected = np.sqrt(np.mean((plain.predict(0, [0, 1, 2]) - corner.values) ** 2))
    assert_allclose(plain.rmse(corner), expected)
    padded = mc.Observations(corner.rows, corner.columns, corner.values, (1, N))
    assert_allclose(plain.fold_in(corner).to_dense(), plain.fold_in(padded).to_dense())
    assert sorted(plain.top(0, N, exclude=corner)[0]) == list(range(3, N))
    assert len(plain.top(1, N, exclude=corner)[0]) == N
    # In each of these, going by position would pair the wrong lines.
    for model, data in (plain, TABLE[5:]), (plain, long_form(FRAME[5:])), (labelled, corner):
        with pytest.raises(ValueError, match="the model has 60"):
            model.rmse(data)
        with pytest.raises(ValueError, match="the model has 60"):
            model.top(0 if model is plain else "u0", exclude=data)


@pytest.mark.parametrize("method", ["fill", "fold_in", "rmse"])
def test_a_table_of_another_width_is_refused(plain, method):
    with pytest.raises(ValueError, match="39 columns and the model has 40"):
        getattr(plain, method)(TABLE[:, 1:])


def test_fill_keeps_noisy_observations_exactly(plain):
    assert_array_equal(plain.fill(TABLE), np.where(SEEN, TABLE, plain.to_dense()))
    assert_array_equal(plain.fill(np.full((M, N), np.nan)), plain.to_dense())


def test_what_cannot_fit_in_memory_is_refused_with_its_size():
    data = mc.Observations([0], [0], [1.0], (10**6, 10**6))
    huge = column_means(data)
    with pytest.raises(MemoryError, match=r"1,000,000 × 1,000,000 needs 7,450\.6 GiB"):
        huge.to_dense()
    with pytest.raises(MemoryError, match="filling a matrix of 1,000,000 × 1,000,000"):
        huge.fill(data)
    assert huge.top(999_999, 1)[1] == huge.rmse(mc.Observations([9], [9], [0])) == 1


@pytest.mark.parametrize("weighted", [False, True])
def test_fold_in_is_a_ridge_regression_on_the_uncertain_columns(plain, weighted):
    posterior, columns = plain._posterior, np.array([1, 5, 6, 20, 33])
    weights = np.array([1.0, 4.0, 0.5, 2.0, 0.0]) if weighted else np.ones(5)
    new = mc.Observations(
        [0] * 5, columns, NOISY[0, columns], (2, N), weights=weights if weighted else None
    )
    H, unit = posterior.columns.mean[columns], posterior.units[0]
    doubt = np.tensordot(weights, unpack(posterior.columns.covariance[columns], RANK), 1)
    ridge = np.diag(posterior.likelihood.variance / posterior.rows.prior.variance)
    precision = H.T * weights @ H + doubt + ridge
    folded = plain.fold_in(new)
    row = np.linalg.solve(precision, H.T @ (weights * new.values / unit))
    assert_allclose(folded.factors[0], [row, np.zeros(RANK)])
    covariance = unpack(folded._posterior.rows.covariance, RANK)[0]
    assert_allclose(covariance, posterior.likelihood.variance * np.linalg.inv(precision))
    assert_array_equal(folded.factors[1], plain.factors[1])


def test_fold_in_recovers_new_rows_by_their_column_labels():
    exact = pd.DataFrame(TRUTH, USERS, ITEMS)
    completion = fit(exact.where(SEEN)[:50])
    new = exact.where(SEEN).iloc[50:, ::-1].assign(novel=1e6)
    with pytest.warns(mc.DataWarning, match="left out 1 column that"):
        folded = completion.fold_in(new)
    assert (folded.shape, completion.shape) == ((10, N), (50, N))
    assert_allclose(folded.predict("u55", ITEMS), TRUTH[55], atol=1e-9)


def test_fold_in_of_nothing_gives_empty_rows(plain):
    mean, std = plain.fold_in(np.full((2, N), np.nan)).predict(1, range(N), return_std=True)
    assert_array_equal(mean, 0)
    assert_allclose(np.mean(std**2), np.mean(TRUTH**2), rtol=0.1)


def test_top_ranks_a_row(plain, labelled):
    row = plain.to_dense()[7]
    order = np.argsort(-row)
    columns, values = plain.top(7)
    assert_array_equal(columns, order[:10])
    assert_allclose(values, row[order[:10]])
    assert_array_equal(labelled.top("u7", 1000)[0], order + 100)
    unseen = order[~SEEN[7, order]]
    assert_array_equal(plain.top(7, N, exclude=TABLE)[0], unseen)
    for seen in long_form(FRAME), FRAME.iloc[9:5:-1, ::-1], FRAME.assign(novel=1.0):
        assert_array_equal(labelled.top("u7", N, exclude=seen)[0], unseen + 100)
    assert len(labelled.top("u7", N, exclude=FRAME[:5])[0]) == N
    assert len(plain.top(7, exclude=TRUTH)[0]) == 0


def test_top_keeps_the_last_column_when_excluding_an_unknown_one(labelled):
    assert len(labelled.top("u7", N, exclude=pd.DataFrame({"novel": [1.0]}, ["u7"]))[0]) == N


def test_top_checks_its_arguments(labelled):
    with pytest.raises(ValueError, match="n must be an integer"):
        labelled.top("u0", -1)
    with pytest.raises(ValueError, match="one row"):
        labelled.top([["u0", "u1"]])
    with pytest.warns(mc.DataWarning, match="1 unknown row label"):
        assert_array_equal(labelled.top("stranger", 2, exclude=FRAME)[1], [0, 0])


def test_repr_is_a_summary(plain):
    assert repr(plain) == (
        f"<Completion: 60 × 40 by a-r3mc, rank 3, noise {plain.noise:.3g}; "
        f"converged after {plain.iterations} iterations ({plain.stop_reason})>"
    )
    stopped = replace(plain, stop_reason=mc.StopReason.MAX_TIME, history={"iteration": [0, 1]})
    assert repr(stopped).endswith("NOT converged after 1 iteration (max_time)>")


def test_a_used_model_can_be_pickled(labelled):
    expected = labelled.predict("u3", ITEMS, return_std=True)
    copy = pickle.loads(pickle.dumps(labelled))
    assert_array_equal(copy.predict("u3", ITEMS, return_std=True), expected)
    assert repr(copy) == repr(labelled)


def test_the_baseline_predicts_weighted_column_means():
    data = mc.Observations([0, 1, 1], [0, 0, 2], [1.0, 5.0, 9.0], (3, 3), weights=[3, 1, 1])
    assert_allclose(column_means(data).to_dense(), [[2, 17 / 5, 9]] * 3)


MANIFOLDS = [
    mc.FixedRankThreeFactor(M, N, RANK),
    mc.FixedRankSubmanifold(M, N, RANK),
    mc.ScaledBiGrassmann(M, N, RANK),
    mc.FixedRankTwoFactor(M, N, RANK),
    mc.ColumnSpace(M, RANK),
]


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=lambda manifold: type(manifold).__name__)
def test_a_problem_goes_from_a_model_to_a_point_and_back(manifold, labelled):
    problem = mc.CompletionProblem(manifold, FRAME[::-1])
    completion = problem.completion(problem.initial_point(labelled))
    assert_allclose(completion.predict("u9", ITEMS), labelled.predict("u9", ITEMS), atol=1e-5)
    assert completion.converged
    unfinished = problem.completion(problem.initial_point("random"))
    assert unfinished.stop_reason == "unfinished"
    assert repr(unfinished).endswith("; NOT converged (unfinished)>")


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=lambda manifold: type(manifold).__name__)
def test_a_pickled_problem_is_the_same_problem(manifold):
    problem = mc.CompletionProblem(manifold, FRAME, regularization=0.3)
    point = problem.initial_point()
    gradient = problem.riemannian_gradient(point)
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.cost(point) == problem.cost(point)
    assert manifold.norm(point, copy.riemannian_gradient(point) - gradient) == 0
    assert copy.completion(point).row_labels.tolist() == USERS


def test_a_solution_by_pymanopt_becomes_a_converged_model():
    instance = synthetic.low_rank(40, 30, 2, oversampling=5)
    problem = mc.CompletionProblem(mc.FixedRankThreeFactor(40, 30, 2), instance.observations)
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
    point = optimizer.run(problem, initial_point=problem.initial_point()).point
    completion = problem.completion(point)
    assert completion.converged
    assert instance.error(completion) < 1e-5
    with pytest.raises(ValueError, match="finite"):
        problem.completion((point[0], point[1] * np.nan, point[2]))
