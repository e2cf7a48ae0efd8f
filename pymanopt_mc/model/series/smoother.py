"""One series by itself: a curve with two autoregressive roots, plus white noise.

With L the Laplacian of a path, the curve's precision is proportional to (L + α)(L + β). The cosine
transform makes L diagonal, with λ = 4 sin²(π f) at f cycles a step, so the spectrum is

    S(f) = scale · (g / ((λ + α)(λ + β)) + r),

where g makes the first term 1 at f = 1/4. A shape is (log α, log β, log r). A small α gives a
random walk, a small β too a cubic spline, and a large r white noise.

Arrays have the steps along their last axis.
"""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]


def frequencies(steps: int) -> Array:
    """The frequency of each coefficient of the cosine transform, in cycles a step."""
    return np.arange(steps) / (2 * steps)


def _parts(shape: Array) -> tuple[Array, Array, Array, Array]:
    alpha, beta, noise = np.moveaxis(np.exp(shape), -1, 0)[..., None]
    return alpha, beta, noise, (2 + alpha) * (2 + beta)


def spectrum(shape: Array, f: Array) -> Array:
    """S(f) at scale 1."""
    alpha, beta, noise, gain = _parts(shape)
    eigenvalues = 4 * np.sin(np.pi * f) ** 2
    return np.asarray(gain / ((eigenvalues + alpha) * (eigenvalues + beta)) + noise)


class Smoother:
    """The distribution of each series given its own cells, at scale 1.

    All series form one banded system, so the cost is linear in their length.

    Args:
        shape: Each series' shape.
        doubt: The variance of each cell's measurement: 0 if it is given, and ∞ in a gap.
    """

    def __init__(self, shape: Array, doubt: Array) -> None:
        self._alpha, self._beta, self._noise, self._gain = _parts(shape)
        self._weights = 1 / (self._noise + doubt)
        self._free = 1 - self._noise * self._weights
        self._root = _cholesky(self._bands())

    def _bands(self) -> Array:
        """The curve's posterior precision, in LAPACK's lower band form."""
        T = self._weights.shape[-1]
        first, second = (np.arange(T) < T - lag for lag in (1, 2))
        degree = 1.0 * first + first[::-1]
        total, product = self._alpha + self._beta, self._alpha * self._beta
        bands = np.empty((*self._weights.shape, 3))
        bands[..., 0] = (degree * (degree + 1 + total) + product) / self._gain + self._weights
        bands[..., 1] = (degree + np.roll(degree, -1) + total) * (first / -self._gain)
        bands[..., 2] = second / self._gain
        return bands.reshape(-1, 3).T

    def _solve(self, right: Array) -> Array:
        from scipy.linalg import cho_solve_banded

        columns = right.reshape(-1, self._weights.size).T
        solved = cho_solve_banded((self._root, True), columns, True, check_finite=False)
        return np.asarray(solved.T.reshape(right.shape))

    def curve(self, values: Array) -> Array:
        """The curve's posterior mean. The values must be finite in the gaps too."""
        return self._solve(self._weights * values)

    def covariance(self, vectors: Array, scale: Array) -> Array:
        """The product with the cells' posterior covariance, at these scales."""
        product = self._solve(vectors * self._free)
        product += self._noise * vectors
        product *= self._free
        product *= scale
        return product

    def variances(self) -> Array:
        """The diagonal of that covariance.

        Two adjacent steps separate the earlier ones from the later, so their marginal precision
        is what the elimination from either end leaves, less the block that both count.
        """
        bands = self._bands()
        mirrored = np.array([np.roll(band[::-1], -lag) for lag, band in enumerate(bands)])
        (d, e, _), (p, q, _) = self._root, _cholesky(mirrored)[:, ::-1]
        first = d[:-1] ** 2 + (q[1:] ** 2 + p[:-1] ** 2) - bands[0, :-1]
        second = (e[:-1] ** 2 + d[1:] ** 2) + p[1:] ** 2 - bands[0, 1:]
        both = d[:-1] * e[:-1] + p[1:] * q[1:] - bands[1, :-1]
        curve = np.append(1 / (first - both**2 / second), 1 / d[-1] ** 2)
        curve = np.abs(curve).reshape(self._free.shape)
        return np.asarray(self._free * (self._noise + self._free * curve))

    def evidence(self, values: Array) -> tuple[Array, Array]:
        """The restricted likelihood's two terms: yᵀK⁻¹y, and log det K, with a free level."""
        pair = np.stack([values, np.ones_like(values)])
        residuals = self._weights * (pair - self.curve(pair))
        yy, y1 = np.vecdot(residuals[0], pair)
        ones = np.maximum(residuals[1].sum(axis=-1), np.finfo(float).eps * self._weights.max(-1))
        ones = np.where(ones > 0, ones, 1.0)
        eigenvalues = 4 * np.sin(np.pi * frequencies(values.shape[-1])) ** 2
        prior = np.log((eigenvalues + self._alpha) * (eigenvalues + self._beta) / self._gain)
        terms = 2 * np.log(self._root[0]).reshape(values.shape) - prior
        terms -= np.log(np.where(self._weights > 0, self._weights, 1.0))
        return np.maximum(yy - y1**2 / ones, 0.0), terms.sum(axis=-1) + np.log(ones)


def _cholesky(bands: Array) -> Array:
    from scipy.linalg import cholesky_banded

    return np.asarray(cholesky_banded(bands, lower=True, check_finite=False))
