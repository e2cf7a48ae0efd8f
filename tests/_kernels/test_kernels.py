"""Each operation of the sampling interface against its dense formula, on both backends."""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc import _kernels, thread_pool, threads
from pymanopt_mc._kernels import panels
from pymanopt_mc.sampling import Pattern, Residual, Transposed, compressed, plain, sorting
from pymanopt_mc.sampling.local import LocalSampling
from pymanopt_mc.sampling.observations import cell_hash, positive_part

quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)
ranks = st.sampled_from([1, 2, 6, 7, 8, 9, 17])


@pytest.fixture(
    autouse=True,
    scope="module",
    params=["dense", "sparse in panels", "compiled", "compiled in panels"],
)
def backend(request):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(_kernels._LEAST, "entries", 0 if "compiled" in request.param else np.inf)
        patch.setattr(plain, "_CELLS_PER_MATRIX", np.inf if request.param == "dense" else -np.inf)
        patch.setattr(compressed, "_PIECE", 50)
        if "panels" in request.param:
            patch.setattr(compressed, "_FAR_CACHE", (7, 1))
        yield request.param


def make_case(m, n, density, weighted, seed):
    """A sampling with its dense values A and weights W, in which some lines are empty."""
    rng = np.random.default_rng(seed)
    mask = (rng.random((m, n)) < density) & (rng.random((m, 1)) < 0.8) & (rng.random(n) < 0.9)
    W = mask * (rng.choice([0.0, 0.5, 1.0, 3.0], (m, n)) if weighted else 1.0)
    cell = rng.integers(m), rng.integers(n)
    mask[cell], W[cell] = True, 1.0
    A = rng.standard_normal((m, n))
    data = mc.Observations(
        *np.nonzero(mask), A[mask], (m, n), weights=W[mask] if weighted else None
    )
    return SimpleNamespace(
        data=data, sampling=data._sampling, A=A, W=W, m=m, n=n, draw=rng.standard_normal
    )


@st.composite
def cases(draw, transposable=True):
    sizes = draw(st.integers(1, 40)), draw(st.integers(1, 40))
    density = draw(st.sampled_from([0.05, 0.5, 1.0]))
    case = make_case(*sizes, density, draw(st.booleans()), draw(st.integers(0, 1000)))
    if transposable and draw(st.booleans()):
        case.sampling, case.A, case.W = Transposed(case.sampling), case.A.T, case.W.T
        case.m, case.n = case.n, case.m
    if draw(st.booleans()):
        case.sampling, case.A = case.sampling.scaled(-0.5).scaled(6.0), -3 * case.A
    return case


def close(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=1e-13 * np.abs(expected).max(initial=1.0))


def check_multiply(case, k, width, data, shift):
    left, right = case.draw((case.m, k)), case.draw((case.n, k))
    X, Y = case.draw((case.n, width)), case.draw((case.m, width))
    R = left @ right.T + data * case.A + shift
    factors = (left, right) if k else None
    rows, columns = case.sampling.multiply(factors, (X, Y), data=data, shift=shift)
    close(rows.product, (case.W * R) @ X)
    close(columns.product, (case.W * R).T @ Y)
    close(rows.squares, (case.W * R**2).sum(axis=1))
    close(columns.squares, (case.W * R**2).sum(axis=0))
    close(case.sampling.squared_norm(factors, data=data, shift=shift), np.sum(case.W * R**2))


def check_line_gram(case, k, count):
    lefts, (right, step) = case.draw((count, case.m, k)), case.draw((2, case.n, k))
    terms = np.zeros((count + 1, case.m, case.n))
    terms[0] -= case.A
    terms[:-1] += lefts @ right.T
    terms[1:] += lefts @ step.T
    expected = np.einsum("pij,ij,qij->pq", terms, case.W, terms)
    close(case.sampling.line_gram(list(lefts), right, step), expected)
    if count == 2:
        gram, product = case.sampling.line_gram_and_product(list(lefts), right, step)
        close(gram, expected)
        close(product, (case.W * terms[0]) @ step)


def check_gradient_change(case, k):
    (left, d_left), (right, d_right) = case.draw((2, case.m, k)), case.draw((2, case.n, k))
    E, change = case.W * (left @ right.T - case.A), case.sampling.gradient_change
    by_left, by_right = case.W * (d_left @ right.T), case.W * (left @ d_right.T)
    rows, columns = change((left, right), (d_left, d_right), (0, 1))
    close(rows, (by_left + by_right) @ right + E @ d_right)
    close(columns, (by_left + by_right).T @ left + E.T @ d_left)
    close(*change((left, right), (None, d_right), (0,)), by_right @ right + E @ d_right)
    close(*change((left, right), (d_left, None), (1,)), by_left.T @ left + E.T @ d_left)


@quick
@given(cases(), ranks)
def test_gradient_change(case, k):
    check_gradient_change(case, k)


@quick
@given(cases(), st.just(0) | ranks, st.just(0) | ranks, st.integers(-1, 2), st.integers(0, 1))
def test_multiply(case, k, width, data, shift):
    check_multiply(case, k, width, float(data), shift / 2)


@quick
@given(cases(), ranks)
def test_line_gram_of_a_quadratic_curve(case, k):
    check_line_gram(case, k, 2)


@quick
@given(cases(transposable=False), ranks)
def test_line_gram_of_a_cubic_curve(case, k):
    check_line_gram(case, k, 3)


@pytest.mark.parametrize("weighted", [False, True])
def test_several_blocks_give_the_same_sums(weighted, backend):
    case = make_case(210, 230, 0.9, weighted, 0)
    for order in map(case.sampling._order, (0, 1)):
        assert (order.panels > 3) == ("panels" in backend)
        assert isinstance(order.passes, plain.PlainPasses) != ("compiled" in backend)
    check_multiply(case, 11, 3, -1.0, 0.25)
    check_line_gram(case, 11, 2)
    check_gradient_change(case, 11)
    data, left, right = case.data, case.draw((case.m, 3)), case.draw((case.n, 3))
    close(Pattern(data._in_order).sample(left, right), (left @ right.T)[data.rows, data.columns])


@pytest.mark.parametrize(("k", "weighted"), [(2, True), (17, False)])
def test_kernels_compiled_for_a_width_agree_with_the_plain_backend(k, weighted):
    (left, step, bend), (right, other) = (
        np.random.default_rng(k).normal(size=shape) for shape in [(3, 210, k), (2, 230, k)]
    )

    def passes():
        case = make_case(210, 230, 0.9, weighted, 0)
        return [
            *case.sampling.multiply((left, right), (right, None))[0],
            *case.sampling.multiply((left, right), (other, None))[0],
            *case.sampling.multiply(None, (other, None))[0],
            *case.sampling.line_gram_and_product([left, step], right, other),
            case.sampling.line_gram([left, step, bend], right, other),
            *case.sampling.gradient_change((left, right), (step, other), (0,)),
            Pattern(case.data._in_order).sample(left, right),
        ]

    with mock.patch.dict(_kernels._LEAST, entries=np.inf):
        reference = passes()
    with mock.patch.dict(_kernels._LEAST, entries=0), mock.patch.object(panels, "_LEAST_FITTED", 0):
        for found, expected in zip(passes(), reference, strict=True):
            close(found, expected)


@quick
@given(cases(), ranks)
def test_gram_blocks(case, k):
    a, b = np.tril_indices(k)
    for axis, W in enumerate((case.W, case.W.T)):
        F = case.draw((W.shape[1], k))
        close(case.sampling.gram_blocks(F, axis), W @ (F[:, a] * F[:, b]))


@quick
@given(cases(), ranks)
def test_residual(case, k):
    left, right = case.draw((k, case.m)).T, case.draw((case.n, 2 * k))[:, ::2]
    R = left @ right.T - case.A
    E, residual = case.W * R, Residual(case.sampling, (left, right))
    close(residual.sides[0].product, E @ right)
    close(residual.sides[1].product, E.T @ left)
    close(residual.squared_norm, np.sum(E * R))
    close(residual.times(right[:, :1]), E @ right[:, :1])
    close(residual.transposed_times(left[:, :1]), E.T @ left[:, :1])
    close(Residual(case.sampling, None).times(right), -(case.W * case.A) @ right)


@quick
@given(cases())
def test_summaries_leave_out_entries_of_weight_zero(case):
    sampling, W, seen = case.sampling, case.W, case.W > 0
    assert (sampling.shape, sampling.size) == (W.shape, seen.sum())
    assert_array_equal(sampling.counts[0], seen.sum(axis=1))
    assert_array_equal(sampling.counts[1], seen.sum(axis=0))
    close(sampling.total_weight, W.sum())
    close(sampling.density, W.mean())
    close(sampling.norm, np.sqrt(np.sum(W * case.A**2)))
    close(sampling.extremes(), (np.abs(case.A[seen]).max(), W[seen].min()))
    X, Y = case.draw((case.n, 3)), case.draw((case.m, 10))
    by_row, by_column = sampling.sums(X, Y)
    close(by_row, W @ X)
    close(by_column, W.T @ Y)


@quick
@given(cases())
def test_transformed_changes_values_and_weights_of_a_copy(case):
    changed = case.sampling.transformed(lambda i, j, a, w: (a + i, 1.0 + j))
    i, j = np.indices(case.W.shape)
    expected = (case.W > 0) * (1 + j) * (case.A + i)
    close(changed.multiply(None, (np.eye(case.n), None), data=1.0)[0].product, expected)
    close(changed.multiply(None, (None, np.eye(case.m)), data=1.0)[0].product, expected.T)
    close(case.sampling.norm, np.sqrt(np.sum(case.W * case.A**2)))


@quick
@given(cases(), st.booleans())
def test_transformed_reweights_by_the_fitted_values(case, both_orders):
    left, right = case.draw((case.m, 3)), case.draw((case.n, 3))
    if both_orders:
        assert case.sampling.size
    changed = case.sampling.transformed(
        lambda i, j, a, w, x: (a, np.maximum(x - a, 0) * (1 if w is None else w)), (left, right)
    )
    before = case.sampling
    case.sampling, case.W = changed, case.W * np.maximum(left @ right.T - case.A, 0)
    check_multiply(case, 2, 3, -1.0, 0.5)
    for found, expected in zip(changed.counts, before.counts, strict=True):
        assert_array_equal(found, expected)


def test_reweighting_sorts_nothing_and_shares_the_values(monkeypatch):
    sampling = make_case(20, 30, 0.5, False, 0).sampling.scaled(3.0)
    assert sampling.size
    monkeypatch.delattr(compressed, "group")
    changed = sampling.transformed(lambda i, j, a, w: (a, 1.0 + i))
    assert all(changed._order(axis).values is sampling._order(axis).values for axis in (0, 1))


@quick
@given(cases(), st.sampled_from([-np.inf, 0.0, np.inf]))
def test_select_fetches_the_chosen_entries_in_order(case, bound):
    left, right = case.draw((case.m, 3)), case.draw((case.n, 3))
    i, j, a, w = case.sampling.select(lambda i, j, a, w, x: x - a + i - j > bound, (left, right))
    rows, columns = np.indices(case.W.shape)
    chosen = (case.W > 0) & (left @ right.T - case.A + rows - columns > bound)
    assert_array_equal([i, j], np.nonzero(chosen))
    close(a, case.A[chosen])
    close(np.ones(len(a)) if w is None else w, case.W[chosen])


@quick
@given(cases(transposable=False), ranks)
def test_pattern(case, k):
    pattern, cells = Pattern(case.data._in_order), (case.data.rows, case.data.columns)
    left, right = case.draw((case.m, k)), case.draw((case.n, k))
    close(pattern.sample(left, right), (left @ right.T)[cells])
    M = np.zeros((case.m, case.n))
    M[cells] = entries = case.draw(len(case.data))
    close(pattern.times(0, entries, right), M @ right)
    close(pattern.times(1, entries, left), M.T @ left)


@pytest.mark.parametrize(
    "call",
    [
        lambda s, F: s.multiply((F(4, 2), F(6, 2)), (F(6, 1), None)),
        lambda s, F: s.multiply((F(5, 2), F(6, 9)), (F(6, 1), None)),
        lambda s, F: s.multiply(None, (F(5, 1), None)),
        lambda s, F: s.line_gram([F(5, 2), F(5, 2)], F(6, 2), F(6, 9)),
        lambda s, F: s.line_gram([F(5, 2), F(4, 2)], F(6, 2), F(6, 2)),
        lambda s, F: s.gram_blocks(F(5, 2), 0),
    ],
)
def test_a_factor_of_the_wrong_shape_never_reaches_a_kernel(call):
    with pytest.raises(ValueError, match="does not fit"):
        call(make_case(5, 6, 1.0, False, 0).sampling, lambda *shape: np.ones(shape))


@quick
@given(st.integers(1, 30), st.integers(1, 30), st.integers(0, 600), st.integers(1, 5))
def test_sorting_is_stable_on_any_number_of_threads(m, n, count, workers):
    rng = np.random.default_rng([m, n, count])
    rows, columns = rng.integers(m, size=count), rng.integers(n, size=count)
    values, weights = rng.random((count, 2)).T
    with (
        mock.patch.object(threads, "_chosen", workers),
        mock.patch.object(thread_pool, "_LEAST_SHARED_WORK", 1),
    ):
        entries = compressed.Compressed.from_unsorted((m, n), rows, columns, values, weights)
    order, entries = np.lexsort((columns, rows)), entries.in_one_panel()
    found = entries.entries()
    for ours, given_ in zip(found, (rows, columns, values, weights), strict=True):
        assert_array_equal(ours, given_[order])
    assert_array_equal(entries.repeats(), np.diff((rows * n + columns)[order], append=-1) == 0)


@pytest.mark.filterwarnings("ignore::pymanopt_mc.DataWarning")
@pytest.mark.parametrize("shuffled", [False, True])
def test_panels_do_not_show_in_what_a_user_gets(shuffled, backend):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 40))
    rows, columns = np.nonzero(rng.random(A.shape) < 0.6)
    given_ = rng.permutation(2 * len(rows)) % len(rows) if shuffled else slice(None)
    i, j = rows[given_], columns[given_]
    data = mc.Observations(i, j, A[i, j], weights=1.0 + i, duplicates="mean")
    assert (data._entries.panels > 1) == ("panels" in backend)
    for found, expected in zip(
        (data.rows, data.columns, data.values, data.weights),
        (rows, columns, A[rows, columns], 1.0 + rows),
        strict=True,
    ):
        close(found, expected)
    train, held = data._split(50, 7)
    drawn = np.sort(np.argsort(cell_hash(rows, columns, 7))[:50])
    assert_array_equal([held.rows, held.columns], [rows[drawn], columns[drawn]])
    model = mc.complete(train, 2, method="scgrass")
    assert_allclose(model.predict(held.rows, held.columns), held.values, atol=1e-8)
    with pytest.raises(ValueError, match=rf"entries 3 and {len(rows)}"):
        mc.Observations(*(np.append(a, a[[3, 0]]) for a in (rows, columns, A[rows, columns])))


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("n", [300, 2**16, 2**16 + 1])
def test_short_indices_are_used_where_they_reach_and_do_not_show(n, shuffled, backend):
    rng = np.random.default_rng(0)
    cells = np.unique([*rng.integers(2 * n, size=12), n - 1])
    rows, columns = np.divmod(rng.permutation(cells) if shuffled else cells, n)
    A, H = np.zeros((2, n)), rng.random((n, 3))
    A[rows, columns] = rng.random(len(cells))
    with mock.patch.object(sorting, "_LEAST_SHORTENED", 0):
        data = mc.Observations(rows, columns, A[rows, columns])
        close(Residual(data._sampling, None).times(H), -A @ H)
        close(Residual(data._sampling, None).transposed_times(H[:2]), -A.T @ H[:2])
    assert (data._entries.indices.dtype == np.uint16) == (n <= 2**16 or "panels" in backend)
    assert_array_equal(data.columns, (cells % n).astype(np.int32), strict=True)


@quick
@given(st.integers(1, 2**31 - 1), st.integers(1, 500))
def test_windows_have_one_length_and_hold_their_panels(n, most):
    ranges = sorting.windows(n, count := min(most, n))
    ends = [i for window in ranges for i in (window.start - 1, window.start, window.stop)]
    columns = np.unique(np.clip(ends, 0, n - 1))
    entries = np.zeros(len(columns), int), columns, np.ones(len(columns)), None
    stored = compressed.Compressed((1, n), *sorting.group((1, n), count, *entries))
    (length,) = {window.stop - window.start for window in ranges}
    assert all(0 <= window.start < window.stop <= n for window in ranges)
    assert 0 <= stored.indices.min() <= stored.indices.max() < length
    assert_array_equal(stored.columns(), columns)


def test_entries_with_more_slack_than_needed_are_the_same_entries():
    case = make_case(20, 30, 0.5, True, 0)
    entries = case.data._entries
    longer = {
        name: np.pad(getattr(entries, name), (0, 5)) for name in ("indices", "values", "weights")
    }
    case.sampling = LocalSampling(positive_part(replace(entries, **longer)))
    check_multiply(case, 3, 3, -1.0, 0.0)
