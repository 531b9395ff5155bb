"""Workers and schedulers that die, come late, or do not share the client's files."""

import os
import shutil
import subprocess
from contextlib import suppress
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np
import pytest

import distmem
from tests import brute
from tests.processes import A, b, check_zarr, identities, wait_for

JOB = ("contains", "p.zarr", "x.npy", "-o", "out.zarr")


def test_jobs_outlive_their_workers_and_wait_for_new_ones(batch, processes):
    np.savez("rows.npz", A=A, b=b)
    scheduler = processes.scheduler("--no-dashboard")
    build = processes.distmem("build", "rows.npz", "new.zarr", "--shards", 4, "--scheduler", scheduler.address)
    building, querying = processes.gate("shards/2/codes/c"), processes.gate(r"facet/c\.5$")

    def waiting():
        with suppress(HTTPError), urlopen(f"{scheduler.http}/distmem") as response:
            return b"wait for a worker" in response.read()

    wait_for(waiting, build)
    first = processes.worker(scheduler, env=building.env)
    wait_for(building.held, build, first)
    first.destroy()
    second = processes.worker(scheduler, env=querying.env)
    build.ends()
    distmem.open("new.zarr").verify()
    assert not list(batch.glob("new.zarr/**/*.partial"))

    job = processes.distmem("contains", "new.zarr", *JOB[2:], "--scheduler-file", scheduler.file)
    wait_for(querying.held, job, second)
    second.destroy()
    processes.worker(scheduler)
    job.ends()
    check_zarr("out.zarr")


def test_a_worker_that_joins_a_running_job_gets_work(batch, processes):
    scheduler = processes.scheduler("--no-dashboard")
    slow, late = processes.gate(r"facet/c\.0$"), processes.gate(r"facet/c\.\d+$")
    late.open()
    processes.worker(scheduler, env=slow.env)
    env = {"DASK_SCHEDULER_ADDRESS": scheduler.address, "DASK_DISTMEM__BLOCK_ROWS": "40"}
    job = processes.distmem(*JOB, env=env)
    wait_for(slow.held, job)
    worker = processes.worker(scheduler, env=late.env)
    wait_for(lambda: "Registered to" in worker.log.read_text(), worker)
    slow.open()
    job.ends()
    assert late.held() == [worker.pid]
    check_zarr("out.zarr")


def test_a_killed_scheduler_ends_the_job_with_a_message_and_it_resumes(batch, processes, command):
    scheduler, gate = processes.scheduler("--no-dashboard"), processes.gate(r"facet/c\.9$")
    worker = processes.worker(scheduler, env=gate.env)
    job = processes.distmem(*JOB, "--scheduler", scheduler.address)
    wait_for(gate.held, job)
    scheduler.destroy()
    assert "scheduler" in job.ends(1)
    worker.destroy()
    done = identities(batch / "out.zarr")
    assert "resumed" in command(*JOB)
    assert identities(batch / "out.zarr")["facet/c.0"] == done["facet/c.0"]
    check_zarr("out.zarr")


def test_a_path_that_workers_cannot_see_is_named(batch, processes, command):
    hidden = batch / "hidden"
    shutil.copytree("p.zarr", hidden / "p.zarr")
    shutil.copy("x.npy", hidden)
    np.save(hidden / "rows.npy", np.column_stack([A, b]))
    hiding = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', str(hidden)]
    if not shutil.which("unshare") or subprocess.run([*hiding, "true"], capture_output=True).returncode:
        pytest.skip("hiding a folder from one process needs the right to mount")
    scheduler = processes.scheduler("--no-dashboard")
    processes.worker(scheduler, prefix=hiding)
    remote = ("--scheduler", scheduler.address)
    for code, path, args in [
        (1, "p.zarr", ("contains", "hidden/p.zarr", "x.npy")),
        (1, "p.zarr", ("verify", "hidden/p.zarr")),
        (2, "x.npy", ("contains", "p.zarr", "hidden/x.npy")),
        (2, "x.npy", ("contains", "p.zarr", "hidden/x.npy", "-o", "out.zarr")),
        (2, "out.zarr", (*JOB[:-1], "hidden/out.zarr")),
        (2, "rows.npy", ("build", "hidden/rows.npy", "new.zarr", "--layout", "A,b")),
    ]:
        assert f"cannot see {hidden / path}" in command(*args, *remote, code=code)
    np.savez("rows.npz", A=brute.cube(2)[0], b=brute.cube(2)[1])
    assert f"cannot see {hidden / 'new.zarr'}" in command("build", "rows.npz", "hidden/new.zarr", *remote, code=1)
    assert sorted(os.listdir(hidden)) == ["p.zarr", "rows.npy", "x.npy"]
