"""Fitting clicks and counts, with the confidence and the ridge that rank held-out ones best."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymanopt_mc.linalg.arrays import Factors, Matrix, Vector
from pymanopt_mc.linalg.dense import factored_svd, total_inner
from pymanopt_mc.manifolds.factored import FactorPairs
from pymanopt_mc.manifolds.tangent import Tangent
from pymanopt_mc.model.factor import Factor, Prior
from pymanopt_mc.model.implicit import Implicit
from pymanopt_mc.model.likelihood import Likelihood
from pymanopt_mc.model.posterior import Posterior
from pymanopt_mc.model.prior_means import unweighted
from pymanopt_mc.model.ranking import ranking_scores, top
from pymanopt_mc.optimizers.conjugate_gradients import conjugate_gradients
from pymanopt_mc.optimizers.monitor import Monitor, Snapshot
from pymanopt_mc.optimizers.stopping import StopReason
from pymanopt_mc.problems.line import Line
from pymanopt_mc.problems.losses import SquaredLoss
from pymanopt_mc.problems.objective import Evaluation, Objective
from pymanopt_mc.problems.parametrizations import Direct
from pymanopt_mc.problems.penalties import Frobenius
from pymanopt_mc.problems.starts import leading_components
from pymanopt_mc.sampling import Indices, Residual, Sampling
from pymanopt_mc.sampling.observations import cell_hash

# The most components, or half as many among more than so many rows and columns. The ridge removes
# those that do not pay.
_RANK, _MANY_LINES = 128, 200_000
# A fifth of the entries of at most so many rows are held out, and lists of this length are scored.
_TEST_ROWS, _LIST = 2000, 20
# The first confidence, and the factors by which the search changes it and the ridge.
_CONFIDENCE, _CONFIDENCE_STEP, _RIDGE_STEP = 3.0, 3.0, 1.6
# The first ridge is the singular value of this number among those of the weighted clicks.
_FIRST_KEPT = 0.5
# A trial ends when a step gains less than the first share of what the fit has gained, and the
# final fit at the second.
_TRIAL_GAIN, _FINAL_GAIN = 2e-3, 2e-4
# The preconditioner is renewed after so many steps.
_STEPS = 6
# A component this far below the largest changes no list.
_NEGLIGIBLE = 0.003


@dataclass(frozen=True)
class _AllCells(Frobenius):
    """½ ‖X‖² + ½ ridge (‖G‖² + ‖H‖²)."""

    ridge: float

    def evaluate(self, factors: Factors) -> tuple[float, Factors]:
        value, (left, right) = super().evaluate(factors)
        left += self.ridge * factors[0]
        right += self.ridge * factors[1]
        return value + self.ridge * total_inner(factors, factors) / 2, (left, right)

    def gradient_change(self, factors: Factors, velocity: Factors) -> Factors:
        left, right = super().gradient_change(factors, velocity)
        return left + self.ridge * velocity[0], right + self.ridge * velocity[1]

    def line_gram(self, line: Line) -> Matrix:
        gram, steps = super().line_gram(line), (line.lefts[1], line.step)
        gram[[0, 1], [1, 0]] += self.ridge * total_inner((line.lefts[0], line.right), steps)
        gram[1, 1] += self.ridge * total_inner(steps, steps)
        return gram


def _balanced(factors: Factors) -> Factors:
    U, s, V = factored_svd(*factors)
    root = np.sqrt(np.maximum(s, _NEGLIGIBLE * s[0]))
    return U * root, V * root


def posterior(factors: Factors, settings: Implicit, data: Sampling) -> Posterior:
    """The model. A row without clicks gets the average row, and so about the popular columns."""
    U, s, V = factored_svd(*factors)
    root, sides = np.sqrt(s[s >= 2 * _NEGLIGIBLE * s[0]]), []
    for F, counts, share in zip((U, V), data.counts, (1.0, 0.0), strict=True):
        F, prior = F[:, : len(root)] * root, Prior(0 * root, 0 * root)
        sides.append(Factor.of(F, 0 * F, prior, counts, share * F.mean(axis=0)))
    ones, clicked = np.ones(len(V) + 1), data.size / (len(U) * len(V))
    likelihood = Likelihood(clicked * (1 - clicked), 1.0, ones)
    return Posterior(sides[0], sides[1], ones, likelihood, implicit=settings)


@dataclass
class _Descent:
    """Conjugate gradients on the cost of some settings, under one monitor."""

    monitor: Monitor
    reason: StopReason | None = None

    def __call__(
        self, data: Sampling, settings: Implicit, factors: Factors, gain: float
    ) -> Factors:
        targets = settings.targets(data)
        objective = Objective(
            Direct(FactorPairs(([], []))), SquaredLoss(targets), _AllCells(1.0, settings.ridge)
        )
        while not self.reason:
            G, H = _balanced(factors)
            sums = targets.sums(H**2, G**2)
            scales = [
                1 / (S + np.sum(F**2, axis=0) + settings.ridge)
                for S, F in zip(sums, (H, G), strict=True)
            ]
            before = np.inf

            def precondition(_: object, g: Tangent, scales: list[Matrix] = scales) -> Tangent:
                return Tangent(g[0] * scales[0], g[1] * scales[1])

            for step, (here, size) in enumerate(
                conjugate_gradients(objective.at((G, H)), precondition=precondition)
            ):
                self.monitor.record(here, size, _snapshot(here, settings, data))
                factors, self.reason = here.factors, self.monitor.exhausted()
                gained = abs(targets.norm**2 / 2 - here.cost) + 1e-6 * here.cost
                if self.reason or (step > 1 and before - here.cost < gain * gained):
                    return factors
                if step == _STEPS:
                    break
                before = here.cost
            else:
                break
        return factors


def _snapshot(here: Evaluation, settings: Implicit, data: Sampling) -> Snapshot:
    G, H = here.factors
    return Snapshot(
        lambda: (G.copy(), H.copy()),
        here.rank,
        here.relative_residual,
        lambda: posterior((G, H), settings, data),
    )


def _held_out(
    data: Sampling, rng: np.random.Generator
) -> tuple[Sampling, Callable[[Posterior], float] | None]:
    """The training entries, and the score of a model on the others, if there are any."""
    m, seed = data.shape[0], int(rng.integers(2**63))
    rows = np.sort(rng.permutation(np.flatnonzero(data.counts[0] > 1))[:_TEST_ROWS])
    tested = np.isin(np.arange(m), rows)

    def is_held(i: Indices, j: Indices) -> Indices:
        return np.asarray(tested[i] & (cell_hash(i, j, seed) % 5 == 0))

    i, j, _, _ = data.select(lambda i, j, a, w: tested[i] & (a > 0))
    held, i = is_held(i, j), np.searchsorted(rows, i)
    if held.all() or not held.any():
        return data, None

    def score(model: Posterior) -> float:
        def excluded(at: slice) -> tuple[Indices, Indices]:
            inside = ~held & (i >= at.start) & (i < at.stop)
            return i[inside] - at.start, j[inside]

        return ranking_scores(top(model, rows, _LIST, excluded)[0], i[held], j[held])[0]

    return data.transformed(lambda i, j, a, w: (np.where(is_held(i, j), 0.0, a), w)), score


def _start(
    data: Sampling, settings: Implicit, rank: int, rng: np.random.Generator
) -> tuple[Factors, Vector]:
    """The leading components of the weighted clicks, and their singular values."""
    targets = settings.targets(data)
    U, s, V = leading_components(
        Residual(targets, None), rank, [np.ones(size) for size in data.shape], rng
    )
    root = np.sqrt(s / (1 + settings.confidence) / 2)
    return (-U * root, V * root), s


def fit_implicit(
    data: Sampling, rank: int | None, monitor: Monitor, rng: np.random.Generator
) -> tuple[Posterior, StopReason]:
    """Climb to the best settings, one at a time, and then fit all entries."""
    pattern = unweighted(data).transformed(
        lambda i, j, a, w: (np.log(np.where(a > 0, a, 1.0)), 1.0 * (a > 0))
    )
    if not pattern.total_weight:
        raise ValueError("implicit=True needs a click, but all entries are zero")
    logs = -Residual(pattern, None).times(np.ones((data.shape[1], 1))).sum()
    best = Implicit(_CONFIDENCE, 1.0, float(np.exp(logs / pattern.total_weight)))
    del pattern
    (train, score), descend = _held_out(data, rng), _Descent(monitor)
    most = _RANK // 2 if sum(data.shape) > _MANY_LINES else _RANK
    factors, s = _start(train, best, min(rank or most, *data.shape), rng)
    best = best._replace(ridge=float(max(s[int(_FIRST_KEPT * len(s))], 0.01 * s[0]) / 2))
    factors = descend(train, best, factors, _TRIAL_GAIN)
    highest = 0.0 if score is None else score(posterior(factors, best, data))
    # The ridge is compared with singular values, which grow with the confidence.
    moves = [(1.0, _RIDGE_STEP), (_CONFIDENCE_STEP, _CONFIDENCE_STEP**0.7)]
    for more, stiffer in moves if score is not None else ():
        for sign in 1, -1:
            moved = False
            while score is not None and not descend.reason:
                trial = best._replace(
                    confidence=best.confidence * more**sign, ridge=best.ridge * stiffer**sign
                )
                tried = descend(train, trial, factors, _TRIAL_GAIN)
                if (value := score(posterior(tried, trial, data))) <= 1.002 * highest:
                    break
                best, factors, highest, moved = trial, tried, value, True
            if moved:
                break
    factors = descend(data, best, factors, _FINAL_GAIN)
    return posterior(factors, best, data), descend.reason or StopReason.STAGNATION
