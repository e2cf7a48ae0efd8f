"""Columns that are exact linear functions of others: repeats in other units, and totals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.sampling import Indices

# A residual below this fraction of a column's spread is rounding, even in single precision.
EXACT = 1e-5
# A derived gap is this many times as uncertain as its sources imply, and so follows them.
_FOLLOWS = 1e5
# A cell is determined once the relations leave it this fraction of its variance.
DETERMINED = 1e-8
# The numbers in the largest array of a batch of rows.
_BATCH = 2**18


class Relations(NamedTuple):
    """Each says that coefficients · row + intercept is zero, up to an error of some variance.

    Attributes:
        derived: The column that each one derives, which no other one involves.
    """

    derived: Indices
    coefficients: Matrix
    intercepts: Vector
    variances: Vector

    @classmethod
    def none(cls, n: int) -> "Relations":
        """No relation among n columns."""
        return cls(np.zeros(0, np.intp), np.zeros((0, n)), np.zeros(0), np.zeros(0))

    @property
    def tied(self) -> NDArray[np.bool_]:
        """Whether each column is part of one."""
        return np.asarray(self.coefficients.any(axis=0))

    def _groups(self) -> Iterator[NDArray[np.bool_]]:
        """The sets of relations that share no column with the others."""
        uses, left = self.coefficients != 0, np.ones(len(self.derived), bool)
        while left.any():
            group, size = np.arange(len(left)) == left.argmax(), 0
            while size < (size := int(group.sum())):
                group = uses[:, uses[group].any(axis=0)].any(axis=1)
            left &= ~group
            yield group

    def conditioned(self, table: Matrix, std: Matrix) -> tuple[Matrix, Matrix]:
        """The means and deviations of independent cells, given the relations.

        Given cells have a deviation of zero, and do not move.
        """
        table, std = table.copy(), std.copy()
        for group in self._groups():
            tied = np.flatnonzero(self.coefficients[group].any(axis=0))
            # In the relations' own units, squares stay within range.
            units = 1 / np.abs(self.coefficients[group][:, tied]).max(axis=0)
            C, own = (
                self.coefficients[group][:, tied] * units,
                tied.searchsorted(self.derived[group]),
            )
            rows = np.flatnonzero(std[:, tied].any(axis=1))
            for part in np.array_split(rows, len(rows) * C.size // _BATCH + 1):
                x, v = table[at := np.ix_(part, tied)] / units, (std[at] / units) ** 2
                gaps, given = v[:, own] > 0, v[:, own] == 0
                v[:, own] = 0.0
                implied = v @ (C * C).T / C[np.arange(len(C)), own] ** 2
                v[:, own] = gaps * np.where(implied > 0, _FOLLOWS * implied, 1.0)
                gains = v[:, :, None] * C.T
                S = C @ gains + (given * self.variances[group])[:, None] * np.eye(len(C))
                # A relation among given cells alone has nothing to move.
                sizes = np.sqrt(np.einsum("irr->ir", S))
                sizes[sizes == 0] = 1.0
                outer = sizes[:, :, None] * sizes[:, None]
                K = gains @ (np.linalg.pinv(S / outer, 1e-12, hermitian=True) / outer)
                table[at] -= np.einsum("icr,ir->ic", K, x @ C.T + self.intercepts[group]) * units
                left = np.sqrt(np.maximum(v - np.vecdot(K, gains), 0.0)) * units
                std[at] = np.maximum(left, 1e-10 * std[at])
        return table, std

    def deduced(self, table: Matrix) -> Matrix:
        """The table with the gaps filled that its given cells determine."""
        gaps, tied = np.isnan(table), self.tied
        units = tied / np.where(tied, np.abs(self.coefficients).max(axis=0, initial=0.0), 1.0)
        exact = self._replace(variances=0 * self.variances)
        values, std = exact.conditioned(np.nan_to_num(table), gaps * units)
        # Rounding must not part a value from its repeats, or it would pass for the column's spread.
        for j in np.flatnonzero(tied):
            levels, counts = np.unique(table[~gaps[:, j], j], return_counts=True)
            if len(levels := levels[counts > 1]):
                nearest = levels[(levels[:-1] + np.diff(levels) / 2).searchsorted(values[:, j])]
                same = np.abs(nearest - values[:, j]) < EXACT * units[j]
                values[same, j] = nearest[same]
        return np.where(gaps & (std < np.sqrt(DETERMINED) * units), values, table)
