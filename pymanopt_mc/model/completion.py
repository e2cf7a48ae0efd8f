"""The completed matrix, as a user meets it."""

import os
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import DataWarning, check_choice, check_count, check_memory, counted, warn
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import factored_svd
from pymanopt_mc.model import file, pickles, ranking
from pymanopt_mc.model.axes import Axis, align, excluded_cells, warn_of_unknown
from pymanopt_mc.model.contract import Model, NewData, dense
from pymanopt_mc.model.contradiction import warn_of_other_rows
from pymanopt_mc.model.features import Features, read_like
from pymanopt_mc.model.table.columns import Column
from pymanopt_mc.model.table.frames import Coded, read_clicks
from pymanopt_mc.optimizers.monitor import History
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.randomness import RandomState, generator
from pymanopt_mc.sampling import Indices, Observations, ObservedData, Sampling
from pymanopt_mc.sampling.convert import as_observed, possibly_empty
from pymanopt_mc.sampling.frames import is_sparse
from pymanopt_mc.sampling.labels import Labels, as_labels
from pymanopt_mc.threads import single_threaded_blas

pickles.keep_names_importable()

D = TypeVar("D", bound=ObservedData)


@dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A fitted model of a matrix or a table. `complete` and `load` make one.

    It gives each cell's value (`predict`, `fill`, `to_dense`) and uncertainty (`predict`, `draws`),
    ranks columns (`top`, `similar`), and takes new rows or columns (`fold_in`). It never changes,
    and it can be saved or pickled. Printing it shows what the fit chose.

    Rows and columns go by their labels if the data had labels, and otherwise by position.

    Attributes:
        method: The name of the method that fitted it.
        stop_reason: Why the fit ended.
        history: An array for each number of an `Iterate`, from the starting point on, and
            "validation_rmse" if there were validation entries.
        standardized: Whether each column was fitted in units of its own standard deviation.
        row_labels: The rows' labels, or None.
        column_labels: The columns' labels, or None.

    Example:
        >>> table = pd.DataFrame({"x": [1, 2, 3], "y": [2, 4, None]}, index=["ann", "bob", "cy"])
        >>> model = mc.complete(table, 1, method="a-r3mc")
        >>> model.shape, round(float(model.predict("cy", "y")), 3)
        ((3, 2), 6.0)
    """

    _posterior: Model
    method: str
    stop_reason: StopReason
    history: History
    standardized: bool
    row_labels: Labels
    column_labels: Labels

    def __post_init__(self) -> None:
        # Labels of another length would give a file that cannot be loaded.
        for name, size in zip(("row_labels", "column_labels"), self.shape, strict=True):
            labels = getattr(self, name)
            if not (isinstance(labels, np.ndarray) and labels.shape == (size,)):
                object.__setattr__(self, name, as_labels(labels, name, size))

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's shape."""
        return self._posterior.shape

    @property
    def rank(self) -> int:
        """The number of components, not counting offsets."""
        return self._posterior.rank

    @property
    def offsets(self) -> bool:
        """Whether the model has offsets."""
        return self._posterior.has_offsets

    @property
    def noise(self) -> float:
        """The noise's estimated standard deviation; if `standardized`, relative to a column's."""
        return self._posterior.noise(self.standardized)

    @property
    def outliers(self) -> Observations | None:
        """The cells that the fit left out as gross errors, with their given values, or None."""
        i, j, values = self._posterior.outliers
        if not len(i):
            return None
        rows, columns = self.row_labels, self.column_labels
        return Observations(i, j, values, self.shape, row_labels=rows, column_labels=columns)

    @property
    def converged(self) -> bool:
        """Whether the fit reached a solution."""
        return self.stop_reason.converged

    @property
    def iterations(self) -> int:
        """The number of steps taken; 0 for a model from `CompletionProblem.completion`."""
        return max(len(self.history["iteration"]) - 1, 0)

    @property
    def factors(self) -> Factors:
        """(left, right), such that left @ right.T is `to_dense()`, offsets and units included.

        They are thin for a model of low rank. Any other builds a pair as wide as the table's
        narrower side.
        """
        left, right = self._posterior.factors(slice(-1), slice(-1))
        return left.copy(), right

    @property
    def singular_values(self) -> Vector:
        """Those of the whole model, from the largest down."""
        left, right = self.factors
        size = np.abs(right).max(initial=0.0) or 1.0
        return factored_svd(left, right / size)[1] * size

    @cached_property
    def _axes(self) -> tuple[Axis, Axis]:
        m, n = self.shape
        return Axis("row", m, self.row_labels), Axis("column", n, self.column_labels)

    def predict(self, rows: Any, columns: Any, *, return_std: bool = False) -> Any:
        """Estimate cells.

        Args:
            rows: One row or an array of them, which broadcasts against `columns`.
            columns: One column or an array of them.
            return_std: Also return the standard deviation of a new observation of each cell. For a
                category it is the root of the chance that the level is wrong.

        Returns:
            The values, or (values, standard deviations). A text column gives its levels.

        Raises:
            ValueError: If a position is out of range, or the shapes do not broadcast.

        Warns:
            DataWarning: For an unknown label, which counts as an empty row or column.
        """
        i, j = self._axes[0].find(rows), self._axes[1].find(columns)
        try:
            shape = np.broadcast_shapes(i.shape, j.shape)
        except ValueError:
            raise ValueError(
                f"rows and columns must match in length, but have shapes {i.shape} and {j.shape}"
            ) from None
        check_memory(32 * float(np.prod(shape, dtype=float)), f"predicting cells of shape {shape}")
        warn_of_unknown(self._axes, i, j)
        i, j = (np.broadcast_to(positions, shape).ravel() for positions in (i, j))
        mean = self._levels(self._posterior.predict(i, j), j).reshape(shape)[()]
        return (mean, self._posterior.deviation(i, j).reshape(shape)[()]) if return_std else mean

    def _levels(self, values: Vector, columns: Indices) -> NDArray[Any]:
        """Put the levels of text columns in place of their codes."""
        coded = [
            (j, each)
            for j, each in enumerate(self._columns)
            if each.is_coded and (columns == j).any()
        ]
        levels = values.astype(object) if coded else values
        for j, column in coded:
            levels[columns == j] = column.decoded(values[columns == j])
        return levels

    @property
    def _columns(self) -> tuple[Column, ...]:
        return self._posterior.kinds

    def _coded(self, data: Any) -> Coded:
        return Coded(data, self._columns, self._posterior.passed, self.column_labels)

    def _suited(self, data: D) -> D:
        if data._is_complex != self._posterior.is_complex and len(data):
            kinds = ("real", "complex")[:: 1 if data._is_complex else -1]
            raise ValueError("the model is {}, but these data are {}".format(*kinds))
        return data

    def _require_real(self, what: str) -> None:
        if self._posterior.is_complex:
            raise ValueError(f"{what} needs a real matrix, and this one is complex")

    def rmse(self, observations: Any) -> float:
        """Return the root mean squared error on some entries, weighted by their weights.

        Args:
            observations: Entries in any form that `complete` takes, paired with the model's rows
                and columns by label. A level counts as its code.
        """
        data = self._suited(as_observed(self._coded(observations).numbers))
        i, j = align(self._axes, data, shorter=True)
        sampling = data._sampling
        if (i < 0).any() or (j < 0).any():
            warn_of_unknown(self._axes, i[sampling.counts[0] > 0], j[sampling.counts[1] > 0])
        if self._posterior.is_low_rank or not isinstance(data, Observations):
            return root_mean_square(sampling, self._posterior.factors(i, j))
        errors = self._posterior.predict(i[data.rows], j[data.columns]) - data.values
        size = np.abs(errors).max() or 1.0
        return float(size * np.sqrt(np.average((errors / size) ** 2, weights=data.weights)))

    def to_dense(self) -> Matrix:
        """Return the whole matrix, in which observed cells too hold the model's values.

        A text column holds the positions of its levels. A matrix that cannot fit in memory is
        refused with its size.
        """
        m, n = self.shape
        check_memory(8 * m * n, f"a dense matrix of {m:,} × {n:,}")
        return self._posterior.block(slice(-1), slice(-1))

    def _given(self, data: Any) -> tuple[Coded, Observations, Indices, Indices]:
        """Data to be filled, their entries, and the model's positions of their rows and columns."""
        if is_sparse(data) or isinstance(data, Observations):
            m, n = data.shape
            check_memory(48 * m * n, f"filling a matrix of {m:,} × {n:,}")
        known = self._suited(possibly_empty((coded := self._coded(data)).numbers))
        i, j = align(self._axes, known)
        warn_of_unknown(self._axes, i, j)
        warn_of_other_rows(self._posterior, known, i, j)
        return coded, known, i, j

    def fill(self, data: Any) -> Any:
        """Fill the gaps of the data that were fitted, or of some of their rows and columns.

        Args:
            data: In any form that `complete` takes. For other rows, use `fold_in(data).fill(data)`.

        Returns:
            A copy of the same type, in which the given cells are unchanged, gross errors too.

        Warns:
            DataWarning: If a label is unknown, a column's gaps are left unfilled, or the given
                cells contradict the model and so seem to be other rows.
        """
        coded, known, i, j = self._given(data)
        table = self._posterior.block(i, j)
        table[known.rows, known.columns] = known.values
        return coded.filled(table)

    def draws(self, data: Any, n: int = 20, *, random_state: RandomState = 0) -> list[Any]:
        """Draw the gaps at random, for multiple imputation.

        Analyse each copy, and join the results with `pool`. A row's gaps are drawn jointly, around
        their fills, and keep the bounds, the levels and exact relations.

        Args:
            data: The data that were fitted, as for `fill`.
            n: The number of copies.
            random_state: The seed.

        Returns:
            A list of n copies, each of the data's type.

        Raises:
            ValueError: For a model of clicks, which has no distribution.
        """
        self._require_real("draws")
        n, rng = check_count("n", n, 1), generator(random_state, "draws")
        if self._posterior.scores_only:
            raise ValueError(
                "a model of clicks ranks the cells, and has no distribution to draw from"
            )
        coded, known, i, j = self._given(data)
        check_memory(8.0 * (n + 20) * len(i) * self.shape[1], f"{n:,} draws of this table")
        with single_threaded_blas():
            stream, copies = self._posterior.draws(dense(known, self.shape[1], j), i, rng), []
            for _ in range(n):
                table = next(stream)[:, j]
                table[:, j < 0] = self._posterior.block(i, j[j < 0])
                table[known.rows, known.columns] = known.values
                copies.append(coded.filled(table))
        return copies

    def fold_in(self, data: Any, *, axis: str = "rows", features: Any = None) -> "Completion":
        """Complete new rows over the same columns, or new columns, without refitting.

        Args:
            data: The new rows or columns, in any form that `complete` takes; some may be empty. The
                other axis is paired by label.
            axis: "rows" or "columns": which are new. New columns hold numbers.
            features: Their features, if the model was fitted with such.

        Returns:
            A model of the new rows or columns alone.

        Warns:
            DataWarning: If entries are left out, since the model does not know their column or row.

        Example:
            >>> model = mc.complete([[1, 2], [2, 4], [3, 6]])
            >>> model.fold_in([[4, np.nan]]).to_dense().round()
            array([[4., 8.]])
        """
        check_choice("axis", axis, ("rows", "columns"))
        side = int(axis == "columns")
        data = read_clicks(data) if self._posterior.scores_only else data
        new = self._suited(possibly_empty(data if side else self._coded(data).numbers))
        labels, other = (new.row_labels, new.column_labels), self._axes[1 - side]
        known = other.match(new.shape[1 - side], labels[1 - side], new._shape_is_inferred)
        if unknown := int(np.count_nonzero(known < 0)):
            count = counted(unknown, "row" if side else "column")
            warn(f"left out {count} that the model does not know", DataWarning)
            new = new._only_in(1 - side, known >= 0)
        own = self._features(features, side, new.shape[side], labels[side])
        with single_threaded_blas():
            model = self._posterior.fold_in(NewData(new, side, known, own, self.standardized))
        if side:
            return replace(self, _posterior=model, column_labels=labels[1])
        return replace(self, _posterior=model, row_labels=labels[0])

    def _features(self, given: Any, axis: int, size: int, labels: Labels) -> Features | None:
        if given is None:
            return None
        fitted, side = self._posterior.feature_weights(axis), "column" if axis else "row"
        if fitted is None:
            raise ValueError(
                f"features are of no use here: the model was fitted without {side}_features"
            )
        return read_like(given, fitted.fields, len(fitted.centre), size, labels)

    def top(
        self, row: Any, n: int = 10, *, exclude: Any = None
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Find a row's best columns.

        Args:
            row: The row, or a list or array of rows.
            n: How many columns, at most.
            exclude: Entries, such as those that were fitted, whose cells are passed over.

        Returns:
            The columns and their values, the highest first. For several rows, both have a row for
            each; one that runs out of columns ends in −1, or None among labels, with the value −∞.
        """
        self._require_real("top")
        n, i = check_count("n", n), self._axes[0].find(row)
        if i.ndim > 1:
            raise ValueError(f"top takes one row or a list, not an array of shape {i.shape}")
        check_memory(32.0 * i.size * min(n, self.shape[1]), f"{i.size:,} lists of {n:,}")
        warn_of_unknown(self._axes, i, np.zeros(0, int))
        seen = None if exclude is None else self._coded(exclude).numbers
        excluded = excluded_cells(self._axes, seen, row, i, self._posterior.scores_only)
        columns, values = ranking.top(self._posterior, i.ravel(), n, excluded)
        if not i.ndim:
            columns, values = columns[columns >= 0], values[columns >= 0]
        return self._named(columns), values

    def similar(self, column: Any, n: int = 10) -> tuple[NDArray[Any], Vector]:
        """Find the columns that resemble one.

        Args:
            column: One of the model's columns.
            n: How many others, at most.

        Returns:
            The columns and their correlations with it under the model, the highest first.
        """
        n, j = check_count("n", n), self._axes[1].find(column)
        if j.ndim or j < 0:
            raise ValueError(f"similar takes one of the model's columns, not {column!r}")
        values = self._posterior.similarities(int(j))
        order = np.argsort(-values, kind="stable")
        best = order[order != j][:n]
        return self._named(best), values[best]

    def _named(self, columns: Indices) -> NDArray[Any]:
        if (labels := self.column_labels) is None:
            return columns
        return (
            np.append(labels.astype(object), [None])[columns]
            if (columns < 0).any()
            else labels[columns]
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, which `load` reads in this and every later release.

        Args:
            path: It is used as given. After an error or Ctrl-C it holds what it held before.

        Raises:
            ValueError: If a label is of a type that the file cannot hold.
        """
        file.write(path, vars(self))

    def __getstate__(self) -> dict[str, Any]:
        # The model file's content names none of our classes, so every later release can read it.
        header, arrays = file.packed(vars(self))
        return {"header": header, "arrays": arrays}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(file.unpickled(state))

    @property
    def _parts(self) -> list[str]:
        count = len(self._posterior.outliers.rows)
        return self._posterior.parts + [counted(count, "outlier")] * bool(count)

    def __repr__(self) -> str:
        m, n = self.shape
        parts = [f"rank {self.rank}" + " with offsets" * self.offsets]
        parts += ["standardized columns"] if self.standardized else []
        parts += [f"noise {self.noise:.3g}"]
        parts += self._parts
        outcome = "converged" if self.converged else "NOT converged"
        if self.iterations:  # a model made from a point knows nothing of the run
            outcome += f" after {counted(self.iterations, 'iteration')}"
        return (
            f"<Completion: {m:,} × {n:,} by {self.method}, {', '.join(parts)}; "
            f"{outcome} ({self.stop_reason})>"
        )


def load(path: str | os.PathLike[str]) -> Completion:
    """Read a model that `Completion.save` wrote, in this release or an earlier one.

    The file holds no pickle, so loading it runs none of its contents.

    Args:
        path: The file, or a checkpoint.

    Raises:
        ValueError: If the file is damaged, is no model, or needs a newer release.

    Example:
        >>> mc.complete([[1, 2], [2, 4], [3, 6]]).save("model.npz")
        >>> mc.load("model.npz").shape
        (3, 2)
    """
    return Completion(**file.read(path))


def root_mean_square(sampling: Sampling, factors: Factors) -> float:
    """The weighted RMS of left rightᵀ − A, safe from overflow in any units."""
    size = max(sampling.extremes()[0], float(np.abs(factors[1]).max(initial=0.0))) or 1.0
    squares = sampling.scaled(1 / size).squared_norm((factors[0], factors[1] / size))
    return size * float(np.sqrt(squares / sampling.total_weight))
