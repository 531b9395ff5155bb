"""A ray batch on Dask arrays: no ray and no answer passes through this process.

Runs on the cluster at DASK_SCHEDULER_ADDRESS, else on a local one. The workers must see the current folder.
It uses the index of build.py, and builds that if it is not there.
"""

from pathlib import Path

import dask
import dask.array as da
import numpy as np
from build import INDEX, build, connect

import distmem

N_RAYS = 20_000
RESULTS = Path("example-rays.zarr").resolve()


def main() -> None:
    index = distmem.open(INDEX) if INDEX.exists() else build()
    directions = da.random.default_rng(1).standard_normal((N_RAYS, index.n_dims), chunks=(5_000, -1))
    directions /= da.linalg.norm(directions, axis=1, keepdims=True)  # so that t is a distance
    hits = index.shoot(np.zeros(index.n_dims), directions)

    # Computed together, so that each ray is shot once.
    columns = {"direction": directions, "t": hits.t, "facet": hits.facet, "status": hits.status}
    writes = [column.to_zarr(RESULTS / name, overwrite=True, compute=False) for name, column in columns.items()]
    hit = hits.status == int(distmem.RayStatus.HIT)
    n_hits, nearest, farthest, *_ = dask.compute(hit.sum(), hits.t.min(), hits.t.max(), *writes)
    print(f"{RESULTS.name}: {n_hits:,} of {N_RAYS:,} rays hit, at distances from {nearest:.3f} to {farthest:.3f}")


if __name__ == "__main__":
    with connect():
        main()
