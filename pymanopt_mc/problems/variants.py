"""The changes that LRGeomCG and ScGrass make to the cost on (U, S, V)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import both_polars
from pymanopt_mc.linalg.flat import inner, weighted_sums
from pymanopt_mc.linalg.thin import cross, product, products
from pymanopt_mc.manifolds.bi_grassmann import ScaledBiGrassmann
from pymanopt_mc.manifolds.orthonormal import core
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.problems.evaluation import Fit
from pymanopt_mc.sampling import Sampling

# The core's normal equations are well conditioned, so a few passes reach this share of their
# residual; what is left is second order in the cost.
_CORE_TOLERANCE, _MOST_CORE_PASSES = 1e-6, 100
# Data of lower rank make the exact core singular, and the scaled gradient infinite. Its singular
# values are kept above this share of the residual, which costs the square of that share.
_LEAST_CORE = 1e-3
# The relaxed core has failed if its step gains less than this share of what (6) would add.
_POOR_GAIN = 0.01


@dataclass(eq=False, repr=False)
class BarrierFit(Fit):
    """Adds μ² ‖X⁺‖², which keeps the rank from dropping: Vandereycken's Section 4."""

    mu: float = 0.0

    @cached_property
    def cost(self) -> float:
        return super().cost + (self.mu and self.mu**2 * float(np.sum(core(self.point).s ** -2)))

    @cached_property
    def factor_gradient(self) -> Factors:
        G_left, G_right = super().factor_gradient
        if not self.mu:
            return G_left, G_right
        (U, S, V), (L, s, W, *_) = self.point, core(self.point)
        N = -2 * self.mu**2 * (L / s**3) @ W.T
        return G_left + U @ N, G_right + V @ (N.T @ S)


@dataclass(eq=False, repr=False)
class SubspaceFit(Fit):
    """Ngo and Saad's cost: a step moves U and V alone, and the core S is then found anew."""

    exact_core: bool = False
    # The last line search's ξ_V with E ξ_V, which spares the relaxed core a pass of its own.
    _searched: tuple[Matrix, Matrix] | None = field(default=None, init=False)

    @classmethod
    def at_factors(
        cls, sampling: Sampling, factors: Factors, ridge: float, exact_core: bool = False
    ) -> Self:
        """The cost at the matrix left rightᵀ, in the scaled metric."""
        manifold = ScaledBiGrassmann(*sampling.shape, factors[0].shape[1])
        return cls(manifold, sampling, manifold._point(*factors), ridge, exact_core)

    def precondition(self, tangent_vector: Parts) -> Tangent:
        xi_U, xi_S, xi_V = tangent_vector
        return Tangent(xi_U, np.zeros_like(xi_S), xi_V)

    @cached_property
    def _outer_square(self) -> float:
        return super().slope(self.precondition(self.gradient))

    def slope(self, tangent_vector: Parts) -> float:
        # The gradient and its preconditioned form differ in the core alone.
        (g_U, g_S, g_V), (xi_U, xi_S, xi_V) = self.gradient, tangent_vector
        if xi_U is g_U and xi_V is g_V:
            return self._outer_square + float(inner(g_S, xi_S))
        return super().slope(tangent_vector)

    def _sampled_line_gram(self, lefts: Sequence[Matrix], right: Matrix, step: Matrix) -> Matrix:
        if self.exact_core:
            return super()._sampled_line_gram(lefts, right, step)
        gram, E_step = self.sampling.line_gram_and_product(lefts, right, step)
        self._searched = step, E_step
        return gram

    def whole_move(self, direction: Parts) -> Tangent:
        """To first order, eq. (5) moves the core against its gradient."""
        return Tangent(direction[0], -self.gradient[1], direction[2])

    def moved(self, direction: Parts, t: float) -> Self:
        """Line 4 of Algorithm 4. As the paper advises, (6) steps in where (5) gains too little."""
        (U, S, V), (xi_U, xi_S, xi_V) = self.point, direction
        if np.count_nonzero(xi_S):
            return super().moved(direction, t)
        (U_new, V_new), _, (T_U, T_V) = both_polars(weighted_sums(1.0, (U, V), t, (xi_U, xi_V)))
        # U_new is (U + t ξ_U) T_U, so U_newᵀ U = T_U; and likewise for V.
        carried, EV_new = T_U.dot(S).dot(T_V), None
        if self._searched is not None and self._searched[0] is xi_V:
            EV_new = products(self.residual.by_rows.product, T_V, self._searched[1], t * T_V)
        there = self.with_new_core((U_new, carried, V_new), t, EV_new)
        if self.exact_core:
            return there
        G_S = there.gradient[1]
        forgone = inner(G_S, G_S) / (2 * (self.sampling.density + self.ridge))
        if self.cost - there.cost > _POOR_GAIN * forgone:
            return there
        # A fresh fit at that point frees the rejected one's arrays.
        there, EV_new = self.at(there.point), None
        return there.with_exact_core()

    def with_new_core(self, carried: Parts, t: float, EV_new: Matrix | None = None) -> Self:
        """From X in new bases to the fit whose core is eq. (5), that of X − t ∇f, or eq. (6)."""
        if self.exact_core:
            return self.at(carried).with_exact_core()
        U_new, S, V_new = carried
        change = cross(U_new, self.residual.times(V_new) if EV_new is None else EV_new)
        return self.at((U_new, (1 - t * self.ridge) * S - t * change, V_new))

    def with_exact_core(self, slack: float = 0.0) -> Self:
        """Eq. (6), by SciPy's linear conjugate gradients: O(|Ω| k) a pass, at any rank.

        They stop early once they could gain only about the share `slack` of the squared residual.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        U, S, V = self.point

        def normal(flat: Vector) -> Vector:
            change = flat.reshape(S.shape)
            (rows,) = self.sampling.multiply((product(U, change), V), (V, None), data=0.0)
            return np.ravel(cross(U, rows.product) + self.ridge * change)

        operator = LinearOperator((S.size, S.size), normal, dtype=np.float64)
        (rows,) = self.sampling.multiply(self.factors, (V, None))
        gradient = np.ravel(cross(U, rows.product) + self.ridge * S)
        enough = np.sqrt(slack * self.sampling.density * rows.squares.sum())
        change = cg(
            operator, gradient, rtol=_CORE_TOLERANCE, atol=enough, maxiter=_MOST_CORE_PASSES
        )[0]
        there = self.at((U, S - change.reshape(S.shape), V))
        L, s, W, *_ = core(there.point)
        least = _LEAST_CORE * np.sqrt(there.residual.squared_norm / self.sampling.density)
        return there if s[-1] >= least else self.at((U, (L * np.maximum(s, least)) @ W.T, V))
