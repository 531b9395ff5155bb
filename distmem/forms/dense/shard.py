"""A shard: a range of the user's rows with their reflections, as the store records it and as a worker holds it."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.costs import dense_cycles, sample_places, sparse_cycles
from distmem.forms.dense.kernels.records import Balls, Limits, Tiles, Tree, empty_tiles
from distmem.forms.dense.kernels.tiles import make_entries
from distmem.forms.dense.originals import Originals, numbers_at
from distmem.forms.dense.rechecking import make_rows
from distmem.forms.dense.whitening import Whitening
from distmem.jit.instruction_sets.layout import TILE

# The stored arrays that exact queries read, and those of the LSH tables. The format calls the nearness `leans`.
EXACT_ARRAYS = ("rows", "codes", "gains", "leans", "tops", "plain", "equal", *Tree._fields, "leaders", "ends", "widths")
TABLE_ARRAYS = ("members", "bounds")
ROW_BYTES = 32  # the most that exact queries hold of a row, beyond a byte for each dimension
SPARE_BYTES = 12  # of those, what is left for a tree or for balls
MOST_DIMS_FOR_TREE = 32  # boxes take more memory and rule out less as the dimension grows


@dataclass(frozen=True)
class Common:
    """What all the shards of an index share."""

    frame: Whitening
    planes: Array  # the normals of the LSH tables' hyperplanes, shaped (tables, bits, d)
    limits: Limits
    top: float  # the greatest length |w| of a whitened reflection
    impossible: Array  # the rows that no point satisfies


@dataclass(frozen=True)
class ShardSummary:
    """What the manifest records of a shard."""

    start: int  # the place of its first row among all the index's rows
    stop: int
    error: float  # as in `Limits`, for its own rows
    size: float  # as in `Limits`, for its own rows
    top: float  # its greatest |w|
    n_plain: int  # inequalities without a reflection
    n_ignored: int  # rows that every point satisfies
    impossible: int  # the place of its first row that no point satisfies, or -1
    has_tree: bool
    cycles: float  # a rough cost of one exact query
    nbytes: int  # with all its rows and tables in memory


def _tiles(arrays: dict[str, Array], picks: Array | slice) -> Tiles:
    """Interleave some of the stored reflections into tiles. The last is repeated to fill its tile."""
    codes = arrays["codes"][picks].view(np.uint32)
    count, quads = codes.shape
    tiles = empty_tiles(math.ceil(count / TILE), quads)
    for name, padded in (("gains", tiles.gains), ("leans", tiles.nearness), ("rows", tiles.rows)):
        values = arrays[name][picks]
        padded[:count] = values
        padded[count:] = values[-1:]

    n_whole = count // TILE
    tiles.codes[:n_whole] = codes[: n_whole * TILE].reshape(n_whole, TILE, quads).transpose(0, 2, 1)
    if count % TILE:
        tiles.codes[n_whole] = codes.take(n_whole * TILE + np.arange(TILE), axis=0, mode="clip").T
    return tiles


def _balls(arrays: dict[str, Array]) -> Balls:
    """Lay the stored balls out as the kernels take them."""
    leaders = _tiles(arrays, arrays["leaders"])
    ends = arrays["ends"]
    widths = np.pad(arrays["widths"], [(0, len(leaders.gains) - len(ends)), (0, 0)])
    terms = np.column_stack([leaders.nearness, widths]).reshape(-1, TILE, 3).transpose(0, 2, 1)
    first_tiles = np.append(0, ends[:-1]) // TILE
    stop_tiles = np.ceil(ends / TILE)
    spans = np.column_stack([first_tiles, stop_tiles]).astype(np.int32)
    return Balls(leaders._replace(nearness=terms.ravel()), spans)


def leader_bytes(n_balls: int, n_dims: int, with_arrays: bool = False) -> int:
    """Return the memory that so many balls take once they are laid out, with or without their stored arrays."""
    stored = 16 if with_arrays else 0  # a leader's place, an end and two widths
    return n_balls * (n_dims + ROW_BYTES + stored)


class Tables(NamedTuple):
    """A shard's LSH tables. Bucket k, counting through all the tables, is `members[bounds[k]:bounds[k + 1]]`."""

    entries: Array  # uint32, row by row, as `kernels.tiles` gathers them
    members: Array
    bounds: Array


def _tables(arrays: dict[str, Array], tiles: Tiles) -> Tables:
    """Lay the stored tables out as the kernels take them."""
    n_tables, count = arrays["members"].shape
    ends = arrays["bounds"][:, 1:] + count * np.arange(n_tables)[:, None]
    return Tables(make_entries(arrays["codes"], tiles), arrays["members"].ravel(), np.append(0, ends))


class Shard:
    """A shard in memory, ready to answer. `read` returns those of the named arrays that `build_shard` made.

    Attributes:
        source: The user's float64 rows, which may be in memory or in files.
        rows: The same, as the recheck takes them.
        n_coded: The number of rows that have a reflection, and so have codes.
        tiles: The codes of those reflections, in the order of the scan.
        tops: For each tile, the greatest |w| from that tile on.
        plain: The places of the inequalities that have no reflection.
        equal: The places of the equalities.
        tree: Block bounds as a tree of boxes, if the build kept one.
        balls: Block bounds as balls, if the build kept those instead.
        first_loose: The first tile that has rows which are in no ball.
    """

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
        self.first_loose = int(arrays["ends"][-1]) // TILE if self.balls else 0
        self._tables: Tables | None = None
        self._lock = threading.Lock()

    @property
    def tables(self) -> Tables:
        """The LSH tables, which are read when LSH mode first asks for them."""
        with self._lock:
            if self._tables is None:
                self._tables = _tables(self._read(("codes", *TABLE_ARRAYS)), self.tiles)
            return self._tables

    def user_rows(self, numbers: Array, only_telling: bool = True) -> tuple[Array, Array, Array, Array]:
        """Look up the rows with these ascending numbers, as far as they are here.

        `only_telling` leaves out those that say nothing.

        Return their numbers, their A and b as the user gave them, and a mask of the equalities.
        """
        rows = self.rows
        if len(rows.numbers):
            places = np.minimum(np.searchsorted(rows.numbers, numbers), len(rows.numbers) - 1)
            places = places[rows.numbers[places] == numbers]
        else:
            low, high = np.searchsorted(numbers, [rows.first, rows.first + self.source.count])
            places = numbers[low:high] - rows.first

        A, b = self.source.given(places)
        if only_telling and self.n_coded + len(self.plain) + len(self.equal) < self.source.count:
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
        """What the rows that have codes would cost one query in float64."""
        sample, _ = self.source.given(sample_places(self.tiles.rows))
        return self.n_coded * min(dense_cycles(sample.shape[1]), sparse_cycles(sample))

    @property
    def n_tiles(self) -> int:
        """The number of tiles of codes."""
        return len(self.tiles.codes)

    @property
    def has_block_bounds(self) -> bool:
        """Whether a tree or balls let a query skip groups of rows."""
        return self.tree is not None or self.balls is not None


def resident_bytes(n_rows: int, n_dims: int, tables: int) -> int:
    """Estimate `ShardSummary.nbytes` before the shard is built, for LSH tables of one bucket each."""
    originals = 8 * n_dims + 16  # a, b and |a|
    codes = 8 * math.ceil(n_dims / 4)  # once in tiles, and once row by row
    scales = 13  # a place, a gain, a nearness, and a share of the tile's top
    tree = n_dims + 4 if n_dims <= MOST_DIMS_FOR_TREE else 0
    return n_rows * (originals + codes + scales + 4 * tables + tree) + 4 * tables
