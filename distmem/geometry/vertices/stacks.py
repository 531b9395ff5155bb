"""The vertices of many small polytopes. They share the set-up and the check, which take far longer than one's cuts.

The method is that of `cutting`. A polytope gets an answer only if it is bounded and simple, and clearly so.
"""

from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.geometry.checker import Stack, prove_vertices
from distmem.geometry.vertices.cutting import Budget, cut_each
from distmem.geometry.vertices.volume import log_of_simplices

# Beyond these, a polytope has so many vertices that LPs are quicker.
MOST_DIMS = 4  # of its flat
MOST_ROWS = 256
_BUDGET = Budget(2048, 10**8)


class Simple(NamedTuple):
    """A polytope that is proved bounded, and to have just d rows at each of these vertices."""

    vertices: Array
    rows: Array  # the numbers of those that it needs, ascending
    masks: Array  # for each vertex, a bit for each inequality that it lies on
    slacks: Array  # of each vertex, at the first one's inequalities. They are coordinates within the flat
    log_cell: float  # of the volume of their unit cube

    def log_volume(self) -> float | None:
        """Return the logarithm of the volume within the flat, or None if that is unconfirmed."""
        log = log_of_simplices(self.slacks, self.masks, 0.0, _BUDGET)
        return None if log is None else log + self.log_cell


def _without_repeats(stack: Stack) -> Stack:
    """Return the stack with a gap for each inequality that has the same numbers as an earlier one."""
    count, n, d = stack.A.shape
    table = np.concatenate([stack.A, stack.b[..., None]], axis=2)
    inequalities = table[:, : n - stack.n_equalities]
    keys = (inequalities * np.random.default_rng(0).standard_normal(d + 1)).sum(axis=2)
    order = np.argsort(keys, axis=1, kind="stable")
    in_order = inequalities[np.arange(count)[:, None], order]
    owners, places = np.nonzero((in_order[:, 1:] == in_order[:, :-1]).all(axis=2))
    table[owners, order[owners, places + 1]] = np.eye(1, d + 1, d)
    return stack._replace(A=np.ascontiguousarray(table[..., :d]), b=table[..., d])


def simple_polytopes(stack: Stack, numbers: Array, centers: Array) -> dict[int, Simple]:
    """Return those of a stack's polytopes that are proved simple, by their places.

    `numbers` are those of the rows, and `centers` has a point inside each polytope.
    """
    count, n, d = stack.A.shape
    k = d - stack.n_equalities
    with np.errstate(all="ignore"):
        stack = _without_repeats(stack)
        points, owners = cut_each(stack, centers, _BUDGET)
        if not len(points):
            return {}
        points, owners, bases, edges = prove_vertices(stack, points + 0.0, owners)
    proved, firsts, sizes = np.unique(owners, return_index=True, return_counts=True)

    is_on = np.zeros((len(points), 64 * (n // 64 + 1)), bool)
    is_on[np.arange(len(points))[:, None], bases[:, :k]] = True
    masks = np.packbits(is_on, axis=1, bitorder="little").view("<i8")
    is_needed = np.zeros((count, n), bool)
    is_needed[owners[:, None], bases] = True

    first_rows = owners[:, None], np.repeat(bases[firsts, :k], sizes, axis=0)
    slacks = stack.b[first_rows] - np.einsum("vij,vj->vi", stack.A[first_rows], points)
    # With its longest rows first, a QR factorisation is right also where the coordinates' units are far apart.
    axes = edges[firsts, :, :k]
    axes = np.take_along_axis(axes, np.argsort(-np.abs(axes).max(axis=2), axis=1)[..., None], axis=1)
    log_cells = np.log(np.abs(np.diagonal(np.linalg.qr(axes, "r"), axis1=1, axis2=2))).sum(axis=1)

    simple = {}
    for place, start, size, log_cell in zip(proved.tolist(), firsts, sizes, log_cells.tolist(), strict=True):
        own = slice(start, start + size)
        simple[place] = Simple(
            points[own], np.sort(numbers[place, is_needed[place]]), masks[own], slacks[own], log_cell
        )
    return simple
