"""Fitting a process to a panel by EM, whose expectations are taken over a few joint draws.

The draws have a fixed seed, so the fit is a function of the data alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymanopt_mc.model.series import adapt, shared
from pymanopt_mc.model.series.common import LEAST_UNITS, common_loadings, common_path
from pymanopt_mc.model.series.conditional import Conditional, Panel
from pymanopt_mc.model.series.process import Basis, Process, Whitening, cosines, steps_of
from pymanopt_mc.model.series.seasons import find_seasons
from pymanopt_mc.model.series.smoother import Array, Mask, spectrum

# Gets the fit's cost after each round, and says whether the fit must stop.
Step = Callable[[float], bool]
# The rounds where few cells are missing, and where most are. More would only fit the fills.
_ROUNDS, _MOST_ROUNDS = 4, 14
# Beyond this many cells, each round sees so many that one draw and fewer rounds are enough.
_LARGE = 500_000
# Draws are solved together up to this many cells. The variances take at most so many draws.
_BATCH_CELLS, _MOST_DRAWS = 100_000, 12
# What a solve may leave, in standard deviations, and its iterations: in a round, and at the end.
_ROUGH, _FINE = (0.08, 15), (0.01, 100)
# The prior variance of a new unit's loading on the common path.
_NEW_LOADING = 0.3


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
        process: That of the series less their part of the common path.
        doubt: As in `Panel`.
        loadings: V × U, each series' part of the path.
        path: V × T.
        outer: The path's own fit, if it is wanted at steps where hardly any unit has a value.
        mean: Of each cell; a given one is without its white noise.
        variance: Of each cell; that of a given one is what it would have as the only gap.
    """

    process: Process
    doubt: Array
    loadings: Array
    path: Array
    outer: "Fitted | None"
    mean: Array
    variance: Array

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
            for each in conditional.solve(X, rng, 3 * _FINE[0], _FINE[1], mean=False):
                yield each + self.loadings[..., None] * next(outer) if outer else each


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


class _State:
    """A fit between two rounds. X holds the mean and then draws of its errors."""

    def __init__(self, panel: Panel, floor: Array, process: Process, task: Task) -> None:
        V, U, T = panel.values.shape
        self.panel, self.floor, self.task = panel, floor, task
        self.whitening = Whitening(process, Basis(T, process.seasons))
        self.path, self.loadings = np.zeros((V, T)), np.ones((V, U))
        self.X = np.zeros((2 if V * U * T > _BATCH_CELLS else 3, V, U, T))
        self.X[0] = Conditional(self.whitening, panel).start()
        self.observed = adapt.degrees(panel) / (T - 1)

    def expect(self, accuracy: tuple[float, int]) -> Conditional:
        """Improve X."""
        panel, common = self.panel, self.loadings[..., None] * self.path[:, None]
        if has_path := self.path.any():
            panel = panel._replace(values=(panel.values - common) * panel.seen)
            self.X[0] -= common
        conditional = Conditional(self.whitening, panel)
        conditional.solve(self.X, np.random.default_rng(0), *accuracy)
        if has_path:
            self.X[0] += common
        return conditional

    def coefficients(self) -> Array:
        """The data of the updates in `adapt`."""
        C = cosines(self.X)
        C[1:] /= np.sqrt(len(C) - 1)
        return C

    def seek_seasons(self) -> None:
        """Seek the seasons afresh, in the present fill."""
        process, basis = self.whitening.process, self.whitening.basis
        spectra = spectrum(process.shape, basis.frequencies) * process.scale[..., None]
        white = cosines(self.X[0]) / np.sqrt(spectra)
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
            path = common_path(C[0], whitening.spectra, self.loadings)
            self.loadings = common_loadings(C[0], whitening.spectra, path, self.observed)
            self.path = steps_of(path)
            C[0] -= self.loadings[..., None] * path[:, None]
        means = C[..., 0] / np.sqrt(T)
        means[0] += panel.centres
        level = adapt.levels(means, panel, self.floor)
        C[0, ..., 0] = (means[0] - level[:, :1]) * np.sqrt(T)
        if timed:
            strength = adapt.strengths(whitening, C)
            whitening = whitening.replaced(replace(whitening.process, strength=strength))
        power, worth = adapt.periodograms(whitening, C)
        process, weights = adapt.with_shapes(whitening, power, worth, panel, self.floor, timed)
        if timed:
            process = shared.with_corrections(
                process, whitening.basis, power, weights * self.observed
            )
        whitening = Whitening(replace(process, level=level), whitening.basis)
        C *= whitening.weights
        Z = shared.tamed(whitening.without_trends(C))
        if timed:
            whitening = whitening.replaced(shared.with_factors(whitening.process, Z))
        process = shared.with_correlations(whitening.process, whitening.without_factors(Z), timed)
        self.whitening = whitening.replaced(process)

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
        conditional, panel = self.expect(_FINE), self.panel
        errors, common = self.X[1:], self.loadings[..., None] * self.path[:, None]
        if (more := _count(errors[0].size) - len(errors)) > 0:
            X, rng = np.zeros((more, *common.shape)), np.random.default_rng(1)
            errors = np.vstack([errors, conditional.solve(X, rng, *_ROUGH, mean=False)])
        smooth, alone = conditional.given(self.X[0] - common)
        mean = np.where(panel.doubt > 0, self.X[0], smooth + common) + panel.centres[..., None]
        variance = np.where(panel.seen, alone, conditional.variances(errors))
        if outer is not None:
            variance += self.loadings[..., None] ** 2 * outer.variance * np.isinf(outer.doubt)
        parts = self.whitening.process, panel.doubt, self.loadings, self.path
        return Fitted(*parts, outer, mean, variance)


def fit_process(cells: Array, task: Task) -> Fitted:
    """Fit variables × units × steps, with NaN in the gaps."""
    panel, floor = Panel.of(cells, task.doubt), floors(cells)
    state = _State(panel, floor, adapt.first_process(panel, floor, task.timed), task)
    rounds = int(np.clip(0.75 * _ROUNDS / max(panel.seen.mean(), 1e-9), _ROUNDS, _MOST_ROUNDS))
    large = cells.size > _LARGE
    for index in range(rounds // 2 if large else rounds):
        if task.step(state.cost):
            break
        state.expect(_ROUGH)
        if task.timed and index in (0, 2):
            state.seek_seasons()
        state.maximize()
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
    state.path, path = fitted.path, cosines(fitted.path)
    for _ in range(_ROUNDS):
        whitening, C, spread = state.whitening, state.coefficients(), np.array(_NEW_LOADING)
        state.loadings = common_loadings(C[0], whitening.spectra, path, state.observed, spread)
        C[0] -= state.loadings[..., None] * path[:, None]
        Z = whitening.without_factors(whitening.without_trends(C * whitening.weights))[..., 1:]
        raw = whitening.process.scale * size * np.mean(np.sum(Z**2, axis=0), axis=-1)
        scale = adapt.shrunk_scales(raw, old.scale_prior, panel, floor) / size
        state.whitening = Whitening(replace(whitening.process, scale=scale), whitening.basis)
        state.expect(_ROUGH)
    return state.finished(fitted.outer)
