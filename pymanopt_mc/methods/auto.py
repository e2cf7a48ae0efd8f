"""The default method, which docs/auto.md explains."""

from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice, counted
from pymanopt_mc.inference import remarks
from pymanopt_mc.inference.implicit import fit_implicit
from pymanopt_mc.inference.linear import LinearFit, fit_linear, scaled
from pymanopt_mc.inference.search import Search
from pymanopt_mc.inference.table.fitting import TableOptions, fit_table
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.methods.method import STAGED_ITERATIONS, Method, Outcome, Task
from pymanopt_mc.methods.support import empty_lines, too_few_entries
from pymanopt_mc.model.axes import Axis
from pymanopt_mc.model.cold import with_cold_lines, with_more_lines
from pymanopt_mc.model.features import Features, read_features
from pymanopt_mc.model.implicit import check_counts
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.table.frames import Schema, read_clicks, read_frame, with_types
from pymanopt_mc.model.table.posterior import TablePosterior
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.sampling import ObservedData, as_observations
from pymanopt_mc.sampling.convert import as_observed
from pymanopt_mc.sampling.labels import label_array

_SWITCH = "auto", True, False


def _prepare(data: Any, options: dict[str, Any]) -> tuple[ObservedData, dict[str, Any]]:
    """Turn a table's levels into numbers, and `types` into what is then known of its columns."""
    if isinstance(options.get("types"), Schema):
        return as_observed(data), options
    if options.get("implicit") is True:
        data = read_clicks(data)
    numbers, schema = read_frame(data, options.get("types"))
    observed = as_observed(numbers)
    axis = Axis("column", observed.shape[1], observed.column_labels)
    return observed, options | {"types": with_types(schema, options.get("types"), axis)}


def auto(
    task: Task,
    monitor: Monitor,
    rank: int | None,
    *,
    offsets: bool | str = "auto",
    standardize: bool | str = "auto",
    robust: bool | str = "auto",
    types: Any = None,
    bounds: Any = "auto",
    clusters: int | str = "auto",
    ordered: bool | str = "auto",
    pattern: bool | str = "auto",
    row_features: Any = None,
    column_features: Any = None,
    implicit: bool = False,
) -> Outcome:
    """Empirical Bayes, with each part of the model that the data support."""
    switches = {
        "offsets": offsets,
        "standardize": standardize,
        "robust": robust,
        "pattern": pattern,
    }
    for name, value in switches.items():
        check_choice(name, value, _SWITCH)
    check_choice("implicit", implicit, (False, True))
    data, table = task.data, TableOptions(types, bounds, clusters, ordered)
    given = {"row_features": row_features, "column_features": column_features}
    if implicit:
        asked = [name for name, value in switches.items() if value is True]
        asked += [name for name, value in given.items() if value is not None] + table.requested
        return _implicit(task, monitor, rank, asked + ["validation"] * task.validated)
    table.check(data)
    labels = [data.row_labels, data.column_labels]
    features = tuple(
        None if value is None else read_features(value, name, size, own)
        for (name, value), size, own in zip(given.items(), data.shape, labels, strict=True)
    )

    def linear(task: Task, monitor: Monitor, features: tuple[Features | None, ...]) -> LinearFit:
        weighted, own = scaled(task.sampling, standardize, robust, table.categories(data.shape[1]))
        units, initial = task.unit * (np.ones(data.shape[1]) if own is None else own), task.initial
        start = None if isinstance(initial, str) else (initial[0], initial[1] / units[:, None])
        fixed = units, own is not None, start, task.rules.tolerance, robust, task.rng, monitor
        return fit_linear(Search(weighted, *fixed, features, pattern), rank, offsets)

    def refit(cells: Matrix) -> Posterior:
        part = Task.of(as_observations(cells), "spectral", task.rules, task.rng)
        return linear(part, monitor.aside(), (None, None)).model

    found = linear(task, monitor, features)
    fit, model = found.fit, found.model
    # A rank, a validation or features ask for the model of low rank itself.
    automatic = fit.reason.converged and not (rank or task.validated or any(features))
    result = fit_table(
        table, data, model, found.relations, automatic, fit.is_exact, refit, task.rng
    )
    notes = _remarks(task, found, result, rank, features)
    for axis, own in enumerate(features):
        if own is not None and len(own.extra) and isinstance(result, Posterior):
            result = with_more_lines(result, axis, len(own.extra))
            result = with_cold_lines(result, axis, task.sampling.counts[axis], own)
            labels[axis] = label_array([*np.asarray(labels[axis]).tolist(), *own.extra.tolist()])
    is_iterate = isinstance(result, Posterior) and result.shape == data.shape
    return Outcome(
        result, fit.reason, notes, found.standardized, (labels[0], labels[1]), is_iterate
    )


def _implicit(task: Task, monitor: Monitor, rank: int | None, others: list[str]) -> Outcome:
    if others:
        raise ValueError(f"implicit=True cannot go together with {', '.join(others)}")
    check_counts(task.data._sampling)
    return Outcome(*fit_implicit(task.data._sampling, rank, monitor, task.rng))


def _remarks(
    task: Task,
    found: LinearFit,
    result: Posterior | TablePosterior,
    rank: int | None,
    features: tuple[Features | None, ...],
) -> list[str]:
    data, fit, model = task.sampling, found.fit, found.model
    blend = result.blend if isinstance(result, TablePosterior) else None
    order = blend and blend.order
    averaged = [
        axis for axis in (0, 1) if not features[axis] and not (order and order.axis == axis)
    ]
    notes = empty_lines(data, "the average of the others", averaged)
    if constant := remarks.constant_values(data):
        return notes + constant
    if fit.reason.converged and not found.relations:
        weak = [] if fit.is_exact or blend is not None else remarks.weak_support(fit.state)
        # A generous cap is no fault of the data, unless the fit had use for it.
        capped = rank == fit.state.rank and data.size < rank * (sum(data.shape) - rank)
        notes += (
            too_few_entries(data, fit.state.rank) if fit.is_exact or (capped and not weak) else weak
        )
    if fit.reason.converged and not order:
        notes += remarks.undetermined_cells(model, data, task.rng)
    if count := len(result.linear.outliers.rows):
        notes.append(
            f"left out {counted(count, 'cell')} far from what the others imply, as gross errors; "
            "completion.outliers lists them, and robust=False keeps them"
        )
    return notes


AUTO = Method(
    auto, needs_rank=False, rules=(), iterations=lambda _: STAGED_ITERATIONS, prepare=_prepare
)
