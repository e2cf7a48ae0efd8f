"""The table model: for each column, a weighted mean of what several parts predict."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.contract import (
    Layer,
    Model,
    NewData,
    Selection,
    Stored,
    Tabulated,
    dense,
    positions,
)
from pymanopt_mc.model.likelihood import Cells
from pymanopt_mc.model.stored import Arrays
from pymanopt_mc.model.table.gross import gross_cells
from pymanopt_mc.model.table.joint import Joint
from pymanopt_mc.model.table.predictors import Discriminant, like_given, pick
from pymanopt_mc.model.table.trees import Forest, votes
from pymanopt_mc.sampling import Indices

# The parts that predict a number. A category has the second, for its discriminant, the first, for
# its levels' frequencies, and the trees.
PLAIN, SINGLE, CLUSTERS, LINEAR, TREES = PARTS = range(5)
# The cells of a batch of rows.
_BATCH = 2**17
# A draw fills a wide table in so many groups of columns.
_GROUPS = 24
# EM covers the fraction of the way that the given cells decide, in each sweep.
_SWEEPS = 6


class Parts(NamedTuple):
    """All that fills a row. Tables here are standard ones, as `Scale` makes them.

    Attributes:
        codes: The levels of all categories, as the matrix holds them.
        weights: Each part's weight in each column.
        widths: What multiplies the deviation that `joint` gives, in each column.
        fences: As in `gross_cells`.
        donors: For each column of numbers that the linear model does not fill alone, as in
            `like_given`.
    """

    joint: Joint
    codes: Vector
    weights: Matrix
    widths: Vector
    fences: Matrix
    forests: Mapping[int, Forest]
    discriminants: Mapping[int, Discriminant]
    donors: Mapping[int, Matrix]

    def numbers(self, T: Matrix, i: Indices, j: Indices, linear: Vector) -> tuple[Vector, Vector]:
        """The means and deviations of some gaps, given the linear model's means or NaN."""
        means, std = self.said(T, i, j, linear)
        scale = self.joint.scale
        mean = scale.plausible(np.sum(self.weights[:, j] * means, axis=0), j)
        # One extreme cell can make the rest of its row seem as uncertain as any number.
        return mean, np.minimum(
            std * self.widths[j], np.maximum(scale.greatest - scale.least, 1)[j]
        )

    def said(self, T: Matrix, i: Indices, j: Indices, linear: Vector) -> tuple[Matrix, Vector]:
        """Each part's means of these gaps, and the joint distributions' deviations."""
        means, std = self.joint.estimates(T, i, j)
        linear = self.joint.scale.plausible(linear, j)
        means = np.vstack([means, np.where(np.isnan(linear), means[PLAIN], linear), means[SINGLE]])
        for column in set(self.forests).intersection(j.tolist()):
            at, forest = j == column, self.forests[column]
            leaves = forest.leaves(*self.joint.inputs(T[i[at]], column))
            means[TREES, at] = forest.values[leaves].mean(axis=0)
        return means, std

    def chances(self, T: Matrix, column: int) -> Matrix:
        """The chance of each level of a category, in each row."""
        (X, levels), own = self.joint.inputs(T, column), self.discriminants[column]
        weights = self.weights[:, column]
        chances = weights[PLAIN] * own.frequencies + weights[SINGLE] * own.chances(X)
        if (forest := self.forests.get(column)) is not None:
            found = forest.values[forest.leaves(X, levels)].astype(np.intp)
            chances += weights[TREES] * votes(found, len(own.frequencies))
        return np.asarray(chances)

    @property
    def own(self) -> NDArray[np.bool_]:
        """Whether each column has a `donors` entry."""
        return np.isin(np.arange(len(self.widths)), list(self.donors))

    def batches(self, m: int) -> Iterator[slice]:
        """The rows, in parts of bounded memory."""
        step = _BATCH // max(len(self.widths), self.joint.scale.levels.max() // 16) + 1
        return (slice(start, start + step) for start in range(0, m, step))


@dataclass(frozen=True, eq=False)
class TableModel(Tabulated, Layer):
    """A table's gaps. The cells that were given have the linear model's mean and deviation.

    Attributes:
        base: The linear model.
        robust: The option, by which new rows are judged too.
        gross: The cells that were left out.
    """

    kind: ClassVar[str] = "table"

    fitted: Parts
    robust: bool | str
    mean: Matrix = field(default_factory=lambda: np.zeros((1, 0)))
    std: Matrix = field(default_factory=lambda: np.zeros((1, 0)))
    gross: Cells | None = None

    def on(self, table: Matrix, gross: NDArray[np.bool_] | None = None) -> Self:
        """The model of this table, which `base` has seen. By default it finds the gross errors."""
        parts, (m, n), joint = self.fitted, table.shape, self.fitted.joint
        scale, suspects = joint.scale, np.zeros((m + 1, n), bool)
        T = scale.standard(np.vstack([table, np.full(n, np.nan)]), parts.codes)
        suspects[self.base.outliers[:2]] = True
        if gross is None:
            gross = suspects[:-1] & ~parts.own & ~joint.censored & (scale.levels == 0)
            if self.robust:
                gross |= gross_cells(joint, T[:-1], parts.fences, self.robust, suspects[:-1], False)
        T[:-1][gross] = np.nan
        misjudged = np.append((suspects[:-1] != gross).any(axis=1), False)
        rows, (i, j) = positions(slice(None), m), np.indices((m + 1, n), np.int32).reshape(2, -1)
        mean, std = self.base.block(rows, slice(-1)), self.base.deviation(rows[i], j)
        std, linear = std.reshape(m + 1, n), self._linear(mean, misjudged)
        # The linear model knows nothing of a category, nor of a value that it alone left out.
        given = ~np.isnan(T[:-1]) & (suspects[:-1] | (scale.levels > 0))
        mean[:-1][given], std[:, scale.levels > 0] = table[given], 0.0
        for at in parts.batches(m + 1):
            for i, j, own, spread in self._gaps(T[at], linear[at]):
                mean[at][i, j] = scale.restored(own, j, parts.codes)
                std[at][i, j] = spread * np.where(scale.levels[j] > 0, 1.0, scale.spread[j])
        i, j = np.nonzero(gross)
        return replace(self, mean=mean, std=std, gross=Cells(i, j, table[i, j]))

    def _linear(self, means: Matrix, misjudged: NDArray[np.bool_]) -> Matrix:
        """The linear model's standard means, or NaN in a row whose gross errors it got wrong."""
        scale = self.fitted.joint.scale
        return np.where(misjudged[:, None], np.nan, means - scale.centre) / scale.spread

    def _cold(self, T: Matrix) -> NDArray[np.bool_]:
        """Whether each row is known by its features alone, and so is left to the linear model."""
        return np.asarray(np.isnan(T).all(axis=1) & (self.base.feature_weights(0) is not None))

    def _gaps(self, T: Matrix, linear: Matrix) -> Iterator[tuple[Indices, Indices, Vector, Vector]]:
        """The gaps that are not the linear model's, with their standard means and deviations."""
        parts, gaps = self.fitted, np.isnan(T)
        cold, (T, std) = self._cold(T), parts.joint.uncensored(T)
        i, j = np.nonzero(gaps & parts.joint.censored)
        yield i, j, T[i, j], std[i, j]
        i, j = np.nonzero(np.isnan(T) & parts.own & ~cold[:, None])
        yield i, j, *parts.numbers(T, i, j, linear[i, j])
        for column in parts.discriminants:
            if len(i := np.flatnonzero(gaps[:, column])):
                chances = parts.chances(T[i], column)
                wrong = np.sqrt(np.maximum(1 - chances.max(axis=1), 1e-12))
                yield i, np.full(len(i), column), 1.0 * chances.argmax(axis=1), wrong

    def predict(self, rows: Indices, columns: Indices) -> Vector:
        """The fill of each cell; in an unknown column, the linear model's."""
        values, at = self.mean[rows, columns], columns < 0
        values[at] = self.base.predict(rows[at], columns[at])
        return values

    def deviation(self, rows: Indices, columns: Indices) -> Vector:
        """The standard deviation of a new observation of each cell."""
        values, at = self.std[rows, columns], columns < 0
        values[at] = self.base.deviation(rows[at], columns[at])
        return values

    def block(self, rows: Selection, columns: Selection) -> Matrix:
        """The fills of all cells of these rows and columns."""
        table = self.mean[rows][:, j := positions(columns, self.shape[1])]
        table[:, j < 0] = self.base.block(rows, j[j < 0])
        return table

    def fold_in(self, new: NewData) -> Model:
        """New rows are filled as the fitted ones were. New columns get the linear model."""
        base = self.base.fold_in(new)
        if new.axis:
            return base
        return replace(self, base=base).on(dense(new.entries, self.shape[1], new.known))

    def draws(self, table: Matrix, rows: Indices, rng: np.random.Generator) -> Iterator[Matrix]:
        """Draw one column after another, each given the draws before it."""
        parts, joint, scale = self.fitted, self.fitted.joint, self.fitted.joint.scale
        start = scale.standard(table, parts.codes)
        gaps, cold = np.isnan(start), self._cold(start)[:, None]
        others = gaps & (scale.levels == 0) & ~joint.censored & (cold | ~parts.own)
        plain, (i, j) = self.base.draws(table, rows, rng), np.nonzero(gaps & parts.own & ~others)
        # The linear model's means stay fixed, so the others' changes stand in for its own.
        known = joint.uncensored(start)[0]
        offsets, unknown = np.zeros(table.shape), np.full(len(i), np.nan)
        fills = (self.mean[rows[i], j] - scale.centre[j]) / scale.spread[j]
        offsets[i, j] = (fills - parts.numbers(known, i, j, unknown)[0]) * (rows[i] >= 0)
        while True:
            T, shifts = joint.uncensored(start, rng)[0].copy(), np.zeros(table.shape)
            if others.any():
                T[others] = scale.standard(next(plain), parts.codes)[others]
            if len(i) and 2 * len(table) > self.shape[0]:
                shifts[i, j] = self._parameter_errors(T, i, j, rng)
            for at in parts.batches(len(T)):
                self._draw(T[at], offsets[at], shifts[at], rng)
            drawn = table.copy()
            drawn[gaps] = scale.restored(T[gaps], np.nonzero(gaps)[1], parts.codes)
            yield drawn

    def _parameter_errors(
        self, T: Matrix, i: Indices, j: Indices, rng: np.random.Generator
    ) -> Vector:
        """By how many deviations the means move, if one distribution is fitted to a bootstrap."""
        joint = self.fitted.joint
        Z, means, weights = joint.scale.shaped(T), [], rng.exponential(size=len(T))
        # The two sets of weights mirror each other, so that no drift of EM shifts the draws.
        for own in weights, np.sort(weights)[::-1][weights.argsort().argsort()]:
            single = joint.single
            for _ in range(_SWEEPS):
                single = single.swept(Z, own)
            refitted = joint._replace(single=single, plain=None, clusters=None)
            said, std = refitted.estimates(T, i, j)
            means.append(said[SINGLE])
        # Mirrored exponential weights have the correlation 1 − π²/6.
        return np.asarray((means[0] - means[1]) / (np.pi / np.sqrt(3) * std))

    def _draw(self, T: Matrix, offsets: Matrix, shifts: Matrix, rng: np.random.Generator) -> None:
        """Fill a standard table in place."""
        parts, wanted = self.fitted, np.flatnonzero(self.fitted.own)
        for column in parts.discriminants:
            if len(i := np.flatnonzero(np.isnan(T[:, column]))):
                T[i, column] = pick(parts.chances(T[i], column), rng)
        for group in np.array_split(rng.permutation(wanted), _GROUPS):
            i, j = np.nonzero(np.isnan(T[:, group]))
            if len(i):
                (rows, places), j = np.unique(i, return_inverse=True), group[j]
                mean, std = parts.numbers(T[rows], places, j, np.full(len(i), np.nan))
                mean += offsets[i, j] + shifts[i, j] * std
                for column in np.unique(j).tolist():
                    at = j == column
                    mean[at] = like_given(parts.donors[column], mean[at], std[at], rng)
                T[i, j] = parts.joint.scale.plausible(mean, j)

    @property
    def truncates(self) -> bool:
        """It fits the censored columns as such."""
        return True

    @property
    def outliers(self) -> Cells:
        """The cells that were left out as gross errors."""
        return self.base.outliers if self.gross is None else self.gross

    @property
    def parts(self) -> list[str]:
        """What the fit chose, in words."""
        joint = self.fitted.joint
        found = {
            "skewed columns": bool(joint.scale.logged.any()),
            "a joint distribution" if joint.clusters is None else "clusters": True,
            "trees": bool(self.fitted.forests),
        }
        return [name for name, is_on in found.items() if is_on] + self.base.parts

    # The module that does the work of these two methods imports this one.

    def stored(self) -> Stored:
        """The header keys and the arrays."""
        from pymanopt_mc.model.table.file import stored

        return stored(self)

    @classmethod
    def restored(cls, inner: Any, header: dict[str, Any], arrays: Arrays) -> Model:
        """The inverse of `stored`."""
        from pymanopt_mc.model.table.file import restored

        return restored(inner, header, arrays)
