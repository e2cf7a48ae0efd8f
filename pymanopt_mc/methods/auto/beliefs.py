"""Empirical Bayes for X = G Hᵀ: the penalty that some beliefs imply, and the beliefs a fit implies.

Rows of G and H are normal with a variance τ for each component, and the noise has variance σ².
Offsets are the leading components, each with one side fixed at 1.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import EPSILON, factored_svd, invertible, joined
from pymanopt_mc.manifolds.factored import FactorPairs
from pymanopt_mc.manifolds.tangent import Parts, Tangent
from pymanopt_mc.methods.auto.choices import line_effects
from pymanopt_mc.methods.baselines import means_by_column
from pymanopt_mc.model.posterior import Factor, Posterior, Prior, least_noise
from pymanopt_mc.problems.losses import SquaredLoss
from pymanopt_mc.problems.objective import Evaluation, Objective
from pymanopt_mc.problems.parametrizations import Direct
from pymanopt_mc.problems.penalties import Ridge
from pymanopt_mc.problems.starts import has_cheap_blocks
from pymanopt_mc.sampling import Indices, Sampling, blocks

# With this many entries for each component, a row's Gram block is close to its diagonal.
_THICK = 8
# A column with this many entries gains next to nothing from having one parameter fixed.
_WELL_KNOWN = 1000
# A component whose means hold less than this share of its second moment has collapsed.
_LEAST_SHARE = 0.01
# Rounds of the fixed point for what a row's other components leave of its entries.
_ROUNDS = 2
# The fit may use up at most this share of the entries, so that the noise can be estimated.
_MOST_LEVERAGE = 0.95
# An offset's prior starts no tighter than this share of its sampling error, so that it can grow.
_LEAST_EFFECT = 0.1
# Components of a start below this share of the whole are rounding errors.
_NEGLIGIBLE = 1e-13
# A new component's prior gets this many times the least variance that can be told from noise.
_GENEROSITY = 4.0


def average_row(factor: Matrix, counts: Indices) -> Vector:
    """What an empty row gets."""
    average: Vector = factor[counts > 0].mean(axis=0)
    return average


@dataclass(frozen=True, eq=False)
class Beliefs:
    """All that one stage hands to the next.

    Attributes:
        factors: The means of G and H.
        variances: τ of each factor; zero marks the fixed side of an offset.
        noise: σ².
        offsets: None, the columns', or the rows' and the columns'.
        leverage: The effective number of parameters, over the number of entries.
    """

    sampling: Sampling
    factors: Factors
    variances: tuple[Vector, Vector]
    noise: float
    offsets: int
    leverage: float = 0.0

    @classmethod
    def first(cls, sampling: Sampling, offsets: int, given: Factors | None, most: int) -> Self:
        """Start from offsets alone, or from a given matrix split into offsets and components."""
        m, n = sampling.shape
        G, H = np.ones((m, 2)), np.ones((n, 2))
        G[:, 0], H[:, 1] = 0.0, (mean := means_by_column(sampling)[1] if offsets else 0.0)
        effects = line_effects(sampling, mean) if offsets else [(0.0, 0.0)] * 2
        spreads = [max(between - chance, _LEAST_EFFECT * chance) for between, chance in effects]
        tau = np.diag(np.array(spreads) / sampling.total_weight + EPSILON**2)[:, 2 - offsets :]
        left, right = given or (G[:, :0], H[:, :0])
        whole = np.linalg.norm(left) * np.linalg.norm(right) if given else 0.0
        if given and offsets:
            H[:, 1], left = right @ left.mean(axis=0), left - left.mean(axis=0)
        if given and offsets == 2:
            G[:, 0], right = left @ right.mean(axis=0), right - right.mean(axis=0)
        base = G[:, 2 - offsets :].copy(), H[:, 2 - offsets :].copy()
        U, s, V = factored_svd(left, right)
        kept = min(most, int(np.count_nonzero(s > _NEGLIGIBLE * whole)))
        components = U[:, :kept] * np.sqrt(s[:kept]), V[:, :kept] * np.sqrt(s[:kept])
        return cls(sampling, base, (tau[0], tau[1]), np.inf, offsets).with_components(components)

    @property
    def rank(self) -> int:
        """The number of components beyond the offsets."""
        return int(self.factors[0].shape[1]) - self.offsets

    @property
    def expected_error(self) -> float:
        """The mean squared error on new entries, by generalised cross-validation."""
        return self.noise / (1 - self.leverage)

    def with_components(self, new: Factors) -> Self:
        """Add components, with generous priors: one that starts too tight never loosens.

        Each is granted its own variance, plus some that the noise could hide.
        """
        sampling, factors = self.sampling, joined(self.factors, new)
        # The old estimate counts the new components as noise, and would crush them.
        noise = sampling.squared_norm(factors) / (sampling.size * (1 - self.leverage))
        noise = max(noise, least_noise(sampling))
        # The entries in a typical entry's row, and in its column, have about these weights in all.
        weight = sampling.total_weight / sampling.size
        degrees = [weight * np.sum(counts**2.0) / sampling.size for counts in sampling.counts]
        detectable = _GENEROSITY * noise / np.sqrt(degrees[0] * degrees[1])
        G, H = (np.mean(F**2, axis=0) for F in new)
        boost = np.sqrt(1 + detectable / (G * H))
        variances = np.append(self.variances[0], boost * G), np.append(self.variances[1], boost * H)
        return replace(self, factors=factors, variances=variances, noise=noise)

    def _is_thin(self, axis: int) -> bool:
        """Whether a factor's rows have Gram blocks that are far from diagonal."""
        counts, k = self.sampling.counts[axis], self.factors[0].shape[1]
        thin = np.count_nonzero((counts > 0) & (counts < _THICK * k))
        return bool(thin > np.count_nonzero(counts) / 10)

    def _has_blocks(self, axis: int) -> bool:
        """Whether a factor's rows get whole covariance matrices, and not only their diagonals."""
        k = self.factors[0].shape[1]
        return self._is_thin(axis) and has_cheap_blocks(self.sampling, k, axis)

    def with_free_row_offset(self) -> Self:
        """Make the rows' offset a component, if it costs accuracy and the columns can do without.

        Diagonal covariances cannot tell an offset from the components that resemble it, whereas
        a free component is rotated away from the others.
        """
        counts = self.sampling.counts[1]
        known = np.quantile(counts[counts > 0], 0.1) >= _WELL_KNOWN
        if not (self.offsets == 2 and known and self._is_thin(0) and not self._has_blocks(0)):
            return self
        order = [1, 0, *range(2, self.factors[0].shape[1])]
        G, H = (F.take(order, axis=1) for F in self.factors)
        tau_G, tau_H = (tau[order] for tau in self.variances)
        tau_H[1] = 1.0
        return replace(self, factors=(G, H), variances=(tau_G, tau_H), offsets=1)

    def _gram(self, axis: int) -> Matrix:
        other = self.factors[1 - axis]
        if self._has_blocks(axis):
            return self.sampling.gram_blocks(other, axis)
        return self.sampling.sums_along(other**2, axis)

    def _covariances(self, axis: int, gram: Matrix, ridge: Vector) -> tuple[Matrix, Matrix]:
        """The covariances of a factor's rows, and the same as their observed entries see them.

        A diagonal credits each component with all of the row's entries, though the others use up a
        share ℓ of them. In a row with a share p of its cells, f = (1 − ℓ) / (1 − p ℓ) of the Gram
        matrix is left on average, and along an observed entry the variance is f times the usual.
        """
        if self._has_blocks(axis):
            whole = self.noise * blocks.factorize(gram, ridge).inverse()
            return whole, whole
        counts = np.maximum(self.sampling.counts[axis], 1)[:, None]
        p, f = counts / self.sampling.shape[1 - axis], np.ones((len(gram), 1))
        for _ in range(_ROUNDS):
            kept = f * gram
            parameters = np.vecdot(kept, blocks.factorize(kept, ridge).inverse())[:, None]
            used = np.minimum(parameters / counts, _MOST_LEVERAGE)
            f = (1 - used) / (1 - p * used)
        diagonal = self.noise * blocks.factorize(f * gram, ridge).inverse()
        return diagonal, f * diagonal

    def stage(self) -> "Stage":
        """The cost that these beliefs give the means.

        Row i of G has covariance C_i = σ² (Σ_j w h_j h_jᵀ + diag(σ²/τ))⁻¹, and the ridge
        diag(σ²/τ) + η Σ_j w C_j, summed over the covariances of the rows of H that it meets.
        Variational Bayes has η = 1, and prunes too much; here η is 1 less G's part of the leverage.
        """
        k, grams = self.factors[0].shape[1], [self._gram(0), self._gram(1)]
        priors, covariances, solvers, centres, fixed = [], [], [], [], []
        for axis, (F, tau) in enumerate(zip(self.factors, self.variances, strict=True)):
            mean = np.where(tau > 0, 0.0, 1.0)
            if axis and self.offsets:
                mean[self.offsets - 1] = F[self.sampling.counts[1] > 0, self.offsets - 1].mean()
            priors.append(Prior(mean, tau * self._tightening))
            covariances.append(self._covariances(axis, grams[axis], priors[axis].ridge(self.noise)))
        doubts = self.sampling.sums(covariances[1][1], covariances[0][1])
        for axis, (prior, weights) in enumerate(zip(priors, doubts, strict=True)):
            weights *= 1 - self.leverage * len(weights) / sum(self.sampling.shape)
            pull, free = prior.ridge(self.noise), prior.variance > 0
            solvers.append(blocks.factorize(grams[axis], pull + blocks.diagonals(weights, k)))
            weights[:, blocks.diagonal_places(weights, k)] += pull * free
            fixed.append(np.flatnonzero(~free).tolist())
            centres.append(prior.mean * free)
        objective = Objective(
            Direct(FactorPairs((fixed[0], fixed[1]))),
            SquaredLoss(self.sampling),
            Ridge(doubts, (centres[0], centres[1])),
        )
        owns = [own for own, _ in covariances]
        return Stage(objective, self.factors, self, priors, owns, solvers)

    @property
    def _tightening(self) -> float:
        """Narrows the priors near interpolation, where noise that is not as assumed does harm."""
        return 1 - self.leverage**2


@dataclass(frozen=True, eq=False, repr=False)
class Stage(Evaluation):
    """The cost of one stage, with the beliefs that it came from."""

    beliefs: Beliefs
    priors: list[Prior]
    covariances: list[Matrix]
    solvers: list[Any]

    def precondition(self, tangent_vector: Parts) -> Tangent:
        parts = zip(self.solvers, tangent_vector, strict=True)
        return Tangent(*(solver.solve(part) for solver, part in parts))

    @property
    def rank(self) -> int:
        return self.beliefs.rank

    @cached_property
    def _total_covariances(self) -> list[Matrix]:
        """Σ C_i for each factor, over the rows that have entries."""
        k = self.factors[0].shape[1]
        pairs = zip(self.sampling.counts, self.covariances, strict=True)
        return [blocks.unpack(((counts > 0) @ C)[None], k)[0] for counts, C in pairs]

    def _noise_and_leverage(self) -> tuple[float, float]:
        """σ² = ‖E‖² / (|Ω| − γ), where γ = Σ (1 − C_cc / τ_c) counts effective parameters."""
        lines, gamma = [np.count_nonzero(counts) for counts in self.sampling.counts], 0.0
        for count, C, prior in zip(lines, self._total_covariances, self.priors, strict=True):
            free = prior.variance > 0
            gamma += float(np.sum(count - C.diagonal()[free] / prior.variance[free]))
        # Mixing the components changes nothing, so that many parameters were counted twice.
        gamma -= (gamma / sum(lines)) ** 2
        leverage = float(np.clip(gamma / self.sampling.size, 0.0, _MOST_LEVERAGE))
        noise = self.residual.squared_norm / (self.sampling.size * (1 - leverage))
        return max(noise, least_noise(self.sampling)), leverage

    def revised(self) -> Beliefs:
        """Estimate τ and σ² from this point, and drop the components that have collapsed.

        The components are first mixed so that both factors have the same diagonal second moments,
        which leaves the matrix as it is and spares EM many slow steps.
        """
        old, o = self.beliefs, self.beliefs.offsets
        grams, moments = [], []
        for axis, (F, counts) in enumerate(zip(self.factors, self.sampling.counts, strict=True)):
            centred = (F if counts.all() else F[counts > 0]) - self.priors[axis].mean
            grams.append(centred.T @ centred)
            moments.append(grams[axis] + self._total_covariances[axis] / old._tightening)
        grams, free = [gram[o:, o:] for gram in grams], [moment[o:, o:] for moment in moments]
        # Collapse shows along the means' singular vectors; a trace of doubt keeps them regular.
        axes, s = _balancers(*(M + _NEGLIGIBLE * E for M, E in zip(grams, free, strict=True)))
        wholes = [(D.T @ E @ D).diagonal() for D, E in zip(axes, free, strict=True)]
        kept = [D[:, s > _LEAST_SHARE * np.sqrt(wholes[0] * wholes[1])] for D in axes]
        mixers, s = _balancers(*(D.T @ E @ D for D, E in zip(kept, free, strict=True)))

        def factor(axis: int) -> Matrix:
            mixer = np.eye(self.factors[axis].shape[1], o + len(s))
            mixer[o:, o:] = kept[axis] @ mixers[axis]
            return self.factors[axis] @ mixer

        def variances(axis: int) -> Vector:
            offsets = moments[axis].diagonal()[:o] * (old.variances[axis][:o] > 0)
            return np.append(offsets, s) / np.count_nonzero(self.sampling.counts[axis])

        noise, leverage = self._noise_and_leverage()
        factors = factor(0), factor(1)
        return Beliefs(self.sampling, factors, (variances(0), variances(1)), noise, o, leverage)

    def posterior(self, units: Vector) -> Posterior:
        """The model at this point."""
        beliefs, share = self.beliefs, self.beliefs._tightening
        # A tightened prior has the ridge of a plain one under more noise, and that doubt is real.
        priors = [Prior(prior.mean, prior.variance / share) for prior in self.priors]
        covariances = self.covariances[0] / share, self.covariances[1]
        sides = zip(self.factors, covariances, priors, self.sampling.counts, strict=True)
        rows, columns = (Factor.of(F, C, p, c, average_row(F, c)) for F, C, p, c in sides)
        noise = beliefs.noise / share
        squares = self.residual.sides[1].squares
        model = Posterior.of(rows, columns, self.sampling, squares, noise, units, beliefs.offsets)
        return replace(model, column_noise=model.column_noise * share)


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
    lifted = moment + np.diag(_NEGLIGIBLE * moment.diagonal())
    return np.asarray(np.linalg.cholesky(lifted, upper=True), np.float64)
