"""The paper's experiments, with its LSH settings. Run: python -m jobs.paper.run

Each polytope's result is saved as it comes, and a second run skips what is saved.
"""

import argparse
import itertools
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np

import distmem
from distmem.formats.polytopes import generators
from jobs import peers
from jobs.benchmark.workloads import hit_and_run
from jobs.measure import RESULTS, THREADS, load, save, timed

DIMENSIONS = (40, 100, 500, 1000)
SIZES = (5000, 10_000, 20_000, 50_000, 100_000, 500_000, 1_000_000)
GAUGES = (1.01, 1.05, 1.1, 1.25, 1.5, 2)
POLYTOPES, COUNT, CHAINS, N_NAIVE = 5, 1000, 100, 512


def naive_scan(n: int, d: int, seed: int, x: np.ndarray) -> tuple[np.ndarray, float]:
    """Blocked NumPy float64, on rows that are made afresh, so that they need not all be in memory."""
    inside, seconds = np.ones(len(x), bool), 0.0
    for start in range(0, n, 50_000):
        A, b = generators.rows("random", d, start, min(start + 50_000, n), seed)
        answers, taken = timed(peers.in_batches, partial(peers.blocked, A / b[:, None], 512), 512, THREADS, x)
        inside, seconds = inside & answers, seconds + taken
    return inside, seconds


def experiment(n: int, d: int, seed: int, folder: Path) -> dict[str, Any]:
    distmem.generate("random", folder / "p.npz", dims=d, facets=n, seed=seed)
    origin, rng = np.zeros(d), np.random.default_rng([seed, 1])
    index, preprocessing = timed(
        distmem.build, folder / "p.npz", folder / "p.zarr", center=origin, seed=seed, lsh="paper"
    )
    thin = int(np.clip(1e8 / (n * d), 1, 50))
    inner = hit_and_run(index, COUNT, 10 * thin, thin, CHAINS, seed)
    reach = index.shoot(origin, inner).t
    edge = inner * reach[:, None]
    x, truth = np.stack([inner, 2 * edge], axis=1).reshape(-1, d), np.resize([True, False], 2 * COUNT)

    index.contains(x[:2], mode="lsh")  # the tables load on first use
    answers, lsh_seconds = timed(index.contains, x, mode="lsh")
    exact, exact_seconds = timed(index.contains, x)
    naive, naive_seconds = naive_scan(n, d, seed, x[:N_NAIVE])
    assert answers[truth].all() and (exact == truth).all() and (naive == truth[:N_NAIVE]).all()

    v = rng.standard_normal(inner.shape)
    v /= np.linalg.norm(v, axis=1, keepdims=True)
    hits, ray_seconds = timed(index.shoot, inner, v, mode="lsh", assume_inside=True)
    true_hits, exact_ray_seconds = timed(index.shoot, inner, v, assume_inside=True)
    errors = hits.t - true_hits.t
    assert (errors >= 0).all()
    return {
        "preprocessing": preprocessing,
        "walk_steps": 19 * thin,
        "inner_gauge": float(np.mean(1 / reach)),
        "lsh": lsh_seconds,
        "exact": exact_seconds,
        "naive": naive_seconds * len(x) / N_NAIVE,
        "success": float(np.mean(answers == truth)),
        "caught": [float(1 - index.contains(gauge * edge, mode="lsh").mean()) for gauge in GAUGES],
        "ray_lsh": ray_seconds,
        "ray_exact": exact_ray_seconds,
        "ray_success": float(index.contains((inner + hits.t[:, None] * v) / 1.1).mean()),
        "steps": float(hits.steps.mean()),
        "ray_length": float(true_hits.t.mean()),
        "errors": [float(errors.min()), float(errors.mean()), float(errors.max())],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=DIMENSIONS)
    parser.add_argument("--facets", type=int, nargs="+", default=SIZES)
    parser.add_argument("--polytopes", type=int, default=POLYTOPES, help="for each cell")
    parser.add_argument("--scheduler", help="a Dask cluster's address; its workers must see --scratch")
    parser.add_argument("--scratch", help="where the stores go: 18 GB at most")
    parser.add_argument("-o", "--output", type=Path, default=RESULTS / "paper.json")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(num_workers=THREADS))
        if arguments.scheduler:
            from distributed import Client

            stack.enter_context(Client(arguments.scheduler))
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
            experiment(500, 8, 0, Path(folder))  # so that no cell pays for importing and compiling
        for seed, d, n in itertools.product(range(arguments.polytopes), arguments.dims, arguments.facets):
            if (name := f"{d} {n} {seed}") not in load(arguments.output):
                with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
                    result, seconds = timed(experiment, n, d, seed, Path(folder))
                save(arguments.output, name, result)
                print(
                    f"d = {d}, n = {n:,}, polytope {seed}: success {result['success']:.1%} ({seconds:.0f} s)",
                    flush=True,
                )


if __name__ == "__main__":
    main()
