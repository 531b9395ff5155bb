"""A membership batch from file to file, by the command line. Cut short, it resumes when it is run again.

Runs on the cluster at DASK_SCHEDULER_ADDRESS, else on a local one. The workers must see the current folder.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import zarr

N_FACETS, N_DIMS, N_POINTS = 20_000, 8, 50_000
POLYTOPE, INDEX, POINTS, RESULTS = (
    Path(f"membership-{name}") for name in ("polytope.npz", "index.zarr", "points.npy", "results.zarr")
)


def distmem(*words: object) -> None:
    if code := subprocess.run([sys.executable, "-m", "distmem", *map(str, words)]).returncode:
        sys.exit(code)


def main() -> None:
    cluster = [] if os.environ.get("DASK_SCHEDULER_ADDRESS") else ["--workers", 2]
    # A batch resumes only on the same index and points, so they are made once. The points come last.
    if not POINTS.exists():
        rng = np.random.default_rng(0)
        A = rng.standard_normal((N_FACETS, N_DIMS))
        np.savez(POLYTOPE, A=A, b=np.linalg.norm(A, axis=1))  # planes that touch the unit ball
        distmem("build", POLYTOPE, INDEX, "--overwrite", *cluster)
        np.save(POINTS, rng.normal(0, 0.4, (N_POINTS, N_DIMS)))
    distmem("contains", INDEX, POINTS, "-o", RESULTS, *cluster)

    inside = zarr.open_group(RESULTS, mode="r")["inside"][:]
    print(f"{RESULTS}: {inside.sum():,} of {len(inside):,} points are inside")


if __name__ == "__main__":
    main()
