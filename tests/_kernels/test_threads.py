"""Threads, forks and fresh processes."""

import multiprocessing
import os
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

import pymanopt_mc as mc
from pymanopt_mc import _kernels, synthetic, thread_pool, threads
from pymanopt_mc.sampling import Pattern, Residual, blocks

RANK = 10


@pytest.fixture(autouse=True)
def share_all_work(monkeypatch):
    monkeypatch.setattr(thread_pool, "_LEAST_SHARED_WORK", 1)
    monkeypatch.setattr(_kernels, "_LEAST", {"entries": 0, "blocks": 0})
    yield
    mc.set_threads(None)


@pytest.fixture(scope="module")
def instance():
    return synthetic.low_rank(1000, 200, RANK, oversampling=3, skew=0.3, least_entries=20)


def fit(data):
    return np.vstack(mc.complete(data, RANK, method="a-r3mc", tolerance=0.1).factors)


def run_python(code, **environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_results_are_bitwise_equal_for_any_number_of_threads(instance):
    data, (left, right) = instance.observations, instance.factors

    def everything(count):
        mc.set_threads(count)
        grams = data._sampling.gram_blocks(right, 0)
        solver = blocks.factorize(grams, np.ones(RANK))
        rows, columns = Residual(data._sampling, (2 * left, right)).sides
        return [
            *(*rows, *columns, grams, solver.solve(left), solver.inverse()),
            blocks.apply(grams, left),
            data._sampling.line_gram([2 * left, left**2], right, right**2),
            Pattern(data._in_order).sample(left, right),
            fit(data),
        ]

    for one, two, three in zip(*map(everything, (1, 2, 3)), strict=True):
        assert_array_equal(one, two)
        assert_array_equal(one, three)


@pytest.mark.parametrize("count", [2, 3])
def test_threads_work_at_the_same_time(count):
    mc.set_threads(count)
    meeting, places = threading.Barrier(count), []
    thread_pool.share(lambda *_: places.append(meeting.wait(60)), count, 10**9)
    assert sorted(places) == list(range(count))


def test_calls_from_several_threads_each_do_their_own_parts_once():
    def parts_done(size):
        done = []
        thread_pool.share(lambda first, last: done.extend(range(first, last)), size, 10**9)
        return sorted(done)

    mc.set_threads(3)
    sizes = [0, 1, 2, 7, 100] * 50
    with ThreadPoolExecutor(4) as callers:
        assert list(callers.map(parts_done, sizes)) == [list(range(size)) for size in sizes]


def test_work_is_done_after_the_main_thread_has_ended():
    code = """
        import atexit
        from pymanopt_mc.thread_pool import share
        atexit.register(share, print, 2, 10**9)
    """
    assert run_python(code, NUMBA_NUM_THREADS="2") == "0 1\n1 2"


def test_fits_in_several_threads_agree(instance):
    mc.set_threads(2)
    expected = fit(instance.observations)
    given = instance.observations
    fresh = mc.Observations(given.rows, given.columns, given.values)
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(3) as callers:
        for factors in callers.map(fit, [fresh] * 3):
            assert_array_equal(factors, expected)


class PerThreadBlas(threading.local):
    """Behaves as MKL does, and OpenBLAS on OpenMP."""

    num_threads = 4

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.mark.parametrize("main_ends_first", [False, True])
def test_overlapping_fits_each_run_on_one_blas_thread_and_restore_the_limits(
    main_ends_first, monkeypatch
):
    def counts():
        return [library.num_threads for library in libraries]

    libraries = [*threads._blas(), PerThreadBlas()]
    monkeypatch.setattr(threads, "_blas", lambda: libraries)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        places = [lambda f, *a: f(*a), lambda f, *a: other.submit(f, *a).result()]
        before, runs = counts(), [(run, threads.single_threaded_blas()) for run in places]
        for run, block in runs:
            run(block.__enter__)
        for run, block in runs if main_ends_first else runs[::-1]:
            assert set(run(counts)) == {1}
            run(block.__exit__, None, None, None)
        assert [run(counts) for run in places] == [before, before]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_fits_after_its_parent_has(instance):
    mc.set_threads(2)
    expected = fit(instance.observations)
    with multiprocessing.get_context("fork").Pool(1) as child:
        assert_array_equal(child.apply_async(fit, [instance.observations]).get(120), expected)


@pytest.mark.parametrize("count", [0, -1, 1.5, True, "2"])
def test_the_number_of_threads_is_checked(count):
    with pytest.raises(ValueError, match="number of threads must be an integer of at least 1"):
        mc.set_threads(count)


def test_the_default_number_of_threads_follows_the_environment():
    code = """
        import pymanopt_mc as mc
        mc.set_threads(2)
        chosen = mc.get_threads()
        mc.set_threads(None)
        print(chosen, mc.get_threads())
    """
    assert run_python(code, NUMBA_NUM_THREADS="5", OMP_NUM_THREADS="7") == "2 5"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 64),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu.max": "250000 100000\n"}, 3),
        ({"cpu.max": "20000000 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
    ],
)
def test_the_default_number_of_threads_keeps_to_a_quota(files, expected, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in "NUMBA_NUM_THREADS", "OMP_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    assert threads._default_threads.__wrapped__() == expected


@pytest.mark.skipif(sys.platform != "linux", reason="it asks which cores it may use")
def test_the_default_number_of_threads_ignores_what_a_local_cluster_sets(monkeypatch):
    pytest.importorskip("distributed")
    code = """
        import os
        os.sched_getaffinity = lambda _: range(64)
        from distributed import LocalCluster
        from pymanopt_mc import threads
        threads._quota = lambda: None
        with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None):
            print(os.environ["OMP_NUM_THREADS"], threads.get_threads())
    """
    for name in "NUMBA_NUM_THREADS", "OMP_NUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    assert run_python(code) == "1 64"


def test_small_fits_load_only_what_they_need_and_limit_a_blas_that_comes_later():
    code = """
        import sys
        import threadpoolctl
        import pymanopt_mc as mc

        def note(_):
            libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
            counts.update(library["num_threads"] for library in libraries)

        def loaded(names):
            return [name for name in names.split() if name in sys.modules]

        table, counts = [[1, 2, 3], [2, 4, 6.1], [3, 6.2, float("nan")]], set()
        mc.complete(table).predict(2, 2, return_std=True)
        print(loaded("pymanopt scipy.linalg"))
        mc.complete(table, 1, method="a-r3mc").predict(1, 1)
        print(loaded("pandas sklearn matplotlib dask pyarrow openpyxl tqdm scipy.sparse"))
        mc.complete(table, 1, method="varpro", callback=note)
        print(counts)
    """
    # In old versions scipy.linalg, which Pymanopt needs, itself imports scipy.sparse.
    unavoidable = "import sys, scipy.linalg; print([*{'scipy.sparse'} & {*sys.modules}])"
    expected = ["[]", run_python(unavoidable).strip(), "{1}"]
    assert run_python(code, OPENBLAS_NUM_THREADS="2").split() == expected
