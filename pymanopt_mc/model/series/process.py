"""A Gaussian process of variables × units × steps, given by the map that makes it white noise.

Units are independent repeats. The map takes the cosine transform along time, and then

1. divides by the root of each series' spectrum,
2. shrinks the directions of its trend and seasons,
3. shrinks the directions of the factors that a variable's units share,
4. decorrelates the variables, in each of a few bands of frequency.

Frequency zero is the series' level. Every stage is invertible and cheap, so a product with the
precision costs T log T.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pymanopt_mc.caching import cached_property
from pymanopt_mc.model.series.smoother import Array, frequencies, spectrum

# Where the spectrum's corrections are given: in frequency, and in the distance from a season.
KNOTS = np.r_[0.125 / 1.6 ** np.arange(20, 0, -1), np.linspace(0.125, 0.5, 7)]
DISTANCES = 0.02 / 3.0 ** np.arange(7, -1, -1)
_CHUNK = 2**16


def cosines(values: Array) -> Array:
    """The orthonormal cosine transform along the steps."""
    from scipy.fft import dct

    return np.asarray(dct(values, norm="ortho"))


def steps_of(coefficients: Array, overwrite: bool = False) -> Array:
    """The inverse of `cosines`."""
    from scipy.fft import idct

    return np.asarray(idct(coefficients, norm="ortho", overwrite_x=overwrite))


def hats(places: Array, knots: Array) -> Array:
    """The weight of each knot at each place, in linear interpolation: knots × places."""
    return np.array([np.interp(places, knots, row) for row in np.eye(len(knots))])


def waves(steps: int, seasons: Array) -> Array:
    """A cosine and a sine for each season."""
    angles = 2 * np.pi * seasons[:, None] * (np.arange(steps) - (steps - 1) / 2)
    return np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(-1, steps)


class Basis:
    """What depends only on the number of steps and on the seasons' frequencies.

    Attributes:
        frequencies: Those of the coefficients.
        smooth: The weights of `KNOTS` at each frequency.
        peaks: The weights of `DISTANCES`; all zero far from any season.
        regressors: The transforms of the trend, and of a cosine and a sine for each season.
    """

    def __init__(self, steps: int, seasons: Array) -> None:
        f = self.frequencies = frequencies(steps)
        self.smooth = hats(f, KNOTS)
        distances = np.full(steps, np.inf)
        for season in seasons:
            distances = np.minimum(distances, np.abs(f - season))
        self.peaks = hats(distances.clip(max=1.0), np.append(DISTANCES, 2 * DISTANCES[-1]))[:-1]
        t = np.arange(steps) - (steps - 1) / 2
        self.regressors = cosines(np.vstack([t, waves(steps, seasons)]))
        # The level has its own prior. At half a cycle a step, one of the two waves is rounding.
        self.regressors[:, 0] = 0.0
        self.regressors[np.linalg.norm(self.regressors, axis=1) < 1e-3] = 0.0


@dataclass(frozen=True, eq=False)
class Process:
    """The parameters, for V variables, U units and T steps.

    Attributes:
        shape: V × U × 3, each series' shape as in `smoother`.
        scale: V × U, and its scale.
        scale_prior: V × 3, the regression of the log scales on the series' sizes.
        smooth: V × knots, the logarithm of what multiplies the spectra, at `KNOTS`.
        peaks: V × knots, the same at `DISTANCES`.
        seasons: Their frequencies.
        strength: V × U × regressors, each regressor's ratio of signal to noise, for one step.
        factors: V × rank × T, orthonormal directions of the whitened series, along the steps.
        spikes: V × rank, the variance in those directions.
        level: V × 2, the mean and the variance of the units' levels.
        edges: The frequencies at which the bands start. Frequency zero is a band before them.
        correlations: Bands × V × V.
    """

    shape: Array
    scale: Array
    scale_prior: Array
    smooth: Array
    peaks: Array
    seasons: Array
    strength: Array
    factors: Array
    spikes: Array
    level: Array
    edges: Array
    correlations: Array

    def bands(self, steps: int) -> list[slice]:
        """The coefficients of each band."""
        starts = np.searchsorted(frequencies(steps), self.edges).clip(1)
        return [slice(a, b) for a, b in pairwise([0, *starts.tolist(), steps])]


class Whitening:
    """A process's map to white noise. Arrays are any number of copies × V × U × T."""

    def __init__(self, process: Process, basis: Basis) -> None:
        self.process, self.basis = process, basis
        f = basis.frequencies
        self.spectra = spectrum(process.shape, f) * process.scale[..., None]
        self.spectra *= np.exp(process.smooth @ basis.smooth + process.peaks @ basis.peaks)[:, None]
        self.spectra[..., 0] = len(f) * process.level[:, 1:]
        self.weights = self.spectra**-0.5

    def replaced(self, process: Process) -> "Whitening":
        """That of a process with the same spectra, without computing those again."""
        other = object.__new__(Whitening)
        kept = {"basis", "spectra", "weights", "gram"}
        if process.strength is self.process.strength:
            kept.add("_trend_core")
        vars(other).update({k: x for k, x in vars(self).items() if k in kept}, process=process)
        return other

    @cached_property
    def gram(self) -> Array:
        """The inner products of each series' whitened regressors."""
        F, precisions = self.basis.regressors, self.weights**2
        gram = np.empty((*precisions.shape[:2], len(F), len(F)))
        for i, row in enumerate(F):
            products = precisions.reshape(-1, len(row)) @ (F[i:] * row).T
            gram[..., i, i:] = gram[..., i:, i] = products.reshape(*gram.shape[:2], -1)
        return gram

    @cached_property
    def _trend_core(self) -> Array:
        """K in (I + G D² Gᵀ)^(-1/2) = I − G K Gᵀ, with G the whitened regressors."""
        norms = np.einsum("...ii->...i", self.gram)
        D = np.sqrt(self.process.strength * self.spectra.shape[-1] / np.where(norms, norms, np.inf))
        values, vectors = np.linalg.eigh(self.gram * D[..., None] * D[..., None, :])
        root, vectors = np.sqrt(1 + values.clip(0)), vectors * D[..., None]
        return np.asarray((vectors / (root * (1 + root))[..., None, :]) @ vectors.mT)

    def _chunks(self) -> list[slice]:
        """Some variables at a time, so that the temporaries stay in the cache."""
        step = max(_CHUNK // self.spectra[0].size, 1)
        return [slice(start, start + step) for start in range(0, len(self.spectra), step)]

    def projections(self, Z: Array, at: slice = slice(None)) -> Array:
        """Gᵀz for each series of these variables."""
        flat = (Z[:, at] * self.weights[at]).reshape(-1, Z.shape[-1]) @ self.basis.regressors.T
        return np.asarray(flat.reshape(*Z[:, at].shape[:-1], -1))

    def without_trends(self, Z: Array) -> Array:
        """Stage 2, which is symmetric. It overwrites Z."""
        for at in self._chunks():
            amounts = np.einsum("vuij,dvuj->dvui", self._trend_core[at], self.projections(Z, at))
            part = np.dot(amounts.reshape(-1, amounts.shape[-1]), self.basis.regressors)
            Z[:, at] -= part.reshape(Z[:, at].shape) * self.weights[at]
        return Z

    @cached_property
    def _factors(self) -> Array:
        E = cosines(self.process.factors)
        return np.asarray(E * np.sqrt(1 - self.process.spikes**-0.5)[..., None])

    def without_factors(self, Z: Array) -> Array:
        """Stage 3, which is symmetric."""
        E = self._factors
        return np.asarray(Z - Z @ E.mT @ E) if E.size else Z

    @cached_property
    def _mixing(self) -> Array:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(self.process.correlations)))

    def _mixed(self, matrices: Array, Z: Array) -> Array:
        if Z.shape[1] == 1:
            return Z
        for matrix, band in zip(matrices, self.process.bands(Z.shape[-1]), strict=True):
            part = Z[..., band]
            Z[..., band] = (matrix @ part.reshape(*Z.shape[:2], -1)).reshape(part.shape)
        return Z

    def _own(self, X: Array) -> Array:
        Z = cosines(X)
        Z *= self.weights
        return self.without_factors(self.without_trends(Z))

    @cached_property
    def _precisions(self) -> Array:
        return np.asarray(self._mixing.mT @ self._mixing)

    def precision(self, X: Array, levels: Array | None = None, noise: Array | None = None) -> Array:
        """WᵀW X, where W is this map.

        Args:
            X: Copies × V × U × T.
            levels: What the first copy's series lack of their level; it may be too large to add.
            noise: White noise ε, of which the last copies also get Wᵀε.
        """
        Z = self._own(X)
        if levels is not None:
            Z[0, ..., 0] += levels * np.sqrt(Z.shape[-1]) * self.weights[..., 0]
        Z = self._mixed(self._precisions, Z)
        if noise is not None and len(noise):
            Z[-len(noise) :] += self._mixed(self._mixing.mT, noise)
        Z = self.without_trends(self.without_factors(Z))
        Z *= self.weights
        return steps_of(Z, overwrite=True)

    def diagonal(self) -> Array:
        """The mean diagonal entry of each series' precision, apart from stages 2 and 3."""
        T, own = self.spectra.shape[-1], np.einsum("bvv->bv", self._precisions)
        parts = zip(own, self.process.bands(T), strict=True)
        sums = [p[:, None] * np.sum(1 / self.spectra[..., band], -1) for p, band in parts]
        return np.asarray(np.sum(sums, axis=0) / T)
