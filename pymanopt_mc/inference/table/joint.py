"""Fitting the joint distributions of a table's rows by EM, without its gross errors."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.model.table.columns import Column
from pymanopt_mc.model.table.joint import Joint
from pymanopt_mc.model.table.mixtures import Mixtures
from pymanopt_mc.model.table.scale import Scale

# The mixtures that are averaged, in the order in which a limit on the work admits them.
_SIZES = 12, 4, 24, 8
# A component needs this many rows.
_ROWS_EACH = 8
# The EM sweeps of a mixture. One distribution, which costs little, gets twice as many.
_SWEEPS = 6
# Up to this many shaped columns a component has a full covariance.
_NARROW = 48
# Beyond that it has at most so many factors.
_FACTORS = 12
# The most multiply-adds of a sweep.
_WORK = 1e8
# The least variance, in a column's own. Without it a component collapses onto one value.
_FLOOR = 1e-4
# The fraction of the cells that is hidden to measure the optimism of the mixtures.
_HIDDEN = 0.2
# The range within which that is believed; a small table measures it poorly.
_OPTIMISM = 1.02, 1.25
# The rows among which the nearest ones to a gross error's are sought.
_COMPARED = 1000

Step = Callable[[], bool]


def _swept(model: Mixtures, Z: Matrix, count: int, step: Step) -> Mixtures:
    for _ in range(count):
        if step():
            break
        model = model.swept(Z)
    return model


def fit_joint(
    scale: Scale,
    T: Matrix,
    columns: Sequence[Column],
    clusters: int | None,
    rng: np.random.Generator,
    step: Step,
) -> tuple[Joint, Matrix, float]:
    """Fit a standard table; return it too, with a draw in each censored gap, and `_optimism`.

    `clusters` is the size of each mixture, or None for several sizes.
    """
    Z, limits = scale.shaped(T), np.array([[-np.inf], [np.inf]]).repeat(len(columns), 1)
    for j in np.flatnonzero(
        [each.censored for each in columns] & scale.used & (scale.levels == 0)
    ).tolist():
        limits[:, j] = (
            np.array([columns[j].low, columns[j].high]) - scale.centre[j]
        ) / scale.spread[j]
    m, d = Z.shape
    factors = None if d <= _NARROW else min(_FACTORS, m // 5 + 1)

    def single(Z: Matrix) -> Mixtures:
        start = Mixtures.normal(Z, np.full(d, _FLOOR), factors, rng).swept(Z)
        return _swept(start, Z, 2 * _SWEEPS, step)

    joint, drawn = Joint(scale, single(Z), None, None, limits), T
    # Stochastic EM: each sweep sees new draws of the censored gaps.
    for _ in range(3 * _SWEEPS * joint.censored.any()):
        drawn = joint.uncensored(T, rng, rounds=3)[0]
        joint = joint._replace(single=joint.single.swept(Z := scale.shaped(drawn)))
        if step():
            break
    # Sums among columns need a full covariance.
    if scale.logged.any() and factors is None:
        joint = joint._replace(plain=single(scale.plain.shaped(drawn)))
    sizes = [clusters or min(size, m // _ROWS_EACH) for size in _SIZES]
    if sizes[0] < 2 or not d or step():
        return joint, drawn, 1.0
    work = np.cumsum(sizes) * m * joint.single.components.work(Z)
    sizes = sizes[: max(int(np.sum(work <= _WORK)), 1)]
    # The first sweeps do without some cells, which measure the optimism.
    hidden = rng.random(Z.shape) < _HIDDEN
    part = np.where(hidden, np.nan, Z)
    mixtures = _swept(joint.single.split(part, sizes, rng), part, _SWEEPS - 1, step)
    optimism = _optimism(joint.single, mixtures, Z, hidden)
    return joint._replace(clusters=_swept(mixtures, Z, 2, step)), drawn, optimism


def _optimism(single: Mixtures, mixtures: Mixtures, Z: Matrix, hidden: NDArray[np.bool_]) -> float:
    """How many times the mixtures' errors on hidden cells exceed those of leaving one out.

    A cell has also helped to sort the rows into clusters, which taking its row out does not undo.
    The errors of one distribution, which has no such bias, allow for how hard the cells are.
    """
    (i, j), part = np.nonzero(~np.isnan(Z)), np.where(hidden, np.nan, Z)
    means = mixtures.moments(part, i, j, True)[0], single.moments(Z, i, j, True)[0]
    errors = np.abs(np.array(means) - Z[i, j])
    honest, fitted = (errors[:, at].sum(axis=1) + 1e-9 for at in (hidden[i, j], ~hidden[i, j]))
    return float(np.clip(honest[0] / honest[1] / (fitted[0] / fitted[1]), *_OPTIMISM))


def refitted(joint: Joint, T: Matrix, step: Step) -> Joint:
    """The distributions after a few of the table's cells have come or gone."""
    Z, count = joint.scale.shaped(T), _SWEEPS // 2
    return joint._replace(
        single=_swept(joint.single, Z, count, step),
        plain=joint.plain and _swept(joint.plain, joint.scale.plain.shaped(T), count, step),
        clusters=joint.clusters and _swept(joint.clusters, Z, count, step),
    )


def confirmed(
    joint: Joint, T: Matrix, gross: NDArray[np.bool_], fences: Matrix
) -> NDArray[np.bool_]:
    """The gross errors that recur: exactly, or nearly in adjacent rows or in the most similar."""
    scale, found = joint.scale, np.zeros_like(gross)
    numbers, is_level = scale.numbers, scale.levels > 0
    Z = T.copy()
    Z[:, numbers] = scale.shape(T[:, numbers], numbers)
    bulk = np.where(gross, np.nan, Z)
    for j in np.flatnonzero(gross.any(axis=0)):
        given = np.argsort(Z[:, j])[: np.sum(~np.isnan(Z[:, j]))]
        values, others = Z[given, j], given[:: len(given) // _COMPARED + 1]
        for i in np.flatnonzero(gross[:, j]):
            reach = abs(Z[i, j] - values[len(values) // 2]) / 5
            alike = given[slice(*values.searchsorted([Z[i, j] - reach, Z[i, j] + reach]))]
            if not 3 <= len(alike) <= len(given) / 2:
                continue
            # A code for a gap, such as 999, recurs too, but far outside the column.
            is_far = abs(T[i, j]) > 10 and not fences[0, j] <= Z[i, j] <= fences[1, j]
            is_run = np.sum(np.abs(alike - i) <= 3) >= 3 and np.ptp(T[alike, j]) > 0
            if is_run or (np.sum(T[alike, j] == T[i, j]) >= 3 and not is_far):
                found[i, j] = True
                continue
            near = np.append(others, alike[:: len(alike) * 10 // _COMPARED + 1])
            near = np.setdiff1d(near, i)
            apart = bulk[near] - bulk[i]
            apart[:, is_level], apart[:, j] = 2.0 * np.sign(apart[:, is_level]), 0.0
            distances = np.where(np.isnan(apart), 1.0, apart**2).sum(axis=1)
            is_alike = np.abs(Z[near, j] - Z[i, j]) <= reach
            # Where many values are alike, one of the three nearest rows has one by chance.
            found[i, j] = is_alike[np.argsort(distances)[:3]].sum() > (is_alike.mean() > 0.05)
    return found
