"""The observed entries, and the only code that walks them. Nothing here knows a geometry."""

from pymanopt_mc.sampling.convert import as_observations
from pymanopt_mc.sampling.observations import Observations, ObservedData
from pymanopt_mc.sampling.seam import Residual, Sampling

__all__ = ["Observations", "ObservedData", "Residual", "Sampling", "as_observations"]
