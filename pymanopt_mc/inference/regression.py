"""Fitting the rows' prior means to their features and their pattern, with ridges by evidence."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import EPSILON, qr
from pymanopt_mc.model import tuning
from pymanopt_mc.model.features import Features
from pymanopt_mc.model.prior_means import FeatureWeights, PriorMeans, pattern_sums, unweighted
from pymanopt_mc.sampling import Indices, Sampling

# Rows enough for a regression's curvature, which only scales its steps.
_CURVATURE_ROWS = 2000
# Rounds of MacKay's fixed point for the ridges, and power steps for the singular vectors.
_ROUNDS, _POWER_STEPS = 5, 2


@dataclass(frozen=True, eq=False)
class Design:
    """Regressors for one factor's rows, centred, and zero in the rows without entries.

    Attributes:
        matrix: Those of the features first, then the pattern's, then the count's logarithm.
        groups: Regressors of one group share a ridge.
        projection: From the features to their regressors.
        pattern: From a row's pattern to its regressors.
        centre: What was subtracted from the pattern's regressors and the count's.
    """

    matrix: Matrix
    groups: Indices
    projection: Matrix
    pattern: Matrix | None = None
    centre: Vector | None = None

    @classmethod
    def of(
        cls, features: Features | None, seen: NDArray[np.bool_], rng: np.random.Generator
    ) -> Self:
        """The regressors of some features. Many are reduced to their principal components."""
        if features is None or not features.matrix.shape[1]:
            return cls(np.zeros((len(seen), 0)), np.zeros(0, np.intp), np.zeros((0, 0)))
        centre, groups = feature_centre(features, seen), features.groups
        projection = np.eye(len(groups)) if len(groups) <= tuning.MOST_FEATURES else None
        if projection is None:
            projection = rng.standard_normal((len(groups), min(tuning.MOST_FEATURES, len(seen))))
            for _ in range(2 * _POWER_STEPS):
                projection = qr(features.matrix.T @ features.times(projection, centre))[0]
            groups = np.zeros(projection.shape[1], np.intp)
        # Each of a few fields gets a ridge of its own; among many, chance would favour some.
        groups = groups if groups[-1] < tuning.MOST_FIELDS else 0 * groups
        return cls(
            features.times(projection, centre)[: len(seen)] * seen[:, None], groups, projection
        )

    def with_pattern(self, data: Sampling, rng: np.random.Generator) -> Self:
        """Add the leading singular vectors of the scaled pattern, and the count."""
        pattern, (m, n), (counts, by_column) = unweighted(data), data.shape, data.counts
        scales = (by_column + by_column.mean() / 4)[:, None] ** -0.25
        rank, seen = min(tuning.PATTERN_RANK, m // 4 + 1, n // 3 + 1), counts > 0
        V = rng.standard_normal((n, rank))
        for _ in range(_POWER_STEPS):
            U = qr(pattern_sums(pattern, scales * V))[0] / np.sqrt(counts + 1.0)[:, None]
            V = qr(scales * pattern.sums_along(U, 1))[0]
        regressors = np.c_[pattern_sums(pattern, scales * V), np.log1p(counts)]
        centre, first = regressors[seen].mean(axis=0), self.groups.max(initial=-1) + 1
        matrix = np.c_[self.matrix, (regressors - centre) * seen[:, None]]
        groups = np.r_[self.groups, np.full(rank, first), first + 1]
        return replace(self, matrix=matrix, groups=groups, pattern=scales * V, centre=centre)

    def pattern_axes(self, count: int) -> Matrix:
        """Weights for up to so many principal components of the pattern, of variance 1."""
        own = slice(self.projection.shape[1], -1)
        values, vectors = np.linalg.eigh(self.matrix[:, own].T @ self.matrix[:, own])
        kept = np.flatnonzero(values > np.sqrt(EPSILON) * values[-1])[::-1][:count]
        axes = np.zeros((len(self.groups), len(kept)))
        axes[own] = vectors[:, kept] * np.sqrt(len(self.matrix) / values[kept])
        return axes

    @cached_property
    def _sample(self) -> tuple[Indices, float]:
        rows = np.flatnonzero(self.matrix.any(axis=1))
        some = np.random.default_rng(0).permutation(rows)[
            : max(_CURVATURE_ROWS, 10 * len(self.groups))
        ]
        return some, len(rows) / max(len(some), 1)

    def solve(self, errors: Matrix, reliabilities: Matrix, weights: Matrix) -> tuple[Matrix, float]:
        """The weights after a Newton step on the evidence, and the evidence's logarithm.

        Args:
            errors: Each row's posterior mean less its prior mean, in prior standard deviations.
            reliabilities: 1 − C / τ: how far its entries determine it.
            weights: The present ones, in the same units.
        """
        (rows, scale), members = self._sample, np.equal.outer(self.groups, np.unique(self.groups))
        sample = self.matrix[rows]
        A = scale * np.stack([sample.T * own @ sample for own in reliabilities[rows].T])
        b = errors.T @ self.matrix + np.vecdot(A, weights.T[:, None])
        curvatures = np.einsum("kff->kf", A) @ members / members.sum(axis=0) + 1e-100
        ridges, identity = curvatures, np.eye(len(self.groups))
        for _ in range(_ROUNDS):
            ridge = ridges @ members.T
            inverse = np.linalg.inv(A + ridge[:, None] * identity)
            new = np.vecdot(inverse, b[:, None])
            used = np.maximum((1 - ridge * np.einsum("kff->kf", inverse)) @ members, 1e-12)
            ridges = np.clip(
                used / (new**2 @ members + 1e-100), 1e-4 * curvatures, 1e6 * curvatures
            )
        evidence = np.vdot(new, b) + np.sum(np.linalg.slogdet(inverse)[1]) + np.sum(np.log(ridge))
        # The sample may lack the few rows that have a rare feature, and the step would overshoot.
        step = new - weights.T
        assumed, damping = np.vecdot(step, np.vecdot(A, step[:, None])), np.vecdot(ridge, step**2)
        true = np.sum(reliabilities * (self.matrix @ step.T) ** 2, axis=0)
        step *= np.minimum((assumed + damping) / (true + damping + 1e-300), 1.0)[:, None]
        return weights + step.T, float(evidence / 2)


def feature_centre(features: Features, seen: NDArray[np.bool_]) -> Vector:
    """The features' mean over the rows that have them and have entries."""
    used = np.pad(seen, (0, len(features.extra))) & features.present
    return np.asarray(features.matrix.T @ used.astype(np.float64) / max(used.sum(), 1))


def feature_means(
    factor: Matrix, features: Features, seen: NDArray[np.bool_], rng: np.random.Generator
) -> PriorMeans:
    """Regress a fitted factor on features, with the ridge of generalised cross-validation."""
    design, centred = Design.of(features, seen, rng), factor[seen] - factor[seen].mean(axis=0)
    U, s, Vt = np.linalg.svd(design.matrix[seen], full_matrices=False)
    parts, ridges = U.T @ centred, (s.max(initial=0.0) or 1.0) ** 2 * np.logspace(-6, 3, 37)
    kept = s**2 / (s**2 + ridges[:, None])
    squares = np.sum(centred**2) - (kept * (2 - kept)) @ np.sum(parts**2, axis=1)
    ridge = ridges[np.argmin(squares / np.maximum(len(U) - 1 - kept.sum(axis=1), 1e-9) ** 2)]
    weights = design.projection @ (Vt.T * (s / (s**2 + ridge))) @ parts
    found = FeatureWeights(features.fields, feature_centre(features, seen), 0 * weights, weights)
    return PriorMeans(np.zeros(factor.shape[1]), features=found)


def is_uneven(data: Sampling) -> bool:
    """Whether the data are sparse, with counts that differ far more than random ones."""
    if data.size > tuning.SPARSE * data.shape[0] * data.shape[1]:
        return False
    for counts, length in zip(data.counts, data.shape[::-1], strict=True):
        counts = counts[counts > 0]
        chance = counts.mean() * (1 - counts.mean() / length)
        if len(counts) > tuning.LEAST_COLUMNS and counts.var() > tuning.UNEVEN * chance > 0:
            return True
    return False


@dataclass(frozen=True, eq=False)
class Regression:
    """One factor's prior means are design.matrix @ weights, beside what all rows share."""

    design: Design
    weights: Matrix
    features: Features | None

    @classmethod
    def of(cls, design: Design, width: int, features: Features | None) -> Self:
        """One whose weights are zero."""
        return cls(design, np.zeros((len(design.groups), width)), features)

    @cached_property
    def shifts(self) -> Matrix:
        """Those means."""
        return self.design.matrix @ self.weights

    def mixed(self, mixer: Matrix) -> Self:
        """The same for the components F @ mixer."""
        return replace(self, weights=self.weights @ mixer)

    def updated(self, errors: Matrix, reliabilities: Matrix, roots: Vector) -> tuple[Self, float]:
        """As `Design.solve`, for components with these prior standard deviations."""
        weights, free = np.zeros_like(self.weights), roots > 0
        if not free.any():
            return self, 0.0
        found = (
            errors[:, free] / roots[free],
            reliabilities[:, free],
            self.weights[:, free] / roots[free],
        )
        weights[:, free], evidence = self.design.solve(*found)
        return replace(self, weights=weights * roots), evidence

    def prior_means(self, residuals: Factors, tau: Vector, seen: NDArray[np.bool_]) -> PriorMeans:
        """The regression as a model keeps it, given the first arguments of `Design.solve`."""
        design, f = self.design, self.design.projection.shape[1]
        spread = np.var(self.shifts[seen], axis=0)
        means = PriorMeans(tau + spread)
        if design.pattern is not None and design.centre is not None:
            pattern = np.pad(design.pattern @ self.weights[f:-1], [(0, 1), (0, 0)])
            by_count = np.array([-design.centre @ self.weights[f:], self.weights[-1]])
            means = means._replace(pattern=pattern, by_count=by_count)
        if self.features is None or not f:
            return means
        # To the features alone, what the pattern explains is noise in each row's estimate.
        own = Design(design.matrix[:, :f], design.groups[:f], design.projection)
        errors, reliabilities = residuals
        damping = 1 / (1 + reliabilities * spread / np.where(tau > 0, tau, 1.0))
        errors, reliabilities = (
            damping * (errors + reliabilities * self.shifts),
            damping * reliabilities,
        )
        errors -= reliabilities * errors.sum(axis=0) / np.maximum(reliabilities.sum(axis=0), 1e-100)
        alone = Regression(own, 0 * self.weights[:f], None).updated(
            errors, reliabilities, np.sqrt(tau)
        )[0]
        left = np.maximum(means.variance - np.var(alone.shifts[seen], axis=0), tau)
        weights = design.projection @ self.weights[:f], design.projection @ alone.weights
        centre = feature_centre(self.features, seen)
        return means._replace(
            variance=left, features=FeatureWeights(self.features.fields, centre, *weights)
        )
