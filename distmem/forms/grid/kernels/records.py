"""The records that the screening of a grid reads and writes. `screen.py` explains the method and its terms."""

from typing import NamedTuple

from distmem._types import Array
from distmem.forms.grid.kernels.flows import SumProgram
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

# A line's *whole rows*, each with an entry for every other line: the share that it takes when that one fails, the share
# that it gives that one when it fails itself, and the product of the two lines' rows.
TAKEN, GIVEN, GRAM = range(3)


class Pairs(NamedTuple):
    """A list of pairs for each line, by falling weight. The entries are as in `pairs.SortedPairs`."""

    starts: Array  # of each line's list; -1 for a tail that is not at hand
    stops: Array
    failed: Array  # the contingency's code
    shares: Array  # of the failed line's flow, which this line takes over
    norms: Array  # of the pair's row


class AngleRows(NamedTuple):
    """The limits on angles, each as `sign * flow <= bound` on its line, with no outage."""

    numbers: Array
    lines: Array
    signs: Array
    bounds: Array


class LineLimits(NamedTuple):
    """The limits on all lines' flows, with no outage and after each."""

    facts: Array  # (lines, 10), in the columns that are named above
    rated_by: Array  # (lines, 2), by `BASE` and `AFTER`: the vector of the state that multiplies each of those ratings
    drivers: Array  # the flows that any contingency ends
    # These three go by a contingency's code, which for one line's loss is that line.
    numbers: Array
    weights: Array  # what a flow seldom exceeds; 1 for a compound contingency
    n_terms: Array  # the entries that follow a pair's own
    n_branches: int
    first_further: int  # the first number after those of the limits on flows
    first: Pairs  # each line's few heaviest pairs, which lie together in memory
    kept: Pairs  # the stored pairs that follow those
    angles: AngleRows


class PlainRows(NamedTuple):
    """Rows on the coordinates themselves, in the CSR layout: generators' limits, balances and added rows."""

    numbers: Array
    starts: Array
    columns: Array
    values: Array
    b: Array
    norms: Array
    equal: Array
    balances: Array  # for each row, its place among the balances, or -1


class FlatTable(NamedTuple):
    """A table's memory, in whatever layout it came. It has a row for each scenario."""

    cells: Array
    n_columns: int
    down: int  # the step from one row to the next
    across: int  # and from one column to the next


class Conditions(NamedTuple):
    """What each query's scenario makes of the grid. An array is empty where nothing of its kind changes."""

    ratings: FlatTable
    shifts: Array  # (flows, queries): what the new loads add to each flow
    balances: Array  # (balances, queries): the b of each balance


class Screening(NamedTuple):
    """A batch of queries, with their answers so far. Each query's answers are a heap with the worst entry first."""

    kind: int  # a `Search`
    x: Array
    v: Array  # directions, or each coordinate's uncertainty
    owner: Array  # for rays, the place in x of each one's origin
    conditions: Conditions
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

    work: Array  # for `Network`'s programs: it ends with a constant and the coordinates
    flows: Array  # (3, flows + 1, LANES), by `TESTED`, `ORIGIN` and `DIRECTION`. The last is for a sum of terms
    state: Array  # vectors, as `lanes.py` describes them
    ids: Array  # the query in each lane
    best: Array  # each lane's best score on the line in hand, in a ranking by line
    best_row: Array  # the number of the row with that score
    has_best: Array  # one flag: whether any lane has such a score
    wanted: Array  # a mask of the lines whose tails are needed and not at hand
    tails: Pairs


class Couplings(NamedTuple):
    """What bounds each line's `x` of `doubles.py`, over all its far partners. The fields' names are stored arrays'."""

    partners: Array  # (lines, few): those whose flows add most to it
    gains: Array  # (lines, few, 2): with each of those, x's factors on the line's own flow and on the partner's
    others: Array  # (lines, 2): with any other, the greatest factor on its own flow, and the partner's greatest weight
    norms: Array  # the greatest norm of x's row


class LineLists(NamedTuple):
    """A list of lines for each line, in the CSR layout."""

    starts: Array
    lines: Array


class RowPrograms(NamedTuple):
    """The programs of `Network` and `Failures` that give all of one line's shares."""

    flow_seeds: SumProgram
    to_rows: SumProgram
    to_shares: SumProgram  # of the single lines' losses
    pattern_seeds: SumProgram
    from_pattern: SumProgram
    scales: Array


class Doubles(NamedTuple):
    """What the screening of far doubles needs, beside the `LineLimits`."""

    may_fail: Array  # a mask of the lines
    couplings: Couplings
    spreads: Array  # for each line, how far the norm of its row can move under a far double
    coupled: LineLists  # the partners that are not far
    idle: LineLists  # the lines whose loss leaves this one with no flow
    programs: RowPrograms


class RowCache(NamedTuple):
    """The whole rows of some lines, of which the oldest are replaced first."""

    rows: Array  # (slots, 3, lines), by `TAKEN`, `GIVEN` and `GRAM`
    slot_of: Array  # for each line, or -1
    line_in: Array  # for each slot, or -1
    oldest: Array  # one slot
    batch: Array  # (LANES,): the lines that are being solved for
    solved: Array  # (flows, LANES)


class DoublesScratch(NamedTuple):
    """One thread's working memory for far doubles."""

    cache: RowCache
    reach: Array  # (lines, LANES)
    vectors: Array  # (6, LANES), as `doubles.py` names them
    queue: Array  # the lines that their stored pairs did not clear
    suspects: Array  # the outages that are likely to be tested next on the line in hand
    own: Array  # (3, lines): the whole rows of the line in hand
    is_done: Array  # a mask of the outages that need no more tests on the line in hand
    is_coupled: Array  # a mask of the partners of the outage in hand that are not far
