"""Polytopes to try things on."""

import os
from collections.abc import Iterator

from distmem._progress import Stage
from distmem.formats.polytopes import generators
from distmem.formats.polytopes.writer import write_polytope
from distmem.formats.sources import PolytopeSource, SourceBlock


def generate(kind: str, output: str | os.PathLike[str], *, dims: int, facets: int | None = None, seed: int = 0) -> int:
    """Write a polytope to a .npz, .zarr, .ine or .csv file, and return its number of rows.

    Args:
        kind: "cube" is `[-1, 1]^d`. "cross" is `|x|_1 <= 1`. "simplex" is `x >= 0` with `sum(x) <= 1`. "random" is
            the paper's: whole numbers from -999 to 999, and b = 1000.
        output: The file's path, whose suffix gives its format.
        dims: The number of coordinates.
        facets: The number of rows, for "random".
        seed: Fixes the rows of "random".
    """
    n = generators.count(kind, dims, facets)

    def blocks(size: int) -> Iterator[SourceBlock]:
        for start in range(0, n, size):
            yield SourceBlock(*generators.rows(kind, dims, start, min(start + size, n), seed))
            stage.advance(min(size, n - start))

    with Stage(f"generate {kind}", n, "rows") as stage:
        write_polytope(os.fsdecode(output), PolytopeSource(kind, dims, n, blocks))
    return n
