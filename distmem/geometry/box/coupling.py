"""What a model's balances say with no LP: coordinates that must be 0, and those that are multiples of each other.

Each step reads only which entries are 0, and their signs. So it is exact, and is its own proof.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from distmem._types import Array
from distmem.geometry.checker import noise_in, stated_box
from distmem.geometry.protocol import RowSet

_MOST_RATIO = 1e100


def forced_zeros(rows: RowSet, known: Array) -> Array:
    """A mask, which includes the `known` ones. In a row with a b of 0, terms that cannot cancel are all 0."""
    (low, high) = stated_box(rows)
    through_0 = rows.take(rows.b == 0)
    signs = sparse.csr_array(through_0.A).sign()
    zero = known.copy()
    plus = signs.maximum(0)
    minus = -signs.minimum(0)
    while True:
        rises = 1.0 * ((high > 0) & ~zero)
        falls = 1.0 * ((low < 0) & ~zero)
        none_below = plus @ falls + minus @ rises == 0
        none_above = plus @ rises + minus @ falls == 0
        forcing = none_below | (through_0.equal & (none_above | ((plus + minus) @ ~zero == 1)))
        if not (new := ((plus + minus).T @ forcing > 0) & ~zero).any():
            return zero
        zero |= new


def without_columns(rows: RowSet, zero: Array) -> RowSet | None:
    """The rows over the other coordinates. None if one of them then holds nowhere."""
    A = sparse.csr_array(rows.A)[:, np.flatnonzero(~zero)]
    blank = np.diff(A.indptr) == 0
    return None if (blank & np.where(rows.equal, rows.b != 0, rows.b < 0)).any() else rows._replace(A=A).take(~blank)


def multiples(rows: RowSet) -> tuple[Array, Array]:
    """For each coordinate j, a leader and a ratio with `x[j] = ratio * x[leader]`, from the balances of two terms.

    A term that looks like noise links nothing. The leader's range may forgive noise, and no proof may also use it.
    """
    A = sparse.csr_array(rows.A)
    d = rows.A.shape[1]
    starts = A.indptr[:-1][rows.equal & (rows.b == 0) & (np.diff(A.indptr) == 2) & (noise_in(abs(A)).sum(axis=1) == 0)]
    ends, entries = (np.column_stack([each[starts], each[starts + 1]]).tolist() for each in (A.indices, A.data))
    steps = {(j, k): -a / b for (j, k), (a, b) in zip(ends, entries, strict=True)}
    steps |= {(k, j): -b / a for (j, k), (a, b) in zip(ends, entries, strict=True)}
    links = sparse.csr_array((np.ones(len(steps)), np.array(list(steps), np.int32).reshape(-1, 2).T), (d, d))
    firsts = np.unique(connected_components(links, directed=False)[1], return_index=True)[1]
    # One search serves all groups, from a further node that is linked to the first of each.
    pairs = np.array([*steps, *((d, first) for first in firsts)], np.int32).reshape(-1, 2).T
    order, parents = breadth_first_order(sparse.csr_array((np.ones(pairs.shape[1]), pairs), (d + 1, d + 1)), d)
    leaders = np.arange(d)
    ratios = np.ones(d)
    for k, j in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        if j < d and 1 / _MOST_RATIO < abs(ratio := ratios[j] * steps[j, k]) < _MOST_RATIO:
            leaders[k] = leaders[j]
            ratios[k] = ratio
    return leaders, ratios
