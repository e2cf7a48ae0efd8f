"""The path that a variable's units have in common, such as the effect of each year."""

import numpy as np

from pymanopt_mc.model.series.smoother import Array

# Fewer units have no common path.
LEAST_UNITS = 4


def common_path(C: Array, spectra: Array) -> Array:
    """The coefficients of each variable's path: the units' weighted mean, with its noise filtered.

    Args:
        C: V × U × T, the series' coefficients.
        spectra: Those of what the path leaves.
    """
    # A quiet unit must not become the path, which would make it quieter still.
    weights = 1 / np.maximum(spectra, np.quantile(spectra, 0.3, axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * C, axis=1)
    power = mean**2 / np.sum(weights**2 * spectra, axis=1)
    padded = np.pad(power[:, 1:], [(0, 0), (3, 3)], "symmetric")
    local = np.lib.stride_tricks.sliding_window_view(padded, 7, axis=1).mean(axis=-1)
    mean[:, 1:] *= 1 - 1 / local.clip(1)
    mean[:, 0] = 0.0
    return np.asarray(mean)
