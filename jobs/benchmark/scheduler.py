"""What a block of queries costs the scheduler and the client, on a cluster of many small workers."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from distributed import Client

import distmem
from distmem.coordinator.coordinator import Coordinator
from jobs.benchmark import workloads
from jobs.benchmark.racing import Result

_BLOCK, _BLOCKS = 4, 400
# The rows, and the shards. The last index is more than one worker can keep.
_INDEXES = {"small": (4096, 1), "many shards": (4096, 64), "spread": (3_000_000, 12)}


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


def _job(scheduler: psutil.Process, client: Client, index: distmem.Index, n_blocks: int) -> np.ndarray:
    """Seconds by the clock, of the scheduler's CPU and of the client's; and the number of tasks."""

    def so_far() -> np.ndarray:
        n_tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        return np.array([time.perf_counter(), sum(scheduler.cpu_times()[:2]), time.process_time(), n_tasks])

    x, before = np.random.default_rng(0).normal(0, 0.03, (n_blocks * _BLOCK, 20)), so_far()
    with mock.patch.object(Coordinator, "block_rows", lambda *_, **__: _BLOCK):
        assert index.contains(x).all()
    time.sleep(0 if n_blocks else 3)
    return so_far() - before


def costs(folder: Path) -> Result:
    """For each block, on a loaded index. What an idle scheduler spends in the same time is taken off."""
    result: Result = {}
    for name, (n, shards) in _INDEXES.items():
        distmem.build(workloads.paper(n, 20), folder / name, shards=shards)
    for n_workers in (4, 40):
        with _cluster(folder, n_workers) as (scheduler, client):
            for name in _INDEXES:
                index = distmem.open(folder / name, client=client)
                _, idle, busy = (_job(scheduler, client, index, count) for count in (3 * n_workers + 30, 0, _BLOCKS))
                each = (busy - idle * busy[0] / idle[0])[1:] / _BLOCKS
                figures = dict(zip(("scheduler", "client", "tasks"), each, strict=True))
                result.setdefault(name, {})[n_workers] = figures | {"idle": idle[1] / idle[0]}
    return result
