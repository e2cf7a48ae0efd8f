"""A complex matrix as thin factors, with circular Gaussian errors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import EPSILON, as_real, balance, from_real
from pymanopt_mc.model.contract import Model, NewData, Selection, Stored
from pymanopt_mc.problems.least_squares import normal_solver
from pymanopt_mc.sampling import Indices, Observations, Residual, Sampling

if TYPE_CHECKING:
    from pymanopt_mc.model.stored import Arrays

_SIDES = "rows", "columns"
_NOT_REAL = "{} needs a real matrix, and this one is complex"
_NUMBERS = "noise_variance", "mean_weight", "unit"


@dataclass(frozen=True, eq=False)
class ComplexModel(Model):
    """Cell (i, j) is unit · (G[i] · H[j] + noise). Each factor has a last row for an unknown one.

    Attributes:
        means: G and H.
        variances: The variance of each of their numbers, taken on its own.
        noise_variance: The mean of |noise|² in an entry of weight 1.
        mean_weight: That of the entries, which a new observation is taken to have.
        unit: What restores the data's scale.
    """

    means: Factors
    variances: Factors
    noise_variance: float
    mean_weight: float
    unit: float

    kind: ClassVar[str] = "complex"

    @classmethod
    def around(cls, sampling: Sampling, factors: Factors, unit: float) -> "ComplexModel":
        """Take a least-squares fit as the mean."""
        G, H = balance(*factors)
        k, counts = G.shape[1], sampling.counts
        spare = sampling.size - k * (sum(np.count_nonzero(count) for count in counts) - k)
        least = (EPSILON * (sampling.norm or 1.0)) ** 2 / sampling.size
        noise = max(sampling.squared_norm((G, H)) / max(spare, 1), least)
        (G_mean, G_variance), (H_mean, H_variance) = (
            _side(sampling, axis, own, other, noise, _power(own))
            for axis, (own, other) in enumerate(((G, H), (H, G)))
        )
        weight = sampling.total_weight / sampling.size
        return cls((G_mean, H_mean), (G_variance, H_variance), noise, weight, unit)

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's shape."""
        return len(self.means[0]) - 1, len(self.means[1]) - 1

    @property
    def rank(self) -> int:
        """The number of complex components."""
        return int(self.means[0].shape[1])

    @property
    def is_low_rank(self) -> bool:
        """It is."""
        return True

    @property
    def is_complex(self) -> bool:
        """It is."""
        return True

    @property
    def has_offsets(self) -> bool:
        """It has none."""
        return False

    @property
    def parts(self) -> list[str]:
        """What sets it apart, in words."""
        return ["complex"]

    def noise(self, relative: bool) -> float:
        """The root of the mean of |noise|²."""
        return float(np.sqrt(self.noise_variance / self.mean_weight)) * self.unit

    def factors(self, rows: Selection, columns: Selection) -> Factors:
        """These rows of the factors, in the data's units."""
        return self.means[0][rows], self.means[1][columns] * self.unit

    def block(self, rows: Selection, columns: Selection) -> Matrix:
        """All cells of these rows and columns."""
        left, right = self.factors(rows, columns)
        return left @ right.T

    def predict(self, rows: Indices, columns: Indices) -> Vector:
        """The mean of each cell."""
        values = np.zeros(len(rows), complex)
        for g, h in zip(self.means[0].T, self.means[1].T, strict=True):
            values += g[rows] * h[columns]
        return np.asarray(values * self.unit)

    def deviation(self, rows: Indices, columns: Indices) -> Vector:
        """The root of the expected |error|² of a new observation of each cell."""
        variance = np.full(len(rows), self.noise_variance / self.mean_weight)
        for g, h, v_g, v_h in zip(*(F.T for F in (*self.means, *self.variances)), strict=True):
            variance += (
                v_g[rows] * (np.abs(h) ** 2 + v_h)[columns] + (np.abs(g) ** 2)[rows] * v_h[columns]
            )
        return np.asarray(np.sqrt(variance) * self.unit)

    def fold_in(self, new: NewData) -> Model:
        """Ridge regressions on the other factor, under the prior that the fitted rows follow."""
        axis, given = new.axis, new.entries
        means, variances, prior = list(self.means), list(self.variances), self.variances[axis][-1]
        own = np.zeros((given.shape[axis], self.rank), complex)
        if given._is_empty:
            means[axis] = np.pad(own, ((0, 1), (0, 0)))
            variances[axis] = np.tile(prior, (len(own) + 1, 1))
        else:
            values = given.values.astype(complex) / self.unit
            entries = Observations(
                given.rows, given.columns, values, given.shape, weights=given.weights
            )
            sampling, other = entries._sampling, self.means[1 - axis][new.known]
            # In these units the prior of every component has variance 1.
            basis, residual = other * np.sqrt(prior), Residual(sampling, None)
            rhs = -(residual.transposed_times(basis) if axis else residual.times(basis))
            own = normal_solver(sampling, basis, axis, self.noise_variance)(rhs) * np.sqrt(prior)
            means[axis], variances[axis] = _side(
                sampling, axis, own, other, self.noise_variance, prior
            )
        return replace(self, means=(means[0], means[1]), variances=(variances[0], variances[1]))

    def draws(self, table: Matrix, rows: Indices, rng: np.random.Generator) -> Iterator[Matrix]:
        """There are none."""
        raise ValueError(_NOT_REAL.format("draws"))

    def similarities(self, column: int) -> Vector:
        """There are none."""
        raise ValueError(_NOT_REAL.format("similar"))

    def stored(self) -> Stored:
        """Each complex number as two real ones."""
        header = {name: getattr(self, name) for name in _NUMBERS}
        arrays = {f"{side}_mean": as_real(F) for side, F in zip(_SIDES, self.means, strict=True)}
        return header, arrays | {
            f"{side}_variance": F for side, F in zip(_SIDES, self.variances, strict=True)
        }

    @classmethod
    def restored(cls, inner: Any, header: dict[str, Any], arrays: "Arrays") -> "ComplexModel":
        """The inverse of `stored`."""
        k = arrays.numbers("rows_variance", (-1, -1)).shape[1]
        v_G, v_H = (arrays.numbers(f"{side}_variance", (-1, k), least=0) for side in _SIDES)
        G, H = (
            from_real(arrays.numbers(f"{side}_mean", (len(v), 2 * k)), complex)
            for side, v in zip(_SIDES, (v_G, v_H), strict=True)
        )
        numbers = [float(header[name]) for name in _NUMBERS]
        if min(len(G), len(H)) < 2 or not all(0 < number < np.inf for number in numbers):
            raise ValueError("its complex model is out of range")
        return cls((G, H), (v_G, v_H), *numbers)


def _power(factor: Matrix) -> Vector:
    return np.asarray(np.mean(np.abs(factor) ** 2, axis=0))


def _side(
    sampling: Sampling, axis: int, own: Matrix, other: Matrix, noise: float, prior: Vector
) -> Factors:
    """A factor's means and variances. An empty row, like the added one, has the prior's."""
    information = sampling.sums_along(np.abs(other) ** 2, axis)
    mean = np.where(sampling.counts[axis][:, None] > 0, own, 0)
    variance = noise * prior / (noise + information * prior)
    return np.pad(mean, ((0, 1), (0, 0))), np.vstack([variance, prior])
