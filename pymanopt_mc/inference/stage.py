"""One stage of the fit: sweeps of row updates with one set of blocks, and new variances."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import NamedTuple, Self

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.inference.covariances import covariances_of, gram_of
from pymanopt_mc.inference.variational import NEGLIGIBLE, VariationalState
from pymanopt_mc.linalg import tall
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import invertible
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import spread
from pymanopt_mc.model.likelihood import Precisions, shrunk_precisions
from pymanopt_mc.sampling import RowUpdate, Step, blocks


class Sweep(NamedTuple):
    """The means after a sweep, and the norm of the gradients that it met, in its own metric."""

    state: VariationalState
    gradient_norm: float
    step_size: float | None


@dataclass(frozen=True, eq=False)
class Stage:
    """The covariances and the row updates that a state implies.

    Row i of G has covariance C_i = σ² (Σ_j w h_j h_jᵀ + diag(σ²/τ))⁻¹, and is charged η Σ_j w C_j
    for the covariances of the rows of H that it meets. Variational Bayes has η = 1, and prunes too
    much; here η is 1 less G's part of the leverage.
    """

    state: VariationalState
    covariances: Factors
    _met: list[Matrix]
    _grams: dict[int, Matrix]
    _updates: dict[int, RowUpdate] = field(default_factory=dict)

    @classmethod
    def of(cls, state: VariationalState) -> Self:
        """Compute the covariances."""
        (C_G, met_G), gram = covariances_of(state, 0, gram_of(state, 0)), gram_of(state, 1, True)
        C_H, met_H = covariances_of(state, 1, gram)
        return cls(state, (C_G, C_H), [met_H, met_G], {1: gram})

    def _eta(self, axis: int) -> float:
        shape = self.state.sampling.shape
        return 1 - self.state.leverage * shape[axis] / sum(shape)

    @cached_property
    def _uncertainties(self) -> list[Matrix]:
        sums = list(self.state.sampling.sums(*self._met))
        self._met.clear()
        for axis in 0, 1:
            sums[axis] *= self._eta(axis)
        return sums

    def _update(self, axis: int, here: VariationalState) -> RowUpdate:
        """One side's update. Its blocks are those of the means at the first call."""
        if axis not in self._updates:
            gram = self._grams.pop(axis) if axis in self._grams else gram_of(here, axis, True)
            prior, compiled = self.state.row_priors(axis), here.sampling.is_compiled
            terms = prior.ridge(self.state.noise), prior.mean, self._uncertainties[axis]
            self._updates[axis] = RowUpdate(gram, *terms, compiled=compiled)
        return self._updates[axis]

    def sweeps(self) -> Iterator[Sweep]:
        """The start, and the means after each update of H and then G, while the blocks serve well.

        The first sweep forms the blocks. Later ones are over-relaxed, and their penalties follow
        the residual down. One that raises the residual is dropped.
        """
        state, sampling = self.state, self.state.sampling
        full = Step(state.relaxation, 1.0, tuning.ROW_STEPS)
        step = full if state.is_scarce or any(state.regressions) else Step()
        least = tuning.LEAST_GAIN * (1 - state.coupling) ** 2
        last: Sweep | None = None
        best, middle = 0.0, np.inf
        for sweeps in count():
            H, squares, first = sampling.update_rows(state.factors, 1, self._update(1, state), step)
            if last is None:
                yield Sweep(state, np.sqrt(first), None)
            elif sweeps > 1 and squares.sum() > middle:
                return
            else:
                yield last._replace(state=(state := state.at(state.factors, squares)))
            before, state = state.squares, self.regressed(state.with_factor(1, H), 1)[0]
            G, squares, second = sampling.update_rows(
                state.factors, 0, self._update(0, state), step
            )
            middle, norm = float(squares.sum()), np.sqrt(first + second)
            if last is not None and middle > before:
                return
            state = self.regressed(state.with_factor(0, G), 0)[0]
            last = Sweep(state, norm, step.relaxation * norm)
            gain = np.log(before / middle) if middle > 0 < before else 0.0
            best = max(best, gain)
            # A regression has moved the prior means, which the updates do not know.
            if any(state.regressions) or gain < max(least, tuning.STALE * best):
                yield last._replace(state=state.at(state.factors))
                return
            step = full._replace(scale=min(middle / self.state.squares, 1.0))

    def _parameters(self, axis: int) -> Vector:
        """Each row's effective number of parameters, Σ_c (1 − C_cc / τ_c)."""
        prior = self.state.priors[axis]
        inverse = np.divide(1, prior.variance, np.zeros(self.state.width), where=prior.free)
        variances = blocks.diagonals(self.covariances[axis], self.state.width)
        return np.maximum(np.count_nonzero(prior.free) - variances @ inverse, 0.0)

    def spare_entries(self, axis: int, state: VariationalState) -> Vector:
        """The degrees of freedom that the fit leaves in each row (axis 0) or column."""
        counts, scale = self.state.weighted.counts[axis], self._eta(axis) * self.state.noise
        others = spread(self._uncertainties[axis], state.factors[axis]) / scale
        spare = counts.astype(np.float64)
        for used in self._parameters(axis), others:
            spare *= 1 - np.minimum(used / np.maximum(counts, 1), tuning.MOST_LEVERAGE)
        return spare

    def revised(self, here: VariationalState) -> VariationalState:
        """Estimate the variances from a point of this stage."""
        old = self.state
        seen = sum(np.count_nonzero(counts) for counts in old.weighted.counts)
        gamma = self._parameters(0).sum() + self._parameters(1).sum()
        # Mixing the components changes nothing, so that many parameters were counted twice.
        gamma -= (gamma / seen) ** 2
        leverage = float(np.clip(gamma / max(old.weighted.size, 1), 0.0, tuning.MOST_LEVERAGE))
        state = self._with_components(replace(here, leverage=leverage))
        is_same = state.width == old.width
        return (state if is_same else state.at(state.factors)).with_noise()

    def residuals(self, axis: int, factor: Matrix) -> tuple[Matrix, Matrix]:
        """Each row's distance from its prior mean, and 1 − C_cc / τ_c; zero for an empty row."""
        prior, seen = self.state.row_priors(axis), self.state.weighted.counts[axis][:, None] > 0
        inverse = self._update(axis, self.state).inverse()
        variances = self.state.noise * blocks.diagonals(inverse, self.state.width)
        reliabilities = (1 - variances / np.where(prior.free, prior.variance, 1.0)).clip(
            0
        ) * prior.free
        return (factor - prior.mean) * seen, reliabilities * seen

    def regressed(self, state: VariationalState, axis: int) -> tuple[VariationalState, float]:
        """Update one side's regression, which the rows follow, and give its evidence."""
        regressions = list(state.regressions)
        if (old := regressions[axis]) is None:
            return state, 0.0
        errors, reliabilities = self.residuals(axis, state.factors[axis])
        new, evidence = old.updated(
            errors, reliabilities, np.sqrt(self.state.priors[axis].variance)
        )
        # That step takes the components as independent, so its length is chosen with whole blocks.
        prior, step = self.state.priors[axis], new.shifts - old.shifts
        pull = prior.ridge(self.state.noise) * prior.free * step
        follow = self._update(axis, state).solve(pull)
        assumed, actual = np.vdot(pull, reliabilities * step), np.vdot(pull, step - follow)
        t = min(1.0, float(assumed / actual)) if actual > 0 else 1.0
        moved = state.factors[axis] + t * follow
        regressions[axis] = replace(new, weights=old.weights + t * (new.weights - old.weights))
        return replace(state, regressions=tuple(regressions)).with_factor(axis, moved), evidence

    def with_own_noise(self, state: VariationalState, here: VariationalState) -> VariationalState:
        """Estimate the precisions of the sides that have their own, in a revised state."""
        if min(state.freedoms) == np.inf:
            return state
        old, new = state.weighted.precisions, {}
        for axis, (name, freedom) in enumerate(
            zip(("rows", "columns"), state.freedoms, strict=True)
        ):
            if freedom < np.inf:
                squares, counts = here.energies[axis], state.weighted.counts[axis]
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
            seen = slice(None) if counts.all() else counts > 0
            centred = state.factors[axis][seen] - old.priors[axis].mean
            total = blocks.unpack(((counts > 0) @ self.covariances[axis])[None], old.width)[0]
            gram, total = tall.inner(centred, centred), total / old.tightening
            grams.append(gram[o:, o:])
            wholes.append((gram + total)[o:, o:])
            if (regression := state.regressions[axis]) is not None:
                centred -= regression.shifts[seen]
                gram = tall.inner(centred, centred)
            moments.append(gram + total)
        # Collapse shows along the means' singular vectors; a trace of the rest keeps them regular.
        axes, s = _balancers(*(M + NEGLIGIBLE * E for M, E in zip(grams, wholes, strict=True)))
        sizes = [np.abs((D.T @ E @ D).diagonal()) for D, E in zip(axes, wholes, strict=True)]
        kept = [D[:, s > tuning.COLLAPSED * np.sqrt(sizes[0] * sizes[1])] for D in axes]
        turns, s = _balancers(*(D.T @ E[o:, o:] @ D for D, E in zip(kept, moments, strict=True)))
        factors, variances, regressions = [], [], []
        for axis, regression in enumerate(state.regressions):
            mixer = np.eye(old.width, o + len(s))
            mixer[o:, o:] = kept[axis] @ turns[axis]
            factors.append(tall.times(state.factors[axis], mixer))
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
