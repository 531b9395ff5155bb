"""Families of hourly domains. Run: python -m jobs.benchmark.families [CASE ...]

`year` needs 35 GB of free space in the temporary folder. CORE_DOMAIN names an hour of JAO's data, for `shadow`,
which needs pypoman.
"""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
from scipy.cluster.vq import kmeans2
from scipy.spatial import ConvexHull, HalfspaceIntersection

import distmem
from distmem import ReadOptions
from jobs.benchmark import solver_peers, workloads
from jobs.benchmark.commands import LIMITED, command
from jobs.benchmark.racing import Result, medians
from jobs.measure import RESULTS, run_cases, timed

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


def small(folder: Path) -> Result:
    """500 hours of four zones, from a CSV file."""
    rng, zones = np.random.default_rng(0), ["BE", "DE", "FR", "NL"]
    table = pd.DataFrame(rng.normal(0, 0.2, (15_000, 4)), columns=zones)
    table = table.assign(hour=np.arange(15_000) // 30, ram=rng.uniform(300, 1000, 15_000))
    table.to_csv(folder / "hours.csv", index=False)
    read = ReadOptions(rhs="ram", slack="NL")

    def ours() -> Array:
        family = distmem.build_family(folder / "hours.csv", folder / "f.zarr", by="hour", read=read, overwrite=True)
        (reduced := family.reduce()).bounding_box()
        return reduced.volume().value

    def qhull() -> list[float]:
        rows = (np.c_[own[zones[:3]].sub(own.NL, axis=0), -own.ram] for _, own in table.groupby("hour"))
        return [ConvexHull(HalfspaceIntersection(each, np.zeros(3)).intersections).volume for each in rows]

    np.testing.assert_allclose(ours(), qhull(), rtol=1e-9)
    return medians({"distmem": ours, "qhull": qhull}, 3)


def reduce(folder: Path) -> Result:
    family = _family(members := list(hours(128)), folder / "f.zarr")
    (expected,), seconds = solver_peers.confined(solver_peers.clarkson, members[0])
    kept = family.reduce()
    assert len(kept[0].rows) == expected
    return {
        "distmem": medians({"": family.reduce}, 3)[""] / len(members),
        "clarkson": seconds,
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
    rows, rng = {}, np.random.default_rng(2)
    for key in family:
        own = (member := family[key])._opened.rows(member.rows).dense()
        rows[key] = own.A.T.copy(), own.b
    x, keys = rng.normal(0, 80, (count, 13)), rng.choice(family.keys, count)

    def grouped() -> Array:
        inside = np.empty(count, bool)
        for key, at in pd.Series(keys).groupby(keys).indices.items():
            inside[at] = (x.take(at, axis=0) @ rows[key][0] <= rows[key][1]).all(axis=1)
        return inside

    np.testing.assert_array_equal(inside := family.contains(x, keys), grouped())
    return medians({"distmem": partial(family.contains, x, keys), "pandas": grouped}, 3) | {"inside": inside.mean()}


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
    ((corners, seconds),), _ = solver_peers.confined(_pypoman, (A.to_numpy(), table.ram.to_numpy(), equalities, axes))
    np.testing.assert_allclose(ConvexHull(index.shadow(["FR", "DE"])).volume, ConvexHull(corners).volume, rtol=1e-4)
    return medians({"distmem": partial(index.shadow, ["FR", "DE"])}) | {"pypoman": seconds}


if __name__ == "__main__":
    run_cases({each.__name__: each for each in (small, reduce, year, shadow)}, __doc__, RESULTS / "families.json")
