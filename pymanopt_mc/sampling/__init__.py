"""The observed entries, and the only code that walks them. Nothing here knows a geometry."""

from pymanopt_mc.sampling.convert import as_observations
from pymanopt_mc.sampling.interface import Indices, Residual, Sampling, Side, Transposed
from pymanopt_mc.sampling.local import Pattern
from pymanopt_mc.sampling.observations import Observations, ObservedData
from pymanopt_mc.sampling.row_update import RowUpdate, Step

__all__ = [
    "Indices",
    "Observations",
    "ObservedData",
    "Pattern",
    "Residual",
    "RowUpdate",
    "Sampling",
    "Side",
    "Step",
    "Transposed",
    "as_observations",
]
