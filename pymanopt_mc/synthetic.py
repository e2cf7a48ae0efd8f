"""Random completion problems whose answer is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymanopt_mc.errors import check_count, check_memory, check_number, check_rank
from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import factored_distance, qr
from pymanopt_mc.randomness import RandomState, generator
from pymanopt_mc.sampling import Indices, Observations
from pymanopt_mc.sampling.local import Pattern
from pymanopt_mc.sampling.validation import as_shape

__all__ = ["Instance", "low_rank"]

# Up to this many cells for each entry, drawing among all cells beats rejecting repeats.
_DENSE_DRAW = 8
# Under a strong skew nearly every draw is a repeat, and rejecting them would never end.
_MOST_ROUNDS = 200
# Beyond this the popularities could underflow.
_MOST_SKEW = 10


@dataclass(frozen=True, eq=False)
class Instance:
    """Observed entries, and the factors (left, right) of the true matrix left @ right.T."""

    observations: Observations
    factors: Factors

    def error(self, estimate: Any) -> float:
        """The relative Frobenius error on the whole matrix, which is never formed.

        Args:
            estimate: A Completion, a pair of factors, or a point (U, S, V).

        Raises:
            ValueError: If the estimate has another form or shape.
        """
        parts = getattr(estimate, "factors", estimate)
        if len(parts) not in (2, 3) or any(np.ndim(part) != 2 for part in parts):
            raise ValueError("estimate must be a Completion, a pair of factors, or (U, S, V)")
        factors = (parts[0] @ parts[1], parts[2]) if len(parts) == 3 else (parts[0], parts[1])
        if (shape := tuple(map(len, factors))) != self.observations.shape:
            raise ValueError(f"the estimate has shape {shape}, not {self.observations.shape}")
        nothing = self.factors[0][:, :0], self.factors[1][:, :0]
        return factored_distance(factors, self.factors) / factored_distance(self.factors, nothing)


def low_rank(
    m: int,
    n: int,
    rank: int,
    *,
    oversampling: float = 3.0,
    condition: float | None = None,
    noise: float = 0.0,
    skew: float = 0.0,
    least_entries: int = 0,
    random_state: RandomState = 0,
) -> Instance:
    """Draw a matrix of low rank, and some of its entries.

    Args:
        m: The number of rows.
        n: The number of columns.
        rank: The rank. The factors are standard normal, so an entry's variance is about the rank.
        oversampling: The number of entries over the degrees of freedom, rank (m + n − rank).
            If that asks for more than all cells, all are observed.
        condition: If given, the singular values fall geometrically by this factor, and the
            matrix keeps its norm.
        noise: The standard deviation of added Gaussian noise, relative to the values' RMS.
        skew: Uneven sampling: the r-th most popular row, or column, is drawn in proportion to
            r to the power of −skew.
        least_entries: Every row and column gets at least this many of the entries.
        random_state: The seed.

    Returns:
        The `observations`, the true `factors`, and `error` to judge a completion by them.

    Raises:
        ValueError: If the rank does not fit the shape, or `least_entries` needs more entries than
            the oversampling gives.

    Example:
        >>> instance = mc.synthetic.low_rank(30, 40, 2, oversampling=5)
        >>> len(instance.observations)
        680
    """
    shape = as_shape((m, n))
    rank = check_rank(rank, shape)
    count = min(round(check_number("oversampling", oversampling) * rank * (m + n - rank)), m * n)
    check_memory(64 * count, f"drawing {count:,} entries")
    rng = generator(random_state, "synthetic")
    left, right = rng.standard_normal((m, rank)), rng.standard_normal((n, rank))
    if condition is not None:
        left, right = _with_condition(left, right, check_number("condition", condition))
    cells = _cover(shape, check_count("least_entries", least_entries), rng)
    if len(cells) > count:
        raise ValueError(
            f"least_entries={least_entries} needs more than the {count} entries asked for"
        )
    cells = _draw(shape, cells, count, check_number("skew", skew, _MOST_SKEW), rng)
    rows, columns = (cells // n).astype(np.int32), (cells % n).astype(np.int32)
    del cells
    pattern = Observations(rows, columns, np.zeros(count), shape)
    values = Pattern(pattern._in_order).sample(left, right)
    del pattern
    if check_number("noise", noise):
        values += noise * np.linalg.norm(values) / np.sqrt(count) * rng.standard_normal(count)
    return Instance(Observations(rows, columns, values, shape), (left, right))


def _with_condition(left: Matrix, right: Matrix, condition: float) -> Factors:
    if condition < 1:
        raise ValueError(f"condition must be at least 1, not {condition}")
    s = np.geomspace(1, 1 / condition, left.shape[1])
    s *= np.sqrt(left.size * len(right)) / np.linalg.norm(s)
    return qr(left)[0] * np.sqrt(s), qr(right)[0] * np.sqrt(s)


def _cover(shape: tuple[int, int], least: int, rng: np.random.Generator) -> Indices:
    """Sorted cells, `least` at each position of the longer side, and no fewer on the other."""
    short, long = sorted(shape)
    if least > short:
        raise ValueError(f"least_entries={least} does not fit a matrix of shape {shape}")
    # Distinct shifts of one random assignment never meet; swaps then undo their regularity.
    picks = (rng.permutation(long)[:, None] + rng.choice(short, least, replace=False)) % short
    for _ in range(8 * least):
        pairs = rng.permutation(long)
        a, b = pairs[: long // 2], pairs[long // 2 : 2 * (long // 2)]
        c = rng.integers(least)
        free = ~((picks[a] == picks[b, c, None]) | (picks[b] == picks[a, c, None])).any(axis=1)
        picks[a[free], c], picks[b[free], c] = picks[b[free], c], picks[a[free], c]
    along = np.arange(long)[:, None]
    cells = along * shape[1] + picks if shape[0] == long else picks * shape[1] + along
    return np.sort(cells.ravel())


def _draw(
    shape: tuple[int, int], cells: Indices, count: int, skew: float, rng: np.random.Generator
) -> Indices:
    """Add distinct random cells to some sorted ones, up to `count`."""
    m, n = shape
    popularity: list[Vector] = [rng.permutation(np.arange(1.0, s + 1) ** -skew) for s in shape]
    for _ in range(_MOST_ROUNDS * (m * n > _DENSE_DRAW * count)):
        if not (missing := count - len(cells)):
            return cells
        rows, columns = (
            np.repeat(np.arange(len(p), dtype=np.int32), rng.multinomial(missing, p / p.sum()))
            for p in popularity
        )
        rng.shuffle(columns)
        drawn = np.sort(rows.astype(np.int64) * n + columns)
        cells = np.concatenate([cells, drawn])
        del rows, columns, drawn
        cells.sort(kind="stable")
        cells = cells[np.append(True, cells[1:] != cells[:-1])]
    check_memory(24 * m * n, f"drawing among all {m * n:,} cells, at a skew of {skew:g},")
    waits = rng.exponential(size=m * n) / np.outer(*popularity).ravel()
    waits[cells] = -1.0
    return np.sort(np.argsort(waits)[:count])
