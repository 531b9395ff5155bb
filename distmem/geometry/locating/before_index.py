"""LPs that need no index: the largest ball, and whether P is bounded. A round is a pass over the rows."""

from dataclasses import replace

import numpy as np

from distmem._types import Array
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.box.sides import box_sides
from distmem.geometry.checker import SLACK, stated_box
from distmem.geometry.locating.centre import Centred, batch_size
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.optima import OPTIMAL, UNBOUNDED, Maxima
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Passes
from distmem.geometry.row_set import RowSet, depths, merge


def _rows_per_pass(n_dims: int) -> int:
    """How many rows a pass adds for an LP. A greater number takes fewer passes, and dearer solves."""
    return 10 * batch_size(n_dims)


def _maximize(rows: RowSet, center: Array, objective: Array) -> Maxima:
    return Maximizer(ArrayPolytope(rows), Outline.of_all(rows, center)).solve(objective[None])


def _violates(rows: RowSet, x: Array, ray: bool) -> bool:
    """Whether a point violates any of these rows, or any blocks a ray."""
    return bool(ArrayPolytope(rows).violated(x[None], SLACK * np.abs(x)[None], 1, ray)[0, 0] >= 0)


def chebyshev(found: Centred, passes: Passes) -> Centred | None:
    """What was found, with its point moved to the centre of the largest ball in P, within its flat.

    It comes back unchanged if there is no largest ball. The answer is None if nothing could be proved.
    """
    location, flat, rows, _ = found
    if not location.has_points or not flat.dimension:
        return found
    d = len(flat.units)
    basis = flat.orthonormal
    axes = np.ones(d) if basis is None else basis

    def with_radius(rows: RowSet) -> RowSet:
        """The rows with a further column, for the ball's radius."""
        tight = np.isin(rows.numbers, flat.equalities.numbers)
        varying = ~tight & np.isfinite(depths(rows, location.point, axes))
        norms = safe_lengths(rows.A if basis is None else rows.A @ basis)
        return rows._replace(A=np.column_stack([rows.A, norms * varying]))  # a mask

    while True:
        best = _maximize(with_radius(rows), np.append(location.point, 0), np.eye(1, d + 1, d)[0])
        if best.status[0] not in (OPTIMAL, UNBOUNDED):
            return None
        ball = best.point[0]
        ray = best.status[0] == UNBOUNDED
        extra = passes.nearest(ball[:d], axes, _rows_per_pass(d), rows.numbers, ray)
        if not _violates(with_radius(extra), ball, ray):
            return found if ray else Centred(replace(location, point=ball[:d]), flat, rows)
        rows = merge(rows, extra)


def is_bounded(rows: RowSet, point: Array, passes: Passes) -> bool | None:
    """Whether P is bounded, or None if that is unproved.

    P must hold `point`. `rows` are some of its rows, with every equality among them.
    """
    while True:
        outline = Outline.of_all(rows, point)
        ray = _find_ray(Maximizer(ArrayPolytope(rows), outline))
        if not isinstance(ray, np.ndarray):
            return ray
        extra = passes.nearest(ray, outline.units, _rows_per_pass(len(point)), rows.numbers, ray=True)
        if not _violates(extra, ray, ray=True):
            return False
        rows = merge(rows, extra)


def _find_ray(maximizer: Maximizer) -> Array | bool | None:
    """A direction that no row blocks; or True if it is proved that there is none; or None."""
    units = maximizer.outline.units
    if np.isfinite(stated_box(maximizer.outline.rows)).all():
        return True
    enclosed = maximizer.enclose()
    if enclosed is not False and not maximizer.noise_may_decide:
        return enclosed
    sides = box_sides(maximizer, np.arange(2 * len(units)))
    if not np.isposinf(sides).any():
        return None if np.isnan(sides).any() else True
    side = int(np.isposinf(sides).argmax())
    sign = 1 if side >= len(units) else -1
    best = maximizer.solve(np.eye(1, len(units), side % len(units)) * sign)
    return best.point[0] if best.status[0] == UNBOUNDED else None
