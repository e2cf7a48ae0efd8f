"""Fits of rising rank: LRGeomCG's homotopy, and the search for a rank that was not given.

The search follows Gao and Absil, "A Riemannian rank-adaptive method for low-rank matrix
completion", 2022: it grows along the residual, and truncates across a gap in the spectrum.
Held-out entries judge each change.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.dense import factored_svd, invertible, joined
from pymanopt_mc.methods.method import Arrival, Task, factors_of
from pymanopt_mc.optimizers.monitor import Monitor
from pymanopt_mc.optimizers.stopping import Convergence, StopReason
from pymanopt_mc.problems.losses import Loss
from pymanopt_mc.problems.named_losses import make_loss
from pymanopt_mc.problems.objective import Evaluation
from pymanopt_mc.problems.starts import leading_correction

# A rank that is not the last is fitted until a step gains this little: Vandereycken's Section 5.5.
_STAGE_STAGNATION = 1e-3
# The same under a penalty.
_PENALISED_STAGNATION = 1e-8
# That section's limit on the steps at such a rank.
_STAGE_STEPS = 500
# The fraction of the entries that judges the ranks. The last fit has them all.
_HELD_OUT = 0.1
# With fewer entries than this none can be spared, and they judge their own fit.
_LEAST_ENTRIES = 30
# A component must lower the held-out loss by this fraction.
_LEAST_GAIN = 1e-3
# A few rows with too few entries can swamp the held-out loss. So a component also counts if it
# lowers the residual for each spare entry by this factor, which fitting noise does not.
_CLEAR_GAIN = 0.7
# That holds while the degrees of freedom stay below this fraction of the entries.
_MOST_FREEDOM = 0.8
# A rough fit can hide a gain, so the search goes past so many ranks that show none.
_PATIENCE = 1
# Neighbouring singular values in this ratio have a gap between them.
_GAP = 10.0

# Runs a method at a fixed rank.
Solver = Callable[[Task, int], Arrival]


def rough_fit(
    monitor: Monitor,
    rules: Convergence,
    fit: Callable[[Convergence], Arrival],
    stagnation: float = _STAGE_STAGNATION,
) -> Arrival:
    """Fit a rank that is not the last."""
    with monitor.at_most(_STAGE_STEPS):
        return fit(replace(rules, stagnation=max(stagnation, rules.stagnation)))


def rising_ranks(
    first: Arrival,
    fit: Callable[[Factors], Arrival],
    component: Callable[[Arrival], Factors],
    most: int,
) -> Iterator[Arrival]:
    """Yield the fit of each higher rank, which starts from the last with one more component."""
    last = first
    while last[0].rank < most:
        yield (last := fit(joined(factors_of(last[0]), component(last))))


class _Candidate(NamedTuple):
    """A fit to the training entries.

    Attributes:
        loss: The loss on the held-out ones.
        misfit: The relative residual over the fraction of spare entries, as in generalised
            cross-validation; infinite if few are spare.
    """

    arrival: Arrival
    loss: float
    misfit: float

    @property
    def rank(self) -> int:
        return self.arrival[0].rank

    def beats(self, other: "_Candidate") -> bool:
        is_clear = self.misfit < _CLEAR_GAIN * other.misfit < np.inf
        return is_clear or self.loss < other.loss - _LEAST_GAIN * abs(other.loss)


def _unexplained(here: Evaluation) -> float:
    """The relative residual, with any penalty, which a needless component would trade for it."""
    if here.objective.loss.is_squared:
        return float(np.sqrt(2 * here.cost)) / (here.sampling.norm or 1.0)
    return here.relative_residual if here.objective.penalty is None else np.inf


@dataclass(frozen=True)
class _Search:
    """The choice of a rank. The task has the training entries alone."""

    task: Task
    monitor: Monitor
    solve: Solver
    training: Loss
    held_out: Loss
    is_penalised: bool

    def fit(self, factors: Factors) -> Arrival:
        return self._fit(self.task.from_factors(factors), factors[0].shape[1])

    def _fit(self, task: Task, rank: int) -> Arrival:
        # A penalty can dwarf the loss, and a rough fit would then leave gains to the next rank.
        rough = _PENALISED_STAGNATION if self.is_penalised else _STAGE_STAGNATION
        return rough_fit(
            self.monitor,
            task.rules,
            lambda rules: self.solve(replace(task, rules=rules), rank),
            rough,
        )

    def judged(self, arrival: Arrival) -> _Candidate:
        here, sampling = arrival[0], self.task.sampling
        used = here.rank * (sum(sampling.shape) - here.rank) / sampling.size
        misfit = _unexplained(here) / (1 - used) if used <= _MOST_FREEDOM else np.inf
        if arrival[1] is StopReason.RESIDUAL and misfit < np.inf:
            misfit = self.task.rules.tolerance
        return _Candidate(arrival, self.held_out.at(factors_of(here)).value, misfit)

    def component(self, last: Arrival) -> Factors:
        residual = self.training.at(factors_of(last[0])).residual
        return leading_correction(residual, 1, self.task.rng)

    def chosen(self, most: int) -> Factors:
        """The best fit of a rank up to this."""
        initial, sampling = self.task.initial, self.task.sampling
        first = 1 if isinstance(initial, str) else int(np.clip(initial[0].shape[1], 1, most))
        # Beyond the rank that has a degree of freedom for each entry, nothing is determined.
        ranks = np.arange(1, most + 1)
        best = self.grown(
            first, int(np.sum(ranks * (sum(sampling.shape) - ranks) <= sampling.size))
        )
        return factors_of(self.truncated(best, best.rank > first).arrival[0])

    def grown(self, rank: int, most: int) -> _Candidate:
        """The best fit from this rank upward."""
        best = last = self.judged(self._fit(self.task, rank))
        higher, reject = (
            rising_ranks(best.arrival, self.fit, self.component, most),
            self.monitor.trial(),
        )
        while last.rank <= best.rank + _PATIENCE and last.arrival[1] is not StopReason.RESIDUAL:
            if self.monitor.exhausted() or (arrival := next(higher, None)) is None:
                break
            if (last := self.judged(arrival)).beats(best):
                best, reject = last, self.monitor.trial()
        reject()
        return best

    def truncated(self, best: _Candidate, is_grown: bool) -> _Candidate:
        """Drop what lies across the widest gap, or the last of given components, if it may go."""
        while best.rank > 1 and not self.monitor.exhausted():
            U, s, V = factored_svd(*factors_of(best.arrival[0]))
            ratios = s[:-1] / invertible(s)[1:]
            ranks = [int(ratios.argmax()) + 1] if ratios.max() >= _GAP else []
            for k in dict.fromkeys(ranks if is_grown else [*ranks, best.rank - 1]):
                reject = self.monitor.trial()
                lower = self.judged(self.fit((U[:, :k] * s[:k], V[:, :k])))
                if lower.misfit <= self.task.rules.tolerance or not best.beats(lower):
                    best = lower
                    break
                reject()
            else:
                break
        return best


def adapt_rank(
    task: Task,
    monitor: Monitor,
    solve: Solver,
    loss: Any,
    most: int | None = None,
    is_penalised: bool = False,
) -> Arrival:
    """Choose the rank on most of the entries, and then fit it to all."""
    train, held = task.data, task.data
    if len(task.data) >= _LEAST_ENTRIES:
        train, held = task.data.split(_HELD_OUT, random_state=int(task.rng.integers(2**32)))
    if not (train._sampling.size and held._sampling.size):
        train = held = task.data
    with train._sampling.in_use(), held._sampling.in_use():
        part = replace(task, data=train, sampling=train._sampling.scaled(1 / task.unit))
        training = make_loss(loss, part.sampling)
        held_out = training.on(held._sampling.scaled(1 / task.unit))
        factors = _Search(part, monitor, solve, training, held_out, is_penalised).chosen(
            most or min(train.shape)
        )
    # The training entries are a second copy, which the last fit does not need.
    del train, held, part, training, held_out
    return solve(task.from_factors(factors), factors[0].shape[1])
