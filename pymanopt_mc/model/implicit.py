"""Clicks and counts: each entry is a 1 with some confidence, and every other cell a weak 0.

This is RTRMC's cost, and that of Hu, Koren and Volinsky (2008). With c the confidence beyond a
zero's, Σ (1 + c)(x − 1)² over entries and Σ x² over the rest is, up to a constant,
Σ c (x − 1 − 1/c)² over entries and Σ x² over all cells.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_mc.errors import check_memory
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.sampling import Indices, RowUpdate, Sampling, Step
from pymanopt_mc.sampling.row_update import Updated


class Implicit(NamedTuple):
    """The cost's settings.

    Attributes:
        confidence: c, for an entry of the typical value.
        ridge: The weight of the factors' squared norms.
        typical: That value. A count of a has c log₂(1 + a / typical).
        weight: The mean weight. An entry's weight over it multiplies 1 + c, down to about 1.
    """

    confidence: float
    ridge: float
    typical: float
    weight: float = 1.0

    def targets(self, sampling: Sampling) -> Sampling:
        """The entries of the sampled term. A count of zero is no click."""
        confidence, _, typical, weight = self

        def change(i: Indices, j: Indices, a: Vector, w: Vector | None) -> tuple[Vector, Vector]:
            c = confidence * np.log2(1 + a / typical)
            if w is not None:
                c = np.maximum((1 + c) * w / weight - 1, c * np.minimum(w / weight, 1))
            return 1 + 1 / np.maximum(c, 1e-100), c * (c > 1e-100)

        return sampling.transformed(change)

    def updated(
        self, targets: Sampling, factors: Factors, axis: int, energies: Vector, steps: int = 0
    ) -> Updated:
        """Update the rows of one factor, exactly or by so many steps of conjugate gradients.

        Over all cells, the other factor must have orthogonal columns with these squared norms.
        """
        other = factors[1 - axis]
        gram = (targets.gram_diagonals if steps else targets.gram_blocks)(other, axis)
        update = RowUpdate(gram, energies + self.ridge, 0 * energies)
        return targets.update_rows(factors, axis, update, Step(iterations=steps))

    def rows(self, sampling: Sampling, H: Matrix, all_columns: Matrix) -> Matrix:
        """New rows, whose entries lie in the columns H of `all_columns`."""
        m, k = sampling.shape[0], H.shape[1]
        check_memory(16.0 * m * k * k, f"folding in {m:,} rows at rank {k}, all at once,")
        energies, Q = np.linalg.eigh(all_columns.T @ all_columns)
        factors = np.zeros((m, k)), H @ Q
        return np.asarray(self.updated(self.targets(sampling), factors, 0, energies).rows @ Q.T)


def clicks_in(sampling: Sampling) -> Factors:
    """The number of entries above zero in each row and in each column."""
    m, n = sampling.shape
    clicked = sampling.transformed(lambda i, j, a, w: (a, 1.0 * (a > 0)))
    rows, columns = clicked.sums(np.ones((n, 1)), np.ones((m, 1)))
    return rows[:, 0], columns[:, 0]


def check_counts(sampling: Sampling) -> None:
    """Refuse negative entries."""
    i, j, a, _ = sampling.select(lambda i, j, a, w: a < 0)
    if len(a):
        raise ValueError(
            f"implicit=True takes clicks or counts, but the entry in row {i[0]}, column {j[0]} is "
            f"{a[0]:g}. Keep only the entries that show a liking"
        )
