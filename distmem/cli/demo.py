"""The `demo` command: it builds an index, times some queries, and checks their answers against NumPy."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import click

import distmem
from distmem.cli import options
from distmem.cli.terminal import counted, say, working

_N_QUERIES = 12_000  # of each kind: more give a steadier rate, and a longer wait
_N_WARM_UP = 2000  # rays that are shot first, so that loading and compiling are timed apart
_N_CHECKED = 256  # of each kind, since brute force is slow
_BLOCK_ROWS = 2048  # that brute force takes at a time, to keep its products small
_RAY_TOLERANCE = 1e-9  # relative, since NumPy sums in another order


def _tell(message: str) -> None:
    say(message, err=False)


def _timed(function: Callable[..., Any], *args: Any, **named: Any) -> tuple[Any, float]:
    """Call a function, and return its result and the seconds that it took."""
    start = time.perf_counter()
    result = function(*args, **named)
    return result, time.perf_counter() - start


def _blocks(source: str) -> Iterator[tuple[Any, Any]]:
    """Yield A and b from a Zarr group in small blocks, reading each chunk only once."""
    import zarr

    rows: Any = zarr.open_group(source, mode="r")
    chunk_rows = rows["b"].chunks[0]
    for first in range(0, rows["b"].shape[0], chunk_rows):
        A = rows["A"][first : first + chunk_rows]
        b = rows["b"][first : first + chunk_rows]
        for start in range(0, len(b), _BLOCK_ROWS):
            yield A[start : start + _BLOCK_ROWS], b[start : start + _BLOCK_ROWS]


def _brute_force(source: str, points: Any, origins: Any, directions: Any) -> tuple[Any, Any, float]:
    """Return membership and ray lengths in plain float64, and the seconds that the membership took."""
    import numpy as np

    worst = np.full(len(points), -np.inf)
    t = np.full(len(origins), np.inf)
    seconds = 0.0
    for A, b in _blocks(source):
        start = time.perf_counter()
        excess = (A @ points.T - b[:, None]).max(axis=0)
        seconds += time.perf_counter() - start
        worst = np.maximum(worst, excess)

        speeds = A @ directions.T
        cuts = np.divide(b[:, None] - A @ origins.T, speeds, out=np.full(speeds.shape, np.inf), where=speeds > 0)
        t = np.minimum(t, cuts.min(axis=0))
    return worst <= 0, t, seconds


def _time_queries(index: Any, directions: Any) -> tuple[Any, Any]:
    """Time rays from the centre, and then points near where they leave. Return the points, and which are inside.

    The points are just inside and just outside by turns.
    """
    import numpy as np

    count = len(directions)
    hits, seconds = _timed(index.shoot, index.center, directions)
    _tell(f"shoot     {seconds:6.1f} s  {count / seconds:9,.0f} rays per second")

    points = index.center + directions * (hits.t * np.resize([0.99, 1.01], count))[:, None]
    inside, seconds = _timed(index.contains, points)
    _tell(f"contains  {seconds:6.1f} s  {count / seconds:9,.0f} points per second, half 1% inside and half 1% outside")
    return points, inside


def _count_wrong(index: Any, source: str, points: Any, inside: Any, directions: Any) -> int:
    """Check a sample of the points, and of rays from those inside, by brute force. Return how many answers differ."""
    import numpy as np

    origins = points[::2][:_N_CHECKED]
    directions = directions[:_N_CHECKED]
    t = index.shoot(origins, directions).t
    true_inside, true_t, seconds = _brute_force(source, points[:_N_CHECKED], origins, directions)
    _tell(f"NumPy     {seconds:6.1f} s  {_N_CHECKED / seconds:9,.0f} points per second, on a sample")

    wrong_points = np.count_nonzero(inside[:_N_CHECKED] != true_inside)
    wrong_rays = np.count_nonzero(~np.isclose(t, true_t, rtol=_RAY_TOLERANCE, atol=0))
    return int(wrong_points + wrong_rays)


@click.command()
@click.option(
    "-n",
    "--facets",
    type=click.IntRange(min=1000),
    default=1_000_000,
    show_default=True,
    metavar="N",
    help="Rows of the polytope.",
)
@click.option(
    "-d",
    "--dims",
    type=click.IntRange(2, 200),
    default=100,
    show_default=True,
    metavar="N",
    help="Its dimension.",
)
@options.cluster
def demo(facets: int, dims: int, **given: Any) -> None:
    """Index a million facets on a local cluster, query them, and check the answers."""
    import numpy as np

    if not (given["scheduler"] or given["scheduler_file"] or os.environ.get("DASK_SCHEDULER_ADDRESS")):
        given["workers"] = given["workers"] or 2
    directions, onward = np.random.default_rng(1).standard_normal((2, _N_QUERIES, dims))

    with tempfile.TemporaryDirectory(prefix="distmem-demo-") as folder, working(given) as client:
        _tell(f"A random polytope: {facets:,} facets in {dims} dimensions.")
        source = f"{folder}/polytope.zarr"
        distmem.generate("random", source, dims=dims, facets=facets)
        index, seconds = _timed(distmem.build, source, f"{folder}/index.zarr", client=client)
        shards = counted(index.n_shards, "shard")
        _tell(f"build     {seconds:6.1f} s  {shards}, for the {index.info()['kernel']} kernel")

        _, seconds = _timed(index.shoot, index.center, onward[:_N_WARM_UP])
        _tell(f"warm up   {seconds:6.1f} s  loads the shards; a machine's first run also compiles the kernels")

        points, inside = _time_queries(index, directions)
        n_wrong = _count_wrong(index, source, points, inside, onward)

    if n_wrong:
        raise click.ClickException(f"{n_wrong} answers differ from float64 brute force: please report this")
    _tell(f"All {_N_CHECKED} points and {_N_CHECKED} rays of the sample agree with float64 brute force.")
