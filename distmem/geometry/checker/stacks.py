"""The proof that some points are all the vertices of a simple polytope, for many small polytopes at once.

A vertex is *simple* if it lies on just d rows, which are independent, and is clear of all others. Each of its edges
then lies on all those rows but one inequality. If every such edge ends in another of the points, they are all the
vertices and there is no way out, since a polyhedron's edges connect its vertices. The rows that they lie on are then
the facets, and all other rows are clear of P.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.checker.tolerances import LAST_BITS, ROUNDING

_NOISE = 1e-13  # of its row's greatest: so small an entry may stand for 0, so it is in doubt by its whole size
_UNDERFLOW = 1e-250  # a sum is in doubt by this too
_CLEAR = 1e-8  # of a row's greatest slack in P: a vertex is either on the row, or so far from it
_EXACT = 1e-10  # of the same: how far a vertex may be in doubt


class Stack(NamedTuple):
    """Polytopes with equally many rows `A x <= b`. The row `0 <= 1` fills a gap."""

    A: Array  # (polytopes, rows, d)
    b: Array
    n_equalities: int  # so many of the last rows hold with `=`


class ProvedVertices(NamedTuple):
    """The vertices of those polytopes of a stack for which the proof holds."""

    points: Array
    owners: Array  # the polytope of each point, ascending
    bases: Array  # (points, d): the places of the rows that each lies on, ascending
    edges: Array  # (points, d, d): along column i, the row `bases[i]` grows by 1, and the others stay


def _times(matrices: Array, vectors: Array) -> Array:
    """The product of each matrix with its own vector."""
    return np.einsum("vij,vj->vi", matrices, vectors)


def _occurrences(owners: Array, places: Array, n_rows: int) -> Array:
    """How often each list of places, along the last axis, occurs in its own polytope."""
    keys = np.ravel_multi_index((owners, *np.moveaxis(places, -1, 0)), (owners.max() + 1, *[n_rows] * places.shape[-1]))
    _, inverse, counts = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
    return counts[inverse].reshape(keys.shape)


def _are_linked(owners: Array, inequalities: Array, n_rows: int) -> Array:
    """Whether each vertex comes once, and shares each of its edges with just one other."""
    k = inequalities.shape[1]
    but_one = np.array([np.delete(np.arange(k), i) for i in range(k)])
    is_shared = _occurrences(owners[:, None], inequalities[:, but_one], n_rows) == 2
    return np.asarray((_occurrences(owners, inequalities, n_rows) == 1) & is_shared.all(axis=1))


def _inverses(matrices: Array) -> Array:
    """Each matrix's inverse, or nan where it has none."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        inverses = np.full(matrices.shape, np.nan)
        is_regular = np.abs(np.linalg.det(matrices)) > 0
        inverses[is_regular] = np.linalg.inv(matrices[is_regular])
        return inverses


def prove_vertices(stack: Stack, points: Array, owners: Array) -> ProvedVertices:
    """Keep the points of each polytope if they are all its vertices, and those are simple. `owners` must ascend."""
    count, n, d = stack.A.shape
    n_inequalities = n - stack.n_equalities
    sizes = np.abs(stack.A)
    noise = np.where(sizes < _NOISE * sizes.max(axis=2, keepdims=True), sizes, 0)

    # The rows that each point lies on.
    row_sizes = sizes[owners]
    slacks = stack.b[owners] - _times(stack.A[owners], points)
    terms = _times(row_sizes, np.abs(points))
    is_on = np.abs(slacks) <= ROUNDING * terms
    holds = (is_on.sum(axis=1) == d) & is_on[:, n_inequalities:].all(axis=1) & np.isfinite(terms).all(axis=1)
    bases = np.tile(np.arange(n - d, n), (len(points), 1))
    bases[holds] = np.nonzero(is_on[holds])[1].reshape(-1, d)

    # How far the true vertex may be from each point. That bound holds if the inverse's own error at least halves it.
    on_own = np.arange(len(points))[:, None], bases
    matrices = stack.A[owners[:, None], bases]
    edges = _inverses(matrices)
    misses = np.abs(slacks[on_own]) + LAST_BITS * terms[on_own] + _UNDERFLOW
    doubts = 2 * _times(np.abs(edges), misses + _times(noise[owners[:, None], bases], np.abs(points)))
    leftover = np.abs(np.eye(d) - edges @ matrices) + LAST_BITS * np.abs(edges) @ np.abs(matrices)
    holds &= (_times(leftover, doubts) <= doubts / 2).all(axis=1)

    is_first = np.diff(owners, prepend=-1) != 0
    depths = np.maximum.reduceat(slacks, np.flatnonzero(is_first))[is_first.cumsum() - 1]
    is_exact = _times(row_sizes, doubts) + LAST_BITS * terms <= _EXACT * depths
    holds &= (is_exact & (is_on | (slacks > _CLEAR * depths)))[:, :n_inequalities].all(axis=1)
    holds &= _are_linked(owners, bases[:, : d - stack.n_equalities], n)

    kept = (np.bincount(owners[~holds], minlength=count) == 0)[owners]
    return ProvedVertices(points[kept], owners[kept], bases[kept], edges[kept])
