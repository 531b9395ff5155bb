"""Each query's ranking of a grid's rows: entering a row in it, and setting what a flow must reach to enter it."""

import numpy as np

from distmem._types import Array
from distmem.forms.grid.kernels.lanes import BESIDES, BY_NORM, BY_RATING
from distmem.forms.grid.kernels.records import LOADING, LineLimits, PlainRows, Screening
from distmem.jit.compiling import inner
from distmem.jit.llvm.primitives import greater, lesser
from distmem.queries.search import BLOCKING, DRIFT, MARGIN, POINT, RAY

HUGE = 1e150  # stands for infinity where a product with 0 must not give NaN
CLOSED = 1e300  # no flow reaches this, so a lane with it as `BESIDES` looks for nothing
_TIE = 1e-13  # a row that beats the answer by less than this share is not looked for


@inner
def aim(search: Screening, query: int, bar: float, state: Array, lane: int) -> None:
    """Set a lane's state so that a flow counts only if its row can score below `bar`."""
    by_rating = search.stretch
    by_norm = 0.0
    besides = 0.0
    if search.kind == LOADING:
        by_rating = greater(-bar, -1.0)
    elif search.kind == MARGIN:
        by_norm = lesser(greater(-bar, -HUGE), HUGE)
    elif search.kind != RAY:
        by_norm = lesser(greater(-bar, search.floor[query]), HUGE)
        besides = search.noise[query]
    if (search.kind == POINT and bar < 0) or bar == -np.inf:
        besides = CLOSED

    state[BY_RATING, lane] = by_rating + _TIE * abs(by_rating)
    state[BY_NORM, lane] = by_norm + _TIE * abs(by_norm)
    state[BESIDES, lane] = besides


@inner
def _replace(search: Screening, query: int, at: int, score: float, row: int) -> None:
    """Put a row in place of the entry `at` of a query's heap, if it scores lower."""
    k = search.value.shape[1]
    if score < search.value[query, at]:
        while 2 * at + 1 < k:
            child = 2 * at + 1
            if child + 1 < k and search.value[query, child + 1] > search.value[query, child]:
                child += 1
            if search.value[query, child] <= score:
                break
            search.value[query, at] = search.value[query, child]
            search.row[query, at] = search.row[query, child]
            at = child
        search.value[query, at] = score
        search.row[query, at] = row
        search.steps[query] += 1


@inner
def enter(search: Screening, query: int, score: float, row: int) -> None:
    """Put a row in a query's ranking, if it beats the worst entry."""
    _replace(search, query, np.int64(0), score, row)


@inner
def enter_again(search: Screening, query: int, score: float, row: int, limits: LineLimits) -> None:
    """Put a row in a query's ranking, where it competes with the entry that its line has already, if there is one."""
    at = 0
    for place in range(search.value.shape[1]):
        other = search.row[query, place]
        if 0 <= other < limits.first_further and (other // 2 - row // 2) % limits.n_branches == 0:
            at = place
    _replace(search, query, at, score, row)


@inner
def distance(slack: float, norm: float) -> float:
    """Return the signed distance to a row's plane. For a row of zeros it is infinite."""
    if norm > 0:
        return slack / norm
    return -np.inf if slack < 0 else np.inf


@inner
def try_plain_rows(plain: PlainRows, search: Screening, query: int) -> None:
    """Try every plain row for one query, and enter those that belong in its ranking."""
    kind = search.kind
    origin = search.owner[query] if kind == RAY else query
    balances = search.conditions.balances
    for i in range(len(plain.b)):
        norm = plain.norms[i]
        is_changed = 0 <= plain.balances[i] < len(balances)
        b = balances[plain.balances[i], query] if is_changed else plain.b[i]
        # For a direction, the boolean turns a finite b into 0, and an infinite one into NaN, which never counts.
        slack = b * (kind != BLOCKING)
        from_v = 0.0  # a ray's speed, or else a point's uncertainty
        allowed = search.floor[query] * norm
        for k in range(plain.starts[i], plain.starts[i + 1]):
            x_term = plain.values[k] * search.x[origin, plain.columns[k]]
            slack -= x_term
            v_term = plain.values[k] * search.v[query, plain.columns[k]] if len(search.v) else 0.0
            allowed += search.rtol * abs(v_term if kind == RAY else x_term)
            from_v += v_term if kind == RAY else abs(v_term)

        if kind == RAY:
            speed = from_v
            if plain.equal[i] and speed < 0:
                slack = -slack
                speed = -speed
            if speed > allowed:
                drift = DRIFT * norm if speed <= search.rtol * norm else 0.0
                enter(search, query, greater(slack, drift) / speed, plain.numbers[i])
        else:
            if plain.equal[i]:
                slack = -abs(slack)
            if kind == MARGIN or -slack > (allowed if kind == POINT else from_v):
                enter(search, query, distance(slack, norm), plain.numbers[i])
