"""The one call."""

import inspect
import numbers
import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from pymanopt_mc.errors import (
    DataWarning,
    OptionError,
    check_choice,
    check_memory,
    check_number,
    check_rank,
    warn,
)
from pymanopt_mc.guard import import_whole
from pymanopt_mc.methods import support
from pymanopt_mc.methods.method import STAGED_ITERATIONS, Method, Outcome, Task
from pymanopt_mc.methods.watchers import Checkpoint, Progress, Validation
from pymanopt_mc.model.axes import Axis, align
from pymanopt_mc.model.completion import Completion, load
from pymanopt_mc.model.initial import read_initial
from pymanopt_mc.model.table.columns import Column
from pymanopt_mc.model.table.frames import Coded
from pymanopt_mc.optimizers.monitor import Callback, Monitor, Snapshot, Watcher
from pymanopt_mc.optimizers.stopping import (
    TOLERANCE,
    Convergence,
    StopReason,
    warn_unless_converged,
)
from pymanopt_mc.randomness import RandomState, generator
from pymanopt_mc.sampling import ObservedData, as_observations
from pymanopt_mc.sampling.measurements import Measurements
from pymanopt_mc.sampling.validation import holds_complex
from pymanopt_mc.threads import single_threaded_blas

# The module that holds each method's record. It is imported on first use, as `auto` needs no
# Pymanopt.
METHODS = {
    "auto": "auto",
    "a-r3mc": "r3mc",
    "r3mc": "r3mc",
    "lrgeomcg": "lrgeomcg",
    "rtrmc": "rtrmc",
    "scgrass": "scgrass",
    "riemsscrncg": "riemsscrncg",
    "subspace-iteration": "subspace_iteration",
    "varpro": "varpro",
    "nonnegative": "nonnegative",
}

# A fit keeps about this many arrays of the factors' size.
_FACTOR_COPIES = 12


def complete(
    data: Any,
    rank: int | None = None,
    *,
    method: str | Callable[[int, int, int], Any] = "auto",
    tolerance: float = TOLERANCE,
    max_iterations: int | None = None,
    max_time: float | None = None,
    initial: str | Completion | tuple[Any, Any] = "spectral",
    validation: Any = None,
    random_state: RandomState = 0,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    **method_options: Any,
) -> Completion:
    """Complete a matrix from some of its entries.

    Args:
        data: Observations, anything that `as_observations` takes, the result of `from_dask`, or
            Measurements. The values may be complex.
        rank: The rank. Without one, every method but "varpro" and "nonnegative" chooses it by
            held-out entries. For "auto" it caps the number of components.
        method: "auto", "a-r3mc", "r3mc", "lrgeomcg", "rtrmc", "scgrass", "riemsscrncg",
            "subspace-iteration" or "varpro". A manifold's class, or any function from (m, n, k) to
            a manifold, runs conjugate gradients with the exact step on it. "nonnegative" gives
            factors without a negative number.
        tolerance: Stop at this residual, relative to the data's norm.
        max_iterations: The most steps to take: by default 1000, or 10,000 for "auto", "varpro",
            "nonnegative", LRGeomCG's homotopy and an adaptive rank.
        max_time: In seconds.
        initial: "spectral", "random", an earlier Completion to go on from, or a pair of factors.
        validation: Held-out entries, or a fraction of `data` to hold out. The result is then the
            iterate that predicts them best, by the loss in use.
        random_state: The seed.
        progress: Whether to show a bar; by default long runs do, on a terminal or in a notebook.
        callback: Is called after each step, and stops the run by returning True. Its argument has
            the `iteration`, the `time` in seconds, the `cost`, the relative `residual`, the
            `gradient_norm`, the `step_size`, the `rank`, the `beta` of conjugate gradients, and as
            `point` the pair (left, right).
        checkpoint: A file in which to keep the model during the run. If it exists, the run goes
            on from it and not from `initial`; it must then have the data's rows and columns.
        checkpoint_interval: The seconds between two saves.
        **method_options: The method's own options. docs/geometries.md has those of the named
            methods. Those of "auto" follow; where the default is "auto", the data decide. A column
            is named by its label, or if it has none its position.

    Keyword Args:
        offsets: "auto", True or False: an additive effect for each column, and for each row.
        standardize: "auto", True or False: fit each column in units of its own spread. False
            also keeps rows of very different sizes from getting units of their own.
        robust: "auto" leaves gross errors out of the fit, True moderate ones too, and False none.
        types: A dict from columns to "real", "positive", "count", "binary", "ordinal" or
            "category". The last four are filled with whole counts or levels.
        bounds: A pair (low, high), or a dict of pairs by column, with None for an open end. "auto"
            keeps the bounds that a table's values show, and None keeps none.
        censored: A dict from columns to the detection limit below which their gaps lie, or "least"
            for each column's least value.
        clusters: "auto", the number of clusters of rows, or False for the linear model alone.
        ordered: "auto", "rows", "columns" or False: the axis along which neighbours are alike.
        unit: "auto", None, or the column or index level whose equal values mark rows that belong
            together, such as a person's.
        time: "auto", None, or the column or index level that places the rows in time.
        pattern: "auto", True or False: learn from which cells are observed, as ratings allow.
        row_features: Side information on the rows: an array, a sparse matrix or a table, which is
            paired by label. Labels that only it has become rows of the model.
        column_features: The same for the columns.
        implicit: Whether the entries are clicks or counts, and every other cell a weak zero.

    Returns:
        The fitted model.

    Raises:
        ValueError: If the data are invalid, or an option is invalid or cannot be honoured.

    Warns:
        ConvergenceWarning: If the run stops short.
        DataWarning: If the entries cannot determine the matrix, or some are gross errors.

    Example:
        >>> table = np.array([[1, 2, 3], [2, 4, 6], [3, 6, np.nan]])
        >>> mc.complete(table).fill(table)[2].round(6)
        array([3., 6., 9.])
    """
    name, chosen = _choice(method, data)
    _check_options(name, chosen, method_options)
    check_choice("progress", progress, (None, False, True))
    interval = check_number("checkpoint_interval", checkpoint_interval)
    observed, options = chosen.prepare(data, method_options)
    if rank is not None:
        rank = check_rank(rank, observed.shape)
    elif chosen.needs_rank:
        raise ValueError(
            f"method {name!r} needs a rank, from 1 to {min(observed.shape)} for the shape "
            f"{observed.shape}; 'auto' chooses one itself"
        )
    if chosen.needs_rank or chosen.keeps_rank:
        what = f"a fit of rank {rank} to a matrix of shape {observed.shape}"
        check_memory(8 * _FACTOR_COPIES * (rank or 1) * sum(observed.shape), what)
    if isinstance(validation, (bool, np.bool_)):
        raise ValueError(f"validation must be entries, a fraction or None, not {validation}")
    if isinstance(validation, numbers.Real):
        observed, validation = observed.split(float(validation), random_state=random_state)
    if checkpoint is not None and os.path.exists(checkpoint):
        initial = _resume(checkpoint, observed)
    if max_iterations is None:
        max_iterations = STAGED_ITERATIONS if rank is None else chosen.iterations(options)
    rules = Convergence(
        tolerance, **{key: options.pop(key) for key in chosen.rules if key in options}
    )

    def finished(outcome: Outcome) -> Completion:
        history = monitor.history
        if held_out is not None:
            history |= {
                f"validation_{key}": np.array(each) for key, each in held_out.history.items()
            }
        labels = outcome.labels or (observed.row_labels, observed.column_labels)
        return Completion(
            outcome.posterior, name, outcome.reason, history, outcome.standardized, *labels
        )

    def finished_at(snapshot: Snapshot, reason: StopReason = StopReason.UNFINISHED) -> Completion:
        model = task.whole[0](snapshot.model())
        return finished(Outcome(model, reason, standardized=snapshot.standardized))

    with (
        single_threaded_blas(),
        observed._sampling.in_use(),
        closing(Progress(name, progress)) as bar,
    ):
        start, rng = read_initial(initial, observed), generator(random_state, "start")
        task = Task.of(observed, start, rules, rng, chosen.rescales(options))
        task = replace(task, earlier=initial if isinstance(initial, Completion) else None)
        held_out = None
        if validation is not None:
            entries = _scored(validation, observed, options)
            held_out = watcher = Validation(task, entries, options.get("loss", "squared"))
            task = replace(task, validated=True, best=lambda: watcher.best)
        watchers: list[Watcher] = [bar] if held_out is None else [bar, held_out]
        if checkpoint is not None:
            watchers.append(Checkpoint(finished_at, checkpoint, interval))
        monitor = Monitor(max_iterations, max_time, callback, task.snapshot, watchers)
        outcome = chosen.fit(task, monitor, rank, **options)
        # A checkpoint refers back to the monitor, and the cycle would keep the data alive.
        watchers.clear()
        best = held_out.best if held_out is not None and outcome.is_iterate else None
        completion = finished(outcome) if best is None else finished_at(best, outcome.reason)
        remarks = list(outcome.remarks)
        if not outcome.posterior.scores_only:  # otherwise every cell has a value
            remarks += support.separate_groups(task.sampling)
    if checkpoint is not None:
        completion.save(checkpoint)
    if remarks:
        warn("; ".join(remarks), DataWarning)
    warn_unless_converged(outcome.reason, completion.iterations)
    return completion


def _choice(method: Any, data: Any) -> tuple[str, Method]:
    """The name and the record of the method that the argument `method` stands for."""
    if callable(method):
        name = getattr(getattr(method, "func", method), "__name__", type(method).__name__)
        return name, import_whole("pymanopt_mc.methods.own_geometry").own_geometry(method)
    if hasattr(method, "retraction"):
        raise TypeError(
            "method must make a manifold from (m, n, k), as its class does; for a manifold that "
            "is made already, use CompletionProblem"
        )
    check_choice("method", method, METHODS)
    if method == "auto" and _is_other_data(data):
        return method, import_whole("pymanopt_mc.methods.other_data").OTHER_DATA
    return method, _record(method)


def _is_other_data(data: Any) -> bool:
    """Whether the data are anything but real entries."""
    return (
        isinstance(data, Measurements)
        or getattr(data, "_is_complex", 0) is True
        or holds_complex(data)
    )


def _record(method: str) -> Method:
    module = import_whole(f"pymanopt_mc.methods.{METHODS[method]}")
    record: Method = getattr(module, method.replace("-", "_").upper())
    return record


def prepared(data: Any, arguments: dict[str, Any]) -> tuple[ObservedData, dict[str, Any]]:
    """The entries that `complete` would fit, and the arguments to go with a part of them."""
    if _is_other_data(data):
        raise ValueError("this needs real entries; for other data, use split and Completion.rmse")
    return _choice(arguments.get("method", "auto"), data)[1].prepare(data, arguments)


def recipe(method: str) -> Callable[..., Outcome]:
    """The function that runs a method."""
    return _record(method).fit


def _scored(validation: Any, data: ObservedData, options: dict[str, Any]) -> Any:
    """Held-out entries as numbers, without the categories, whose codes are not near or far."""
    if (schema := options.get("types")) is None or not (schema.declared or schema.passed):
        return validation
    columns = tuple(schema.declared.get(j, Column()) for j in range(data.shape[1]))
    entries = as_observations(Coded(validation, columns, schema.passed, data.column_labels).numbers)
    j = Axis("column", data.shape[1], data.column_labels).match(
        entries.shape[1], entries.column_labels, entries._shape_is_inferred
    )
    numbers = entries._only_in(1, ~np.array([each.is_category for each in (*columns, Column())])[j])
    return entries if numbers._is_empty else numbers


def _resume(path: str | os.PathLike[str], data: ObservedData) -> Completion:
    """Load a checkpoint. A model of another matrix is refused, since the run would replace it."""
    model = load(path)
    # Features add the rows and columns that the data lack.
    longer = [model._posterior.feature_weights(axis) is not None for axis in (0, 1)]
    fits = all(
        a == b or (more and a > b)
        for a, b, more in zip(model.shape, data.shape, longer, strict=True)
    )
    if not fits or any((found < 0).any() for found in align(model._axes, data)):
        raise ValueError(
            f"the checkpoint {os.fspath(path)} holds a model of other rows or columns (shape "
            f"{model.shape}; the data have {data.shape}). Delete it, or choose another path."
        )
    return model


def _check_options(method: str, chosen: Method, options: dict[str, Any]) -> None:
    valid = [*_keywords(chosen.fit), *chosen.rules]
    for name in options:
        if not valid and method == "auto":
            raise OptionError(
                f"on complex data and on Measurements, method {method!r} has no option {name!r}; "
                "a named method such as 'a-r3mc' has options, and can choose the rank too"
            )
        if name not in valid:
            raise OptionError(
                f"method {method!r} has no option {name!r}; its options are "
                f"{', '.join(valid) or 'none'}. "
                f"Every method takes {', '.join(_keywords(complete)[1:])}."
            )


def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
