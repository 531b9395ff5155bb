"""The main job from end to end, checked against NumPy."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import click

from distmem.cli import options
from distmem.cli.terminal import counted, say, working

_CHECKED = 256
tell = partial(say, err=False)


def _timed(function: Callable[..., Any], *args: Any, **named: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args, **named), time.perf_counter() - start


def _blocks(rows: Any) -> Iterator[tuple[Any, Any]]:
    for first in range(0, rows["b"].shape[0], step := rows["b"].chunks[0]):
        A, b = (rows[name][first : first + step] for name in "Ab")
        yield from ((A[start : start + 2048], b[start : start + 2048]) for start in range(0, len(b), 2048))


def _brute_force(rows: Any, points: Any, origins: Any, directions: Any) -> tuple[Any, Any, float]:
    """Membership and ray lengths in plain float64, and the seconds that the membership took."""
    import numpy as np

    worst = np.full(len(points), -np.inf)
    t = np.full(len(origins), np.inf)
    seconds = 0.0
    for A, b in _blocks(rows):
        excess, taken = _timed(lambda A, b: (A @ points.T - b[:, None]).max(axis=0), A, b)
        worst = np.maximum(worst, excess)
        seconds = seconds + taken
        speeds = A @ directions.T
        cuts = np.divide(b[:, None] - A @ origins.T, speeds, out=np.full(speeds.shape, np.inf), where=speeds > 0)
        t = np.minimum(t, cuts.min(axis=0))
    return worst <= 0, t, seconds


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
    import os

    import numpy as np
    import zarr

    import distmem

    if not (given["scheduler"] or given["scheduler_file"] or os.environ.get("DASK_SCHEDULER_ADDRESS")):
        given["workers"] = given["workers"] or 2
    rng = np.random.default_rng(1)
    count = 12_000
    with tempfile.TemporaryDirectory(prefix="distmem-demo-") as folder, working(given) as client:
        tell(f"A random polytope: {facets:,} facets in {dims} dimensions.")
        distmem.generate("random", source := f"{folder}/polytope.zarr", dims=dims, facets=facets)
        index, seconds = _timed(distmem.build, source, f"{folder}/index.zarr", client=client)
        tell(f"build     {seconds:6.1f} s  {counted(index.n_shards, 'shard')}, for the {index.info()['kernel']} kernel")
        directions, onward = rng.standard_normal((2, count, dims))
        seconds = _timed(index.shoot, index.center, onward[:2000])[1]
        tell(f"warm up   {seconds:6.1f} s  loads the shards; a machine's first run also compiles the kernels")

        hits, seconds = _timed(index.shoot, index.center, directions)
        tell(f"shoot     {seconds:6.1f} s  {count / seconds:9,.0f} rays per second")
        points = index.center + directions * (hits.t * np.resize([0.99, 1.01], count))[:, None]
        inside, seconds = _timed(index.contains, points)
        tell(
            f"contains  {seconds:6.1f} s  {count / seconds:9,.0f} points per second, half 1% inside and half 1% outside"
        )

        origins = points[::2][:_CHECKED]
        t = index.shoot(origins, onward[:_CHECKED]).t
        true_inside, true_t, plain = _brute_force(
            zarr.open_group(source, mode="r"), points[:_CHECKED], origins, onward[:_CHECKED]
        )
    tell(f"NumPy     {plain:6.1f} s  {_CHECKED / plain:9,.0f} points per second, on a sample")
    wrong = np.count_nonzero(inside[:_CHECKED] != true_inside) + np.count_nonzero(~np.isclose(t, true_t, 1e-9, 0))
    if wrong:
        raise click.ClickException(f"{wrong} answers differ from float64 brute force: please report this")
    tell(f"All {_CHECKED} points and {_CHECKED} rays of the sample agree with float64 brute force.")
