"""What carries ScGrass's guarantee: a trimmed start, and a penalty on rows of high leverage.

Ngo and Saad's Section 4 takes both from OptSpace (Keshavan, Montanari and Oh, 2010).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import adj, complement, qr, total_inner
from pymanopt_mc.problems.line import Line
from pymanopt_mc.problems.penalties import Frobenius
from pymanopt_mc.problems.starts import truncated_svd
from pymanopt_mc.sampling import Indices, Sampling

# OptSpace trims a row or column that has more than this many times the mean number of entries.
_OVERREPRESENTED = 2.0
# Its penalty starts at this many times the leverage that the coherence allows.
_SLACK = 3.0
# Each round of clipping shrinks a spike about as much as the last, so few are needed.
_MOST_CLIPS = 50


def trimmed_svd(sampling: Sampling, rank: int, rng: np.random.Generator) -> Factors:
    """The truncated SVD of the entries, with zeros in the gaps and in overrepresented rows."""
    kept = [counts <= _OVERREPRESENTED * counts.mean() for counts in sampling.counts]
    return truncated_svd(sampling.transformed(partial(_trimmed, *kept)), rank, rng)


def _trimmed(rows: Any, columns: Any, i: Indices, j: Indices, a: Vector, w: Any) -> Any:
    return a * (rows[i] & columns[j]), w


@dataclass(frozen=True)
class Incoherence(Frobenius):
    """Adds ρ Σ G₁(‖u_i‖² / C) over the rows of both orthonormal bases, with C = 3 μ₀ k / m.

    G₁(x) is 0 up to x = 1, and exp((x − 1)²) − 1 beyond. It depends on the two subspaces alone.
    """

    rho: float
    coherence: float

    def _limit(self, basis: Matrix) -> float:
        return _SLACK * self.coherence * int(basis.shape[1]) / len(basis)

    def clipped(self, factor: Matrix) -> Matrix:
        """A nearby orthonormal basis at which the penalty is zero."""
        U = qr(factor)[0]
        for _ in range(_MOST_CLIPS):
            if (x := _leverages(U) / self._limit(U)).max() <= 1:
                break
            U = qr(U / np.sqrt(np.maximum(_SLACK * x, 1.0))[:, None])[0]
        return U

    def _side(self, factor: Matrix) -> tuple[float, Matrix, Any]:
        """One factor's penalty, its gradient, and a function from a step to its curvature."""
        U, R = qr(factor)
        limit, inverse = self._limit(U), np.asarray(np.linalg.pinv(R))
        excess = np.maximum(_leverages(U) / limit - 1, 0.0)
        # A trial step that overflows just gives a cost that is not finite.
        with np.errstate(over="ignore", invalid="ignore"):
            growth = self.rho * np.exp(excess**2)
            slopes, bends = 2 * excess * growth, (2 + 4 * excess**2) * growth * (excess > 0)
            gradient = complement(U, 2 / limit * slopes[:, None] * U) @ adj(inverse)

        def curvature(step: Matrix) -> float:
            changes = 2 / limit * np.vecdot(U, complement(U, step @ inverse)).real
            return float(bends @ changes**2)

        return float(np.sum(growth - self.rho)), gradient, curvature

    def evaluate(self, factors: Factors) -> tuple[float, Factors]:
        value, (G_left, G_right) = super().evaluate(factors)
        left, right = map(self._side, factors)
        return value + left[0] + right[0], (G_left + left[1], G_right + right[1])

    def line_gram(self, line: Line) -> Matrix:
        """With the exact slope and the Gauss-Newton curvature. Armijo's rule guards the step."""
        gram = super().line_gram(line)
        for factor, step in (line.lefts[0], line.lefts[1]), (line.right, line.step):
            _, gradient, curvature = self._side(factor)
            gram[[0, 1], [1, 0]] += total_inner([gradient], [step])
            gram[1, 1] += curvature(step)
        return gram

    def gradient_change(self, factors: Factors, velocity: Factors) -> Factors:
        raise NotImplementedError("the penalty on coherence has no Hessian")


def _leverages(U: Matrix) -> Vector:
    return np.asarray(np.vecdot(U, U).real)
