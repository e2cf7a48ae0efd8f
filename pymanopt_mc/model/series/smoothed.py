"""A table's series as one fitted process, in the table's own shape and units."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import ConvergenceWarning, warn
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.series import calibration
from pymanopt_mc.model.series.constancy import Settled, settled
from pymanopt_mc.model.series.em import Fitted, Step, Task, fit_process, fit_units
from pymanopt_mc.model.series.layout import NUMERIC, Layout, arrangement
from pymanopt_mc.model.series.outages import Outage, outages
from pymanopt_mc.model.series.scales import Scales
from pymanopt_mc.model.series.smoother import Array, Mask
from pymanopt_mc.model.series.spikes import spikes


@dataclass(frozen=True, eq=False)
class Table:
    """The data of series.

    Attributes:
        cells: NaN in the gaps, and where a gross error was.
        doubt: As in `Panel`, or None if all cells have one weight.
        layout: Its units and time.
    """

    cells: Matrix
    doubt: Matrix | None
    layout: Layout

    @cached_property
    def settled(self) -> Settled:
        """The cells with the gaps that constancy settles."""
        return settled(self.cells, self.layout)

    def gross(self, robust: bool | str, suspects: Mask | None = None) -> Mask:
        """The gross errors, given the cells that another model takes for such."""
        layout, none = self.layout, np.zeros(self.cells.shape, bool)
        if not robust or not layout.shape[0]:
            return none
        suspects = (
            layout.gathered(np.where(none if suspects is None else suspects, 1.0, np.nan)) > 0
        )
        found = spikes(cells := layout.gathered(self.cells), suspects, robust is True)
        if found.any():  # errors that lie close together hide one another
            found |= spikes(np.where(found, np.nan, cells), suspects, robust is True)
        return np.asarray(layout.scattered(found, False) & ~np.isnan(self.cells))

    def without(self, gross: Mask) -> Self:
        """The table with gaps in these cells."""
        return replace(self, cells=np.where(gross, np.nan, self.cells)) if gross.any() else self

    def gathered(self) -> tuple[Array, Array | None, Mask]:
        """Variables × units × steps: the cells, their doubt, and which are the table's gaps."""
        layout, values = self.layout, self.settled.values
        cells = layout.gathered(values)
        doubt = None if self.doubt is None else np.nan_to_num(layout.gathered(self.doubt))
        return cells, doubt, np.isnan(cells) & (layout.gathered(np.ones(values.shape)) > 0)


def _checked(fitted: Fitted) -> Fitted:
    if not fitted.converged:
        warn(
            "the series' fills did not settle, so some may be less accurate than their intervals "
            "say. Leave out columns that nearly repeat others, or pass ordered=False",
            ConvergenceWarning,
        )
    return fitted


@dataclass(frozen=True, eq=False)
class Smoothed:
    """A table and its process.

    Attributes:
        table: The data.
        scales: Those of the variables.
        widths: V × 2, as `calibration.widths` gives them.
        fitted: The process, in the shape that `arrangement` gives.
    """

    table: Table
    scales: Scales
    widths: Array
    fitted: Fitted

    @classmethod
    def fit(
        cls,
        table: Table,
        step: Step = lambda cost: False,
        like: "Smoothed | None" = None,
    ) -> "Smoothed":
        """Fit a table, with the scales and widths of an earlier fit of its variables, if any."""
        layout, (cells, doubt, gaps) = table.layout, table.gathered()
        task = Task(timed := layout.times is not None, layout.periods, step=step)
        part = calibration.part(cells)
        if like is not None and len(like.widths) == len(cells):
            scales, widths, start = like.scales, like.widths, like.fitted.process
        else:
            scales = Scales.chosen(cells, cells[part], timed)
            trial = task._replace(wanted=np.asarray(gaps[part].any(axis=(0, 1))))
            widths, start = calibration.widths(scales.forward(cells[part]), gaps[part], trial)
        shape = arrangement(cells, timed)
        doubt = None if doubt is None else doubt.reshape(shape)
        task = task._replace(doubt=doubt, wanted=np.asarray(gaps.any(axis=(0, 1))))
        cells = scales.forward(cells).reshape(shape)
        return cls(table, scales, widths, _checked(fit_process(cells, task, start)))

    @property
    def takes_units(self) -> bool:
        """Whether each row is a unit of the process, so that new rows need no new fit."""
        return bool(self.table.layout.axis) and len(self.fitted.mean) == 1 < len(self.table.cells)

    def of_units(self, table: Table) -> "Smoothed":
        """That of other rows over the same steps."""
        cells, doubt, _ = table.gathered()
        fitted = fit_units(self.fitted, self.scales.forward(cells), doubt)
        return replace(self, table=table, fitted=_checked(fitted))

    @cached_property
    def _gaps(self) -> Mask:
        return np.isinf(self.fitted.doubt).reshape(self.table.layout.shape)

    def _widening(self) -> Array:
        outside = calibration.is_outside(~self._gaps) & (self.table.layout.times is not None)
        return np.where(outside, self.widths[:, 1, None, None], self.widths[:, 0, None, None])

    @cached_property
    def _outages(self) -> list[Outage]:
        V, U, _ = self.fitted.mean.shape
        if U > 1 or V == 1 or self.table.layout.times is None:
            return []
        cells = self.scales.forward(self.table.gathered()[0])
        return list(outages(self.fitted, cells.reshape(V, -1)))

    @property
    def in_outage(self) -> Mask:
        """Which of the table's cells a regression on the other series fills."""
        layout = self.table.layout
        cells = np.zeros(layout.shape, bool)
        for each in self._outages:
            cells.reshape(-1, layout.shape[-1])[each.variable] = each.steps
        return layout.scattered(cells, False)

    def _normal(self) -> tuple[Array, Array]:
        """Each cell's mean and deviation, on its variable's scale."""
        shape = self.table.layout.shape
        mean = self.fitted.mean.reshape(-1, shape[-1]).copy()
        std = (np.sqrt(self.fitted.variance).reshape(shape) * self._widening()).reshape(mean.shape)
        for each in self._outages:
            at = each.variable, each.steps
            mean[at], std[at] = each.mean, np.sqrt(each.variance)
        return mean.reshape(shape), std.reshape(shape)

    @cached_property
    def _twins(self) -> Matrix | None:
        """The deviation of cells from others in their place, if rows share places."""
        layout, cells, grid = self.table.layout, self.table.cells, self.table.layout.grid
        places = (grid.units * grid.shape[1] + grid.steps)[grid.units >= 0]
        if len(np.unique(places)) == len(places):
            return None
        apart = (cells - layout.scattered(layout.gathered(cells))) / layout.scattered(self._sizes)
        squares = np.nan_to_num(layout.gathered(apart**2))
        means = 2 * squares.sum(axis=(1, 2)) / np.maximum(np.count_nonzero(squares, axis=(1, 2)), 1)
        return layout.scattered(
            np.where(self._gaps, 0.0, np.sqrt(means)[:, None, None] * self._sizes)
        )

    @property
    def _sizes(self) -> Array:
        return np.broadcast_to(self.scales.high[:, None, None], self.table.layout.shape)

    def moments(self) -> tuple[Matrix, Matrix]:
        """Each cell's mean and deviation; NaN where the series say nothing."""
        layout, (values, risks, constant) = self.table.layout, self.table.settled
        moments = self.scales.moments(*self._normal(), self._gaps)
        mean, std = (layout.scattered(each) for each in moments)
        if self._twins is not None:
            std = np.maximum(std, self._twins)
        is_series = (
            (layout.roles == NUMERIC) & ~constant & (layout.placed.any(0) | (not layout.axis))
        )
        known = ~np.isnan(values) & (np.isnan(self.table.cells) | ~is_series | ~layout.placed)
        return np.where(known, values, mean), np.where(known, np.sqrt(risks), std)

    def draws(self, std: Matrix, rng: np.random.Generator) -> Iterator[Matrix]:
        """Endless joint draws of the series' cells, given their deviations; NaN in other cells."""
        layout, widening = self.table.layout, self._widening()
        mean = self._normal()[0]
        # The process takes these as given. They may be gaps that share a place, or new gaps.
        alone = layout.scattered(~self._gaps, False)
        for errors in self.fitted.errors(rng):
            errors = errors.reshape(layout.shape) * widening * self._gaps
            series = errors.reshape(-1, layout.shape[-1])
            for each in self._outages:
                series[each.variable, each.steps] = each.errors(series, rng)
            drawn = layout.scattered(self.scales.backward(mean + series.reshape(layout.shape)))
            yield drawn + alone * std * rng.standard_normal(std.shape)
