"""Entries on worker processes behave as those in this process do."""

import contextlib
import copy
import gc
import multiprocessing.forkserver
import os
import pickle
import signal
import threading
import time
import tracemalloc
from functools import partial
from http.client import HTTPConnection

import autograd.numpy as anp
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import pymanopt
import pytest
from distributed import Client, LocalCluster, Status
from numpy.testing import assert_allclose, assert_array_equal

import pymanopt_mc as mc
from pymanopt_mc.distributed import from_dask
from pymanopt_mc.distributed.connect import local_cluster
from pymanopt_mc.errors import DuplicateError

pytestmark = pytest.mark.filterwarnings("ignore::pymanopt_mc.ConvergenceWarning")

NAMES = {"row": "user", "column": "item", "value": "rating"}
SHAPE, RANK = (60, 40), 2


@pytest.fixture(scope="module")
def client():
    """Workers are forked from a process that has done their imports, so they restart at once."""
    multiprocessing.set_forkserver_preload(["dask.dataframe", "pymanopt_mc.distributed"])
    multiprocessing.forkserver.ensure_running()
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}),
        local_cluster(workers=2, threads=1) as cluster,
        Client(cluster, direct_to_workers=True) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def table():
    """Shuffled noisy entries with text labels, gaps, and weights of which some are zero."""
    entries = mc.synthetic.low_rank(*SHAPE, RANK, oversampling=7, noise=0.05).observations
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "user": [f"user {i}" for i in entries.rows],
            "item": 100 - 3 * entries.columns,
            "rating": np.where(rng.random(len(entries)) < 0.03, np.nan, entries.values),
            "trust": rng.choice([0.0, 0.5, 1.0, 2.0], len(entries), p=[0.04, 0.3, 0.36, 0.3]),
        }
    )
    return table.sample(frac=1, random_state=0, ignore_index=True)


@pytest.fixture(scope="module")
def local(table):
    return mc.Observations.from_frame(table, **NAMES, weight="trust")


@pytest.fixture(scope="module")
def remote(client, table):
    # More partitions than one task merges.
    return from_dask(parts(table, 10), **NAMES, weight="trust")


@pytest.fixture(scope="module")
def fit(local):
    """A round takes a tenth of a second, so most fits get their start, which would take a dozen."""
    with pytest.warns(mc.ConvergenceWarning):
        start = mc.complete(local, RANK, method="a-r3mc", max_iterations=0)
    return partial(mc.complete, rank=RANK, method="a-r3mc", initial=start, max_iterations=2)


def parts(table, count=3):
    return dd.from_pandas(table, npartitions=count, sort=False)


def assert_same_entries(remote, local):
    assert (remote.shape, len(remote)) == (local.shape, len(local))
    for labels in "row_labels", "column_labels":
        assert_array_equal(getattr(remote, labels), getattr(local, labels), strict=True)
    shards = remote._shards.map(lambda s: (s.entries.rows() + s.start, *s.entries.entries()[1:]))
    arrays = local.rows, local.columns, local.values, local.weights
    for pieces, expected in zip(zip(*shards, strict=True), arrays, strict=True):
        assert_array_equal(None if pieces[0] is None else np.concatenate(pieces), expected)


def assert_same_fit(ours, theirs):
    expected = theirs.to_dense()
    assert ours.rank == theirs.rank
    assert_allclose(ours.to_dense(), expected, rtol=0, atol=1e-8 * expected.std())


def eventually(condition):
    """Dask releases data and restarts workers in the background."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def hosts(client, data):
    holders = client.who_has(data._shards._futures)
    return [holders[future.key][0] for future in data._shards._futures]


def test_each_worker_holds_about_half_of_the_entries(client, remote, local):
    assert_same_entries(remote, local)
    assert sorted(hosts(client, remote)) == sorted(client.nthreads())
    first, second = remote._shards.map(lambda shard: len(shard.entries))
    assert abs(first - second) <= np.bincount(local.rows).max()


def test_every_operation_agrees(remote, local):
    rng = np.random.default_rng(1)
    (G, G1, G2), (H, H1) = (rng.normal(size=(c, s, 3)) for c, s in zip((3, 2), SHAPE, strict=True))

    def results(sampling):
        changed = sampling.scaled(3.0).transformed(lambda i, j, a, w: (a + i - j, w * (i % 3)))
        reweighted = changed.transformed(lambda i, j, a, w, x: (a, w * abs(x - a)), (G, H))
        yield from sampling.scaled(2.0).select(lambda i, j, a, w, x: x + i > a + j, (G, H))
        for each in sampling, changed.scaled(-0.5), reweighted:
            for others in (H, G), (H1, None), (None, G1[:, :1]):
                for side in each.multiply((G, H), others, data=0.5, shift=2.0):
                    yield from side
            yield from each.sums(H, G)
            yield each.line_gram([G, G1, G2], H, H1)
            yield from each.gradient_change((G, H), (G1, H1), (0, 1))
            yield from each.gradient_change((G, H), (None, H1), (0,))
            yield from (each.gram_blocks(H, 0), each.gram_blocks(G, 1))
            yield from (*each.counts, each.extremes(), each.norm, each.total_weight)

    for ours, theirs in zip(results(remote._sampling), results(local._sampling), strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-13 * np.abs(theirs).max())


@pytest.mark.parametrize(
    "method", ["auto", "a-r3mc", "r3mc", "lrgeomcg", "rtrmc", "scgrass", "riemsscrncg"]
)
def test_a_fit_agrees_with_the_local_one(remote, local, fit, method):
    # Two steps take each of a named method's operations.
    run = mc.complete if method == "auto" else fit
    ours, theirs = (run(data, method=method) for data in (remote, local))
    assert ours.converged if method == "auto" else ours.iterations == 2
    assert_same_fit(ours, theirs)
    cell = "user 7", 94
    assert_allclose(*(c.predict(*cell, return_std=True) for c in (ours, theirs)), rtol=1e-8)
    assert_allclose(ours.rmse(remote), theirs.rmse(local), rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "absolute"},
        {"loss": lambda x, a: anp.log1p((x - a) ** 2), "initial": "random"},
        {"faithful": True},
    ],
)
def test_losses_and_printed_starts_agree_with_the_local_ones(remote, local, options):
    fit = partial(mc.complete, rank=RANK, method="scgrass", max_iterations=1, **options)
    assert_same_fit(fit(remote), fit(local))


@pytest.mark.parametrize("optimizer", ["exact", "ConjugateGradient", "TrustRegions"])
def test_pymanopt_solves_the_problem_as_it_does_locally(remote, local, fit, optimizer):
    def solve(data):
        problem = mc.CompletionProblem(mc.FixedRankThreeFactor(*SHAPE, RANK), data)
        make = getattr(pymanopt.optimizers, optimizer, mc.ExactLineSearchCG)
        if optimizer == "ConjugateGradient":
            make = partial(make, line_searcher=mc.ExactLineSearcher(problem))
        start = problem.initial_point("spectral" if optimizer == "exact" else near)
        result = make(max_iterations=3, verbosity=0).run(problem, initial_point=start)
        assert result.cost < problem.cost(start) / 2
        return problem.completion(result.point)

    near = fit.keywords["initial"]
    assert_same_fit(solve(remote), solve(local))


@pytest.mark.parametrize("fraction", [0.0008, 0.3, 0.9992])
def test_a_split_holds_out_the_same_entries(remote, local, fraction):
    halves = (data.split(fraction, random_state=5) for data in (remote, local))
    for ours, theirs in zip(*halves, strict=True):
        assert_same_entries(ours, theirs)


def test_a_split_is_exact_where_many_numbers_share_a_bin(client):
    rows, columns = np.divmod(np.arange(400_000), 500)
    table = pd.DataFrame({"user": rows, "item": columns, "rating": rows + 0.5})
    both = from_dask(parts(table), **NAMES), mc.Observations.from_frame(table, **NAMES)
    assert_same_entries(*(data.split(0.01)[1] for data in both))


def test_validation_may_be_a_fraction_or_lie_anywhere(remote, local, fit):
    fit = partial(fit, max_iterations=1)
    (train, test), (local_train, local_test) = remote.split(0.2), local.split(0.2)
    expected = fit(local, validation=0.2)
    for data, validation in (remote, 0.2), (train, test), (train, local_test), (local_train, test):
        completion = fit(data, validation=validation)
        assert_same_fit(completion, expected)
        errors = (c.history["validation_rmse"] for c in (completion, expected))
        assert_allclose(*errors, rtol=1e-8)


def test_a_checkpoint_resumes(remote, local, fit, tmp_path):
    def in_two_runs(data, path):
        first, second = (fit(data, max_iterations=1, checkpoint=path) for _ in range(2))
        assert second.rmse(data) < first.rmse(data)
        return mc.load(path)

    assert_same_fit(in_two_runs(remote, tmp_path / "a.npz"), in_two_runs(local, tmp_path / "b.npz"))


@pytest.mark.parametrize(("duplicates", "weight"), [("last", None), ("mean", "trust")])
def test_duplicates_across_partitions(client, table, duplicates, weight):
    again = [table[:300].assign(rating=7.0, trust=3.0), table[200:400].assign(rating=np.nan)]
    table = pd.concat([table, *again, table[:100].assign(rating=-2.0)], ignore_index=True)
    options = NAMES | {"weight": weight, "duplicates": duplicates}
    ours, theirs = (
        from_dask(parts(table, 7), **options),
        mc.Observations.from_frame(table, **options),
    )
    assert_allclose(ours._sampling.norm, theirs._sampling.norm, rtol=1e-14)
    assert_same_entries(ours, theirs)


@pytest.mark.parametrize(
    "labels",
    [
        pd.Categorical(["c", "a", "d", "b"], categories=["d", "c", "b", "a", "unused"]),
        pd.to_datetime(["2021-03-01", "2020-01-01", "2020-06-01", "2019-01-01"], utc=True),
        pd.array([2**60 + 1, -4, 2**60, 0], dtype="Int64"),
        np.array([3, "a", (1, 2), 1], dtype=object),
    ],
    ids=["categories", "times", "nullable", "mixed"],
)
def test_labels_of_any_type_and_an_empty_partition(client, labels):
    table = pd.DataFrame({"user": labels, "item": labels[::-1], "rating": [1, 2, 3, 0]})
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_map(lambda at: table[at], [slice(1), slice(0), slice(1, 4)], meta=table[:0])
    assert_same_entries(from_dask(frame, **NAMES), mc.Observations.from_frame(table, **NAMES))


def test_one_row_makes_one_shard(client):
    table = pd.DataFrame({"user": 5, "item": [1, 2, 3], "rating": [1.0, 2.0, 4.0]})
    completion = mc.complete(from_dask(parts(table), **NAMES), 1, method="a-r3mc")
    assert_allclose(completion.to_dense(), [[1, 2, 4]])


def spoil(table, name, value):
    """Two offenders, of which the first lies in a later partition and in the last shard."""
    table = table.assign(rating=table["rating"].fillna(1.0))
    first = table.index[(table["user"] == "user 9") & (table.index > 500)][0]
    second = table.index[(table["user"] == "user 0") & (table.index > first)][0]
    column = table[name].astype(object if isinstance(value, str) else table[name].dtype)
    column[[first, second]] = value
    return table.assign(**{name: column})


@pytest.mark.parametrize(
    "damage",
    [
        partial(spoil, name="rating", value=np.inf),
        partial(spoil, name="rating", value="good"),
        partial(spoil, name="trust", value=-1.0),
        partial(spoil, name="user", value=None),
        lambda table: pd.concat([table, table[::-1]], ignore_index=True),
        lambda table: table.assign(rating=np.nan),
        lambda table: table.assign(trust=0.0),
        lambda table: table[:0],
        lambda table: table.drop(columns="item"),
    ],
    ids=["inf", "text", "weight", "label", "twice", "nan", "weightless", "empty", "column"],
)
def test_bad_data_get_the_message_of_one_process(client, table, damage):
    table = damage(table)
    with pytest.raises((ValueError, DuplicateError)) as expected:
        mc.Observations.from_frame(table, **NAMES, weight="trust")
    with (
        dask.config.set({"dataframe.convert-string": False}),
        pytest.raises(expected.type) as raised,
    ):
        from_dask(parts(table), **NAMES, weight="trust")
    assert str(raised.value) == str(expected.value)


def test_misuse_is_explained(remote, table):
    with pytest.raises(TypeError, match=r"Observations\.from_frame"):
        from_dask(table, **NAMES)
    with pytest.raises(ValueError, match="duplicates must be one of"):
        from_dask(parts(table), **NAMES, duplicates="first")
    with pytest.raises(ValueError, match="does not fit"):
        remote._sampling.gram_blocks(np.ones((SHAPE[0] + 1, 2)), 1)
    with pytest.raises(ValueError, match="does not fit"):
        remote._sampling.gram_blocks(np.ones((SHAPE[1] + 1, 2)), 0)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(remote)
    assert len(copy.deepcopy(remote)) == len(remote)


@pytest.mark.parametrize("direct", [False, True])
def test_a_client_may_fetch_from_the_workers_or_through_the_scheduler(
    client, table, local, fit, direct
):
    with Client(client.scheduler.address, direct_to_workers=direct) as far:
        data = from_dask(parts(table), **NAMES, weight="trust")
        fit = partial(fit, max_iterations=1)
        assert_same_fit(fit(data), fit(local))
        assert bool(set(far.nthreads()) & set(far.rpc.available)) == direct
    with pytest.raises(ConnectionError, match="is closed"):
        fit(data)


def test_iterations_leave_nothing_behind(client, remote):
    def array_bytes():
        gc.collect()
        arrays = tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)
        return sum(t.size for t in tracemalloc.take_snapshot().filter_traces([arrays]).traces)

    def measure(iterate):
        if iterate.iteration == 1:
            everywhere(tracemalloc.start)
        if iterate.iteration in (3, 18):
            marks.append((len(client.cluster.scheduler.tasks), np.array(everywhere(array_bytes))))

    def everywhere(function):
        return [function(), *client.run(lambda: function()).values()]

    marks, rank = [], 8
    try:
        mc.complete(
            remote, rank, method="a-r3mc", stagnation=0, max_iterations=18, callback=measure
        )
    finally:
        everywhere(tracemalloc.stop)
    (tasks, before), (tasks_after, after) = marks
    # Those of the last round or two may not be forgotten yet.
    assert tasks_after <= tasks + 8
    # Keeping one factor from each iteration would add fifteen.
    assert (after - before < 10 * 8 * rank * SHAPE[1]).all()


def test_loading_leaves_only_shards(client, remote):
    def stored():
        gc.collect()
        return [key for keys in client.has_what().values() for key in keys]

    eventually(lambda: all(key[0].startswith("shard-") for key in stored()))


def test_shards_are_released_with_their_owners(client, table, fit):
    def stored():
        gc.collect()
        held = client.run(lambda dask_worker: list(dask_worker.data)).values()
        return {key for keys in held for key in keys if key[0] == group}

    data = from_dask(parts(table), **NAMES)
    own = {future.key for future in data._shards._futures}
    group = data._shards._futures[0].key[0]
    fit(data, method="rtrmc", validation=0.1, max_iterations=0)
    eventually(lambda: stored() == own)
    del data
    eventually(lambda: not stored())


def test_a_cluster_neither_idles_out_nor_shrinks_in_a_fit_but_does_afterwards(table, fit):
    def dawdle(iterate):
        time.sleep(1.0)
        counts.append(len(cluster.scheduler.workers))

    counts = []
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with (
        LocalCluster(n_workers=3, threads_per_worker=1, processes=False, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        client.as_current(),
    ):
        data = from_dask(parts(table), **NAMES)
        cluster.adapt(minimum=1, interval="50ms")
        cluster.scheduler.idle_timeout = 0.5
        fit(data, callback=dawdle)
        assert set(counts) == {3}
        assert cluster.scheduler.idle_since is None
        cluster.scheduler.idle_timeout = None
        del data
        gc.collect()
        eventually(lambda: len(cluster.scheduler.workers) == 1)


def test_ctrl_c_does_not_wait_for_the_workers(remote, tmp_path):
    started, released = tmp_path / "started", tmp_path / "released"

    def stall(shard):
        started.touch()
        deadline = time.monotonic() + 30
        while not released.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        (tmp_path / "finished").touch()

    def interrupt():
        eventually(started.exists)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            remote._shards.map(stall)
        assert not (tmp_path / "finished").exists()
    finally:
        signal.signal(signal.SIGINT, handler)
        released.touch()
    assert remote._shards.map(lambda shard: shard.start)[0] == 0


def test_workers_leave_ctrl_c_to_the_client(client):
    handlers = client.run(lambda: signal.getsignal(signal.SIGINT))
    assert list(handlers.values()) == [signal.SIG_IGN] * 2


def test_kernels_follow_the_threads_of_their_worker(client, remote):
    client.run(mc.set_threads, 5)
    assert remote.split(0.5)[0]._shards.map(lambda _: mc.get_threads()) == [1, 1]


def test_everything_listens_on_loopback_and_serves_no_pages(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [c for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
    # The scheduler and both workers have an HTTP port too; both nannies have one port.
    assert len(sockets) >= 8
    assert {c.laddr.ip for c in sockets} == {"127.0.0.1"}
    port = client.cluster.scheduler.http_server.port
    with contextlib.closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", "/info/main/workers.html")
        assert connection.getresponse().status == 404


def test_a_round_waits_for_a_paused_worker(client, remote):
    def pause(dask_worker):
        def resume():
            dask_worker.memory_manager.memory_pause_fraction = fraction
            dask_worker.status = Status.running

        fraction = dask_worker.memory_manager.memory_pause_fraction
        dask_worker.memory_manager.memory_pause_fraction = 1e-9
        dask_worker.status = Status.paused
        dask_worker.loop.call_later(2.5, resume)

    address = hosts(client, remote)[0]
    client.run(pause, workers=[address])
    eventually(lambda: client.cluster.scheduler.workers[address].status == Status.paused)
    assert sum(remote._shards.map(lambda shard: len(shard.entries))) == len(remote)


def test_a_worker_may_be_lost_before_the_factors_are_sent(client, remote, monkeypatch):
    def gone_at_first(futures):
        monkeypatch.undo()
        address = hosts(client, remote)[0]
        holders = client.who_has(futures)
        psutil.Process(client.run(os.getpid, workers=[address])[address]).kill()
        eventually(lambda: address not in client.nthreads())
        return holders

    monkeypatch.setattr(client, "who_has", gone_at_first)
    assert sum(remote._shards.map(lambda shard: len(shard.entries))) == len(remote)
    eventually(lambda: len(client.nthreads()) == 2)


def test_the_shards_of_a_client_that_dies_in_a_fit_are_dropped(client, table):
    def held():
        keys = client.run(lambda dask_worker: list(dask_worker.state.tasks)).values()
        return [key for own in keys for key in own if key[0] == group]

    def waiting():
        return sum(client.run(lambda dask_worker: len(dask_worker.state.long_running)).values())

    with Client(client.scheduler.address):
        shards = from_dask(parts(table), **NAMES)._shards
        group, fit = shards._futures[0].key[0], shards.reserved()
        fit.__enter__()
        eventually(lambda: waiting() == len(shards))
    eventually(lambda: not held())


def test_several_columns_may_name_a_row_and_repeats_add_up(client, table):
    table = pd.concat([table, table[:20]]).assign(part=lambda x: x["item"] % 2)
    names = NAMES | {"row": ["user", "part"], "duplicates": "sum"}
    local = mc.Observations.from_frame(table, **names)
    assert_same_entries(from_dask(parts(table), **names), local)


def test_losing_workers_changes_nothing(client, remote, fit):
    """RTRMC on a split works on shards that are derived twice over."""
    killed = []

    def kill(iterate):
        if iterate.iteration == 1:
            address = hosts(client, remote)[0]
            killed.append(address)
            psutil.Process(client.run(os.getpid, workers=[address])[address]).kill()

    fit = partial(fit, remote, method="rtrmc", validation=0.1, max_inner=2)
    expected, completion = fit(), fit(callback=kill)
    assert killed[0] not in hosts(client, remote)
    assert completion.iterations > 1
    assert_array_equal(completion.to_dense(), expected.to_dense())
    assert_array_equal(completion.history["residual"], expected.history["residual"])


def test_a_worker_may_die_inside_a_call(client, remote, tmp_path):
    def die_once(shard):
        if shard.start and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            psutil.Process().kill()
        return len(shard.entries)

    assert sum(remote._shards.map(die_once)) == len(remote)
    assert (tmp_path / "died").exists()
    eventually(lambda: len(client.nthreads()) == 2)
