"""The records of arrays that the kernels work on. `bound` gives the notation.

A *quad* is four consecutive codes, which fill one 32-bit word. A *tile* is the codes of `TILE` rows, interleaved quad
by quad. A *lane* holds one of the queries that are scanned together. A *place* is a row's index in an array, where its
*number* is what the user calls it.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.jit.arrays import aligned
from distmem.jit.instruction_sets.layout import TILE

LANES = 8  # queries scanned together
FAN = 16  # children of a node of block bounds

ATOL, RTOL = range(2)  # the entries of `Queries.tolerances`

# A query's record: five float32 terms, its codes, and the start of each span's 16-bit sums where there are such.
FLOOR, LEVEL, REACH, LENGTH, MIN_LENGTH = range(5)

# `Answers.fetched` ends with these counts, which are indexed from its end.
COUNTS = 4
LOOKS = -4  # rows that were given a second look
READS = -3  # rows that were read from a file
UNKEPT = -2  # those of them that the cache had no room for
FAILED = -1  # 1 + the place of a row that could not be read, or 0

# The columns of `Scratch.fine`.
SCALE = 0  # 1 / step, or 0 if the query gets no second look
DOUBT = 1  # the second look's doubt

# A span is a run of quads whose sums stay in 16 bits. Shorter spans take longer, but allow a query finer codes.
SPAN = 25
FINE_SPAN = 6
NO_SPAN = 0

# Gains and nearness stay within these, so that no float32 product in the scan overflows.
SMALL = 1e-12
LARGE = 1e12


class RecheckRows(NamedTuple):
    """The user's own numbers, for the float64 recheck."""

    A: Array
    b: Array
    norms: Array  # |a|
    first: int  # the place of row 0 among all the index's rows
    numbers: Array  # the user's number for each row; empty where that is its place
    fetch: int = 0  # the address of the function that reads a row from its file, or 0. If set, A, b and norms are empty
    reader: int = 0  # the address of the words that tell that function where the files are


class Tiles(NamedTuple):
    """The codes of some reflections in scan order, padded to whole tiles by repeating a row."""

    codes: Array  # uint32 (tiles, quads, TILE): four codes, each plus 128, to a word
    gains: Array  # float32: what each w was multiplied by, to fill the range of the codes
    nearness: Array  # float32: gain * unit / r
    rows: Array  # int32: places in `RecheckRows`


class Tree(NamedTuple):
    """Bounding boxes of blocks of similar reflections. Node 0 is the root."""

    boxes: Array  # float32 (nodes, 2 d + 3, FAN): (low, high) of each w_j, (low, high) of unit / r, top |w|
    children: Array  # int32 (nodes, FAN, 2): a range of tiles, or (node, -1)
    counts: Array  # int32: children of each node


class Balls(NamedTuple):
    """Runs of similar reflections. Those of a run lie close to one of them, their leader."""

    leaders: Tiles  # one to a ball. For each tile, `nearness` holds (nearness, gain * radius, spread of the nearness)
    spans: Array  # int32 (balls, 2): a range of the shard's tiles


class Limits(NamedTuple):
    """What the certified bound needs to know of all the rows."""

    error: float  # greatest |e|
    size: float  # greatest |c|
    unit: float  # a typical r
    stretch: float  # at least |u| / |w|


class Queries(NamedTuple):
    """A block of queries of one kind. Kernels only read it."""

    kind: int  # a `Search`, as a plain number
    x: Array  # points or origins
    v: Array  # directions, or the uncertainty of VIOLATION and BLOCKING; else empty
    center: Array
    zx: Array  # whitened x - p*
    zv: Array  # whitened v, for rays
    rounding_x: Array  # times |w|, bounds all float64 rounding between a.x - b and w.zx - 1
    rounding_v: Array  # the same for a.v and w.zv
    tolerances: Array  # atol and rtol. An atol of inf lets every origin count as inside
    parallel: Array  # rtol |v|
    parallel_sizes: Array  # as `Shoot.parallel`


class Answers(NamedTuple):
    """Each query's best answer so far."""

    value: Array  # t (nan: the origin is outside), or the last score of the ranking
    row: Array  # the number of the row that is violated or hit, or -1; empty for a ranking
    steps: Array  # how often a ray has been cut short
    done: Array  # a mask of the queries that need no more rows, or that are set aside
    stalled: Array  # a ray met a violated row that does not block it
    scores: Array  # (q, k), ascending: margins, or minus the gauges of violated rows
    ranking: Array  # (q, k): their rows
    fetched: Array  # (d + 2 + COUNTS): a, b and |a| of the row last read from a file; then the counts


class Scratch(NamedTuple):
    """The queries as one instruction set scans them, and the kernels' working memory."""

    sweep_lanes: int  # the address of the instruction set's inner loop for this kind of query, with `LANES` lanes
    sweep_one: int  # the same with one lane
    top_code: float  # the largest that a query's code may be
    offset: float  # what the instruction set adds to each of a row's codes
    float_codes: bool  # whether a query's codes are held as float32, as on the portable path
    span: int  # 0 where no sums are in 16 bits
    limits: Limits
    terms: Array  # float32 (q, width): the records
    codes: Array  # the same memory as int8
    fine: Array  # float64 (q, 2): each query's `SCALE` and `DOUBT`, for a second look
    z: Array  # the vector last encoded, in units of its step, then its rounding
    lanes: Array  # addresses of the records being scanned, then their numbers
    masks: Array  # the rows of a tile that each lane could not clear
    budget: Array  # float64: rechecks that each query may still make. One that runs out is set aside, as if done
    budget_per_tile: float  # what a flat scan adds as it goes
    read_cost: float  # of a row that is read and not kept, in rechecks


class Work(NamedTuple):
    """A block of queries that is ready for the codes. Kernels take the three parts as arguments of their own."""

    queries: Queries
    answers: Answers
    scratch: Scratch


def empty_tiles(n_tiles: int, quads: int) -> Tiles:
    """Return room for so many tiles, each row of which has so many quads."""
    return Tiles(
        codes=aligned((n_tiles, quads, TILE), np.uint32),
        gains=aligned((n_tiles * TILE,), np.float32),
        nearness=aligned((n_tiles * TILE,), np.float32),
        rows=np.empty(n_tiles * TILE, np.int32),
    )
