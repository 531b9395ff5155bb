"""The arrays that kernels work on. `bound` gives the notation."""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.jit.arrays import aligned
from distmem.jit.instruction_sets.layout import TILE

LANES = 8  # queries scanned together
FAN = 16  # children of a node of block bounds


ATOL, RTOL = range(2)

# A query's record: five float32 terms, its codes, and the start of each span's 16-bit sums where there are such.
FLOOR, LEVEL, REACH, LENGTH, MIN_LENGTH = range(5)
# `Answers.fetched` ends with the number of rows given a second look, the number read, the number of those that the
# cache had no room for, and 1 + the place of a row that could not be read, or 0.
COUNTS = 4
LOOKS, READS, UNKEPT, FAILED = range(-COUNTS, 0)
SCALE, DOUBT = range(2)  # for a second look: 1 / step, or 0 for none; and its doubt
# Quads whose sums stay in 16 bits. Fewer take longer, but allow a query finer codes.
SPAN = 25
FINE_SPAN = 6
NO_SPAN = 0

# Gains and nearness stay within these, so that no float32 product in the scan overflows.
SMALL = 1e-12
LARGE = 1e12


class Rows(NamedTuple):
    """The user's own numbers, for the float64 recheck."""

    A: Array
    b: Array
    norms: Array
    first: int  # the place of row 0 among all the index's rows
    numbers: Array  # the user's number for each row; empty where that is its place
    fetch: int = 0  # unless this is 0, A, b and norms are empty, and it is the address of `fetch`'s function
    reader: int = 0  # and that function's first argument


class Tiles(NamedTuple):
    """Quantised reflections in scan order, padded to whole tiles by repeating a row."""

    codes: Array  # uint32 (tiles, quads, TILE): four codes, each plus 128, to a word
    gains: Array  # float32
    nearness: Array  # float32: gain * unit / r
    rows: Array  # int32: places in `Rows`


class Tree(NamedTuple):
    """Bounding boxes of blocks of similar reflections. Node 0 is the root."""

    boxes: Array  # float32 (nodes, 2 d + 3, FAN): (low, high) of each w_j, (low, high) of unit / r, top |w|
    children: Array  # int32 (nodes, FAN, 2): a range of tiles, or (node, -1)
    counts: Array  # int32: children of each node


class Balls(NamedTuple):
    """Runs of rows that lie close to one of them, their leader."""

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

    kind: int
    x: Array  # points or origins
    v: Array  # directions, or the uncertainty of VIOLATION and BLOCKING; else empty
    center: Array
    zx: Array  # whitened x - p*
    zv: Array
    rounding_x: Array  # times |w|, bounds all float64 rounding between a.x - b and w.zx - 1
    rounding_v: Array
    tolerances: Array  # atol and rtol. An atol of inf lets every origin count as inside
    parallel: Array  # rtol |v|
    parallel_sizes: Array  # as `Shoot.parallel`


class Answers(NamedTuple):
    """Each query's best answer so far."""

    value: Array  # t (nan: the origin is outside), or the last score of the ranking
    row: Array
    steps: Array
    done: Array
    stalled: Array  # a ray met a violated row that does not block it
    scores: Array  # (q, k), ascending: margins, or minus the gauges of violated rows
    ranking: Array  # (q, k): their rows
    fetched: Array  # (d + 2 + COUNTS): a, b and |a| of the row last read from a file; then the counts


class Scratch(NamedTuple):
    """The queries as one instruction set scans them, and working space."""

    sweep_lanes: int  # the addresses of the instruction set's inner loops, for this kind of query
    sweep_one: int
    top_code: float  # the largest that a query's code may be
    offset: float  # what the instruction set adds to each of a row's codes
    float_codes: bool
    span: int  # 0 where no sums are in 16 bits
    limits: Limits
    terms: Array  # float32 (q, width): the records
    codes: Array  # the same memory as int8
    fine: Array  # float64 (q, 2)
    z: Array  # the vector last encoded, in units of its step, then its rounding
    lanes: Array  # addresses of the records being scanned, then their numbers
    masks: Array  # the rows of a tile that each lane could not clear
    budget: Array  # float64: rechecks that each query may still make. One that runs out is set aside, as if done
    budget_per_tile: float  # what a flat scan adds as it goes
    read_cost: float  # of a row that is read and not kept, in rechecks


class Work(NamedTuple):
    """Kernels take these three as arguments of their own."""

    queries: Queries
    answers: Answers
    scratch: Scratch


def empty_tiles(n_tiles: int, quads: int) -> Tiles:
    return Tiles(
        aligned((n_tiles, quads, TILE), np.uint32),
        aligned((n_tiles * TILE,), np.float32),
        aligned((n_tiles * TILE,), np.float32),
        np.empty(n_tiles * TILE, np.int32),
    )
