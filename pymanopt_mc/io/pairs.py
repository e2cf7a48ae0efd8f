"""Labels as a user types them, matched to those of a model."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.errors import DataWarning, warn
from pymanopt_mc.io import header, source
from pymanopt_mc.io.cells import is_number, label, text
from pymanopt_mc.io.grid import Grid, shorten
from pymanopt_mc.io.layout import assign, is_date, label_columns, role_of
from pymanopt_mc.io.long import encode_all, parts, read_counts
from pymanopt_mc.io.options import Options
from pymanopt_mc.io.reader import SHEETS, read_grid, read_table
from pymanopt_mc.io.table import Table
from pymanopt_mc.io.write import Output
from pymanopt_mc.sampling.labels import as_objects


class Axis:
    """The rows or the columns of a model, whose labels may be of any type, or absent."""

    def __init__(self, name: str, labels: NDArray[Any] | None, size: int) -> None:
        self._name, self._labels, self._size = name, labels, size
        typed = [] if labels is None else (label(text(each)) for each in as_objects(labels))
        self._positions = {cell: position for position, cell in enumerate(typed)}

    def position(self, cell: Any) -> int:
        """The position of a label, or −1 if the model does not know it."""
        typed = label(text(cell))
        if self._labels is not None:
            spellings = typed, typed.removesuffix(".0"), typed + ".0"
            return next((self._positions[s] for s in spellings if s in self._positions), -1)
        return int(typed) if typed.isdecimal() and int(typed) < self._size else -1

    def positions(self, labels: NDArray[Any] | None, size: int) -> NDArray[np.intp]:
        """The position here of each line of another axis, or −1."""
        cells = range(size) if labels is None else as_objects(labels)
        return np.fromiter(map(self.position, cells), np.intp, size)

    def match(self, cells: Sequence[Any]) -> NDArray[Any]:
        """The model's own label for each cell; an unknown one stays as it was typed."""
        positions = np.array([self.position(cell) for cell in cells])
        known = positions >= 0
        if self._labels is None:
            if not known.all():
                raise ValueError(
                    f"the model has no {self._name} labels, so a {self._name} is a position from "
                    f"0 to {self._size - 1}, not {text(cells[int(known.argmin())])!r}"
                )
            return positions
        if known.all():
            return self._labels.take(positions)
        matched = [
            self._labels[position] if position >= 0 else text(cell)
            for position, cell in zip(positions, cells, strict=True)
        ]
        return np.fromiter(matched, object, len(matched))


def read_clicks(path: str, options: Options) -> Table:
    """Read a table of clicks. Unlike any other, it may list pairs of labels with no values."""

    def interpret(grid: Grid) -> Table:
        if options.layout != "wide":
            roles, _, rest = assign(grid)
            if roles.keys() == {"row", "column"} and all(
                grid.holds_text(j) or is_date(grid, j) for j in rest
            ):
                return read_counts(grid, *label_columns(grid, roles))
        return read_grid(grid)

    return read_table(path, replace(options, clicks=True), interpret)


def read_pairs(
    path: str, options: Options, axes: tuple[Axis, Axis]
) -> tuple[Output, list[NDArray[Any]]]:
    """Read a table of rows and columns; return them as typed, and as the model knows them."""
    name, kind, data = source.load(path)
    if kind not in SHEETS:
        raise ValueError(f"{name} is a matrix; give the pairs as text, xlsx or Parquet")

    def is_known(cell: str) -> bool:
        return any(axis.position(cell) >= 0 for axis in axes)

    def is_header(first: header.Row, rows: Sequence[header.Row], gaps: Collection[str]) -> bool:
        # Two columns of words cannot show a header by themselves, but the model knows its labels.
        if not rows or any(map(is_known, first)) or all(map(is_number, first[:2])):
            return not any(map(is_known, first)) and any(map(role_of, first))
        words = all(header.is_word(cell, gaps) for cell in rows[0])
        if words and options.header == "auto" and not any(map(role_of, first)):
            warn(
                f"{name}: the first line ({shorten(first)}) is taken for a header. If it is a "
                f"pair, use {options.spell('header', False)}.",
                DataWarning,
            )
        return True

    grid = Grid(SHEETS[kind](name, data, options), is_header)
    roles, _, _ = assign(grid)
    if not {"row", "column"} <= roles.keys():
        raise ValueError(f"{name} needs two columns: a row's label and a column's label")
    keys = label_columns(grid, roles)
    frame = grid.entries([*keys[0], *keys[1]], [])
    names, typed, matched = [], [], []
    for role, columns, axis in zip(("row", "column"), keys, axes, strict=True):
        codes, labels, _ = encode_all(grid, frame, columns)
        names += [grid.name_of(j) or role for j in columns]
        typed += parts(labels[codes])
        matched.append(axis.match(labels.tolist())[codes])
    return Output.new(names, typed, grid.dialect), matched
