"""Each plot draws the numbers that it claims to."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc import plots

RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(40, 2)) @ RNG.normal(size=(2, 20))
TABLE = pd.DataFrame(TRUTH).mask(RNG.random(TRUTH.shape) < 0.3).add_prefix("c")


@pytest.fixture(autouse=True)
def no_display():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def completion():
    return mc.complete(TABLE, 2, method="a-r3mc")


def test_convergence_of_one_and_of_several_runs(completion):
    (line,) = plots.convergence(completion).lines
    assert_array_equal(line.get_ydata(), completion.history["residual"])
    ax = plots.convergence({"one": completion, "two": completion}, x="time", y="cost")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "two"]
    assert_array_equal(ax.lines[1].get_xdata(), completion.history["time"])
    with pytest.raises(ValueError, match="validation_rmse"):
        plots.convergence([completion], y="validation_rmse")


def test_spectrum_on_given_axes(completion):
    _, ax = pyplot.subplots()
    assert plots.spectrum(completion, ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), np.linalg.svd(TRUTH).S[:2], rtol=1e-4)


def test_the_pattern_of_a_small_matrix_is_its_mask():
    assert_array_equal(plots.pattern(TABLE).images[0].get_array(), TABLE.notna())


def test_the_pattern_of_a_large_matrix_is_the_share_of_each_block():
    n = 1_000_003
    column = mc.Observations(np.arange(n), np.zeros(n, int), np.ones(n), (n, 500))
    image = plots.pattern(column).images[0].get_array()
    assert image.shape == (250, 250)
    assert_allclose(image[:, 0], 0.5)
    assert not image[:, 1:].any()


def test_predictions_go_by_label(completion):
    hidden = pd.DataFrame(TRUTH).add_prefix("c").where(TABLE.isna()).iloc[::-1, ::-1]
    actual, predicted = plots.predictions(completion, hidden).collections[0].get_offsets().T
    assert_allclose(np.sort(actual), np.sort(TRUTH[TABLE.isna()]))
    assert_allclose(predicted, actual, atol=1e-4)


@pytest.mark.parametrize("data", [TABLE, np.zeros((3, 3))], ids=["table", "zeros"])
@pytest.mark.filterwarnings("error")
def test_the_overview_renders(data):
    figure = plots.overview(mc.complete(data), data)
    figure.savefig(io.BytesIO())
    titles = [ax.get_title().split()[0] for ax in figure.axes]
    assert titles == ["Observed", "Convergence", "Spectrum", "Fitted"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"clusters": 2}, {"bounds": (-1e3, 1e3)}])
def test_mixed_columns_are_drawn_in_their_own_deviations_without_the_categories(options):
    numbers = (TABLE.iloc[:, :6] + 0.1 * RNG.normal(size=(40, 6))) * [1, 1, 1, 1, 1, 1e3]
    table = numbers.assign(
        side=np.where(TRUTH[:, 0] > 0, "up", "down"), name=[f"n{i}" for i in range(40)]
    )
    pattern, _, _, last = plots.overview(mc.complete(table, **options), table).axes
    assert_array_equal(pattern.images[0].get_array(), table.drop(columns="name").notna())
    assert plots.pattern(table).images[0].get_array().shape == (40, 7)
    actual, predicted = last.collections[0].get_offsets().T
    assert len(actual) == numbers.count().sum()
    assert_allclose(actual.std(), 1, rtol=0.1)
    assert f"{np.sqrt(np.mean((actual - predicted) ** 2)):.3g} SD" in last.get_title()


def test_a_table_of_categories_gets_an_error_rate():
    table = pd.DataFrame(np.array([*"abc"])[np.digitize(TRUTH[:, :4], [-0.5, 0.5])])
    assert plots.predictions(mc.complete(table), table).get_title().endswith("% wrong")
