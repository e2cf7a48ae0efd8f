"""A posterior as the arrays and header keys of the model file, and back.

What version 2 added is optional, so that a file of version 1 is read by the same code.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.errors import check_choice, check_count, check_number
from pymanopt_mc.model.factor import Factor, Offsets, Prior
from pymanopt_mc.model.features import Field
from pymanopt_mc.model.implicit import Implicit
from pymanopt_mc.model.label_codes import decode, encode
from pymanopt_mc.model.likelihood import NO_CELLS, Cells, Likelihood, Precisions
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.prior_means import FeatureWeights, PriorMeans

_SIDES = ("row", "column")
_REGRESSION, _FEATURES = ("variance", "pattern", "by_count"), ("centre", "weights", "alone")


def stored(model: Posterior) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header keys and the arrays."""
    likelihood = model.likelihood
    numbers = {
        "noise_variance": likelihood.variance,
        "mean_weight": likelihood.mean_weight,
        "plausible_error": likelihood.plausible,
        "least_variance": likelihood.least_variance,
        "weight_cap": likelihood.precisions.cap,
        "row_freedom": likelihood.freedoms[0],
        "column_freedom": likelihood.freedoms[1],
    }
    header: dict[str, Any] = {key: float(x) for key, x in numbers.items() if x < np.inf}
    header |= {"offsets": model.offsets.width, "robust": likelihood.robust}
    arrays: dict[str, Any] = {"units": model.units, "column_noise": likelihood.column_noise}
    arrays |= {f"outlier_{name}": part for name, part in model.outliers._asdict().items()}
    arrays["mostly_constant"] = likelihood.exempt
    for axis, (side, factor) in enumerate(zip(_SIDES, (model.rows, model.columns), strict=True)):
        arrays |= {
            f"{side}_mean": factor.mean,
            f"{side}_covariance": factor.covariance,
            f"{side}_prior": np.array(factor.prior),
            f"{side}_precisions": likelihood.precisions[1 + axis],
            f"{side}_samples": model.samples and model.samples[axis],
        }
        if (means := model.prior_means[axis]) is not None:
            arrays |= {f"{side}_{name}": getattr(means, name) for name in _REGRESSION}
            if (features := means.features) is not None:
                header[f"{side}_fields"] = encode(features.fields and tuple(features.fields))
                arrays |= {f"{side}_feature_{name}": getattr(features, name) for name in _FEATURES}
    if model.implicit is not None:
        header["implicit"] = model.implicit._asdict()
    return header, {name: array for name, array in arrays.items() if array is not None}


class Arrays:
    """The arrays of a file, each checked as it is taken. A size of −1 allows any."""

    def __init__(self, archive: Any, prefix: str = "") -> None:
        self._archive, self._prefix = archive, prefix

    def __contains__(self, name: str) -> bool:
        return self._prefix + name in self._archive

    def numbers(self, name: str, *shapes: tuple[int, ...], least: float = -np.inf) -> NDArray[Any]:
        """Finite numbers in one of these shapes."""
        array: NDArray[np.float64] = self._archive[self._prefix + name].astype(np.float64)
        fits = any(
            len(shape) == array.ndim
            and all(a in (-1, b) for a, b in zip(shape, array.shape, strict=True))
            for shape in shapes
        )
        if not (fits and np.isfinite(array).all()):
            raise ValueError(f"its array {name} has a wrong shape or a number that is not finite")
        if (array < least).any():
            raise ValueError(f"its array {name} is out of range")
        return array

    def positions(self, name: str, shape: tuple[int, ...], size: int) -> NDArray[np.intp]:
        """Positions along an axis of this size."""
        array = self.numbers(name, shape, least=0)
        if (array >= size).any():
            raise ValueError(f"its array {name} is out of range")
        return array.astype(np.intp)

    def optional(self, name: str, shape: tuple[int, ...], least: float = -np.inf) -> Any:
        """`numbers`, or None if there is no such array."""
        return self.numbers(name, shape, least=least) if name in self else None


def restored(header: dict[str, Any], arrays: Arrays) -> Posterior:
    """The inverse of `stored`."""
    factors, precisions = [], []
    k = arrays.numbers("row_prior", (2, -1)).shape[1]
    for side in _SIDES:
        size = len(mean := arrays.numbers(f"{side}_mean", (-1, k)))
        if size < 2:
            raise ValueError(f"its array {side}_mean has a wrong shape")
        covariance = arrays.numbers(f"{side}_covariance", (size, k), (size, k * (k + 1) // 2))
        factors.append(Factor(mean, covariance, Prior(*arrays.numbers(f"{side}_prior", (2, k)))))
        precisions.append(arrays.optional(f"{side}_precisions", (size,), 0))
    m, n = (len(factor.mean) for factor in factors)

    def number(key: str, default: float) -> float:
        return check_number(key, header[key]) if key in header else default

    check_choice("robust", robust := header.get("robust", False), ("auto", True, False))
    likelihood = Likelihood(
        check_number("noise_variance", header["noise_variance"]),
        check_number("mean_weight", header["mean_weight"]),
        arrays.numbers("column_noise", (n,), least=0),
        Precisions(number("weight_cap", np.inf), *precisions),
        (number("row_freedom", np.inf), number("column_freedom", np.inf)),
        robust,
        number("plausible_error", 0.0),
        number("least_variance", 0.0),
        arrays.numbers("mostly_constant", (n,)) > 0 if "mostly_constant" in arrays else None,
    )
    offsets = check_count("offsets", header["offsets"])
    if offsets > min(k, 2) or not likelihood.mean_weight:
        raise ValueError("its offsets or mean_weight are out of range")
    outliers, samples = NO_CELLS, None
    if (values := arrays.optional("outlier_values", (-1,))) is not None:
        i = arrays.positions("outlier_rows", values.shape, m - 1)
        outliers = Cells(i, arrays.positions("outlier_columns", values.shape, n - 1), values)
    if (first := arrays.optional("row_samples", (m, -1, k))) is not None:
        samples = first, arrays.numbers("column_samples", (n, *first.shape[1:]))
    units, width = arrays.numbers("units", (n,), least=0), Offsets.of_width(offsets)
    means = _prior_means(header, arrays, "row", n, k), _prior_means(header, arrays, "column", m, k)
    implicit = None
    if "implicit" in header:
        own = {"weight": 1.0} | header["implicit"]
        implicit = Implicit(*(check_number(key, own[key]) for key in Implicit._fields))
    return Posterior(
        factors[0], factors[1], units, likelihood, width, outliers, samples, means, implicit
    )


def _prior_means(
    header: dict[str, Any], arrays: Arrays, side: str, others: int, k: int
) -> PriorMeans | None:
    if (variance := arrays.optional(f"{side}_variance", (k,), 0)) is None:
        return None
    features = None
    if (centre := arrays.optional(f"{side}_feature_centre", (-1,))) is not None:
        fields = decode(header[f"{side}_fields"])
        weights = (
            arrays.numbers(f"{side}_feature_{name}", (len(centre), k)) for name in _FEATURES[1:]
        )
        features = FeatureWeights(
            fields and tuple(Field(*each) for each in fields), centre, *weights
        )
    pattern = arrays.optional(f"{side}_pattern", (others, k))
    return PriorMeans(variance, pattern, arrays.optional(f"{side}_by_count", (2, k)), features)
