"""Fitting a table whose rows have units of their own."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from pymanopt_mc.inference.options import Options
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.methods.method import Task
from pymanopt_mc.model.constrained import with_cells
from pymanopt_mc.model.contract import Model
from pymanopt_mc.model.row_units import Mask, RowUnits, has_row_units, row_sizes
from pymanopt_mc.model.table.frames import Schema
from pymanopt_mc.optimizers.monitor import Snapshot
from pymanopt_mc.sampling import Observations


class ScaledRows(NamedTuple):
    """What to fit after each row was divided by its size, and the fields of `RowUnits`."""

    task: Task
    options: Options
    table: Matrix
    sizes: Vector
    known: Vector
    scaled: Mask

    def restored(self, model: Model) -> Model:
        """A model of that table in the given units. Features may have added rows or columns."""
        sizes, scaled = (
            np.pad(own, (0, size + 1 - len(own)), "edge")
            for own, size in zip((self.sizes, self.scaled), model.shape, strict=True)
        )
        return RowUnits(model, cast(Vector, sizes), self.known, cast(Mask, scaled))

    def view(self, shown: Snapshot) -> Snapshot:
        """An iterate in the given units."""

        def model() -> Model:
            return self.restored(shown.model())

        return replace(shown, model=model, point=lambda: model().factors(slice(-1), slice(-1)))


def scaled_rows(task: Task, options: Options, table: Matrix) -> ScaledRows | None:
    """Divide the rows by their sizes, if they have units of their own and the options allow it."""
    n = table.shape[1]
    scaled = np.isin(np.arange(n + 1), [*options.numbers(task.data), n])
    numbers = table[:, scaled[:-1]]
    if options.rank or options.standardize is False or not has_row_units(numbers):
        return None
    (sizes, known), start = row_sizes(numbers), task.initial
    table = np.where(scaled[:-1], table / sizes[:-1, None], table)
    start = start if isinstance(start, str) else (start[0] / sizes[:-1, None], start[1])
    task = Task.of(with_cells(cast(Observations, task.data), table), start, task.rules, task.rng)
    # What is known of the columns' values holds in the given units, and is applied there.
    levels = {j: each for j, each in options.schema.declared.items() if not scaled[j]}
    options = replace(options, schema=Schema(levels), bounds="auto", censored=None)
    return ScaledRows(task, options, table, sizes, known, scaled)
