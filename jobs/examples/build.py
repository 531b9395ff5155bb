"""Build an index from a polytope in Zarr, which the workers read for themselves.

Runs on the cluster at DASK_SCHEDULER_ADDRESS, else on a local one. The workers must see the current folder.
"""

import os
from pathlib import Path

import dask.array as da
from distributed import Client

import distmem

N_FACETS, N_DIMS = 20_000, 8
# Absolute, since a worker's current folder is its own.
POLYTOPE, INDEX = Path("example-polytope.zarr").resolve(), Path("example-index.zarr").resolve()


def connect() -> Client:
    if address := os.environ.get("DASK_SCHEDULER_ADDRESS"):
        return Client(address)
    # Whoever reaches a Dask port can run code, so all are on loopback.
    anywhere = "127.0.0.1:0"
    return Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=anywhere,
        worker_dashboard_address=anywhere,
    )


def build() -> distmem.Index:
    """Planes that touch the unit ball, indexed on the current client."""
    A = da.random.default_rng(0).standard_normal((N_FACETS, N_DIMS), chunks=(10_000, -1))
    A.to_zarr(POLYTOPE / "A", overwrite=True)
    da.linalg.norm(A, axis=1).to_zarr(POLYTOPE / "b", overwrite=True)
    return distmem.build((da.from_zarr(POLYTOPE / "A"), da.from_zarr(POLYTOPE / "b")), INDEX, overwrite=True)


if __name__ == "__main__":
    with connect():
        index = build()
        index.verify()
        print(index)
