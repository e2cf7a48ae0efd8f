"""Names for arrays."""

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Vector = NDArray[np.float64]
Factors = tuple[Matrix, Matrix]
