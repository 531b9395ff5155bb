"""Compiling the kernels ahead of their use, by asking small polytopes of every form the usual questions."""

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np

from distmem._progress import Stage
from distmem._types import Array
from distmem.api.building import build, build_family
from distmem.cluster.runner import HERE
from distmem.forms.dense import footprint
from distmem.forms.grid.reading.source import Grid
from distmem.forms.hull.source import Hull

_N_QUERIES = 300  # enough for the ways of a large block, and for the solvers' kernels to be compiled


def _normal(*shape: int) -> Array:
    return np.random.default_rng(0).standard_normal(shape)


def _around_ball(n: int, d: int) -> tuple[Array, Array]:
    """Return n rows whose planes touch the unit ball."""
    A = _normal(n, d)
    return A, np.linalg.norm(A, axis=1)


def _search(index: Any, **options: Any) -> None:
    """Ask for every kind of search, with one query and with many."""
    points = _normal(_N_QUERIES, index.n_dims)
    for some in (points, points[0]):
        index.contains(some, **options)
        index.separate(some, **options)
        index.shoot(0 * some, some, **options)
        index.margin(some, **options)
        index.tightest(some, 2, **options)


def _solve(index: Any) -> None:
    directions = _normal(_N_QUERIES, index.n_dims)
    index.maximize(directions)
    index.project(3 * directions)


def _few_rows(store: str) -> None:
    A, b = _around_ball(60, 4)
    index = build((A, b), store, client=HERE)
    _search(index)
    _solve(index)
    index.reduce()
    index.volume()
    index.sample_with_diagnostics(_N_QUERIES)
    _search(build((A, np.append(0, b[1:])), equalities=[0], client=HERE))


def _many_rows(store: str) -> None:
    """These are too many to be loaded at once, and too scattered for block bounds."""
    d = 64
    index = build(_around_ball(footprint.CACHE_BYTES // (8 * d), d), store, client=HERE)
    _search(index)
    index.contains(_normal(_N_QUERIES, d) / 4, mode="lsh", probes=2)


def _rows_in_tree(store: str) -> None:
    index = build(_around_ball(20_000, 3), store, client=HERE)
    _search(index)
    _solve(index)
    build((_normal(20_000, 3), np.ones(20_000)), client=HERE).reduce()


def _rows_in_balls(store: str) -> None:
    A = np.repeat(_normal(100, 40), 200, axis=0) + _normal(20_000, 40) / 1000
    _search(build((A, np.ones(len(A))), store, client=HERE))


def _sparse_rows(store: str) -> None:
    from scipy import sparse

    axes = sparse.eye_array(200)
    index = build((sparse.vstack([axes, -axes]), np.ones(400)), store, client=HERE)
    _search(index)
    index.maximize(np.ones(200))


def _grid(store: str) -> None:
    """Each two of five buses have a branch, in MATPOWER's tables."""
    bus = np.zeros((5, 13))
    bus[:, 0] = range(1, 6)
    bus[:, 1] = [3, 1, 1, 1, 1]  # the first is the reference
    branch = np.zeros((10, 13))
    branch[:, :2] = np.transpose(np.triu_indices(5, 1)) + 1
    branch[:, [3, 5, 10]] = 1  # the reactance, the rating, and that it is in service
    case = {"baseMVA": 100, "bus": bus, "gen": np.zeros((0, 21)), "branch": branch}
    for outages in ("all", "n-2"):
        index = build(Grid(case, outages=outages), f"{store}-{outages}", client=HERE)
        index.loading(_normal(_N_QUERIES, index.n_dims))
        _search(index)


def _family(store: str) -> None:
    family = build_family(_around_ball(60, 3), store, keys=np.arange(60) % 2, client=HERE)
    points = _normal(_N_QUERIES, 3)
    keys = np.arange(_N_QUERIES) % 2
    family.contains(points, keys)
    family.margin(points, keys)
    family.reduce()


def _hull(store: str) -> None:
    hull = build(Hull(_normal(2000, 4)), store, client=HERE)
    points = _normal(_N_QUERIES, 4) / 2
    hull.contains(points)
    hull.combination(points)
    hull.envelope(points)


_TOUR: tuple[Callable[[str], None], ...] = (
    _few_rows,
    _many_rows,
    _rows_in_tree,
    _rows_in_balls,
    _sparse_rows,
    _grid,
    _family,
    _hull,
)


def compile_kernels() -> None:
    """Compile the usual queries' kernels for this CPU, so that no later process has to.

    They are kept beside the package, or in `NUMBA_CACHE_DIR`. Those that are there already are only tried out.
    No cluster is used.
    """
    with tempfile.TemporaryDirectory(prefix="distmem-") as folder, Stage("try each form", len(_TOUR), "forms") as stage:
        for number, visit in enumerate(_TOUR):
            visit(f"{folder}/{number}")
            stage.advance(1)
