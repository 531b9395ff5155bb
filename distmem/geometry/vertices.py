"""Every vertex of a bounded P, and from them its exact volume.

The work is done within P's flat, in coordinates in which P is about round. So no choice of units matters.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from distmem._errors import InputError
from distmem._types import Array
from distmem.geometry.checker import ROUNDING, room_at
from distmem.geometry.flat import Flat
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope, RowSet, lengths, merge, safe_lengths
from distmem.geometry.reduction.verdicts import rough_shape
from distmem.geometry.working_set import run_kernel
from distmem.kernels.vertices import description, simplices
from distmem.kernels.vertices.description import N_EDGES, N_RAYS, N_USED, Cone

_TOLERANCES = 2.0**-38, 2.0**-44, 2.0**-32  # of P's size: a vertex that is so near to a row lies on it
_ACCURACY = 1e-9
_WORST_SHAPE = 1e3  # P's width beside its thickness, in coordinates that need not be fitted again
_MOST_VALUES = 1 << 24  # of any one array
_MOST_FRAMES = 3


class Budget(NamedTuple):
    vertices: int  # also along the way
    work: int  # in steps of about a cycle


class TooManyError(InputError):
    """Of vertices."""


class OpenError(Exception):
    """P seems to be unbounded."""


class Corners(NamedTuple):
    points: Array  # in the user's coordinates
    inner: Array  # in those of `axes`
    masks: Array  # of the rows that each lies on
    axes: Array
    blur: float  # the greatest share of a row's distance by which rounding has moved it


class _Frame:
    """The rows as `u.y <= 1`, where `x = center + axes @ y`."""

    def __init__(self, rows: RowSet, center: Array, axes: Array) -> None:
        room, self.center, self.axes = room_at(rows, center), center, axes
        self.rows, self._room = rows.take(room > 0), room[room > 0]  # the others hold on the whole flat
        self.u = self.rows.A @ axes / self._room[:, None]
        self.blur = 2.0**-50 * (np.abs(self.rows.A) @ np.abs(center) + np.abs(self.rows.b)) / self._room

    def cone(self, tolerance: float, budget: Budget) -> tuple[Array, Array, Array]:
        """Its rays (y, t), their masks, and the row of each bit. If it holds a line, that both ways, with no masks."""
        (n, k), m = self.u.shape, self.u.shape[1] + 1
        rows = np.vstack([np.column_stack([-self.u, np.ones(n)]), np.eye(1, m, k)])
        rows /= (sizes := safe_lengths(rows))[:, None]
        # Near rows first, since they make others redundant. Among like ones, a sweep keeps the cone small.
        order = np.lexsort((*self.rows.A.T[:8][::-1], -np.round(np.log2(sizes[:n]))))
        order, (R, first) = np.append(order, n), scipy.linalg.qr(rows.T, mode="r", pivoting=True, check_finite=False)
        if n < k or abs(R[k, k]) < tolerance:
            line = np.linalg.svd(rows if n < m else rows[first[:m]])[2][-1] * (np.arange(m) < k)
            return np.array([line, -line]), np.empty(0), np.empty(0)
        first, words = _early_basis(rows, order, first[:m]), n // 64 + 1
        most = max(m, min(budget.vertices, _MOST_VALUES // max(words, m), math.comb(n + 1, min(k, n // 2)) * 2))
        n_edges = min(most * most, most * max(m, 32), 2 * _MOST_VALUES) + most
        space = (
            np.empty((most, m)),
            np.empty((most, words), np.int64),
            np.arange(most),
            np.empty((n_edges, 2), np.int32),
        )
        counts = np.array([m, m * k // 2, m, budget.work])
        cone = Cone(*space, np.empty(n + 1, np.int64), counts, np.empty(most), np.empty(most, np.int64))
        rays = np.linalg.inv(rows[first]).T
        cone.rays[:m], cone.used[:m] = rays / lengths(rays)[:, None], first
        bits = (np.arange(64 * words) < m) & (np.arange(64 * words) != np.arange(m)[:, None])
        cone.masks[:m] = np.packbits(bits, axis=1, bitorder="little").view("<i8")
        cone.edges[: counts[N_EDGES]] = np.transpose(np.triu_indices(m, 1))
        tolerances = tolerance + np.append(self.blur, 0) / sizes
        status = run_kernel(description.cut_all, cone, rows, order[~np.isin(order, first)], tolerances)
        if status == description.TOO_MANY:
            raise TooManyError(
                f"the polytope has too many vertices to list, in {k} dimensions: there is room for {most:,}, and time "
                "for fewer where they are degenerate. Use shadow, maximize or sample instead"
            )
        slots = cone.slots[: counts[N_RAYS] if status == description.DONE else 0]
        return cone.rays[slots], cone.masks[slots, : (counts[N_USED] + 63) // 64], cone.used[: counts[N_USED]]

    def polished(self, points: Array, masks: Array, used: Array) -> Array:
        """Each is moved onto its own rows, to the rounding of its own terms."""
        k, step = self.u.shape[1], max(1, _MOST_VALUES // 8 // max(len(used), points.shape[1] ** 2))
        for some in (np.s_[start : start + step] for start in range(0, len(points), step)):
            on = np.unpackbits(masks[some].astype("<i8").view(np.uint8), axis=1, count=len(used), bitorder="little")
            places = np.argsort(~on.view(bool), axis=1, kind="stable")[:, : min(int(on.sum(axis=1).max()), 64 * k)]
            rows = np.minimum(used[places], len(self.u) - 1)
            shares = np.take_along_axis(on, places, 1) / safe_lengths(self.u)[rows]
            u = self.u[rows] * shares[..., None]
            normal = u.transpose(0, 2, 1) @ u + ROUNDING * np.eye(k)
            for _ in range(2):
                rest = (self.rows.b[rows] - (self.rows.A[rows] @ points[some, :, None])[..., 0]) / self._room[rows]
                points[some] += (
                    np.linalg.solve(normal, u.transpose(0, 2, 1) @ (rest * shares)[..., None])[..., 0] @ self.axes.T
                )
        return points


def _early_basis(rows: Array, order: Array, best: Array) -> Array:
    """Independent rows from early in the order, which keeps a sweep whole; or else the `best`."""
    rest, picks = rows[order], []
    for _ in range(len(best) if rows.size * len(best) < _MOST_VALUES * 8 else 0):
        sizes = lengths(rest)
        picks.append(pick := int((sizes >= 0.1 * sizes.max()).argmax()))
        rest = rest - np.outer(rest @ rest[pick] / sizes[pick] ** 2, rest[pick])
    return order[picks] if picks else best


def _describe(
    polytope: Polytope, rows: RowSet, center: Array, axes: Array, tolerance: float, budget: Budget
) -> Corners | None:
    """Rows that cut off a vertex or block a ray are added, until there are none. None if rounding got in the way."""
    frames = 0
    while True:
        rays, masks, used = (frame := _Frame(rows, center, axes)).cone(tolerance, budget)
        if not len(rays):
            return None
        finite = rays[:, -1] > tolerance
        inner, ways = rays[finite, :-1] / rays[finite, -1:], rays[~finite, :-1] @ axes.T
        points, worst = center + inner @ axes.T, np.empty(0, np.int64)
        if len(ways):
            worst = polytope.violated(ways, 8 * tolerance * np.abs(rays[~finite, :-1]) @ np.abs(axes.T), 1, rays=True)
        if finite.any():
            reach = np.abs(center) * 2.0**-44 + 64 * tolerance * np.outer(1 + lengths(inner), lengths(axes))
            worst = np.append(worst, polytope.violated(points, reach, 1))
        if len(new := np.setdiff1d(worst[worst >= 0], rows.numbers)):
            rows = merge(rows, polytope.rows(new))
            continue
        if len(ways):
            raise OpenError
        _, sizes, turn = np.linalg.svd(inner - (middle := inner.mean(axis=0)), full_matrices=False)
        sizes /= math.sqrt(len(inner))
        if max(sizes[0], 1) * max(lengths(frame.u).max(), 1) > _WORST_SHAPE * len(sizes) and frames < _MOST_FRAMES:
            center, axes, frames = center + axes @ middle, axes @ turn.T * sizes, frames + 1
        elif (worst >= 0).any():
            return None
        else:
            blur = frame.blur[used[used < len(frame.blur)]].max()
            return Corners(frame.polished(points, masks, used), inner, masks, axes, float(blur))


def candidates(polytope: Polytope, outline: Outline, flat: Flat, center: Array, budget: Budget) -> Iterator[Corners]:
    """Lists of vertices, none of which is outside P. Take the first that is shown to be whole."""
    axes = rough_shape(outline, center, flat).axes
    for tolerance in _TOLERANCES:
        with np.errstate(all="ignore"):
            found = _describe(polytope, outline.sample or outline.rows, center, axes, tolerance, budget)
        if found is not None:
            points = flat.project(found.points)
            points[np.abs(points) <= 2.0**-50 * np.ptp(points, axis=0)] = 0
            yield found._replace(points=points)


def is_whole(corners: Corners, maximize: Callable[[Array], Array]) -> bool:
    """Whether they reach as far as proved maxima do, in random directions that favour no part of P."""
    inner = np.random.default_rng(0).standard_normal((min(8 * len(corners.points), 256), corners.axes.shape[1]))
    units = safe_lengths(corners.axes)
    units[units == 0] = np.inf
    directions = inner @ np.linalg.pinv(corners.axes / units[:, None], 1e-300) / units
    values, terms = directions @ corners.points.T, np.abs(directions) @ np.abs(corners.points).max(axis=0)
    return bool((np.abs(values.max(axis=1) - maximize(directions)) <= _ACCURACY * terms).all())


def log_volume(corners: Corners, budget: Budget) -> float | None:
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
    axes = corners.axes[np.argsort(-safe_lengths(corners.axes))]  # sorted and pivoted, QR is accurate row by row
    sides = np.abs(np.diag(scipy.linalg.qr(axes, mode="r", pivoting=True)[0]))
    return math.log(totals[0]) - math.lgamma(k + 1) + float(np.log(sides).sum())
