"""Clicks and counts: each entry is a 1 with some confidence, and every other cell a weak 0.

This is RTRMC's cost, and that of Hu, Koren and Volinsky (2008). With c the confidence beyond a
zero's, Σ (1 + c)(x − 1)² over entries and Σ x² over the rest is, up to a constant,
Σ c (x − 1 − 1/c)² over entries and Σ x² over all cells.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_mc.errors import check_memory
from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.sampling import Indices, Residual, Sampling, blocks


class Implicit(NamedTuple):
    """The cost's settings.

    Attributes:
        confidence: c, for an entry of the typical value.
        ridge: The weight of the factors' squared norms.
        typical: That value. A count of a has c log₂(1 + a / typical).
    """

    confidence: float
    ridge: float
    typical: float

    def targets(self, sampling: Sampling) -> Sampling:
        """The entries of the sampled term. A count of zero is no click."""
        confidence, typical = self.confidence, self.typical

        def change(i: Indices, j: Indices, a: Vector, w: Vector | None) -> tuple[Vector, Vector]:
            c = confidence * np.log2(1 + a / typical) * (1.0 if w is None else w)
            return 1 + 1 / np.maximum(c, 1e-100), c * (c > 1e-100)

        return sampling.transformed(change)

    def rows(self, sampling: Sampling, H: Matrix, all_columns: Matrix) -> Matrix:
        """New rows, whose entries lie in the columns H of `all_columns`."""
        targets, k = self.targets(sampling), H.shape[1]
        m = sampling.shape[0]
        check_memory(16.0 * m * k * k, f"folding in {m:,} rows at rank {k}, all at once,")
        grams = targets.gram_blocks(H, 0) + (all_columns.T @ all_columns)[np.tril_indices(k)]
        return blocks.factorize(grams, np.full(k, self.ridge)).solve(
            -Residual(targets, None).times(H)
        )


def check_counts(sampling: Sampling) -> None:
    """Refuse negative entries."""
    i, j, a, _ = sampling.select(lambda i, j, a, w: a < 0)
    if len(a):
        raise ValueError(
            f"implicit=True takes clicks or counts, but the entry in row {i[0]}, column {j[0]} is "
            f"{a[0]:g}. Keep only the entries that show a liking"
        )
