"""The losses and the printed starts need no code of their own on a cluster."""

import autograd.numpy as anp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose

import pymanopt_mc as mc
from pymanopt_mc.distributed import from_dask
from pymanopt_mc.distributed.connect import local_cluster

NAMES = {"row": "i", "column": "j", "value": "a", "weight": "w"}


@pytest.fixture(scope="module")
def both():
    entries = mc.synthetic.low_rank(40, 30, 2, oversampling=5).observations
    weights = np.resize([1.0, 2.0, 0.5], len(entries))
    columns = entries.rows, entries.columns, np.round(entries.values**2), weights
    table = pd.DataFrame(dict(zip(NAMES.values(), columns, strict=True)))
    with local_cluster(workers=2, threads=1) as cluster, Client(cluster):
        remote = from_dask(dd.from_pandas(table, npartitions=2), **NAMES)
        yield mc.Observations.from_frame(table, **NAMES), remote


@pytest.mark.filterwarnings("ignore::pymanopt_mc.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "absolute"},
        {"loss": lambda x, a: anp.log1p((x - a) ** 2), "initial": "random"},
        {"faithful": True},
    ],
)
def test_a_fit_is_the_local_one(both, options):
    local, remote = (
        mc.complete(data, 2, method="scgrass", max_iterations=2, **options) for data in both
    )
    assert_allclose(remote.to_dense(), local.to_dense(), atol=1e-8)
