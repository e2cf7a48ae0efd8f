"""Names for arrays."""

import numpy as np
from numpy.typing import NDArray

# In the geometries and their costs these may be complex too, which the annotations do not show.
Matrix = NDArray[np.float64]
Vector = NDArray[np.float64]
Factors = tuple[Matrix, Matrix]
