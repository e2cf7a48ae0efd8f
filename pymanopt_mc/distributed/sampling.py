"""The sampling operations over shards: each is one round, and its results add up in row order."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from pymanopt_mc.distributed.rounds import Shards
from pymanopt_mc.distributed.shard import Shard
from pymanopt_mc.linalg.arrays import Factors, Matrix
from pymanopt_mc.sampling.interface import (
    Entries,
    Indices,
    Pair,
    Predicate,
    Sampling,
    Side,
    Transform,
)


class ShardedSampling(Sampling):
    """Entries on a cluster. Shard s holds the rows from cuts[s] up to cuts[s + 1]."""

    def __init__(
        self, shards: Shards, cuts: Sequence[int], shape: tuple[int, int], scale: float = 1.0
    ) -> None:
        self._shards, self._cuts, self.shape, self._scale = shards, cuts, shape, scale

    def in_use(self) -> AbstractContextManager[None]:
        return self._shards.reserved()

    def _cut(self, matrix: Matrix | None) -> list[Any]:
        """Each shard's rows of a left factor."""
        if matrix is None:
            return [None] * len(self._shards)
        if len(matrix) != self.shape[0]:
            raise ValueError(
                f"a factor of shape {matrix.shape} does not fit data of shape {self.shape}"
            )
        return [matrix[start:stop] for start, stop in pairwise(self._cuts)]

    def _round(self, name: str, arguments: Sequence[Sequence[Any]] = (), **options: Any) -> Any:
        """Call a method of each shard's sampling, with that shard's arguments."""
        arguments = arguments or [()] * len(self._shards)
        return self._shards.call(
            [partial(_operate, self._scale, name, own, options) for own in arguments]
        )

    def multiply(
        self,
        factors: Factors | None,
        others: Pair,
        *,
        data: float = -1.0,
        shift: float = 0.0,
    ) -> list[Side]:
        left, right = factors or (None, None)
        lefts = self._cut(left)
        # A gradient multiplies by the factors themselves, which then travel and are read once.
        by_rows = lefts if others[1] is left else self._cut(others[1])
        arguments = [
            (None if factors is None else (own, right), (others[0], by_row))
            for own, by_row in zip(lefts, by_rows, strict=True)
        ]
        results = self._round("multiply", arguments, data=data, shift=shift)
        axes = [axis for axis, other in enumerate(others) if other is not None]
        return [
            Side(*(_join(parts, axis) for parts in zip(*sides, strict=True)))
            for axis, sides in zip(axes, zip(*results, strict=True), strict=True)
        ]

    def line_gram(self, lefts: Sequence[Matrix], right: Matrix, right_step: Matrix) -> Matrix:
        arguments = [(own, right, right_step) for own in zip(*map(self._cut, lefts), strict=True)]
        gram: Matrix = reduce(np.add, self._round("line_gram", arguments))
        return gram

    def gradient_change(self, factors: Factors, steps: Pair, axes: Sequence[int]) -> list[Matrix]:
        owns = zip(self._cut(factors[0]), self._cut(steps[0]), strict=True)
        arguments = [((left, factors[1]), (step, steps[1]), axes) for left, step in owns]
        return list(map(_join, zip(*self._round("gradient_change", arguments), strict=True), axes))

    def gram_blocks(self, factor: Matrix, axis: int) -> Matrix:
        factors = self._cut(factor) if axis else [factor] * len(self._shards)
        blocks: Matrix = _join(self._round("gram_blocks", [(F, axis) for F in factors]), axis)
        return blocks

    def scaled(self, scale: float) -> "ShardedSampling":
        return ShardedSampling(self._shards, self._cuts, self.shape, self._scale * scale)

    def _pairs(self, factors: Factors | None) -> list[Factors | None]:
        """Each shard's part of the factors."""
        if factors is None:
            return [None] * len(self._shards)
        return [(left, factors[1]) for left in self._cut(factors[0])]

    def transformed(
        self, transform: Transform, factors: Factors | None = None
    ) -> "ShardedSampling":
        change = partial(Shard.transformed, scale=self._scale, transform=transform)
        shards = self._shards.derive([partial(change, factors=own) for own in self._pairs(factors)])
        # As in one process, the function has run, or has failed, by the time this returns.
        shards.map(Shard.size)
        return ShardedSampling(shards, self._cuts, self.shape)

    def summed(self, function: Callable[..., Any], factors: Factors | None = None) -> float:
        add = partial(Shard.summed, scale=self._scale, function=function)
        calls = [partial(add, factors=own) for own in self._pairs(factors)]
        return float(sum(self._shards.call(calls)))

    def _selected(self, predicate: Predicate, factors: Factors | None) -> list[Entries]:
        choose = partial(Shard.selected, scale=self._scale, predicate=predicate)
        return self._shards.call([partial(choose, factors=own) for own in self._pairs(factors)])

    def _count(self) -> tuple[Indices, Indices]:
        rows, columns = zip(*self._round("_count"), strict=True)
        return _join(rows, 0), _join(columns, 1)

    def extremes(self) -> tuple[float, float]:
        values, weights = zip(*self._round("extremes"), strict=True)
        return max(values), min(weights)


def _operate(
    scale: float, name: str, arguments: Sequence[Any], options: dict[str, Any], shard: Shard
) -> Any:
    return getattr(shard.sampling.scaled(scale), name)(*arguments, **options)


def _join(parts: Sequence[Any], axis: int) -> Any:
    """Stack the shards' results for rows (axis 0), or add those for columns."""
    return reduce(np.add, parts) if axis else np.concatenate(parts)
