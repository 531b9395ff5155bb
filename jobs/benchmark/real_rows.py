"""The speed benchmark's cases on rows as users have them: grids, ties and equalities."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import distmem
from jobs import peers
from jobs.benchmark import workloads
from jobs.benchmark.racing import HARD, Entrant, Result, numpy_peer, race

Array = np.ndarray


def _planes(A: Array, b: Array) -> Array:
    norms = np.linalg.norm(A, axis=1, keepdims=True)
    return np.column_stack([-A, b])[norms[:, 0] > 0] / norms[norms[:, 0] > 0]


def grid(n_buses: int, kind: str, count: int, with_reduced: bool, store: Path) -> Result:
    A, b = workloads.grid(n_buses, kind)
    indexes = {"distmem": (index := distmem.build((A, b), store))}
    indexes |= {"reduced": index.reduce()} if with_reduced else {}
    x, origins = (workloads.at_gauges(index, gauges, count)[0] for gauges in (HARD, list(np.linspace(0.5, 0.99, 50))))
    U, rays = A / b[:, None], (origins, np.random.default_rng(4).standard_normal(x.shape))
    result: Result = {"shape": A.shape}
    for name, ask, peer, rows, queries in (
        ("contains", distmem.Index.contains, peers.blocked, U, (x,)),
        ("shoot", lambda index, x, v: index.shoot(x, v).t, peers.ratio_test, U, rays),
        ("margin", lambda index, x: index.margin(x)[0], peers.least_distance, _planes(A, b), (x,)),
    ):
        entrants = {key: Entrant(partial(ask, each), count) for key, each in indexes.items()}
        if name == "margin":  # outside, the worst row may be one that was removed
            entrants.pop("reduced", None)
        entrants["numpy64"] = numpy_peer(peer, rows, 1024, *queries)
        result[name] = race(entrants, ask(index, *queries), *queries)
    return result


def cross_vertices(d: int, count: int) -> tuple[Array, Array, Array]:
    return *workloads.cross(d), np.resize(np.vstack([np.eye(d), -np.eye(d)]), (count, d))


def ties(make: Callable[[], tuple[Array, Array, Array]], store: Path) -> Result:
    A, b, x = make()
    index, result = distmem.build((A, b), store), {"shape": A.shape}
    for name, ask, peer, rows, expected in (
        ("contains", index.contains, peers.blocked, A / (b[:, None] + 1e-9), np.ones(len(x), bool)),
        ("margin", lambda x: index.margin(x)[0], peers.least_distance, _planes(A, b), np.zeros(len(x))),
    ):
        result[name] = race(
            {"distmem": Entrant(ask, len(x)), "numpy64": numpy_peer(peer, rows, len(x), x)}, expected, x
        )
    return result


def _on_the_flat(index: distmem.Index, x: Array) -> Result:
    """The equalities pass through the origin, and `x` satisfies every row."""
    rows = index._opened.rows(index.rows).dense()
    inner, order = x.mean(axis=0), np.argsort(~rows.equal, kind="stable")
    U = (rows.A / (np.where(rows.equal, 0, rows.b - rows.A @ inner) + 1e-7)[:, None])[order]
    peer = numpy_peer(partial(peers.with_equalities, int(rows.equal.sum())), U, len(x), offsets := x - inner)
    entrants = {"distmem": Entrant(index.contains, len(x))}
    entrants["numpy64"] = peer._replace(answer=lambda _: peer.answer(offsets))
    return race(entrants, np.ones(len(x), bool), x) | {"shape": rows.A.shape}


def metabolic(store: Path) -> Result:
    index = distmem.build(workloads.model("iLJ478"), store)
    return _on_the_flat(index, np.tile(index.sample(2000), (10, 1)))


def dense_equalities(store: Path) -> Result:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((500, 500))
    x = 1e-3 * rng.standard_normal((40_000, 100)) @ np.linalg.svd(A[:400])[2][400:]
    return _on_the_flat(distmem.build((A, np.arange(500) >= 400), store, equalities=range(400)), x)


CASES: dict[str, Callable[[Path], Result]] = {
    "grid-118": partial(grid, 118, "buses", 40_000, True),
    "grid-300": partial(grid, 300, "buses", 8000, False),
    "grid-500": partial(grid, 500, "generators", 8000, True),
    "zones": partial(grid, 118, "zones", 200_000, True),
    "cross-vertices": partial(ties, partial(cross_vertices, 16, 4096)),
    "cut-vertices": partial(ties, partial(workloads.cut, 30, 2048)),
    "metabolic": metabolic,
    "equalities": dense_equalities,
}
