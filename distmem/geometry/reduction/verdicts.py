"""The two tests of a row: a point that violates it alone, or an LP without it."""

from dataclasses import dataclass, replace

import numpy as np

from distmem._types import TINY, Array
from distmem.geometry.checker import NEEDED, ROUNDING, TOUCHES, room_at
from distmem.geometry.flat import Flat
from distmem.geometry.locating import barrier
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope, RowSet

_OVERSHOOT = 1e-8  # of a row's slack: well beyond the row's rounding, and seldom beyond another row
_WIDER = 1e-6
_FURTHER = 1e-10  # of a box's width and of its place: far more than a proved side can be off
_GLANCING = 1e-9  # of its terms: a ray with less speed towards a row meets it where rounding says
_FAR = 1e5  # times the ellipsoid's reach. Further out, rounding could hide that a point violates another row too
_MOST_VALUES = 1 << 21


@dataclass(frozen=True)
class Shape:
    """Roughly where P lies."""

    center: Array  # in its relative interior
    axes: Array  # of an ellipsoid like it, as columns
    box: Array  # (2, d), a little wider than P; infinite where that is not known

    def within(self, box: Array) -> "Shape":
        """With a proved box, whose sides are good to far less than they are moved out here."""
        if not np.isfinite(box).all():
            return self
        give = _WIDER * (box[1] - box[0]) + _FURTHER * np.abs(box).max(axis=0)
        give = np.where(give > 0, give, _FURTHER * give.max(initial=0) or 1e-100)
        return replace(self, box=np.array([box[0] - give, box[1] + give]))

    def normals(self, rows: RowSet) -> Array:
        """The directions in which the ellipsoid would touch the rows."""
        along = rows.A @ self.axes
        return along / np.maximum(np.abs(along).max(axis=1, keepdims=True, initial=0), TINY) @ self.axes.T


def rough_shape(outline: Outline, center: Array, flat: Flat) -> Shape:
    rows = outline.rows if outline.sample is None else outline.sample
    k = flat.dimension
    A, slack, *_ = flat.reduce(rows.take(~np.isin(rows.numbers, flat.equalities.numbers)), center)
    # Some far rows close it, should these not.
    A = np.vstack([A[slack > 0], np.eye(k)])
    slack = np.append(slack[slack > 0], np.full(k, 100 * barrier.near_scale(slack[slack > 0])))
    with np.errstate(all="ignore"):
        axes = barrier.ellipsoid(A, slack, np.ones(len(A))) if k else np.eye(0)
    return Shape(center, flat.lift(axes.T).T, np.array([[-np.inf], [np.inf]]).repeat(len(center), axis=1))


def violated_alone(polytope: Polytope, shape: Shape, rows: RowSet, directions: Array) -> tuple[Array, Array]:
    """Whether a point just beyond each row, on a ray from the centre, satisfies all others. And the first row met."""
    slack = room_at(rows, shape.center)
    speeds = np.einsum("ij,ij->i", rows.A, directions)
    usable = np.flatnonzero(
        (slack > 0) & (speeds > _GLANCING * np.einsum("ij,ij->i", np.abs(rows.A), np.abs(directions)))
    )
    points = shape.center + directions[usable] * ((1 + _OVERSHOOT) * slack[usable] / speeds[usable])[:, None]
    near = (np.abs(points) <= _FAR * (np.abs(shape.center) + np.abs(shape.axes).sum(axis=1))).all(axis=1)
    usable = usable[near]
    points = points[near]
    worst = np.full((len(slack), 2), -1)
    worst[usable] = polytope.violated(points, 4 * ROUNDING * np.abs(points), 2)
    return (worst[:, 0] == rows.numbers) & (worst[:, 1] < 0), worst[:, 0]


def judge(maximizer: Maximizer, shape: Shape, rows: RowSet, leave_out: bool = True, early: bool = False) -> Array:
    """A verdict on each row, against the maximizer's other rows. With `early`, TOUCHES may be said of a clear one."""
    verdicts = np.empty(len(rows.b), np.int8)
    step = max(1, _MOST_VALUES // rows.A.shape[1])
    for start in range(0, len(rows.b), step):
        some = rows.take(np.s_[start : start + step])
        out = verdicts[start : start + step]
        out[:] = maximizer.implied(some, shape.center, leave_out, early)[0]
        if len(twice := np.flatnonzero(some.equal & (out != NEEDED))):
            some = some.take(twice)
            other = maximizer.implied(some._replace(A=-some.A, b=-some.b), shape.center, leave_out, early)[0]
            out[twice] = np.where(other == NEEDED, NEEDED, np.maximum(np.maximum(out[twice], other), TOUCHES))
    return verdicts
