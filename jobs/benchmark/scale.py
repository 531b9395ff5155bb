"""Memory, scaling and the slow set-up steps. Run: python -m jobs.benchmark.scale [CASE ...]

It needs 45 GB of free space in the temporary folder.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from pprint import pprint

import numpy as np
import zarr
from scipy.optimize import nnls

import distmem
from distmem.formats.polytopes import generators
from distmem.queries.contains import Contains
from jobs.benchmark import resuming, scheduler, workloads
from jobs.benchmark.commands import LIMITED, command
from jobs.benchmark.racing import Result
from jobs.measure import RESULTS, run_cases, timed


def limited(folder: Path, n: int, d: int, count: int) -> Result:
    """Build from a file and answer hard points, on two workers of 3 GB."""
    command(folder, f"generate random -d {d} -n {n} -o p.npz")
    build = command(folder, f"build p.npz p.zarr --overwrite {LIMITED}")
    (folder / "p.npz").unlink()
    index = distmem.open(folder / "p.zarr")
    x, inside = workloads.at_gauges(index, [0.99, 1.01], count)
    facts, modelled = index.info(), index._opened.coordinator.cost(Contains()).seconds
    del index
    np.save(folder / "x.npy", x)
    query = command(folder, f"contains p.zarr x.npy -o r.zarr --overwrite {LIMITED}")
    results = zarr.open_group(folder / "r.zarr", mode="r")
    np.testing.assert_array_equal(results["inside"][:], inside)
    query["job_seconds"] = results.attrs["distmem"]["summary"]["seconds"]
    sizes = {name: facts[name] for name in ("n_shards", "memory_bytes", "disk_bytes")}
    return {"shape": [n, d], "points": count, "build": build, "query": query, "modelled": modelled} | sizes


def _streamed_gauges(n: int, x: np.ndarray) -> np.ndarray:
    """By NumPy, on rows that are made afresh."""
    gauges = np.full(len(x), -np.inf)
    for first in range(0, n, 1 << 18):
        A, b = generators.rows("random", x.shape[1], first, min(first + (1 << 18), n))
        for some in np.array_split(A / b[:, None], 128):
            np.maximum(gauges, (some @ x.T).max(axis=0, initial=-np.inf), out=gauges)
    return gauges


def _check_optima(store: Path, directions: np.ndarray, x: np.ndarray) -> None:
    """A feasible point is optimal if the direction is a nonnegative sum of rows that are tight there."""
    root = zarr.open_group(store, mode="r")
    rows = root[root.attrs["distmem"]["build"]]["rows"]
    for c, point, tight in zip(directions, x, distmem.open(store).maximize(directions).facets, strict=True):
        A, b = (rows[name].oindex[tight[tight >= 0]] for name in "Ab")
        np.testing.assert_allclose(A @ point, b, rtol=1e-9)
        assert nnls(A.T, c)[1] < 1e-9


def many_rows(n: int, folder: Path) -> Result:
    """On two workers of 6 GB. Rays from the origin give the hard points."""
    d, count, checked, options = 20, 2048, 64, "--workers 2 --threads 1 --memory-limit 6GB"
    command(folder, f"generate random -d {d} -n {n} -o p.npz")
    result = {"shape": [n, d], "build": command(folder, f"build p.npz p.zarr {options}")}
    (folder / "p.npz").unlink()

    def ask(kind: str, *queries: np.ndarray) -> zarr.Group:
        for k, each in enumerate(queries):
            np.save(folder / f"{k}.npy", each)
        files = " ".join(f"{k}.npy" for k in range(len(queries)))
        result[kind] = command(folder, f"{kind} p.zarr {files} -o {kind}.zarr {options}")
        return zarr.open_group(folder / f"{kind}.zarr", mode="r")

    v, gauges = np.random.default_rng(0).standard_normal((count, d)), np.resize([0.99, 1.01], count)
    hits = v * ask("shoot", np.zeros((1, d)), v)["t"][:][:, None]
    np.testing.assert_array_equal(ask("contains", hits * gauges[:, None])["inside"][:], gauges < 1)
    optima = ask("maximize", v[:checked])
    x = np.column_stack([optima[f"x{j}"][:] for j in range(d)])
    np.testing.assert_allclose(optima["value"][:], (x * v[:checked]).sum(axis=1), rtol=1e-9)
    np.testing.assert_allclose(_streamed_gauges(n, np.vstack([hits[:checked], x])), 1, rtol=1e-9)
    _check_optima(folder / "p.zarr", v[:8], x[:8])
    facts = distmem.open(folder / "p.zarr").info()
    return result | {name: facts[name] for name in ("n_shards", "memory_bytes", "disk_bytes")}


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
    "1e7": partial(many_rows, 10**7),
    "1e8": partial(many_rows, 10**8),
    "killed": partial(resuming.killed_build, "p.npz", 10_000_000),
    "killed-csv": partial(resuming.killed_build, "p.csv", 3_000_000),
    "scheduler": scheduler.costs,
    "batches": long_batches,
    "workers": two_workers,
    "centres": centres,
}


if __name__ == "__main__":
    pprint(run_cases(CASES, __doc__, RESULTS / "scale.json", further=set(CASES) - {"1e7", "1e8"}))
