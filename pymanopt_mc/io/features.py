"""A table of features, whose labels are paired with those of a matrix."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.io import cells, source
from pymanopt_mc.io.grid import Grid, shorten
from pymanopt_mc.io.long import encode
from pymanopt_mc.io.matrices import load_matrix
from pymanopt_mc.io.numbers import as_matrix, parse
from pymanopt_mc.io.options import Options
from pymanopt_mc.io.pairs import Axis
from pymanopt_mc.io.reader import SHEETS
from pymanopt_mc.sampling.frames import unlabelled


def read_features(path: str, axis: str, labels: NDArray[Any] | None, title: str) -> Any:
    """Read features as `complete` takes them.

    Args:
        path: The file.
        axis: "row" or "column".
        labels: The matrix's labels on that axis. If it has none, lines are paired by their order.
        title: The name of those labels in the matrix's file.
    """
    name, kind, data = source.load(path)
    options = Options(shell=True)
    if kind not in SHEETS:
        if labels is not None:
            raise ValueError(f"{name} has no labels to pair with the {axis}s'; give a table")
        return load_matrix(name, kind, data, options)
    grid = Grid(SHEETS[kind](name, data, options))
    frame, columns = grid.body(), grid.used
    index = unlabelled(len(frame))
    if labels is not None:
        named = (j for j in columns if title and grid.name_of(j).casefold() == title.casefold())
        key = next(named, columns[0])
        index = _paired(grid, frame, key, axis, labels)
        columns = [j for j in columns if j != key]
    # A column without a name is the index that pandas and R write.
    columns = [j for j in columns if j or grid.name_of(j) or not grid.names]
    if not columns:
        raise ValueError(f"{name} has labels but no features ({', '.join(grid.describe())})")
    parsed = parse(grid, frame, [j for j in columns if not grid.holds_text(j)])
    numeric = {j: each for j, each in parsed.items() if not each.is_word.any()}
    found = dict(zip(numeric, as_matrix(grid, numeric).T, strict=True))
    for j in set(columns) - set(numeric):
        codes, words = cells.distinct(frame[j])
        found[j] = np.array([None if word in grid.gaps else word for word in words], object)[codes]
    names = [grid.name_of(j) for j in columns]
    features = pd.DataFrame({j: found[j] for j in columns}).set_axis(index)
    return features.set_axis(names, axis=1) if len(set(names)) == len(names) else features


def _paired(
    grid: Grid, frame: pd.DataFrame, key: int, axis: str, labels: NDArray[Any]
) -> "pd.Index[Any]":
    """A column of labels, in the type of the matrix's."""
    codes, own = encode(grid, frame, key)
    found = Axis(axis, labels, len(labels)).positions(own, len(own))
    if (found < 0).all():
        raise ValueError(
            f"{grid.name}: no label in {grid.title(key)} ({shorten(own.tolist(), 3)}) is among "
            f"the table's {axis}s ({shorten(labels.tolist(), 3)}). Put the labels in its first "
            "column."
        )
    typed = np.array([*map(cells.text, own.tolist())], object)
    if labels.dtype.kind == "i" and (found < 0).any():
        typed[found < 0] = cells.labels(typed[found < 0])
    typed[found >= 0] = labels[found[found >= 0]]
    index: pd.Index[Any] = pd.Index(typed[codes].tolist())
    if (again := index.duplicated()).any():
        line = int(again.argmax())
        raise grid.error(line, f"{axis} {index[line]} is given again. Keep one line for each.")
    return index
