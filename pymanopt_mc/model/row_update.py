"""The posterior of one factor's rows given the other factor, for fitting and for `fold_in`."""

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.factor import Prior
from pymanopt_mc.sampling import blocks

# Rounding can make a Gram block indefinite by up to about this share of its diagonal.
_ROUNDING = 1e-13


def block_solver(gram: Matrix, ridge: Matrix | Vector) -> blocks.Solver:
    """Factorize gram + diag(ridge), in which the ridge may be too small to outweigh rounding."""
    if gram.shape[1] > ridge.shape[-1]:
        ridge = np.maximum(ridge, _ROUNDING * blocks.diagonals(gram, ridge.shape[-1]))
    return blocks.factorize(gram, ridge)


class RowUpdate:
    """Row g minimises Σ_j w (g · h_j − a_j)² + gᵀ D g + σ² Σ_c (g_c − μ_c)² / τ_c.

    Args:
        gram: Σ_j w h_j h_jᵀ for each row, whole or only its diagonal.
        uncertainty: D = Σ_j w C_j for each row, over the covariances C_j of the h_j that it meets.
        prior: μ and τ.
        noise: σ².
    """

    def __init__(self, gram: Matrix, uncertainty: Matrix, prior: Prior, noise: float) -> None:
        k, ridge = len(prior.variance), prior.ridge(noise)
        self.uncertainty, self.prior, self.noise = uncertainty, prior, noise
        self._ridge = ridge * prior.free
        if gram.shape == uncertainty.shape:
            self._solver = block_solver(gram + uncertainty, ridge)
        else:
            self._solver = block_solver(gram, ridge + blocks.diagonals(uncertainty, k))

    def penalty(self, rows: Matrix) -> tuple[float, Matrix]:
        """The last two terms summed over all rows, and half their gradient."""
        distance = rows - self.prior.mean
        first, second = blocks.apply(self.uncertainty, rows), self._ridge * distance
        value = float(np.vdot(first, rows) + np.vdot(second, distance))
        first += second
        return value, first

    def hessian(self, step: Matrix) -> Matrix:
        """The change of the penalty's half gradient along a step."""
        change = blocks.apply(self.uncertainty, step)
        change += self._ridge * step
        return change

    def along(self, rows: Matrix, step: Matrix) -> Vector:
        """Half the penalty's first and second derivatives along a step."""
        first, second = blocks.apply(self.uncertainty, step), self._ridge * step
        slope = np.vdot(first, rows) + np.vdot(second, rows - self.prior.mean)
        return np.array([slope, np.vdot(first, step) + np.vdot(second, step)])

    def solve(self, gradient: Matrix) -> Matrix:
        """Each row's Newton step, negated. It is exact if the Gram blocks are whole."""
        return self._solver.solve(gradient) * self.prior.free

    def covariances(self) -> Matrix:
        """Each row's covariance."""
        return self.noise * self._solver.inverse()
