"""The path that a variable's units have in common, such as the effect of each year."""

import numpy as np

from pymanopt_mc.model.series.smoother import Array

# Fewer units have no common path.
LEAST_UNITS = 4
# A coefficient with this many times the noise's power is kept, whatever its neighbours have.
_PEAK = 4.0


def common_path(C: Array, spectra: Array, loadings: Array) -> Array:
    """The coefficients of each variable's path: the units' weighted mean, with its noise filtered.

    Args:
        C: V × U × T, the series' coefficients.
        spectra: Those of what the path leaves.
        loadings: V × U, how much of the path each series has.
    """
    weights = loadings[..., None] ** 2 / spectra
    # A quiet unit must not become the path, which would make it quieter still.
    limit = np.quantile(weights, 0.7, axis=1, keepdims=True)
    damping = np.minimum(1, limit / np.maximum(weights, 1e-300))
    total = np.maximum(np.sum(weights * damping, axis=1), 1e-300)
    mean = np.sum(damping * loadings[..., None] * C / spectra, axis=1) / total
    power = mean**2 * total * total / np.maximum(np.sum(weights * damping**2, axis=1), 1e-300)
    padded = np.pad(power[:, 1:].clip(max=10 * _PEAK), [(0, 0), (3, 3)], "symmetric")
    local = np.lib.stride_tricks.sliding_window_view(padded, 7, axis=1).mean(axis=-1)
    mean[:, 1:] *= 1 - 1 / np.maximum(local, power[:, 1:] / _PEAK).clip(1)
    mean[:, 0] = 0.0
    return np.asarray(mean)


def common_loadings(
    C: Array, spectra: Array, path: Array, observed: Array, spread: Array | None = None
) -> Array:
    """Each series' regression on the path, shrunk toward 1 by `spread` or as the units agree."""
    scaled = path[:, None] / spectra
    evidence = np.vecdot(scaled, path[:, None]) + 1e-12
    own = np.vecdot(scaled, C) / evidence
    noise = 1 / (evidence * observed + 1e-12)
    if spread is None:
        spread = np.median(
            (own - 1).clip(-3, 3) ** 2 / 0.45 - noise.clip(max=20), axis=1, keepdims=True
        )
    # The tails are heavy, so a series that clearly differs is let go.
    spread = (4 * spread.clip(1e-3, 1.0) + ((own - 1) ** 2 - 4 * noise).clip(0)) / 5
    return np.asarray(1 + (own - 1) * spread / (spread + noise))
