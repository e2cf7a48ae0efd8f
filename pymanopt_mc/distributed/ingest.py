"""From the partitions of a long table to shards, by tasks that Dask can repeat.

Each partition numbers its own labels; a tree of tasks merges them; then the entries go to the
shards of their rows. The client sees labels and counts, but no entry.
"""

import re
import uuid
from collections.abc import Hashable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dask.delayed import delayed
from distributed import Client
from numpy.typing import NDArray

from pymanopt_mc.distributed.rounds import Shards
from pymanopt_mc.distributed.shard import Shard
from pymanopt_mc.errors import DuplicateError
from pymanopt_mc.linalg.arrays import Vector
from pymanopt_mc.sampling.interface import Indices
from pymanopt_mc.sampling.labels import Lookup, combined, factorize, label_array
from pymanopt_mc.sampling.observations import NOTHING_OBSERVED
from pymanopt_mc.sampling.validation import as_floats, as_shape, compress

# How many partitions' labels one task merges, and so holds at once.
_FAN_IN = 8
# How the checks of one process name an offender.
_ENTRY = re.compile(r"(?<=entry )\d+")

Names = tuple[NDArray[Any], NDArray[Any]]


class _Entries(NamedTuple):
    """Some lines of the table; `places` are their numbers in the whole of it."""

    rows: Indices
    columns: Indices
    values: Vector
    weights: Vector | None
    places: Indices | None = None


class _Census(NamedTuple):
    """The distinct labels of some lines, and the number of values in each of these rows."""

    rows: "pd.Series[Any]"
    columns: "pd.Series[Any]"
    counts: Vector


class _Flaw(NamedTuple):
    """An error in a shard, behind what puts it in the order in which one process would meet it."""

    is_duplicate: bool
    place: int
    error: ValueError


def ingest(
    client: Client, frame: Any, names: Sequence[Any], duplicates: str
) -> tuple[Shards, list[int], Names, int]:
    """Shard a Dask DataFrame, given the names of its rows, columns, values and weights.

    Returns:
        The shards, the rows at which they are cut, the labels, and the number of entries.
    """
    submit, spread = partial(client.submit, pure=False), partial(client.map, pure=False)
    groups = (name if isinstance(name, list) else [name] for name in names if name is not None)
    used = list(dict.fromkeys(name for group in groups for name in group))
    read = delayed(partial(_read, names), name="read-entries", pure=False)
    parts = client.compute([read(part) for part in frame[used].to_delayed()])
    offsets = _offsets(client.gather(spread(_length, parts)))

    censuses = spread(itemgetter(1), parts)
    while len(censuses) > 1:
        starts = range(0, len(censuses), _FAN_IN)
        censuses = [submit(_merge, *censuses[at : at + _FAN_IN]) for at in starts]
    numbering = submit(_number, censuses[0])
    labels, counts = numbering.result()
    as_shape(tuple(map(len, labels)))
    workers = sorted(client.nthreads()) or [None]
    cuts = _cuts(counts, len(workers))

    routed = spread(partial(_route, cuts), parts, offsets[:-1], [numbering] * len(parts))
    # Dask can free a step's results only once the client has let go of their futures.
    del parts, censuses
    group = f"shard-{uuid.uuid4().hex}"
    built = [
        submit(
            partial(_build, start, stop, duplicates),
            numbering,
            *spread(itemgetter(s), routed),
            key=(group, s),
            workers=workers[s],
            allow_other_workers=workers != [None],
        )
        for s, (start, stop) in enumerate(pairwise(cuts))
    ]
    del routed
    shards = Shards(client, built)
    outcomes = shards.map(_outcome)
    if flaws := [outcome for outcome in outcomes if isinstance(outcome, _Flaw)]:
        raise min(flaws, key=itemgetter(0, 1)).error
    return shards, cuts, labels, sum(outcome for outcome in outcomes if isinstance(outcome, int))


def _offsets(lengths: Sequence[int | ValueError]) -> list[int]:
    """Where each partition starts in the table, and where the last ends."""
    offsets = [0]
    for length in lengths:
        if isinstance(length, ValueError):
            raise _renumbered(length, offsets[-1] + _offender(length))
        offsets.append(offsets[-1] + length)
    if not offsets[-1]:
        raise ValueError(NOTHING_OBSERVED)
    return offsets


def _cuts(counts: Vector, shards: int) -> list[int]:
    """Cut the rows into at most so many blocks, of about equal numbers of entries."""
    middles = np.cumsum(counts) - counts / 2
    inner = np.searchsorted(middles, np.arange(1, shards) * counts.sum() / shards)
    return sorted({0, *inner.tolist(), len(counts)})


def _offender(error: ValueError) -> int:
    found = _ENTRY.search(str(error))
    return int(found[0]) if found else 0


def _renumbered(error: ValueError, place: int) -> ValueError:
    return ValueError(_ENTRY.sub(str(place), str(error), count=1))


# The rest runs on the workers. Bad data is a result, so that the client can name the first.


def _read(names: Sequence[Any], part: pd.DataFrame) -> tuple[_Entries, _Census] | ValueError:
    row, column, value, weight = names
    try:
        (i, rows), (j, columns) = (_labelled(part, name) for name in (row, column))
        values = as_floats(part[value], "values")
        weights = None if weight is None else as_floats(part[weight], "weights")
    except ValueError as error:
        return error.with_traceback(None)
    counts = np.bincount(i, ~np.isnan(values), len(rows)).astype(np.float64)
    return _Entries(i, j, values, weights), _Census(rows, columns, counts)


def _labelled(part: pd.DataFrame, name: Any) -> tuple[Indices, "pd.Series[Any]"]:
    """Number the labels in a column, or the tuples of those in a list of columns."""
    names: list[Hashable] = name if isinstance(name, list) else [name]
    if len(names) == 1:
        return _encode(part[names[0]], names[0])
    codes, tuples, _ = combined([factorize(part[each], str(each)) for each in names], names)
    return codes, pd.Series(tuples, dtype=object)


def _encode(labels: "pd.Series[Any]", name: Hashable) -> tuple[Indices, "pd.Series[Any]"]:
    """Number labels as they come, and keep their pandas type until all have been merged."""
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        factorize(labels, str(name))  # raises the error of one process
    return codes.astype(np.int32), pd.Series(distinct, dtype=distinct.dtype)


def _length(part: tuple[_Entries, _Census] | ValueError) -> int | ValueError:
    return part if isinstance(part, ValueError) else len(part[0].values)


def _merge(*censuses: _Census) -> _Census:
    # An empty partition's types may be anything.
    rows, columns, counts = zip(*[c for c in censuses if len(c.rows)] or censuses, strict=True)
    codes, distinct = _encode(pd.concat(rows), "row")
    totals = np.bincount(codes, np.concatenate(counts)).astype(np.float64)
    return _Census(distinct, _encode(pd.concat(columns), "column")[1], totals)


def _number(census: _Census) -> tuple[Names, Vector]:
    """The labels in their final order, and each row's count."""
    positions, rows = factorize(census.rows, "row")
    return (rows, factorize(census.columns, "column")[1]), census.counts[np.argsort(positions)]


def _route(
    cuts: Sequence[int], part: tuple[_Entries, _Census], offset: int, numbering: tuple[Names, Any]
) -> list[_Entries]:
    """A partition's entries for each shard, at their positions in the matrix."""
    (i, j, values, weights, _), census = part
    rows, columns = (
        Lookup(labels, "merged")(label_array(own)).astype(np.int32)
        for labels, own in zip(numbering[0], census[:2], strict=True)
    )
    # NumPy sorts narrow integers by counting.
    owners = np.searchsorted(cuts[1:], rows, "right").astype(np.min_scalar_type(len(cuts)))[i]
    ends = list(accumulate(np.bincount(owners, minlength=len(cuts) - 1)))
    return [
        _Entries(
            rows[i[at]],
            columns[j[at]],
            values[at],
            None if weights is None else weights[at],
            at + offset,
        )
        for at in np.split(np.argsort(owners, kind="stable"), ends[:-1])
    ]


def _build(
    start: int, stop: int, duplicates: str, numbering: tuple[Names, Any], *pieces: _Entries
) -> Shard | _Flaw:
    def joined(field: int) -> Any:
        parts: list[Any] = [piece[field] for piece in pieces]
        return None if parts[0] is None else np.concatenate(parts)

    rows, columns, values, weights = map(joined, range(4))
    rows -= start
    labels = numbering[0][0][start:stop], numbering[0][1]
    shape = stop - start, len(labels[1])
    try:
        return Shard.of(start, compress(rows, columns, values, weights, shape, duplicates, labels))
    except DuplicateError as error:
        first, second = joined(4)[[error.first, error.second]].tolist()
        return _Flaw(True, second, DuplicateError(error.row, error.column, first, second))
    except ValueError as error:
        place = int(joined(4)[_offender(error)])
        return _Flaw(False, place, _renumbered(error, place))


def _outcome(shard: Shard | _Flaw) -> int | _Flaw:
    return shard if isinstance(shard, _Flaw) else len(shard.entries)
