"""A row's prior mean, from its features and from which cells it has."""

from typing import NamedTuple

import numpy as np

from pymanopt_mc.linalg.arrays import Matrix, Vector
from pymanopt_mc.model.features import Features, Field
from pymanopt_mc.sampling import Indices, Sampling


class FeatureWeights(NamedTuple):
    """What features add to a row's prior mean.

    Attributes:
        fields: As in `Features`.
        centre: Their mean.
        weights: Beside the pattern, for a row that has entries.
        alone: For a row without, which the pattern would take for an extremely thin one.
    """

    fields: tuple[Field, ...] | None
    centre: Vector
    weights: Matrix
    alone: Matrix


class PriorMeans(NamedTuple):
    """A regression of one factor's rows.

    Attributes:
        variance: Each component's variance among rows without entries.
        pattern: What an entry in each column adds, over the root of the row's count plus one.
        by_count: A constant, and the weights of the count's logarithm.
    """

    variance: Vector
    pattern: Matrix | None = None
    by_count: Matrix | None = None
    features: FeatureWeights | None = None

    def shifts(self, sampling: Sampling, columns: Indices, features: Features | None) -> Matrix:
        """What is added to the prior mean of rows whose entries lie in these columns."""
        counts, shifts = sampling.counts[0], np.zeros((sampling.shape[0], len(self.variance)))
        if self.pattern is not None and self.by_count is not None:
            shifts += pattern_sums(unweighted(sampling), self.pattern[columns])
            shifts += self.by_count[0] + np.outer(np.log1p(counts), self.by_count[1])
        if features is not None and self.features is not None:
            shifts += features.times(self.features.weights, self.features.centre)[: len(counts)]
        return shifts


def unweighted(sampling: Sampling) -> Sampling:
    """The same entries, each of weight 1."""
    if sampling.is_unweighted:
        return sampling
    return sampling.transformed(lambda i, j, a, w: (a, None))


def pattern_sums(pattern: Sampling, by_column: Matrix) -> Matrix:
    """The sum over each row's entries, over the root of its count plus one."""
    return np.asarray(pattern.sums_along(by_column, 0) / np.sqrt(pattern.counts[0] + 1.0)[:, None])
