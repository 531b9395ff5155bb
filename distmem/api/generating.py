"""Polytopes and points to try things on."""

import os
from collections.abc import Iterator

import numpy as np

from distmem._checks import check_number, check_whole
from distmem._errors import InputError
from distmem._progress import Stage
from distmem._types import Array, Columns
from distmem.files.atomic import replacing
from distmem.files.paths import suffix
from distmem.formats.polytopes import generators
from distmem.formats.polytopes.writer import write_polytope
from distmem.formats.sources import MAX_ROWS, PolytopeSource, SourceBlock
from distmem.formats.tables.writer import check_output, write_table

_BLOCK_VALUES = 1 << 20  # of a table, that are made at a time


def generate(
    kind: str,
    output: str | os.PathLike[str],
    *,
    dims: int,
    facets: int | None = None,
    count: int | None = None,
    spread: float | None = None,
    seed: int = 0,
) -> int:
    """Write a polytope to a .npz, .zarr, .ine or .csv file, or a table in any format. Return its number of rows.

    Args:
        kind: "cube" is `[-1, 1]^d`. "cross" is `|x|_1 <= 1`. "simplex" is `x >= 0` with `sum(x) <= 1`. "random" is
            the paper's: whole numbers from -999 to 999, and b = 1000. The other two are tables: "points" are normal
            about 0, and "hours" is a family of random polytopes, with the columns `hour`, `x0`, `x1`, ... and `b`.
        output: The file's path, whose suffix gives its format.
        dims: The number of coordinates.
        facets: The number of rows, for "random" and for each of "hours".
        count: The number of points, or of hours.
        spread: The standard deviation of the points in each coordinate. By default it is 1.
        seed: Fixes what is random.
    """
    if spread is not None and kind != "points":
        raise InputError(f"--spread is only for points, so it has no effect on {kind!r}: leave it out")
    if (count is None) == (kind in ("points", "hours")):
        raise InputError("--count is the number of points or of hours: give it for those two kinds, and for no other")
    path = os.fsdecode(output)
    if count is None:
        return _write_polytope(kind, path, dims, facets, seed)

    if kind == "points" and facets is not None:
        raise InputError("points have no facets: give only their --count")
    rows_each = generators.count("random", dims, 1 if kind == "points" else facets)
    n_rows = check_whole("count", count, 1) * rows_each
    if not 1 <= n_rows <= MAX_ROWS:
        raise InputError(f"that makes {n_rows:,} rows: choose from 1 to {MAX_ROWS:,}")
    if kind == "points":
        scale = check_number("spread", 1.0 if spread is None else spread, "a finite number above 0")
        _write_points(path, (n_rows, dims), scale, check_whole("seed", seed, 0))
    else:
        write_table(path, _hours((n_rows, dims), rows_each, seed), n_rows)
    return n_rows


def _spans(kind: str, n_rows: int, dims: int) -> Iterator[tuple[int, int]]:
    """Yield the start and the stop of each block of a table, and show the progress."""
    size = _BLOCK_VALUES // dims + 1
    with Stage(f"generate {kind}", n_rows, "rows") as stage:
        for start in range(0, n_rows, size):
            yield start, min(start + size, n_rows)
            stage.advance(min(size, n_rows - start))


def _coordinate_columns(values: Array) -> Columns:
    return {f"x{axis}": column for axis, column in enumerate(np.ascontiguousarray(values.T))}


def _hours(shape: tuple[int, int], rows_each: int, seed: int) -> Iterator[Columns]:
    for start, stop in _spans("hours", *shape):
        A, b = generators.rows("random", shape[1], start, stop, seed)
        yield {"hour": np.arange(start, stop) // rows_each} | _coordinate_columns(A) | {"b": b}


def _write_points(path: str, shape: tuple[int, int], spread: float, seed: int) -> None:
    """Write normal points. A .npy file gets a plain array, which fits any polytope, since its columns have no names."""
    rng = np.random.default_rng(seed)
    blocks = (spread * rng.standard_normal((stop - start, shape[1])) for start, stop in _spans("points", *shape))
    if suffix(path) != ".npy":
        write_table(path, map(_coordinate_columns, blocks), shape[0])
        return
    check_output(path)
    with replacing(path) as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": shape})
        for block in blocks:
            file.write(block.astype("<f8").tobytes())


def _write_polytope(kind: str, path: str, dims: int, facets: int | None, seed: int) -> int:
    n = generators.count(kind, dims, facets)

    def blocks(size: int) -> Iterator[SourceBlock]:
        for start in range(0, n, size):
            yield SourceBlock(*generators.rows(kind, dims, start, min(start + size, n), seed))
            stage.advance(min(size, n - start))

    with Stage(f"generate {kind}", n, "rows") as stage:
        write_polytope(path, PolytopeSource(kind, dims, n, blocks))
    return n
