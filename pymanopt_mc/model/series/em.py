"""Fitting a process to a panel by EM, whose expectations are taken over a few joint draws.

The draws have a fixed seed, so the fit is a function of the data alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymanopt_mc.model.series import adapt, shared
from pymanopt_mc.model.series.common import LEAST_UNITS, common_path
from pymanopt_mc.model.series.conditional import Conditional, Panel
from pymanopt_mc.model.series.process import Basis, Process, Whitening, cosines, steps_of
from pymanopt_mc.model.series.seasons import find_seasons
from pymanopt_mc.model.series.smoother import Array, Mask, Smoother, spectrum

# Gets the fit's cost after each round, and says whether the fit must stop.
Step = Callable[[float], bool]
# EM has converged when a round moves the fills by less than this many of their deviations.
_SETTLED, _MOST_ROUNDS = 0.2, 30
# Before that it makes this many rounds, since seasons are sought in the first and the last of them.
_ROUNDS = 3
# Beyond this many cells, a part of the data gives the correlations, and one round does the rest.
_LARGE = 500_000
# Draws are solved together up to this many cells. The variances take at most so many draws.
_BATCH_CELLS, _MOST_DRAWS = 100_000, 12
# What a solve may leave, in standard deviations, and its iterations: in a round, and at the end.
_ROUGH, _MOST_ROUGH, _FINE, _MOST = 0.08, 15, 0.02, 300


class Task(NamedTuple):
    """What a fit is told beside its cells.

    Attributes:
        timed: Whether the steps have an order.
        periods: Those that the calendar suggests.
        doubt: As in `Panel`, for the given cells.
        wanted: Whether anyone asks for each step.
        step: Hears of each round.
    """

    timed: bool = True
    periods: Sequence[float] = ()
    doubt: Array | None = None
    wanted: Mask | None = None
    step: Step = lambda cost: False


@dataclass(frozen=True, eq=False)
class Fitted:
    """A process given its cells, as variables × units × steps.

    Attributes:
        process: That of the series less the common path.
        doubt: As in `Panel`.
        path: V × T.
        outer: The path's own fit, if it is wanted at steps where hardly any unit has a value.
        mean: Of each cell; a given one is without its white noise.
        variance: Of each cell; that of a given one is what it would have as the only gap.
        converged: Whether the rounds settled, and the last solve reached its tolerance.
    """

    process: Process
    doubt: Array
    path: Array
    outer: "Fitted | None"
    mean: Array
    variance: Array
    converged: bool = True

    def errors(self, rng: np.random.Generator) -> Iterator[Array]:
        """Endless joint draws of the gaps' errors."""
        zeros, process = np.zeros_like(self.doubt), self.process
        panel = Panel(zeros, zeros[..., 0], self.doubt)
        conditional = Conditional(
            Whitening(process, Basis(zeros.shape[-1], process.seasons)), panel
        )
        outer = self.outer and self.outer.errors(rng)
        while True:
            X = np.zeros((_count(zeros.size), *zeros.shape))
            conditional.solve(X, rng, (None, _FINE), _MOST)
            for each in X:
                yield each + next(outer) if outer else each


def _count(cells: int) -> int:
    return int(np.clip(_BATCH_CELLS // cells, 1, _MOST_DRAWS))


def floors(cells: Array) -> Array:
    """Each series' least variance of a step: a part of what rounding adds to its variable."""
    found = []
    for Y in cells:
        values = Y[~np.isnan(Y)]
        spacings = np.diff(np.unique(values[:: len(values) // 20_000 + 1]))
        quantum = spacings.min() if len(spacings) else 1e-9
        found.append(quantum**2 / 100 + 1e-20 * np.nan_to_num(Y**2).max(axis=-1) + 1e-100)
    return np.array(found)


def _alone(panel: Panel, process: Process, common: Array | float) -> Array:
    """Each series filled by itself, apart from the common path."""
    rest = _less(panel, common)
    curve = Smoother(process.shape, rest.doubt).curve(rest.values)
    return np.where(
        panel.seen, panel.values, curve + (rest.centres - panel.centres)[..., None] + common
    )


def _less(panel: Panel, common: Array | float) -> Panel:
    """The given cells less the common path, about their new centres."""
    rest = (panel.values - common) * panel.seen
    shift = rest.sum(axis=-1) / np.maximum(panel.seen.sum(axis=-1), 1)
    return Panel(
        (rest - shift[..., None]) * panel.seen,
        panel.centres + shift,
        np.where(panel.seen, 0.0, np.inf),
    )


class _State:
    """A fit between two rounds. X holds the mean and then draws of its errors."""

    def __init__(self, panel: Panel, floor: Array, process: Process, task: Task) -> None:
        V, U, T = panel.values.shape
        self.panel, self.floor, self.task = panel, floor, task
        self.whitening = Whitening(process, Basis(T, process.seasons))
        self.path = np.zeros((V, T))
        self.X = np.zeros((2 if V * U * T > _BATCH_CELLS else 3, V, U, T))
        self.X[0] = _alone(panel, process, 0.0)
        self.conditional: Conditional | None = None
        self.solved = self.settled = True
        self.observed = adapt.degrees(panel) / (T - 1)

    @property
    def common(self) -> Array:
        """The path, for each unit."""
        return self.path[:, None]

    def expect(self, tolerance: float = _ROUGH, most: int = _MOST_ROUGH) -> Conditional:
        """Improve X. The errors need never be more than rough."""
        panel, common = self.panel, self.common
        if has_path := self.path.any():
            panel = panel._replace(values=(panel.values - common) * panel.seen)
            self.X[0] -= common
        conditional, X = self.conditional, self.X
        if conditional is None or conditional.whitening is not self.whitening or not self.solved:
            conditional = self.conditional = Conditional(self.whitening, panel)
        else:
            X = X[:1]
        self.solved = conditional.solve(X, np.random.default_rng(0), (tolerance, _ROUGH), most)
        if has_path:
            self.X[0] += common
        return conditional

    def coefficients(self) -> Array:
        """The data of the updates in `adapt`."""
        C = cosines(self.X)
        C[1:] /= np.sqrt(len(C) - 1)
        return C

    def _update_path(self, C: Array) -> Array:
        """Fit the common path to the mean's coefficients, and return its own."""
        path = common_path(C, self.whitening.spectra)
        self.path = steps_of(path)
        return path[:, None]

    def start_path(self) -> None:
        """Let the path settle while steps are cheap, and start again from what it leaves."""
        for _ in range(_ROUNDS):
            self._update_path(cosines(self.X[0]))
            self.X[0] = _alone(self.panel, self.whitening.process, self.common)
        process = adapt.first_process(_less(self.panel, self.common), self.floor, True)
        self.whitening = Whitening(process, self.whitening.basis)

    def seek_seasons(self) -> None:
        """Seek the seasons afresh, in the present fill."""
        process, basis = self.whitening.process, self.whitening.basis
        spectra = spectrum(process.shape, basis.frequencies) * process.scale[..., None]
        white = cosines(self.X[0] - self.common) / np.sqrt(spectra)
        white[..., 0] = 0.0
        seasons = find_seasons(steps_of(white), self.task.periods)
        if not np.array_equal(seasons, process.seasons):
            basis = Basis(white.shape[-1], seasons)
            self.whitening = Whitening(replace(process, seasons=seasons), basis)

    def maximize(self) -> None:
        """Update each part of the process in turn."""
        whitening, panel, timed, C = (
            self.whitening,
            self.panel,
            self.task.timed,
            self.coefficients(),
        )
        _, _, U, T = C.shape
        if timed and U >= LEAST_UNITS:
            C[0] -= self._update_path(C[0])
        means = C[..., 0] / np.sqrt(T)
        means[0] += panel.centres
        level = adapt.levels(means, panel, self.floor)
        C[0, ..., 0] = (means[0] - level[:, :1]) * np.sqrt(T)
        if timed:
            strength = adapt.strengths(whitening, C)
            whitening = whitening.replaced(replace(whitening.process, strength=strength))
        power = adapt.periodograms(whitening, C)
        process, weights = adapt.with_shapes(whitening, power, panel, self.floor, timed)
        if timed:
            process = shared.with_corrections(
                process, whitening.basis, power, weights * self.observed
            )
            process = shared.with_like_filters(process)
        whitening = Whitening(replace(process, level=level), whitening.basis)
        C *= whitening.weights
        Z = whitening.without_trends(C)
        if timed:
            whitening = whitening.replaced(shared.with_factors(whitening.process, Z))
        process = shared.with_correlations(whitening.process, whitening.without_factors(Z), timed)
        self.whitening = whitening.replaced(process)

    def _size(self, moves: Array) -> float:
        """The RMS move over the RMS error, in the median unit of the variable that moves most."""
        # The draws say little of a few gaps, so the variance of a single one is added.
        squares = np.vecdot(self.X[1:], self.X[1:]).mean(axis=0) + 1 / self.whitening.diagonal()
        ratios, gaps = np.vecdot(moves, moves) / squares, ~self.panel.seen
        medians = [np.median(ratios[v, at.any(axis=1)]) for v, at in enumerate(gaps) if at.any()]
        return float(np.sqrt(max(medians, default=0.0)))

    def iterate(self, least: int) -> None:
        """Make at least so many rounds, and then more until the fills settle."""
        for index in range(_MOST_ROUNDS):
            if self.task.step(self.cost):
                return
            moves = -self.X[0]
            self.expect()
            moves += self.X[0]
            if index >= least and self._size(moves) < _SETTLED:
                return
            if self.task.timed and index in (0, _ROUNDS - 1):
                self.seek_seasons()
            self.maximize()
        self.settled = False

    @property
    def cost(self) -> float:
        """Half the mean log determinant, which is what the fit lowers."""
        process = self.whitening.process
        own = np.mean(np.log(process.scale * adapt.innovation(process.shape)))
        return float(own + np.linalg.slogdet(process.correlations[-1])[1] / len(process.scale)) / 2

    def finished(self, outer: Fitted | None) -> Fitted:
        """Solve in full, and add the variances."""
        if outer is not None:
            self.path = np.where(np.isinf(outer.doubt[:, 0]), outer.mean[:, 0], self.path)
            self.conditional = None
        conditional, panel = self.expect(_FINE, _MOST), self.panel
        errors, common = self.X[1:], self.common
        if (more := _count(errors[0].size) - len(errors)) > 0:
            X, rng = np.zeros((more, *errors.shape[1:])), np.random.default_rng(1)
            conditional.solve(X, rng, (None, _ROUGH), _MOST)
            errors = np.vstack([errors, X])
        smooth, alone = conditional.given(self.X[0] - common)
        mean = np.where(panel.doubt > 0, self.X[0], smooth + common) + panel.centres[..., None]
        variance = np.where(panel.seen, alone, conditional.variances(errors))
        if outer is not None:
            variance += outer.variance * np.isinf(outer.doubt)
        parts = self.whitening.process, panel.doubt, self.path
        return Fitted(*parts, outer, mean, variance, self.solved and self.settled)


def fit_process(cells: Array, task: Task, trial: Process | None = None) -> Fitted:
    """Fit variables × units × steps, with NaN in the gaps, perhaps after a trial on a part."""
    panel, floor = Panel.of(cells, task.doubt), floors(cells)
    process = adapt.first_process(panel, floor, task.timed)
    borrows = cells.size > _LARGE and trial is not None and len(trial.scale) == len(cells)
    if borrows and trial is not None:
        process = replace(process, edges=trial.edges, correlations=trial.correlations)
    state = _State(panel, floor, process, task)
    if task.timed and cells.shape[1] >= LEAST_UNITS:
        state.start_path()
    state.iterate(1 if borrows else _ROUNDS)
    thin, outer = panel.seen.sum(axis=1) < 2, None
    if state.path.any() and (thin & (True if task.wanted is None else task.wanted)).any():
        path = np.where(thin, np.nan, state.path)[:, None]
        outer = fit_process(path, Task(periods=task.periods))
    return state.finished(outer)


def fit_units(fitted: Fitted, cells: Array, doubt: Array | None) -> Fitted:
    """Fit new units, each by itself, under what the fitted ones share."""
    old, panel, U = fitted.process, Panel.of(cells, doubt), cells.shape[1]
    panel = panel._replace(centres=np.where(panel.seen.any(-1), panel.centres, old.level[:, :1]))
    shape, strength = (
        np.median(x, 1, keepdims=True).repeat(U, 1) for x in (old.shape, old.strength)
    )
    floor = (old.scale * (size := adapt.innovation(old.shape))).min(axis=1, keepdims=True) / 100
    floor, size = floor.repeat(U, 1), adapt.innovation(shape)
    scale = adapt.expected_scales(old.scale_prior, panel, floor) / size
    state = _State(panel, floor, replace(old, shape=shape, scale=scale, strength=strength), Task())
    state.path = fitted.path
    for _ in range(_ROUNDS):
        whitening, C = state.whitening, state.coefficients()
        C[0] -= cosines(state.common)
        Z = whitening.without_factors(whitening.without_trends(C * whitening.weights))[..., 1:]
        raw = whitening.process.scale * size * np.mean(np.sum(Z**2, axis=0), axis=-1)
        scale = adapt.shrunk_scales(raw, old.scale_prior, panel, floor) / size
        state.whitening = Whitening(replace(whitening.process, scale=scale), whitening.basis)
        state.expect()
    return state.finished(fitted.outer)
