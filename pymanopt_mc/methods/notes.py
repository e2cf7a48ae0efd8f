"""What `auto` warns of."""

from collections.abc import Sequence

import numpy as np

from pymanopt_mc.errors import counted
from pymanopt_mc.inference import remarks
from pymanopt_mc.inference.linear import LinearFit
from pymanopt_mc.methods.support import empty_parts, too_few_entries
from pymanopt_mc.model.contract import Model
from pymanopt_mc.sampling import ObservedData

# The gross errors that a warning names.
_NAMED = 3


def linear_notes(found: LinearFit, rank: int | None) -> list[str]:
    """How far the entries support the linear model."""
    fit, data = found.fit, found.fit.state.weighted.data
    if not fit.reason.converged:
        return []
    weak = [] if fit.is_exact else remarks.weak_support(fit.state)
    # A generous cap is no fault of the data, unless the fit had use for it.
    capped = rank == fit.state.rank and data.size < rank * (sum(data.shape) - rank)
    if fit.is_exact and (spent := remarks.no_spare_entries(fit.state)):
        return too_few_entries(data, fit.state.rank) or spent
    return too_few_entries(data, fit.state.rank) if fit.is_exact or (capped and not weak) else weak


def model_notes(
    data: ObservedData, model: Model, has_features: Sequence[bool], others: list[str]
) -> list[str]:
    """The empty rows and columns, the other notes, and the gross errors."""
    averaged = [
        axis
        for axis, name in enumerate(("ordered rows", "ordered columns"))
        if not has_features[axis] and not any(name in part for part in model.parts)
    ]
    notes = empty_parts(data._sampling, "the average of the others", averaged) + others
    i, j, values = model.outliers
    if len(i):
        first = np.lexsort((j, i))[:_NAMED]
        rows, columns = (
            (at if labels is None else labels[at]).tolist()
            for at, labels in ((i[first], data.row_labels), (j[first], data.column_labels))
        )
        cells = zip(values[first], rows, columns, strict=True)
        named = ", ".join(f"{x:g} in row {row!r}, column {column!r}" for x, row, column in cells)
        notes.append(
            f"left out {counted(len(i), 'cell')} far from what the others imply, as gross errors "
            f"({named}{', ...' * (len(i) > _NAMED)}); completion.outliers lists them, and "
            "robust=False keeps them"
        )
    return notes
