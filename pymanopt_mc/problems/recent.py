"""Evaluations at the points that Pymanopt's optimizers have lately asked about."""

from typing import Any

import numpy as np

from pymanopt_mc.manifolds.tangent import arrays_of, mapped
from pymanopt_mc.problems.objective import Evaluation, Objective


def copied(point: Any) -> Any:
    """A copy of a point, in float64 unless it is complex."""
    return mapped(lambda A: np.array(A, np.result_type(A, np.float64), order="C"), point)


def _equal(first: Any, second: Any) -> bool:
    pairs = list(zip(arrays_of(first), arrays_of(second), strict=True))
    # The last entries tell nearly all unequal points apart, at no cost.
    return all(np.array_equal(a.flat[-1:], np.ravel(b)[-1:]) for a, b in pairs) and all(
        np.array_equal(a, b) for a, b in pairs
    )


class RecentEvaluations:
    """Those at the last two points: trust regions return to the older after a rejected step.

    Points are copied and compared by content, since a user may change an array in place.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._recent: list[Evaluation] = []

    def at(self, point: Any) -> Evaluation:
        """The evaluation at a point."""
        known = (here for here in self._recent if _equal(here.point, point))
        here = next(known, None) or self._objective.at(copied(point))
        self.keep(here)
        return here

    def keep(self, here: Evaluation) -> None:
        """Remember an evaluation whose point no user can reach."""
        self._recent = [here, *[other for other in self._recent if other is not here][:1]]
