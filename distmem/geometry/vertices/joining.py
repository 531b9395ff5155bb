"""Making one vertex again of those into which the rounding of the rows has split it."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from distmem._types import Array
from distmem.geometry.checker import ROUNDING, SLACK
from distmem.geometry.row_set import RowSet
from distmem.geometry.vertices.cutting import Corners

_SPLIT = 2.0**-38  # of a row's terms: how far from it the pieces of a split vertex can lie, where rows nearly agree
_REAL = 2.0**-30  # of the centre's slack: a greater slack is real, unless it is mere rounding of the terms
_SMALL = 2.0**-30  # of a coordinate's range: only a smaller value is suspected of being a trace


def _without_traces(rows: RowSet, point: Array) -> Array:
    """Return the vertex with 0 for each coordinate that none of the rows it lies on can tell from 0."""
    terms = np.abs(rows.A * point)
    matters = np.zeros(len(point), bool)
    while True:
        sizes = np.abs(rows.b) + terms @ matters
        more = ((terms > SLACK / 4 * sizes[:, None]) & (sizes > 0)[:, None]).any(axis=0) & ~matters
        if not more.any():
            return np.where(matters, point, 0.0)
        matters |= more


def _giving_way(corners: Corners, points: Array, starts: Array, places: Array, center: Array) -> tuple[Array, Array]:
    """Return, as two arrays, the pairs of a vertex and a neighbour that lies on all its rows.

    The rows of vertex k are `places[starts[k] : starts[k + 1]]`.
    """
    rows = corners.rows
    room = rows.b - rows.A @ center
    vertices, neighbours = np.vstack([corners.edges, corners.edges[:, ::-1]]).T
    for turn in range(np.diff(starts).max()):
        tested = places[np.minimum(starts[vertices] + turn, starts[vertices + 1] - 1)]
        products = rows.A[tested] * points[neighbours]
        terms = np.abs(products).sum(axis=1)
        allowed = np.minimum(_SPLIT * terms, _REAL * room[tested]) + ROUNDING / 4 * terms
        is_on_row = np.abs(rows.b[tested] - products.sum(axis=1)) <= allowed
        vertices = vertices[is_on_row]
        neighbours = neighbours[is_on_row]
    return vertices, neighbours


def _survivors(count: int, vertices: Array, neighbours: Array) -> Array:
    """Return the first vertex of each group that gives way only among itself."""
    pairs = (vertices.astype(np.int32), neighbours.astype(np.int32))
    graph = sparse.csr_array((np.ones(len(vertices)), pairs), (count, count))
    groups = connected_components(graph, connection="strong")[1]
    yielding = groups[vertices[groups[vertices] != groups[neighbours]]]
    staying = np.flatnonzero(~np.isin(groups, yielding))
    return np.sort(staying[np.unique(groups[staying], return_index=True)[1]])


def joined(corners: Corners, equalities: RowSet, center: Array) -> tuple[Array, Array, Array]:
    """Return the vertices that remain, and then the two arrays of their `Corners.incidence`.

    A vertex gives way to a neighbour that lies on all its rows, since it is then no other vertex.
    """
    points = corners.points.copy()
    owners, places = corners.incidence()
    starts = np.searchsorted(owners, np.arange(len(points) + 1))

    small = (points != 0) & (np.abs(points) <= _SMALL * np.ptp(points, axis=0))
    for k in np.flatnonzero(small.any(axis=1)):
        inequalities = corners.rows.take(places[starts[k] : starts[k + 1]])
        tight = RowSet._make(map(np.concatenate, zip(inequalities, equalities, strict=True)))
        points[k, small[k]] = _without_traces(tight, points[k])[small[k]]

    vertices, neighbours = _giving_way(corners, points, starts, places, center)
    kept = _survivors(len(points), vertices, neighbours)
    of_kept = np.isin(owners, kept)
    return points[kept], np.searchsorted(kept, owners[of_kept]), places[of_kept]
