"""The observed entries of a matrix, on a cluster."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import dask.dataframe as dd
import numpy as np
from distributed import Client
from numpy.typing import NDArray

from pymanopt_mc.caching import cached_property
from pymanopt_mc.distributed.ingest import ingest
from pymanopt_mc.distributed.rounds import Shards
from pymanopt_mc.distributed.sampling import ShardedSampling
from pymanopt_mc.distributed.shard import Shard
from pymanopt_mc.errors import check_choice
from pymanopt_mc.sampling.labels import Labels, as_labels
from pymanopt_mc.sampling.observations import NOTHING_OBSERVED, ObservedData, check_columns
from pymanopt_mc.sampling.validation import DUPLICATE_RULES

# A split counts the cells' hashes by so many leading bits, and fetches those of one bin: for 10¹⁰
# entries, the counts and that bin are then about a megabyte each.
_BIN_BITS = 16


def from_dask(
    frame: dd.DataFrame,
    *,
    row: Hashable | list[Any],
    column: Hashable | list[Any],
    value: Hashable,
    weight: Hashable | None = None,
    duplicates: str = "error",
) -> ObservedData:
    """Read a long table as `Observations.from_frame` does, but leave its entries on the cluster.

    Each worker of the current `Client` gets a block of rows, with about equal numbers of entries.
    The workers hold them until the result, and whatever was made from it, is no longer used.

    Args:
        frame: A Dask DataFrame, with one entry to a line.
        row: The name of its column that holds the row labels, or a list of such names.
        column: The same for the column labels.
        value: The name of the one that holds the values.
        weight: The name of the one that holds the weights, if any.
        duplicates: For a cell given twice: "error", "mean", "sum", or "last" in the frame's order.

    Returns:
        Data for `complete`, `CompletionProblem` and `Completion.rmse`. Like Observations they have
        a length, `shape`, `row_labels`, `column_labels` and `split`.

    Raises:
        TypeError: If `frame` is no Dask DataFrame.
        ValueError: If there is no current `Client`, or for what `from_frame` refuses. Entries are
            counted through the partitions in their order.
    """
    if not isinstance(frame, dd.DataFrame):
        raise TypeError(
            f"frame must be a Dask DataFrame, not {type(frame).__name__}; "
            "for one of pandas use Observations.from_frame"
        )
    check_columns(list(frame.columns), row=row, column=column, value=value, weight=weight)
    check_choice("duplicates", duplicates, DUPLICATE_RULES)
    shards, cuts, labels, size = ingest(_client(), frame, (row, column, value, weight), duplicates)
    m, n = map(len, labels)
    data = ShardedObservations(
        (m, n),
        as_labels(labels[0], "rows", m),
        as_labels(labels[1], "columns", n),
        shards,
        cuts,
        size,
    )
    _ = data._sampling  # which refuses data that say nothing
    return data


def _client() -> Client:
    try:
        client: Client = Client.current()
    except ValueError:
        raise ValueError(
            "from_dask needs a dask.distributed Client. Connect with Client(ADDRESS), or start "
            'workers on this machine with Client(host="127.0.0.1", dashboard_address=None).'
        ) from None
    if client.asynchronous:
        raise ValueError("from_dask needs a blocking Client, not one with asynchronous=True")
    return client


@dataclass(eq=False, repr=False)
class ShardedObservations(ObservedData):
    """What `from_dask` returns."""

    shape: tuple[int, int]
    row_labels: Labels
    column_labels: Labels
    _shards: Shards
    _cuts: list[int]
    _size: int

    def __len__(self) -> int:
        return self._size

    @cached_property
    def _sampling(self) -> ShardedSampling:
        if not any(self._shards.map(Shard.size)):
            raise ValueError(NOTHING_OBSERVED)
        return ShardedSampling(self._shards, self._cuts, self.shape)

    def _split(self, count: int, seed: int) -> tuple[Self, Self]:
        counts = np.sum(self._shards.map(partial(_histogram, seed)), axis=0)
        index = int(np.searchsorted(np.cumsum(counts), count, "right"))
        numbers = np.sort(np.concatenate(self._shards.map(partial(_bin, seed, index))))
        bound = int(numbers[count - counts[:index].sum()])
        kept, held = (
            self._shards.derive(
                [partial(Shard.drawn, seed=seed, bound=bound, below=below)] * len(self._shards)
            )
            for below in (False, True)
        )
        return (
            replace(self, _shards=kept, _size=len(self) - count),
            replace(self, _shards=held, _size=count),
        )


def _histogram(seed: int, shard: Shard) -> NDArray[np.intp]:
    bins = shard.hashes(seed) >> (64 - _BIN_BITS)
    return np.bincount(bins.view(np.int64), minlength=2**_BIN_BITS)


def _bin(seed: int, index: int, shard: Shard) -> NDArray[Any]:
    numbers = shard.hashes(seed)
    chosen: NDArray[Any] = numbers[numbers >> (64 - _BIN_BITS) == index]
    return chosen
