"""The curve of matrices along which a step is sought."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector


class Line(NamedTuple):
    """X(t) = (Σ tᵖ lefts[p]) (right + t step)ᵀ."""

    lefts: Sequence[Matrix]
    right: Matrix
    step: Matrix


def line_polynomial(gram: Matrix) -> Vector:
    """The coefficients, from the constant up, of ½ Σ gram[p, q] t^(p+q)."""
    powers = np.add.outer(*2 * [np.arange(len(gram))])
    return np.bincount(powers.ravel(), gram.ravel()) / 2
