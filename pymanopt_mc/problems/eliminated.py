"""RTRMC's cost, in which least squares eliminate the right factor.

The paper's h(U, W), eq. (3.17), is a ridge problem in disguise. With ĉ = C² − λ² and
x̂ = C² x / ĉ, it is ½ Σ ĉ (UW − x̂)² + ½ λ² ‖W‖² plus a constant, and the paper's R_U, eq. (3.34),
is that problem's weighted residual. Here W is stored transposed, as the right factor.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.sampling.blocks import diagonals, factorize
from pymanopt_mc.linalg.dense import EPSILON, complement, implicit_qr
from pymanopt_mc.linalg.thin import product
from pymanopt_mc.problems.evaluation import Fit
from pymanopt_mc.sampling import Residual, Sampling
from pymanopt_mc.sampling.seam import Indices, Side

# The preconditioner squares W's singular values, so it cannot resolve any below this share.
_LEAST_RATIO = np.sqrt(EPSILON)


def _discount(
    ridge: float, rows: Indices, columns: Indices, values: Vector, weights: Vector | None
) -> tuple[Vector, Vector]:
    w = np.ones(len(values)) if weights is None else weights
    return values * (w / (w - ridge)), w - ridge


class _RowResidual(Residual):
    """Spares the pass by columns, since W's gradient is zero."""

    @cached_property
    def by_rows(self) -> Side:
        assert self.factors is not None
        return self.sampling.multiply(self.factors, (self.factors[1], None))[0]


@dataclass(eq=False, repr=False)
class EliminatedFit(Fit):
    """f(U) = min over W of ½ Σ_Ω C² (UW − X)² + ½ λ² Σ_(not Ω) (UW)², eq. (3.15)."""

    constant: float = 0.0
    preconditioned: bool = True
    # The entries themselves, where λ makes `sampling` hold x̂ and ĉ in their place.
    observed: Sampling | None = None

    @classmethod
    def of(
        cls,
        manifold: Any,
        sampling: Sampling,
        point: Any,
        lam: float,
        preconditioned: bool = True,
    ) -> "EliminatedFit":
        """The cost with confidence λ that an unobserved entry is zero."""
        ridge = lam**2
        if ridge >= (least := sampling.extremes()[1]):
            raise ValueError(
                f"regularization is RTRMC's λ, which must stay below every confidence (the root "
                f"of a weight); it is {lam:g}, and the least confidence is {np.sqrt(least):g}"
            )
        if not ridge:
            return cls(manifold, sampling, point, preconditioned=preconditioned)
        discounted = sampling.transformed(partial(_discount, ridge))
        # ½ Σ (C² x² − ĉ x̂²), without the cancellation.
        constant = -ridge * discounted.transformed(partial(_inverse_share, ridge)).norm ** 2 / 2
        return cls(manifold, discounted, point, ridge, constant, preconditioned, sampling)

    @cached_property
    def blocks(self) -> Any:
        """The factors of A, eq. (3.56): one k × k block for each column."""
        blocks, k = self.sampling.gram_blocks(self.point, 1), self.point.shape[1]
        traces = diagonals(blocks, k).sum(axis=1, keepdims=True)
        # Where λ is lost in rounding, this picks about the shortest W of a column that is too thin.
        return factorize(blocks, np.maximum(self.ridge, np.full(k, EPSILON) * traces))

    @cached_property
    def factors(self) -> Factors:
        """U and W_U, eq. (3.58)."""
        U = self.point
        return U, self.blocks.solve(-Residual(self.sampling, None).transposed_times(U))

    @cached_property
    def residual(self) -> Residual:
        """R_U."""
        return _RowResidual(self.sampling, self.factors)

    @cached_property
    def cost(self) -> float:
        # With every cell observed the two terms cancel, and rounding must not leave less than zero.
        return max(super().cost + self.constant, -EPSILON * self.constant)

    @cached_property
    def relative_residual(self) -> float:
        """The residual's norm over the data's; R_U is that residual only if λ is zero."""
        if self.observed is None:
            return super().relative_residual
        squares = self.observed.squared_norm(self.factors)
        return float(np.sqrt(squares)) / (self.observed.norm or 1.0)

    @cached_property
    def gradient(self) -> Matrix:
        """Eq. (3.40)."""
        return complement(self.point, self.residual.by_rows.product)

    def right_change(self, H: Matrix) -> Matrix:
        """W_(U,H), the derivative of W_U along H, eq. (3.62)."""
        # W's gradient stays zero, so its change with W must cancel its change with U.
        (with_U,) = self.sampling.gradient_change(self.factors, (-H, None), (1,))
        change: Matrix = self.blocks.solve(with_U)
        return change

    def hessian(self, tangent_vector: Matrix) -> Matrix:
        """Eq. (3.45)."""
        U, H = self.point, tangent_vector
        (sampled,) = self.sampling.gradient_change(self.factors, self.velocity(H), (0,))
        return complement(U, product(H, self.ridge * self.grams[1], sampled))

    def model_hessian(self, tangent_vector: Matrix) -> Matrix:
        """RTRMC 1's stand-in for the Hessian: the identity, in the preconditioner's metric."""
        if not self.preconditioned:
            return tangent_vector
        values, Q = self.spectrum
        return product(product(tangent_vector, Q), (Q * (self.sampling.density * values)).T)

    def velocity(self, direction: Matrix) -> Factors:
        """W moves to first order, so the line's cost bounds f and agrees with it up to t³."""
        return direction, self.right_change(direction)

    def _bend(self, direction: Matrix) -> list[Matrix]:
        return []

    @cached_property
    def spectrum(self) -> tuple[Vector, Matrix]:
        """The eigenvalues and eigenvectors of W Wᵀ."""
        _, s, Qt = np.linalg.svd(implicit_qr(self.factors[1])[2])
        return np.maximum(s, _LEAST_RATIO * (s[0] or 1.0)) ** 2, Qt.T

    def precondition(self, tangent_vector: Matrix) -> Matrix:
        """H ↦ H (WWᵀ / ‖WWᵀ‖)⁻¹. At unit norm it leaves the paper's trust radii valid."""
        if not self.preconditioned:
            return tangent_vector
        values, Q = self.spectrum
        return product(product(tangent_vector, Q), (Q * (values[0] / values)).T)


def _inverse_share(
    ridge: float, rows: Indices, columns: Indices, values: Vector, weights: Vector | None
) -> tuple[Vector, Vector]:
    assert weights is not None
    return values, weights / (weights + ridge)
