"""The default method, which docs/auto.md explains."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from pymanopt_mc.errors import check_choice
from pymanopt_mc.inference import remarks
from pymanopt_mc.inference.fitting import Fitting
from pymanopt_mc.inference.implicit import fit_implicit
from pymanopt_mc.inference.linear import LinearFit, fit_linear, scaled
from pymanopt_mc.inference.options import SWITCHES, Options
from pymanopt_mc.inference.plan import Profile, plan
from pymanopt_mc.inference.relations import extended, find_relations
from pymanopt_mc.inference.search import Search
from pymanopt_mc.inference.series.fitting import (
    fit_series,
    has_empty_steps,
    layout_of,
    needs_rows_model,
)
from pymanopt_mc.inference.table.constraints import absurd_cells, constrained, describe_columns
from pymanopt_mc.inference.table.fitting import fit_table
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.methods.long_tables import from_sample
from pymanopt_mc.methods.method import STAGED_ITERATIONS, Method, Outcome, Task
from pymanopt_mc.methods.notes import linear_notes, model_notes
from pymanopt_mc.methods.row_units import scaled_rows
from pymanopt_mc.methods.series import SeriesSteps
from pymanopt_mc.model.axes import Axis
from pymanopt_mc.model.cold import with_cold_rows, with_more_rows
from pymanopt_mc.model.constrained import with_cells
from pymanopt_mc.model.contract import Model, dense
from pymanopt_mc.model.features import Features, read_features
from pymanopt_mc.model.implicit import check_counts
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.relations import Relations
from pymanopt_mc.model.series.layout import Layout
from pymanopt_mc.model.series.model import numeric_ids
from pymanopt_mc.model.table.frames import Schema, read_clicks, read_frame, with_types
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.sampling import Observations, ObservedData
from pymanopt_mc.sampling.convert import as_observed
from pymanopt_mc.sampling.labels import Labels, label_array

# The model of a table's rows, its linear fit, the relations that hold, and why the fit ended.
_Rows = tuple[Model, LinearFit, Relations, StopReason]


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
    censored: Any = None,
    clusters: int | str = "auto",
    ordered: bool | str = "auto",
    unit: Any = "auto",
    time: Any = "auto",
    pattern: bool | str = "auto",
    row_features: Any = None,
    column_features: Any = None,
    implicit: bool = False,
) -> Outcome:
    """Empirical Bayes, with each part of the model that the data support."""
    data, switches = task.data, (offsets, standardize, robust, pattern)
    options = Options(types, rank, *switches, bounds, censored, clusters, ordered, unit, time)
    check_choice("implicit", implicit, (False, True))
    options.check(data)
    given = {"row_features": row_features, "column_features": column_features}
    asked = [name for name in SWITCHES if getattr(options, name) is True] + options.requested
    if implicit and any(each.is_category for each in options.schema.declared.values()):
        raise ValueError(
            "implicit=True takes a matrix of clicks, and cannot go together with categories and "
            "types. For a log with a line for each click, pass Observations.from_frame("
            "log.assign(n=1), row=..., column=..., value='n', duplicates='sum')"
        )
    if implicit and (others := asked + ["validation"] * task.validated):
        raise ValueError(f"implicit=True cannot go together with {', '.join(others)}")
    labels = data.row_labels, data.column_labels
    features = tuple(
        None if value is None else read_features(value, name, size, own)
        for (name, value), size, own in zip(given.items(), data.shape, labels, strict=True)
    )
    run = _Run(task, monitor, options, features)
    if implicit:
        return run.clicks()
    return run.table() if plan(Profile.of(data), options).dense else run.matrix()


@dataclass(frozen=True)
class _Run:
    """One call of `auto`."""

    task: Task
    monitor: Monitor
    options: Options
    features: tuple[Features | None, ...]

    def clicks(self) -> Outcome:
        """Fit the implicit model. A finished fit to go on from has chosen its settings."""
        task, settings = self.task, None
        check_counts(data := task.data._sampling)
        if task.earlier is not None and task.earlier.converged:
            settings = getattr(task.earlier._posterior, "implicit", None)
        given = None if isinstance(task.initial, str) else task.initial
        start = task.rules.tolerance, given, settings, self.features
        model, reason = fit_implicit(data, self.options.rank, self.monitor, task.rng, *start)
        return Outcome(self._with_cold(model), reason, labels=self._labels, is_iterate=False)

    def matrix(self) -> Outcome:
        """Fit the linear model alone."""
        options, n = self.options, self.task.data.shape[1]
        self.task.whole[:] = [lambda model: constrained(model, (), options, Relations.none(n))]
        found = self._linear(self.task)
        model = self.task.whole[0](self._with_cold(self._chosen(found)))
        return self._outcome(
            found, model, found.fit.reason, linear_notes(found, options.rank), found.standardized
        )

    def table(self) -> Outcome:
        """Find the constraints, fit the model of the rows and the series, and constrain those."""
        options, data = self.options, cast(Observations, self.task.data)
        profile, given = Profile.of(data), dense(data, data.shape[1])
        chosen, categories = plan(profile, options), options.categories(data.shape[1])
        absurd = absurd_cells(given, bool(options.robust))
        relations = Relations.none(data.shape[1])
        clean = given.copy() if len(absurd.rows) else given
        clean[absurd[:2]] = np.nan
        layout, notes = self._layout(clean) if chosen.order else (None, [])
        ids = np.zeros(len(categories), bool) if layout is None else numeric_ids(layout)
        # The columns of a wide table's steps are alike, but no totals of one another.
        if chosen.relations and not (layout and layout.axis):
            relations = find_relations(clean, ~categories & ~ids)

        def whole(model: Model, evident: bool = False) -> Model:
            columns = describe_columns(options, data, clean, model, evident)
            return constrained(
                model, columns, options, relations, _padded(given, model.shape), absurd
            )

        self.task.whole[:] = [whole]
        inner, found, reason = None, None, StopReason.STAGNATION
        if layout is None or self._concerns_rows or needs_rows_model(clean, layout):
            blind = np.where(ids, np.nan, clean) if ids.any() else clean
            changed = len(absurd.rows) > 0 or bool(ids.any())
            # Series have their own sizes already.
            fitted = self._in_row_units(blind, relations) if layout is None else None
            inner, found, relations, reason = fitted or self._rows_model(blind, relations, changed)
            chosen = plan(profile._replace(exact=_is_exact(found)), options)
        standardized = found.standardized if found else bool(layout and not layout.axis)
        if (
            layout
            and found
            and _is_exact(found)
            and not (ids.any() or options.series_requested or has_empty_steps(clean, layout))
        ):
            layout = None
        if layout is not None:
            fit = partial(fit_series, data, relations.deduced(clean), layout, inner, options.robust)
            other = inner
            steps = SeriesSteps(self.monitor, lambda: other or fit(lambda cost: True), reason)
            steps.finish(inner := fit(steps), clean)
            found, reason = None, steps.reason
        elif found is not None and isinstance(inner, Posterior) and not len(relations.derived):
            notes += linear_notes(found, options.rank)
        return self._outcome(
            found, whole(cast(Model, inner), bool(chosen.bounds)), reason, notes, standardized
        )

    def _layout(self, table: Matrix) -> tuple[Layout | None, list[str]]:
        """The units and time, and what the user must be warned of."""
        layout = layout_of(cast(Observations, self.task.data), table, self.options)
        if layout is not None and any(own is not None and len(own.extra) for own in self.features):
            cause = "features for rows or columns that the data lack cannot go together with"
            if asked := self.options.series_requested:
                raise ValueError(f"{cause} {' and '.join(asked)}; leave those labels out")
            return None, [f"{cause} {' and '.join(layout.words)}, which were not used"]
        if layout is not None and layout.times is not None and layout.times.ambiguous:
            order = "day/month" if layout.times.day_first else "month/day"
            return layout, [
                f"the dates are ambiguous, and were ordered as {order}/year; "
                "to be sure, convert them with pd.to_datetime"
            ]
        return layout, []

    @property
    def _concerns_rows(self) -> bool:
        """Whether an argument is about the model of the rows, which must then be there."""
        options, initial = self.options, self.task.initial
        switches = options.offsets, options.standardize, options.pattern, options.clusters
        return bool(
            options.rank
            or any(self.features)
            or any(each not in ("auto", False) for each in switches)
            or options.offsets is False
            or not (isinstance(initial, str) and initial == "spectral")
        )

    def _in_row_units(self, clean: Matrix, relations: Relations) -> _Rows | None:
        """`_rows_model` of the rows divided by their sizes, if they have units of their own."""
        if (rows := scaled_rows(self.task, self.options, clean)) is None:
            return None
        run = replace(self, task=rows.task, options=rows.options)
        none = Relations.none(clean.shape[1])
        with self.monitor.viewed(rows.view):
            inner, found, _, reason = run._rows_model(rows.table, none, False)
        return rows.restored(inner), found, relations, reason

    def _rows_model(self, clean: Matrix, relations: Relations, changed: bool) -> _Rows:
        """Fit the linear model, and then the table's."""
        options, data = self.options, cast(Observations, self.task.data)
        table, found = self._without_derived(clean, relations, changed)
        if len(relations.derived) and _is_exact(found) and found.model.rank:
            # These were no totals or repeats, but the rank of an exact matrix.
            relations = Relations.none(data.shape[1])
            table, found = self._without_derived(clean, relations, changed)
        linear = self._with_cold(extended(self._chosen(found), relations))
        chosen = plan(Profile.of(data)._replace(exact=_is_exact(found)), options)
        columns = describe_columns(options, data, clean, linear, bool(chosen.bounds))
        table, steps = _padded(table, linear.shape), _Steps(self.monitor, linear, found)
        derived = np.isin(np.arange(len(columns)), relations.derived)
        # A stream of its own does not depend on how many steps the linear fit took.
        rng = self.task.rng.spawn(1)[0]
        fitting = Fitting(data, table, columns, options, chosen, rng, steps, derived)
        inner = fit_table(fitting, linear)
        return inner, found, relations, steps.reason

    def _without_derived(
        self, table: Matrix, relations: Relations, changed: bool
    ) -> tuple[Matrix, LinearFit]:
        """The table with what relations determine, and the linear model of its numbers."""
        task, ignored = self.task, self.options.categories(table.shape[1])
        ignored[relations.derived] = True
        table = relations.deduced(table) if len(relations.derived) else table
        kept = np.where(ignored, np.nan, table) if ignored.any() else table
        if np.isnan(kept).all():
            kept = table
        if not any(self.features) and plan(Profile.of(task.data), self.options).mixed_numbers:

            def fit(part: Task, monitor: Monitor) -> LinearFit:
                return replace(self, monitor=monitor)._linear(part)

            if found := from_sample(task, kept, self.monitor, fit):
                return table, found
        if changed or kept is not table:
            entries = with_cells(cast(Observations, task.data), kept)
            task = Task.of(entries, task.initial, task.rules, task.rng)
        return table, self._linear(task)

    def _linear(self, task: Task) -> LinearFit:
        options, n, initial = self.options, task.data.shape[1], task.initial
        weighted, own = scaled(task.sampling, options.standardize, options.robust)
        units = task.unit * (np.ones(n) if own is None else own)
        start = None if isinstance(initial, str) else (initial[0], initial[1] / units[:, None])
        descent = units, own is not None, task.rules.tolerance, options.robust, self.monitor
        search = Search(*descent, weighted, start, task.rng, self.features, options.pattern)
        return fit_linear(search, options.rank, options.offsets)

    def _chosen(self, found: LinearFit) -> Posterior:
        """The iterate that validation prefers. Only the last one knows what weak links add."""
        best = self.task.best() if found.model.samples is None else None
        return found.model if best is None else cast(Posterior, best.model())

    def _with_cold(self, model: Posterior) -> Posterior:
        """Add the rows and columns that only the features have."""
        for axis, own in enumerate(self.features):
            if own is not None and len(own.extra):
                known = np.ones(model.shape[axis], np.intp)
                model = with_cold_rows(
                    with_more_rows(model, axis, len(own.extra)), axis, known, own
                )
        return model

    @property
    def _labels(self) -> tuple[Labels, Labels]:
        """The data's, and those that only the features have."""
        labels: list[Labels] = [self.task.data.row_labels, self.task.data.column_labels]
        for axis, own in enumerate(self.features):
            if own is not None and len(own.extra):
                known = np.asarray(labels[axis]).tolist()
                labels[axis] = label_array([*known, *own.extra.tolist()])
        return labels[0], labels[1]

    def _outcome(
        self,
        found: LinearFit | None,
        model: Model,
        reason: StopReason,
        notes: list[str],
        standardized: bool,
    ) -> Outcome:
        data, sampling = self.task.data, self.task.sampling
        if constant := remarks.constant_values(sampling):
            notes = constant
        elif reason.converged and found is not None:
            notes = notes + remarks.undetermined_cells(found.model, sampling, self.task.rng)
        notes = model_notes(data, model, [each is not None for each in self.features], notes)
        return Outcome(model, reason, notes, standardized, self._labels, False)


class _Steps:
    """Reports the steps of the parts that follow the linear model, which the history shows."""

    def __init__(self, monitor: Monitor, linear: Posterior, found: LinearFit) -> None:
        last = {name: column[-1] for name, column in monitor.history.items()}
        self._here: Any = SimpleNamespace(**last)
        point: Callable[[], Any] = lambda: linear.factors(slice(-1), slice(-1))  # noqa: E731
        shown = Snapshot(point, linear.rank, last["residual"], lambda: found.model)
        self._monitor, self._shown = monitor, replace(shown, standardized=found.standardized)
        self.reason = found.fit.reason

    def __call__(self) -> bool:
        if stop := self._monitor.exhausted():
            self.reason = stop
        else:
            self._monitor.record(self._here, 0.0, self._shown)
        return stop is not None


def _is_exact(found: LinearFit) -> bool:
    """Whether a low rank fits exactly, and most columns follow from the others.

    Any table with a repeated column is fitted exactly, if each other one gets its own component.
    """
    if not found.fit.is_exact:
        return False
    model, seen = found.model, found.fit.state.sampling.counts[1] > 0
    Q = np.linalg.qr(model.columns.mean[:-1][seen][:, model.rows.prior.free])[0]
    return bool(np.mean(np.isclose(np.vecdot(Q, Q), 1.0)) < 0.25)


def _padded(table: Matrix, shape: tuple[int, int]) -> Matrix:
    more = [(0, size - own) for size, own in zip(shape, table.shape, strict=True)]
    return table if shape == table.shape else np.pad(table, more, constant_values=np.nan)


AUTO = Method(
    auto, needs_rank=False, rules=(), iterations=lambda _: STAGED_ITERATIONS, prepare=_prepare
)
