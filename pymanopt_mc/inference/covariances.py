"""The covariances of the factors' rows: whole blocks where those pay, and otherwise diagonals."""

from dataclasses import replace

import numpy as np

from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.linalg.arrays import Matrix
from pymanopt_mc.linalg.tall import for_rows
from pymanopt_mc.model import tuning
from pymanopt_mc.model.factor import Offsets
from pymanopt_mc.problems.starts import has_cheap_blocks
from pymanopt_mc.sampling import blocks

# Rounds of the fixed point for what a row's other components leave of its entries.
_ROUNDS = 2


def _is_thin(state: VariationalState, axis: int) -> bool:
    """Whether a factor's rows have Gram blocks that are far from diagonal."""
    counts = state.sampling.counts[axis]
    thin = np.count_nonzero((counts > 0) & (counts < tuning.THICK * state.width))
    return bool(thin > np.count_nonzero(counts) / 10)


def _has_blocks(state: VariationalState, axis: int) -> bool:
    """Whether a factor's rows get whole covariance matrices, and not only their diagonals."""
    # A few precise columns take the place of many, so a row's count then says little.
    uneven = not axis and state.weighted.precisions.columns is not None
    sampling = state.sampling
    pays = state.is_scarce or sampling.size * state.width**2 <= tuning.LITTLE_WORK
    return (
        pays
        and (uneven or _is_thin(state, axis))
        and has_cheap_blocks(state.sampling, state.width, axis)
    )


def gram_of(state: VariationalState, axis: int, to_solve: bool = False) -> Matrix:
    """Σ_j w h_j h_jᵀ for each row of a factor, or its diagonal.

    A row update gains from whole blocks even where the covariances do not.
    """
    other, sampling = state.factors[1 - axis], state.sampling
    if has_cheap_blocks(sampling, state.width, axis) if to_solve else _has_blocks(state, axis):
        return sampling.gram_blocks(other, axis)
    return sampling.gram_diagonals(other, axis)


def covariances_of(state: VariationalState, axis: int, gram: Matrix) -> tuple[Matrix, Matrix]:
    """The covariances of a factor's rows, and the same as their observed entries see them.

    A diagonal credits each component with all of the row's entries, though the others use up a
    fraction ℓ of them. If a fraction p of the row is observed, f = (1 − ℓ) / (1 − p ℓ) of the
    Gram matrix is left on average, and along an entry the variance is f times the usual.
    """
    ridge = state.priors[axis].ridge(state.noise)
    if _has_blocks(state, axis):
        whole = blocks.factorize(gram, ridge, state.sampling.is_compiled, blocks.ROUNDING).inverse()
        whole *= state.noise
        return whole, whole
    gram, counts = blocks.diagonals(gram, state.width), state.weighted.counts[axis]
    own, met = np.empty(gram.shape), np.empty(gram.shape)

    def fill(at: slice) -> None:
        entries = np.maximum(counts[at], 1)[:, None]
        p, kept, f = entries / state.sampling.shape[1 - axis], gram[at], 1.0
        for _ in range(_ROUNDS):
            parameters = np.vecdot(kept, blocks.factorize(kept, ridge).inverse())[:, None]
            used = np.minimum(parameters / entries, tuning.MOST_LEVERAGE)
            kept = (f := (1 - used) / (1 - p * used)) * gram[at]
        np.multiply(state.noise, blocks.factorize(kept, ridge).inverse(), out=own[at])
        np.multiply(f, own[at], out=met[at])

    for_rows(gram.shape, fill)
    return own, met


def with_free_row_offset(state: VariationalState) -> VariationalState:
    """Make the rows' offset a component, if it costs accuracy and the columns can do without.

    Diagonal covariances cannot tell an offset from the components that resemble it, whereas
    a free component is rotated away from the others.
    """
    counts = state.sampling.counts[1]
    known = np.quantile(counts[counts > 0], 0.1) >= tuning.WELL_KNOWN
    if not (state.offsets.rows and known and _is_thin(state, 0) and not _has_blocks(state, 0)):
        return state
    order = [1, 0, *range(2, state.width)]
    G, H = (F.take(order, axis=1) for F in state.factors)
    tau_G, tau_H = (tau[order] for tau in state.variances)
    tau_H[1] = 1.0
    return replace(
        state,
        regressions=state.mixed_regressions(np.eye(state.width)[:, order]),
        factors=(G, H),
        variances=(tau_G, tau_H),
        offsets=Offsets(columns=True),
    )
