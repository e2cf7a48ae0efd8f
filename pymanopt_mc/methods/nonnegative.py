"""Nonnegative matrix factorisation with missing entries and weights, by row updates."""

from functools import partial

import numpy as np

from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.linalg.dense import balance
from pymanopt_mc.methods.method import STAGED_ITERATIONS, Method, Outcome, Task
from pymanopt_mc.methods.support import empty_parts, too_few_entries
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import average_row
from pymanopt_mc.model.likelihood import least_noise
from pymanopt_mc.model.nonnegative import NonnegativeModel, updated
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.sampling import Step

# Rounds of coordinate descent within a row; they cost little beside forming its Gram block.
_ROUNDS = 10
# Over-relaxation closes this fraction of its distance to 2 after each sweep that lowers the cost.
_ACCELERATION = 0.1
# The fit ends when a plain sweep lowers the cost by less than this fraction.
_STAGNATION = 1e-5


def _start(task: Task, rank: int) -> Factors:
    """Given factors if they will do, and otherwise the larger sign of each singular pair.

    That is the start of Boutsidis and Gallopoulos (2008).
    """
    given = task.scaled_initial
    if not isinstance(given, str) and given[0].shape[1] == rank and min(map(np.min, given)) >= 0:
        return given
    G, H = balance(*task.start(rank))
    sizes = [
        np.linalg.norm((sign * G).clip(0), axis=0) * np.linalg.norm((sign * H).clip(0), axis=0)
        for sign in (1, -1)
    ]
    signs = np.where(sizes[0] >= sizes[1], 1.0, -1.0)
    return (signs * G).clip(0), (signs * H).clip(0)


def _evened(factors: Factors) -> Factors:
    """The same matrix, with each component of one norm in both factors, which the ridge prefers."""
    G, H = (np.linalg.norm(F, axis=0) for F in factors)
    ratio = np.sqrt(np.divide(H, G, np.ones(len(G)), where=G * H > 0))
    return factors[0] * ratio, factors[1] / ratio


def nonnegative(task: Task, monitor: Monitor, rank: int) -> Outcome:
    """Least squares with nonnegative factors, under a ridge that follows the noise down."""
    if task.data._is_complex:
        raise ValueError("method 'nonnegative' needs real entries")
    sampling, factors = task.sampling, _evened(_start(task, rank))
    parameters = rank * (sum(map(np.count_nonzero, sampling.counts)) - rank)
    spare = max(sampling.size - parameters, (1 - tuning.MOST_LEVERAGE) * sampling.size)
    squares, relaxation, size, is_still = sampling.squared_norm(factors), 1.0, None, False
    # At first the residual is signal, and a ridge to match it would remove components.
    noise = squares / sampling.size / rank**2
    while True:
        residual = np.sqrt(squares) / (sampling.norm or 1.0)
        variance = max(squares / spare, least_noise(sampling))
        model = partial(NonnegativeModel.of, sampling, factors, variance, task.unit)
        point = partial(_point, factors, task.unit)
        shown = partial(Snapshot, point, rank, residual, model, average_row)
        monitor.note(squares / 2, size or 0.0, size, shown)
        if residual <= task.rules.tolerance:
            reason: StopReason | None = StopReason.RESIDUAL
        else:
            reason = StopReason.STAGNATION if is_still else monitor.exhausted()
        if reason:
            remarks = empty_parts(sampling, "the average of the others")
            return Outcome(model(), reason, remarks + too_few_entries(sampling, rank))
        # The entries have an RMS of 1, so the components of equal size have this variance.
        ridge = np.full(rank, max(noise, least_noise(sampling)) * np.sqrt(rank))
        before, step = squares + ridge[0] * _square(factors), Step(relaxation, 1.0, _ROUNDS)
        H, first = updated(sampling, factors, 1, ridge, step)
        G, second = updated(sampling, (factors[0], H), 0, ridge, step)
        factors, size = _evened((G, H)), np.sqrt(first + second)
        squares = sampling.squared_norm(factors)
        gain = 1 - (squares + ridge[0] * _square(factors)) / before
        noise, old = min(squares / spare, 2 * noise), noise
        is_still = relaxation == 1 and gain < _STAGNATION and abs(noise - old) <= 1e-2 * old
        relaxation = relaxation + _ACCELERATION * (2 - relaxation) if gain > _STAGNATION else 1.0


def _square(factors: Factors) -> float:
    return float(sum(np.vdot(F, F) for F in factors))


def _point(factors: Factors, unit: float) -> Factors:
    return factors[0].copy(), factors[1] * unit


NONNEGATIVE = Method(nonnegative, rules=(), iterations=lambda _: STAGED_ITERATIONS)
