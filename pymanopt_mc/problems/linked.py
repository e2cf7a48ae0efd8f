"""The losses under which X is a logit, or the logarithm of a mean."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.problems.entrywise import EntrywiseLoss, Formula
from pymanopt_mc.problems.losses import Loss
from pymanopt_mc.sampling import Indices, Sampling


class _Logistic(Formula):
    """log(1 + eˣ) − y x, where y is a, or 0 for a = −1."""

    def value(self, x: Vector, a: Vector) -> Vector:
        # In this form nothing cancels when the prediction is confident and right.
        y = np.maximum(a, 0.0)
        return np.log1p(np.exp(-np.abs(x))) + np.where(x > 0, 1 - y, -y) * x

    def slope(self, x: Vector, a: Vector) -> Any:
        y = np.maximum(a, 0.0)
        return (1 - y) * expit(x) - y * expit(-x)

    def curvature(self, x: Vector, a: Vector) -> Vector:
        return expit(x) * expit(-x)

    def target(self, a: Vector) -> Any:
        """Newton's step from x = 0."""
        return 4 * np.maximum(a, 0.0) - 2


class _Poisson(Formula):
    """eˣ − a x, less its least value, so that the stopping rules see the misfit alone."""

    def value(self, x: Vector, a: Vector) -> Vector:
        shift = x - np.log(np.where(a > 0, a, 1.0))
        return np.where(a > 0, a * (np.expm1(shift) - shift), np.exp(x))

    def slope(self, x: Vector, a: Vector) -> Vector:
        return np.exp(x) - a

    def curvature(self, x: Vector, a: Vector) -> Vector:
        return np.exp(x)

    def target(self, a: Vector) -> Vector:
        return np.log(a + 0.5)


def logistic_loss(sampling: Sampling) -> Loss:
    """The logistic loss, if the values are probabilities or signs."""
    signs = sampling.summed(partial(_among, -1.0, -1.0))
    allowed = _are_signs if signs else partial(_among, 0.0, 1.0)
    _check_values(sampling, allowed, "logistic", "values from 0 to 1, or else only −1 and 1")
    return EntrywiseLoss(sampling, _Logistic())


def poisson_loss(sampling: Sampling) -> Loss:
    """The Poisson loss, if no value is negative."""
    _check_values(sampling, partial(_among, 0.0, np.inf), "poisson", "values that are not negative")
    return EntrywiseLoss(sampling, _Poisson())


def _among(low: float, high: float, i: Indices, j: Indices, a: Vector, w: Any) -> Any:
    return (low <= a) & (a <= high)


def _are_signs(i: Indices, j: Indices, a: Vector, w: Any) -> Any:
    return np.abs(a) == 1


def _check_values(sampling: Sampling, allowed: Callable[..., Any], name: str, what: str) -> None:
    i, j, a, _ = sampling.select(lambda *entries: ~allowed(*entries))
    if len(a):
        raise ValueError(
            f"the {name} loss needs {what}, but the entry at ({i[0]}, {j[0]}) is {a[0]:g}"
        )
