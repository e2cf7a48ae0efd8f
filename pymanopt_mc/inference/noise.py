"""How the noise differs among entries: by their weights, by column and by row.

Each refinement comes once the components have been found, since until then the residual is mostly
signal, whose size follows no weight.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pymanopt_mc.inference.stage import Stage
from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.model import tuning
from pymanopt_mc.model.likelihood import dispersion
from pymanopt_mc.sampling import Sampling
from pymanopt_mc.sampling.observations import cell_hash

# Enough entries to tell the quantiles of their weights.
_SAMPLE = 20_000


def _some_weights(data: Sampling) -> Vector:
    bar = np.uint64(min(_SAMPLE / data.size, 1.0) * 2**32)
    weights = data.select(lambda i, j, a, w: cell_hash(i, j, 0) >> 32 < bar)[3]
    return np.ones(1) if weights is None else weights


def first_cap(data: Sampling) -> float:
    """The most that an entry may weigh at first. A few heavy ones would decide the whole fit."""
    if data.total_weight <= data.size * data.extremes()[1]:
        return np.inf
    cap = tuning.WEIGHT_RATIO * float(np.median(_some_weights(data)))
    excess = data.transformed(lambda i, j, a, w: (a, np.maximum(w - cap, 0.0)))
    return cap if excess.total_weight else np.inf


def noisy_columns(state: VariationalState) -> bool:
    """Whether the residual differs far more among columns than among rows, as signal would not.

    Growth would then give each of the noisiest columns a component.
    """
    if not state.rank or state.leverage > tuning.LOW_LEVERAGE or min(state.freedoms) < np.inf:
        return False
    spare = [counts.astype(np.float64) * (1 - state.leverage) for counts in state.weighted.counts]
    rows, columns = map(dispersion, state.energies, spare)
    return columns > tuning.NOISY_COLUMNS * (1 + tuning.ROWS_TO_COLUMNS * rows)


def _rows_can_tell(state: VariationalState) -> bool:
    """In a full and noisy table, a row with more noise has more signal too, and needs no change."""
    data = state.sampling
    is_sparse = data.size < tuning.SPARSE * data.shape[0] * data.shape[1]
    return state.leverage < tuning.LOW_LEVERAGE and (is_sparse or state.unexplained < tuning.NOISY)


def refined_noise(
    state: VariationalState, axes: Collection[int] = (0, 1)
) -> VariationalState | None:
    """The same fit with the next refinement that its residual supports, if there is one."""
    weighted, cap = state.weighted, state.weighted.precisions.cap
    # Entries that are too few to determine the model by themselves are fitted closely already.
    if cap < np.inf and np.mean(_some_weights(weighted.data) > cap) > state.leverage:
        raised = weighted.precisions._replace(cap=cap * tuning.WEIGHT_RATIO)
        return state.reweighted(replace(weighted, precisions=raised))
    if not axes or min(state.freedoms) < np.inf or state.leverage >= tuning.COLUMN_LEVERAGE:
        return None
    stage = Stage.of(state)
    freedoms: list[float] = []
    for axis, squares in enumerate(state.energies):
        spare = stage.spare_entries(axis, state)
        spread, chance = dispersion(squares, spare), np.sqrt(8 * len(spare)) / (spare.sum() or 1.0)
        can_tell = axis in axes and (axis or _rows_can_tell(state))
        differ = can_tell and spread > max(tuning.HETEROSCEDASTIC, tuning.SIGNIFICANT * chance)
        freedoms.append(max(2 / spread, tuning.LEAST_FREEDOM) if differ else np.inf)
    if min(freedoms) == np.inf:
        return None
    state = replace(state, freedoms=(freedoms[0], freedoms[1]))
    return stage.with_own_noise(state, state)
