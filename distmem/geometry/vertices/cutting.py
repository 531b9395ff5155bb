"""Finding the vertices of some rows, each with the rows that it lies on, by cutting a cone with one row at a time.

This prepares the arrays for `kernels.description`, and reads its result. Nothing here is checked.
"""

import math
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.geometry.flat import Flat
from distmem.geometry.lp.working_set import run_kernel
from distmem.geometry.matrices import lengths, safe_lengths, tops
from distmem.geometry.row_set import RowSet
from distmem.geometry.scaling import scale_rows
from distmem.geometry.vertices.kernels import description
from distmem.geometry.vertices.kernels.description import N_COUNTS, N_EDGES, N_USED, N_VERTICES, WORK, Skeleton

MOST_VALUES = 1 << 25  # of any one array
_FAR_BITS = 16  # a gap between the sizes of two b, beyond which the greater is a far bound
_LEAST_PIVOT = 0.01  # of the best: an earlier row that adds so much to a basis is preferred
_SORTED_COLUMNS = 256  # that decide the order of the rows. Each costs two keys of the sort
_SORTED_DIGITS = 9  # of a unit row's entries, so that rounding does not decide the order
_SHORT_BITS = 46  # an entry with no more significant bits than these is taken to be exact
_NUDGE = 2.0**-58  # of an entry: below its own rounding, and far above that of the vertices


class Budget(NamedTuple):
    """The limits beyond which a listing is given up."""

    vertices: int  # also along the way
    work: int  # in steps of about a cycle


class Ties(NamedTuple):
    """When a vertex lies on a row, in shares of the slack's terms."""

    zero: float  # a smaller slack is none
    clear: float  # a greater one is real. One between the two ends the attempt


ROUNDED = Ties(2.0**-46, 2.0**-36)  # rows meet that only the rounding of their entries keeps apart
LOOSE = Ties(2.0**-37, 2.0**-30)  # the same, where vertices along the way have magnified that rounding
EXACT = Ties(2.0**-84, 2.0**-84)  # only the rounding of twice the precision is forgiven


class TooManyError(InputError):
    """There are more vertices than the budget allows."""


class Corners(NamedTuple):
    """The vertices of some rows' polytope, and the directions in which it has no end."""

    rows: RowSet
    points: Array  # in the user's coordinates
    are_rays: Array  # a mask of those that are directions, where the rows leave a way out
    masks: Array  # for each point, a bit for each row that it lies on
    used: Array  # the place among `rows` of each bit; -1 for the bit that marks a direction
    edges: Array  # pairs of places among the points
    basis: Array  # the places of as many independent rows as the flat has dimensions
    slacks: Array  # of each point at those rows. They are coordinates that no thinness or offset blurs

    def incidence(self) -> tuple[Array, Array]:
        """Return, as two arrays, the pairs of a vertex and the place of a row that it lies on, by vertex."""
        owners, words = np.nonzero(self.masks)
        bits = np.unpackbits(self.masks[owners, words].astype("<i8").view(np.uint8), bitorder="little")
        pairs, places = divmod(np.flatnonzero(bits), 64)
        return owners[pairs], self.used[64 * words[pairs] + places]


def _sweep_order(scaled: RowSet) -> Array:
    """Return an order of the rows that keeps the vertices few along the way, whatever order they came in.

    Rows go by the coordinates that they involve, so that few coordinates are coupled at first, and then by their
    entries. Far bounds come last, so that no near vertex is worked out from far ones.
    """
    bits = np.log2(np.abs(scaled.b[scaled.b != 0]))
    sizes = np.sort(bits)
    tiers = np.zeros(len(scaled.b), np.int64)
    tiers[scaled.b != 0] = np.searchsorted(sizes[:-1][np.diff(sizes) > _FAR_BITS], bits)
    columns = np.round(-scaled.A[:, :_SORTED_COLUMNS] / lengths(scaled.A)[:, None], _SORTED_DIGITS).T
    return np.lexsort((scaled.b / lengths(scaled.A), *columns[::-1], *(columns != 0), tiers))


def _nudged(table: Array) -> Array:
    """Return each row with further digits for it. They are random for the entries that seem to have been rounded.

    Such digits are lost anyway. But rounding can leave a slack that even twice the precision cannot tell from 0, and
    random digits make that most unlikely.
    """
    is_short = np.frexp(table)[0] * 2.0**_SHORT_BITS % 1 == 0
    shares = np.random.default_rng(0).uniform(-_NUDGE, _NUDGE, table.shape)
    return np.stack([table, np.where(is_short, 0.0, shares * table)], axis=1)


def _early_basis(normals: Array, order: Array) -> Array:
    """Return the places of independent rows from early in the order."""
    rest = normals[order] / safe_lengths(normals[order])[:, None]
    picks = np.empty(normals.shape[1], np.int64)
    for j in range(len(picks)):
        sizes = np.nan_to_num(lengths(rest))
        pick = (sizes >= _LEAST_PIVOT * sizes.max()).argmax()
        picks[j] = pick
        rest -= np.outer(rest @ rest[pick] / sizes[pick] ** 2, rest[pick])
    return order[picks]


def _axes_only(n_rows: int, n_dims: int, k: int, budget: Budget, ties: Ties) -> Skeleton:
    """Return a skeleton of the axes alone, with room for the vertices of so many rows on a flat of k dimensions."""
    words = (n_rows + 1) // 64 + 1
    possible = 4 * math.comb(n_rows + k + 1, min(k, (n_rows + k) // 2))
    most = max(n_dims + 1, min(budget.vertices, MOST_VALUES // max(words, n_dims + 1), possible))
    most_edges = max(min(most * max(k, 32), MOST_VALUES), k * k) + most
    counts = np.zeros(N_COUNTS, np.int64)
    counts[N_VERTICES] = n_dims + 1
    counts[WORK] = budget.work
    return Skeleton(
        points=np.eye(most, n_dims + 1),
        rests=np.zeros((most, n_dims + 1)),
        masks=np.empty((most, words), np.int64),
        slots=np.arange(most),
        edges=np.empty((most_edges, 2), np.int32),
        used=np.full(n_rows + 1, -1),
        counts=counts,
        values=np.empty(most),
        facet=np.empty(most, np.int64),
        dimension=k,
        zero=ties.zero,
        clear=ties.clear,
    )


def _join_cone(skeleton: Skeleton, basis: Array) -> None:
    """After `open_cone`: drop the generators that leave the equalities, and give the others their masks and edges."""
    k = skeleton.dimension
    count = skeleton.counts[N_VERTICES]
    skeleton.slots[:count] = np.roll(skeleton.slots[:count], k + 1)
    slots = skeleton.slots[: k + 1]

    places = np.arange(64 * skeleton.masks.shape[1])
    bits = (places <= k) & (places != np.arange(k + 1)[:, None])
    skeleton.masks[slots] = np.packbits(bits, axis=1, bitorder="little").view("<i8")
    edges = slots[np.transpose(np.triu_indices(k + 1, 1))]
    skeleton.edges[: len(edges)] = edges
    skeleton.used[1 : k + 1] = basis
    skeleton.counts[N_VERTICES] = k + 1
    skeleton.counts[N_EDGES] = len(edges)
    skeleton.counts[N_USED] = k + 1


def evaluate_rows(skeleton: Skeleton, rows: Array) -> Array:
    """Return the product of each generator with each of these `_nudged` rows."""
    out = np.empty((skeleton.counts[N_VERTICES], len(rows)))
    description.evaluate(skeleton, np.ascontiguousarray(rows), out)
    return out


def _homogeneous(scaled: RowSet, flat: Flat) -> tuple[Array, Array]:
    """Return the kernel's table, and the exponent of the power of two that each of its rows was divided by.

    It has the inequalities, then the flat's equalities, and last `t >= 0`.
    """
    d = scaled.A.shape[1]
    spanning = flat.equalities.take(np.searchsorted(flat.equalities.numbers, flat.spanning))
    equalities = scale_rows(spanning, flat.units)[0]
    parts = [np.column_stack([-rows.A, rows.b]) for rows in (scaled, equalities)]
    table = np.vstack([*parts, np.eye(1, d + 1, d)])
    shifts = np.frexp(tops(table))[1]
    return _nudged(np.ldexp(table, -shifts[:, None])), shifts


def cut(rows: RowSet, flat: Flat, axes: Array, budget: Budget, ties: Ties) -> Corners | None:
    """Return the rows' corners, or None where a tie is unclear or the rows leave a whole line.

    `rows` are inequalities that vary on the flat. `axes` are those of an ellipsoid like P.
    """
    n, d = rows.A.shape
    k = flat.dimension
    if n < k:
        return None
    scaled, factors = scale_rows(rows, flat.units)
    table, shifts = _homogeneous(scaled, flat)

    order = _sweep_order(scaled)
    basis = _early_basis(rows.A @ axes, order)
    skeleton = _axes_only(n, d, k, budget, ties)
    status = run_kernel(description.open_cone, skeleton, table, np.append(np.arange(n, len(table)), basis))
    if status == description.DONE:
        _join_cone(skeleton, basis)
        status = run_kernel(description.cut_all, skeleton, table, order[~np.isin(order, basis)])
    if status == description.TOO_MANY:
        raise TooManyError(
            f"the polytope has too many vertices to list, in {k} dimensions: the limit is {len(skeleton.slots):,}, "
            "also on the way there, and less where the rows are many. Use shadow, maximize or sample instead"
        )
    if status == description.UNCLEAR or not skeleton.counts[N_VERTICES]:
        return None

    slots = skeleton.slots[: skeleton.counts[N_VERTICES]]
    used = skeleton.used[: skeleton.counts[N_USED]]
    places = np.empty(len(skeleton.slots), np.int64)
    places[slots] = np.arange(len(slots))
    return Corners(
        rows=rows,
        points=evaluate_rows(skeleton, _nudged(np.eye(d, d + 1))) * flat.units,
        are_rays=skeleton.points[slots, d] <= 0,
        masks=skeleton.masks[slots, : (len(used) + 63) // 64],
        used=used,
        edges=places[skeleton.edges[: skeleton.counts[N_EDGES]]],
        basis=basis,
        slacks=np.ldexp(evaluate_rows(skeleton, table[basis]), shifts[basis]) / factors[basis],
    )
