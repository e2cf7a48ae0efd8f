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
from pymanopt_mc.methods.method import Method, Outcome, Task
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
}

# A fit keeps about this many arrays of the factors' size.
_FACTOR_COPIES = 12


def complete(
    data: Any,
    rank: int | None = None,
    *,
    method: str = "auto",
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
        data: Observations, anything that `as_observations` takes, or the result of `from_dask`.
        rank: The rank, which a named method needs. For "auto" it caps the number of components.
        method: "auto", "a-r3mc", "r3mc", "lrgeomcg", "rtrmc", "scgrass", "riemsscrncg",
            "subspace-iteration" or "varpro".
        tolerance: Stop at this residual, relative to the data's norm.
        max_iterations: The most steps to take: by default 1000, or 10,000 for "auto", "varpro"
            and LRGeomCG's homotopy.
        max_time: In seconds.
        initial: "spectral", "random", an earlier Completion to go on from, or a pair of factors.
        validation: Held-out entries, or a fraction of `data` to hold out. The result is then the
            iterate that predicts them best.
        random_state: The seed.
        progress: Whether to show a bar; by default long runs do, on a terminal or in a notebook.
        callback: Gets an `Iterate` after each step, and stops the run by returning True.
        checkpoint: A file in which to keep the model during the run. If it exists, the run goes
            on from it and not from `initial`; it must then have the data's rows and columns.
        checkpoint_interval: The seconds between two saves.
        **method_options: The method's own options.

    Warns:
        ConvergenceWarning: If the run stops short.
        DataWarning: If the entries cannot determine the matrix.
    """
    check_choice("method", method, METHODS)
    chosen = _record(method)
    _check_options(method, method_options)
    check_choice("progress", progress, (None, False, True))
    interval = check_number("checkpoint_interval", checkpoint_interval)
    observed, options = chosen.prepare(data, method_options)
    if rank is not None:
        rank = check_rank(rank, observed.shape)
    elif chosen.needs_rank:
        raise ValueError(
            f"method {method!r} needs a rank, from 1 to {min(observed.shape)} for the shape "
            f"{observed.shape}; 'auto' chooses one itself"
        )
    if chosen.needs_rank:
        what = f"a fit of rank {rank} to a matrix of shape {observed.shape}"
        check_memory(8 * _FACTOR_COPIES * (rank or 1) * sum(observed.shape), what)
    if isinstance(validation, (bool, np.bool_)):
        raise ValueError(f"validation must be entries, a fraction or None, not {validation}")
    if validation is not None and options.get("loss") in ("logistic", "poisson"):
        raise ValueError(
            f"validation compares X with the entries, but under loss={options['loss']!r} X is on "
            "another scale; leave it out, and judge the iterates in a callback"
        )
    if isinstance(validation, numbers.Real):
        observed, validation = observed.split(float(validation), random_state=random_state)
    if checkpoint is not None and os.path.exists(checkpoint):
        initial = _resume(checkpoint, observed)
    if max_iterations is None:
        max_iterations = chosen.iterations(options)
    rules = Convergence(
        tolerance, **{key: options.pop(key) for key in chosen.rules if key in options}
    )

    def finished(outcome: Outcome) -> Completion:
        history = monitor.history
        if held_out is not None:
            history["validation_rmse"] = np.array(held_out.errors)
        labels = outcome.labels or (observed.row_labels, observed.column_labels)
        return Completion(
            outcome.posterior, method, outcome.reason, history, outcome.standardized, *labels
        )

    def finished_at(snapshot: Snapshot, reason: StopReason = StopReason.UNFINISHED) -> Completion:
        model = task.whole[0](snapshot.model())
        return finished(Outcome(model, reason, standardized=snapshot.standardized))

    with (
        single_threaded_blas(),
        observed._sampling.in_use(),
        closing(Progress(method, progress)) as bar,
    ):
        start, rng = read_initial(initial, observed), generator(random_state, "start")
        task = Task.of(observed, start, rules, rng, chosen.rescales(options))
        held_out = None
        if validation is not None:
            held_out = watcher = Validation(observed, _scored(validation, observed, options))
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


def _record(method: str) -> Method:
    module = import_whole(f"pymanopt_mc.methods.{METHODS[method]}")
    record: Method = getattr(module, method.replace("-", "_").upper())
    return record


def prepared(data: Any, arguments: dict[str, Any]) -> tuple[ObservedData, dict[str, Any]]:
    """The entries that `complete` would fit, and the arguments to go with a part of them."""
    check_choice("method", method := arguments.get("method", "auto"), METHODS)
    return _record(method).prepare(data, arguments)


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
    numbers = entries._in_lines(
        1, ~np.array([each.is_category for each in (*columns, Column())])[j]
    )
    return entries if numbers._is_empty else numbers


def _resume(path: str | os.PathLike[str], data: ObservedData) -> Completion:
    """Load a checkpoint. A model of another matrix is refused, since the run would replace it."""
    model = load(path)
    # Features add the lines that the data lack.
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


def _check_options(method: str, options: dict[str, Any]) -> None:
    valid = [*_keywords(recipe(method)), *_record(method).rules]
    for name in options:
        if name not in valid:
            raise OptionError(
                f"method {method!r} has no option {name!r}; its options are {', '.join(valid)}. "
                f"Every method takes {', '.join(_keywords(complete)[1:])}."
            )


def _keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
