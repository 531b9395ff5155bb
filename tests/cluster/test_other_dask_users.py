"""distmem inside someone else's Dask program."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.cache import Cache
from dask.callbacks import Callback
from distributed import Client, LocalCluster, get_client, worker_client

import distmem
from distmem.cluster.on_threads import Threads
from distmem.cluster.on_workers import Cluster
from distmem.cluster.steps import Step
from distmem.forms.dense.building import ingest
from tests import brute

A, b = brute.random_polytope(500, 5)
RNG = np.random.default_rng(0)
X = brute.at_gauge(A, b, np.zeros(5), RNG.uniform(0.8, 1.2, 400), RNG)
INSIDE = brute.contains(A, b, X)
LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


@pytest.mark.parametrize("array", [np.asarray, da.from_array], ids=["eager", "lazy"])
def test_a_cache_of_task_results_never_answers_for_other_work(build, array):
    with Cache(1e9), dask.config.set(delayed_pure=True):
        for scale in (1, 2, 1):
            index = build((array(A), array(b * scale)), shards=2)
            for points in (X, X[::-1] * 1.5, X):
                np.testing.assert_array_equal(index.contains(array(points)), brute.contains(A, b * scale, points))


def test_the_processs_callbacks_are_neither_used_nor_changed(build):
    seen = []

    def look(block):
        seen.append(set(Callback.active))
        return block

    rows = da.from_array(A, (100, 5)).map_blocks(look, meta=A[:0])
    with Callback(start=lambda graph: pytest.fail("another computation's callback was called")):
        theirs = set(Callback.active)
        np.testing.assert_array_equal(build((rows, b)).contains(X), INSIDE)
    assert seen == [theirs] * 5


def test_builds_from_dask_arrays_are_whole_while_other_threads_compute(build):
    stop = threading.Event()

    def compute():
        while not stop.is_set():
            da.ones(50, chunks=10).sum().compute()

    with ThreadPoolExecutor(2) as pool:
        others = [pool.submit(compute) for _ in range(2)]
        try:
            counts = [build((da.from_array(A[:20], (5, 5)), b[:20])).n_facets for _ in range(6)]
        finally:
            stop.set()
    assert counts == [20] * 6 and not any(other.exception() for other in others)


@pytest.mark.parametrize("lost", [0, 2, -1])
def test_a_build_that_loses_a_chunk_of_rows_is_not_committed(tmp_path, monkeypatch, lost):
    compute = Threads.compute

    def forgetful(self, tasks, watch):
        del tasks[lost]
        return compute(self, tasks, watch)

    monkeypatch.setattr(Threads, "compute", forgetful)
    monkeypatch.setattr(ingest, "CHUNK_BYTES", 64 * 100)
    with pytest.raises(ValueError, match="declares 500 rows, but 400 were read"):
        distmem.build((da.from_array(A), b), tmp_path / "p.zarr")
    assert not (tmp_path / "p.zarr").exists()


@pytest.mark.parametrize("change", [lambda rows: rows[:-1], lambda rows: np.vstack([rows, rows[:1]])])
def test_a_dask_array_whose_chunks_are_not_as_declared_is_refused(build, change):
    with pytest.raises(ValueError, match="the Dask array declares"):
        build((da.from_array(A, (250, 5)).map_blocks(change, meta=A[:0]), b))


@pytest.fixture(scope="module")
def one_thread():
    """A cluster in this process, where a task that waited for another would wait for ever."""
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOOPBACK) as cluster:
        with Client(cluster, set_as_default=False) as client:
            yield client


def test_a_task_can_query_and_build(one_thread, tmp_path):
    path = str(tmp_path / "p.zarr")

    def on_the_given_client(x):
        return distmem.open(path, client=get_client()).contains(x)

    def after_seceding(x):
        with worker_client() as client:
            return distmem.open(path, client=client).contains(x)

    def after_get_client(x):
        get_client()
        return distmem.open(path).contains(x)

    def make():
        return distmem.build((da.from_array(A, (100, 5)), b), path, shards=2).n_facets

    assert one_thread.submit(make).result(timeout=120) == 500
    for query in (after_get_client, on_the_given_client, after_seceding):
        for answer in [one_thread.submit(query, X, pure=False) for _ in range(3)]:
            np.testing.assert_array_equal(answer.result(timeout=120), INSIDE)


def test_map_blocks_and_map_partitions_can_call_an_index(one_thread, build):
    index = build((A, b))
    blocks = da.from_array(X, (50, 5)).map_blocks(index.contains, drop_axis=1, dtype=bool)
    frames = dd.from_pandas(pd.DataFrame(X), 4).map_partitions(lambda part: pd.Series(index.contains(part), part.index))
    for lazy in (blocks, frames):
        np.testing.assert_array_equal(one_thread.compute(lazy).result(timeout=120), INSIDE)


def test_an_asynchronous_client_is_refused_with_a_way_that_works(build):
    path = build((A, b)).info()["store"]

    async def program():
        async with LocalCluster(n_workers=1, processes=False, asynchronous=True, **LOOPBACK) as cluster:
            async with Client(cluster, asynchronous=True) as client:
                for index in (distmem.open(path), distmem.open(path, client=client)):
                    with pytest.raises(ValueError, match=r"asynchronous.*asyncio.to_thread"):
                        index.contains(X)
                return await asyncio.to_thread(index.contains, X)

    np.testing.assert_array_equal(asyncio.run(program()), INSIDE)


class SlowToFetch:
    def __init__(self, log):
        self.log = log
        time.sleep(0.3)

    def __reduce__(self):
        with self.log.open("a") as log:
            log.write("fetched ")
        time.sleep(1.2)
        return str, ("the result",)


def test_no_fetch_is_cut_short(client, tmp_path):
    """One that is cancelled as it begins leaves the user's client unable to fetch anything."""
    chain = [Step("slow", partial(SlowToFetch, tmp_path / "log"))]
    assert list(Cluster(client).run([chain])) == ["the result"]
    assert (tmp_path / "log").read_text() == "fetched "
