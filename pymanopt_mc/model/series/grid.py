"""Placing rows on a regular grid of units and steps."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Vector

Positions = NDArray[np.intp]
# A grid has at most about this many places for each row, beyond cells that cost nothing.
_MOST_PLACES, _FREE_CELLS = 6, 20_000
# The step is at least this fraction of the typical spacing. Closer times share a place.
_FINEST = 0.25
# In days: an hour, a day, a week and a year.
_CALENDAR = 1 / 24, 1.0, 7.0, 365.25


class Grid(NamedTuple):
    """Where each row lies.

    Attributes:
        units: Its unit, or −1 if it has no place. A long unit may be cut into several.
        steps: Its step.
        spacing: The time from one step to the next; 0 if the steps have no order.
    """

    units: Positions
    steps: Positions
    spacing: float

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of units and of steps."""
        return max(int(self.units.max()) + 1, 1), max(int(self.steps.max()) + 1, 2)

    def periods(self, in_days: bool) -> list[float]:
        """The periods that the calendar suggests, in steps, if times are in days or in years."""
        periods = [each / self.spacing for each in (_CALENDAR if in_days else [1.0])]
        periods = [round(p) if abs(p - round(p)) < 0.02 and p < 30 else p for p in periods]
        return [p for p in periods if p >= 2]


def _spacing(differences: Vector) -> float:
    differences = differences[differences > 0]
    if not len(differences):
        return 1.0
    low, typical = np.quantile(differences, [0.05, 0.5], method="lower")
    usual = differences[differences >= _FINEST * typical]
    step = float(typical if low > 0.7 * typical else np.quantile(usual, 0.05, method="lower"))
    # Months differ in length, so take the mean over the differences that are a few whole steps.
    counts = np.rint(differences / step)
    near = (counts <= 12) & (np.abs(differences / step - counts) < 0.2)
    return float(differences[near].sum() / counts[near].sum())


def _cap(sizes: Positions, total: int) -> int:
    """The greatest cap under which these sizes add up to at most the total."""
    low, high = 1, int(sizes.max(initial=1))
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if sizes.clip(max=middle).sum() <= total else (low, middle - 1)
    return low


def place(units: Positions, times: Vector | None, width: int) -> Grid:
    """The grid for rows of this width, with these units (−1 if unknown) and times (or NaN)."""
    at = np.flatnonzero((units >= 0) & (True if times is None else ~np.isnan(times)))
    grid = Grid(np.full(len(units), -1), np.zeros(len(units), np.intp), 0.0)
    if not len(at):
        return grid
    at = at[np.lexsort((at if times is None else times[at], units[at]))]
    starts = np.r_[True, np.diff(units[at]) != 0]
    own, budget = np.cumsum(starts) - 1, _MOST_PLACES * len(at) + _FREE_CELLS // width
    steps, count = np.arange(len(at)), int(starts.sum())
    if times is not None:
        t = times[at] - times[at].min()
        differences = np.diff(t)[~starts[1:]]
        grid = grid._replace(
            spacing=_spacing(differences if differences.any() else np.diff(np.sort(t)))
        )
        distinct, steps = np.unique(np.rint(t / grid.spacing), return_inverse=True)
        # A hole that would not fit is shortened: across it little is known anyway.
        holes = np.diff(distinct).clip(max=budget).astype(np.intp)
        steps = np.r_[0, holes.clip(max=max(_cap(holes, budget // count), 4)).cumsum()][steps]
    if times is None or count * steps.max() > budget:
        # Units that seldom overlap count from their own start, and long ones are cut up.
        moves = np.where(starts, 0, np.diff(steps, prepend=0))
        steps = moves.clip(max=_cap(moves, budget // 3)).cumsum()
        steps -= steps[starts][own]
        length = max(3 * int(np.mean(steps[np.r_[starts[1:], True]]) + 1), len(at) // count * 2)
        own = np.cumsum(starts | (np.diff(steps // length, prepend=0) != 0)) - 1
        steps %= length
    grid.units[at], grid.steps[at] = own, steps
    return grid


def neighbours(seen: NDArray[np.bool_]) -> tuple[Positions, Positions]:
    """The nearest given step at or before each step, and at or after it; else −1 and T."""
    t = np.arange(T := seen.shape[-1])
    before = np.maximum.accumulate(np.where(seen, t, -1), axis=-1)
    return before, np.minimum.accumulate(np.where(seen, t, T)[..., ::-1], axis=-1)[..., ::-1]


def run_lengths(seen: NDArray[np.bool_]) -> Positions:
    """The length of the run of gaps in which each step lies; 0 if it is given."""
    before, after = neighbours(seen)
    return np.asarray((after - before - 1).clip(0))


def deduced(units: Positions, times: Vector | None) -> tuple[Positions, Vector | None]:
    """Supply the missing units and times that the order of the rows shows."""
    units, rows = units.copy(), np.arange(len(units))
    known = units[units >= 0]
    if 0 < len(known) < len(units) and np.count_nonzero(np.diff(known)) < len(np.unique(known)):
        before, after = (np.append(units, -1)[each] for each in neighbours(units >= 0))
        units = np.where((before == after) | (after < 0), before, np.where(before < 0, after, -1))
        if times is not None and (~np.isnan(times)).any():
            # Between two units, a row belongs to the one whose times it continues.
            timed = np.flatnonzero(~np.isnan(times))
            moves = np.diff(times[timed])
            run = np.r_[0, np.cumsum(moves * np.sign(np.sum(np.sign(moves))) < 0)]
            for side, near in zip((before, after), neighbours(units[timed] >= 0), strict=True):
                near = near.clip(0, len(timed) - 1)
                joins = (
                    (units[timed] < 0) & (run[near] == run) & (units[timed[near]] == side[timed])
                )
                units[timed[joins]] = side[timed[joins]]
            before, after = (np.append(units, -1)[each] for each in neighbours(units >= 0))
            units = np.where(before == after, before, units)
    if times is None or not np.isnan(times).any():
        return units, times
    order = rows[np.argsort(units, kind="stable")]
    t, u = times[order], units[order]
    given = np.flatnonzero(~np.isnan(t) & (u >= 0))
    slopes = (np.diff(t[given]) / np.diff(given))[np.diff(u[given]) == 0]
    if len(slopes) < 2 or max(np.mean(slopes >= 0), np.mean(slopes <= 0)) < 0.98:
        return units, times
    a, b = (each.clip(0, len(t) - 1) for each in neighbours(~np.isnan(t)))
    has_a, has_b = ((u[each] == u) & ~np.isnan(t[each]) for each in (a, b))
    slope = np.where(has_a & has_b, (t[b] - t[a]) / np.maximum(b - a, 1), np.median(slopes))
    anchor, times = np.where(has_a, a, b), times.copy()
    guess = np.where((has_a | has_b) & (u >= 0), t[anchor] + slope * (rows - anchor), np.nan)
    times[order] = np.where(np.isnan(t), guess, t)
    return units, times
