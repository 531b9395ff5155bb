"""`contains` for many points of each member: the dense form's float32 filter first, and float64 for what it leaves.

Here the filter's centre is 0 and its scales are 1. Where that suits a member badly, more points are left.
"""

import time

import numpy as np

from distmem._stopping import check_stop
from distmem._types import Array
from distmem.forms.dense.kernels.float_filter import LEFT, band_of
from distmem.forms.family.kernel import Screen
from distmem.forms.family.part import ALL_KINDS, EQUALITY, HIDDEN, PartQueries, search
from distmem.jit.llvm.float64_product import QUERIES_AT_ONCE
from distmem.queries.block import Found, Inputs, Tally
from distmem.queries.query import Query

_LEAST_POINTS = 16  # for each member of the parts that are asked, to repay the float32 copy of their rows
_AT_ONCE = 2 * QUERIES_AT_ONCE  # more points would share a call, and the longest of them would reach more rows
_MOST_DIMS = 1 << 14  # the band's derivation needs `d 2^-24` to be small
_INSIDE = -1  # the filter's verdict, which is also the row of a point that violates none


def filter_pays(query: Query, n_dims: int, shares: list[PartQueries]) -> bool:
    """Say whether the query only asks what is inside, and has points enough for the filter."""
    if getattr(query, "names_a_row", True) or n_dims > _MOST_DIMS:
        return False
    return bool(sum(starts[-1] - starts[0] - _LEAST_POINTS * (len(starts) - 1) for _, starts in shares) > 0)


def _search_some(
    query: Query,
    inputs: Inputs,
    ids: Array,
    shares: list[PartQueries],
    places: Array,
    kinds: tuple[int, ...],
    tally: Tally,
) -> Array:
    """Give a violated row of these kinds, or -1, for each of the points `ids[places]`. The places must ascend."""
    narrowed = [(part, np.searchsorted(places, starts)) for part, starts in shares]
    narrowed = [(part, starts) for part, starts in narrowed if starts[-1] > starts[0]]
    points = Inputs(inputs.x.take(ids[places], axis=0))
    in_order = np.arange(len(places), dtype=np.int32)
    return search(query, points, Found.blank(query, len(places)), in_order, narrowed, np.empty(0), tally, kinds).row


def filtered_search(
    query: Query, inputs: Inputs, found: Found, ids: Array, shares: list[PartQueries], tally: Tally
) -> Found:
    """Do `search` for a query that names no row."""
    d = inputs.x.shape[1]
    slope, base = band_of(d, *query.tolerances)
    frame = np.array([np.zeros(d), np.ones(d)])
    screen = Screen(frame, slope, base, np.zeros((d + 2, _AT_ONCE), np.float32), np.empty((_AT_ONCE, d)))
    verdicts = np.full(len(ids), _INSIDE, np.int64)  # in the order of `ids`. Other parts' points stay open
    has_more_rows = np.zeros(len(ids), bool)
    for part, starts in shares:
        check_stop()
        began = time.perf_counter()
        part.classify(starts, ids, inputs.x, screen, verdicts)
        if not part.is_decided_by_filter.all():
            has_more_rows[starts[0] : starts[-1]] = np.repeat(~part.is_decided_by_filter, np.diff(starts))
        tally.spend(part.number, time.perf_counter() - began)

    unsure = np.flatnonzero(verdicts == LEFT)
    unfinished = np.flatnonzero(has_more_rows & (verdicts == _INSIDE))
    for places, kinds in ((unsure, ALL_KINDS), (unfinished, (HIDDEN, EQUALITY))):
        if len(places):
            verdicts[places] = _search_some(query, inputs, ids, shares, places, kinds, tally)
    n_asked = sum(starts[-1] - starts[0] for _, starts in shares)
    tally.settle("filter", n_asked - len(unsure) - len(unfinished))
    found.row[ids] = verdicts
    return found
