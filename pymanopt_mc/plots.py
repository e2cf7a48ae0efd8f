"""Pictures of a fit. Each function draws on the Matplotlib axes it is given, or on new ones."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pymanopt_mc.errors import check_choice, require
from pymanopt_mc.model.axes import align
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.model.table.frames import read_frame
from pymanopt_mc.sampling import as_observations
from pymanopt_mc.sampling.moments import Moments

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "overview", "pattern", "predictions", "spectrum"]

# More blocks a side, or more points, than a picture can show apart.
_MOST_BLOCKS, _MOST_POINTS = 250, 5000
_QUANTITIES = {
    "iteration": "iteration",
    "time": "time (s)",
    "residual": "relative residual",
    "cost": "cost",
    "gradient_norm": "gradient norm",
    "validation_rmse": "validation RMSE",
}


def convergence(
    runs: Completion | Iterable[Completion] | Mapping[str, Completion],
    *,
    x: str = "iteration",
    y: str = "residual",
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the progress of one or several runs.

    Args:
        runs: A completion, several of them, or a mapping from names to completions.
        x: "iteration" or "time".
        y: "residual", "cost", "gradient_norm" or "validation_rmse".
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.

    Raises:
        ValueError: If a run has no history of that quantity.
    """
    check_choice("x", x, list(_QUANTITIES)[:2])
    check_choice("y", y, list(_QUANTITIES)[2:])
    runs = [runs] if isinstance(runs, Completion) else runs
    named = list(runs.items()) if isinstance(runs, Mapping) else [(r.method, r) for r in runs]
    for name, run in named:
        for quantity in (y, x):
            if quantity not in run.history:
                raise ValueError(f"the run {name!r} has no history of {quantity!r}")
    ax = _axes(ax)
    for name, run in named:
        marker = "o" if len(run.history[x]) == 1 else None
        ax.plot(run.history[x], run.history[y], label=name, marker=marker)
    _scale(ax, [run.history[y] for _, run in named])
    ax.set(title="Convergence", xlabel=_QUANTITIES[x], ylabel=_QUANTITIES[y])
    if x == "iteration":
        ax.locator_params(axis="x", integer=True)
    if len(named) > 1:
        ax.legend()
    return ax


def spectrum(completion: Completion, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the singular values of a completion.

    Args:
        completion: The model.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.
    """
    ax = _axes(ax)
    values = completion.singular_values
    # A model that is not linear has as many as the table, and rounding would stretch the axis.
    values = values[: max(completion.rank, int(np.sum(values > 1e-14 * values.max(initial=0))), 1)]
    ax.plot(np.arange(1, len(values) + 1), values, "o-", markersize=4)
    _scale(ax, [values])
    ax.set(title="Spectrum", xlabel="component", ylabel="singular value")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    return ax


def pattern(data: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Show which cells are observed; beyond 250 a side, the observed fraction of each block.

    Args:
        data: Anything that `complete` takes in this process.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes.
    """
    observations = as_observations(read_frame(data, None)[0])
    m, n = observations.shape
    (i, heights), (j, widths) = _blocks(observations.rows, m), _blocks(observations.columns, n)
    cells = np.outer(heights, widths)
    fraction = np.bincount(i * len(widths) + j, minlength=cells.size).reshape(cells.shape) / cells
    ax = _axes(ax)
    # The root keeps thinly observed blocks visible beside a few full ones.
    scale = require("matplotlib.colors", "plot").PowerNorm(0.5, 0, 1.4 * fraction.max())
    extent = (-0.5, n - 0.5, m - 0.5, -0.5)
    ax.imshow(
        fraction, cmap="Blues", norm=scale, aspect="auto", extent=extent, interpolation="nearest"
    )
    title = f"Observed cells ({100 * len(observations) / (m * n):.3g}%)"
    ax.set(title=title, xlabel="column", ylabel="row")
    ax.locator_params(integer=True, nbins=6)
    return ax


def predictions(completion: Completion, data: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Plot predicted against actual values, ideally on entries that the fit has not seen.

    Standardized columns are drawn in their own deviations. Categories are drawn only if the data
    have nothing else, and then by their codes.

    Args:
        completion: The model.
        data: The entries, in any form that `complete` takes. At most 5,000 are drawn.
        ax: The axes to draw on; by default, new ones.

    Returns:
        The axes. Their title gives the RMSE of all the entries, or for categories the fraction that
        is wrong.
    """
    observations = as_observations(completion._coded(data).numbers)
    i, j = align(completion._axes, observations, shorter=True)
    is_category = np.isin(j, [at for at, each in enumerate(completion._columns) if each.is_nominal])
    only_levels = is_category[observations.columns].all()
    if is_category.any() and not only_levels:
        observations = observations._select(~is_category[observations._entries.columns()])
    rows, columns, actual = observations.rows, observations.columns, observations.values
    predicted, unit = completion._posterior.predict(i[rows], j[columns]), ""
    title = f"RMSE {completion.rmse(observations):.3g}"
    if only_levels:
        title = f"{np.average(predicted != actual, weights=observations.weights):.1%} wrong"
    elif completion.standardized:
        # The model's units, since a few held-out cells say little of a column's spread.
        means = Moments.of(observations._sampling).means
        units = completion._posterior.scales()[j]
        actual, predicted = ((x - means[columns]) / units[columns] for x in (actual, predicted))
        error = np.sqrt(np.average((predicted - actual) ** 2, weights=observations.weights))
        title, unit = f"RMSE {error:.3g} SD", ", in its column's deviations"
    count = len(actual)
    drawn = np.random.default_rng(0).choice(count, min(count, _MOST_POINTS), replace=False)
    actual, predicted = actual[drawn], predicted[drawn]
    ax = _axes(ax)
    ax.scatter(actual, predicted, s=8, alpha=np.clip(800 / len(drawn), 0.1, 0.8), linewidths=0)
    ax.axline((actual[0], actual[0]), slope=1, color="0.3", linewidth=0.6)
    ax.set(title=title, xlabel=f"actual{unit}", ylabel="predicted")
    return ax


def overview(
    completion: Completion, data: Any, *, held_out: tuple[Completion, Any] | None = None
) -> "Figure":
    """Draw all four plots in one figure, which needs no display.

    Args:
        completion: The model.
        data: The entries that it was fitted to.
        held_out: A model and entries that it has not seen, for the last plot. Without them, that
            plot shows the fit to `data`.

    Returns:
        The figure, whose `savefig` writes it to a file.
    """
    figure: Figure = require("matplotlib.figure", "plot").Figure(
        figsize=(8, 5.6), dpi=125, layout="constrained"
    )
    axes = figure.subplots(2, 2, gridspec_kw={"wspace": 0.06, "hspace": 0.06}).ravel()
    pattern(completion._coded(data).numbers, ax=axes[0])
    convergence(completion, ax=axes[1])
    spectrum(completion, ax=axes[2])
    last = predictions(*(held_out or (completion, data)), ax=axes[3])
    last.set_title(f"{'Held-out' if held_out else 'Fitted'} cells ({last.get_title()})")
    return figure


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return ax


def _scale(ax: "Axes", curves: list[Any]) -> None:
    """Make the vertical axis logarithmic if the values span more than a decade."""
    values = np.concatenate([np.zeros(0), *curves])
    if (values > 0).any() and np.nanmax(values) > 10 * values[values > 0].min():
        ax.set_yscale("log", nonpositive="mask")
    ax.grid(alpha=0.3)


def _blocks(positions: Any, size: int) -> tuple[Any, Any]:
    """The block of each position, and the length of each block."""
    count = min(size, _MOST_BLOCKS)
    starts = -(-np.arange(count + 1) * size // count)
    return positions.astype(np.int64) * count // size, np.diff(starts)
