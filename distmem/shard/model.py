"""What a shard consists of, at rest and in memory."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distmem._types import Array
from distmem.kernels import recheck
from distmem.kernels.records import TILE, Balls, Limits, Rows, Tiles, Tree, empty_tiles
from distmem.kernels.tiles import pack
from distmem.shard.float_rows import dense_cycles, sparse_cycles
from distmem.shard.reflections import rescaled
from distmem.shard.whitening import Frame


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
    nbytes: int


def make_rows(A: Array, b: Array, first: int, numbers: Array | None = None) -> Rows:
    norms = np.empty(len(b))
    recheck.norms(A, 1.0, norms)
    scaled, b = rescaled(A, b, norms)
    if scaled is not A:
        recheck.norms(scaled, 1.0, norms)
    return Rows(scaled, b, norms, first, np.empty(0, np.int64) if numbers is None else numbers)


def _tiles(arrays: dict[str, Array], picks: Array) -> Tiles:
    codes, count = arrays["codes"].view(np.uint32), len(picks)
    tiles = empty_tiles(-(-count // TILE), codes.shape[1])
    for name in ("gains", "nearness", "rows"):
        padded = getattr(tiles, name)
        padded[:count], padded[count:] = arrays[name].take(picks), arrays[name].take(picks[-1:])
    pack(codes, picks, 0, count, tiles.codes, np.empty(8, int))
    return tiles


def _balls(arrays: dict[str, Array]) -> Balls:
    leaders, ends = _tiles(arrays, arrays["leaders"]), arrays["ends"]
    widths = np.pad(arrays["widths"], [(0, len(leaders.gains) - len(ends)), (0, 0)])
    terms = np.column_stack([leaders.nearness, widths]).reshape(-1, TILE, 3).transpose(0, 2, 1)
    spans = np.column_stack([np.append(0, ends[:-1]) // TILE, -(-ends // TILE)]).astype(np.int32)
    return Balls(leaders._replace(nearness=terms.ravel()), spans)


class Shard:
    """A shard, ready to answer. `arrays` are those that `shard.build` made."""

    def __init__(
        self, number: int, rows: Rows, arrays: dict[str, Array], given: tuple[Array, Array] | None = None
    ) -> None:
        self.number, self.rows = number, rows
        self._given = given or (rows.A, rows.b)  # before any rescaling
        self.codes = arrays["codes"].view(np.uint32)  # row by row, for gathering buckets
        self.tops, self.plain, self.equal = arrays["tops"], arrays["plain"], arrays["equal"]
        self.members, self.bounds = arrays["members"], arrays["bounds"]
        self.tree = Tree(arrays["boxes"], arrays["children"], arrays["counts"]) if "boxes" in arrays else None
        self.tiles = _tiles(arrays, np.arange(len(self.codes), dtype=np.int32))
        self.balls = _balls(arrays) if "leaders" in arrays else None
        self.first_loose = int(arrays["ends"][-1]) // TILE if self.balls else 0  # the tiles before it are all in balls

    def user_rows(self, numbers: Array) -> tuple[Array, Array, Array, Array]:
        """Of these ascending numbers, those that are here and say something; their A and b; the equalities' mask."""
        rows = self.rows
        if len(rows.numbers):
            places = np.minimum(np.searchsorted(rows.numbers, numbers), len(rows.numbers) - 1)
            places = places[rows.numbers[places] == numbers]
        else:
            low, high = np.searchsorted(numbers, [rows.first, rows.first + len(rows.b)])
            places = numbers[low:high] - rows.first
        places = places[(rows.norms[places] > 0) & np.isfinite(rows.b[places])]
        equal = np.isin(places, self.equal) if len(self.equal) else np.zeros(len(places), bool)
        numbers = rows.numbers[places] if len(rows.numbers) else rows.first + places
        return numbers, self._given[0].take(places, axis=0), self._given[1][places], equal

    @property
    def reflected(self) -> Array:
        """The places of the rows that have codes, ascending."""
        mask = np.zeros(len(self.rows.b), bool)
        mask[self.tiles.rows] = True
        return np.flatnonzero(mask).astype(np.int32)

    @cached_property
    def float_cycles(self) -> float:
        """What those rows would cost a query in float64."""
        return len(self.codes) * min(dense_cycles(self.rows.A.shape[1]), sparse_cycles(self.rows.A, self.tiles.rows))

    @property
    def n_tiles(self) -> int:
        return len(self.tiles.codes)

    @property
    def nbytes(self) -> int:
        own = (self.codes, self.tops, self.plain, self.equal, self.members, self.bounds)
        balls = () if self.balls is None else (*self.balls.leaders, self.balls.spans)
        return sum(array.nbytes for array in (*own, *self.rows[:3], *self.tiles, *(self.tree or ()), *balls))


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
