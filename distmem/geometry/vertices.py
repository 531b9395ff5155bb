"""Every vertex of a bounded P, and from them its exact volume.

The work is done within P's flat, in coordinates in which P is about round. So no choice of units matters.

Where many rows meet in a vertex, rounding may have moved them apart. They are first taken to meet, which holds as long
as every vertex is clearly on or off every row. Otherwise the rows are taken just as they are, with ties broken at
random. Then each vertex is on k rows, and those that rounding has split are joined at the end.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from distmem._errors import InputError
from distmem._types import Array
from distmem.geometry.checker import ROUNDING, room_at
from distmem.geometry.flat import Flat
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope, RowSet, lengths, merge, safe_lengths
from distmem.geometry.reduction.verdicts import rough_shape
from distmem.geometry.working_set import run_kernel
from distmem.kernels.vertices import description, simplices
from distmem.kernels.vertices.description import N_EDGES, N_USED, N_VERTICES, Skeleton

_ON = 2.0**-45  # of its terms: a vertex that is so near to a row lies on it
_NUDGE = 2.0**-56  # to break ties: below the rows' own rounding, and far above that of the vertices
_SAME = 1e-10  # of P's size: vertices that no row tells apart by more are one
_FAR = 2.0**24  # times P's size: the first simplex
_ACCURACY = 1e-9
_WORST_SHAPE = 100  # P's width beside its thickness, for each dimension, in coordinates that need not be fitted again
_MOST_VALUES = 1 << 25  # of any one array
_MOST_FRAMES = 4


class Budget(NamedTuple):
    vertices: int  # also along the way
    work: int  # in steps of about a cycle


class TooManyError(InputError):
    """Of vertices."""


class _Frame:
    """The rows as `u.y <= 1`, where `x = center + axes @ y`."""

    def __init__(self, rows: RowSet, center: Array, axes: Array) -> None:
        room, self.center, self.axes = room_at(rows, center), center, axes
        varying = (room > 0) & (rows.A @ axes).any(axis=1)  # the others hold on the whole flat
        self.rows, self.room = rows.take(varying), room[varying]
        self.u = self.rows.A @ axes / self.room[:, None]
        self.blur = 2.0**-50 * (np.abs(self.rows.A) @ np.abs(center) + np.abs(self.rows.b)) / self.room


class Corners(NamedTuple):
    frame: _Frame
    inner: Array  # the vertices, in the frame's coordinates
    masks: Array
    used: Array  # the row of each bit; -1 for the first simplex's
    edges: Array | None  # where ties were broken, so that a vertex may be split

    @property
    def blur(self) -> float:
        """The greatest share of a row's distance by which rounding has moved it."""
        return float(self.frame.blur[self.used[self.used >= 0]].max())

    def incidence(self) -> tuple[Array, Array]:
        """Pairs of a vertex and a row that it lies on, by vertex."""
        owners, words = np.nonzero(self.masks)
        bits = np.unpackbits(self.masks[owners, words].astype("<i8").view(np.uint8), bitorder="little")
        pairs, places = divmod(np.flatnonzero(bits), 64)
        return owners[pairs], self.used[64 * words[pairs] + places]


def _early_basis(u: Array, order: Array) -> tuple[Array, Array]:
    """Independent rows from early in the order, of length 1, and the order with those first. Axes fill any gap."""
    k = u.shape[1]
    rest = (rows := np.vstack([u[order] / lengths(u[order])[:, None], 1e-3 * np.eye(k)])).copy()
    picks = np.empty(k, np.int64)
    for j in range(k):
        sizes = lengths(rest)
        pick = picks[j] = (sizes >= 0.1 * sizes.max()).argmax()
        rest -= np.outer(rest @ rest[pick] / sizes[pick] ** 2, rest[pick])
    own = picks[picks < len(order)]
    return rows[picks] / lengths(rows[picks])[:, None], np.append(order[own], np.delete(order, own))


def _simplex(basis: Array, n: int, budget: Budget) -> Skeleton:
    """All its facets but one are parallel to the first rows. So those soon leave only one, far away."""
    k = len(basis)
    words, at_most = (n + k) // 64 + 1, 4 * math.comb(n + k + 1, min(k, (n + k) // 2))
    most = max(k + 1, min(budget.vertices, _MOST_VALUES // max(words, k), at_most))
    edges = np.empty((min(most * most, most * max(k, 32), _MOST_VALUES) + most, 2), np.int32)
    counts = np.array([k + 1, n_edges := k * (k + 1) // 2, k + 1, budget.work])
    arrays = np.empty((most, k)), np.empty((most, k)), np.empty((most, words), np.int64), np.arange(most), edges
    body = Skeleton(*arrays, np.full(n + k + 1, -1), counts, np.empty(most), np.empty(most, np.int64))
    body.points[: k + 1], body.rests[: k + 1] = _FAR * (1 - (k + 1) * np.eye(k + 1, k)) @ np.linalg.inv(basis).T, 0
    bits = (np.arange(64 * words) <= k) & (np.arange(64 * words) != np.arange(k + 1)[:, None])
    body.masks[: k + 1] = np.packbits(bits, axis=1, bitorder="little").view("<i8")
    body.edges[:n_edges] = np.transpose(np.triu_indices(k + 1, 1))
    return body


def _cut(frame: _Frame, budget: Budget) -> Corners:
    (n, k), with_ties = frame.u.shape, True
    # Near rows first, since they make others redundant. Among like ones, a sweep keeps the vertices few.
    order = np.lexsort((*frame.rows.A.T[:64][::-1], -np.round(np.log2(lengths(frame.u)))))
    basis, order = _early_basis(frame.u, order)
    body = _simplex(basis, n, budget)
    status = run_kernel(description.cut_all, body, frame.u, order, np.zeros(n), _ON + frame.blur)
    if status == description.UNCLEAR:
        body, with_ties, nudges = _simplex(basis, n, budget), False, _NUDGE * np.random.default_rng(0).random(n)
        status = run_kernel(description.cut_all, body, frame.u, order, nudges, np.zeros(n))
    if status == description.TOO_MANY:
        raise TooManyError(
            f"the polytope has too many vertices to list, in {k} dimensions: the limit is {len(body.slots):,}, also on "
            "the way there, and less where the rows are many. Use shadow, maximize or sample instead"
        )
    slots, places = body.slots[: body.counts[N_VERTICES]], np.empty(len(body.slots), np.int64)
    places[slots], used = np.arange(len(slots)), body.used[: body.counts[N_USED]]
    edges = None if with_ties else places[body.edges[: body.counts[N_EDGES]]]
    return Corners(frame, body.points[slots], body.masks[slots, : (len(used) + 63) // 64], used, edges)


def find_corners(polytope: Polytope, outline: Outline, flat: Flat, center: Array, budget: Budget) -> Corners | None:
    """None of them is outside P. Rows that cut one off are added, until there are none. None if P seems unbounded."""
    rows, axes, frames = outline.sample or outline.rows, rough_shape(outline, center, flat).axes, 0
    while True:
        with np.errstate(all="ignore"):
            inner = (found := _cut(_Frame(rows, center, axes), budget)).inner
        reach = np.abs(center) * 2.0**-44 + _SAME * np.outer(1 + lengths(inner), lengths(axes))
        worst = polytope.violated(center + inner @ axes.T, reach, 1)
        if len(new := np.setdiff1d(worst[worst >= 0], rows.numbers)):
            rows = merge(rows, polytope.rows(new))
            continue
        _, sizes, turn = np.linalg.svd(inner - (middle := inner.mean(axis=0)), full_matrices=False)
        sizes /= math.sqrt(len(inner))
        is_open = (
            bool((found.incidence()[1] < 0).any()) if np.abs(inner).max() > _FAR / inner.shape[1] ** 2 / 2 else False
        )
        if not is_open and max(sizes[0], 1) * max(lengths(found.frame.u).max(), 1) <= _WORST_SHAPE * len(sizes):
            return None if (worst >= 0).any() else found
        if (frames := frames + 1) > _MOST_FRAMES or not sizes[-1] > 0:
            return None
        center, axes = center + axes @ middle, axes @ turn.T * sizes


def _padded(owners: Array, rows: Array, most: int) -> Array:
    """A line for each owner, with up to so many of its rows, and then -1."""
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((owners[-1] + 1, min(places.max() + 1, most)), -1)
    table[owners[places < most], places[places < most]] = rows[places < most]
    return table


def _joined(corners: Corners, edges: Array) -> tuple[Array, Array, Array]:
    """As `inner` and `incidence`. A vertex gives way to a neighbour that lies on all its rows, and is so no other."""
    (owners, rows), inner, u = corners.incidence(), corners.inner, corners.frame.u
    table, (ones, others) = _padded(owners, rows, inner.shape[1]), np.vstack([edges, edges[:, ::-1]]).T
    gives_way = np.ones(len(ones), bool)
    for own in table[ones].T:
        slack = 1 - np.einsum("ij,ij->i", u[own], inner[others])
        gives_way &= slack <= _SAME * lengths(u)[own] + 8 * corners.frame.blur[own]
    ones, others = ones[gives_way], others[gives_way]
    graph = sparse.csr_array((np.ones(len(ones)), (ones.astype(np.int32), others.astype(np.int32))), (len(inner),) * 2)
    groups = connected_components(graph, connection="strong")[1]
    stays = ~np.isin(groups, groups[ones[groups[ones] != groups[others]]])
    names, firsts = np.unique(groups[stays], return_index=True)
    pairs = np.unique(np.searchsorted(names, groups[owners])[stays[owners]] * len(u) + rows[stays[owners]])
    return inner[stays][firsts], *divmod(pairs, len(u))


def as_points(corners: Corners, flat: Flat) -> Array:
    """Each vertex once, in the user's coordinates, and moved onto its rows to the rounding of its own terms."""
    frame, k = corners.frame, corners.inner.shape[1]
    inner, owners, rows = (
        (corners.inner, *corners.incidence()) if corners.edges is None else _joined(corners, corners.edges)
    )
    points, table = frame.center + inner @ frame.axes.T, _padded(owners, rows, 64 * k)
    step = max(1, _MOST_VALUES // 16 // (table.shape[1] * points.shape[1]))
    for some in (np.s_[start : start + step] for start in range(0, len(points), step)):
        rows, shares = table[some], (table[some] >= 0) / safe_lengths(frame.u)[table[some]]
        u = (frame.u[rows] * shares[..., None]).transpose(0, 2, 1)
        normal = u @ u.transpose(0, 2, 1) + ROUNDING * np.eye(k)
        for _ in range(2):
            rest = (frame.rows.b[rows] - (frame.rows.A[rows] @ points[some, :, None])[..., 0]) / frame.room[rows]
            points[some] += np.linalg.solve(normal, u @ (rest * shares)[..., None])[..., 0] @ frame.axes.T
    points = flat.project(points)
    return np.where(np.abs(points) <= 2.0**-50 * np.ptp(points, axis=0), 0.0, points)


def is_whole(points: Array, axes: Array, maximize: Callable[[Array], Array]) -> bool:
    """Whether they reach as far as proved maxima do, in random directions that favour no part of P."""
    inner, units = (
        np.random.default_rng(0).standard_normal((min(8 * len(points), 256), axes.shape[1])),
        safe_lengths(axes),
    )
    units[units <= ROUNDING * np.abs(points).max(axis=0)] = np.inf
    directions = inner @ np.linalg.pinv(axes / units[:, None], 1e-300) / units
    values, terms = directions @ points.T, np.abs(directions) @ np.abs(points).max(axis=0)
    return bool((np.abs(values.max(axis=1) - maximize(directions)) <= _ACCURACY * terms).all())


def log_volume(corners: Corners, flat: Flat, budget: Budget) -> float | None:
    """Two ways of cutting P into simplices must agree, which they would not if a vertex were missing."""
    (count, k), totals = corners.inner.shape, []
    for order in (np.arange(count), np.roll(np.arange(count)[::-1], count // 2)):
        words = np.empty((2, k + 1, corners.masks.shape[1]), np.int64)
        faces = simplices.Faces(np.tile(order, (k + 1, 1)), np.full(k + 1, count), words[0], words[1], np.empty((k, k)))
        totals.append(run_kernel(simplices.sum_simplices, corners.inner, corners.masks, faces, budget.work))
        if math.isnan(totals[-1]):
            raise TooManyError
    if not (totals[0] > 0 and abs(totals[0] - totals[1]) <= (_ACCURACY / 10 + k * corners.blur) * totals[0]):
        return None
    return math.log(totals[0]) - math.lgamma(k + 1) + flat.log_volume(corners.frame.axes)
