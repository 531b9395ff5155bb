"""What a shard consists of, at rest and in memory."""

from dataclasses import dataclass

import numpy as np

from distmem._types import Array
from distmem.kernels import recheck
from distmem.kernels.records import TILE, Limits, Rows, Tiles, Tree, empty_tiles
from distmem.kernels.tiles import pack
from distmem.shard.reflections import rescale
from distmem.shard.whitening import Frame


@dataclass(frozen=True)
class Common:
    """What all the shards of an index share."""

    frame: Frame
    planes: Array
    limits: Limits
    top: float  # the greatest |w|
    impossible: int  # a row that no point satisfies, or -1


@dataclass(frozen=True)
class Summary:
    """What the manifest records of a shard."""

    start: int
    stop: int
    error: float
    size: float
    top: float
    n_plain: int  # inequalities without a reflection
    n_ignored: int
    impossible: int
    has_tree: bool
    cycles: float  # a rough cost of one exact query
    nbytes: int


def make_rows(A: Array, b: Array, first: int, numbers: Array | None = None) -> Rows:
    """Take over A and b, which may be rescaled in place."""
    norms = np.empty(len(b))
    recheck.norms(A, 1.0, norms)
    if rescale(A, b, norms):
        recheck.norms(A, 1.0, norms)
    return Rows(A, b, norms, first, np.empty(0, np.int64) if numbers is None else numbers)


class Shard:
    """A shard, ready to answer. `arrays` are those that `shard.build` made."""

    def __init__(self, number: int, rows: Rows, arrays: dict[str, Array]) -> None:
        self.number, self.rows = number, rows
        self.codes = arrays["codes"].view(np.uint32)  # row by row, for gathering buckets
        self.tops, self.plain, self.equal = arrays["tops"], arrays["plain"], arrays["equal"]
        self.members, self.bounds = arrays["members"], arrays["bounds"]
        self.tree = Tree(arrays["boxes"], arrays["children"], arrays["counts"]) if "boxes" in arrays else None

        count = len(self.codes)
        self.tiles: Tiles = empty_tiles(-(-count // TILE), self.codes.shape[1])
        for name in ("gains", "nearness", "rows"):
            padded = getattr(self.tiles, name)
            padded[:count], padded[count:] = arrays[name], arrays[name][-1:]
        pack(self.codes, np.arange(count, dtype=np.int32), 0, count, self.tiles.codes, np.empty(8, int))

    @property
    def n_tiles(self) -> int:
        return len(self.tiles.codes)

    @property
    def nbytes(self) -> int:
        own = (self.codes, self.tops, self.plain, self.equal, self.members, self.bounds)
        return sum(array.nbytes for array in (*own, *self.rows[:3], *self.tiles, *(self.tree or ())))


def resident_bytes(n_rows: int, n_dims: int, tables: int, bits: int) -> int:
    """About what `Shard.nbytes` will be, before the shard is built."""
    tree = n_dims + 4 if n_dims <= 32 else 0
    return n_rows * (8 * n_dims + 8 * -(-n_dims // 4) + 29 + 4 * tables + tree) + (4 * tables << bits)


def scan_cycles(n_dims: int) -> float:
    """What one row costs one query in the int8 scan. Like the next, a fixed figure, so that choices repeat."""
    return (n_dims / 2 + 4) / TILE


def gather_cycles(n_dims: int) -> float:
    """What it costs to fetch a row into its bucket's tiles, once for each block of queries and table."""
    return 90 + n_dims / 2
