"""The parts of a cost that do not come from the entries."""

from dataclasses import dataclass

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.linalg.dense import adj, factored_svd, invertible
from pymanopt_mc.problems.line import Line


def _gram(A: Matrix, B: Matrix) -> Matrix:
    return A.T @ B.conj()


def _pairing(lefts: Matrix, rights: Matrix) -> float:
    """⟨L₁R₁ᵀ, L₂R₂ᵀ⟩, from the `_gram` of the left factors and that of the right ones."""
    return float(np.sum(lefts * rights).real)


@dataclass(frozen=True)
class Frobenius:
    """½ ρ ‖X‖², over all cells, from the factors' Gram matrices. Subclasses add terms."""

    weight: float

    def evaluate(self, factors: Factors) -> tuple[float, Factors]:
        """The value, and the gradient in (left, right)."""
        (left, right), rho = factors, self.weight
        A, B = _gram(left, left), _gram(right, right)
        return rho * _pairing(A, B) / 2, (left @ (rho * B), right @ (rho * A))

    def gradient_change(self, factors: Factors, velocity: Factors) -> Factors:
        """The derivative of that gradient."""

        def change(own: int) -> Matrix:
            other, rho = factors[1 - own], self.weight
            C = rho * _gram(other, velocity[1 - own])
            return velocity[own] @ (rho * _gram(other, other)) + factors[own] @ (C + adj(C))

        return change(0), change(1)

    def line_gram(self, line: Line) -> Matrix:
        """M such that the penalty along the line is ½ Σ M[p, q] t^(p+q), up to a constant."""
        count = len(line.lefts)
        L, R = ([[_gram(a, b) for b in side] for a in side] for side in (line.lefts, line[1:]))
        gram = np.zeros((count + 1, count + 1))
        for p, p_, q, q_ in np.ndindex(count, count, 2, 2):
            gram[p + q, p_ + q_] += _pairing(L[p][p_], R[q][q_])
        return self.weight * gram


@dataclass(frozen=True)
class Barrier(Frobenius):
    """Adds μ² ‖X⁺‖², which keeps the rank from dropping: Vandereycken's Section 4.

    As in the paper, the step is sought without that term, and only then judged with it.
    """

    mu: float

    def evaluate(self, factors: Factors) -> tuple[float, Factors]:
        value, (G_left, G_right) = super().evaluate(factors)
        (left, right), (U, s, V) = factors, factored_svd(*factors)
        s = invertible(s)
        slopes = -2 * self.mu**2 / s**3
        gradient = G_left + U * slopes @ _gram(V, right), G_right + V * slopes @ _gram(U, left)
        return value + self.mu**2 * float(np.sum(s**-2)), gradient

    def gradient_change(self, factors: Factors, velocity: Factors) -> Factors:
        raise NotImplementedError("the barrier has no Hessian")


def frobenius(weight: float) -> Frobenius | None:
    """½ weight ‖X‖², or no penalty at all for a weight of zero."""
    return Frobenius(weight) if weight else None
