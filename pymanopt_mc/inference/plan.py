"""Which parts `auto` fits: one pure function of the data's profile and the options."""

from typing import NamedTuple

from pymanopt_mc.inference.options import Options
from pymanopt_mc.sampling import Observations, ObservedData

# Data of up to so many cells can be held densely, and so can any that are this full.
_CELLS, _FULL = 2e7, 0.2
# Ratings are sparser than this, and have more rows and more columns than a table's narrow side.
_DENSITY, _NARROW = 0.1, 64
# The search for relations inverts a matrix with a row for each column.
_RELATION_COLUMNS = 500
# Mixtures need at least so many rows.
_LEAST_ROWS = 10


class Profile(NamedTuple):
    """What the plan knows of the data.

    Attributes:
        size: The number of entries.
        local: Whether they lie in this process.
        exact: Whether a low rank fits them exactly, which is known once that has been tried.
    """

    shape: tuple[int, int]
    size: int
    local: bool = True
    exact: bool = False

    @classmethod
    def of(cls, data: ObservedData) -> "Profile":
        """That of these data."""
        return cls(data.shape, len(data), isinstance(data, Observations))


class Choice(NamedTuple):
    """Whether a part is used, and why or why not."""

    on: bool
    reason: str

    def __bool__(self) -> bool:
        return self.on


class Plan(NamedTuple):
    """The parts beside the linear model.

    Attributes:
        dense: Whether the data are held as a table, which all other parts need.
        bounds: Whether the bounds that the values show are kept.
        relations: Whether exact relations are sought.
        mixtures: Whether the table model is fitted.
        mixed_numbers: Whether it may fill the columns of numbers too, and not only the categories.
        order: Whether units and time are sought.
    """

    dense: Choice
    bounds: Choice
    relations: Choice
    mixtures: Choice
    mixed_numbers: Choice
    order: Choice


def _first(*cases: tuple[object, bool, str], otherwise: str) -> Choice:
    """The first case that applies; if none does, the part is on."""
    return next((Choice(on, why) for applies, on, why in cases if applies), Choice(True, otherwise))


def plan(profile: Profile, options: Options) -> Plan:
    """Choose the parts. A ValueError names the options that these data cannot serve."""
    (m, n), size = profile.shape, profile.size
    fits = profile.local and m * n <= max(_CELLS, size / _FULL)
    if (asked := " and ".join(options.requested)) and not fits:
        if not profile.local:
            raise ValueError(f"{asked}: this needs the table in memory, not on a cluster")
        raise ValueError(
            f"{asked}: this needs the whole table in memory, and these data are large and "
            f"sparse ({size:,} entries of {m:,} × {n:,})"
        )
    sparse = size < _DENSITY * m * n and min(m, n) > _NARROW
    no_table = [
        (not profile.local, False, "the entries lie on a cluster"),
        (m * n > _CELLS, False, f"the matrix has over {_CELLS:,.0f} cells"),
        (sparse, False, "the matrix is sparse, as ratings are"),
        (options.rank, False, "a rank asks for the model of low rank"),
    ]
    exact = profile.exact, False, "a low rank fits exactly"
    mixed_numbers = _first(
        (options.clusters is False, False, "clusters=False"),
        (options.clusters != "auto", True, "clusters was given"),
        exact,
        *no_table,
        (m < _LEAST_ROWS or n < 2, False, "the table is too small"),
        otherwise="they may predict better than the linear model",
    )
    return Plan(
        dense=_first(
            (asked, True, f"asked for by {asked}"),
            *no_table[:-1],
            otherwise="the data are a table",
        ),
        bounds=_first(
            (options.bounds is None, False, "bounds=None"),
            exact,
            *no_table,
            otherwise="the data are a table",
        ),
        relations=_first(
            *no_table,
            (not 1 < n <= _RELATION_COLUMNS, False, f"the table has {n:,} columns"),
            otherwise="a table may have totals and repeats",
        ),
        mixtures=_first(
            (options.categories(n).any(), True, "they fill the categories"),
            (options.censored is not None, True, "they fit the censored columns"),
            (not mixed_numbers, False, mixed_numbers.reason),
            otherwise=mixed_numbers.reason,
        ),
        mixed_numbers=mixed_numbers,
        order=_first(
            (series := " and ".join(options.series_requested), True, f"asked for by {series}"),
            (options.ordered is False, False, "ordered=False"),
            *no_table,
            otherwise="the labels may be times",
        ),
    )
