"""Ctrl-C, and a placement that changes under a job."""

import signal
import threading
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest

import distmem
from distmem import _stopping
from distmem.cluster import placement
from distmem.cluster.on_threads import Threads
from distmem.cluster.steps import Step
from distmem.forms.dense.search import cascade
from distmem.geometry.lp.kernels import nearest, simplex
from tests import brute
from tests.processes import wait_for


def press_ctrl_c():
    """To this thread, which does not wake the main one. Nor does a Ctrl-C that comes just as that begins to wait."""
    signal.raise_signal(signal.SIGINT)


@contextmanager
def interrupted():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGINT, before)
    wait_for(lambda: not any(thread.name.startswith(_stopping.THREAD_NAME) for thread in threading.enumerate()))


def until_flagged(flags, ended):
    """As a compiled loop that would never end by itself. The first to start presses Ctrl-C."""
    if not ended:
        ended.append(False)
        press_ctrl_c()
    wait_for(flags.all)
    ended[0] = True


@pytest.mark.parametrize("call", ["maximize", "project", "bounding_box", "tightest", "build"])
def test_ctrl_c_reaches_the_loops_in_every_thread(monkeypatch, call):
    (A, b), ended = brute.random_polytope(3000, 10), []
    index, x = distmem.build((A, b)), 100 * np.random.default_rng(0).standard_normal((300, 10))
    for module in (simplex, nearest):
        monkeypatch.setattr(module, "advance", lambda *args: until_flagged(args[-1], ended))
    if call == "tightest":
        for name in ("_scan", "_in_float64"):
            monkeypatch.setattr(cascade.Cascade, name, lambda self, *_: until_flagged(self.answers.done, ended))
    arguments = {"bounding_box": (), "tightest": (np.tile(x, (100, 1)), 60)}.get(call, (x,))
    with interrupted():
        distmem.build((A, b), center="chebyshev") if call == "build" else getattr(index, call)(*arguments)
    monkeypatch.undo()
    assert ended == [True] and not index.maximize(x[:2]).status.any()


def test_ctrl_c_reaches_the_threads_that_a_task_starts():
    ended = []

    def endless():
        with _stopping.flagging(flag := np.zeros(1, bool)):
            until_flagged(flag, ended)

    def outer():
        return list(Threads().run([[Step("endless", endless)], [Step("short", int)]]))

    with dask.config.set(num_workers=2), interrupted():
        list(Threads().run([[Step("outer", outer)]]))
    assert ended == [True]


def test_ctrl_c_ends_a_build_from_a_dask_array(tmp_path):
    (A, b), read, given_up = brute.random_polytope(3000, 10), [], threading.Event()

    def rows(block):
        if not given_up.is_set():
            press_ctrl_c()
        read.append(wait_for(given_up.is_set))
        return block

    source = da.from_array(A, (100, 10)).map_blocks(rows, meta=A[:0])
    with dask.config.set(num_workers=1), interrupted():
        try:
            distmem.build((source, b), tmp_path / "p.zarr")
        finally:
            given_up.set()
    assert read == [True]


def test_the_kernels_end_when_they_are_flagged(monkeypatch):
    index = distmem.build(brute.cube(3))
    monkeypatch.setattr("distmem.geometry.lp.precise.BUDGET", 0)
    monkeypatch.setattr(
        "distmem.geometry.lp.working_set._flagged", lambda kernel, *args: kernel(*args, np.ones(1, bool))
    )
    assert index.maximize([1, 2, 3]).status == distmem.OptimumStatus.UNPROVED


def test_a_worker_stops_a_task_that_is_cancelled(client, tmp_path):
    from distmem.cluster.on_workers import Cluster

    def endless():
        import time

        from distmem._stopping import check_stop

        (tmp_path / "began").touch()
        try:
            for _ in range(20_000):
                check_stop()
                time.sleep(0.01)
        finally:
            (tmp_path / "ended").touch()

    future = Cluster(client)._submit(Step("endless", endless), "endless", [])
    wait_for((tmp_path / "began").exists)
    future.release()
    assert wait_for((tmp_path / "ended").exists)


@pytest.mark.parametrize("after", range(1, 8))
def test_a_smaller_worker_may_join_at_any_moment(tmp_path, monkeypatch, after):
    """From then on no worker keeps every shard. The second shard has the rows that matter."""
    A, b = brute.cube(2)
    distmem.build((np.vstack([A, A]), np.append(2 * b, b)), tmp_path / "p.zarr", shards=2)
    groups, calls = placement.Placement.groups, iter(range(10**6))

    def changing(self):
        if next(calls) == after:
            monkeypatch.setattr(placement, "group_parts", lambda *_: [(0,), (1,)])
            monkeypatch.setattr(
                type(self.runner), "workers", lambda *_: [placement.Worker(k, 1, 1 << 32) for k in "ab"]
            )
        return groups(self)

    monkeypatch.setattr(placement.Placement, "groups", changing)
    index = distmem.open(tmp_path / "p.zarr")
    np.testing.assert_array_equal(index.bounding_box(), [[-1, -1], [1, 1]])
    assert index.maximize([1, 1]).value == 2 and index.reduce().rows.tolist() == [4, 5, 6, 7]
    assert next(calls) > after
