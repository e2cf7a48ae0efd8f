"""What reading a file gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymanopt_mc.io.write import Output
from pymanopt_mc.sampling import Observations

if TYPE_CHECKING:
    from pymanopt_mc.model.completion import Completion


@dataclass(frozen=True)
class Table:
    """A file's observations, how they were read, and how to write them back completed.

    Attributes:
        text_columns: Gives a wide table's columns of text, other than labels and what the options
            leave out, by their place in the output's frame. Each has None in its gaps.
    """

    observations: Observations
    is_wide: bool
    notes: list[str]
    completed: Callable[["Completion"], Output]
    text_columns: Callable[[], dict[int, "pd.Series[Any]"]] = dict
