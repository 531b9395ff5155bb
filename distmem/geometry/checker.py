"""What a certificate proves of the user's rows. This imports nothing of any solver, and takes no units from one.

**Terms.** A sum is compared only with its own terms: `a.x - b` with `|a|.|x|`, and a column of `w A` with that column
of `|w| |A|`. Rescaling a row or a column changes both alike. A 0 stays 0, and an entry of 1e-16 counts for what it is.

**Points and rays.** A point holds a row if `a.x - b <= SLACK |a|.|x|`. That implies the rule of `contains` at its
default tolerances. A direction passes a row by the same test, with `b = 0`.

**Weights.** Let w be weights on rows, none negative but on an equality, and let `r = c - w A`. Every x in P has

    c.x = w A x + r.x <= w.b + r.x.

Weights and rows are float64, so r is seldom quite 0. Where `|r_j| <= ROUNDING (|c| + |w| |A|)_j`, rows that differ from
the user's in their last few bits would leave nothing. That much must be forgiven, or a change of units, which rounds
the rows, would change the answer. Any other `r_j` is charged in full, against proved bounds on `x_j` (Neumaier and
Shcherbina, 2004). Without such bounds, it spoils the proof. So every x in P has

    c.x <= w.b + charge + ROUNDING (|c| + |w| |A|).|x|,

and no point, however far away, beats the bound by more than the rounding of its own terms.

**Bounds on x** are those that rows with one entry state, those that `enclosure` proves, and any that weights
on the axes then prove.

Sums are taken in float64. That adds at most `2^-53` to the shares above for each term of a sum.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.protocol import Polytope, RowSet, entry_rows, safe_lengths, sparse_if_quicker, tops

SLACK = 2.0**-40  # just under the 1e-12 of `contains`
LAST_BITS = 2.0**-49  # of a value: its own few roundings
ROUNDING = 2.0**-46  # 64 units in the last place: a few roundings, and what a small system makes of them
ACCURACY = 5e-10  # between a value's upper and lower bound, where the contract allows 1e-9
NEGLIGIBLE = 2e-11  # a cut that `reduce` may ignore: far below the contract's 1e-9, since cuts can add up
_HIDDEN = 1000 * ROUNDING
_THIN = 1e-6  # for `contains`: a slack that is the rounding of its proof counts as none, up to this
_SWALLOWED = 1e-3  # of what is to be proved: a forgiveness as large as this is no rounding
_MOST_VALUES = 1 << 17

# The other rows keep P strictly within a row; keep it within, but for rounding; let it cross; or nothing is proved.
CLEAR, TOUCHES, NEEDED, IN_DOUBT = range(4)


class Weights(NamedTuple):
    """For each claim, some rows' numbers and the weights on them. A weight of 0 is padding."""

    rows: Array
    values: Array

    def take(self, picks: Any) -> "Weights":
        return Weights(self.rows[picks], self.values[picks])


class _Sum(NamedTuple):
    """What weights make of the rows."""

    value: Array  # `w.b`; inf where an inequality has a negative weight, or there is no such row
    value_terms: Array  # `|w|.|b|`
    rest: Array  # r, where that is more than rounding
    terms: Array  # `|c| + |w| |A|`


class _Weighed(NamedTuple):
    rows: RowSet  # whose A may be sparse
    sizes: Any  # `|A|`
    matrix: Any  # the weights: a sparse row for each claim
    valid: Array


def _dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _loses_a_term(weighed: _Weighed, made: _Sum) -> Array:
    """For each column of each sum, whether some term of it is smaller than the rounding that is forgiven."""
    weights, sizes = (abs(sparse.csr_array(matrix)) for matrix in (weighed.matrix, weighed.sizes))
    weights.data = 1 / weights.data
    sizes.data = 1 / sizes.data
    return ROUNDING * made.terms * (weights @ sizes).toarray() > 1


def noise_in(sizes: Any) -> Any:
    """The entries that look like noise in place of 0. That depends on the units, so it may only ever refuse a proof."""
    if isinstance(sizes, np.ndarray):
        return sizes * (sizes < ROUNDING * tops(sizes)[:, None])
    noise = sizes.copy()
    noise.data *= sizes.data < ROUNDING * tops(sizes)[entry_rows(sizes)]
    return noise


def _is_huge(made: _Sum, C: Array) -> Array:
    """Whether each sum's weights are so large as to make noise count. As `noise_in`, it may only refuse a proof."""
    return SLACK * made.terms.max(axis=1) > np.abs(C).max(axis=1)


def _mixes_noise(weighed: _Weighed, made: _Sum, C: Array) -> Array:
    """For each column of each sum, whether it loses a term among huge weights.

    That term must be no noise itself, unless the large weights are on inequalities through 0, and so add no value.
    """
    if not (huge := _is_huge(made, C)).any():
        return np.zeros(C.shape, bool)
    rows = weighed.rows
    sizes = weighed.sizes
    through_0 = ~rows.equal & (rows.b == 0)
    pinching, others = (abs(weighed.matrix) @ (sizes.sum(axis=1) * picks) for picks in (through_0, ~through_0))
    lost = _loses_a_term(weighed._replace(sizes=sizes - noise_in(sizes)), made)
    lost |= _loses_a_term(weighed, made) & (SLACK * pinching > others)[:, None]
    return (lost | ((C != 0) & (np.abs(C) < ROUNDING * made.terms))) & huge[:, None]


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def _keys(points: Array) -> Any:
    return np.ascontiguousarray(points, float).view(f"V{8 * points.shape[1]}").ravel().tolist()


def most_over(box: Array, C: Array) -> Array:
    """The most of each `c.x` over a box, shaped (2, d)."""
    return _dots(C, np.where(C > 0, box[1], np.where(C < 0, box[0], 0)))


def stated_box(rows: RowSet) -> Array:
    """The tightest bounds that rows with one entry give, shaped (2, d)."""
    counts = np.diff(rows.A.indptr) if sparse.issparse(rows.A) else np.count_nonzero(rows.A, axis=1)
    rows, d = rows.take(counts == 1), rows.A.shape[1]
    columns = rows.A.nonzero()[1]
    entries = rows.A.sum(axis=1)
    box = np.array([[-np.inf], [np.inf]]).repeat(d, axis=1)
    with np.errstate(over="ignore"):
        for side, tighten, picks in ((0, np.maximum, entries < 0), (1, np.minimum, entries > 0)):
            tighten.at(box[side], columns[picks | rows.equal], (rows.b / entries)[picks | rows.equal])
    return box


def safely_over(box: Array, C: Array) -> Array:
    """As `most_over`, for a finite box, and rounded up."""
    return C @ ((box[0] + box[1]) / 2) + np.abs(C) @ ((box[1] - box[0]) / 2 + ROUNDING * np.abs(box).max(axis=0))


def bounds_in_box(box: Array, C: Array, A: Array, sides: Array, weights: Weights) -> Array:
    """Upper bounds on each `c.x`, over the points of a finite box that have `sides[0] <= A x <= sides[1]`.

    Any weights give one, since the box takes all that they leave. Here their `facets` are places in A.
    """
    (at, w) = weights
    bounds = np.empty(len(C))
    reach = np.abs(box).max(axis=0)
    lower, upper = sides + ROUNDING * (np.abs(sides) + np.abs(A) @ reach) * [[-1], [1]]
    step = max(1, _MOST_VALUES // (w.shape[1] * C.shape[1]))
    for some in (np.s_[start : start + step] for start in range(0, len(C), step)):
        bounds[some] = safely_over(box, C[some] - (w[some, None] @ A.take(at[some], axis=0))[:, 0])
    return bounds + _dots(w, np.where(w > 0, upper.take(at), lower.take(at)))


def _contracting(R: Array, beta: Array) -> Array | None:
    """An X with `beta + R X < X`. Then R contracts, and `|x| <= beta + R |x|` leaves only `|x| <= X`."""
    X = 2 * beta
    for _ in range(30):
        if (beta + (grown := R @ X) < X).all():
            return X
        X = 2 * (beta + grown)
    return None


def _left_inverse(A: Array) -> Array:
    """Any matrix would do for a proof. This one usually leaves little of `I - L A`."""
    scale = 1 / np.abs(A).max(axis=0)
    try:
        Q, R = np.linalg.qr(A * scale)
        return scale[:, None] * np.linalg.solve(R, Q.T)
    except np.linalg.LinAlgError:
        return np.zeros(A.T.shape)


def enclosure(rows: RowSet, weights: Array) -> Array | None:
    """Bounds on `|x|` over P, from weights y under which the rows nearly cancel. None if they prove none.

    The slacks `s = b - A x` are not negative, and `y.s = y.b - y A x`. For any L, `x = L b - L s + (I - L A) x`, and
    `|L s|` is at most `y.s` times the greatest `|L| / y`. Together, `|x| <= beta + R |x|`.
    """
    if not ((weights > 0) | rows.equal).all() or len(weights) < rows.A.shape[1]:
        return None
    with np.errstate(all="ignore"):
        total = max(weights @ rows.b, 0) + SLACK * (np.abs(weights) @ np.abs(rows.b))
        left_over = np.abs(weights @ rows.A) + SLACK * (np.abs(weights) @ np.abs(rows.A))
        for step in sorted({max(len(weights) // (3 * rows.A.shape[1] + 100), 1), 1}, reverse=True):  # a few may do
            picks = (np.arange(len(weights)) % step == 0) | rows.equal
            (_, A, b, equal) = rows.take(picks)
            y = weights[picks]
            y[equal] = np.abs(y[:, None] * A).max() / np.abs(A[equal]).max(axis=1) if y.any() else 1
            L = _left_inverse(y[:, None] * A) * y
            reach = np.abs(L / y).max(axis=1, where=~equal, initial=0)
            R = np.abs(np.eye(len(L)) - L @ A) + SLACK * (np.abs(L) @ np.abs(A)) + np.outer(reach, left_over)
            beta = np.abs(L @ b) + SLACK * (np.abs(L) @ np.abs(b)) + reach * total
            if (found := _contracting(R, beta + R @ beta if beta.any() else 1 / np.abs(A).max(axis=0))) is not None:
                return found
    return None


def room_at(rows: RowSet, point: Array) -> Array:
    """Each row's slack; 0 where the point is on it, within SLACK."""
    slack = rows.b - rows.A @ point
    return np.where(~rows.equal & (slack > SLACK * (np.abs(rows.A) @ np.abs(point))), slack, 0)


def _farthest_row(rows: RowSet) -> float:
    """Roughly, the greatest distance of a row's plane from 0."""
    sizes = tops(rows.A)
    with np.errstate(over="ignore"):
        return float((np.abs(rows.b[sizes > 0]) / sizes[sizes > 0]).max(initial=0))


def is_too_far(rows: RowSet, point: Array) -> bool:
    """Whether a point may hold the rows only because rounding, so far out, swallows what they disagree by.

    Some row that it lies on must lose a term. And noise must have let it go so far, or it must lie far beyond every
    row's distance from 0. As `noise_in`, this depends on the units, so it may only refuse a proof.
    """
    sizes = abs(rows.A)
    sides = np.abs(rows.b)
    x = np.abs(point)
    lies_on = room_at(rows, point) == 0
    forgiven = SLACK * (sizes @ x)
    loses_b = (lies_on & (sides > 0) & (sides < forgiven)).any()
    if loses_b and (noise_in(sizes) @ x > ACCURACY * sides)[sides > 0].any():
        return True
    if SLACK * x.max() < _farthest_row(rows):
        return False
    terms = sparse.csr_array(sizes) @ sparse.diags_array(x)
    owners = entry_rows(terms)
    matters = terms.indices[(sides[owners] > 0) & (terms.data > ACCURACY * sides[owners])]
    lost = terms.indices[lies_on[owners] & (terms.data > 0) & (terms.data < forgiven[owners])]
    return bool(loses_b or np.isin(lost, matters).any())


def blur(rows: RowSet, point: Array, reach: Array) -> float:
    """The greatest share of its slack at a point by which rounding moves a row, within `point +- reach`."""
    slack = rows.b - rows.A @ point
    with np.errstate(all="ignore"):
        shares = 2.0**-53 * (np.abs(rows.A) @ (np.abs(point) + reach)) / slack
    return float(np.where(slack > 0, shares, np.inf).max(initial=0))


def spans(equalities: RowSet, independent: Array, solved: Array, inverse: Array, axes: Array) -> bool:
    """Whether the directions along which some equalities hold are just those that `axes` span.

    Each axis must pass every row both ways. The rows `independent` must fix the coordinates `solved`, given the
    others, as their rough `inverse` shows. So there are no more such directions. In those others the axes must be a
    diagonal, so there are no fewer.
    """
    A = sparse.csr_array(equalities.A)
    square = equalities.A[np.ix_(np.searchsorted(equalities.numbers, independent), solved)]
    free = np.delete(axes, solved, axis=0)
    if free.shape != (axes.shape[1],) * 2 or not np.array_equal(free != 0, np.eye(len(free), dtype=bool)):
        return False
    if not (np.abs(A @ axes) <= ACCURACY * (abs(A) @ np.abs(axes))).all():
        return False
    with np.errstate(all="ignore"):
        B = sparse.csr_array(square)
        R = np.abs(np.eye(len(inverse)) - inverse @ B) + ROUNDING / 4 * (np.abs(inverse) @ abs(B))
        return _contracting(R, np.abs(inverse) @ safe_lengths(square)) is not None


def allowed_cuts(rows: RowSet, inner: Array, terms: Array) -> Array:
    """How far beyond each row a bound with these terms may lie, for the row to go. `inner` is a point of P.

    A cut must be negligible beside P's depth there, which no units change. But a far centre is deep in every row. So
    it must also be negligible for `contains` at the points that it cuts off. The row's terms are at least `|b|` there.
    The bound's own rounding is forgiven too, as far as `contains` would.
    """
    for_contains = safe_lengths(rows.A) + np.abs(rows.b)
    limit = np.minimum(NEGLIGIBLE * room_at(rows, inner) + SLACK * terms, NEGLIGIBLE * for_contains)
    rounding = 4 * ROUNDING * terms
    forgiven = np.minimum(rounding, ACCURACY * for_contains) - 2.0**-52 * terms
    return limit + np.where(rounding <= 100 * _THIN * for_contains, forgiven, -rounding)


def reach_maxima(vertices: Array, directions: Array, values: Array, points: Array) -> bool:
    """Whether some vertex attains each of these proved maxima, which `points` attain."""
    products = directions @ vertices.T
    terms = _dots(np.abs(directions), np.abs(vertices[products.argmax(axis=1)]) + np.abs(points))
    floor = SLACK * np.minimum(np.abs(directions) @ np.ptp(vertices, axis=0), safe_lengths(directions))
    return bool((np.abs(products.max(axis=1) - values) <= 2 * ACCURACY * terms + floor).all())


class Checker:
    """`rows` are all of the polytope's if `complete`. Else they are some. `box` is one that is proved to hold P.

    It is a `Polytope` itself. A solver that asks its questions here spares the checker a scan of the same points.
    """

    def __init__(
        self, polytope: Polytope, rows: RowSet, complete: bool, box: Array | None = None, center: Array | None = None
    ) -> None:
        self._center = np.zeros(rows.A.shape[1]) if center is None else center  # it only ever refuses a proof
        self._polytope = polytope
        self._rows = rows
        self._complete = complete
        self._removed = np.zeros(len(rows.b), bool)
        self._seen: list[dict[bytes, int]] = [{}, {}]  # points, then rays, that violate only this row, or -1
        self._box = np.array([[-np.inf], [np.inf]]) if box is None else box
        self._inner: dict[bytes, bool] = {}
        self._has_near_point = False
        self.wants_bounds = False  # some rest has been charged, and tighter bounds on x might have helped

    def remove(self, number: int) -> None:
        """Do without a row from now on. The rows must be complete."""
        self._removed[np.searchsorted(self._rows.numbers, number)] = True

    def rows(self, numbers: Array) -> RowSet:
        return self._polytope.rows(numbers)

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        worst = self._polytope.violated(points, uncertainty, count, rays, any_rows)
        if count > 1:
            done = (worst[:, 1] < 0) & (uncertainty <= SLACK * np.abs(points)).all(axis=1)
            self._seen[rays].update(zip(_keys(points[done]), worst[done, 0].tolist(), strict=True))
        return worst

    @cached_property
    def _matrices(self) -> tuple[Any, Any]:
        return (A := sparse_if_quicker(self._rows.A)), abs(A)

    @cached_property
    def _farthest(self) -> float:
        return _farthest_row(self._rows)

    @cached_property
    def _stated(self) -> Array:
        return stated_box(self._rows)

    def holds(self, points: Array, without: Array | int = -1, rays: bool = False, slack: Any = SLACK) -> Array:
        """Whether each point holds every row, or each direction passes them all. `without` excuses one row."""
        without = np.broadcast_to(without, len(points))
        slack = np.broadcast_to(slack, len(points))
        finite = np.isfinite(points).all(axis=1)
        uncertainty = slack[:, None] * np.abs(points)
        if self._complete:
            (A, sizes) = self._matrices
            rows = self._rows
            good = np.empty(len(points), bool)
            step = max(1, _MOST_VALUES // max(len(rows.b), 1))
            for some in (np.s_[start : start + step] for start in range(0, len(points), step)):
                excess = A @ points[some].T - (0 if rays else rows.b[:, None])
                excess[rows.equal] = np.abs(excess[rows.equal])
                held = (excess <= sizes @ uncertainty[some].T) & (excess < np.inf)
                good[some] = (held | self._removed[:, None] | (rows.numbers[:, None] == without[some])).all(axis=0)
            return good & finite
        seen = np.array([self._seen[rays].pop(key, -2) for key in _keys(points)], np.int64)
        good = finite & (slack == SLACK) & ((seen == -1) | (seen == without))
        if len(left := np.flatnonzero(finite & ~good)):
            worst = self._polytope.violated(points[left], uncertainty[left], 2, rays)
            good[left] = ((worst < 0) | (worst == without[left, None])).all(axis=1)
        return good

    def _weigh(self, weights: Weights, without: Array | int = -1, equalities: Any = ()) -> _Weighed:
        held = weights.values != 0
        owners = np.nonzero(held)[0]
        numbers = weights.rows[held]
        values = weights.values[held]
        if self._complete:
            rows = self._rows._replace(A=self._matrices[0])
            sizes = self._matrices[1]
            gone = self._removed
        else:
            rows = self.rows(np.unique(numbers[numbers >= 0]))
            sizes = abs(rows.A)
            gone = np.zeros(len(rows.b), bool)
        places = np.searchsorted(rows.numbers, numbers)
        count = len(held)
        either = rows.equal | np.isin(rows.numbers, equalities) if len(equalities) else rows.equal
        good = (np.append(rows.numbers, -2)[places] == numbers) & (numbers != np.broadcast_to(without, count)[owners])
        good[good] = ~gone[places[good]] & ((values[good] > 0) | either[places[good]])
        starts = np.append(0, np.bincount(owners[good], minlength=count).cumsum())
        matrix = sparse.csr_array((values[good], places[good], starts), (count, len(rows.b)))
        return _Weighed(rows, sizes, matrix, np.bincount(owners[~good], minlength=count) == 0)

    @staticmethod
    def _sum(C: Array, weighed: _Weighed, doubt: Array | float = 0) -> _Sum:
        """`doubt` is how far each entry of C may be off."""
        rows, sizes, matrix, valid = weighed
        magnitudes = sparse.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
        rest = C - _dense(matrix @ rows.A)
        terms = np.abs(C) + _dense(magnitudes @ sizes)
        rest[np.abs(rest) <= ROUNDING * terms + doubt] = 0
        value = matrix @ rows.b
        value_terms = magnitudes @ np.abs(rows.b)
        finite = np.isfinite(terms.sum(axis=1) + value_terms)
        return _Sum(np.where(valid & finite, value, np.inf), value_terms, rest, terms)

    def _bounds(self) -> Array:
        return np.array([np.maximum(self._stated[0], self._box[0]), np.minimum(self._stated[1], self._box[1])])

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self._bounds()).all())

    @property
    def reach(self) -> Array:
        """Proved bounds on each `|x_j|`, which may be infinite."""
        return np.asarray(np.abs(self._bounds()).max(axis=0))

    def make_up(self, C: Array, weights: Weights) -> Array:
        """Whether the weights leave nothing of each c but rounding."""
        return np.asarray(~self._sum(C, self._weigh(weights)).rest.any(axis=1))

    def _charge(self, rest: Array, widened: bool = False) -> Array:
        if not rest.any():
            return np.zeros(len(rest))
        self.wants_bounds = True
        low, high = self._bounds()
        width = high - low if widened else 0
        return most_over(np.array([low - width, high + width]), rest)

    def enclose(self, numbers: Array, weights: Array) -> bool:
        """Take weights on the rows with these ascending numbers, as for `enclosure`. Say if they prove P bounded."""
        found = enclosure(self.rows(numbers), weights)
        self._box = self._box if found is None else np.array([-found, found])
        return found is not None

    def tighten(self, sides: Array, weights: Weights) -> None:
        """Take weights that bound these sides, however roughly. Side j is `-x_j`, and side d + j is `x_j`."""
        d = len(self._center)
        made = self._sum(np.vstack([-np.eye(d), np.eye(d)])[sides], self._weigh(weights))
        box = self._bounds()
        rounding = 2 * ROUNDING * (made.value_terms + made.terms @ np.abs(box).max(axis=0))
        most = (box * [[-1], [1]]).ravel()
        most[sides] = np.fmin(most[sides], made.value + most_over(box, made.rest) + rounding)
        self._box = most.reshape(2, d) * [[-1], [1]]

    def _is_inside(self, point: Array) -> bool:
        if (key := point.tobytes()) not in self._inner:
            self._inner[key] = bool(self.holds(point[None])[0])
        return self._inner[key]

    def maxima(self, C: Array, points: Array, weights: Weights, inner: Array | None = None, wary: bool = True) -> Array:
        """The most of each `c.x`, or nan. The point must be in P, and come within ACCURACY of the weights' bound.

        Noise can leave a maximum of 0 with no terms to speak of. Then ACCURACY applies to the height above a point
        `inner` of P. To be `wary` is to charge what the forgiven rounding could hide: an entry of c; or, where there
        are equalities that may cancel, an entry of a row in a column that has no bounds. The latter is always charged
        if the weights are so large that they rest on noise: a proof may use noise or forgive it, not both.
        """
        made = self._sum(C, weighed := self._weigh(weights))
        reached = _dots(C, points)
        sizes = _dots(np.abs(C), np.abs(points))
        # A point may be off by SLACK on each row, and large weights make much of that. They earn no more.
        allowed = ACCURACY * sizes + 2 * SLACK * _dots(made.terms, np.abs(points))
        below = np.zeros(len(C))  # how much further the point may fall short
        if inner is not None and self._is_inside(inner):
            height = np.minimum(np.abs(reached - C @ inner), safe_lengths(C) * (1 + safe_lengths(points)))
            height *= made.value_terms <= SLACK * height
            allowed = allowed + 8 * SLACK * height
            below = ACCURACY * height
        hidden = C * (wary & (np.abs(C) < _HIDDEN * made.terms))
        if (open_ := np.isinf(self._bounds()).any(axis=0)).any():
            lost = _loses_a_term(weighed, made) if wary and self._rows.equal.any() else _mixes_noise(weighed, made, C)
            hidden += made.terms * (open_ & lost)
        charge = self._charge(made.rest) + np.maximum(self._charge(hidden), self._charge(-hidden))
        gap = np.maximum(np.maximum(made.value - reached - below, 0) + np.maximum(charge, 0), reached - made.value)
        # The point gives the value where the weights' sum, with its larger terms, differs only by its own rounding.
        rounded = (4 * sizes < made.value_terms) & (np.abs(made.value - reached) <= ROUNDING * made.value_terms)
        value = np.where(rounded, reached, made.value)
        # What is forgiven must not swallow the rows' b, as at a far point; nor the value, as under huge weights.
        # The centre may be far itself, so the wary let it excuse no more than a length of 1.
        at_centre = made.terms @ np.abs(self._center)
        near = made.value_terms + (np.minimum(at_centre, np.abs(C).max(axis=1)) if wary else at_centre)
        swallowed = (near > 0) & (SLACK * _dots(made.terms, np.abs(points)) > _SWALLOWED * near)
        swallowed |= _is_huge(made, C) & (ROUNDING * made.value_terms > _SWALLOWED * sizes) & (made.value != reached)
        return np.where((gap <= allowed) & (gap < np.inf) & ~swallowed & self._are_in(points), value + 0.0, np.nan)

    def _are_in(self, points: Array) -> Array:
        """As `holds`, but a point that is too far cannot be the only proof that P has one."""
        held = self.holds(points)
        far = SLACK * np.abs(points).max(axis=1) > self._farthest
        self._has_near_point |= bool((held & ~far).any())
        if (held & far).any() and not self._has_near_point and not self._is_inside(self._center):
            held[far] &= [not is_too_far(self._rows, point) for point in points[far]]
        return held

    def unbounded(self, C: Array, rays: Array) -> Array:
        """Whether `c.x` grows along a direction that every row passes, by far more than any row is forgiven.

        Nor may the growth be a trace that comes of noise, and that rounding hides in some row. Nor may a
        row's noise be forgiven if the centre, which shows that P has a point, rests on that noise.
        """
        gain = np.nan_to_num(_dots(C, rays) / _dots(np.abs(C), np.abs(rays)))
        sizes = abs(self._rows.A)
        noise = noise_in(sizes)
        terms = np.abs(rays) @ sizes.T
        tight = np.abs(rays @ self._rows.A.T) <= SLACK * terms
        faint = np.abs(rays) @ noise.T
        decisive = (noise @ np.abs(self._center) > ACCURACY * np.abs(self._rows.b)) & (self._rows.b != 0)
        growth = (np.abs(rays) * (C != 0)) @ (sizes - noise).T
        is_trace = _dots(np.abs(C), np.abs(rays)) < SLACK * np.abs(C).max(axis=1) * np.abs(rays).max(axis=1)
        uses_noise = (is_trace & (tight & (faint > terms / 1000)).any(axis=1))[:, None]
        traces = growth * (uses_noise | self._rows.equal), faint * (uses_noise | decisive)
        hidden = tight & np.any([(trace > 0) & (trace < ROUNDING * terms) for trace in traces], axis=0)
        return (gain > ROUNDING / 2) & ~hidden.any(axis=1) & self.holds(rays, -1, True, np.clip(gain / 8, 0, SLACK))

    def empty(self, points: Array, weights: Weights, without: Array | int = -1) -> Array:
        """Whether the rows sum to `0 <= -1`, by more than rounding would explain at these points.

        Among complete rows the weights must name the whole conflict. Otherwise stated bounds may take a rest.
        A b that looks like noise in place of 0 shows no conflict: `contains` would find points there.
        """
        rows, _, matrix, _ = weighed = self._weigh(weights, without)
        made = self._sum(np.zeros(points.shape), weighed)
        faint = np.abs(rows.b) <= SLACK / 8 * min(self._farthest, 1) * tops(rows.A)
        is_real = matrix @ np.where(faint, 0, rows.b) < 0
        terms = np.maximum(made.value_terms, _dots(made.terms, np.abs(points)))
        charge = most_over(self._stated, made.rest)
        may_charge = (not self._complete) & (np.asarray(without) < 0)
        conflicts = made.value + np.maximum(charge, 0) < -SLACK / 2 * terms
        return conflicts & is_real & (may_charge | ~made.rest.any(axis=1))

    def vertices(self, points: Array, owners: Array, rows: RowSet, places: Array) -> bool:
        """Whether `contains` accepts every point, and each lies on the rows that it names.

        Point `owners[k]` names the row at `places[k]`.
        """
        floor = np.minimum(SLACK / np.sqrt(points.shape[1]), SLACK * np.abs(points).max(axis=0))  # within atol
        uncertainty = SLACK * np.abs(points) + floor
        step = max(1, _MOST_VALUES // points.shape[1])
        for some in (np.s_[start : start + step] for start in range(0, len(owners), step)):
            named = rows.take(places[some])
            slack = named.b - _dots(named.A, points[owners[some]])
            if not (np.abs(slack) <= _dots(np.abs(named.A), uncertainty[owners[some]])).all():
                return False
        step = max(1, 32 * _MOST_VALUES // max(len(self._rows.b), 1))
        parts = (np.s_[start : start + step] for start in range(0, len(points), step))
        return all((self._polytope.violated(points[some], uncertainty[some], 1) < 0).all() for some in parts)

    def tight(self, point: Array, weights: Weights) -> bool:
        """Whether each row with a weight is an equality on P: the rows cancel, and a point of P lies on them all."""
        rows, sizes, matrix, _ = weighed = self._weigh(weights)
        made = self._sum(np.zeros((1, len(point))), weighed)
        slack = rows.b - rows.A @ point
        lies_on = (rows.equal | (slack <= ROUNDING * (sizes @ np.abs(point))))[matrix.indices].all()
        return bool(made.value[0] < np.inf and lies_on and not made.rest.any() and self.holds(point[None])[0])

    def implied(
        self,
        rows: RowSet,
        inner: Array,
        points: Array | None,
        weights: Weights,
        without: Any = -1,
        to_drop: bool = True,
    ) -> Array:
        """A verdict on each row's `a.x <= b`: by weights that bound it, or by a point that violates it alone.

        The bounds on x may rest on the row itself, so they are widened. If the row has room at `inner`, and holds
        within the wider box, then by convexity the other rows keep x within that box. A row that is not `to_drop`,
        but to show an equality, may also be off by rounding at its point.
        """
        made = self._sum(rows.A, weighed := self._weigh(weights, without), SLACK * np.abs(rows.A))
        charge = self._charge(made.rest, widened=True)
        if made.rest.any():
            charge[(room_at(rows, inner) == 0) & made.rest.any(axis=1)] = np.inf
        # Weights that make noise count could show anything of rows that conflict by a rounding error.
        if (huge := _is_huge(made, rows.A)).any():
            huge &= SLACK * made.value_terms > np.abs(rows.b) + np.abs(rows.A) @ np.abs(inner)
            charge[huge | (_mixes_noise(weighed, made, rows.A) & np.isinf(self._bounds()).any(axis=0)).any(axis=1)] = (
                np.inf
            )
        excess = made.value + charge - rows.b
        terms = made.value_terms + np.abs(rows.b)
        if to_drop or points is None:
            allowed = allowed_cuts(rows, inner, terms)
        else:
            rounding = np.minimum(ROUNDING * terms, _THIN * (safe_lengths(rows.A) + np.abs(rows.b)))
            allowed = np.fmax(rounding, ROUNDING * _dots(np.abs(rows.A), np.abs(points)))
        found = np.select([excess < -ACCURACY * terms, excess <= allowed], [CLEAR, TOUCHES], IN_DOUBT)
        if points is None:
            return found
        # Two printings of one equality differ by up to SLACK, and neither shows that the other is needed.
        least = np.maximum(allowed / 2, np.where(rows.equal, SLACK, ROUNDING) * _dots(np.abs(rows.A), np.abs(points)))
        # Nor does a point count that only the other rows' tolerance lets go further than the weights do.
        may_cross = ~(excess <= ROUNDING * terms)
        beyond = np.flatnonzero((found == IN_DOUBT) & may_cross & (_dots(rows.A, points) - rows.b > least))
        found[beyond[self.holds(points[beyond], np.broadcast_to(without, len(found))[beyond])]] = NEEDED
        return found

    def nearest(self, targets: Array, points: Array, weights: Weights, equalities: Any, wary: bool = True) -> Array:
        """Whether each point is the nearest of P. `equalities` are the rows that `tight` has shown to be such.

        The way back to the target must be made of the rows, and the point must lie on those. Then all of P is beyond
        the plane `w A x = w.b`, which is as far from the target as the point is. The norm is Euclid's, so here a rest
        counts by its length. `wary` is as for `maxima`.
        """
        rows, sizes, matrix, _ = weighed = self._weigh(weights, equalities=equalities)
        made = self._sum(targets - points, weighed)
        distances = safe_lengths(targets - points)
        allowed = ACCURACY * distances + SLACK * (safe_lengths(targets) + safe_lengths(points))
        owners = entry_rows(matrix)
        if self._complete:
            slack, terms = ((A @ x.T)[matrix.indices, owners] for A, x in ((rows.A, points), (sizes, np.abs(points))))
        else:
            slack, terms = (_dots(A[matrix.indices], x[owners]) for A, x in ((rows.A, points), (sizes, np.abs(points))))
        off = np.maximum(np.abs(rows.b[matrix.indices] - slack) - SLACK * terms, 0)
        gap = np.bincount(owners, np.abs(matrix.data) * off, len(points))
        proved = (made.value < np.inf) & (safe_lengths(made.rest) <= allowed) & (gap <= allowed * distances)
        if wary and len(equalities) and (large := _HIDDEN * made.terms > distances[:, None]).any():
            proved &= ~(large & _loses_a_term(weighed, made)).any(axis=1)
        return proved & self.holds(points)
