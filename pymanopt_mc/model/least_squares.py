"""The model that stands for a fit of fixed rank, which has no distribution of its own."""

import numpy as np

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.model.complex import ComplexModel
from pymanopt_mc.model.contract import Model
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.sampling import Sampling
from pymanopt_mc.sampling.complex import matrix_type


def model_around(sampling: Sampling, factors: Factors, unit: float, is_free: bool) -> Model:
    """The model whose mean is the factors times a unit.

    Args:
        is_free: Whether X is free of constraints. They can determine a row that has no entries,
            which must then not count as empty.
    """
    if not is_free:
        size, (rows, columns) = sampling.size, sampling.counts
        sampling = sampling.scaled(1.0)
        sampling.size, sampling.counts = size, (np.maximum(rows, 1), np.maximum(columns, 1))
    kind = ComplexModel if matrix_type(sampling) is complex else Posterior
    return kind.around(sampling, factors, unit)
