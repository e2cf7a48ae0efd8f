"""The update of one factor's rows given the other factor, for every fit that alternates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.linalg.dense import EPSILON
from pymanopt_mc.linalg.tall import for_rows
from pymanopt_mc.sampling import blocks

# From a direction for each row, and whether it is wanted, to its product with the row's Gram block;
# and to the block's quadratic form in it.
GramProduct = Callable[[Matrix, bool], tuple[Matrix, Vector]]


class Step(NamedTuple):
    """How to move the rows.

    Attributes:
        relaxation: ω.
        scale: Multiplies the last two terms of the cost, but not their part in B.
        iterations: Within each row, where B is not inverted.
    """

    relaxation: float = 1.0
    scale: float = 1.0
    iterations: int = 1


class Updated(NamedTuple):
    """New rows; and of the old ones, each one's squared residual, and Σ ∇ᵀ B⁻¹ ∇."""

    rows: Matrix
    squares: Vector
    decrement: float


class RowUpdate:
    """Row g minimises Σ_j w (g · h_j − a_j)² + gᵀ D g + Σ_c ridge_c (g_c − mean_c)².

    The step is g − ω B⁻¹ ∇, where B is half that cost's Hessian. The gradient alone fixes the
    solution, so B may be from an earlier H. If only its diagonal is given, conjugate gradients
    within each row take the place of B⁻¹.

    Args:
        gram: Σ_j w h_j h_jᵀ for each row, whole or only its diagonal. It is overwritten.
        ridge: A number for each component.
        mean: One row for all, or a row for each.
        uncertainty: D for each row, whole or diagonal, if there is such a term.
        compiled: Whether the kernels are in use anyway.
    """

    def __init__(
        self,
        gram: Matrix,
        ridge: Vector,
        mean: Matrix | Vector,
        uncertainty: Matrix | None = None,
        compiled: bool = False,
    ) -> None:
        k = len(ridge)
        self.is_exact = k <= 1 or gram.shape[1] > k
        self.uncertainty = np.zeros((len(gram), k)) if uncertainty is None else uncertainty
        self._ridge, self._mean = ridge, np.broadcast_to(mean, (len(gram), k))
        if self.uncertainty.shape == gram.shape:
            for_rows(gram.shape, lambda at: np.add(gram[at], self.uncertainty[at], out=gram[at]))
        elif uncertainty is not None:
            ridge = ridge + blocks.diagonals(uncertainty, k)
        self._solver = blocks.factorize(gram, ridge, compiled, blocks.ROUNDING)

    def penalty(self, rows: Matrix, at: slice = slice(None)) -> Matrix:
        """Half the gradient of the last two terms, for these rows."""
        gradient = blocks.apply(self.uncertainty[at], rows)
        gradient += self._ridge * (rows - self._mean[at])
        return gradient

    def hessian(self, step: Matrix, at: slice = slice(None)) -> Matrix:
        """The change of `penalty` along a step."""
        change = blocks.apply(self.uncertainty[at], step)
        change += self._ridge * step
        return change

    def solve(self, gradient: Matrix) -> Matrix:
        """B⁻¹ times each row."""
        return self._solver.solve(gradient)

    def inverse(self) -> Matrix:
        """B⁻¹ for each row."""
        return self._solver.inverse()

    def moved(
        self, rows: Matrix, gradient: Matrix, times: GramProduct, step: Step
    ) -> tuple[Matrix, float]:
        """The rows after a step, and Σ ∇ᵀ B⁻¹ ∇.

        Args:
            rows: Before it.
            gradient: Half that of the cost's first term. It is overwritten.
            times: Multiplies by the Gram blocks, in a pass over the entries.
            step: How to move.
        """
        if not self.is_exact:
            return self._descended(rows, gradient, times, step)
        relaxation, scale, _ = step
        if compiled := getattr(self._solver, "step", None):
            penalty = self.uncertainty, self._ridge, self._mean, scale
            return compiled(rows, gradient, *penalty, relaxation)  # type: ignore[no-any-return]
        gradient += scale * self.penalty(rows)
        newton = self.solve(gradient)
        return rows - relaxation * newton, float(np.vdot(gradient, newton))

    def _descended(
        self, rows: Matrix, gradient: Matrix, times: GramProduct, step: Step
    ) -> tuple[Matrix, float]:
        """Conjugate gradients on all rows at once, each with step sizes of its own."""
        inverse, new, direction = self.inverse(), np.empty(rows.shape), np.empty(rows.shape)
        sizes, (relaxation, scale, iterations) = np.empty(len(rows)), step

        def begin(at: slice) -> None:
            gradient[at] += scale * self.penalty(rows[at], at)
            sizes[at] = np.vecdot(
                np.multiply(inverse[at], gradient[at], direction[at]), gradient[at]
            )

        def advance(at: slice) -> None:
            p, change = direction[at], scale * self.hessian(direction[at], at)
            alpha = _ratio(sizes[at], curvature[at] + np.vecdot(p, change))
            np.subtract((new if iteration else rows)[at], relaxation * alpha * p, new[at])
            if goes_on:
                change += product[at]
                gradient[at] -= alpha * change
                steepest = inverse[at] * gradient[at]
                size = np.vecdot(steepest, gradient[at])
                p *= _ratio(size, sizes[at])
                p += steepest
                sizes[at] = size

        for_rows(rows.shape, begin)
        decrement = float(sizes.sum())
        for iteration in range(iterations):
            goes_on = iteration + 1 < iterations
            product, curvature = times(direction, goes_on)
            for_rows(rows.shape, advance)
        return new, decrement


class NonnegativeUpdate(RowUpdate):
    """Coordinate descent on that cost over g ≥ 0, with whole blocks, no D and a mean of zero."""

    def __init__(self, gram: Matrix, ridge: Vector) -> None:
        self._gram, self._ridge = gram, ridge

    def moved(
        self, rows: Matrix, gradient: Matrix, times: GramProduct, step: Step
    ) -> tuple[Matrix, float]:
        new, k = np.empty(rows.shape), len(self._ridge)

        def descend(at: slice) -> float:
            # With the rows as the last axis, each coordinate's numbers are adjacent.
            B = np.ascontiguousarray((blocks.unpack(self._gram[at], k) + np.diag(self._ridge)).T)
            g, slope = rows[at].T.copy(), (gradient[at] + self._ridge * rows[at]).T.copy()
            first = slope.copy()
            for _ in range(step.iterations):
                before = g.copy()
                for c in range(k):
                    change = np.maximum(-slope[c] / B[c, c], -g[c])
                    g[c] += change
                    slope += B[c] * change
                if np.abs(g - before).max(initial=0.0) <= 4 * EPSILON * g.max(initial=0.0):
                    break
            new[at] = np.maximum(rows[at] + step.relaxation * (g.T - rows[at]), 0.0)
            return float(np.vdot(first, rows[at].T - g))

        return new, max(sum(for_rows(self._gram.shape, descend)), 0.0)


def _ratio(first: Vector, second: Vector) -> Matrix:
    """A column of quotients, with zero for a row that has arrived."""
    return np.asarray(np.divide(first, second, np.zeros(len(first)), where=second > 0)[:, None])
