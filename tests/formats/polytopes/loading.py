"""Reading a file's rows, for the tests of the formats of models."""

from distmem.formats.polytopes.by_suffix import open_polytope
from distmem.formats.sources import ReadOptions


def load(path, **options):
    """Each row as (name, a, b), and the source."""
    source = open_polytope(path, ReadOptions(**options))
    rows = []
    for block in source.blocks(3):
        rows += zip(block.names or [None] * len(block.b), block.A.tolist(), block.b.tolist(), strict=True)
    assert source.n_rows == len(rows)
    return rows, source
