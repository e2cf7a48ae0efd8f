"""The model of series, as the contract asks for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.constrained import with_cells
from pymanopt_mc.model.contract import Model, NewData, Stored, Tabulated, dense
from pymanopt_mc.model.likelihood import Cells
from pymanopt_mc.model.prior_means import FeatureWeights
from pymanopt_mc.model.series import stored
from pymanopt_mc.model.series.constancy import tie
from pymanopt_mc.model.series.layout import NOMINAL, NUMERIC, UNIT, Layout
from pymanopt_mc.model.series.smoothed import Smoothed, Table
from pymanopt_mc.model.series.smoother import Mask
from pymanopt_mc.model.stored import Arrays
from pymanopt_mc.sampling import Indices, Observations

# Two fills are weighed by this power of their precisions. Their errors are much alike, so the
# better one deserves more than independent errors would give it.
_SHARPNESS = 2
# The rows' model is mistrusted where it is so many deviations from what a unit's own past says.
_CONFLICT = 3.0
# It is exact where its deviation is below this fraction of the series'.
_EXACT = 1e-4
# Among so many units, no cell is less certain than this many of its column's deviations, however
# far its own series is extrapolated.
_MANY_UNITS, _WIDEST = 30, 1.0
# `fold_in` of later steps looks back over about this many cells, but at least so many rows.
_RECENT_CELLS, _RECENT_ROWS = 300_000, 3000


@dataclass(frozen=True, eq=False)
class Series(Tabulated):
    """Series, beside a model of the rows alone where that has something to add.

    Attributes:
        smoothed: The series. After `fold_in`, their table begins with the fitted rows or columns.
        rows_model: The model that knows nothing of units and time, or None.
        robust: The option.
        gross: The cells that were left out.
        mean: Each cell's fill.
        std: Its deviation.
        leads: For each column, whether the series count for more than the rows' model.
    """

    kind: ClassVar[str] = "series"

    smoothed: Smoothed
    rows_model: Model | None
    robust: bool | str
    gross: Cells
    mean: Matrix
    std: Matrix
    leads: Mask

    @classmethod
    def of(
        cls, smoothed: Smoothed, other: Model | None, robust: bool | str, given: Matrix
    ) -> "Series":
        """The model of the last rows and columns of the smoothed table, which were given so."""
        table, (m, n) = smoothed.table, given.shape
        mean, std = (
            np.pad(x, [(0, 1), (0, 0)], constant_values=np.nan) for x in smoothed.moments()
        )
        view, gaps = np.s_[-m - 1 :, -n:], np.isnan(table.cells)
        theirs = tuple(np.tile(x, (len(mean), 1)) for x in _typical(table))
        roles, weights = table.layout.roles, 1.0 * ~np.isnan(mean)
        if table.layout.shape[1] >= _MANY_UNITS:
            std = np.minimum(std, np.where(theirs[1] > 0, _WIDEST * theirs[1], np.inf))
        if other is not None:
            i, j = np.nonzero(np.vstack([gaps, np.ones_like(gaps[0])])[view] & (roles != UNIT)[-n:])
            at = np.where(i < m, i, -1), j
            theirs[0][view][i, j], theirs[1][view][i, j] = other.predict(*at), other.deviation(*at)
            i, j = (each[(roles[-n:] == NUMERIC)[j]] for each in (i, j))
            moments = (
                mean[view][i, j],
                std[view][i, j],
                theirs[0][view][i, j],
                theirs[1][view][i, j],
            )
            weights[view][i, j] = _weights(*moments)
            if other.feature_weights(table.layout.axis) is None:
                # Of a step without any value, the rows' model knows only the averages.
                placed = table.layout.placed
                varying = placed & ~gaps & ~table.settled.constant
                blank = ~varying.any(axis=1 - table.layout.axis, keepdims=True)
                # Across a long outage it is a regression too, but one that knows of no drift.
                drifting = smoothed.in_outage & (theirs[1] > _EXACT * std)[:-1]
                weights[:-1][blank & placed | drifting] = 1.0
            weights[:, table.settled.constant] = ~np.isnan(mean[:, table.settled.constant])
        mean = np.where(weights > 0, weights * mean, 0.0) + (1 - weights) * theirs[0]
        std = np.hypot(np.sqrt(weights) * np.nan_to_num(std), np.sqrt(1 - weights) * theirs[1])
        tie(mean[:-1], np.isnan(table.settled.values), table.layout, table.settled.constant)
        leads = np.sum((weights[:-1] - 0.5) * (gaps & table.layout.placed), axis=0)[-n:] >= 0
        i, j = np.nonzero(gaps[-m:, -n:] & ~np.isnan(given))
        return cls(smoothed, other, robust, Cells(i, j, given[i, j]), mean[view], std[view], leads)

    def fold_in(self, new: NewData) -> "Series":
        """New units of a wide table stand alone. Other rows or columns join the fitted ones."""
        old, (m, n) = self.smoothed.table, self.shape
        (M, N), entries = old.cells.shape, new.entries
        if new.axis:
            given, doubt = np.full((m, entries.shape[1]), np.nan), None
            given[new.known[new.known >= 0]] = dense(entries, entries.shape[1])[new.known >= 0]
            cells = np.pad(given, [(M - m, 0), (0, 0)], constant_values=np.nan)
            layout = old.layout.with_columns(entries.column_labels, given.shape[1])
        else:
            given, doubt = dense(entries, n, new.known), doubts(entries, n, new.known)
            cells = np.pad(given, [(0, 0), (N - n, 0)], constant_values=np.nan)
            doubt = None if doubt is None else np.pad(doubt, [(0, 0), (N - n, 0)])
            layout = old.layout.read(entries, cells)
            if (ids := numeric_ids(old.layout)[-n:]).any():
                blind = with_cells(entries, np.where(ids, np.nan, given), new.known)
                new = new._replace(entries=blind, known=np.arange(n))
        if doubt is not None or old.doubt is not None:
            parts = [
                np.zeros(x.shape) if d is None else d
                for x, d in ((old.cells, old.doubt), (cells, doubt))
            ]
            doubt = np.concatenate(parts, new.axis)
        table = Table(np.concatenate([old.cells, cells], new.axis), doubt, layout)
        alone = not new.axis and self.smoothed.takes_units
        if not new.axis and not alone:
            table = _rows(table, _worth_keeping(table, M))
        gross, is_new = table.gross(self.robust), np.zeros(table.cells.shape, bool)
        is_new[-given.shape[0] :, -given.shape[1] :] = True
        table = table.without(gross & is_new)
        if alone:
            smoothed = self.smoothed.of_units(_rows(table, is_new[:, -1]))
        else:
            smoothed = Smoothed.fit(table, like=self.smoothed)
        other = self.rows_model and self.rows_model.fold_in(new)
        return Series.of(smoothed, other, self.robust, given)

    def draws(self, table: Matrix, rows: Indices, rng: np.random.Generator) -> Iterator[Matrix]:
        """Each column is drawn by the model that leads in it, around the fills."""
        own, (m, n), mean = self.smoothed.table, self.shape, self.mean[rows]
        layout, (values, risks, constant) = own.layout, own.settled
        centre, std = self.smoothed.moments()
        at = np.ix_(np.where(rows < 0, 0, rows + len(values) - m), np.arange(-n, 0))
        known, roles = (rows >= 0)[:, None], layout.roles[-n:]
        fixed = known & ~np.isnan(values[at]) & (np.isnan(own.cells[at]) | (std[at] == 0))
        ours = known & layout.placed[at] & (self.leads | constant[-n:])
        # Where the two models are weighed, the draws get the fill's mean and deviation.
        stretch = self.std[rows] / np.where(std[at] > 0, std[at], np.inf)
        others = self._other_draws(table, rows, rng)
        for drawn in self.smoothed.draws(std, rng):
            drawn = np.where(ours, mean + (drawn - centre)[at] * stretch, next(others))
            kept = fixed & (rng.random(mean.shape) >= risks[-n:]) | (roles == UNIT)
            drawn = np.where(kept, mean, drawn)
            if constant.any():
                whole, gaps = np.zeros(values.shape), np.zeros(values.shape, bool)
                whole[at], gaps[at] = drawn, np.isnan(values[at]) & known
                tie(whole, gaps, layout, constant)
                drawn = np.where(gaps[at], whole[at], drawn)
            yield drawn

    def _other_draws(
        self, table: Matrix, rows: Indices, rng: np.random.Generator
    ) -> Iterator[Matrix]:
        """The draws of the rows' model, or without one independent draws, around the fills."""
        own, n, mean = self.smoothed.table, self.shape[1], self.mean[rows]
        is_nominal = own.layout.roles[-n:] == NOMINAL
        if (other := self.rows_model) is not None:
            shift = np.where(is_nominal, 0.0, mean - other.block(rows, slice(-1)))
            for drawn in other.draws(
                np.where(numeric_ids(own.layout)[-n:], np.nan, table), rows, rng
            ):
                yield drawn + shift
        while True:
            drawn = mean + self.std[rows] * rng.standard_normal(mean.shape)
            for j in np.flatnonzero(is_nominal):
                codes = own.cells[:, j - n]
                drawn[:, j] = rng.choice(np.append(codes[~np.isnan(codes)], mean[0, j]), len(rows))
            yield drawn

    @property
    def inner(self) -> Model | None:
        """The model of the rows alone."""
        return self.rows_model

    @property
    def rank(self) -> int:
        """That of the rows' model, or else the number of paths that the series share."""
        if self.rows_model is not None:
            return self.rows_model.rank
        fitted = self.smoothed.fitted
        shared = np.sum(np.linalg.eigvalsh(fitted.process.correlations[1]) > 1 + 1e-6)
        return min(int(shared + fitted.path.any() + fitted.process.spikes.shape[1]), *self.shape)

    def noise(self, relative: bool) -> float:
        """That of the rows' model, or else the RMS deviation of a cell given all others."""
        if self.rows_model is not None:
            return self.rows_model.noise(relative)
        table, (m, n) = self.smoothed.table, self.shape
        at = (table.layout.placed & ~np.isnan(table.cells))[-m:, -n:]
        std = (self.std[:-1] / (np.maximum(self.std[-1], 1e-300) if relative else 1.0))[at]
        return float(np.hypot.reduce(std, initial=0.0) / np.sqrt(max(len(std), 1)))

    def start(self, rows: Indices, columns: Indices) -> tuple[Matrix, Matrix]:
        """The factors of the rows' model, or else the leading ones of the fills."""
        if self.rows_model is not None:
            return self.rows_model.start(rows, columns)
        U, s, Vt = np.linalg.svd(self.block(rows, columns), full_matrices=False)
        rank = self.rank + 1
        return U[:, :rank] * s[:rank], Vt[:rank].T

    def feature_weights(self, axis: int) -> FeatureWeights | None:
        """Those of the rows' model."""
        return None if self.rows_model is None else self.rows_model.feature_weights(axis)

    @property
    def has_offsets(self) -> bool:
        """Each series has a level. The option `offsets` concerns the rows' model."""
        return self.rows_model is None or self.rows_model.has_offsets

    @property
    def outliers(self) -> Cells:
        """The cells that were left out as gross errors."""
        return self.gross

    @property
    def parts(self) -> list[str]:
        """What the fit chose, in words."""
        smoothed, parts = self.smoothed, self.rows_model.parts if self.rows_model else []
        parts = [*parts, *smoothed.table.layout.words]
        fundamentals: list[float] = []
        for f in np.sort(smoothed.fitted.process.seasons):
            if all(abs(f / each - round(f / each)) > 1e-6 for each in fundamentals):
                fundamentals.append(f)
        if fundamentals:
            parts += [f"seasons of {' and '.join(f'{1 / f:.4g}' for f in fundamentals[:3])} steps"]
        return parts + ["logarithms"] * bool(smoothed.scales.low.any())

    def stored(self) -> Stored:
        """The header keys and the arrays."""
        header, arrays = stored.stored(self.smoothed)
        arrays |= {"mean": self.mean, "std": self.std, "leads": self.leads}
        arrays |= {f"outlier_{name}": part for name, part in self.gross._asdict().items()}
        return header | {"robust": self.robust}, arrays

    @classmethod
    def restored(cls, inner: Any, header: dict[str, Any], arrays: Arrays) -> "Series":
        """The inverse of `stored`."""
        smoothed, mean = stored.restored(header, arrays), arrays.numbers("mean", (-1, -1))
        (m, n), (M, N) = (len(mean) - 1, mean.shape[1]), smoothed.table.cells.shape
        if not (0 < m <= M and 0 < n <= N) or (inner is not None and inner.shape != (m, n)):
            raise ValueError("its array mean has a wrong shape")
        values = arrays.numbers("outlier_values", (-1,))
        i = arrays.positions("outlier_rows", values.shape, m)
        gross = Cells(i, arrays.positions("outlier_columns", values.shape, n), values)
        std, leads = arrays.numbers("std", mean.shape, least=0), arrays.numbers("leads", (n,)) > 0
        return cls(smoothed, inner, header["robust"], gross, mean, std, leads)


def numeric_ids(layout: Layout) -> Mask:
    """The columns of numbers that name units. The rows' model sees them empty."""
    ids = [place for kind, place in layout.unit_keys if kind == "numbers"]
    return np.isin(np.arange(len(layout.roles)), ids)


def doubts(data: Observations, width: int, columns: Any = slice(None)) -> Matrix | None:
    """What weights add to each cell's variance, as in `Panel`. The median weight adds nothing."""
    if data.weights is None or not (data.weights > 0).any():
        return None
    places, doubt = np.arange(width)[columns], np.zeros((data.shape[0], width))
    at = data.weights > 0
    ratios = np.median(data.weights[at]) / data.weights[at]
    doubt[data.rows[at], places[data.columns[at]]] = np.where(ratios > 1.001, ratios - 1, 0.0).clip(
        max=1e100
    )
    return doubt if doubt.any() else None


def _typical(table: Table) -> tuple[Vector, Vector]:
    """Each column's mean and deviation, or its commonest level and the root of that one's risk."""
    cells, roles = table.cells, table.layout.roles
    everything = cells[~np.isnan(cells)] if np.isnan(cells).all(axis=0).any() else np.zeros(1)
    found = np.empty((2, len(roles)))
    for j, x in enumerate(cells.T):
        x = x[~np.isnan(x)]
        if len(x) and roles[j] in (NOMINAL, UNIT):
            levels, counts = np.unique(x, return_counts=True)
            middle = np.searchsorted(counts.cumsum(), len(x) / 2)
            best = middle if numeric_ids(table.layout)[j] else counts.argmax()
            found[:, j] = levels[best], np.sqrt(1 - counts[best] / len(x))
        else:
            x = x if len(x) else np.append(everything, [0.0][len(everything) :])
            size = np.abs(x).max() or 1.0
            found[:, j] = size * np.mean(x / size), size * np.std(x / size)
    return found[0], found[1]


def _weights(mean: Vector, std: Vector, other_mean: Vector, other_std: Vector) -> Vector:
    """The weight of the series' fill beside that of the rows' model.

    Two fills cannot differ by more than their errors allow. Where they do, the rows' model is
    taken to be too sure.
    """
    unit = np.maximum(np.hypot(std, other_std), 1e-300)
    ours, theirs = (std / unit) ** 2, (other_std / unit) ** 2
    squares = np.nan_to_num(np.abs(mean - other_mean) / unit).clip(max=1e6) ** 2
    # Beside an exact fit, a single conflict is the series' own error.
    theirs += np.where(theirs > _EXACT**2, (squares - _CONFLICT**2).clip(0), 0.0) + 1e-100
    return np.nan_to_num(theirs**_SHARPNESS / (ours**_SHARPNESS + theirs**_SHARPNESS))


def _rows(table: Table, kept: Mask) -> Table:
    doubt = None if table.doubt is None else table.doubt[kept]
    return Table(table.cells[kept], doubt, table.layout.rows(kept))


def _worth_keeping(table: Table, old: int) -> Mask:
    """All new rows, and the old ones that they do not repeat, as far as those are near in time."""
    layout, kept = table.layout, np.ones(len(table.cells), bool)
    if layout.axis or layout.times is None:
        return kept
    times = layout.times.values
    keys = layout.units + 1j * np.nan_to_num(times)
    kept[:old] = ~np.isin(keys[:old], keys[old:]) | np.isnan(times[:old])
    most = max(_RECENT_CELLS // table.cells.shape[1], _RECENT_ROWS)
    if old > most and not np.isnan(times[old:]).all():
        beyond = np.maximum(
            np.nanmin(times[old:]) - times[:old], times[:old] - np.nanmax(times[old:])
        )
        # The new rows' own units come first.
        order = np.lexsort((beyond.clip(0), ~np.isin(layout.units[:old], layout.units[old:])))
        kept[order[most:]] = False
    return kept
