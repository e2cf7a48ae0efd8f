"""What reading a file gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pymanopt_mc.io.write import Output
from pymanopt_mc.sampling import Observations

if TYPE_CHECKING:
    from pymanopt_mc.model.completion import Completion


@dataclass(frozen=True)
class Table:
    """A file's observations, how they were read, and how to write them back completed."""

    observations: Observations
    is_wide: bool
    notes: list[str]
    completed: Callable[["Completion"], Output]
