"""RTRMC's cost, in which least squares eliminate the right factor.

The paper's h(U, W), eq. (3.17), is a ridge problem in disguise. With ĉ = C² − λ² and
x̂ = C² x / ĉ, it is ½ Σ ĉ (UW − x̂)² + ½ λ² ‖W‖² plus a constant, and the paper's R_U, eq. (3.34),
is that problem's weighted residual. Here W is stored transposed, as the right factor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import EPSILON, adj, complement, factored_svd, gram_spectrum
from pymanopt_mc.problems.least_squares import normal_solver
from pymanopt_mc.problems.line import Line
from pymanopt_mc.problems.losses import Loss, Squares
from pymanopt_mc.problems.objective import Objective
from pymanopt_mc.problems.parametrizations import Lift, Parametrization
from pymanopt_mc.problems.penalties import Frobenius
from pymanopt_mc.sampling import Indices, Residual, Sampling, Side
from pymanopt_mc.sampling.measurements import is_measured


def eliminated_objective(manifold: Any, sampling: Sampling, lam: float) -> Objective:
    """f(U) = min over W of ½ Σ_Ω C² (UW − X)² + ½ λ² Σ_(not Ω) (UW)², eq. (3.15)."""
    ridge, discounted, constant = lam**2, sampling, 0.0
    if ridge and is_measured(sampling):
        raise ValueError(
            "regularization is RTRMC's λ, a penalty on the unobserved cells, and Measurements have "
            "none; leave it at 0, or use a manifold of fixed rank"
        )
    if ridge >= (least := sampling.extremes()[1]):
        raise ValueError(
            f"regularization is RTRMC's λ, which must stay below every confidence (the root "
            f"of a weight); it is {lam:g}, and the least confidence is {np.sqrt(least):g}"
        )
    if ridge:
        discounted = sampling.transformed(partial(_discount, ridge))
        # ½ Σ (C² x² − ĉ x̂²), without the cancellation.
        constant = -ridge * discounted.transformed(partial(_inverse_weight, ridge)).norm ** 2 / 2
    loss = _ConfidenceLoss(discounted, sampling, ridge, constant)
    return Objective(Eliminated(manifold, discounted, ridge), loss)


def _discount(
    ridge: float, rows: Indices, columns: Indices, values: Vector, weights: Vector | None
) -> tuple[Vector, Vector]:
    w = np.ones(len(values)) if weights is None else weights
    return values * (w / (w - ridge)), w - ridge


def _inverse_weight(
    ridge: float, rows: Indices, columns: Indices, values: Vector, weights: Vector | None
) -> tuple[Vector, Vector]:
    assert weights is not None
    return values, weights / (weights + ridge)


@dataclass(frozen=True)
class Eliminated(Parametrization):
    """U ↦ (U, W_U), where W_U solves a ridge regression on the sampling's entries."""

    manifold: Any
    sampling: Sampling
    ridge: float

    def at(self, point: Matrix) -> "Elimination":
        return Elimination(self.sampling, self.ridge, point)

    def nearest(self, factors: Factors) -> Matrix:
        return factored_svd(*factors)[0]


@dataclass(frozen=True, eq=False)
class Elimination(Lift):
    """W_U and its derivative. The cost's gradient in W is zero, so only that in U is used."""

    sampling: Sampling
    ridge: float
    U: Matrix

    @cached_property
    def solve(self) -> Callable[[Matrix], Matrix]:
        """A⁻¹, eq. (3.56). On entries, A has one k × k block for each column."""
        return normal_solver(self.sampling, self.U, 1, self.ridge)

    @cached_property
    def factors(self) -> Factors:
        """U and W_U, eq. (3.58)."""
        return self.U, self.solve(-Residual(self.sampling, None).transposed_times(self.U))

    def velocity(self, tangent_vector: Matrix) -> Factors:
        """H and W_(U,H), eq. (3.62). The line's cost bounds f, and agrees with it up to t³."""
        # W's gradient stays zero, so its change with W must cancel its change with U.
        (with_U,) = self.sampling.gradient_change(self.factors, (-tangent_vector, None), (1,))
        return tangent_vector, self.solve(with_U)

    def gradient(self, gradient: Sequence[Matrix]) -> Matrix:
        """Eq. (3.40)."""
        return complement(self.U, gradient[0])

    def hessian(
        self, gradient: Sequence[Matrix], change: Sequence[Matrix], tangent_vector: Matrix
    ) -> Matrix:
        """Eq. (3.45)."""
        return complement(self.U, change[0])

    @cached_property
    def spectrum(self) -> tuple[Vector, Matrix]:
        """The eigenvalues and eigenvectors of W Wᵀ."""
        return gram_spectrum(self.factors[1].conj())

    def precondition(self, tangent_vector: Matrix) -> Matrix:
        """H ↦ H (WWᵀ / ‖WWᵀ‖)⁻¹. At unit norm it leaves the paper's trust radii valid."""
        values, Q = self.spectrum
        scaled: Matrix = tangent_vector @ Q @ adj(Q * (values[0] / values))
        return scaled


@dataclass(frozen=True)
class _ConfidenceLoss(Loss):
    """h(U, W) for W = W_U. The sampling holds x̂ and ĉ, and `observed` holds x and C²."""

    sampling: Sampling
    observed: Sampling
    ridge: float
    constant: float

    def at(self, factors: Factors) -> Squares:
        return _ConfidenceSquares(_RowResidual(self.sampling, factors), factors, self)


class _RowResidual(Residual):
    """R_U. It spares the pass by columns, since W's gradient is zero."""

    @cached_property
    def by_rows(self) -> Side:
        assert self.factors is not None
        return self.sampling.multiply(self.factors, (self.factors[1], None))[0]


@dataclass(frozen=True, eq=False)
class _ConfidenceSquares(Squares):
    loss: _ConfidenceLoss

    @cached_property
    def _gram(self) -> Matrix:
        """λ² WWᵀ."""
        W = self.factors[1]
        return self.loss.ridge * (W.T @ W.conj())

    @property
    def value(self) -> float:
        # With every cell observed the terms cancel, and rounding must not leave less than zero.
        constant = self.loss.constant
        return max(
            super().value + float(self._gram.trace().real) / 2 + constant, -EPSILON * constant
        )

    @cached_property
    def gradient(self) -> Sequence[Matrix]:
        return [self.residual.by_rows.product + self.factors[0] @ self._gram]

    def gradient_change(self, velocity: Factors) -> Sequence[Matrix]:
        """Up to terms in the span of U, which the Hessian's projection removes."""
        (sampled,) = self.loss.sampling.gradient_change(self.factors, velocity, (0,))
        return [sampled + velocity[0] @ self._gram]

    def line_gram(self, line: Line) -> Matrix:
        return super().line_gram(line) + Frobenius(self.loss.ridge).line_gram(line)

    @property
    def relative_residual(self) -> float:
        """R_U is the entries' own residual only if λ is zero."""
        if not self.loss.ridge:
            return super().relative_residual
        observed = self.loss.observed
        return float(np.sqrt(observed.squared_norm(self.factors))) / (observed.norm or 1.0)
