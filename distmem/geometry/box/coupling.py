"""What a model's balances say with no LP: coordinates that must be 0, and those that are multiples of each other.

Each step reads only which entries are 0, and their signs. So it is exact, and is its own proof.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from distmem._types import Array
from distmem.geometry.checker import noise_in, stated_box
from distmem.geometry.row_set import RowSet

_MOST_RATIO = 1e100  # a coordinate that is a more extreme multiple gets LPs of its own, lest the product overflow


def forced_zeros(rows: RowSet, known: Array) -> Array:
    """A mask of the coordinates that must be 0, the `known` ones too.

    In a row with a b of 0, terms that cannot cancel are all 0.
    """
    low, high = stated_box(rows)
    through_0 = rows.take(rows.b == 0)
    signs = sparse.csr_array(through_0.A).sign()
    zero = known.copy()
    plus = signs.maximum(0)
    minus = -signs.minimum(0)
    while True:
        may_rise = ((high > 0) & ~zero).astype(float)
        may_fall = ((low < 0) & ~zero).astype(float)
        no_negative_term = plus @ may_fall + minus @ may_rise == 0
        no_positive_term = plus @ may_rise + minus @ may_fall == 0
        one_term = (plus + minus) @ ~zero == 1
        forcing = no_negative_term | (through_0.equal & (no_positive_term | one_term))
        new = ((plus + minus).T @ forcing > 0) & ~zero
        if not new.any():
            return zero
        zero |= new


def without_columns(rows: RowSet, zero: Array) -> RowSet | None:
    """The rows over the coordinates that are not `zero`. None if one of them then holds nowhere."""
    A = sparse.csr_array(rows.A)[:, np.flatnonzero(~zero)]
    blank = np.diff(A.indptr) == 0
    fails_at_0 = np.where(rows.equal, rows.b != 0, rows.b < 0)
    if (blank & fails_at_0).any():
        return None
    return rows._replace(A=A).take(~blank)


def _links(rows: RowSet) -> dict[tuple[int, int], float]:
    """For each pair of coordinates (j, k) that a balance of two terms links, the ratio `x[k] / x[j]`.

    A term that looks like noise links nothing. The leader's range may forgive noise, and no proof may also use it.
    """
    A = sparse.csr_array(rows.A)
    is_link = rows.equal & (rows.b == 0) & (np.diff(A.indptr) == 2) & (noise_in(abs(A)).sum(axis=1) == 0)
    places = A.indptr[:-1][is_link, None] + np.arange(2)
    balances = list(zip(A.indices[places].tolist(), A.data[places].tolist(), strict=True))
    forwards = {(j, k): -first / second for (j, k), (first, second) in balances}
    backwards = {(k, j): -second / first for (j, k), (first, second) in balances}
    return forwards | backwards


def _graph(edges: list[tuple[int, int]], n_nodes: int) -> sparse.csr_array:
    ends = np.array(edges, np.int32).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(edges)), ends), (n_nodes, n_nodes))


def multiples(rows: RowSet) -> tuple[Array, Array]:
    """For each coordinate j, a leader and a ratio with `x[j] = ratio * x[leader]`, from the balances of two terms."""
    d = rows.A.shape[1]
    links = _links(rows)
    _, groups = connected_components(_graph(list(links), d), directed=False)
    _, firsts = np.unique(groups, return_index=True)

    # One search serves all groups, from a further node that is linked to the first of each.
    root = d
    edges = list(links) + [(root, first) for first in firsts]
    order, parents = breadth_first_order(_graph(edges, d + 1), root)

    leaders = np.arange(d)
    ratios = np.ones(d)
    for k, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
        if parent == root:
            continue
        ratio = ratios[parent] * links[parent, k]
        if 1 / _MOST_RATIO < abs(ratio) < _MOST_RATIO:
            leaders[k] = leaders[parent]
            ratios[k] = ratio
    return leaders, ratios
