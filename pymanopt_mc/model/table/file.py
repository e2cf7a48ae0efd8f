"""The table model as the header keys and arrays of the model file, and back."""

from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice
from pymanopt_mc.model.constrained import restored_cells
from pymanopt_mc.model.contract import Model, Stored
from pymanopt_mc.model.stored import Arrays
from pymanopt_mc.model.table.components import Factored, Full
from pymanopt_mc.model.table.joint import Joint
from pymanopt_mc.model.table.mixtures import Mixtures
from pymanopt_mc.model.table.model import PARTS, Parts, TableModel
from pymanopt_mc.model.table.predictors import Discriminant
from pymanopt_mc.model.table.scale import Scale
from pymanopt_mc.model.table.trees import TREES, Forest, Trees

_MIXTURES = "single", "plain", "clusters"
# A file holds finite numbers alone. In the limits and the fences, these stand for the others.
_INFINITE, _ABSENT = 1e300, -1e301


def _named(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}_{name}": array for name, array in arrays.items()}


def stored(model: TableModel) -> Stored:
    """The header keys and the arrays."""
    parts, joint = model.fitted, model.fitted.joint
    arrays = {"mean": model.mean, "std": model.std} | _named("outlier", model.outliers._asdict())
    arrays |= {"codes": parts.codes, "weights": parts.weights, "widths": parts.widths}
    arrays |= _named("scale", joint.scale._asdict())
    for name, array in ("limits", joint.limits), ("fences", parts.fences):
        arrays[name] = np.nan_to_num(array, nan=_ABSENT, posinf=_INFINITE, neginf=-_INFINITE)
    for name in _MIXTURES:
        if (each := getattr(joint, name)) is not None:
            own = {"shares": each.fractions, "members": each.members, "rows": np.array(each.rows)}
            arrays |= _named(name, vars(each.components) | own)
    for j, (trees, values, effects) in parts.forests.items():
        arrays |= _named(f"trees_{j}", trees._asdict() | {"values": values, "effects": effects})
    for j, discriminant in parts.discriminants.items():
        arrays |= _named(f"levels_{j}", discriminant._asdict())
    sizes = [parts.donors[j].shape[1] if j in parts.donors else -1 for j in range(model.shape[1])]
    donors = np.hstack([np.zeros((3, 0)), *(parts.donors[j] for j in sorted(parts.donors))])
    return {"robust": model.robust}, arrays | {"donors": donors, "donor_counts": np.array(sizes)}


def restored(inner: Model, header: dict[str, Any], arrays: Arrays) -> TableModel:
    """The inverse of `stored`."""
    check_choice("robust", header["robust"], ("auto", True, False))
    (m, n), scale = inner.shape, _scale(arrays, inner.shape[1])
    limits, fences = (arrays.numbers(name, (2, n)) for name in ("limits", "fences"))
    for array in limits, fences:
        array[array == _ABSENT] = np.nan
        array[np.abs(array) == _INFINITE] *= np.inf
    d, total = len(scale.sources), int(scale.levels.sum())
    others = [restored_mixtures(arrays, k, d) if f"{k}_mean" in arrays else None for k in _MIXTURES]
    joint = Joint(scale, restored_mixtures(arrays, "single", d), others[1], others[2], limits)
    forests, discriminants = {}, {}
    for j, levels in enumerate(scale.levels.tolist()):
        width = int(np.sum(scale.sources != j))
        if levels:
            discriminants[j] = Discriminant(
                arrays.numbers(f"levels_{j}_slopes", (width, levels)),
                arrays.numbers(f"levels_{j}_intercepts", (levels,)),
                arrays.numbers(f"levels_{j}_frequencies", (levels,), least=0),
            )
        if f"trees_{j}_inputs" in arrays:
            width += int(np.count_nonzero(scale.levels)) - bool(levels)
            forests[j] = _forest(arrays, f"trees_{j}", width, total)
    counts = arrays.numbers("donor_counts", (n,), least=-1).astype(np.intp)
    own = np.flatnonzero(counts >= 0)
    donors = np.split(arrays.numbers("donors", (3, counts[own].sum())), counts[own].cumsum(), 1)
    parts = Parts(
        joint,
        arrays.numbers("codes", (total,)),
        arrays.numbers("weights", (len(PARTS), n), least=0),
        arrays.numbers("widths", (n,), least=0),
        fences,
        forests,
        discriminants,
        dict(zip(own.tolist(), donors, strict=False)),
    )
    cells = arrays.numbers("mean", (m + 1, n)), arrays.numbers("std", (m + 1, n), least=0)
    return TableModel(inner, parts, header["robust"], *cells, restored_cells(arrays, (m, n)))


def _scale(arrays: Arrays, n: int) -> Scale:
    own: dict[str, Any] = {k: arrays.numbers(f"scale_{k}", (n,)) for k in Scale._fields[1:-1]}
    levels = arrays.positions("scale_levels", (n,), 2**31)
    indicators = arrays.positions("scale_indicators", (2, -1), max(n, levels.max()))
    return Scale(levels, **own | {k: own[k] > 0 for k in ("used", "logged")}, indicators=indicators)


def _forest(arrays: Arrays, name: str, width: int, total: int) -> Forest:
    size = len(inputs := arrays.positions(f"{name}_inputs", (-1,), width))
    children = arrays.positions(f"{name}_children", (size,), size)
    thresholds = arrays.numbers(f"{name}_thresholds", (size,)).astype(np.float32)
    # A walk down a tree must end.
    is_leaf, is_open = children == np.arange(size), thresholds < np.finfo(np.float32).max
    if size < TREES or (children < np.arange(size)).any() or (is_leaf & is_open).any():
        raise ValueError(f"its array {name}_children is out of range")
    values = arrays.numbers(f"{name}_values", (size,)).astype(np.float32)
    trees = Trees(inputs.astype(np.int32), thresholds, children.astype(np.int32))
    return Forest(trees, values, arrays.numbers(f"{name}_effects", (-1, total + 1)))


def restored_mixtures(arrays: Arrays, name: str, d: int) -> Mixtures:
    """The mixtures of d columns whose arrays start with this name."""
    K = len(mean := arrays.numbers(f"{name}_mean", (-1, d)))
    floor = arrays.numbers(f"{name}_floor", (d,), least=0)
    components: Full | Factored
    if f"{name}_covariance" in arrays:
        components = Full(mean, arrays.numbers(f"{name}_covariance", (K, d, d)), floor)
    else:
        noise = arrays.numbers(f"{name}_noise", (K, d), least=0)
        components = Factored(mean, arrays.numbers(f"{name}_loadings", (K, d, -1)), noise, floor)
    fractions, rows = arrays.numbers(f"{name}_shares", (K,), least=0), f"{name}_rows"
    members = arrays.positions(f"{name}_members", (K,), K)
    return Mixtures(components, fractions, members, int(arrays.optional(rows, (), 0) or 0))
