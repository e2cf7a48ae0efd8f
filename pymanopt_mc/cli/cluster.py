"""`complete --scheduler`: a table in Parquet files, which the workers of a Dask cluster read."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NoReturn, cast

from pymanopt_mc.errors import DuplicateError, require
from pymanopt_mc.io.grid import Grid
from pymanopt_mc.io.layout import find_entries
from pymanopt_mc.io.options import Options
from pymanopt_mc.io.sheets import Frame
from pymanopt_mc.io.table import Table
from pymanopt_mc.sampling import Observations

_IN_MEMORY = "it needs the whole table in this process"
_REFUSED = {
    "output": "the entries stay on the cluster. Save the fit with --model, and use predict",
    "plot": "the plots need the entries in this process",
    "std": "the entries stay on the cluster. Save the fit with --model, and use predict --std",
    **dict.fromkeys(("draws", "categories", "types", "bounds", "censored"), _IN_MEMORY),
    "threads": "each worker uses the threads that it was started with",
    "missing": "only a null or NaN marks a gap there",
    **dict.fromkeys(
        ("header", "skip", "separator", "decimal", "encoding", "sheet"), "it reads Parquet only"
    ),
}
# Enough lines to tell a column of values from one of text or of times.
_HEAD_LINES = 200


@contextmanager
def cluster_table(arguments: Namespace, options: Options) -> Iterator[Table]:
    """Hold the table's entries on the cluster for the length of a block."""
    for name, reason in _REFUSED.items():
        if getattr(arguments, name, None) is not None:
            raise ValueError(f"--{name} does not work with --scheduler: {reason}")
    for name in "clusters", "ordered", "unit", "time":
        if getattr(arguments, name) not in (None, False, "auto", "none"):
            raise ValueError(f"--{name} does not work with --scheduler: {_IN_MEMORY}")
    if arguments.implicit and arguments.holdout is not None:
        raise ValueError(f"--holdout does not work with --implicit and --scheduler: {_IN_MEMORY}")
    if options.layout == "wide":
        raise ValueError("--scheduler needs a long table, with one entry to a line")
    frame = _open(arguments.table)
    killed = require("distributed", "dask").KilledWorker
    from pymanopt_mc.distributed.connect import connect

    with connect(arguments.scheduler):
        try:
            yield _read(arguments.table, frame, options)
        except (CancelledError, killed) as error:
            raise ConnectionError(f"the cluster gave up the work: {error}") from None


def _open(pattern: str) -> Any:
    dataframe = require("dask.dataframe", "dask")
    try:
        # An index that pandas stored may hold labels, so it is read as columns.
        frame = dataframe.read_parquet(pattern, index=False)
        if len(frame.columns):
            return frame
        cause = "no file matches"
    except FileNotFoundError:
        cause = "no file matches"
    except ValueError as error:
        cause = str(error)
    raise ValueError(
        f"cannot read {pattern} ({cause}). --scheduler takes a Parquet file, a folder of them, or "
        "a quoted pattern such as 'parts/*.parquet'."
    )


def _read(name: str, frame: Any, options: Options) -> Table:
    """Find the columns' roles in the first lines, as for a single file, and shard the table."""
    from pymanopt_mc.distributed import from_dask

    frame = frame[[column for column in frame.columns if not column.startswith("__index_level_")]]
    heads = (part.head(_HEAD_LINES, compute=False).compute() for part in frame.partitions)
    head = next((head for head in heads if len(head)), frame._meta)
    entries = find_entries(Grid(Frame(name, replace(options, layout="long"), head)))
    assert entries is not None
    places = {role: getattr(entries, role) for role in ("row", "column", "value", "weight")}
    names: dict[str, Any] = {role: frame.columns[j] for role, j in places.items() if j is not None}
    for role in "row", "column":
        names[role] = list(names[role]) if len(names[role]) > 1 else names[role][0]
    try:
        data = from_dask(frame, **names, duplicates=options.duplicates)
    except DuplicateError as error:
        raise ValueError(
            f"{name}: {names['row']} {error.row} and {names['column']} {error.column} are given "
            f"twice, by entries {error.first} and {error.second}. "
            f"Use {options.spell('duplicates', 'mean', 'last')}."
        ) from None
    notes = ["Parquet, on a Dask cluster", "long"]
    notes += [f"{role}s from {column!r}" for role, column in names.items()]
    # Whatever needs the entries in this process is among the refused options.
    titles = frame.columns[entries.row[0]], frame.columns[entries.column[0]]
    return Table(cast(Observations, data), False, notes, _not_written, titles=titles)


def _not_written(completion: object) -> NoReturn:
    raise ValueError(_REFUSED["output"])
