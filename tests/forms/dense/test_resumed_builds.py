"""A build that is run again keeps the finished work, and nothing that was done for other rows or options."""

import os
import signal
from collections import Counter
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest

import distmem
from distmem.files.folder import Folder
from distmem.formats.polytopes.tabular import TableRows
from distmem.forms.dense.building import build, centring, ingest
from tests import brute
from tests.processes import A, X, b, wait_for

SHARDS = 4


class Steps:
    """Counts the work that is done, and interrupts it at `stop = (step, how many may finish)`."""

    def __init__(self, monkeypatch):
        self.done = Counter()
        self.stop = None
        for step, module, name in [
            ("chunk", ingest, "_put_block"),
            ("centre", centring, "_choose_centre"),
            ("shard", build, "build_shard"),
        ]:
            monkeypatch.setattr(module, name, self._counted(step, getattr(module, name)))

    def _counted(self, step, function):
        def counted(*args, **options):
            if self.stop == (step, self.done[step]):
                raise KeyboardInterrupt
            self.done[step] += 1
            return function(*args, **options)

        return counted

    def build(self, source, store, stop=None, **options):
        """Build and return an index, or with `stop` check that the build is interrupted there."""
        self.done = Counter()
        self.stop = stop
        if stop is None:
            return distmem.build(source, store, **{"shards": SHARDS} | options)
        with pytest.raises(KeyboardInterrupt):
            distmem.build(source, store, **{"shards": SHARDS} | options)
        return None


@pytest.fixture
def steps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ingest, "CHUNK_BYTES", 100 * 64)  # six chunks
    with dask.config.set(num_workers=1):
        yield Steps(monkeypatch)


def check_same_as_whole(index, source, **options):
    """Assert that a store is byte for byte that of an uninterrupted build, with nothing left over."""
    index.verify()
    whole = distmem.build(source, "whole.zarr", **{"shards": SHARDS} | options)
    assert index._form.store.record.manifest == whole._form.store.record.manifest
    assert len(index._form.store.record.root.names()) == 2
    assert set(index._form.store.record.folder.sizes()) == {"zarr.json", *index._form.store.contents.files}


@pytest.mark.parametrize(
    ("stop", "left"),
    [
        (("chunk", 4), {"chunk": 2, "centre": 1, "shard": 4}),
        (("centre", 0), {"centre": 1, "shard": 4}),
        (("shard", 3), {"shard": 1}),
    ],
)
@pytest.mark.parametrize("kind", ["arrays", "dask", "npz", "remote"])
def test_only_the_unfinished_steps_are_done_again(steps, tmp_path, kind, stop, left):
    np.savez("rows.npz", A=A, b=b)
    source = {"dask": (da.from_array(A, chunks=70), b), "npz": "rows.npz"}.get(kind, (A, b))
    store = f"memory://{tmp_path.name}/p.zarr" if kind == "remote" else "p.zarr"
    steps.build(source, store, stop)
    with pytest.raises(distmem.StoreError, match="keeps the finished work"):
        distmem.open(store)
    index = steps.build(source, store)
    assert steps.done == left
    np.testing.assert_array_equal(index.contains(X), brute.contains(A, b, X))
    check_same_as_whole(index, source)


def test_work_adds_up_over_several_interrupted_runs(steps):
    for stop in [("shard", 1), ("shard", 1), ("shard", 1)]:
        steps.build((A, b), "p.zarr", stop)
    index = steps.build((A, b), "p.zarr")
    assert steps.done == {"shard": 1}
    check_same_as_whole(index, (A, b))


def changed(array, place):
    """Return a copy of the array with one entry halved."""
    array = array.copy()
    array[place] *= 0.5
    return array


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ((changed(A, (0, 0)), b), {}),
        ((A, changed(b, 599)), {}),
        ((A[:-1], b[:-1]), {}),
        ((A[::-1], b[::-1]), {}),
        ((pd.DataFrame(A, index=[f"line {k}" for k in range(600)]), b), {}),
        ((A, b), {"equalities": [3]}),
        ((A, b), {"center": np.full(6, 0.01)}),
        ((A, b), {"center": "chebyshev"}),
        ((A, b), {"seed": 1}),
        ((A, b), {"shards": 5}),
        ((A, b), {"lsh": distmem.LSHSettings(bits=5)}),
    ],
)
def test_a_changed_source_or_option_is_never_mixed_in(steps, source, options):
    steps.build((A, b), "p.zarr", ("shard", 3))
    check_same_as_whole(steps.build(source, "p.zarr", **options), source, **options)


def save_text(A, b):
    table = pd.DataFrame(A).add_prefix("x").assign(b=b, name=[f"line\n{k}" for k in range(len(b))])
    table.assign(other=table.name.str.upper()).to_csv("rows.csv", index=False)
    return {"rhs": "b", "id_column": "name", "ignore": ["other"]}


def test_text_is_parsed_again_only_where_it_is_unfinished_or_changed(steps, monkeypatch):
    monkeypatch.setattr(TableRows, "read", steps._counted("parse", TableRows.read))
    read = distmem.ReadOptions(**save_text(A, b))
    steps.build("rows.csv", "p.zarr", ("chunk", 4), read=read)
    save_text(A, changed(b, 150))
    index = steps.build("rows.csv", "p.zarr", read=read)
    assert steps.done == {"parse": 3, "chunk": 3, "centre": 1, "shard": 4}
    np.testing.assert_array_equal(index.contains(X), brute.contains(A, changed(b, 150), X))
    check_same_as_whole(index, "rows.csv", read=read)


@pytest.mark.parametrize(
    "other",
    [
        {"layout": "b,-A"},
        {"id_column": "other", "ignore": ["name"]},
        {"columns": ["x1", "x0", "x2", "x3", "x4", "x5"]},
        {"where": {"name": "line\n7"}, "id_column": None},
    ],
)
def test_the_same_text_read_in_another_way_is_never_mixed_in(steps, other):
    options = save_text(A, b)
    steps.build("rows.csv", "p.zarr", ("shard", 3), read=distmem.ReadOptions(**options))
    read = distmem.ReadOptions(**options | other)
    check_same_as_whole(steps.build("rows.csv", "p.zarr", read=read), "rows.csv", read=read)


@pytest.mark.parametrize(("cell", "cause"), [("oops", "is not a number"), ("inf", "is inf")])
def test_a_fault_in_a_later_chunk_of_text_is_named_by_its_line(steps, cell, cause):
    cells = A.astype(object)
    cells[450, 2] = cell
    read = distmem.ReadOptions(**save_text(cells, b))  # each row takes three lines
    with pytest.raises(distmem.InputError, match=f"line 1352.*{cause}"):
        steps.build("rows.csv", "p.zarr", read=read)


def test_a_file_that_is_changed_within_its_size_and_time_is_noticed(steps):
    np.save("rows.npy", np.column_stack([A, b]))
    read = distmem.ReadOptions(layout="A,b")
    before = os.stat("rows.npy")
    steps.build("rows.npy", "p.zarr", ("shard", 3), read=read)
    np.load("rows.npy", mmap_mode="r+")[300, -1] = b[300] / 2
    os.utime("rows.npy", ns=(before.st_atime_ns, before.st_mtime_ns))
    index = steps.build("rows.npy", "p.zarr", read=read)
    assert steps.done["chunk"] == 1
    np.testing.assert_array_equal(index.contains(X), brute.contains(A, changed(b, 300), X))


@pytest.mark.parametrize("pattern", ["rows/A/c.1.0", "common/forward/c.*", "shards/*/codes/c.*", "receipts/*"])
@pytest.mark.parametrize("harm", ["flip", "cut", "remove"])
def test_damaged_work_is_done_again(steps, pattern, harm):
    steps.build((A, b), "p.zarr", ("shard", 3))
    for path in Path("p.zarr").glob(f"build-*/{pattern}"):
        data = path.read_bytes()
        path.unlink()
        if harm != "remove":
            path.write_bytes(data[:-1] + (bytes([data[-1] ^ 1]) if harm == "flip" else b""))
    index = steps.build((A, b), "p.zarr")
    assert steps.done.total() > 1
    check_same_as_whole(index, (A, b))


def test_without_hard_links_the_files_are_copied(steps, monkeypatch):
    steps.build((A, b), "p.zarr", ("shard", 3))

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    index = steps.build((A, b), "p.zarr")
    assert steps.done == {"shard": 1}
    check_same_as_whole(index, (A, b))


def test_the_shards_stay_as_they_were_when_more_memory_is_free(steps, monkeypatch):
    monkeypatch.setattr(build.memory, "SHARD_BYTES", 10_000)
    steps.build((A, b), "p.zarr", ("shard", 2), shards=None)
    monkeypatch.setattr(build.memory, "SHARD_BYTES", 10_000_000)
    assert steps.build((A, b), "p.zarr", shards=None).n_shards == steps.done["shard"] + 2


def test_a_mistaken_rerun_does_not_cost_the_finished_work(steps):
    steps.build((A, b), "p.zarr", ("shard", 3))
    with pytest.raises(distmem.InputError, match="nan"):
        steps.build((A, np.where(np.arange(600) == 500, np.nan, b)), "p.zarr")
    assert len(os.listdir("p.zarr")) == 1
    steps.build((A, b), "p.zarr")
    assert steps.done == {"shard": 1}


def identities(store):
    """Return the inodes of the codes of shards 0 and 2, which stay the same if a build keeps those files."""
    return {path.stat().st_ino for path in Path(store).glob("build-*/shards/[02]/codes/c.*")}


@pytest.mark.parametrize("victim", ["command", "interrupt", "cluster", "scheduler"])
def test_the_same_command_resumes_after_a_kill_and_the_old_store_answers_meanwhile(batch, processes, victim):
    np.savez("rows.npz", A=A, b=1.1 * b)
    old = identities("p.zarr")
    gate = processes.gate("shards/1/codes/c")
    where = ["--threads", 1]
    cluster = []
    if victim in ("cluster", "scheduler"):
        scheduler = processes.scheduler()
        cluster = [scheduler, processes.worker(scheduler, env=gate.env)]
        where = ["--scheduler", scheduler.address]
    line = ["build", "rows.npz", "p.zarr", "--shards", 3, "--overwrite"]
    first = processes.distmem(*line, *where, env=gate.env)
    wait_for(gate.held, first)
    finished = identities("p.zarr") - old
    if victim == "interrupt":
        first.send_signal(signal.SIGINT)
    for process in {"interrupt": [], "scheduler": cluster}.get(victim, [first, *cluster]):
        process.destroy()
    first.wait(180)
    np.testing.assert_array_equal(distmem.open("p.zarr").contains(X), brute.contains(A, b, X))

    said = processes.distmem(*line).ends()
    assert f"resumed, with {200 * len(finished)} of 600 rows" in said
    assert finished and finished <= identities("p.zarr")
    assert len(Folder.at("p.zarr").names()) == 2
    np.testing.assert_array_equal(distmem.open("p.zarr").contains(X), brute.contains(A, 1.1 * b, X))
