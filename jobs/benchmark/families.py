"""Families of hourly domains. Run: python -m jobs.benchmark.families [CASE ...]

`year` needs 35 GB of free space in the temporary folder. CORE_DOMAIN names an hour of JAO's data, for `shadow`,
which needs pypoman.
"""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
from scipy.cluster.vq import kmeans2
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

import distmem
from distmem import ReadOptions
from jobs.benchmark import solver_peers, workloads
from jobs.benchmark.commands import LIMITED, command
from jobs.benchmark.racing import Result, medians
from jobs.cores import confined, on_processes, on_threads
from jobs.measure import RESULTS, THREADS, run_cases, timed

Array = np.ndarray
HUBS = [f"hub{k}" for k in range(13)]


def hours(count: int, n_rows: int = 12_000) -> Iterator[tuple[Array, Array]]:
    """Some of the 118-bus grid's limits, in 14 zones. Each hour has its own shift keys and ratings."""
    (A, b), rng = workloads.grid(118, "buses"), np.random.default_rng(0)
    picks = rng.choice(len(b) // 2, n_rows // 2, replace=False)
    A, b = np.pad(A[picks], [(0, 0), (1, 0)]), b[picks]
    zones, lines = np.eye(14)[kmeans2(A.T, 14, minit="++", seed=0)[1]], np.unique(b, return_inverse=True)[1]
    for _ in range(count):
        keys = zones * rng.uniform(0.5, 1.5, (118, 1))
        rows, ratings = A @ (keys / keys.sum(axis=0)), b * rng.uniform(0.8, 1.2, (2, lines.max() + 1))[:, lines]
        yield np.vstack([rows[:, 1:] - rows[:, :1], rows[:, :1] - rows[:, 1:]]), ratings.ravel()


def _family(members: list[tuple[Array, Array]], store: Path | None = None) -> distmem.Family:
    keys = np.repeat(np.arange(len(members)), [len(b) for _, b in members])
    return distmem.build_family(tuple(map(np.concatenate, zip(*members, strict=True))), store, keys=keys)


def _by_qhull(hours: list[Array]) -> list[list[float]]:
    """For each hour's `[A, b]`: the number of needed rows, the volume, and the box."""
    answers = []
    for rows in hours:
        A, b = rows[:, :-1], rows[:, -1]
        d = A.shape[1]
        ball = linprog(-np.eye(d + 1)[d], np.column_stack([A, np.linalg.norm(A, axis=1)]), b, bounds=(None, None))
        found = HalfspaceIntersection(np.column_stack([A, -b]), ball.x[:d])
        x = found.intersections
        answers.append([len(found.dual_vertices), ConvexHull(x).volume, *x.min(axis=0), *x.max(axis=0)])
    return answers


def _hours_of(path: Path) -> list[Array]:
    table = pd.read_csv(path)
    rows = np.column_stack([table[["BE", "DE", "FR"]].sub(table.NL, axis=0), table.ram])
    return [rows[at] for at in table.groupby("hour").indices.values()]


def small(folder: Path) -> Result:
    """500 hours of four zones, from a CSV file. The peer finds a centre by `linprog`, and the rest by qhull."""
    rng, path = np.random.default_rng(0), folder / "hours.csv"
    table = pd.DataFrame(rng.normal(0, 0.2, (15_000, 4)), columns=["BE", "DE", "FR", "NL"])
    table.assign(hour=np.arange(15_000) // 30, ram=rng.uniform(300, 1000, 15_000)).to_csv(path, index=False)
    read = ReadOptions(rhs="ram", slack="NL")

    def ours() -> tuple[distmem.Family, Array]:
        reduced = distmem.build_family(path, folder / "f.zarr", by="hour", read=read, overwrite=True).reduce()
        return reduced, np.column_stack([reduced.volume().value, *reduced.bounding_box()])

    expected, solving = on_processes(_by_qhull, _hours_of(path), rounds=5)
    reduced, found = ours()
    np.testing.assert_array_equal([reduced[key].n_facets for key in reduced], expected[:, 0])
    np.testing.assert_allclose(found, expected[:, 1:], rtol=1e-9)
    seconds = medians({"distmem": ours, "reading": partial(_hours_of, path)})
    return {"distmem": seconds["distmem"], "qhull": seconds["reading"] + solving}


def _needed_by_clarkson(members: list[tuple[Array, Array]]) -> list[Array]:
    return [np.isin(np.arange(len(b)), solver_peers.clarkson_rows(A, b)) for A, b in members]


def reduce(folder: Path) -> Result:
    """Seconds for an hour. The peer takes two hours on each core."""
    members = list(hours(128))
    family = _family(members, folder / "f.zarr")
    expected, seconds = on_processes(_needed_by_clarkson, members[: 2 * THREADS])
    kept = family.reduce()
    for key, ((A, b), is_needed) in enumerate(zip(members, expected, strict=False)):
        # The peer drops a row that cuts off less than its tolerance, so it may keep a few less.
        assert 0 <= kept[key].n_facets - is_needed.sum() < 0.05 * is_needed.sum()
        rays = np.random.default_rng(0).standard_normal((2000, A.shape[1]))
        gauges = (rays @ A[is_needed].T / b[is_needed]).max(axis=1)
        np.testing.assert_allclose(kept[key].shoot(0 * rays, rays).t * gauges, 1, rtol=1e-6)
    return {
        "distmem": medians({"": family.reduce}, 3)[""] / len(members),
        "clarkson": seconds / len(expected),
        "kept": kept.n_facets / len(members),
    }


def year(folder: Path) -> Result:
    """Whole commands on two workers. Then ten million schedules on the reduced year, on two threads."""
    schema = pyarrow.schema([("hour", pyarrow.int32()), *((name, pyarrow.float64()) for name in [*HUBS, "ram"])])
    with pyarrow.parquet.ParquetWriter(folder / "year.parquet", schema, use_dictionary=False) as file:
        for hour, (A, b) in enumerate(hours(8760)):
            file.write_table(pyarrow.table([np.full(len(b), hour, np.int32), *A.T, b], schema=schema))
    rng = np.random.default_rng(1)
    pd.DataFrame(rng.normal(0, 80, (8760, 13)), columns=HUBS).to_csv(folder / "x.csv", index_label="hour")
    steps = {
        "build": "build year.parquet year.zarr --by hour --rhs ram",
        "reduce": "reduce year.zarr --store small.zarr",
        "box": "box small.zarr -o box.csv",
        "contains": "contains year.zarr x.csv -o inside.csv",
    }
    result = {name: command(folder, f"{line} {LIMITED}") for name, line in steps.items()}
    reduced = distmem.open_family(folder / "small.zarr")
    np.testing.assert_array_equal(
        pd.read_csv(folder / "inside.csv").inside, reduced.contains(pd.read_csv(folder / "x.csv"))
    )
    return result | {"schedules": _schedules(reduced)}


def _schedules(family: distmem.Family, count: int = 10**7) -> Result:
    """pandas groups the schedules, and NumPy tests each group. The threads share both."""
    rows, rng = {}, np.random.default_rng(2)
    for key in family:
        own = family[key].constraints()
        rows[key] = own.A, own.b[:, None]
    x, keys = rng.normal(0, 80, (count, 13)), rng.choice(family.keys, count)

    def grouped() -> Array:
        inside = np.empty(count, bool)

        def groups_in(places: range) -> dict[Any, Array]:
            some = keys[places.start : places.stop]
            return {key: at + places.start for key, at in pd.Series(some).groupby(some).indices.items()}

        def test(members: list[Any]) -> None:
            for key in members:
                A, b = rows[key]
                at = np.concatenate([groups[key] for groups in shares if key in groups])
                inside[at] = (b >= A @ x.take(at, axis=0).T).all(axis=0)

        shares = on_threads(
            groups_in, [range(count * k // THREADS, count * (k + 1) // THREADS) for k in range(THREADS)]
        )
        asked = list(set().union(*shares))
        on_threads(test, [asked[k::THREADS] for k in range(THREADS)])
        return inside

    inside = family.contains(x, keys)
    np.testing.assert_array_equal(inside, grouped())
    return medians({"distmem": partial(family.contains, x, keys), "pandas": grouped}) | {"inside": inside.mean()}


def _pypoman(A: Array, b: Array, equalities: Array, axes: Array) -> tuple[Array, float]:
    import pypoman

    project = partial(
        pypoman.project_polytope, (axes, np.zeros(2)), (A, b), (equalities, np.zeros(2)), "bretl", max_radius=1e6
    )
    return np.array(project()), min(timed(project)[1] for _ in range(3))


def shadow(folder: Path) -> Result:
    table = pd.read_csv(os.environ["CORE_DOMAIN"])
    A = table.loc[:, "ALBE":]
    index = distmem.build((A, table.ram), read=ReadOptions(sum_zero=True), add="ALBE + ALDE = 0")
    equalities, axes = (
        np.array([np.ones(14), A.columns.isin(["ALBE", "ALDE"])]),
        1.0 * (A.columns.to_numpy() == [["FR"], ["DE"]]),
    )
    ((corners, seconds),), _ = confined(_pypoman, (A.to_numpy(), table.ram.to_numpy(), equalities, axes))
    np.testing.assert_allclose(ConvexHull(index.shadow(["FR", "DE"])).volume, ConvexHull(corners).volume, rtol=1e-4)
    return medians({"distmem": partial(index.shadow, ["FR", "DE"])}) | {"pypoman": seconds}


if __name__ == "__main__":
    run_cases({each.__name__: each for each in (small, reduce, year, shadow)}, __doc__, RESULTS / "families.json")
