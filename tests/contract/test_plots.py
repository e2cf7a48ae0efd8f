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
