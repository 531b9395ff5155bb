"""The records that the screening of a grid reads and writes. `screen.py` explains the method and its terms."""

from typing import NamedTuple

from distmem._types import Array
from distmem.queries.search import OWN

LOADING = OWN  # the search that only a grid has

# The columns of `LineLimits.facts`.
BASE = 0  # the line's rating with no outage
AFTER = 1  # its rating after one
NORM = 2  # the norm of its row with no outage
LOW = 3  # the least norm of any of its pairs
HIGH = 4  # the greatest
TAIL_LOW = 5  # the least norm in its tail alone
TAIL_HIGH = 6  # the greatest
TAIL = 7  # the greatest weight in its tail. This and the next two are -inf where there is no such pair
FIRST = 8  # the greatest weight among its first pairs
KEPT = 9  # the greatest weight among its other kept pairs

# The sets of flows in `ScreenScratch.flows`: those that are tested, and those of a ray's origin and of its direction.
TESTED, ORIGIN, DIRECTION = range(3)


class Pairs(NamedTuple):
    """A list of pairs for each line, by falling weight."""

    starts: Array  # of each line's list; -1 for a tail that is not at hand
    stops: Array
    failed: Array  # the line that fails
    shares: Array  # of the failed line's flow, which this line takes over
    norms: Array  # of the pair's row


class LineLimits(NamedTuple):
    """The limits on all lines' flows, with no outage and after each."""

    facts: Array  # (lines, 10), in the columns that are named above
    branch: Array  # each line's place in the case's table of branches
    weights: Array  # for each line, a flow that it seldom exceeds
    outages: Array  # the lines that may fail
    n_branches: int
    first: Pairs  # each line's few heaviest pairs, which lie together in memory
    kept: Pairs  # the stored pairs that follow those


class PlainRows(NamedTuple):
    """Rows on the coordinates themselves, in the CSR layout: generators' limits, balances and added rows."""

    numbers: Array
    starts: Array
    columns: Array
    values: Array
    b: Array
    norms: Array
    equal: Array


class Screening(NamedTuple):
    """A batch of queries, with their answers so far. Each query's answers are a heap with the worst entry first."""

    kind: int  # a `Search`
    x: Array
    v: Array  # directions, or each coordinate's uncertainty
    owner: Array  # for rays, the place in x of each one's origin
    floor: Array  # for each query, the distance, or the speed for a row's norm of 1, below which nothing counts
    rtol: float  # of a plain row's terms, which a point may miss it by besides, and which a ray's speed must exceed
    noise: Array  # for each direction, a speed that is only rounding
    stretch: float  # a factor on every rating
    by_line: bool  # whether a ranking has at most one entry for each line
    value: Array  # (queries, k): scores, of which lower is better
    row: Array  # (queries, k): row numbers
    steps: Array  # how often each answer has changed
    unfinished: Array  # a mask of the queries for which some line wanted its tail


class ScreenScratch(NamedTuple):
    """One thread's working memory."""

    work: Array  # for `Network`'s programs: the angles, then a constant, then the coordinates
    flows: Array  # (3, lines, LANES), by `TESTED`, `ORIGIN` and `DIRECTION`
    state: Array  # (4, LANES), as `lanes.py` describes it
    ids: Array  # the query in each lane
    best: Array  # each lane's best score on the line in hand, in a ranking by line
    best_row: Array  # the number of the row with that score
    has_best: Array  # one flag: whether any lane has such a score
    wanted: Array  # a mask of the lines whose tails are needed and not at hand
    tails: Pairs
