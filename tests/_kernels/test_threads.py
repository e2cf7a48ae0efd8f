"""Threads, forks and fresh processes."""

import itertools
import multiprocessing
import os
import platform
import shutil
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

import pymanopt_mc as mc
from pymanopt_mc import synthetic, threads
from pymanopt_mc.linalg import board, team
from pymanopt_mc.sampling import blocks
from pymanopt_mc.linalg.compiler import kernel
from pymanopt_mc.sampling import Residual
from pymanopt_mc.sampling.local import Pattern

RANK = 10


@pytest.fixture(autouse=True)
def restore_threads():
    yield
    mc.set_threads(None)


@pytest.fixture(scope="module")
def instance():
    instance = synthetic.low_rank(4200, 500, RANK, oversampling=3, skew=0.3, least_entries=20)
    assert len(instance.observations) * RANK > 2 * team._LEAST_SHARED_WORK
    return instance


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


@kernel
def meet(crew, done, awaited):
    """Each part waits for so many to have begun, which takes as many threads."""
    for part in board.parts(crew, len(done)):
        board._add(done.ctypes.data, part, 1)
        for _ in range(10**9):
            begun = 0
            for other in range(awaited):
                begun += board._read(done.ctypes.data, other) > 0
            if begun == awaited:
                break
        else:
            done[part] = 2


def they_meet(count):
    """Whether so many threads work at once, after long enough for the helpers to fall asleep."""
    team.share(meet, 10**9, np.zeros(count, np.int64), 0)
    # On a busy machine a helper may give up waiting before the job is posted.
    for _ in range(10):
        time.sleep(0.05)
        team.share(meet, 10**9, done := np.zeros(count, np.int64), count)
        if (done == 1).all():
            return True
    return False


@pytest.mark.parametrize("count", [2, 3])
def test_threads_work_at_the_same_time_even_after_a_sleep(count):
    mc.set_threads(count)
    assert they_meet(count)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_each_part_is_done_once_before_the_call_returns(count):
    mc.set_threads(count)
    for size in [0, 1, 2, 3, 7, 100] * 300:
        team.share(meet, 10**9, done := np.zeros(size, np.int64), 0)
        assert (done == 1).all()


@pytest.mark.parametrize(("count", "work", "helpers"), [(3, 10**9, 2), (1, 10**9, 0), (3, 10, 0)])
def test_large_work_alone_is_shared(count, work, helpers):
    mc.set_threads(count)
    seen = []
    team.share(seen.append, work)
    assert seen == [team._team.address * board.SEATS + helpers if helpers else board.ALONE]


@kernel
def hold(crew, callers, gate):
    """Each part notes whether the call from Python does it, and waits for the gate to open."""
    for part in board.parts(crew, len(callers)):
        board._write(callers.ctypes.data, part, board.is_caller(crew))
        for _ in range(10**10):
            if board._read(gate.ctypes.data, 0):
                break


def test_a_concurrent_call_works_alone_until_the_team_is_free():
    def callers():
        team.share(hold, 10**9, seen := np.full(5, -1), np.ones(1, np.int64))
        return seen.tolist()

    mc.set_threads(2)
    begun, gate = np.full(1, -1), np.zeros(1, np.int64)
    assert callers() == [0] * 5
    with ThreadPoolExecutor(1) as other:
        holding = other.submit(team.share, hold, 10**9, begun, gate)
        while begun[0] < 0 and not holding.done():
            time.sleep(0.001)
        meanwhile = callers()
        gate[0] = 1
    assert meanwhile == [1] * 5
    assert callers() == [0] * 5


def test_calls_from_several_threads_each_do_their_own_parts_once():
    def right(size):
        team.share(meet, 10**9, done := np.zeros(size, np.int64), 0)
        return (done == 1).all()

    mc.set_threads(3)
    with ThreadPoolExecutor(4) as callers:
        assert all(callers.map(right, [1, 2, 7, 100, 5000] * 200))


def test_an_interrupt_at_any_moment_of_waking_the_team_leaves_it_working():
    def interrupt(frame, event, function):
        if event == "c_return" and not next(countdown):
            raise KeyboardInterrupt

    mc.set_threads(2)
    for moment in itertools.count():
        time.sleep(0.05)
        countdown = itertools.count(moment, -1)
        sys.setprofile(interrupt)
        try:
            team.share(id, 10**9)
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.setprofile(None)
        assert they_meet(2)
    assert moment > 0


def test_fits_in_several_threads_agree(instance):
    mc.set_threads(2)
    expected = fit(instance.observations)
    given = instance.observations
    fresh = mc.Observations(given.rows, given.columns, given.values)
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(3) as pool:
        for factors in pool.map(fit, [fresh] * 3):
            assert_array_equal(factors, expected)


def test_blas_is_limited_from_the_first_run_to_the_last_in_whichever_threads():
    def counts():
        return [library["num_threads"] for library in threads._blas().info()]

    before = counts()
    with threads.single_threaded_blas():
        pass
    first, second = threads.single_threaded_blas(), threads.single_threaded_blas()
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        second.__enter__()
        other.submit(first.__exit__, None, None, None).result()
        during = counts()
        second.__exit__(None, None, None)
        assert (during, counts()) == ([1] * len(before), before)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_fits_after_its_parent_has(instance):
    mc.set_threads(2)
    expected = fit(instance.observations)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(fit, [instance.observations]).get(120), expected)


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


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="a habit of glibc's allocator")
def test_a_second_fit_reuses_the_memory_of_the_first():
    code = """
        import resource
        import pymanopt_mc as mc
        data = mc.synthetic.low_rank(300, 60, 20, oversampling=2, noise=0.01).observations
        for _ in range(3):
            before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
            mc.complete(data)
        print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
    """
    assert int(run_python(code)) < 500


def test_a_fit_of_an_array_loads_neither_pandas_nor_an_extra():
    code = """
        import sys
        import pymanopt_mc as mc
        mc.complete([[1, 2], [2, float("nan")]], 1, method="a-r3mc").predict(1, 1)
        heavy = "pandas sklearn matplotlib dask distributed pyarrow openpyxl tqdm".split()
        print([name for name in [*heavy, "scipy.sparse"] if name in sys.modules])
    """
    assert run_python(code) == "[]"


def test_auto_loads_neither_pymanopt_nor_scipys_algebra_whose_blas_is_limited_later():
    code = """
        import sys
        import threadpoolctl
        import pymanopt_mc as mc

        def note(_):
            libraries = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
            counts.update(library["num_threads"] for library in libraries)

        table, counts = [[1, 2, 3], [2, 4, 6.1], [3, 6.2, float("nan")]], set()
        mc.complete(table).predict(2, 2, return_std=True)
        # Numba's compiler imports it too.
        early = "scipy.linalg" in sys.modules and "numba.np.arraymath" not in sys.modules
        print("pymanopt" in sys.modules, early)
        mc.complete(table, 1, method="varpro", callback=note)
        print(counts)
    """
    for _ in "compiling", "cached":
        assert run_python(code).split() == ["False", "False", "{1}"]


def test_kernels_run_without_a_writable_cache():
    code = """
        import tempfile

        def refuse(*arguments, **options):
            raise PermissionError

        # This is how Numba tries each folder; permissions alone would not stop a superuser.
        tempfile.TemporaryFile = refuse

        import numpy as np
        from pymanopt_mc.sampling import blocks
        product = blocks.apply(np.array([[1.0, 2, 3]]), np.ones((1, 2)))
        print(product, blocks._apply.stats.cache_path)
    """
    assert run_python(code) == "[[3. 5.]] None"


def test_code_that_was_cached_under_other_types_is_compiled_again(tmp_path):
    (tmp_path / "first.py").write_text(
        "from pymanopt_mc.linalg.compiler import kernel\n@kernel\ndef first(a): return a[0]"
    )
    code = f"""
        import sys
        sys.path.insert(0, {str(tmp_path)!r})
        import numpy as np
        from first import first
        print(first(np.ones(2)), first(np.ones(2, np.int64)))
    """
    cache = {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert run_python(code, **cache) == "1.0 1"
    floats, integers = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(integers, floats)
    assert run_python(code, **cache) == "1.0 1"


def test_a_cached_kernel_needs_no_compiler_until_an_instruction_changes(tmp_path):
    package = shutil.copytree(
        Path(mc.__file__).parent, tmp_path / "pymanopt_mc", ignore=lambda *_: ["__pycache__"]
    )
    code = f"""
        import sys
        sys.path.insert(0, {str(tmp_path)!r})
        import numpy as np
        from pymanopt_mc.linalg.flat import inner
        print(inner(*np.ones((2, 1000, 2))), "numba.np.arraymath" in sys.modules)
    """
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_NUM_THREADS": "1"}
    assert [run_python(code, **cache) for _ in range(2)] == ["2000.0 True", "2000.0 False"]
    simd = package / "linalg/simd.py"
    simd.write_bytes(simd.read_bytes().replace(b'mul, "fmul"', b'mul, "fadd"'))
    assert run_python(code, **cache) == "4000.0 True"
