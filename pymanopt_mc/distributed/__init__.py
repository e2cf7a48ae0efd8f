"""Entries that stay on a Dask cluster, behind the same operations as those in this process."""

from pymanopt_mc.errors import require

require("distributed", "dask")
require("dask.dataframe", "dask")

from pymanopt_mc.distributed.observations import from_dask  # noqa: E402

__all__ = ["from_dask"]
