"""The options of `auto`, checked against the data before any work."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.errors import check_choice, is_integer
from pymanopt_mc.model.axes import Axis
from pymanopt_mc.model.table.columns import Column
from pymanopt_mc.model.table.frames import Schema, kinds_by_position
from pymanopt_mc.sampling import Observations, ObservedData

SWITCHES = "offsets", "standardize", "robust", "pattern"


@dataclass(frozen=True)
class Options:
    """As `complete` explains them. The `schema` holds `types`."""

    schema: Schema
    rank: int | None = None
    offsets: bool | str = "auto"
    standardize: bool | str = "auto"
    robust: bool | str = "auto"
    pattern: bool | str = "auto"
    bounds: Any = "auto"
    censored: Any = None
    clusters: Any = "auto"
    ordered: Any = "auto"
    unit: Any = "auto"
    time: Any = "auto"

    @property
    def series_requested(self) -> list[str]:
        """Those of `ordered`, `unit` and `time` that ask for series."""
        asked = ["ordered"] * (self.ordered not in ("auto", False))
        return asked + [
            name for name in ("unit", "time") if getattr(self, name) not in ("auto", None)
        ]

    @property
    def requested(self) -> list[str]:
        """The parts that must be there, all of which need the table in memory."""
        asked = {
            "categories and types": bool(self.schema.declared),
            "bounds": self.bounds is not None and not isinstance(self.bounds, str),
            "censored": self.censored is not None,
            "clusters": self.clusters not in ("auto", False),
        }
        return [name for name, is_asked in asked.items() if is_asked] + self.series_requested

    def categories(self, n: int) -> NDArray[np.bool_]:
        """Which of n columns hold codes that have no order."""
        found = np.zeros(n, bool)
        found[[j for j, column in self.schema.declared.items() if column.is_category]] = True
        return found

    def check(self, data: ObservedData) -> None:
        """Refuse a value that an option cannot have."""
        for name in SWITCHES:
            check_choice(name, getattr(self, name), ("auto", True, False))
        check_choice("ordered", self.ordered, ("auto", "rows", "columns", False))
        for name in "unit", "time":
            if not isinstance(value := getattr(self, name), Hashable) or isinstance(value, bool):
                raise ValueError(
                    f"{name} must be 'auto', None, or a column or index level, not {value!r}"
                )
        named = [name for name in self.series_requested if name != "ordered"]
        if (named and self.ordered == "columns") or ("time" in named and self.ordered is False):
            raise ValueError(
                f"ordered={self.ordered!r} cannot go together with {' and '.join(named)}"
            )
        m, count = data.shape[0], self.clusters
        if not (count is False or (is_integer(count) and 1 <= count <= m) or count == "auto"):
            raise ValueError(
                f"clusters must be 'auto', False or a count from 1 to {m}, not {count!r}"
            )
        self.limits(data)
        if isinstance(data, Observations):
            self.detection_limits(data)
            for j, column in self.schema.declared.items():
                _check_kind(column, data, j)

    def limits(self, data: ObservedData) -> dict[int, tuple[float, float]]:
        """The bounds that the user gives, by column."""
        if self.bounds is None or isinstance(self.bounds, str):
            check_choice("bounds", self.bounds, ("auto", None))
            return {}
        if isinstance(self.bounds, Mapping):
            pairs = kinds_by_position(self.bounds, _columns(data), "bounds")
            return {j: _pair(pair) for j, pair in pairs.items()}
        return dict.fromkeys(self.numbers(data), _pair(self.bounds))

    def detection_limits(self, data: Observations) -> dict[int, float]:
        """The limits of `censored`, by column."""
        if self.censored is None:
            return {}
        numbers = self.numbers(data)
        if isinstance(self.censored, str) and self.censored == "least":
            least = np.full(data.shape[1], np.inf)
            np.minimum.at(least, data.columns, data.values)
            return {j: float(least[j]) for j in numbers if least[j] < np.inf}
        if not isinstance(self.censored, Mapping):
            raise ValueError(
                "censored must be None, 'least' or a dict with a limit for some columns, "
                f"not {self.censored!r}"
            )
        limits, bounds = (
            kinds_by_position(self.censored, _columns(data), "censored"),
            self.limits(data),
        )
        for j, limit in limits.items():
            if j not in numbers:
                raise ValueError(f"censored names {_name(data, j)}, which holds levels")
            if not (
                isinstance(limit, (int, float, np.integer, np.floating)) and np.isfinite(limit)
            ):
                raise ValueError(f"censored: the limit of {_name(data, j)} is {limit!r}, no number")
            if j in bounds and limit < bounds[j][0]:
                raise ValueError(f"censored: the limit of {_name(data, j)} is below its bounds")
        return {j: float(limit) for j, limit in limits.items()}

    def numbers(self, data: ObservedData) -> list[int]:
        """The columns that hold measurements, and not levels."""
        levels = {j for j, c in self.schema.declared.items() if c.levels or c.is_nominal}
        return [j for j in range(data.shape[1]) if j not in levels]


def _columns(data: ObservedData) -> Axis:
    return Axis("column", data.shape[1], data.column_labels)


def _name(data: ObservedData, j: int) -> str:
    return f"column {j if data.column_labels is None else data.column_labels.tolist()[j]!r}"


def _pair(pair: Any) -> tuple[float, float]:
    try:
        low, high = (
            float(default if x is None else x)
            for x, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not (low <= high and low < np.inf and high > -np.inf):
        raise ValueError(f"bounds must be a pair (low, high) with low ≤ high, not {pair!r}")
    return low, high


def _check_kind(column: Column, data: Observations, j: int) -> None:
    values, name = data.values[data.columns == j], _name(data, j)
    if column.kind in ("positive", "count") and (values < 0).any():
        raise ValueError(f"{name} is declared {column.kind!r}, but holds {values.min():g}")
    if column.kind == "binary" and (count := len(np.unique(values))) > 2:
        raise ValueError(f"{name} is declared 'binary', but has {count} values")
    if column.kind == "category" and not len(values):
        raise ValueError(f"{name} is declared a 'category', but has no values")
