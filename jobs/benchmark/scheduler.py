"""What a block of queries costs the scheduler and the client, on a cluster of many small workers."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from distributed import Client

import distmem
from jobs.benchmark import workloads
from jobs.benchmark.commands import command
from jobs.benchmark.racing import Result

_BLOCK = 4
# The rows, and the shards. The last index is more than one worker can keep.
_INDEXES = {"small": (4096, 1), "many shards": (4096, 128), "spread": (3_000_000, 12)}


@contextmanager
def _cluster(folder: Path, n_workers: int) -> Iterator[tuple[psutil.Process, Client]]:
    def launch(arguments: str) -> psutil.Popen:
        local = "--scheduler-file scheduler.json --host 127.0.0.1 --dashboard-address 127.0.0.1:0"
        line = [sys.executable, "-m", "dask", *f"{arguments} {local}".split()]
        process = psutil.Popen(line, cwd=folder, stderr=subprocess.DEVNULL)
        stack.callback(kill, process)
        return process

    def kill(process: psutil.Popen) -> None:
        for each in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                each.kill()

    with ExitStack() as stack:
        stack.callback((folder / "scheduler.json").unlink, missing_ok=True)
        scheduler = launch("scheduler --port 0")
        launch(f"worker --nworkers {n_workers} --nthreads 1 --memory-limit 600MB")
        client = stack.enter_context(Client(scheduler_file=folder / "scheduler.json", set_as_default=False))
        client.wait_for_workers(n_workers)
        yield scheduler, client


def _job(folder: Path, scheduler: psutil.Process, client: Client, name: str, n_blocks: int) -> np.ndarray:
    """The scheduler's and the client's CPU seconds, and the number of tasks."""

    def so_far() -> np.ndarray:
        n_tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        return np.array([sum(scheduler.cpu_times()[:2]), 0, n_tasks])

    np.save(folder / "x.npy", np.random.default_rng(0).normal(0, 0.06, (n_blocks * _BLOCK, 20)))
    before, store = so_far(), name.replace(" ", "-")
    with mock.patch.dict(os.environ, DASK_DISTMEM__BLOCK_ROWS=str(_BLOCK)):
        run = command(folder, f"contains {store} x.npy -o r.zarr --overwrite --scheduler-file scheduler.json")
    return so_far() - before + [0, run["client_seconds"], 0]


def costs(folder: Path) -> Result:
    """For each block: the difference between a long job and a short one."""
    result: Result = {}
    for name, (n, shards) in _INDEXES.items():
        distmem.build(workloads.paper(n, 20), folder / name.replace(" ", "-"), shards=shards)
    for n_workers in (4, 40):
        with _cluster(folder, n_workers) as cluster:
            _job(folder, *cluster, "small", 200)  # so that the workers have imported all that they need
            for name in _INDEXES:
                short, long = (_job(folder, *cluster, name, count) for count in (200, 800))
                figures = zip(("scheduler", "client", "tasks"), (long - short) / 600, strict=True)
                result.setdefault(name, {})[n_workers] = dict(figures)
    return result
