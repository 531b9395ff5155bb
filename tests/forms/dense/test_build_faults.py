"""Whatever happens to a build, the store is whole: the old one, or the new."""

import os
import resource
import shutil
import subprocess

import numpy as np
import pytest

import distmem
from tests import brute
from tests.processes import A, X, b, check_zarr, wait_for

COMMIT = r"/(p|new)\.zarr/zarr\.json$"


def check_store(path, scale):
    """Assert that the store is whole, and is that of `A x <= scale * b`."""
    index = distmem.open(path)
    index.verify()
    np.testing.assert_array_equal(index.contains(X), brute.contains(A, scale * b, X))


def start_build(processes, scale, store, gate, *options):
    """Start a process that builds `A x <= scale * b`, and that waits at the gate."""
    np.savez(f"rows{scale}.npz", A=A, b=scale * b)
    return processes.distmem("build", f"rows{scale}.npz", store, "--shards", 3, *options, env=gate.env)


@pytest.mark.parametrize("moment", ["shards/1/codes/c", COMMIT], ids=["shards", "commit"])
def test_a_build_killed_during_overwrite_leaves_the_old_store_and_is_cleared_by_the_next(batch, processes, moment):
    gate = processes.gate(moment)
    build = start_build(processes, 1.1, "p.zarr", gate, "--overwrite")
    wait_for(gate.held, build)
    build.destroy()
    check_store("p.zarr", 1)
    distmem.build((A, 0.9 * b), "p.zarr", overwrite=True)
    check_store("p.zarr", 0.9)
    assert len(os.listdir("p.zarr")) == 2


@pytest.mark.parametrize("overwrite", [False, True])
def test_builds_that_race_to_commit_leave_one_whole_store(batch, processes, overwrite):
    store = "p.zarr" if overwrite else "new.zarr"
    options = ["--overwrite"] if overwrite else []
    gates = {scale: processes.gate(COMMIT) for scale in (0.9, 1.1)}
    builds = {scale: start_build(processes, scale, store, gate, *options) for scale, gate in gates.items()}
    for scale, gate in gates.items():
        wait_for(gate.held, builds[scale])
    gates[0.9].open()
    builds[0.9].ends()
    check_store(store, 0.9)
    gates[1.1].open()
    assert ("built" if overwrite else "already holds a store") in builds[1.1].ends(0 if overwrite else 2)
    check_store(store, 1.1 if overwrite else 0.9)
    assert len(os.listdir(store)) == 2


def test_a_build_at_work_is_not_cleared_by_another(batch, processes):
    gate = processes.gate("shards/1/codes/c")
    build = start_build(processes, 1.1, "p.zarr", gate, "--overwrite")
    wait_for(gate.held, build)
    distmem.build((A, 0.9 * b), "p.zarr", overwrite=True)
    gate.open()
    build.ends()
    check_store("p.zarr", 1.1)


@pytest.fixture
def small_disk(batch):
    """A folder, and a function that leaves it so many bytes; None lifts the limit."""
    folder = batch / "disk"
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=4m", "none", folder]
    if shutil.which("mount") and not subprocess.run(mount, capture_output=True).returncode:

        def leave(free):
            (folder / "filler").write_bytes(b"")
            if free is not None:
                (folder / "filler").write_bytes(bytes(shutil.disk_usage(folder).free - free))

        yield folder, leave
        subprocess.run(["umount", "--lazy", folder], check=True)
    else:
        pytest.skip("a small disk needs the right to mount")


@pytest.mark.parametrize("free", [0, 60_000])
def test_a_full_disk_leaves_the_old_store(small_disk, command, free):
    folder, leave = small_disk
    shutil.copytree("p.zarr", folder / "p.zarr")
    np.savez("rows.npz", A=A, b=2 * b)
    leave(free)
    assert "No space left" in command("build", "rows.npz", folder / "p.zarr", "--overwrite", code=1)
    check_store(folder / "p.zarr", 1)
    assert len(os.listdir(folder / "p.zarr")) == 2


def test_a_batch_that_fills_the_disk_resumes_once_there_is_room(small_disk, command):
    folder, leave = small_disk
    job = ("contains", "p.zarr", "x.npy", "-o", folder / "out.zarr", "--threads", 1)
    leave(60_000)
    assert "No space left" in command(*job, code=1)
    leave(None)
    assert "resumed" in command(*job)
    check_zarr(folder / "out.zarr")


def test_a_file_size_limit_leaves_the_old_store(batch, processes):
    np.savez("rows.npz", A=A, b=2 * b)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (A.nbytes // 2, A.nbytes // 2))

    build = processes.distmem("build", "rows.npz", "p.zarr", "--overwrite", preexec_fn=limit)
    assert "File too large" in build.ends(1)
    check_store("p.zarr", 1)
