"""The argument `initial`, by which a user says where a run starts."""

from typing import Any

from pymanopt_mc.errors import check_choice
from pymanopt_mc.linalg.ambient import checked_pair
from pymanopt_mc.linalg.arrays import Factors
from pymanopt_mc.model.axes import align
from pymanopt_mc.model.completion import Completion
from pymanopt_mc.sampling import ObservedData
from pymanopt_mc.sampling.complex import matrix_type


def read_initial(initial: Any, data: ObservedData) -> str | Factors:
    """Check the name of a start or a pair of factors, or give a Completion the data's rows."""
    if isinstance(initial, Completion):
        initial = initial._posterior.start(*align(initial._axes, data))
    if isinstance(initial, (tuple, list)) and len(initial) == 2:
        try:
            return checked_pair(initial[0], initial[1], data.shape, matrix_type(data._sampling))
        except (TypeError, ValueError) as error:
            raise ValueError(f"initial: {error}") from None
    if not isinstance(initial, str):
        raise ValueError(
            "initial must be 'spectral', 'random' or a Completion, or a pair of factors, "
            f"not a {type(initial).__name__}"
        )
    check_choice("initial", initial, ("spectral", "random"))
    return initial
