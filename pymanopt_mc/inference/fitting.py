"""What the fit of a table's model, or of a series', is given."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.inference.options import Options
from pymanopt_mc.inference.plan import Plan
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.table.columns import Column
from pymanopt_mc.sampling import Observations


@dataclass(frozen=True)
class Fitting:
    """A table to be fitted.

    Attributes:
        data: Its entries, with their labels and weights.
        table: The same with NaN in the gaps. It may have empty rows and columns beyond the data's.
        columns: What values each column takes.
        derived: Whether each column follows exactly from others.
        step: Reports a step to whoever watches the run, and says whether the run must stop.
    """

    data: Observations
    table: Matrix
    columns: tuple[Column, ...]
    options: Options
    plan: Plan
    rng: np.random.Generator
    step: Callable[[], bool]
    derived: NDArray[np.bool_]
