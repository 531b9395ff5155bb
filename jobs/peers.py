"""What users would run without distmem, each at its best.

Every peer is given rows that are already divided by b, so that a point is inside when `U x <= 1`.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jobs.cores import on_threads
from jobs.measure import THREADS, timed

Array = np.ndarray
Peer = Callable[..., Array]


def gauges(U: Array, step: int, x: Array) -> Array:
    columns, top = np.ascontiguousarray(x.T, U.dtype), np.full(len(x), -np.inf, U.dtype)
    scores = np.empty((step, len(x)), U.dtype)
    for start in range(0, len(U), step):
        rows = U[start : start + step]
        np.maximum(top, np.matmul(rows, columns, out=scores[: len(rows)]).max(axis=0), out=top)
    return top


def blocked(U: Array, step: int, x: Array) -> Array:
    return gauges(U, step, x) <= 1


def from_zero(U: Array, step: int, v: Array) -> Array:
    """t for rays from 0, which takes one product where `ratio_test` takes two."""
    return 1 / gauges(U, step, v)


def with_equalities(n_equal: int, U: Array, step: int, x: Array) -> Array:
    """The first rows are equalities through the origin, divided by their tolerance."""
    columns, worst = np.ascontiguousarray(x.T), np.zeros(len(x))
    for start in range(0, n_equal, step):
        scores = U[start : min(start + step, n_equal)] @ columns
        np.maximum(worst, np.abs(scores, out=scores).max(axis=0), out=worst)
    return (worst <= 1) & blocked(U[n_equal:], step, x)


def dropping(U: Array, step: int, x: Array) -> Array:
    """Stops looking at a point once it is outside."""
    left, inside, start = np.arange(len(x)), np.zeros(len(x), bool), 0
    while start < len(U) and len(left):
        stop = start + min(max(start, step), 32 * step)
        left, start = left[blocked(U[start:stop], step, x[left])], stop
    inside[left] = True
    return inside


def ratio_test(U: Array, step: int, x: Array, v: Array) -> Array:
    """t for each ray, nan where its origin is outside. Inverting the ratio spares the usual masks."""
    columns = np.ascontiguousarray(np.vstack([x, v]).T)
    least, top = np.full(len(x), np.inf), np.zeros(len(x))
    for start in range(0, len(U), step):
        products = U[start : start + step] @ columns
        slack = 1 - products[:, : len(x)]
        np.minimum(least, slack.min(axis=0), out=least)
        np.maximum(top, np.divide(products[:, len(x) :], slack, out=slack).max(axis=0), out=top)
    return np.where(least < 0, np.nan, 1 / top)


def least_distance(planes: Array, step: int, x: Array) -> Array:
    """`planes` is `[-A, b]` with unit normals."""
    columns, least = np.vstack([x.T, np.ones(len(x))]), np.full(len(x), np.inf)
    for start in range(0, len(planes), step):
        np.minimum(least, (planes[start : start + step] @ columns).min(axis=0), out=least)
    return least


def in_batches(function: Peer, size: int, workers: int, *queries: Array) -> Array:
    """Either Python threads share the batches, or the library's own threads share each one."""
    size = min(size, -(-len(queries[0]) // workers))
    batches = [[each[start : start + size] for each in queries] for start in range(0, len(queries[0]), size)]
    return np.concatenate(on_threads(lambda batch: function(*batch), batches, workers))


def tuned(function: Peer, rows: Array, *queries: Array) -> tuple[Peer, dict[str, int]]:
    """`function` with the block sizes and threading that are quickest on a part of the work."""
    count = min(len(queries[0]), 2048 if len(rows) > 4096 else 1 << 17)
    some = rows[: max(4096, int(5e9 / count / (rows.shape[1] + 20)))]
    trials = {}
    for step, size, workers in itertools.product((128, 512, 2048), (256, 512, 1024, 4096), (THREADS, 1)):
        if size * workers <= max(count, 512):
            # What `dropping` drops would make the settings hard to compare.
            trial = partial(
                in_batches, partial(blocked if function is dropping else function, some, step), size, workers
            )
            trials[step, size, workers] = partial(timed, trial, *(each[:count] for each in queries))
    finalists = sorted(trials, key=lambda key: trials[key]()[1])[:4]
    seconds = np.median([[trials[key]()[1] for key in finalists] for _ in range(3)], axis=0)
    step, size, workers = finalists[seconds.argmin()]
    settings = {"rows": step, "queries": size, "python_threads": workers}
    return partial(in_batches, partial(function, rows, step), size, workers), settings


def faiss_flat(U: Array) -> Peer:
    import faiss

    index = faiss.IndexFlatIP(U.shape[1])
    index.add(U)
    faiss.omp_set_num_threads(THREADS)
    return lambda x: index.search(x.astype(np.float32), 1)[0][:, 0] <= 1


def faiss_fill(U: Array) -> Any:
    import faiss

    faiss.omp_set_num_threads(THREADS)
    index = faiss.index_factory(U.shape[1], "IVF1024,PQ50x4fs,RFlat", faiss.METRIC_INNER_PRODUCT)
    index.train(U)
    index.add(U)
    return index


def faiss_scan(index: Any, n_probes: int, k_factor: int, x: Array) -> Array:
    import faiss

    def search(batch: Array) -> Array:
        faiss.omp_set_num_threads(1)
        return index.search(batch.astype(np.float32), 1)[0][:, 0] <= 1

    index.k_factor, faiss.extract_index_ivf(index).nprobe = k_factor, n_probes
    return in_batches(search, 2500, THREADS, x)
