"""The two tests of whether a row is needed: a point that violates it alone, and an LP without it.

Both are guided by a `Shape`, which says roughly where P lies.
"""

from dataclasses import dataclass, replace

import numpy as np

from distmem._types import TINY, Array
from distmem.geometry.checker import NEEDED, ROUNDING, TOUCHES, room_at
from distmem.geometry.flat import Flat
from distmem.geometry.locating import barrier
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import RowSet

_OVERSHOOT = 1e-8  # of a row's slack: well beyond the row's rounding, and seldom beyond another row
_WIDER = 1e-6  # of its width: how far a box's sides are moved out, so that none touches P
_LEAST_GIVE = 1e-100  # the same distance, for a box that is only the point 0
_CLOSING = 100  # times the slack of the near rows: where made-up rows close a shape that may be open
_FURTHER = 1e-10  # of a box's width and of its place: far more than a proved side can be off
_GLANCING = 1e-9  # of its terms: a ray with less speed towards a row meets it where rounding says
_FAR = 1e5  # times the ellipsoid's reach. Further out, rounding could hide that a point violates another row too
_MOST_VALUES = 1 << 21  # of the rows that are judged in one batch, which limits its memory


@dataclass(frozen=True)
class Shape:
    """Roughly where P lies."""

    center: Array  # in its relative interior
    axes: Array  # of an ellipsoid like it, as columns
    box: Array  # (2, d), a little wider than P; infinite where that is not known

    def within(self, box: Array) -> "Shape":
        """Return the shape with this proved box, if it is finite. Its sides move out by far more than their error."""
        if not np.isfinite(box).all():
            return self
        give = _WIDER * (box[1] - box[0]) + _FURTHER * np.abs(box).max(axis=0)
        give = np.where(give > 0, give, _FURTHER * give.max(initial=0) or _LEAST_GIVE)
        return replace(self, box=np.array([box[0] - give, box[1] + give]))

    def normals(self, rows: RowSet) -> Array:
        """Return the directions from the centre in which the ellipsoid would touch the rows."""
        along = rows.A @ self.axes
        return along / np.maximum(np.abs(along).max(axis=1, keepdims=True, initial=0), TINY) @ self.axes.T


def rough_shape(outline: Outline, center: Array, flat: Flat) -> Shape:
    """Return a shape about this centre, with an ellipsoid from the outline's rows and no box yet."""
    rows = outline.rows if outline.sample is None else outline.sample
    k = flat.dimension
    reduced = flat.reduce(rows.take(~np.isin(rows.numbers, flat.equalities.numbers)), center)
    has_room = reduced.slack > 0
    slack = reduced.slack[has_room]

    # Some far rows close it, should these not.
    A = np.vstack([reduced.A[has_room], np.eye(k)])
    slack = np.append(slack, np.full(k, _CLOSING * barrier.near_scale(slack)))
    with np.errstate(all="ignore"):
        axes = barrier.ellipsoid(A, slack, np.ones(len(A))) if k else np.eye(0)
    no_box = np.array([[-np.inf], [np.inf]]).repeat(len(center), axis=1)
    return Shape(center=center, axes=flat.lift(axes.T).T, box=no_box)


def violated_alone(polytope: Polytope, shape: Shape, rows: RowSet, directions: Array) -> Array:
    """Say for each row whether the point just beyond it, on its ray from the centre, satisfies all other rows."""
    slack = room_at(rows, shape.center)
    speeds = np.einsum("ij,ij->i", rows.A, directions)
    terms = np.einsum("ij,ij->i", np.abs(rows.A), np.abs(directions))
    usable = np.flatnonzero((slack > 0) & (speeds > _GLANCING * terms))

    points = shape.center + directions[usable] * ((1 + _OVERSHOOT) * slack[usable] / speeds[usable])[:, None]
    near = (np.abs(points) <= _FAR * (np.abs(shape.center) + np.abs(shape.axes).sum(axis=1))).all(axis=1)
    usable = usable[near]
    points = points[near]

    worst = np.full((len(slack), 2), -1)
    worst[usable] = polytope.violated(points, 4 * ROUNDING * np.abs(points), 2)
    return np.asarray((worst[:, 0] == rows.numbers) & (worst[:, 1] < 0))


def judge(maximizer: Maximizer, shape: Shape, rows: RowSet, leave_out: bool = True, early: bool = False) -> Array:
    """Return the checker's verdict on each row, from an LP over the maximizer's rows.

    With `leave_out`, each row is left out of its own LP. With `early`, TOUCHES may be said of a row that is clear.
    """
    verdicts = np.empty(len(rows.b), np.int8)
    step = max(1, _MOST_VALUES // rows.A.shape[1])
    for start in range(0, len(rows.b), step):
        batch = rows.take(np.s_[start : start + step])
        out = verdicts[start : start + step]
        out[:] = maximizer.implied(batch, shape.center, leave_out, early)[0]

        # An equality is implied only if its other side is too, and it is never clear.
        equalities = np.flatnonzero(batch.equal & (out != NEEDED))
        if len(equalities):
            batch = batch.take(equalities)
            other_side = maximizer.implied(batch._replace(A=-batch.A, b=-batch.b), shape.center, leave_out, early)[0]
            of_both = np.maximum(np.maximum(out[equalities], other_side), TOUCHES)
            out[equalities] = np.where(other_side == NEEDED, NEEDED, of_both)
    return verdicts
