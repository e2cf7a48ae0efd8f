"""A table's model as the arrays and header keys of the model file, and back."""

from dataclasses import asdict, fields
from typing import Any

from pymanopt_mc.errors import check_choice, check_number
from pymanopt_mc.model.constrained import Constrained, restored_columns
from pymanopt_mc.model.label_codes import decode, encode
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.relations import Relations
from pymanopt_mc.model.stored import Arrays
from pymanopt_mc.model.table.file import restored_mixtures
from pymanopt_mc.model.version2.blend import Blend, Gap
from pymanopt_mc.model.version2.clusters import ScaledColumn, places
from pymanopt_mc.model.version2.model import BlendedTable
from pymanopt_mc.model.version2.order import Order, Smoother

_SETTINGS = [each.name for each in fields(Smoother) if each.name not in ("times", "basis")]


def stored_table(model: BlendedTable) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header's keys, and the arrays."""
    columns = [{key: encode(x) for key, x in vars(each).items()} for each in model.columns]
    header: dict[str, Any] = {"columns": columns}
    blend = model.blend
    arrays: dict[str, Any] = {"cell_mean": model.mean, "cell_deviation": model.std}
    arrays |= {name: getattr(blend, name) for name in ("shares", "widening", "relations")}
    if (mixtures := blend.mixtures) is not None:
        parts = asdict(mixtures.components) | {
            "shares": mixtures.fractions,
            "members": mixtures.members,
        }
        arrays |= {f"cluster_{name}": part for name, part in parts.items()}
    if (order := blend.order) is not None:
        header["ordered_axis"] = order.axis
        header["smoothers"] = [
            {key: getattr(each, key) for key in _SETTINGS} for each in order.smoothers
        ]
        arrays |= {"order_steps": order.steps, "order_times": order.smoothers[0].times}
        for index, smoother in enumerate(order.smoothers):
            if smoother.basis is not None:
                arrays[f"order_basis_{index}"] = smoother.basis
    return header, arrays


def restored_table(linear: Posterior, header: dict[str, Any], arrays: Arrays) -> Constrained:
    """The model of a table in a file of version 2."""
    columns, passed = restored_columns(header, n := linear.shape[1]), decode(header["passed"])
    if "cell_mean" not in arrays:
        return Constrained(
            linear, columns, passed, Relations.none(n), binds=not header["is_linear"]
        )
    return Constrained(
        restored_blend(linear, header, arrays), columns, passed, Relations.none(n), binds=False
    )


def restored_blend(linear: Posterior, header: dict[str, Any], arrays: Arrays) -> BlendedTable:
    """The inverse of `stored_table`."""
    (m, n), columns = linear.shape, restored_columns(header, linear.shape[1], ScaledColumn)
    blend = Blend(
        arrays.numbers("shares", (len(Gap), 3), least=0),
        arrays.numbers("widening", (len(Gap),), least=0),
        arrays.numbers("relations", (-1, n + 2)),
        restored_mixtures(arrays, "cluster", places(columns)[-1].stop)
        if "cluster_mean" in arrays
        else None,
        _order(header, arrays, linear.shape) if "order_steps" in arrays else None,
    )
    cells = arrays.numbers("cell_mean", (m + 1, n)), arrays.numbers("cell_deviation", (m + 1, n))
    return BlendedTable(linear, columns, blend, *cells)


def _order(header: dict[str, Any], arrays: Arrays, shape: tuple[int, int]) -> Order:
    check_choice("ordered_axis", axis := header["ordered_axis"], (0, 1))
    steps, smoothers = arrays.positions("order_steps", (-1,), shape[axis]), []
    T = len(steps)
    for index, settings in enumerate(header["smoothers"]):
        for key in _SETTINGS:
            check_number(key, settings[key] + 0)
        basis = arrays.optional(f"order_basis_{index}", (T - bool(settings["differenced"]), -1))
        smoothers.append(Smoother(arrays.numbers("order_times", (T,)), **settings, basis=basis))
    return Order(axis, shape[axis], steps, tuple(smoothers))
