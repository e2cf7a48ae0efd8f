"""Checks of a geometry and of a cost's derivatives. `check_geometry` runs them all.

The three Taylor checks return the slope of the remainder's logarithm against the step's, over the
shortest steps whose remainder stands clear of rounding. It is infinite if no remainder does: the
model is then exact. From a condition number of about 1e8, check at a diagonal S: any other holds
its least singular value to too few digits.
"""

from pymanopt_mc.diagnostics.geometry import check_geometry
from pymanopt_mc.diagnostics.slopes import check_gradient, check_hessian, check_retraction

__all__ = ["check_geometry", "check_gradient", "check_hessian", "check_retraction"]
