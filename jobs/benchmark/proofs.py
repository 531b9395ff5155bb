"""Is every side of a model's box proved, and how soon? Run: python -m jobs.benchmark.proofs [--enzymes] FILE ...

The peer is warm HiGHS on both cores. Beyond 2,000 coordinates it solves a sample of them, and its time is scaled up.
"""

import argparse
import warnings

import dask
import numpy as np
from scipy import sparse

import distmem
from distmem.geometry.checker import stated_box
from jobs.benchmark.models import warm_highs
from jobs.measure import THREADS, duration, table, timed

_SAMPLE = 2000


def with_enzymes(model: distmem.Index) -> distmem.Index:
    """One-way fluxes with no upper bound, most of which need an enzyme from one pool, as in GECKO's models."""
    rows, rng = model._opened.rows(model.rows), np.random.default_rng(0)
    lower, upper = stated_box(rows)
    A = sparse.csr_array(rows.A)
    S = sparse.csc_array(A[rows.equal & (np.diff(A.indptr) > 1)])
    backward = np.flatnonzero(lower < 0)
    S = sparse.hstack([S, -S[:, backward]], format="csc")
    upper = np.append(upper, -lower[backward])
    lower = np.append(np.maximum(lower, 0), np.zeros(len(backward)))
    used = np.flatnonzero((np.diff(S.indptr) > 2) & (rng.random(len(lower)) < 0.7))
    k = len(used)
    needs = sparse.csr_array((-1 / (3600 * 10 ** rng.uniform(-1, 4, k)), (np.arange(k), used)), (k, len(lower)))
    pool = sparse.csr_array(-rng.uniform(20, 200, (1, k)))
    balances = sparse.block_array([[S, None, None], [needs, sparse.eye_array(k), None], [None, pool, np.ones((1, 1))]])
    lower = np.append(lower, np.zeros(k + 1))
    upper = np.concatenate([np.where(upper < 1000, upper, np.inf), np.full(k, np.inf), [0.1]])
    axes, n_balances = sparse.eye_array(len(lower)), balances.shape[0]
    source = sparse.vstack([balances, -axes, axes], format="csr"), np.concatenate([np.zeros(n_balances), -lower, upper])
    return distmem.build(source, equalities=range(n_balances))


def measure(path: str, enzymes: bool) -> list[object]:
    index = with_enzymes(distmem.build(path)) if enzymes else distmem.build(path)
    best = index.maximize(np.ones(index.n_dims) if index.objective is None else None)
    box, seconds = timed(index.bounding_box)
    columns = np.sort(np.random.default_rng(0).permutation(index.n_dims)[:_SAMPLE])
    peer = warm_highs(index, columns)[1] * index.n_dims / len(columns)
    status = distmem.OptimumStatus(best.status).name
    return [path.rpartition("/")[2], index.n_dims, status, np.isnan(box).sum(), duration(seconds), duration(peer)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--enzymes", action="store_true", help="constrain each metabolic model by enzymes first")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "float64 could not prove")
    with dask.config.set(num_workers=THREADS):
        lines = [measure(path, arguments.enzymes) for path in arguments.files]
    print(table(["Model", "Coordinates", "Optimum", "Unproved sides", "Box", "HiGHS"], lines))
