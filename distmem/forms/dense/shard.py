"""What a shard consists of, at rest and in memory."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import Balls, Limits, Tiles, Tree, empty_tiles
from distmem.forms.dense.originals import Originals, numbers_at
from distmem.forms.dense.rechecking import make_rows
from distmem.forms.dense.search.float_rows import dense_cycles, some_places, sparse_cycles
from distmem.forms.dense.whitening import Frame
from distmem.jit.instruction_sets.layout import TILE

# By the format's names: `leans` is the nearness.
EXACT_ARRAYS = ("rows", "codes", "gains", "leans", "tops", "plain", "equal", *Tree._fields, "leaders", "ends", "widths")
TABLE_ARRAYS = ("codes", "members", "bounds")
ROW_BYTES = 32  # the most that exact queries hold of a row, beyond a byte for each dimension
SPARE_BYTES = 12  # of those, what is left for a tree or for balls


@dataclass(frozen=True)
class Common:
    """What all the shards of an index share."""

    frame: Frame
    planes: Array
    limits: Limits
    top: float  # the greatest |w|
    impossible: Array  # the rows that no point satisfies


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
    nbytes: int  # with all its rows and tables in memory


def _tiles(arrays: dict[str, Array], picks: Array | slice) -> Tiles:
    codes = arrays["codes"][picks].view(np.uint32)
    (count, quads) = codes.shape
    whole = len(codes) // TILE
    tiles = empty_tiles(-(-count // TILE), quads)
    for name, padded in (("gains", tiles.gains), ("leans", tiles.nearness), ("rows", tiles.rows)):
        padded[:count] = (values := arrays[name][picks])
        padded[count:] = values[-1:]
    tiles.codes[:whole] = codes[: whole * TILE].reshape(whole, TILE, quads).transpose(0, 2, 1)
    if count % TILE:
        tiles.codes[whole] = codes.take(whole * TILE + np.arange(TILE), axis=0, mode="clip").T
    return tiles


def _balls(arrays: dict[str, Array]) -> Balls:
    leaders = _tiles(arrays, arrays["leaders"])
    ends = arrays["ends"]
    widths = np.pad(arrays["widths"], [(0, len(leaders.gains) - len(ends)), (0, 0)])
    terms = np.column_stack([leaders.nearness, widths]).reshape(-1, TILE, 3).transpose(0, 2, 1)
    spans = np.column_stack([np.append(0, ends[:-1]) // TILE, -(-ends // TILE)]).astype(np.int32)
    return Balls(leaders._replace(nearness=terms.ravel()), spans)


def leader_bytes(n_balls: int, n_dims: int, with_arrays: bool = False) -> int:
    """What balls take in memory beyond their arrays, or with them."""
    return n_balls * (n_dims + 32 + 16 * with_arrays)


class Tables(NamedTuple):
    codes: Array  # uint32, row by row, for gathering buckets
    members: Array  # (tables, rows)
    bounds: Array  # (tables, buckets + 1)


class Shard:
    """A shard, ready to answer. `read` gives those of the named arrays that `shard.build` made."""

    def __init__(self, number: int, source: Originals, read: Callable[[tuple[str, ...]], dict[str, Array]]) -> None:
        self.number = number
        self.source = source
        self.rows = source.rows
        self._read = read
        arrays = read(EXACT_ARRAYS)
        self.n_coded = len(arrays["codes"])
        self.tops = arrays["tops"]
        self.plain = arrays["plain"]
        self.equal = arrays["equal"]
        self.tree = Tree(arrays["boxes"], arrays["children"], arrays["counts"]) if "boxes" in arrays else None
        self.tiles = _tiles(arrays, slice(None))
        self.balls = _balls(arrays) if "leaders" in arrays else None
        self.first_loose = int(arrays["ends"][-1]) // TILE if self.balls else 0  # the tiles before it are all in balls
        self._tables: Tables | None = None
        self._lock = threading.Lock()

    @property
    def tables(self) -> Tables:
        """They are read when LSH mode first asks for them."""
        with self._lock:
            if self._tables is None:
                arrays = self._read(TABLE_ARRAYS)
                self._tables = Tables(arrays["codes"].view(np.uint32), arrays["members"], arrays["bounds"])
            return self._tables

    def user_rows(self, numbers: Array) -> tuple[Array, Array, Array, Array]:
        """Of these ascending numbers, those that are here and say something; their A and b; the equalities' mask."""
        rows = self.rows
        if len(rows.numbers):
            places = np.minimum(np.searchsorted(rows.numbers, numbers), len(rows.numbers) - 1)
            places = places[rows.numbers[places] == numbers]
        else:
            low, high = np.searchsorted(numbers, [rows.first, rows.first + self.source.count])
            places = numbers[low:high] - rows.first
        A, b = self.source.given(places)
        if self.n_coded + len(self.plain) + len(self.equal) < self.source.count:
            scaled = make_rows(A, b, 0)
            kept = (scaled.norms > 0) & np.isfinite(scaled.b)
            places = places[kept]
            A = A[kept]
            b = b[kept]
        equal = np.isin(places, self.equal) if len(self.equal) else np.zeros(len(places), bool)
        return numbers_at(rows, places), A, b, equal

    @property
    def reflected(self) -> Array:
        """The places of the rows that have codes, ascending."""
        mask = np.zeros(self.source.count, bool)
        mask[self.tiles.rows] = True
        return np.flatnonzero(mask).astype(np.int32)

    @cached_property
    def float_cycles(self) -> float:
        """What those rows would cost a query in float64."""
        sample = self.source.given(some_places(self.tiles.rows))[0]
        return self.n_coded * min(dense_cycles(sample.shape[1]), sparse_cycles(sample))

    @property
    def n_tiles(self) -> int:
        return len(self.tiles.codes)


def resident_bytes(n_rows: int, n_dims: int, tables: int, bits: int) -> int:
    """About what `Summary.nbytes` will be, before the shard is built."""
    tree = n_dims + 4 if n_dims <= 32 else 0
    return n_rows * (8 * n_dims + 8 * -(-n_dims // 4) + 29 + 4 * tables + tree) + (4 * tables << bits)


def scan_cycles(n_dims: int) -> float:
    """What one row costs one query in the int8 scan. Like the next, a fixed figure, so that choices repeat."""
    return (n_dims / 2 + 4) / TILE


def gather_cycles(n_dims: int) -> float:
    """What it costs to fetch a row into its bucket's tiles, once for each block of queries and table."""
    return 90 + n_dims / 2
