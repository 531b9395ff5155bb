"""The same answers on threads and on a cluster, eagerly and lazily, whether or not the index fits."""

from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import dask.threaded
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.utils import key_split

import distmem
from distmem.cluster import memory
from distmem.cluster.placement import group_parts
from distmem.cluster.steps import Worker
from distmem.queries.contains import Contains
from tests import brute

A, b = brute.random_polytope(6000, 40)
RNG = np.random.default_rng(0)
X = brute.at_gauge(A, b, np.zeros(40), RNG.uniform(0.8, 1.2, 600), RNG)
V = RNG.standard_normal(X.shape)
INSIDE = brute.contains(A, b, X)
T = np.where(INSIDE, brute.shoot(A, b, X, V), np.nan)
MARGIN = brute.distances(A, b, X).min(axis=1)


def check(index, x=X, v=V):
    np.testing.assert_array_equal(index.contains(x), INSIDE)
    np.testing.assert_allclose(index.shoot(x, v).t, T, rtol=1e-9)
    np.testing.assert_allclose(index.chord(x, -v)[0].t, T, rtol=1e-9)
    np.testing.assert_allclose(index.margin(x)[0], MARGIN, rtol=1e-9)


def leave_room_for(shards, index, monkeypatch):
    monkeypatch.setattr(memory, "shard_capacity", lambda workers: shards * index.info()["largest_shard_bytes"])


def tasks_run(client):
    return client.run_on_scheduler(
        lambda dask_scheduler: {
            name: prefix.state_counts["memory"] for name, prefix in dask_scheduler.task_prefixes.items()
        }
    )


@pytest.mark.parametrize(("room", "groups"), [(4, [(0, 1, 2, 3)]), (2, [(0, 1), (2, 3)]), (1, None)])
@pytest.mark.filterwarnings("ignore:the points may not be uniform")
def test_a_cluster_answers_however_much_fits(build, client, monkeypatch, room, groups):
    index = build((da.from_array(A, (1000, 40)), b), shards=4, client=client)
    leave_room_for(room, index, monkeypatch)
    assert index._opened.coordinator.placement.groups() == groups
    check(index)
    check(index, da.from_array(X, (250, 7)), da.from_array(V, 100))
    options = {"burn_in": 3, "thin": 1, "chains": 5}
    local = distmem.open(index.info()["store"])
    np.testing.assert_allclose(index.sample(10, **options), local.sample(10, **options), atol=1e-9)
    np.testing.assert_array_equal(*(each.shoot(X, V, mode="lsh", probes=3).t for each in (index, local)))


def test_a_shard_is_loaded_once_for_each_worker_and_tasks_are_named_by_stage(build, client):
    index, before = build((A, b), shards=3, client=client), tasks_run(client).get("load-shard", 0)
    many = np.tile(X, (150, 1))
    for _ in range(3):
        np.testing.assert_array_equal(index.contains(many), np.tile(INSIDE, 150))
    counts = tasks_run(client)
    assert counts["load-shard"] - before == 3 * 2
    assert {"build-shard", "read-queries", "exact-membership", "collect-results"} <= set(counts)


def test_the_current_client_is_used(build, client):
    index, before = build((A, b)), tasks_run(client).get("exact-margin", 0)
    with client.as_current():
        index.margin(X)
    assert tasks_run(client)["exact-margin"] > before


def test_without_a_client_the_same_tasks_run_on_dasks_threads(build, monkeypatch, scheduled):
    index, names = build((A, b), shards=4), set()
    leave_room_for(0.5, index, monkeypatch)

    def spy(get):
        return lambda graph, keys, **options: names.update(map(key_split, graph)) or get(graph, keys, **options)

    for module, name in ((dask.local, "get_sync"), (dask.threaded, "get")):
        monkeypatch.setattr(module, name, spy(getattr(module, name)))
    check(index)
    assert {"read-queries", "exact-membership", "exact-rays", "collect-results"} <= names


def test_a_lazy_call_computes_nothing(build, client):
    index = build((A, b), shards=2)
    x = da.from_array(X, (100, 40))
    with Callback(start=lambda graph: pytest.fail("a lazy call ran tasks")):
        inside, hits, nested = index.contains(x), index.shoot(X[INSIDE][0], x), index.separate(x.reshape(6, 100, 40))
    assert isinstance(hits.steps, da.Array) and inside.dtype == bool and nested.shape == (6, 100)
    np.testing.assert_array_equal(client.compute(inside).result(), INSIDE)
    np.testing.assert_array_equal(nested.compute().ravel() < 0, INSIDE)
    np.testing.assert_allclose(hits.t, brute.shoot(A, b, X[INSIDE][0], X), rtol=1e-9)
    assert index.contains(x[0]).compute() == INSIDE[0]
    assert index.contains(x[x[:, 0] > 0]).compute().tolist() == INSIDE[X[:, 0] > 0].tolist()


def test_a_lazy_bad_point_is_named(build):
    x = X.copy()
    x[431, 2] = np.inf
    with pytest.raises(ValueError, match="point 431"):
        build((A, b)).contains(da.from_array(x, 100)).compute()


def test_a_job_that_cannot_fit_is_refused_with_its_numbers(build, scheduled):
    index = build((A, b))
    with dask.config.set({"distmem.memory": "100MiB"}):
        with pytest.raises(ValueError, match=r"needs .*MiB.* besides.* limit is 100.00 MiB: raise it [^,]*, [^,]*$"):
            index.contains(X)
        with pytest.raises(ValueError, match="building a shard needs"):
            build((A, b))


def test_groups_are_as_few_as_fit_and_share_the_workers_evenly():
    sizes = [2**30] * 12
    assert len(group_parts(sizes, [Worker(str(k), 1, 32 << 30) for k in range(6)])) == 1
    assert len(group_parts(sizes, [Worker(str(k), 1, 6 << 30) for k in range(6)])) == 6
    assert group_parts(sizes, [Worker(str(k), 1, 3 << 30) for k in range(6)]) is None


def test_several_threads_can_query_one_new_index(build):
    index = build((A, b), shards=3)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(check, [index] * 4))


def test_a_task_depends_on_few_others_however_many_shards_it_visits(build, client):
    index, before = build((A, b), shards=11, client=client), tasks_run(client).get("load-shard", 0)
    np.testing.assert_array_equal(index.contains(np.tile(X, (150, 1))), np.tile(INSIDE, 150))
    assert tasks_run(client)["load-shard"] - before == 4 * 2


def test_blocks_grow_with_the_cluster_so_that_the_scheduler_keeps_up(build, client, monkeypatch):
    coordinator, question = build(brute.random_polytope(50_000, 40), client=client)._opened.coordinator, Contains()
    workers = [Worker(f"tcp://127.0.0.1:{port}", 8, 64 << 30) for port in range(1, 6)]
    monkeypatch.setattr(coordinator.runner, "workers", lambda: workers)
    block_seconds = coordinator.block_rows(question, 10**10, sent=False) * coordinator.cost(question).seconds
    tasks_a_second = 3 * 40 / block_seconds
    assert tasks_a_second * coordinator.runner.scheduler_seconds == pytest.approx(0.25, rel=0.01)
