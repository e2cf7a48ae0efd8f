"""The reader's options and limits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from pymanopt_mc.errors import check_choice, check_count
from pymanopt_mc.sampling.validation import DUPLICATE_RULES

# A file is held in memory whole. This is room for some 300 million entries of a long table.
MAX_BYTES = 8 * 2**30
# Tables compress 3 to 30 times; a decompression bomb, a thousand times.
MAX_EXPANSION = 200
# Below this size any expansion is harmless, and an almost empty table may reach it.
FREE_BYTES = 256 * 2**20
# A matrix file can claim any shape in a few bytes, and every row costs memory.
MAX_SIDE = 10**8
# Beyond a few million, a matrix may declare only so many rows and columns for each entry.
FREE_LINES, MAX_LINES_PER_ENTRY = 2**22, 100
# Genotype tables, the widest in use, have up to a million columns.
MAX_FIELDS = 2_000_000
# What a cell of a wide table takes as a Python string, with its copies.
BYTES_PER_CELL = 100

Column = str | int


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `read`, and what the command knows beyond them.

    Attributes:
        keys: Columns that name the rows' units and times, and so hold no measurements.
        clicks: Whether the entries are clicks, whose dates are neither rows nor columns.
        censored: Whether the fit is told of detection limits, so that they need no warning.
        shell: Whether messages spell options as flags.
    """

    layout: str = "auto"
    row: Column | Sequence[Column] | None = None
    column: Column | Sequence[Column] | None = None
    value: Column | None = None
    weight: Column | None = None
    select: tuple[Column | re.Pattern[str], ...] = ()
    ignore: tuple[Column, ...] = ()
    missing: tuple[str | float, ...] = ()
    duplicates: str = "error"
    header: bool | str = "auto"
    skip: int = 0
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    keys: tuple[Column, ...] = ()
    clicks: bool = False
    censored: bool = False
    shell: bool = False

    def __post_init__(self) -> None:
        check_choice("layout", self.layout, ("auto", "wide", "long"))
        check_choice("duplicates", self.duplicates, DUPLICATE_RULES)
        check_choice("header", self.header, ("auto", True, False))
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_count("skip", self.skip)
        if self.layout == "wide" and self.asks_for_long:
            raise ValueError("column, value and weight belong to a long table, not a wide one")

    @property
    def asks_for_long(self) -> bool:
        """Whether some option makes sense for a long table only."""
        return self.layout == "long" or (self.column, self.value, self.weight) != (None,) * 3

    def spell(self, option: str, *values: object) -> str:
        """Show an option with each value as the user would type it; `...` is any value."""
        return " or ".join(self._spell(option, value) for value in values or [...])

    def _spell(self, option: str, value: object) -> str:
        if not self.shell:
            return f"{option}={'...' if value is ... else repr(value)}".replace("'", '"')
        if isinstance(value, bool):
            return f"--{option}" if value else f"--no-{option}"
        if isinstance(value, list):
            value = ",".join(map(str, value))
        if value is ...:
            return f"--{option}"
        return f"--{option} {value}" if str(value).isalnum() else f"--{option}={value!r}"
