"""What reading a file gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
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
        places: The place in that frame of each column of a wide table's matrix, unless the file
            is that matrix. A table of text alone has none, and a column of zeros as observations.
        find: Gives the place of a wide table's column, from its name or its number.
        titles: The names of the file's columns of row labels and of column labels, or "".
        others: The titles of a wide table's other columns, by their place. The last note has them.
        pairs: Gives the row and column labels of a long table's lines.
        key_name: Gives the name among the observations' keys of a column, from its name or number.
    """

    observations: Observations
    is_wide: bool
    notes: list[str]
    completed: Callable[["Completion"], Output]
    text_columns: Callable[[], dict[int, "pd.Series[Any]"]] = dict
    places: Sequence[int] | None = None
    find: Callable[[str], int] | None = None
    titles: tuple[str, str] = "", ""
    others: Mapping[int, str] = field(default_factory=dict)
    pairs: Callable[[], tuple[Any, Any]] | None = None
    key_name: Callable[[str], str] = str
