"""Finding the vertices of some rows, each with the rows that it lies on, by cutting a cone with one row at a time.

This prepares the arrays for `kernels.description`, and reads its result. Nothing here is checked.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._stopping import check_stop
from distmem._types import Array
from distmem.geometry.checker import Stack
from distmem.geometry.flat import Flat
from distmem.geometry.lp.working_set import run_kernel
from distmem.geometry.matrices import lengths, safe_lengths, tops
from distmem.geometry.row_set import RowSet
from distmem.geometry.scaling import scale_rows
from distmem.geometry.vertices.kernels import description
from distmem.geometry.vertices.kernels.description import N_COUNTS, N_EDGES, N_USED, N_VERTICES, WORK, Skeleton
from distmem.jit.compiling import with_arguments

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
    return np.stack([table, np.where(is_short, 0.0, shares * table)], axis=-2)


def _early_bases(normals: Array) -> Array:
    """Return, for each of some matrices, the places of early rows that are independent. No row may be longer than 1."""
    count, _, k = normals.shape
    rest = normals.copy()
    each = np.arange(count)
    picks = np.empty((count, k), np.int64)
    for j in range(k):
        sizes = np.nan_to_num(np.sqrt(np.einsum("mij,mij->mi", rest, rest)))
        picks[:, j] = (sizes >= _LEAST_PIVOT * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
        picked = rest[each, picks[:, j], None] / sizes[each, picks[:, j], None, None]
        rest -= rest @ picked.transpose(0, 2, 1) * picked
    return picks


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


@cache
def _simplex(k: int, words: int) -> tuple[Array, Array]:
    """Return the masks of a simplex's k + 1 vertices, and its edges."""
    places = np.arange(64 * words)
    bits = (places <= k) & (places != np.arange(k + 1)[:, None])
    return np.packbits(bits, axis=1, bitorder="little").view("<i8"), np.transpose(np.triu_indices(k + 1, 1))


def _join_cone(skeleton: Skeleton, basis: Array) -> None:
    """After `open_cone`: drop the generators that leave the equalities, and give the others their masks and edges."""
    k = skeleton.dimension
    count = skeleton.counts[N_VERTICES]
    if count > k + 1:
        skeleton.slots[:count] = np.roll(skeleton.slots[:count], k + 1)
    slots = skeleton.slots[: k + 1]

    masks, edges = _simplex(k, skeleton.masks.shape[1])
    skeleton.masks[slots] = masks
    skeleton.edges[: len(edges)] = slots[edges]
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
    normals = rows.A[order] @ axes
    basis = order[_early_bases(normals[None] / safe_lengths(normals)[:, None])[0]]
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


def _stacked_orders(stack: Stack, centers: Array) -> tuple[Array, Array]:
    """Return for each polytope its inequalities from the nearest on, and independent ones among the first."""
    n_inequalities = stack.A.shape[1] - stack.n_equalities
    norms = np.sqrt(np.einsum("mij,mij->mi", stack.A, stack.A))
    distances = (stack.b - np.einsum("mij,mj->mi", stack.A, centers)) / norms
    orders = np.argsort(distances[:, :n_inequalities], axis=1)

    normals = np.nan_to_num(stack.A / norms[..., None])
    along_flat = np.linalg.svd(normals[:, n_inequalities:])[2][:, stack.n_equalities :]
    normals = np.take_along_axis(normals, orders[..., None], axis=1) @ along_flat.transpose(0, 2, 1)
    return orders, np.take_along_axis(orders, _early_bases(normals), axis=1)


def cut_each(stack: Stack, centers: Array, budget: Budget) -> tuple[Array, Array]:
    """Return the corners of a stack's polytopes, and the polytope of each. One that `cut` would refuse has none."""
    count, n, d = stack.A.shape
    k = d - stack.n_equalities
    tables = np.zeros((count, n + 1, d + 1))  # as `_homogeneous` has them
    tables[:, :n, :d] = -stack.A
    tables[:, :n, d] = stack.b
    tables[:, n, d] = 1
    tables = _nudged(np.ldexp(tables, -np.frexp(np.abs(tables).max(axis=2, keepdims=True))[1]))
    orders, bases = _stacked_orders(stack, centers)

    # The kernels are bound to arrays that serve each polytope in turn.
    skeleton = _axes_only(n, d, k, budget, ROUNDED)
    first_counts = skeleton.counts.copy()
    first_slots = skeleton.slots.copy()
    axes = np.eye(d + 1)
    table = tables[0].copy()
    order = orders[0].copy()
    cone = np.append(np.arange(n - stack.n_equalities, n + 1), bases[0])
    corners = np.empty((len(first_slots), d))
    never = np.zeros(1, bool)  # no call is long enough to need stopping
    open_cone = with_arguments(description.open_cone, skeleton, table, cone, never)
    cut_all = with_arguments(description.cut_all, skeleton, table, order, never)
    evaluate = with_arguments(description.evaluate, skeleton, _nudged(np.eye(d, d + 1)), corners)

    found = [corners[:0]] * count
    for place in range(count):
        check_stop()
        table[:] = tables[place]
        order[:] = orders[place]
        cone[-k:] = bases[place]
        skeleton.points[: d + 1] = axes
        skeleton.rests[: d + 1] = 0
        skeleton.slots[:] = first_slots
        skeleton.counts[:] = first_counts
        if open_cone() != description.DONE:
            continue
        _join_cone(skeleton, bases[place])
        if cut_all() == description.DONE:
            evaluate()
            found[place] = corners[: skeleton.counts[N_VERTICES]].copy()
    return np.concatenate(found), np.repeat(np.arange(count), list(map(len, found)))
