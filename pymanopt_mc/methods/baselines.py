"""What a completion has to beat."""

import numpy as np

from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.model.posterior import Factor, Posterior, Prior
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.sampling import ObservedData, Residual, Sampling


def means_by_column(sampling: Sampling) -> tuple[Vector, float]:
    """Each column's weighted mean, and the overall one, which an empty column gets."""
    ones = np.ones((sampling.shape[0], 1))
    sums = -Residual(sampling, None).transposed_times(ones)[:, 0]
    weights = sampling.sums_along(ones, 1)[:, 0]
    overall = float(sums.sum() / weights.sum())
    means = np.full(len(sums), overall)
    return np.divide(sums, weights, out=means, where=weights > 0), overall


def column_means(data: ObservedData) -> Completion:
    """The model that predicts each column's mean."""
    means, overall = means_by_column(data._sampling)

    def certain(values: Vector) -> Factor:
        return Factor(values[:, None], np.zeros((len(values), 1)), Prior(values[-1:], np.zeros(1)))

    rows, columns = certain(np.ones(data.shape[0] + 1)), certain(np.append(means, overall))
    ones = np.ones(len(means) + 1)
    posterior = Posterior(rows, columns, ones, ones, 0.0, 1.0, offsets=1)
    history = {"iteration": np.zeros(1, np.int64)}
    labels = data.row_labels, data.column_labels
    return Completion(posterior, "column means", StopReason.GRADIENT, history, False, *labels)
