"""One stage of the fit: the cost of the means under fixed variances, and the variances after it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.inference.variational import NEGLIGIBLE, VariationalState
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import invertible
from pymanopt_mc.manifolds.factored import FactorPairs
from pymanopt_mc.manifolds.tangent import Tangent
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import spread
from pymanopt_mc.model.likelihood import Precisions, shrunk_precisions
from pymanopt_mc.model.row_update import RowUpdate
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
from pymanopt_mc.problems.line import Line
from pymanopt_mc.problems.losses import SquaredLoss
from pymanopt_mc.problems.objective import Evaluation, Objective
from pymanopt_mc.problems.parametrizations import Direct
from pymanopt_mc.problems.penalties import Penalty
from pymanopt_mc.sampling import blocks


@dataclass(frozen=True)
class RowPenalty(Penalty):
    """Half the penalties of the row updates of G and H."""

    updates: tuple[RowUpdate, RowUpdate]

    def evaluate(self, factors: Factors) -> tuple[float, Factors]:
        (a, left), (b, right) = (u.penalty(F) for u, F in zip(self.updates, factors, strict=True))
        return (a + b) / 2, (left, right)

    def gradient_change(self, factors: Factors, velocity: Factors) -> Factors:
        return self.updates[0].hessian(velocity[0]), self.updates[1].hessian(velocity[1])

    def line_gram(self, line: Line) -> Matrix:
        (G, step), (rows, columns) = line.lefts, self.updates
        slope, curvature = rows.along(G, step) + columns.along(line.right, line.step)
        return np.array([[0.0, slope, 0.0], [slope, curvature, 0.0], [0.0, 0.0, 0.0]])


@dataclass(frozen=True, eq=False)
class Stage:
    """The row updates that a state implies.

    Row i of G has covariance C_i = σ² (Σ_j w h_j h_jᵀ + diag(σ²/τ))⁻¹, and is charged η Σ_j w C_j
    for the covariances of the rows of H that it meets. Variational Bayes has η = 1, and prunes too
    much; here η is 1 less G's part of the leverage.
    """

    state: VariationalState
    updates: tuple[RowUpdate, RowUpdate]
    covariances: Factors
    etas: tuple[float, float]

    @classmethod
    def of(cls, state: VariationalState) -> Self:
        """Compute the covariances."""
        grams, (m, n) = [state.gram(0), state.gram(1)], state.sampling.shape
        (C_G, met_G), (C_H, met_H) = (state.covariances(axis, grams[axis]) for axis in (0, 1))
        etas = 1 - state.leverage * m / (m + n), 1 - state.leverage * n / (m + n)
        sums = list(state.sampling.sums(met_H, met_G))
        del met_G, met_H

        def update(axis: int) -> RowUpdate:
            sums[axis] *= etas[axis]
            return RowUpdate(grams.pop(0), sums[axis], state.row_priors(axis), state.noise)

        return cls(state, (update(0), update(1)), (C_G, C_H), etas)

    @cached_property
    def start(self) -> Evaluation:
        """The stage's cost at the state's means."""
        return self._objective().at(self.state.factors)

    def _objective(self) -> Objective:
        rows, columns = (np.flatnonzero(~update.prior.free).tolist() for update in self.updates)
        manifold = FactorPairs((rows, columns))
        return Objective(
            Direct(manifold), SquaredLoss(self.state.sampling), RowPenalty(self.updates)
        )

    def steps(self) -> Iterator[tuple[Evaluation, float | None]]:
        """Conjugate gradients on both factors, preconditioned by their row updates."""
        rows, columns = self.updates
        return conjugate_gradients(
            self._objective().at(self.state.factors),
            precondition=lambda _, g: Tangent(rows.solve(g[0]), columns.solve(g[1])),
        )

    def _parameters(self, axis: int) -> Vector:
        """Each row's effective number of parameters, Σ_c (1 − C_cc / τ_c)."""
        prior = self.state.priors[axis]
        inverse = np.divide(1, prior.variance, np.zeros(self.state.width), where=prior.free)
        variances = blocks.diagonals(self.covariances[axis], self.state.width)
        return np.maximum(np.count_nonzero(prior.free) - variances @ inverse, 0.0)

    def spare_entries(self, axis: int, here: Evaluation) -> Vector:
        """The degrees of freedom that the fit leaves in each row (axis 0) or column."""
        counts, update = self.state.weighted.counts[axis], self.updates[axis]
        others = spread(update.uncertainty, here.factors[axis]) / (self.etas[axis] * update.noise)
        spare = counts.astype(np.float64)
        for used in self._parameters(axis), others:
            spare *= 1 - np.minimum(used / np.maximum(counts, 1), tuning.MOST_LEVERAGE)
        return spare

    def revised(self, here: Evaluation) -> VariationalState:
        """Estimate the variances from a point of this stage."""
        old = self.state
        lines = sum(np.count_nonzero(counts) for counts in old.weighted.counts)
        gamma = self._parameters(0).sum() + self._parameters(1).sum()
        # Mixing the components changes nothing, so that many parameters were counted twice.
        gamma -= (gamma / lines) ** 2
        leverage = float(np.clip(gamma / max(old.weighted.size, 1), 0.0, tuning.MOST_LEVERAGE))
        state = self._with_components(replace(old, factors=here.factors, leverage=leverage))
        return state.with_noise(here.residual.squared_norm)

    def surprises(self, axis: int, factor: Matrix) -> tuple[Matrix, Matrix]:
        """Each row's distance from its prior mean, and 1 − C_cc / τ_c; zero for an empty row."""
        prior, seen = self.state.row_priors(axis), self.state.weighted.counts[axis][:, None] > 0
        variances = blocks.diagonals(self.updates[axis].covariances(), self.state.width)
        shares = (1 - variances / np.where(prior.free, prior.variance, 1.0)).clip(0) * prior.free
        return (factor - prior.mean) * seen, shares * seen

    def regressed(self, state: VariationalState, axis: int) -> tuple[VariationalState, float]:
        """Update one side's regression, which the rows follow, and give its evidence."""
        regressions, factors = list(state.regressions), list(state.factors)
        if (old := regressions[axis]) is None:
            return state, 0.0
        errors, shares = self.surprises(axis, factors[axis])
        new, evidence = old.updated(errors, shares, np.sqrt(self.state.priors[axis].variance))
        factors[axis] = factors[axis] + (1 - shares) * (new.shifts - old.shifts)
        regressions[axis] = new
        return replace(
            state, factors=(factors[0], factors[1]), regressions=tuple(regressions)
        ), evidence

    def with_line_noise(self, state: VariationalState, here: Evaluation) -> VariationalState:
        """Estimate the precisions of the lines that have their own, in a revised state."""
        if min(state.freedoms) == np.inf:
            return state
        old, new = state.weighted.precisions, {}
        for axis, (name, freedom) in enumerate(
            zip(("rows", "columns"), state.freedoms, strict=True)
        ):
            if freedom < np.inf:
                squares, counts = here.residual.energies[axis], state.weighted.counts[axis]
                before = old.along(axis, len(counts))
                squares = squares * before[counts > 0].mean() / (state.noise * before)
                own = shrunk_precisions(squares, self.spare_entries(axis, here), freedom)
                # σ² stays the mean variance, which it would otherwise leave over many stages.
                new[name] = np.minimum(own * np.average(1 / own, weights=counts), tuning.PRECISE)
        return state.reweighted(
            replace(
                state.weighted, precisions=Precisions(old.cap, new.get("rows"), new.get("columns"))
            )
        )

    def _with_components(self, state: VariationalState) -> VariationalState:
        """Drop the components that have collapsed, and estimate the others' priors.

        The components are mixed so that both factors have the same diagonal second moments about
        their prior means, which leaves the matrix as it is and spares EM many slow steps.
        """
        old, o = self.state, self.state.offsets.width
        grams, wholes, moments = [], [], []
        for axis, counts in enumerate(old.weighted.counts):
            state, seen = (
                self.regressed(state, axis)[0],
                slice(None) if counts.all() else counts > 0,
            )
            centred = state.factors[axis][seen] - old.priors[axis].mean
            total = blocks.unpack(((counts > 0) @ self.covariances[axis])[None], old.width)[0]
            gram, total = centred.T @ centred, total / old.tightening
            grams.append(gram[o:, o:])
            wholes.append((gram + total)[o:, o:])
            if (regression := state.regressions[axis]) is not None:
                centred -= regression.shifts[seen]
                gram = centred.T @ centred
            moments.append(gram + total)
        # Collapse shows along the means' singular vectors; a trace of the rest keeps them regular.
        axes, s = _balancers(*(M + NEGLIGIBLE * E for M, E in zip(grams, wholes, strict=True)))
        sizes = [np.abs((D.T @ E @ D).diagonal()) for D, E in zip(axes, wholes, strict=True)]
        kept = [D[:, s > tuning.LEAST_SHARE * np.sqrt(sizes[0] * sizes[1])] for D in axes]
        turns, s = _balancers(*(D.T @ E[o:, o:] @ D for D, E in zip(kept, moments, strict=True)))
        factors, variances, regressions = [], [], []
        for axis, regression in enumerate(state.regressions):
            mixer = np.eye(old.width, o + len(s))
            mixer[o:, o:] = kept[axis] @ turns[axis]
            factors.append(state.factors[axis] @ mixer)
            regressions.append(regression and regression.mixed(mixer))
            offsets = moments[axis].diagonal()[:o] * (old.variances[axis][:o] > 0)
            variances.append(np.append(offsets, s) / np.count_nonzero(old.weighted.counts[axis]))
        G, H = factors
        return replace(
            state,
            factors=(G, H),
            variances=(variances[0], variances[1]),
            regressions=tuple(regressions),
        )


def _balancers(first: Matrix, second: Matrix) -> tuple[Factors, Vector]:
    """D₁, D₂ and s with D₁ D₂ᵀ = I and D₁ᵀ first D₁ = D₂ᵀ second D₂ = diag(s)."""
    if not len(first):
        return (first, second), np.zeros(0)
    R_1, R_2 = _root(first), _root(second)
    L, s, Wt = np.linalg.svd(R_1 @ R_2.T)
    s = invertible(s)
    return (np.linalg.solve(R_1, L * np.sqrt(s)), np.linalg.solve(R_2, Wt.T * np.sqrt(s))), s


def _root(moment: Matrix) -> Matrix:
    """A Cholesky factor, even if rounding has made two components alike."""
    lifted = moment + np.diag(NEGLIGIBLE * moment.diagonal())
    return np.asarray(np.linalg.cholesky(lifted, upper=True), np.float64)
