"""Hulls of points. Run: python -m jobs.benchmark.hulls [CASE ...]

The points are standard normal. `many` needs 9 GB of free space in the temporary folder.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog, nnls

import distmem
from jobs.benchmark.commands import LIMITED, command
from jobs.benchmark.racing import Result, medians
from jobs.cores import on_processes
from jobs.measure import RESULTS, run_cases

Array = np.ndarray
_NO_PRESOLVE = {"presolve": False}  # it finds nothing here, and takes most of the time


def working_set(points: Array, x: Array) -> float:
    """The distance, by SciPy's NNLS on a few points. Each round adds the 2d that reach furthest towards x."""
    held, y, count = np.empty(0, int), points[0], min(2 * len(x), len(points) - 1)
    while (distance := np.linalg.norm(x - y)) > 1e-10 and (
        beyond := points @ (x - y) - y @ (x - y)
    ).max() > 1e-10 * distance:
        held = np.union1d(held, np.argpartition(-beyond, count)[:count])
        shares = nnls(np.vstack([(points[held] - x).T, np.ones(len(held))]), np.eye(len(x) + 1)[-1], maxiter=10**6)[0]
        y, held = shares @ points[held] / shares.sum(), held[shares > 0]
    return float(distance)


def _cloud(n: int, d: int) -> Array:
    return np.random.default_rng(0).standard_normal((n, d))


def _cloud_alone(n: int, d: int) -> tuple[Array]:
    return (_cloud(n, d),)


def _distances(points: Array, X: Array) -> list[float]:
    return [working_set(points, x) for x in X]


def _as_columns(n: int, d: int) -> tuple[Any, Array]:
    """The equalities of a mix, and the points' default heights."""
    points = _cloud(n, d)
    return sparse.csc_array(np.vstack([points.T, np.ones(n)])), (points**2).sum(axis=1)


def _linprog(rows: Any, heights: Array, X: Array) -> list[bool]:
    return [linprog(0 * heights, A_eq=rows, b_eq=np.append(x, 1), options=_NO_PRESOLVE).success for x in X]


def _lowest(rows: Any, heights: Array, X: Array) -> list[float]:
    return [linprog(heights, A_eq=rows, b_eq=np.append(x, 1), options=_NO_PRESOLVE).fun for x in X]


def _rate(peer: Callable[..., Any], set_up: Callable[..., Any], n: int, X: Array) -> tuple[Array, float]:
    """The answers, and queries a second."""
    answers, seconds = on_processes(peer, X, set_up=partial(set_up, n, X.shape[1]))
    return answers, len(X) / seconds


def mixes(folder: Path, n: int, d: int, counts: tuple[int, int], checked: tuple[int, int]) -> Result:
    """`counts` are ours and `checked` the peer's: of fresh draws, and of points 5% either side of the boundary."""
    index, fresh = distmem.build(distmem.Hull(_cloud(n, d))), np.random.default_rng(1).standard_normal((max(counts), d))
    ways = fresh[: min(counts[1], 256)] - index.center
    ways = np.resize(ways * index.shoot(index.center, ways).t[:, None], (counts[1], d))
    near, result = index.center + ways * np.resize([0.95, 1.05], (counts[1], 1)), {}
    for kind, X, some in (("fresh", fresh[: counts[0]], checked[0]), ("near", near, checked[1])):
        expected, rate = _rate(_distances, _cloud_alone, n, X[:some])
        np.testing.assert_allclose(index.combination(X[:some]).distance, expected, rtol=1e-7, atol=1e-9)
        np.testing.assert_array_equal(index.contains(X[:some]), expected < 1e-9)
        ours = medians({name: partial(getattr(index, name), X) for name in ("combination", "contains")}, 3)
        result[kind] = {name: len(X) / seconds for name, seconds in ours.items()} | {"working_set": rate}
        if n * d < 1e6:
            inside, result[kind]["linprog"] = _rate(_linprog, _as_columns, n, X[:4])
            np.testing.assert_array_equal(inside, expected[:4] < 1e-9)
    return result


def envelope(folder: Path, n: int, d: int, count: int, checked: int) -> Result:
    """Queries a second, for fresh draws that are drawn in until they are inside."""
    index = distmem.build(distmem.Hull(_cloud(n, d)))
    X = np.random.default_rng(1).standard_normal((2 * count, d)) * 0.7
    X = X[index.contains(X)][:count]
    expected, rate = _rate(_lowest, _as_columns, n, X[:checked])
    values = index.envelope(X).value
    np.testing.assert_allclose(values[:checked], expected, rtol=1e-7)
    assert np.isfinite(values).all()
    return {"distmem": len(X) / medians({"distmem": partial(index.envelope, X)}, 3)["distmem"], "linprog": rate}


def leave_one_out(folder: Path) -> Result:
    """Points a second, beside `combination` on as many fresh draws."""
    points = _cloud(20_000, 20)
    index = distmem.build(distmem.Hull(points))
    expected = [working_set(np.delete(points, k, axis=0), points[k]) for k in range(50)]
    np.testing.assert_allclose(index.leave_one_out().distance[:50], expected, rtol=1e-7, atol=1e-9)
    fresh = np.random.default_rng(1).standard_normal(points.shape)
    seconds = medians({"leave_one_out": index.leave_one_out, "combination": partial(index.combination, fresh)}, 3)
    return {name: len(points) / each for name, each in seconds.items()}


def reduce(folder: Path) -> Result:
    index = distmem.build(distmem.Hull(points := _cloud(100_000, 8)))
    kept, picks = index.reduce().rows, np.random.default_rng(0).choice(100_000, 200)
    for k in np.append(picks, kept[::25]):
        assert (working_set(np.delete(points, k, axis=0), points[k]) > 1e-9) == (k in kept)
    return medians({"distmem": index.reduce}, 3) | {"kept": len(kept)}


def many(folder: Path) -> Result:
    """Whole commands on two workers, for 512 fresh draws. Only the smallest cloud fits in their memory."""
    np.save(folder / "x.npy", x := np.random.default_rng(1).standard_normal((512, 50)))
    result = {}
    for n in (1_000_000, 5_000_000, 10_000_000):
        points = np.lib.format.open_memmap(folder / "p.npy", "w+", shape=(n, 50))
        for start in range(0, n, 10**6):
            points[start : start + 10**6] = np.random.default_rng([2, start]).standard_normal((10**6, 50))
        points.flush()
        result[n] = {
            name: command(folder, f"{line} --overwrite {LIMITED}")
            for name, line in (
                ("build", "build p.npy hull.zarr --hull"),
                ("contains", "contains hull.zarr x.npy -o inside.csv"),
                ("combination", "combination hull.zarr x.npy -o mix.csv"),
            )
        }
        found = pd.read_csv(folder / "mix.csv").groupby("point").distance.first()
        np.testing.assert_allclose(found[:2], [working_set(points, each) for each in x[:2]], rtol=1e-8)
        np.testing.assert_array_equal(pd.read_csv(folder / "inside.csv").inside, found == 0)
    return result


CASES = {
    "20": partial(mixes, n=20_000, d=20, counts=(8192, 8192), checked=(256, 256)),
    "50": partial(mixes, n=200_000, d=50, counts=(2048, 1024), checked=(64, 32)),
    "100": partial(mixes, n=1_000_000, d=100, counts=(512, 256), checked=(8, 4)),
    "784": partial(mixes, n=60_000, d=784, counts=(256, 8), checked=(8, 2)),
    "envelope-10": partial(envelope, n=20_000, d=10, count=4096, checked=16),
    "envelope-20": partial(envelope, n=100_000, d=20, count=1024, checked=4),
    "leave-one-out": leave_one_out,
    "reduce": reduce,
    "many": many,
}

if __name__ == "__main__":
    run_cases(CASES, __doc__, RESULTS / "hulls.json", further=["many"])
