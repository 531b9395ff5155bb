"""What `table` adds to a bare call. Run: python -m jobs.benchmark.tables"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import distmem
from jobs.benchmark.racing import Result, medians
from jobs.measure import RESULTS, run_cases


def named(folder: Path, n: int, d: int) -> Result:
    """A million points with an index of times, about half of them outside, on a store of n named rows."""
    rng = np.random.default_rng(0)
    columns = [f"zone {k}" for k in range(d)]
    rows = pd.DataFrame(rng.standard_normal((n, d)), columns=columns)
    rows = rows.assign(limit=np.linalg.norm(rows, axis=1), name=[f"line {k} without line {k // 7}" for k in range(n)])
    index = distmem.build(rows, folder / "p.zarr", read=distmem.ReadOptions(rhs="limit", id_column="name"))
    X = rng.standard_normal((10**6, d))
    X /= np.median(1 - index.margin(X[:1000])[0])
    points = pd.DataFrame(X, columns=columns, index=pd.date_range("2026", periods=len(X), freq="min"))

    result = {}
    for query, facets in (("contains", index.separate(points)), ("margin", index.margin(points)[1])):
        table = index.table(query, points)
        np.testing.assert_array_equal(table.facet >= 0, facets >= 0)
        np.testing.assert_array_equal(table.constraint.dropna(), rows.name[table.facet[table.facet >= 0]])
        calls = {"bare": partial(getattr(index, query), points), "table": partial(index.table, query, points)}
        result[query] = medians(calls)
    return result


CASES = {"200": partial(named, n=200, d=14), "20000": partial(named, n=20_000, d=14)}

if __name__ == "__main__":
    run_cases(CASES, __doc__, RESULTS / "tables.json")
