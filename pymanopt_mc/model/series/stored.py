"""Smoothed series as the arrays and header keys of the model file, and back."""

from dataclasses import fields
from typing import Any

import numpy as np

from pymanopt_mc.errors import check_choice
from pymanopt_mc.model.contract import Stored
from pymanopt_mc.model.label_codes import decode, encode
from pymanopt_mc.model.series.em import Fitted
from pymanopt_mc.model.series.grid import Grid
from pymanopt_mc.model.series.layout import IDLE, Layout
from pymanopt_mc.model.series.process import DISTANCES, KNOTS, Process
from pymanopt_mc.model.series.scales import Scales
from pymanopt_mc.model.series.smoothed import Smoothed, Table
from pymanopt_mc.model.series.smoother import Array
from pymanopt_mc.model.series.times import Times
from pymanopt_mc.model.stored import Arrays

_WORDS = "levels", "unit_keys", "time_keys", "words"


def _with_gaps(name: str, values: Array) -> dict[str, Any]:
    """The file holds only finite numbers."""
    given = np.isfinite(values)
    return {name: values[given], f"{name}_given": given}


def _gapped(arrays: Arrays, name: str, shape: tuple[int, ...], gap: float = np.nan) -> Array:
    given = arrays.numbers(f"{name}_given", shape) > 0
    values = np.full(given.shape, gap)
    values[given] = arrays.numbers(name, (int(given.sum()),))
    return values


def _fitted_arrays(fitted: Fitted, prefix: str) -> dict[str, Any]:
    arrays = {each.name: getattr(fitted.process, each.name) for each in fields(Process)}
    arrays |= {name: getattr(fitted, name) for name in ("path", "mean", "variance")}
    arrays |= _with_gaps("doubt", fitted.doubt)
    more = _fitted_arrays(fitted.outer, "outer_") if fitted.outer else {}
    return {prefix + name: array for name, array in arrays.items()} | more


def _fitted(arrays: Arrays, prefix: str) -> Fitted:
    def numbers(name: str, *shape: int, least: float = -np.inf) -> Array:
        return arrays.numbers(prefix + name, shape, least=least)

    V, U, T = (mean := numbers("mean", -1, -1, -1)).shape
    seasons, edges, spikes = (
        numbers("seasons", -1),
        numbers("edges", -1),
        numbers("spikes", V, -1, least=1),
    )
    process = Process(
        shape=numbers("shape", V, U, 3),
        scale=numbers("scale", V, U, least=0),
        scale_prior=numbers("scale_prior", V, 3),
        smooth=numbers("smooth", V, len(KNOTS)),
        peaks=numbers("peaks", V, len(DISTANCES)),
        seasons=seasons,
        strength=numbers("strength", V, U, 1 + 2 * len(seasons), least=0),
        factors=numbers("factors", V, spikes.shape[1], T),
        spikes=spikes,
        level=numbers("level", V, 2),
        edges=edges,
        correlations=numbers("correlations", len(edges) + 1, V, V),
    )
    outer = _fitted(arrays, "outer_") if prefix != "outer_" and "outer_mean" in arrays else None
    doubt, variance = (
        _gapped(arrays, prefix + "doubt", mean.shape, np.inf),
        numbers("variance", V, U, T, least=0),
    )
    return Fitted(process, doubt, numbers("path", V, T), outer, mean, variance)


def stored(smoothed: Smoothed) -> Stored:
    """The header keys and the arrays."""
    table, layout = smoothed.table, smoothed.table.layout
    header = {name: encode(getattr(layout, name)) for name in _WORDS}
    header |= {"axis": layout.axis, "spacing": layout.grid.spacing}
    arrays = _fitted_arrays(smoothed.fitted, "process_") | _with_gaps("cells", table.cells)
    arrays |= {"units": layout.units + 1, "roles": layout.roles, "widths": smoothed.widths}
    arrays |= {"grid": np.array([layout.grid.units + 1, layout.grid.steps])}
    arrays |= {"scales": np.array(smoothed.scales)}
    if table.doubt is not None:
        arrays["doubt"] = table.doubt
    if (times := layout.times) is not None:
        header["times"] = {
            "kind": times.kind,
            "day_first": bool(times.day_first),
            "pivot": times.pivot,
        }
        arrays |= _with_gaps("times", times.values)
    return header, arrays


def restored(header: dict[str, Any], arrays: Arrays) -> Smoothed:
    """The inverse of `stored`."""
    check_choice("axis", axis := header["axis"], (0, 1))
    cells, fitted = _gapped(arrays, "cells", (-1, -1)), _fitted(arrays, "process_")
    (m, n), length, times = cells.shape, cells.shape[axis], None
    if "times" in header:
        times = Times(_gapped(arrays, "times", (length,)), **header["times"])
    units, roles = (
        arrays.positions("units", (m,), 2**62) - 1,
        arrays.positions("roles", (n,), IDLE + 1),
    )
    layout = Layout(axis, units, times, roles, *(decode(header[name]) for name in _WORDS))
    # The process belongs to this grid, whichever one a later release would choose.
    places = arrays.positions("grid", (2, length), fitted.mean.size + 1)
    vars(layout)["grid"] = Grid(places[0] - 1, places[1], float(header["spacing"]))
    if np.prod(layout.shape) != fitted.mean.size:
        raise ValueError("its series do not fit their grid")
    V, table = layout.shape[0], Table(cells, arrays.optional("doubt", (m, n), 0), layout)
    scales = Scales(*arrays.numbers("scales", (2, V), least=0))
    return Smoothed(table, scales, arrays.numbers("widths", (V, 2), least=0), fitted)
