"""Making one vertex again of those into which the rounding of the rows has split it."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from distmem._types import Array
from distmem.geometry.checker import ROUNDING, SLACK
from distmem.geometry.protocol import RowSet
from distmem.geometry.vertices.cutting import Corners

_SPLIT = 2.0**-38  # of a row's terms: how far from it the pieces of a split vertex can lie, where rows nearly agree
_REAL = 2.0**-30  # of the centre's slack: a greater slack is real, unless it is mere rounding of the terms
_SMALL = 2.0**-30  # of a coordinate's range: only a smaller value is suspected of being a trace


def _without_traces(rows: RowSet, point: Array) -> Array:
    """With 0 for the coordinates that none of the vertex's own rows can tell from it."""
    terms = np.abs(rows.A * point)
    counts = np.zeros(len(point), bool)
    while True:
        sizes = np.abs(rows.b) + terms @ counts
        more = ((terms > SLACK / 4 * sizes[:, None]) & (sizes > 0)[:, None]).any(axis=0) & ~counts
        if not more.any():
            return np.where(counts, point, 0.0)
        counts |= more


def joined(corners: Corners, equalities: RowSet, center: Array) -> tuple[Array, Array, Array]:
    """The vertices that remain, and their `Corners.incidence`.

    A vertex gives way to a neighbour that lies on all its rows, since it is then no other vertex.
    """
    rows = corners.rows
    points = corners.points.copy()
    owners, places = corners.incidence()
    starts = np.searchsorted(owners, np.arange(len(points) + 1))
    small = (points != 0) & (np.abs(points) <= _SMALL * np.ptp(points, axis=0))
    for k in np.flatnonzero(small.any(axis=1)):
        own = RowSet(*map(np.concatenate, zip(rows.take(places[starts[k] : starts[k + 1]]), equalities, strict=True)))
        points[k, small[k]] = _without_traces(own, points[k])[small[k]]

    room = rows.b - rows.A @ center
    ones, others = np.vstack([corners.edges, corners.edges[:, ::-1]]).T
    for turn in range(np.diff(starts).max()):
        own = places[np.minimum(starts[ones] + turn, starts[ones + 1] - 1)]
        products = rows.A[own] * points[others]
        terms = np.abs(products).sum(axis=1)
        allowed = np.minimum(_SPLIT * terms, _REAL * room[own]) + ROUNDING / 4 * terms
        gives_way = np.abs(rows.b[own] - products.sum(axis=1)) <= allowed
        ones = ones[gives_way]
        others = others[gives_way]

    graph = sparse.csr_array((np.ones(len(ones)), (ones.astype(np.int32), others.astype(np.int32))), (len(points),) * 2)
    groups = connected_components(graph, connection="strong")[1]
    staying = np.flatnonzero(~np.isin(groups, groups[ones[groups[ones] != groups[others]]]))
    kept = np.sort(staying[np.unique(groups[staying], return_index=True)[1]])
    pairs = np.isin(owners, kept)
    return points[kept], np.searchsorted(kept, owners[pairs]), places[pairs]
