"""Empirical Bayes for X = G Hᵀ: the cost that some variances imply, and the variances of a fit.

Rows of G and H are normal with a variance τ for each component, and the noise has variance σ².
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.inference.columns import main_effects
from pymanopt_mc.inference.regression import Regression
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import EPSILON, factored_svd, joined
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import Offsets, Prior
from pymanopt_mc.model.likelihood import Weighted, least_noise
from pymanopt_mc.sampling import Sampling
from pymanopt_mc.sampling.moments import means_by_column

# Components below this fraction of the whole are rounding errors.
NEGLIGIBLE = 1e-13
# Beside Gram blocks, rounding hides a prior whose ridge is below this fraction of them.
_RESOLVED = 1e-11
# A variance this many times that of rounding the data is what rounding the fit leaves.
_ABOVE_ROUNDING = 1e3


@dataclass(frozen=True, eq=False)
class VariationalState:
    """All that one stage hands to the next.

    Attributes:
        weighted: The entries, with the likelihood's weights.
        factors: The means of G and H.
        variances: τ of each factor; zero marks the fixed side of an offset.
        noise: σ².
        leverage: The effective number of parameters, over the number of entries.
        freedoms: For rows and for columns, how many entries the prior of a precision is
            worth; infinite while they share one noise.
        regressions: For rows and for columns, what gives each its own prior mean.
        is_ratings: Whether the entries are sparse, uneven and noisy.
        has_weak_links: Whether few entries link some groups of the others.
        reviewed_noise: σ² when outliers were last sought.
        column_squares: The squared residual of each column.
    """

    weighted: Weighted
    factors: Factors
    variances: tuple[Vector, Vector]
    noise: float
    offsets: Offsets
    leverage: float = 0.0
    freedoms: tuple[float, float] = np.inf, np.inf
    regressions: tuple[Regression | None, ...] = None, None
    is_ratings: bool = False
    has_weak_links: bool = False
    reviewed_noise: float = np.inf
    column_squares: Vector = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def first(cls, weighted: Weighted, offsets: Offsets, given: Factors | None, most: int) -> Self:
        """Start from offsets alone, or from a given matrix split into offsets and components."""
        sampling, used = weighted.sampling, slice(2 - offsets.width, 2)
        m, n = sampling.shape
        mean = means_by_column(sampling)[1] if offsets.columns else 0.0
        by_row, by_column = np.zeros(m), np.full(n, mean)
        effects = main_effects(sampling, mean) if offsets.columns else [(0.0, 0.0)] * 2
        spreads = [max(between, chance) for between, chance in effects]
        tau = np.diag(np.array(spreads) / sampling.total_weight + EPSILON**2)[:, used]
        left, right = given or (np.zeros((m, 0)), np.zeros((n, 0)))
        whole = np.linalg.norm(left) * np.linalg.norm(right)
        if given and offsets.columns:
            by_column, left = right @ left.mean(axis=0), left - left.mean(axis=0)
        if given and offsets.rows:
            by_row, right = left @ right.mean(axis=0), right - right.mean(axis=0)
        base = np.c_[by_row, np.ones(m)][:, used], np.c_[np.ones(n), by_column][:, used]
        U, s, V = factored_svd(left, right)
        kept = min(most, int(np.count_nonzero(s > NEGLIGIBLE * whole)))
        components = U[:, :kept] * np.sqrt(s[:kept]), V[:, :kept] * np.sqrt(s[:kept])
        return cls(weighted, base, (tau[0], tau[1]), np.inf, offsets).with_components(components)

    @property
    def sampling(self) -> Sampling:
        """The weighted entries."""
        return self.weighted.sampling

    @property
    def width(self) -> int:
        """The number of components, offsets included."""
        return int(self.factors[0].shape[1])

    @property
    def rank(self) -> int:
        """The number of components beyond the offsets."""
        return self.width - self.offsets.width

    @property
    def coupling(self) -> float:
        """How far an update of one factor undoes that of the other, from 0 to 1.

        Under random sampling of few cells this is the leverage.
        """
        if self.has_weak_links and not self.is_ratings:
            return tuning.WEAK_COUPLING
        return self.leverage

    @property
    def is_scarce(self) -> bool:
        """Whether the entries that tie the factors together are hardly more than needed."""
        return self.coupling > tuning.SCARCE

    @property
    def relaxation(self) -> float:
        """Young's ω = 2 / (1 + √(1 − μ²)), with μ² = c (2 − c) for a coupling c.

        The thinnest rows decide the rate, so c counts for more. A regression needs exact rows.
        """
        (m, n), size = self.sampling.shape, self.sampling.size
        unseen = 1.0 if self.has_weak_links else 1 - size / (m * n)
        c = (unseen * self.coupling) ** tuning.THINNEST
        return 1.0 if any(self.regressions) else min(2 / (2 - c), tuning.MOST_RELAXATION)

    @property
    def has_stuck_rows(self) -> bool:
        """Whether a few rows or columns hold much of a small misfit, among scarce entries.

        A thin row can then settle on a wrong solution and hold its neighbours there.
        """
        (m, n), size = self.sampling.shape, self.sampling.size
        if self.leverage < tuning.COLUMN_LEVERAGE or size > tuning.SPARSE * m * n:
            return False
        worst = max(np.sort(each)[len(each) - len(each) // 100 :].sum() for each in self.energies)
        return self.unexplained < tuning.NOISY and bool(worst > tuning.STUCK * self.squares)

    def with_factor(self, axis: int, factor: Matrix) -> Self:
        """Other means for one side. The squared residual is not brought up to date."""
        G, H = self.factors
        return replace(self, factors=(G, factor) if axis else (factor, H))

    @property
    def has_pattern(self) -> bool:
        """Whether the prior means depend on which cells have entries."""
        return any(each and each.design.pattern is not None for each in self.regressions)

    @property
    def expected_error(self) -> float:
        """The mean squared error on new entries, by generalised cross-validation."""
        return self.noise / (1 - self.leverage)

    @property
    def unexplained(self) -> float:
        """That error, as a fraction of the entries' variance about their columns' means."""
        spread = self.weighted.centred_fraction * self.sampling.norm
        return self.expected_error * self.weighted.size / (spread**2 or 1.0)

    @property
    def tightening(self) -> float:
        """Narrows the priors near interpolation, where noise that is not as assumed does harm."""
        return 1 - self.leverage**2

    @property
    def rounding(self) -> float:
        """The σ² that rounding alone leaves."""
        return _ABOVE_ROUNDING * least_noise(self.sampling)

    @property
    def least_variance(self) -> float:
        """The σ² below which the priors no longer count, nor does any entry's error."""
        (tau_G, tau_H), sampling = self.variances, self.sampling
        signal = tau_G @ np.where(tau_H > 0, tau_H, 1.0) * sampling.total_weight / sampling.size
        return max(float(_RESOLVED * signal), self.rounding)

    @property
    def plausible(self) -> float:
        """The squared error that a real value may well have, if the noise cannot tell.

        A fit that uses up most entries leaves residuals far smaller than some of its errors.
        """
        if self.leverage < tuning.LOW_LEVERAGE:
            return 0.0
        spread = self.weighted.centred_fraction * self.sampling.norm
        return float((tuning.LARGE * spread) ** 2 / self.weighted.size)

    @cached_property
    def priors(self) -> tuple[Prior, Prior]:
        """Those of G and H. The columns' offsets vary about their own mean."""
        means = [np.where(tau > 0, 0.0, 1.0) for tau in self.variances]
        if self.offsets.columns:
            at = self.offsets.column_effect
            means[1][at] = self.factors[1][self.weighted.counts[1] > 0, at].mean()
        rows, columns = (
            Prior(mean, tau * self.tightening)
            for mean, tau in zip(means, self.variances, strict=True)
        )
        return rows, columns

    def row_priors(self, axis: int) -> Prior:
        """One of those, with a mean for each row if there is a regression."""
        prior, regression = self.priors[axis], self.regressions[axis]
        return prior if regression is None else prior._replace(mean=prior.mean + regression.shifts)

    def mixed_regressions(self, mixer: Matrix) -> tuple[Regression | None, ...]:
        """The regressions for the factors times this matrix."""
        return tuple(each and each.mixed(mixer) for each in self.regressions)

    def at(self, factors: Factors, column_squares: Vector | None = None) -> Self:
        """Other means. Their squared residual takes a pass, unless it is given."""
        if column_squares is None:
            column_squares = self.sampling.squares(factors, 1)
        return replace(self, factors=factors, column_squares=column_squares)

    @cached_property
    def squares(self) -> float:
        """The squared residual ‖E‖²."""
        return float(self.column_squares.sum())

    @cached_property
    def energies(self) -> list[Vector]:
        """The same by row and by column."""
        return [self.sampling.squares(self.factors, 0), self.column_squares]

    @property
    def relative_residual(self) -> float:
        """‖E‖ over the data's norm."""
        return float(np.sqrt(self.squares) / (self.sampling.norm or 1.0))

    def with_noise(self) -> Self:
        """Estimate σ² = ‖E‖² / (N − γ)."""
        noise = self.squares / (max(self.weighted.size, 1) * (1 - self.leverage))
        return replace(self, noise=max(noise, least_noise(self.sampling)))

    def reweighted(self, weighted: Weighted) -> Self:
        """The same fit under other weights."""
        if weighted is self.weighted:
            return self
        return replace(self, weighted=weighted).at(self.factors).with_noise()

    def with_components(self, new: Factors) -> Self:
        """Add components, with generous priors: one that starts too tight never loosens.

        Each is granted its own variance, plus some that the noise could hide.
        """
        # The old estimate counts the new components as noise, and would crush them.
        grown, sampling = self.at(joined(self.factors, new)).with_noise(), self.sampling
        # The entries in a typical entry's row, and in its column, have about these weights in all.
        weight = sampling.total_weight / sampling.size
        degrees = [weight * np.sum(counts**2.0) / sampling.size for counts in sampling.counts]
        detectable = tuning.PRIOR_INFLATION * grown.noise / np.sqrt(degrees[0] * degrees[1])
        G, H = (np.mean(F**2, axis=0) for F in new)
        boost = np.sqrt(1 + detectable / (G * H))
        variances = np.append(self.variances[0], boost * G), np.append(self.variances[1], boost * H)
        regressions = self.mixed_regressions(np.eye(self.width, grown.width))
        return replace(grown, variances=variances, regressions=regressions)

    def without_last(self) -> Self:
        """Drop the last component, which is the weakest in a revised state."""
        (G, H), (tau_G, tau_H) = self.factors, self.variances
        regressions = self.mixed_regressions(np.eye(self.width, self.width - 1))
        state = replace(self, variances=(tau_G[:-1], tau_H[:-1]), regressions=regressions)
        return state.at((G[:, :-1].copy(), H[:, :-1].copy())).with_noise()

    def without_spares(self, first: int) -> Self:
        """Drop those of a batch, from this component on, that are far weaker than its strongest.

        The residual could not have shown them. On exact data the noise falls too fast for their
        priors to remove them, and if they are real, growth finds them again.
        """
        sizes, state = (self.variances[0] * self.variances[1])[self.offsets.width + first :], self
        for _ in range(np.count_nonzero(sizes < tuning.SPARE * sizes.max(initial=0.0))):
            state = state.without_last()
        return state
