"""Memory, scaling and the slow set-up steps. Run: python -m jobs.benchmark.scale [CASE ...]

It needs 20 GB of free space in the temporary folder.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pprint import pprint
from typing import Any

import numpy as np
import psutil
import zarr

import distmem
from distmem.shard.question import Question
from jobs.benchmark import workloads
from jobs.measure import RESULTS, run_cases, timed

Result = dict[str, Any]
LIMITED = "--workers 2 --threads 1 --memory-limit 3GB"


def start(folder: Path, arguments: str) -> psutil.Popen:
    with (folder / "log").open("a") as log:
        return psutil.Popen([sys.executable, "-m", "distmem", *arguments.split()], cwd=folder, stderr=log)


def command(folder: Path, arguments: str) -> Result:
    """Run distmem, and give its time and the peak resident memory of the client and of the largest worker."""
    began, process, peaks = time.perf_counter(), start(folder, arguments), {}
    while process.poll() is None:
        with suppress(psutil.Error):
            for each in (process, *process.children(recursive=True)):
                peaks[each.pid] = max(peaks.get(each.pid, 0), each.memory_info().rss)
        time.sleep(0.1)
    if process.returncode:
        raise subprocess.SubprocessError((folder / "log").read_text())
    client = peaks.pop(process.pid)
    return {"seconds": time.perf_counter() - began, "client": client, "worker": max(peaks.values(), default=0)}


def limited(folder: Path, n: int, d: int, count: int) -> Result:
    """Build from a file and answer hard points, on two workers of 3 GB."""
    command(folder, f"generate random -d {d} -n {n} -o p.npz")
    build = command(folder, f"build p.npz p.zarr --overwrite {LIMITED}")
    (folder / "p.npz").unlink()
    index = distmem.open(folder / "p.zarr")
    x, inside = workloads.at_gauges(index, [0.99, 1.01], count)
    facts, modelled = index.info(), index._coordinator.seconds_each(Question("contains"))
    del index
    np.save(folder / "x.npy", x)
    query = command(folder, f"contains p.zarr x.npy -o r.zarr --overwrite {LIMITED}")
    results = zarr.open_group(folder / "r.zarr", mode="r")
    np.testing.assert_array_equal(results["inside"][:], inside)
    query["job_seconds"] = results.attrs["distmem"]["summary"]["seconds"]
    sizes = {name: facts[name] for name in ("n_shards", "memory_bytes", "disk_bytes")}
    return {"shape": [n, d], "points": count, "build": build, "query": query, "modelled": modelled} | sizes


def long_batches(folder: Path) -> Result:
    command(folder, "generate cross -d 6 -o p.npz")
    command(folder, "build p.npz p.zarr")
    result = {}
    for count in (10**7, 10**8):
        x = np.lib.format.open_memmap(folder / "x.npy", "w+", np.float32, (count, 6))
        rng, blocks = np.random.default_rng(0), [slice(k, k + 10**6) for k in range(0, count, 10**6)]
        for block in blocks:
            x[block] = rng.uniform(-0.33, 0.33, (10**6, 6))
        x.flush()
        result[count] = command(folder, f"contains p.zarr x.npy -o r.zarr --overwrite {LIMITED}")
        inside = zarr.open_array(folder / "r.zarr/inside", mode="r")[:]
        for block in blocks:
            np.testing.assert_array_equal(inside[block], np.abs(x[block].astype(float)).sum(axis=1) <= 1 + 3e-12)
    return result


def two_workers(folder: Path) -> Result:
    index = distmem.build(workloads.paper(1_000_000, 100), folder / "p.zarr")
    x = np.tile(workloads.at_gauges(index, [0.99, 1.01], 10_000)[0], (18, 1))
    del index
    np.save(folder / "x.npy", x)
    job = "contains p.zarr x.npy -o r.zarr --overwrite --threads 1 --workers"
    return {f"{workers}": command(folder, f"{job} {workers}")["seconds"] for workers in (1, 2)} | {"points": len(x)}


def centres(folder: Path) -> Result:
    """Whole builds, with the origin far outside."""
    result = {}
    for name, make, n, d in (
        ("auto", workloads.paper, 100_000, 1000),
        ("auto", workloads.skewed, 100_000, 1000),
        ("chebyshev", workloads.paper, 1_000_000, 100),
        ("chebyshev", workloads.paper, 100_000, 250),
    ):
        (A, b), shift = make(n, d), np.random.default_rng(0).standard_normal(d)
        index, seconds = timed(distmem.build, (A, b + A @ shift), folder / "p.zarr", center=name, overwrite=True)
        gauge = float((A @ (index.center - shift) / b).max())
        result[f"{name}, {make.__name__} {n:,} x {d}"] = {"seconds": seconds, "gauge": gauge}
    return result


CASES: dict[str, Callable[[Path], Result]] = {
    "wide": lambda folder: limited(folder, 1_000_000, 1000, 8000),
    "short": lambda folder: limited(folder, 1_000_000, 40, 40_000),
    "tall": lambda folder: limited(folder, 10_000_000, 40, 40_000),
    "batches": long_batches,
    "workers": two_workers,
    "centres": centres,
}


if __name__ == "__main__":
    pprint(run_cases(CASES, __doc__, RESULTS / "scale.json"))
