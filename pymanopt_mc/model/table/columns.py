"""What values a column takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Vector

Array = NDArray[np.float64]
KINDS = "real", "positive", "count", "binary", "ordinal", "category"


@dataclass(frozen=True)
class Column:
    """One column. The matrix holds a level that is no number as its position among the levels.

    Attributes:
        kind: One of `KINDS`.
        levels: The values of a binary, ordinal or category column.
        whole: Whether fills are levels or whole counts, and not conditional means.
        low: The least fill.
        high: The greatest fill.
        strict: Whether the user set those, so that they hold even for a cell that is determined.
        censored: Whether the bounds are those of the gaps alone, as below a detection limit.
        piles: Whether given values pile up on the lower bound, and on the upper one.
        by_position: Whether the matrix holds positions even for levels that are numbers.
    """

    kind: str = "real"
    levels: tuple[Any, ...] = ()
    whole: bool = False
    low: float = -np.inf
    high: float = np.inf
    strict: bool = False
    by_position: bool = False
    censored: bool = False
    piles: tuple[bool, bool] = True, True

    @property
    def is_coded(self) -> bool:
        """Whether the matrix holds positions."""
        return self.by_position or not all(isinstance(x, (int, float)) for x in self.levels)

    @property
    def is_category(self) -> bool:
        """Whether its levels have no order."""
        return self.kind == "category"

    @property
    def is_nominal(self) -> bool:
        """Whether a fill is right or wrong, and not near or far."""
        return self.is_category or (self.whole and self.kind == "binary")

    @property
    def codes(self) -> Vector:
        """The levels as the matrix holds them."""
        return np.array(range(len(self.levels)) if self.is_coded else self.levels, np.float64)

    def decoded(self, values: Array) -> NDArray[Any]:
        """The levels, or the whole counts, that these numbers of the matrix stand for."""
        if not self.levels:
            return np.rint(values).astype(np.int64)
        return np.fromiter(self.levels, object, len(self.levels))[self.nearest(values)]

    def nearest(self, values: Array) -> NDArray[np.intp]:
        """The position of the level that is nearest to each value."""
        order = np.argsort(self.codes)
        codes = self.codes[order]
        return order[np.searchsorted((codes[1:] + codes[:-1]) / 2, values)]

    def rounded(self, values: Array) -> Array:
        """The nearest values that the column can take."""
        if self.levels:
            inside = (self.low <= self.codes) & (self.codes <= self.high)
            codes = self.codes[inside] if inside.any() else self.codes
            return self.codes[self.nearest(np.clip(values, codes.min(), codes.max()))]
        if self.kind == "count":
            return np.clip(np.rint(values), np.ceil(self.low), np.floor(self.high))
        return values


def common(columns: Sequence[Column]) -> Column:
    """A column with the bounds that all columns of numbers keep."""
    numbers = [each for each in columns if not (each.is_coded or each.is_nominal)] or [Column()]
    if any(each.censored for each in numbers):
        pairs = {(each.low, each.high, each.strict) for each in numbers}
        return (
            replace(numbers[0], kind="real", levels=(), whole=False)
            if len(pairs) == 1
            else Column()
        )
    low, high = min(each.low for each in numbers), max(each.high for each in numbers)
    piles = any(each.piles[0] for each in numbers), any(each.piles[1] for each in numbers)
    return Column(low=low, high=high, strict=all(each.strict for each in numbers), piles=piles)


def bounds(columns: Sequence[Column]) -> tuple[Vector, Vector]:
    """The columns' least and greatest fills, with an extra pair for an unknown column."""
    low, high = np.array([(each.low, each.high) for each in (*columns, Column())]).T
    return low, high
