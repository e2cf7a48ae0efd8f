"""The gaps of a process given its other cells, by preconditioned conjugate gradients.

With Q the precision, the gaps' mean solves Q_gg x = −Q_go y. For white noise ε and Q = WᵀW, the
solution of Q_gg e = (Wᵀε)_g is an exact joint draw of their errors. Each series' own smoother is
the preconditioner.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_mc.model.series.grid import neighbours
from pymanopt_mc.model.series.process import Whitening
from pymanopt_mc.model.series.smoother import Array, Mask, Smoother

# A cell's own draws count against this many of the cells like it.
_POOLED_DRAWS = 40
# And a class of cells against this many cells of the wider class.
_POOLED_CELLS = 30


class Panel(NamedTuple):
    """Data as variables × units × steps.

    Attributes:
        values: The cells less their series' centre; 0 in a gap.
        centres: V × U.
        doubt: The variance of each cell's measurement, in that of a cell given all others:
            0 if it is given, ∞ in a gap, and between them if it has a low weight.
    """

    values: Array
    centres: Array
    doubt: Array

    @classmethod
    def of(cls, cells: Array, doubt: Array | None = None) -> "Panel":
        """The panel of an array with NaN in its gaps."""
        seen = ~np.isnan(cells)
        counts, cells = seen.sum(axis=-1), np.where(seen, cells, 0.0)
        centres = cells.sum(axis=-1) / np.maximum(counts, 1)
        typical = centres.sum(axis=1) / np.maximum(np.count_nonzero(counts, axis=1), 1)
        centres = np.where(counts, centres, typical[:, None])
        doubt = np.where(seen, 0.0 if doubt is None else doubt, np.inf)
        return cls((cells - centres[..., None]) * seen, centres, doubt)

    @property
    def seen(self) -> Mask:
        """Which cells have a value."""
        return np.isfinite(self.doubt)


class Conditional:
    """The distribution of a panel's cells under a process."""

    def __init__(self, whitening: Whitening, panel: Panel) -> None:
        self.whitening, self.panel, process = whitening, panel, whitening.process
        self._free, self._scale = panel.doubt > 0, process.scale[..., None]
        self._levels = panel.centres - process.level[:, :1]
        self._pull: Array | None = None
        doubt = panel.doubt
        if (self._free & panel.seen).any():
            doubt = doubt / whitening.diagonal()[..., None]
            self._pull = 1 / np.where(self._free, doubt, np.inf)
            doubt = doubt / self._scale
        self.smoother = Smoother(process.shape, doubt)

    def _residual(self, X: Array, rng: np.random.Generator, first: int) -> Array:
        """That of the means before the first error, and of the errors under new noise."""
        whitening, pull, shape = self.whitening, self._pull, X[first:].shape
        R = whitening.precision(X, self._levels if first else None, rng.standard_normal(shape))
        if pull is not None:
            R += pull * X
            R[:first] -= pull * self.panel.values
            R[first:] += np.sqrt(pull) * rng.standard_normal(shape)
        R *= self._free
        return np.negative(R, out=R)

    def solve(
        self, X: Array, rng: np.random.Generator, tolerances: tuple[float | None, float], most: int
    ) -> bool:
        """Improve X in place, and say whether that was done within `most` iterations.

        Args:
            X: Copies × V × U × T, the start: the mean, and then draws of its errors. Given cells
                hold their values, or 0 among the errors.
            rng: The source of the errors' noise.
            tolerances: The RMS of what may be left to move, in the cells' standard deviations: for
                the mean, or None if X has none, and for the errors.
            most: The greatest number of iterations.
        """
        free, pull, first = self._free, self._pull, int(tolerances[0] is not None)
        R, limits = self._residual(X, rng, first), np.full((len(X), 1, 1, 1), tolerances[1])
        limits[:first] = tolerances[0] or 0.0
        enough = limits**2 * np.maximum(free.sum(axis=(0, 2)), 1)[:, None]

        def dot(A: Array, B: Array) -> Array:
            # Units are independent, so each has its own step.
            return np.asarray(np.vecdot(A, B).sum(axis=1)[:, None, :, None])

        P, before = np.zeros_like(X), np.ones((len(X), 1, X.shape[2], 1))
        for _ in range(most):
            Z = self.smoother.covariance(R, self._scale)
            if not (active := (size := dot(R, Z)) > enough).any():
                return True
            P *= size / before
            P += Z
            before = np.where(active, size, np.inf)
            if len(X) > first and first and not active[first:].any():
                X, R, P, size, before, active, enough = (
                    x[:1] for x in (X, R, P, size, before, active, enough)
                )
            AP = self.whitening.precision(P)
            if pull is not None:
                AP += pull * P
            AP *= free
            step = size / np.where(active, dot(P, AP), np.inf)
            R -= np.multiply(AP, step, out=AP)
            X += np.multiply(P, step, out=AP)
        return False

    def variances(self, errors: Array) -> Array:
        """The variance of each cell that is not given, from some draws of the errors.

        The smoother's variances are exact for a series by itself. The draws need only correct
        them, by a factor that is alike for cells of one variable, with the same distance from a
        given cell and the same fraction of the other variables given.
        """
        own, free = self.smoother.variances() * self._scale, self._free
        V, _, T = free.shape
        # The smoother knows nothing of the levels' prior, which is all that an empty series has.
        empty = ~self.panel.seen.any(axis=-1)
        own[empty] = self.whitening.spectra[empty].mean(axis=-1, keepdims=True)
        t, (before, after) = np.nonzero(free)[2], (each[free] for each in neighbours(~free))
        ends = (before < 0).astype(np.intp) + (after == T)
        distance = np.minimum(
            np.where(before < 0, T, t - before), np.where(after < T, after - t, T)
        )
        distance = np.log2(distance).astype(np.intp)
        others = np.broadcast_to((free.sum(axis=0) - 1) * 3 // max(V - 1, 1), free.shape)[free]
        ratios = np.einsum("d...,d...->...", errors, errors)[free] / len(errors) / own[free]
        classes, pooled = np.zeros(len(ratios), np.intp), np.ones(len(ratios))
        for key in np.nonzero(free)[0] * 3 + ends, others, distance:
            classes = classes * (key.max(initial=0) + 1) + key
            weight = _POOLED_CELLS / len(errors)
            totals, counts = np.bincount(classes, ratios / pooled), np.bincount(classes)
            pooled *= ((totals + weight) / (counts + weight))[classes]
        own[free] *= pooled + (ratios - pooled) * len(errors) / (len(errors) + _POOLED_DRAWS)
        return np.asarray(own * free)

    def given(self, mean: Array) -> tuple[Array, Array]:
        """The given cells without their white noise, and the variance of a cell given the rest."""
        whitening, process = self.whitening, self.whitening.process
        variance = 1 / whitening.diagonal()[..., None]
        noise = np.exp(process.shape[..., 2]) * process.scale
        fraction = np.minimum(noise * np.mean(1 / whitening.spectra, axis=-1), 1.0)[..., None]
        return mean - fraction * variance * whitening.precision(mean[None], self._levels)[
            0
        ], variance
