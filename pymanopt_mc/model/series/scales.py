"""The scale on which each variable is a Gaussian process: its own, or a logarithmic one."""

from typing import NamedTuple

import numpy as np

from pymanopt_mc.model.series import adapt
from pymanopt_mc.model.series.conditional import Panel
from pymanopt_mc.model.series.em import floors
from pymanopt_mc.model.series.smoother import Array, Mask

# The logarithm must gain this much log likelihood.
_GAIN = 2.0
# It holds to this factor beyond the given values, and goes on from there as a straight line.
_REACH = 2.0
# A smooth curve, a walk, a noisy walk, and noise.
_SHAPES = np.log([(1e-4, 0.02, 0.01), (1e-4, 100, 0.01), (1e-4, 100, 3), (0.15, 100, 30)])
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


class Scales(NamedTuple):
    """For each variable, the range in which it is logged; if it is not, 0 and its greatest size.

    Beyond the range the map is linear, so a zero is a value like any other, and no fill explodes.
    """

    low: Array
    high: Array

    @classmethod
    def chosen(cls, cells: Array, sample: Array, timed: bool) -> "Scales":
        """Log the positive variables whose sample is likelier so."""
        least = np.fmin.reduce(cells, axis=(1, 2), initial=np.inf)
        size = np.fmax.reduce(np.abs(cells), axis=(1, 2), initial=0.0)
        size[size == 0] = 1.0
        logged = (least > 0) & (size > 1.5 * least)
        if logged.any():
            plain, shapes = (
                sample[logged] / size[logged, None, None],
                _SHAPES if timed else adapt.WHITE,
            )
            panels = [(Panel.of(each), floors(each)) for each in (plain, np.log(plain))]
            first, second = (adapt.first_shapes(*each, shapes)[1] for each in panels)
            counts = adapt.degrees(panels[1][0])
            # A series that never moves is certain on either scale.
            moves = panels[0][0].values.any(axis=-1)
            gains = second - counts * panels[1][0].centres - first
            logged[logged] = np.sum(gains * moves, axis=1) > _GAIN
        return cls(np.where(logged, least / _REACH, 0.0), np.where(logged, size * _REACH, size))

    def forward(self, cells: Array) -> Array:
        """Variables × units × steps on these scales."""
        Z = cells / self.high[:, None, None]
        for v in np.flatnonzero(self.low):
            inside = Z[v].clip(self.low[v] / self.high[v], 1.0)
            Z[v] = np.log(inside) + Z[v] / inside - 1
        return Z

    def _back(self, Z: Array, v: int) -> Array:
        inside = Z.clip(np.log(self.low[v] / self.high[v]), 0.0)
        return np.asarray(np.exp(inside) * (1 + Z - inside))

    def backward(self, Z: Array) -> Array:
        """The inverse of `forward`."""
        cells = np.array([self._back(z, v) if self.low[v] else z for v, z in enumerate(Z)])
        return np.asarray(cells.reshape(Z.shape) * self.high[:, None, None])

    def moments(self, mean: Array, std: Array, gaps: Mask) -> tuple[Array, Array]:
        """The mean (if given, the median) and deviation of cells that are normal when scaled."""
        mean, std = mean.copy(), std.copy()
        for v in np.flatnonzero(self.low).tolist():
            values = self._back(mean[v, ..., None] + std[v, ..., None] * _NODES, v)
            first = values @ _WEIGHTS / _WEIGHTS.sum()
            std[v] = np.sqrt((values - first[..., None]) ** 2 @ _WEIGHTS / _WEIGHTS.sum())
            mean[v] = np.where(gaps[v], first, values[..., len(_NODES) // 2])
        return mean * self.high[:, None, None], std * self.high[:, None, None]
