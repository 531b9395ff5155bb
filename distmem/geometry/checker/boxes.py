"""Proofs that P lies within a box, and the bounds that a box then gives. A box is shaped (2, d): lower, then upper."""

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.checker.sums import Weights, chunks, dots
from distmem.geometry.checker.tolerances import ROUNDING, SLACK
from distmem.geometry.row_set import RowSet

_MOST_DOUBLINGS = 30  # of a trial bound. More would prove a few very loose bounds, and delay every refusal
# A left inverse is first tried on a sample of the rows, which is quicker and may do. It has about so many.
_SAMPLE_ROWS = 100
_SAMPLE_ROWS_PER_DIM = 3


def most_over(box: Array, C: Array) -> Array:
    """The most of each `c.x` over a box, whose sides may be infinite."""
    return dots(C, np.where(C > 0, box[1], np.where(C < 0, box[0], 0)))


def safely_over(box: Array, C: Array) -> Array:
    """The most of each `c.x` over a finite box, rounded up."""
    return C @ ((box[0] + box[1]) / 2) + np.abs(C) @ ((box[1] - box[0]) / 2 + ROUNDING * np.abs(box).max(axis=0))


def stated_box(rows: RowSet) -> Array:
    """The tightest box that the rows with one entry give. Its other sides are infinite."""
    A = rows.A
    if sparse.issparse(A):
        singles = np.flatnonzero(np.diff(A.indptr) == 1)
        columns = A.indices[A.indptr[singles]]
        entries = A.data[A.indptr[singles]]
    else:
        singles = np.flatnonzero(np.count_nonzero(A, axis=1) == 1)
        columns = A[singles].nonzero()[1]
        entries = A[singles, columns]
    with np.errstate(over="ignore"):
        limits = rows.b[singles] / entries

    box = np.array([[-np.inf], [np.inf]]).repeat(rows.A.shape[1], axis=1)
    is_lower = (entries < 0) | rows.equal[singles]
    is_upper = (entries > 0) | rows.equal[singles]
    np.maximum.at(box[0], columns[is_lower], limits[is_lower])
    np.minimum.at(box[1], columns[is_upper], limits[is_upper])
    return box


def bounds_in_box(box: Array, C: Array, A: Array, sides: Array, weights: Weights) -> Array:
    """Upper bounds on each `c.x`, over the points of a finite box that have `sides[0] <= A x <= sides[1]`.

    Any weights give one, since the box takes all that they leave. Here their `rows` are places in A.
    """
    places, values = weights
    reach = np.abs(box).max(axis=0)
    lower, upper = sides + ROUNDING * (np.abs(sides) + np.abs(A) @ reach) * [[-1], [1]]

    bounds = np.empty(len(C))
    for chunk in chunks(len(C), values.shape[1] * C.shape[1]):
        rest = C[chunk] - (values[chunk, None] @ A.take(places[chunk], axis=0))[:, 0]
        bounds[chunk] = safely_over(box, rest)
    return bounds + dots(values, np.where(values > 0, upper.take(places), lower.take(places)))


def contraction_bound(R: Array, beta: Array) -> Array | None:
    """An X with `beta + R X < X`, or None. Then R contracts, and `|x| <= beta + R |x|` leaves only `|x| <= X`."""
    X = 2 * beta
    for _ in range(_MOST_DOUBLINGS):
        image = beta + R @ X
        if (image < X).all():
            return X
        X = 2 * image
    return None


def _left_inverse(A: Array) -> Array:
    """A matrix L that usually leaves little of `I - L A`. Any matrix would do for a proof."""
    scale = 1 / np.abs(A).max(axis=0)
    try:
        Q, R = np.linalg.qr(A * scale)
        return scale[:, None] * np.linalg.solve(R, Q.T)
    except np.linalg.LinAlgError:
        return np.zeros(A.T.shape)


def _enclosure_from(rows: RowSet, y: Array, total: float, left_over: Array) -> Array | None:
    """Bounds on `|x|`, or None, from a left inverse of these rows, where `y.s <= total + left_over.|x|`."""
    _, A, b, equal = rows
    y[equal] = np.abs(y[:, None] * A).max() / np.abs(A[equal]).max(axis=1) if y.any() else 1
    L = _left_inverse(y[:, None] * A) * y
    reach = np.abs(L / y).max(axis=1, where=~equal, initial=0)
    R = np.abs(np.eye(len(L)) - L @ A) + SLACK * (np.abs(L) @ np.abs(A)) + np.outer(reach, left_over)
    beta = np.abs(L @ b) + SLACK * (np.abs(L) @ np.abs(b)) + reach * total
    return contraction_bound(R, beta + R @ beta if beta.any() else 1 / np.abs(A).max(axis=0))


def enclosure(rows: RowSet, weights: Array) -> Array | None:
    """Bounds on `|x|` over P, from weights y under which the rows nearly cancel. None if they prove none.

    The slacks `s = b - A x` are not negative, and `y.s = y.b - y A x`. For any L, `x = L b - L s + (I - L A) x`, and
    `|L s|` is at most `y.s` times the greatest `|L| / y`. Together, `|x| <= beta + R |x|`.
    """
    n = len(weights)
    d = rows.A.shape[1]
    if not ((weights > 0) | rows.equal).all() or n < d:
        return None

    sample_stride = n // (_SAMPLE_ROWS_PER_DIM * d + _SAMPLE_ROWS)
    strides = [sample_stride, 1] if sample_stride > 1 else [1]
    with np.errstate(all="ignore"):
        total = max(weights @ rows.b, 0) + SLACK * (np.abs(weights) @ np.abs(rows.b))
        left_over = np.abs(weights @ rows.A) + SLACK * (np.abs(weights) @ np.abs(rows.A))
        for stride in strides:
            picks = (np.arange(n) % stride == 0) | rows.equal
            bounds = _enclosure_from(rows.take(picks), weights[picks], total, left_over)
            if bounds is not None:
                return bounds
    return None
