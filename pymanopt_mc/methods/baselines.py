"""What a completion has to beat."""

import numpy as np

from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.model.factor import Factor, Offsets, Prior
from pymanopt_mc.model.likelihood import Likelihood
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.sampling import ObservedData
from pymanopt_mc.sampling.moments import means_by_column


def constant_rows(count: int, row: Vector) -> Posterior:
    """The model whose rows all equal one, which has a last value for an unknown column."""

    def certain(values: Vector) -> Factor:
        return Factor(values[:, None], np.zeros((len(values), 1)), Prior(values[-1:], np.zeros(1)))

    ones = np.ones(len(row))
    return Posterior(
        certain(np.ones(count + 1)),
        certain(row),
        ones,
        Likelihood(0.0, 1.0, ones),
        Offsets(columns=True),
    )


def column_means(data: ObservedData) -> Completion:
    """The model that predicts each column's mean."""
    posterior = constant_rows(data.shape[0], np.append(*means_by_column(data._sampling)))
    history = {"iteration": np.zeros(1, np.int64)}
    labels = data.row_labels, data.column_labels
    return Completion(posterior, "column means", StopReason.GRADIENT, history, False, *labels)
