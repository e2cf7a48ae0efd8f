"""A matrix as the product of two nonnegative factors."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.model.contract import NewData
from pymanopt_mc.model.factor import Factor, Prior, average_row
from pymanopt_mc.model.likelihood import Likelihood, relative_noise
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.sampling import Sampling, Step, Transposed, blocks
from pymanopt_mc.sampling.row_update import NonnegativeUpdate

# New rows get at most so many rounds of coordinate descent; they end when nothing moves.
_MOST_ROUNDS = 2000


def _prior(factor: Matrix) -> Prior:
    return Prior(np.zeros(factor.shape[1]), np.mean(factor**2, axis=0))


def updated(
    sampling: Sampling, factors: Factors, axis: int, ridge: Vector, step: Step
) -> tuple[Matrix, float]:
    """One factor after a step towards its least squares under a ridge, and the step's size."""
    update = NonnegativeUpdate(sampling.gram_blocks(factors[1 - axis], axis), ridge)
    rows, _, decrement = sampling.update_rows(factors, axis, update, step)
    return rows, decrement


def _side(
    sampling: Sampling, rows: Matrix, other: Matrix, prior: Prior, noise: float, blank: Vector
) -> Factor:
    """The rows, with the variance of each number on its own."""
    diagonals = sampling.gram_diagonals(other, 0)
    variances = noise * blocks.factorize(diagonals, prior.ridge(noise)).inverse()
    return Factor.of(rows, variances, prior, sampling.counts[0], blank)


@dataclass(frozen=True, eq=False)
class NonnegativeModel(Posterior):
    """A linear model whose factors are nonnegative, also in `fold_in`."""

    kind: ClassVar[str] = "nonnegative"

    @classmethod
    def of(cls, sampling: Sampling, factors: Factors, noise: float, unit: float) -> Self:
        """The model of these factors. An empty row or column gets the average one."""
        views, sides = (sampling, Transposed(sampling)), []
        for view, (F, other) in zip(views, (factors, factors[::-1]), strict=True):
            sides.append(_side(view, F, other, _prior(F), noise, average_row(F, view.counts[0])))
        by_column = relative_noise(sampling.squares(factors, 1), sampling.counts[1])
        likelihood = Likelihood(noise, sampling.total_weight / sampling.size, np.r_[by_column, 1])
        return cls(sides[0], sides[1], np.full(len(by_column) + 1, unit), likelihood)

    def fold_in(self, new: NewData) -> Self:
        """The model of new rows or columns, by nonnegative least squares."""
        likelihood, unit, axis = self.likelihood, self.units[-1], new.axis
        weight, sides = likelihood.mean_weight, [self.rows, self.columns]
        sampling: Sampling = new.entries._sampling.transformed(
            lambda i, j, a, w: (a / unit, np.full(len(a), weight) if w is None else w)
        )
        sampling = Transposed(sampling) if axis else sampling
        (mean, _, prior), other = sides[axis], sides[1 - axis].mean[new.known]
        start, ridge = np.zeros((sampling.shape[0], len(mean.T))), prior.ridge(likelihood.variance)
        rows = updated(sampling, (start, other), 0, ridge, Step(iterations=_MOST_ROUNDS))[0]
        sides[axis] = _side(sampling, rows, other, prior, likelihood.variance, mean[-1])
        model = replace(self, rows=sides[0], columns=sides[1])
        if not axis:
            return model
        ones = np.ones(len(rows) + 1)
        return replace(model, units=unit * ones, likelihood=replace(likelihood, column_noise=ones))

    @classmethod
    def restored(cls, inner: Any, header: dict[str, Any], arrays: Any) -> Self:
        """The inverse of `stored`."""
        linear = Posterior.restored(inner, header, arrays)
        return cls(**{each.name: getattr(linear, each.name) for each in fields(linear)})
