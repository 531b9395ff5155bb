"""The vertices of some rows, each with the rows that it lies on. Nothing here is checked."""

import math
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.geometry.flat import Flat
from distmem.geometry.lp.working_set import run_kernel
from distmem.geometry.protocol import RowSet, lengths, safe_lengths, tops
from distmem.geometry.scaling import scale_rows
from distmem.geometry.vertices.kernels import description
from distmem.geometry.vertices.kernels.description import N_EDGES, N_USED, N_VERTICES, Skeleton

MOST_VALUES = 1 << 25  # of any one array
_FAR_BITS = 16  # a gap between the sizes of two b, beyond which the greater is a far bound
_LEAST_PIVOT = 0.01  # of the best: an earlier row that adds so much to a basis is preferred
_SORTED_COLUMNS = 256
_SHORT_BITS = 46  # an entry with no more significant bits than these is taken to be exact
_NUDGE = 2.0**-58  # of an entry: below its own rounding, and far above that of the vertices


class Budget(NamedTuple):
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
    """The generators of some rows' polytope."""

    rows: RowSet
    points: Array  # in the user's coordinates
    are_rays: Array  # a mask of those that are directions, where the rows leave a way out
    masks: Array
    used: Array  # the place among `rows` of each bit; -1 for the bit that marks a direction
    edges: Array
    basis: Array  # the places of as many independent rows as the flat has dimensions
    slacks: Array  # of each point at those rows. They are coordinates that no thinness or offset blurs

    def incidence(self) -> tuple[Array, Array]:
        """Pairs of a vertex and the place of a row that it lies on, by vertex."""
        owners, words = np.nonzero(self.masks)
        bits = np.unpackbits(self.masks[owners, words].astype("<i8").view(np.uint8), bitorder="little")
        pairs, places = divmod(np.flatnonzero(bits), 64)
        return owners[pairs], self.used[64 * words[pairs] + places]


def _sweep_order(scaled: RowSet) -> Array:
    """An order that keeps the vertices few along the way. It does not depend on the order that was given.

    Rows go by the coordinates that they involve, so that few coordinates are coupled at first, and then by their
    entries. Far bounds come last, so that no near vertex is worked out from far ones.
    """
    bits = np.log2(np.abs(scaled.b[scaled.b != 0]))
    sizes = np.sort(bits)
    tiers = np.zeros(len(scaled.b), np.int64)
    tiers[scaled.b != 0] = np.searchsorted(sizes[:-1][np.diff(sizes) > _FAR_BITS], bits)
    columns = np.round(-scaled.A[:, :_SORTED_COLUMNS] / lengths(scaled.A)[:, None], 9).T
    return np.lexsort((scaled.b / lengths(scaled.A), *columns[::-1], *(columns != 0), tiers))


def _nudged(table: Array) -> Array:
    """Each row, and further digits for it. They are random for the entries that seem to have been rounded.

    Such digits are lost anyway. But rounding can leave a slack that even twice the precision cannot tell from 0, and
    random digits make that most unlikely.
    """
    is_short = np.frexp(table)[0] * 2.0**_SHORT_BITS % 1 == 0
    shares = np.random.default_rng(0).uniform(-_NUDGE, _NUDGE, table.shape)
    return np.stack([table, np.where(is_short, 0.0, shares * table)], axis=1)


def _early_basis(normals: Array, order: Array) -> Array:
    """The places of independent rows from early in the order."""
    rest = normals[order] / safe_lengths(normals[order])[:, None]
    picks = np.empty(normals.shape[1], np.int64)
    for j in range(len(picks)):
        sizes = np.nan_to_num(lengths(rest))
        pick = picks[j] = (sizes >= _LEAST_PIVOT * sizes.max()).argmax()
        rest -= np.outer(rest @ rest[pick] / sizes[pick] ** 2, rest[pick])
    return order[picks]


def _axes_only(n_rows: int, n_dims: int, k: int, budget: Budget, ties: Ties) -> Skeleton:
    """With room for the vertices of so many rows, on a flat of k dimensions."""
    words = (n_rows + 1) // 64 + 1
    possible = 4 * math.comb(n_rows + k + 1, min(k, (n_rows + k) // 2))
    most = max(n_dims + 1, min(budget.vertices, MOST_VALUES // max(words, n_dims + 1), possible))
    return Skeleton(
        points=np.eye(most, n_dims + 1),
        rests=np.zeros((most, n_dims + 1)),
        masks=np.empty((most, words), np.int64),
        slots=np.arange(most),
        edges=np.empty((max(min(most * max(k, 32), MOST_VALUES), k * k) + most, 2), np.int32),
        used=np.full(n_rows + 1, -1),
        counts=np.array([n_dims + 1, 0, 0, budget.work, 0]),
        values=np.empty(most),
        facet=np.empty(most, np.int64),
        dimension=k,
        zero=ties.zero,
        clear=ties.clear,
    )


def _join_cone(body: Skeleton, basis: Array) -> None:
    """After `open_cone`: drop the generators that leave the equalities, and give the others their masks and edges."""
    k = body.dimension
    count = body.counts[N_VERTICES]
    body.slots[:count] = np.roll(body.slots[:count], k + 1)
    slots = body.slots[: k + 1]
    places = np.arange(64 * body.masks.shape[1])
    bits = (places <= k) & (places != np.arange(k + 1)[:, None])
    body.masks[slots] = np.packbits(bits, axis=1, bitorder="little").view("<i8")
    edges = slots[np.transpose(np.triu_indices(k + 1, 1))]
    body.edges[: len(edges)] = edges
    body.used[1 : k + 1] = basis
    body.counts[[N_VERTICES, N_EDGES, N_USED]] = k + 1, len(edges), k + 1


def _evaluated(body: Skeleton, rows: Array) -> Array:
    out = np.empty((body.counts[N_VERTICES], len(rows)))
    description.evaluate(body, np.ascontiguousarray(rows), out)
    return out


def cut(rows: RowSet, flat: Flat, axes: Array, budget: Budget, ties: Ties) -> Corners | None:
    """None where a tie is unclear, or where the rows leave a whole line.

    `rows` are inequalities that vary on the flat. `axes` are those of an ellipsoid like P.
    """
    (n, d) = rows.A.shape
    k = flat.dimension
    if n < k:
        return None
    scaled, factors = scale_rows(rows, flat.units)
    equalities = flat.equalities.take(np.searchsorted(flat.equalities.numbers, flat.spanning))
    parts = [np.column_stack([-each.A, each.b]) for each in (scaled, scale_rows(equalities, flat.units)[0])]
    table = np.vstack([*parts, np.eye(1, d + 1, d)])  # the last row is t >= 0
    shifts = np.frexp(tops(table))[1]
    table = _nudged(np.ldexp(table, -shifts[:, None]))

    order = _sweep_order(scaled)
    basis = _early_basis(rows.A @ axes, order)
    body = _axes_only(n, d, k, budget, ties)
    status = run_kernel(description.open_cone, body, table, np.append(np.arange(n, len(table)), basis))
    if status == description.DONE:
        _join_cone(body, basis)
        status = run_kernel(description.cut_all, body, table, order[~np.isin(order, basis)])
    if status == description.TOO_MANY:
        raise TooManyError(
            f"the polytope has too many vertices to list, in {k} dimensions: the limit is {len(body.slots):,}, also on "
            "the way there, and less where the rows are many. Use shadow, maximize or sample instead"
        )
    if status == description.UNCLEAR or not body.counts[N_VERTICES]:
        return None

    slots = body.slots[: body.counts[N_VERTICES]]
    used = body.used[: body.counts[N_USED]]
    places = np.empty(len(body.slots), np.int64)
    places[slots] = np.arange(len(slots))
    return Corners(
        rows=rows,
        points=_evaluated(body, _nudged(np.eye(d, d + 1))) * flat.units,
        are_rays=body.points[slots, d] <= 0,
        masks=body.masks[slots, : (len(used) + 63) // 64],
        used=used,
        edges=places[body.edges[: body.counts[N_EDGES]]],
        basis=basis,
        slacks=np.ldexp(_evaluated(body, table[basis]), shifts[basis]) / factors[basis],
    )
