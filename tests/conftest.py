import gc
import os

import pytest
from hypothesis import settings

# Idle threads of BLAS spin, on the cores of the other workers. NumPy reads this as it is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# An idle Dask cluster would spend a fifth of a core on watching itself.
os.environ.update(
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
    DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL="1s",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="1s",
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL="5s",
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED="False",
)

# The same examples on every run, and no deadline: a first call may have to compile a kernel.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_collection_finish():
    """Spare each garbage collection the objects of all the imported libraries."""
    gc.freeze()


def pytest_make_parametrize_id(val, argname):
    """Parallel workers must agree on the tests' names, and an archive's bytes hold the time."""
    return argname if isinstance(val, bytes) else None
