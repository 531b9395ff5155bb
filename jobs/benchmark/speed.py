"""distmem and its peers, side by side on two threads. Run: python -m jobs.benchmark.speed [CASE ...]"""

import os
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import numpy as np

import distmem
from distmem.jit.instruction_sets import choice
from jobs import peers
from jobs.benchmark import real_rows, workloads
from jobs.benchmark.racing import HARD, Entrant, Result, medians, numpy_peer, race
from jobs.benchmark.report import AWKWARD, RANDOM, REAL, speed_table
from jobs.measure import RESULTS, run_cases, timed

N = 1_000_000
MANY = (N, 40, 20_000, 2048), (N, 100, 10_000, 1024), (N // 10, 1000, 8192, 1024)  # the last are the peer's queries
FEW = {"tiny": (20, 3, N), "small": (200, 24, N), "square": (2000, 1000, 10_000)}  # rows, dimensions and queries


def on_kernel(name: str, index: distmem.Index, x: np.ndarray) -> np.ndarray:
    with mock.patch.dict(os.environ, DISTMEM_KERNEL=name):
        return index.contains(x)


def membership(make: Callable[[], Any], count: int, n_peer: int, store: Path, every_peer: bool = False) -> Result:
    A, b = make()
    index, build_seconds = timed(distmem.build, (A, b), store)
    x, inside = workloads.at_gauges(index, HARD, count)
    shape, U = A.shape, np.divide(A, b[:, None], out=A)
    entrants = {"distmem": Entrant(index.contains, count), "numpy64": numpy_peer(peers.blocked, U, n_peer, x)}
    for name in [choice.NAMES[path] for path in choice.available()[:-1]] if every_peer else []:
        entrants[name] = Entrant(partial(on_kernel, name, index), max(n_peer, count // 4))
    result = race(entrants, inside, x)
    if every_peer:
        U = U.astype(np.float32)
        entrants = {"distmem": Entrant(index.contains, count), "faiss_flat": Entrant(peers.faiss_flat(U), n_peer)}
        entrants |= {
            "numpy32": numpy_peer(peers.blocked, U, n_peer, x),
            "dropping32": numpy_peer(peers.dropping, U, 2 * n_peer, x),
        }
        result["float32"] = race(entrants, inside, x)
    return result | {"shape": shape, "build_seconds": build_seconds}


def _ray_entrants(n: int, d: int, count: int, n_peer: int, store: Path) -> tuple[dict[str, Entrant], Any, Any]:
    """With their origins and directions."""
    A, b = workloads.paper(n, d)
    index, U, rng = distmem.build((A, b), store), A / b[:, None], np.random.default_rng(4)
    x = workloads.at_gauges(index, list(np.linspace(0.5, 0.99, 50)), count)[0]
    v = rng.standard_normal(x.shape)
    entrants = {
        "distmem": Entrant(lambda x, v: index.shoot(x, v).t, len(x)),
        "numpy64": numpy_peer(peers.ratio_test, U, n_peer, x, v),
    }
    return entrants, x, v


def rays(n: int, d: int, count: int, n_peer: int, store: Path) -> Result:
    entrants, x, v = _ray_entrants(n, d, count, n_peer, store)
    return race(entrants, entrants["distmem"].answer(x, v), x, v)


def rays_from_zero(n: int, d: int, count: int, n_peer: int, store: Path) -> Result:
    A, b = workloads.paper(n, d)
    index = distmem.build((A, b), store)
    v = np.random.default_rng(4).standard_normal((count, d))
    ours = Entrant(lambda v: index.shoot(np.zeros(d), v).t, count)
    return race({"distmem": ours, "numpy64": numpy_peer(peers.from_zero, A / b[:, None], n_peer, v)}, ours.answer(v), v)


def margins(n: int, d: int, count: int, n_peer: int, store: Path) -> Result:
    A, b = workloads.paper(n, d)
    index, planes = distmem.build((A, b), store), np.column_stack([-A, b]) / np.linalg.norm(A, axis=1, keepdims=True)
    x = workloads.at_gauges(index, HARD, count)[0]
    entrants = {
        "distmem": Entrant(lambda x: index.margin(x)[0], len(x)),
        "numpy64": numpy_peer(peers.least_distance, planes, n_peer, x),
    }
    return race(entrants, index.margin(x)[0], x)


def far_points(store: Path) -> Result:
    """The paper's protocol: hit-and-run points, and the same points moved out to twice the boundary."""
    A, b = workloads.paper(N, 100)
    index = distmem.build((A, b), store)
    inner = workloads.hit_and_run(index, 5000, burn_in=20, thin=1, chains=256)
    x = np.stack([inner, 2 * inner * index.shoot(np.zeros(100), inner).t[:, None]], axis=1).reshape(-1, 100)
    entrants = {
        "distmem": Entrant(index.contains, len(x)),
        "dropping64": numpy_peer(peers.dropping, A / b[:, None], 2048, x),
    }
    return race(entrants, np.resize([True, False], len(x)), x)


def builds(store: Path) -> Result:
    A, b = workloads.paper(N, 100)
    U = (A / b[:, None]).astype(np.float32)
    calls = {
        "distmem": partial(distmem.build, (A, b), store, overwrite=True),
        "in_memory": partial(distmem.build, (A, b)),
        "faiss": partial(peers.faiss_fill, U),
    }
    seconds: Result = {name: [] for name in calls}
    for name, call in 3 * list(calls.items()):
        os.sync()  # so that none waits for the writing of another's store
        seconds[name].append(timed(call)[1])
    return seconds


def approximate(store: Path) -> Result:
    """Half the points are 10% inside, and half 10% outside. Recall is the share of those found."""
    A, b = workloads.paper(N, 100)
    index, faiss = distmem.build((A, b), store), peers.faiss_fill((A / b[:, None]).astype(np.float32))
    x, inside = workloads.at_gauges(index, [0.9, 1.1], 50_000)
    calibration, calibration_seconds = timed(index.calibration)

    def measure(answer: Callable[..., Any], points: Any = slice(None)) -> Result:
        answers, seconds = timed(answer, x[points])
        assert answers[inside[points]].all()
        return {"recall": float(1 - answers[~inside[points]].mean()), "rate": len(answers) / seconds}

    ours, trial = partial(index.contains, mode="lsh"), np.flatnonzero(~inside)[:4000]
    recall, candidates = measure(ours, trial)["recall"], {}
    for k_factor in (4, 8, 16, 32, 64):  # for each, the fewest lists that reach the same recall
        low, high = 0, 256
        while high - low > 1:
            middle = (low + high) // 2
            enough = measure(partial(peers.faiss_scan, faiss, middle, k_factor), trial)["recall"] >= recall
            low, high = (low, middle) if enough else (middle, high)
        if high < 256:
            candidates[high, k_factor] = measure(partial(peers.faiss_scan, faiss, high, k_factor), slice(20_000))[
                "rate"
            ]
    n_probes, k_factor = max(candidates, key=candidates.__getitem__)
    theirs = partial(peers.faiss_scan, faiss, n_probes, k_factor)
    runs = [{"distmem": measure(ours), "faiss": measure(theirs)} for _ in range(5)]
    result = {name: runs[0][name] | {"rate": statistics.median(run[name]["rate"] for run in runs)} for name in runs[0]}
    curves = {
        "distmem": [measure(partial(ours, probes=probes)) for probes in (4, 8, 16, 32, 48, 64, 96, 160)],
        "faiss": [measure(partial(peers.faiss_scan, faiss, probes, k_factor)) for probes in (4, 8, 16, 32, 64, 128)],
    }
    settings = {
        "probes": calibration.probes,
        "share_of_rows": calibration.share_of_rows,
        "nprobe": n_probes,
        "k_factor": k_factor,
    }
    exact = measure(index.contains, slice(20_000))
    return result | {
        "runs": runs,
        "curves": curves,
        "exact": exact,
        "settings": settings,
        "calibration_seconds": calibration_seconds,
    }


def _each_call(calls: dict[str, Callable[..., Any]], arguments: np.ndarray) -> dict[str, float]:
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(7):
        answers = []
        for name, call in calls.items():
            found, taken = timed(list, map(call, arguments))
            answers.append(found)
            seconds[name].append(taken / len(arguments))
        np.testing.assert_array_equal(*answers)
    return {name: statistics.median(each) for name, each in seconds.items()}


def few_points(store: Path) -> Result:
    """Seconds for one call, on a warm index, against the two lines that users write."""
    result = {}
    for n, d in ((200, 24), (10_000, 40), (N, 100)):
        A, b = workloads.paper(n, d)
        index = distmem.build((A, b), store, overwrite=True)
        x = workloads.at_gauges(index, HARD, 10_000)[0]
        calls = {"distmem": index.contains, "numpy64": lambda x, A=A, b=b: (b[:, None] >= A @ x.T).all(axis=0)}
        for_one = calls | {"numpy64": lambda x, A=A, b=b: (b >= A @ x).all()}
        result[f"{n:,} x {d}"] = {1: _each_call(for_one, x[: max(10, int(1e8 / n / d) // 20)])} | {
            size: _each_call(calls, x.reshape(-1, size, d)[: max(1, 10**7 // (size * n))])
            for size in (10, 100, 1000, 10_000)
            if size * n <= 1e8
        }
    return result


def kernel(store: Path) -> Result:
    """One thread's int8 operations per second on points that need every row, and the CPU's peak."""
    from jobs.benchmark.peak import LANES, peak_rate

    result: Result = {}
    if choice.NAMES[choice.chosen()] not in LANES:
        return result
    for n, d in ((500_000, 40), (250_000, 100), (30_000, 1000)):
        index = distmem.build(workloads.paper(n, d), store, overwrite=True)
        x = workloads.at_gauges(index, [0.99], 4000)[0]
        with dask.config.set(num_workers=1):
            runs = [(2 * n * d * len(x) / timed(index.contains, x)[1], peak_rate()) for _ in range(5)]
        result[d] = dict(zip(("rate", "peak"), map(statistics.median, zip(*runs, strict=True)), strict=True))
    return result


def ceiling(store: Path) -> Result:
    """Seconds for a ray: by `shoot`, by NumPy, and at the CPU's peak for two scans, the origin's and the ray's."""
    from jobs.benchmark.peak import LANES, at_peak

    if choice.NAMES[choice.chosen()] not in LANES:
        return {}
    entrants, x, v = _ray_entrants(N, 100, 6000, 1024, store)
    entrants["peak"] = Entrant(lambda x, _: at_peak(2 * 2 * N * x.size), len(x))
    seconds = medians({name: partial(answer, x[:count], v[:count]) for name, (answer, count, _) in entrants.items()})
    return {name: seconds[name] / entrant.count for name, entrant in entrants.items()}


CASES: dict[str, Callable[[Path], Result]] = {
    **real_rows.CASES,
    **{
        f"paper-{d}": partial(membership, partial(workloads.paper, n, d), count, n_peer, every_peer=True)
        for n, d, count, n_peer in MANY
    },
    **{
        f"skewed-{d}": partial(membership, partial(workloads.skewed, n, d), count, n_peer)
        for n, d, count, n_peer in MANY
    },
    "rays": partial(rays, N, 100, 6000, 1024),
    "rays-from-zero": partial(rays_from_zero, N, 100, 8000, 1024),
    "margin": partial(margins, N, 100, 8000, 1024),
    "cross": partial(membership, partial(workloads.cross, 20), 200_000, 2048),
    "hull": partial(membership, partial(workloads.hull, 3350, 6), 200_000, 4096),
    "far": far_points,
    "lsh": approximate,
    "build": builds,
    **{name: partial(membership, partial(workloads.paper, n, d), count, count) for name, (n, d, count) in FEW.items()},
    **{
        f"{name}-{kind}": partial(case, n, d, count, count)
        for name, (n, d, count) in FEW.items()
        for kind, case in (("shoot", rays), ("margin", margins))
    },
    "few": few_points,
    "kernel": kernel,
    "ceiling": ceiling,
}
FURTHER = [
    *(
        "grid-300",
        "grid-500",
        "cross-vertices",
        "cut-vertices",
        "equalities",
        "paper-40",
        "paper-1000",
        "far",
        "kernel",
    ),
    *(name for name in CASES if name.startswith(("skewed", *FEW))),
]


if __name__ == "__main__":
    results = run_cases(CASES, __doc__, RESULTS / "speed.json", FURTHER)
    print(speed_table(results, REAL | RANDOM | AWKWARD))
