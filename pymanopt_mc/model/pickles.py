"""Pickles of releases 0.1 and 0.2, which hold the model's own objects and not its stored form.

Such a pickle is rewritten here as the model file that its release would have saved, and is then
read as that file. So this module describes those releases, and does not follow the live classes.

A class in `_PICKLED` may be renamed, moved or deleted: an empty stand-in then takes its place.
One that keeps its name and module must still take the old state. A named tuple must accept the old
fields in their order, and any other class must have a plain `__dict__`.
"""

import importlib
import sys
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from pymanopt_mc.model.label_codes import encode

_PICKLED = {
    "model.axes": ["Axis"],
    "model.factor": ["Factor", "Offsets", "Prior"],
    "model.features": ["Field"],
    "model.implicit": ["Implicit"],
    "model.likelihood": ["Cells", "Likelihood", "Precisions"],
    "model.posterior": ["Factor", "Posterior", "Prior"],
    "model.prior_means": ["FeatureWeights", "PriorMeans"],
    "model.table.blend": ["Blend"],
    "model.table.columns": ["Column"],
    "model.table.components": ["Factored", "Full"],
    "model.table.mixtures": ["Mixtures"],
    "model.table.posterior": ["TablePosterior"],
    "model.table.series": ["Order", "Smoother"],
    "sampling.labels": ["Lookup"],
}

_SIDES = ("row", "column")
_SMOOTHER = ("noise", "stiffness", "pull", "logged", "rank", "differenced", "power", "size")

Parts = dict[str, Any]


class _StandIn(tuple[Any, ...]):
    """Takes a named tuple's fields as its items, and any other object's as its attributes."""

    def __new__(cls, *fields: Any) -> "_StandIn":
        return super().__new__(cls, fields)


def keep_names_importable() -> None:
    """Give each pickled class that no longer exists a stand-in, where pickle will look for it."""
    for place, names in _PICKLED.items():
        path = f"pymanopt_mc.{place}"
        try:
            module = importlib.import_module(path)
        except ModuleNotFoundError as error:
            if not f"{path}.".startswith(f"{error.name}."):
                raise
            module = sys.modules[path] = ModuleType(path)
        for name in names:
            vars(module).setdefault(name, _StandIn)


def as_stored(state: Parts) -> tuple[Parts, Parts]:
    """The header and the arrays of the model file, from the attributes of a pickled Completion."""
    model = _attributes(state["_posterior"])
    if hasattr(model, "noise_variance"):
        header, arrays = _version_1(model)
    elif hasattr(model, "linear"):
        header, arrays = _version_2(_attributes(model.linear))
        header["table"] = _table(model, arrays)
    else:
        header, arrays = _version_2(model)
    header |= {name: state[name] for name in ("method", "stop_reason", "standardized")}
    arrays |= {f"history_{name}": column for name, column in state["history"].items()}
    arrays |= {f"{side}_labels": state[f"{side}_labels"] for side in _SIDES}
    return header, {name: array for name, array in arrays.items() if array is not None}


def _attributes(pickled: Any) -> Any:
    """What the pickle held, without the properties of whichever class now has its name."""
    return SimpleNamespace(**vars(pickled))


def _factors(model: Any) -> Parts:
    arrays = {"units": model.units}
    for side, (mean, covariance, prior, *_) in zip(
        _SIDES, (model.rows, model.columns), strict=True
    ):
        arrays |= {f"{side}_mean": mean, f"{side}_covariance": covariance}
        arrays[f"{side}_prior"] = np.array(prior[:2])
    return arrays


def _named(prefix: str, names: str, values: Any) -> Parts:
    """The leading items of a tuple, which may have gained more, under these names."""
    return {prefix + name: each for name, each in zip(names.split(), values, strict=False)}


def _version_1(model: Any) -> tuple[Parts, Parts]:
    header = {name: getattr(model, name) for name in ("noise_variance", "mean_weight", "offsets")}
    return header | {"version": 1}, _factors(model) | {"column_noise": model.column_noise}


def _version_2(model: Any) -> tuple[Parts, Parts]:
    noise = _attributes(model.likelihood)
    numbers = {
        "noise_variance": noise.variance,
        "mean_weight": noise.mean_weight,
        "plausible_error": noise.plausible,
        "least_variance": noise.least_variance,
        "weight_cap": noise.precisions[0],
    } | _named("", "row_freedom column_freedom", noise.freedoms)
    header: Parts = {key: float(x) for key, x in numbers.items() if x < np.inf}
    header |= {"version": 2, "offsets": int(sum(model.offsets[:2])), "robust": noise.robust}
    if model.implicit is not None:
        header["implicit"] = _named("", "confidence ridge typical", model.implicit)
    arrays = _factors(model) | {"column_noise": noise.column_noise, "mostly_constant": noise.exempt}
    arrays |= _named("outlier_", "rows columns values", model.outliers)
    arrays |= _named("", "row_precisions column_precisions", noise.precisions[1:])
    arrays |= _named("", "row_samples column_samples", model.samples or ())
    for side, means in zip(_SIDES, model.prior_means, strict=True):
        arrays |= _named(f"{side}_", "variance pattern by_count", means or ())
        if means and (features := means[3]):
            header[f"{side}_fields"] = encode(features[0] and tuple(f[:4] for f in features[0]))
            arrays |= _named(f"{side}_feature_", "centre weights alone", features[1:])
    return header, arrays


def _table(model: Any, arrays: Parts) -> Parts:
    """The header's key "table". The table's arrays are added to `arrays`."""
    columns = [{key: encode(x) for key, x in vars(each).items()} for each in model.columns]
    header = {"columns": columns, "passed": encode(model.passed), "is_linear": model.is_linear}
    if model.blend is None or model.cells is None:
        return header
    blend = _attributes(model.blend)
    arrays |= _named("cell_", "mean deviation", model.cells)
    arrays |= {name: getattr(blend, name) for name in ("shares", "widening", "relations")}
    if blend.mixtures is not None:
        mixtures = _attributes(blend.mixtures)
        arrays |= {f"cluster_{name}": part for name, part in vars(mixtures.components).items()}
        arrays |= {"cluster_shares": mixtures.shares, "cluster_members": mixtures.members}
    if blend.order is not None:
        order = _attributes(blend.order)
        smoothers = [vars(each) for each in order.smoothers]
        header["ordered_axis"] = order.axis
        header["smoothers"] = [{key: each[key] for key in _SMOOTHER} for each in smoothers]
        arrays |= {"order_steps": order.steps, "order_times": smoothers[0]["times"]}
        arrays |= {f"order_basis_{index}": each["basis"] for index, each in enumerate(smoothers)}
    return header
