"""The matrices for which the points of Pymanopt's `FixedRankEmbedded` and `PSDFixedRank` stand."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import EPSILON, ThinQR, gram_spectrum
from pymanopt_mc.manifolds.foreign import as_point, as_tangent
from pymanopt_mc.manifolds.submanifold import FixedRankSubmanifold
from pymanopt_mc.problems.parametrizations import Direct, Lift, Parametrization
from pymanopt_mc.problems.starts import some_entries
from pymanopt_mc.sampling import Observations, Sampling
from pymanopt_mc.sampling.measurements import is_measured

# A start gains nothing from more than so many entries for each number of a factor.
_ENOUGH_OVERSAMPLING = 100


@dataclass(frozen=True)
class StockEmbedded(Parametrization):
    """(u, s, vt) ↦ u diag(s) vt, through `FixedRankSubmanifold`, which has the same tangents.

    Pymanopt's own formulas divide by σ_i² − σ_j², and have no Hessian.
    """

    manifold: Any

    @property
    def has_line(self) -> bool:
        return False

    def at(self, point: Any) -> Lift:
        u, s, vt = point
        twin = Direct(FixedRankSubmanifold(len(u), len(vt.T), len(s)))
        return _EmbeddedLift(self.manifold, point, twin.at((u, np.diag(s), vt.T)))

    def nearest(self, factors: Factors) -> Any:
        left, right = factors
        twin = FixedRankSubmanifold(len(left), len(right), left.shape[1])
        U, S, V = twin.from_factors(left, right)
        return as_point(self.manifold, (U, np.diag(S).copy(), V.T))


@dataclass(frozen=True, eq=False)
class _EmbeddedLift(Lift):
    manifold: Any
    point: Any
    twin: Lift

    @property
    def factors(self) -> Factors:
        return self.twin.factors

    def velocity(self, tangent_vector: Any) -> Factors:
        return self.twin.velocity(tangent_vector)

    def gradient(self, gradient: Sequence[Matrix]) -> Any:
        return as_tangent(self.manifold, self.point, self.twin.gradient(gradient))

    def hessian(
        self, gradient: Sequence[Matrix], change: Sequence[Matrix], tangent_vector: Any
    ) -> Any:
        hessian = self.twin.hessian(gradient, change, tangent_vector)
        return as_tangent(self.manifold, self.point, hessian)


def mirrored(sampling: Sampling, rank: int) -> Sampling:
    """Entries of a symmetric matrix with their mirror images, which a spectral start needs."""
    if is_measured(sampling):
        return sampling
    i, j, a, w = some_entries(sampling, _ENOUGH_OVERSAMPLING * rank * sampling.shape[0])
    both = np.concatenate([i, j]), np.concatenate([j, i]), np.tile(a, 2)
    weights = None if w is None else np.tile(w, 2)
    return Observations(*both, sampling.shape, weights=weights, duplicates="last")._sampling


@dataclass(frozen=True)
class StockPSD(Parametrization):
    """Y ↦ Y Yᵀ."""

    manifold: Any

    is_free = False

    def at(self, point: Matrix) -> Lift:
        return _PSDLift(self.manifold, point)

    def nearest(self, factors: Factors) -> Matrix:
        """The leading eigenvectors of the symmetric part, none with a length of zero."""
        k, both = factors[0].shape[1], ThinQR(np.hstack(factors))
        C = both.R[:, :k] @ both.R[:, k:].T
        values, Q = np.linalg.eigh((C + C.T) / 2)
        least = EPSILON * (np.abs(values).max() or 1.0)
        return both.q_times(Q[:, -k:] * np.sqrt(np.maximum(values[-k:], least)))


@dataclass(frozen=True, eq=False)
class _PSDLift(Lift):
    manifold: Any
    Y: Matrix

    @property
    def factors(self) -> Factors:
        return self.Y, self.Y

    def velocity(self, tangent_vector: Matrix) -> Factors:
        return tangent_vector, tangent_vector

    def gradient(self, gradient: Sequence[Matrix]) -> Any:
        return self.manifold.euclidean_to_riemannian_gradient(self.Y, gradient[0] + gradient[1])

    def hessian(
        self, gradient: Sequence[Matrix], change: Sequence[Matrix], tangent_vector: Matrix
    ) -> Any:
        return self.manifold.euclidean_to_riemannian_hessian(
            self.Y, gradient[0] + gradient[1], change[0] + change[1], tangent_vector
        )

    @cached_property
    def _scaling(self) -> Matrix:
        values, Q = gram_spectrum(self.Y)
        scaling: Matrix = (Q * (values[0] / values)) @ Q.T
        return scaling

    def precondition(self, tangent_vector: Matrix) -> Any:
        """Divide by YᵀY: the flat metric is slow on a kernel's decaying spectrum."""
        return self.manifold.projection(self.Y, tangent_vector @ self._scaling)
