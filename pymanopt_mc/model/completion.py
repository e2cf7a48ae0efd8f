"""The completed matrix, as a user meets it."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.errors import DataWarning, check_count, check_memory, counted, warn
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import factored_svd
from pymanopt_mc.model import file
from pymanopt_mc.model.axes import Axis, align, check_wide, warn_of_unknown
from pymanopt_mc.model.contradiction import warn_of_other_rows
from pymanopt_mc.model.fold_in import fold_in
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.optimizers.monitor import History
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.sampling import Observations, Sampling
from pymanopt_mc.sampling.convert import as_observed, possibly_empty
from pymanopt_mc.sampling.frames import is_sparse, same_type
from pymanopt_mc.sampling.labels import Labels, as_labels, same_labels


@dataclass(frozen=True, eq=False, repr=False)
class Completion:
    """A completed matrix, held as thin factors. `complete` and `load` make one.

    Rows and columns go by their labels if the data had labels, and otherwise by position.

    Attributes:
        method: The name of the method that fitted it.
        stop_reason: Why the fit ended.
        history: An array for each number of an `Iterate`, from the starting point on, and
            "validation_rmse" if there were validation entries.
        standardized: Whether each column was fitted in units of its own standard deviation.
        row_labels: The rows' labels, or None.
        column_labels: The columns' labels, or None.
    """

    _posterior: Posterior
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
        return int(self._posterior.rows.mean.shape[1]) - self._posterior.offsets.width

    @property
    def offsets(self) -> bool:
        """Whether the model has offsets."""
        return self._posterior.offsets.columns

    @property
    def noise(self) -> float:
        """The noise's estimated standard deviation; if `standardized`, relative to a column's."""
        posterior = self._posterior
        deviation = np.sqrt(posterior.likelihood.noise(np.array([-1]), np.array([-1]))[0])
        return float(deviation if self.standardized else deviation * posterior.units[-1])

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
        """(left, right): the whole model, offsets and units included, is left @ right.T."""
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
        """Estimate cells. The arguments broadcast; an unknown label counts as an empty line.

        Args:
            rows: One row or an array of them.
            columns: One column or an array of them.
            return_std: Also return the standard deviation of a new observation of each cell.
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
        mean = self._posterior.predict(i, j).reshape(shape)[()]
        return (mean, self._posterior.deviation(i, j).reshape(shape)[()]) if return_std else mean

    def rmse(self, observations: Any) -> float:
        """The root mean squared error on some entries, weighted by their weights."""
        data = as_observed(observations)
        i, j = align(self._axes, data, shorter=True)
        sampling = data._sampling
        if (i < 0).any() or (j < 0).any():
            warn_of_unknown(self._axes, i[sampling.counts[0] > 0], j[sampling.counts[1] > 0])
        return root_mean_square(sampling, self._posterior.factors(i, j))

    def to_dense(self) -> Matrix:
        """The whole matrix, in which observed cells too hold the model's values."""
        m, n = self.shape
        check_memory(8 * m * n, f"a dense matrix of {m:,} × {n:,}")
        left, right = self.factors
        return left @ right.T

    def fill(self, data: Any) -> Any:
        """Return a copy of the data, of the same type, with only the gaps filled."""
        if is_sparse(data) or isinstance(data, Observations):
            m, n = data.shape
            check_memory(48 * m * n, f"filling a matrix of {m:,} × {n:,}")
        known = possibly_empty(data)
        i, j = align(self._axes, known)
        warn_of_unknown(self._axes, i, j)
        warn_of_other_rows(self._posterior, known, i, j)
        left, right = self._posterior.factors(i, j)
        table = left @ right.T
        table[known.rows, known.columns] = known.values
        return same_type(table, data)

    def fold_in(self, data: Any) -> "Completion":
        """Complete new rows over the same columns, without refitting.

        Args:
            data: The new rows' entries, in any form that `as_observations` takes. A row may be
                empty. Entries in columns that the model does not know are left out.
        """
        new = possibly_empty(data)
        columns = self._axes[1].match(new.shape[1], new.column_labels, new._shape_is_inferred)
        if unknown := int(np.count_nonzero(columns < 0)):
            warn(f"left out {counted(unknown, 'column')} that the model does not know", DataWarning)
            new = new._in_columns(columns >= 0)
        posterior = fold_in(self._posterior, new._sampling, columns)
        return replace(self, _posterior=posterior, row_labels=new.row_labels)

    def top(self, row: Any, n: int = 10, *, exclude: Any = None) -> tuple[NDArray[Any], Vector]:
        """Return a row's n best columns and their values, the highest first.

        Args:
            row: The row.
            n: How many columns, at most.
            exclude: Observations; the columns that they hold for this row are passed over.
        """
        n, i = check_count("n", n), self._axes[0].find(row)
        if i.ndim:
            raise ValueError(f"top takes one row, not an array of shape {i.shape}")
        warn_of_unknown(self._axes, i, np.zeros(0, int))
        candidates = np.arange(self.shape[1])
        if exclude is not None:
            check_wide(self._axes, exclude, "exclude")
            seen = self._seen(possibly_empty(exclude), row, int(i))
            candidates = np.delete(candidates, seen[seen >= 0])
        values = self._posterior.predict(np.full(len(candidates), i), candidates)
        best = np.argsort(-values, kind="stable")[:n]
        labels = self.column_labels
        return (candidates[best] if labels is None else labels[candidates[best]]), values[best]

    def _seen(self, data: Observations, row: Any, position: int) -> NDArray[Any]:
        """The model's columns in which the data have an entry for a row; −1 for unknown ones."""
        shorter, at = data._shape_is_inferred, slice(position, position + 1)
        if data.row_labels is None or self.row_labels is None:
            self._axes[0].match(data.shape[0], data.row_labels, shorter)
        elif position < 0 or not same_labels(data.row_labels[at], self.row_labels[at]):
            # This hashes every label, which the data that were fitted do not need.
            position = int(Axis("row", data.shape[0], data.row_labels).find(row))
        if not 0 <= position < data.shape[0]:
            return np.zeros(0, int)
        columns = data.columns[slice(*data._in_order.starts[position : position + 2])]
        return self._axes[1].match(data.shape[1], data.column_labels, shorter)[columns]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one file, atomically; `load` reads it."""
        file.write(path, {name: getattr(self, name) for name in self.__dataclass_fields__})

    def __repr__(self) -> str:
        m, n = self.shape
        parts = [f"rank {self.rank}" + " with offsets" * self.offsets]
        parts += ["standardized columns"] if self.standardized else []
        parts += [f"noise {self.noise:.3g}"]
        outcome = "converged" if self.converged else "NOT converged"
        if self.iterations:  # a model made from a point knows nothing of the run
            outcome += f" after {counted(self.iterations, 'iteration')}"
        return (
            f"<Completion: {m:,} × {n:,} by {self.method}, {', '.join(parts)}; "
            f"{outcome} ({self.stop_reason})>"
        )


def load(path: str | os.PathLike[str]) -> Completion:
    """Read a model that `Completion.save` wrote, in this release or an earlier one."""
    return Completion(**file.read(path))


def root_mean_square(sampling: Sampling, factors: Factors) -> float:
    """The weighted RMS of left rightᵀ − A, safe from overflow in any units."""
    size = max(sampling.extremes()[0], float(np.abs(factors[1]).max(initial=0.0))) or 1.0
    squares = sampling.scaled(1 / size).squared_norm((factors[0], factors[1] / size))
    return size * float(np.sqrt(squares / sampling.total_weight))
