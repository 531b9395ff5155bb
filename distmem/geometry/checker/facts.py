"""What the checker knows of P: its rows, the points that hold them, and proved bounds on x. Every proof draws on it."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from distmem._types import Array
from distmem.geometry.checker.boxes import enclosure, most_over, stated_box
from distmem.geometry.checker.refusals import farthest_row, is_too_far
from distmem.geometry.checker.sums import WeightedRows, Weights, chunks, sum_rows
from distmem.geometry.checker.tolerances import ROUNDING, SLACK
from distmem.geometry.matrices import sparse_if_quicker
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import RowSet

_UNKNOWN = -2  # neither a row's number, nor the -1 that stands for no row


def _keys(points: Array) -> Any:
    """The bytes of each point, by which it is remembered."""
    return np.ascontiguousarray(points, float).view(f"V{8 * points.shape[1]}").ravel().tolist()


class Facts:
    """A polytope, with what has been proved of it so far.

    `rows` are all of the polytope's if `complete`. Else they are some. `box` is one that is proved to hold P.

    It is a `Polytope` itself. A solver that asks its questions here spares the checker a scan of the same points.
    """

    def __init__(
        self, polytope: Polytope, rows: RowSet, complete: bool, box: Array | None = None, center: Array | None = None
    ) -> None:
        self.polytope = polytope
        self.known_rows = rows
        self.complete = complete
        self.center = np.zeros(rows.A.shape[1]) if center is None else center  # it only ever refuses a proof
        self.wants_bounds = False  # some rest has been charged, and tighter bounds on x might have helped
        self._box = np.array([[-np.inf], [np.inf]]) if box is None else box
        self._removed = np.zeros(len(rows.b), bool)
        # For what a solver has asked about: the one row that it violates, or -1 for none.
        self._scanned_points: dict[bytes, int] = {}
        self._scanned_rays: dict[bytes, int] = {}
        self._inside: dict[bytes, bool] = {}
        self._has_near_point = False

    def remove(self, number: int) -> None:
        """Do without a row from now on. The rows must be complete."""
        self._removed[np.searchsorted(self.known_rows.numbers, number)] = True

    def rows(self, numbers: Array) -> RowSet:
        """The polytope's rows with these ascending numbers."""
        return self.polytope.rows(numbers)

    def violated(
        self, points: Array, uncertainty: Array, count: int, rays: bool = False, any_rows: bool = False
    ) -> Array:
        """Ask the polytope for the rows that each point violates, and remember the answers that `holds` can use."""
        worst = self.polytope.violated(points, uncertainty, count, rays, any_rows)
        if count > 1:
            conclusive = (worst[:, 1] < 0) & (uncertainty <= SLACK * np.abs(points)).all(axis=1)
            scanned = self._scanned_rays if rays else self._scanned_points
            scanned.update(zip(_keys(points[conclusive]), worst[conclusive, 0].tolist(), strict=True))
        return worst

    @cached_property
    def _matrix(self) -> Any:
        return sparse_if_quicker(self.known_rows.A)

    @cached_property
    def _sizes(self) -> Any:
        return abs(self._matrix)

    @cached_property
    def farthest(self) -> float:
        """Roughly, the greatest distance of a known row's plane from 0."""
        return farthest_row(self.known_rows)

    @cached_property
    def stated(self) -> Array:
        """The box that the known rows with one entry give."""
        return stated_box(self.known_rows)

    def holds(self, points: Array, without: Array | int = -1, rays: bool = False, slack: Any = SLACK) -> Array:
        """Whether each point holds every row, or each direction passes them all. `without` excuses one row."""
        without = np.broadcast_to(without, len(points))
        slack = np.broadcast_to(slack, len(points))
        finite = np.isfinite(points).all(axis=1)
        uncertainty = slack[:, None] * np.abs(points)
        if self.complete:
            return self.hold_known_rows(points, uncertainty, without, rays) & finite

        scanned = self._scanned_rays if rays else self._scanned_points
        culprits = np.array([scanned.pop(key, _UNKNOWN) for key in _keys(points)], np.int64)
        inside = finite & (slack == SLACK) & ((culprits == -1) | (culprits == without))
        to_scan = np.flatnonzero(finite & ~inside)
        if len(to_scan):
            worst = self.polytope.violated(points[to_scan], uncertainty[to_scan], 2, rays)
            inside[to_scan] = ((worst < 0) | (worst == without[to_scan, None])).all(axis=1)
        return inside

    def hold_known_rows(self, points: Array, uncertainty: Array, without: Array, rays: bool) -> Array:
        """Whether each point holds the known rows but `without`, to within the uncertainty of its coordinates."""
        rows = self.known_rows
        inside = np.empty(len(points), bool)
        for chunk in chunks(len(points), len(rows.b)):
            excess = self._matrix @ points[chunk].T - (0 if rays else rows.b[:, None])
            excess[rows.equal] = np.abs(excess[rows.equal])
            satisfied = (excess <= self._sizes @ uncertainty[chunk].T) & (excess < np.inf)
            excused = self._removed[:, None] | (rows.numbers[:, None] == without[chunk])
            inside[chunk] = (satisfied | excused).all(axis=0)
        return inside

    def is_inside(self, point: Array) -> bool:
        """Whether one point holds every row. The answer is remembered."""
        key = point.tobytes()
        if key not in self._inside:
            self._inside[key] = bool(self.holds(point[None])[0])
        return self._inside[key]

    def are_witnesses(self, points: Array) -> Array:
        """Whether each point is in P. One that is too far does not count, if it is all that shows P to have a point."""
        inside = self.holds(points)
        far = SLACK * np.abs(points).max(axis=1) > self.farthest
        self._has_near_point |= bool((inside & ~far).any())
        if (inside & far).any() and not self._has_near_point and not self.is_inside(self.center):
            inside[far] &= [not is_too_far(self.known_rows, point) for point in points[far]]
        return inside

    def weigh(self, weights: Weights, without: Array | int = -1, equalities: Any = ()) -> WeightedRows:
        """Look up the rows that weights name.

        No claim may use its row `without`. `equalities` are the numbers of further rows that take either sign.
        """
        used = weights.values != 0
        count = len(used)
        owners = np.nonzero(used)[0]
        numbers = weights.rows[used]
        values = weights.values[used]
        if self.complete:
            rows = self.known_rows._replace(A=self._matrix)
            sizes = self._sizes
            removed = self._removed
        else:
            rows = self.rows(np.unique(numbers[numbers >= 0]))
            sizes = abs(rows.A)
            removed = np.zeros(len(rows.b), bool)

        places = np.searchsorted(rows.numbers, numbers)
        either_sign = rows.equal | np.isin(rows.numbers, equalities) if len(equalities) else rows.equal
        exists = np.append(rows.numbers, _UNKNOWN)[places] == numbers
        allowed = exists & (numbers != np.broadcast_to(without, count)[owners])
        allowed[allowed] = ~removed[places[allowed]] & ((values[allowed] > 0) | either_sign[places[allowed]])

        starts = np.append(0, np.bincount(owners[allowed], minlength=count).cumsum())
        matrix = sparse.csr_array((values[allowed], places[allowed], starts), (count, len(rows.b)))
        valid = np.bincount(owners[~allowed], minlength=count) == 0
        return WeightedRows(rows=rows, sizes=sizes, matrix=matrix, valid=valid)

    def make_up(self, C: Array, weights: Weights) -> Array:
        """Whether the weights leave nothing of each c but rounding."""
        return np.asarray(~sum_rows(C, self.weigh(weights)).rest.any(axis=1))

    def _bounds(self) -> Array:
        """The tightest box that is stated or proved."""
        return np.array([np.maximum(self.stated[0], self._box[0]), np.minimum(self.stated[1], self._box[1])])

    @property
    def is_bounded(self) -> bool:
        """Whether every coordinate has proved bounds on both sides."""
        return bool(np.isfinite(self._bounds()).all())

    @property
    def open_columns(self) -> Array:
        """A mask of the coordinates that lack a proved bound on some side."""
        return np.asarray(np.isinf(self._bounds()).any(axis=0))

    @property
    def reach(self) -> Array:
        """Proved bounds on each `|x_j|`, which may be infinite."""
        return np.asarray(np.abs(self._bounds()).max(axis=0))

    def charge(self, rest: Array, widened: bool = False) -> Array:
        """The most of each `r.x` within the bounds on x. If `widened`, each side moves out by the box's width."""
        if not rest.any():
            return np.zeros(len(rest))
        self.wants_bounds = True
        low, high = self._bounds()
        width = high - low if widened else 0
        return most_over(np.array([low - width, high + width]), rest)

    def enclose(self, numbers: Array, weights: Array) -> bool:
        """Take weights under which the rows with these ascending numbers nearly cancel. Say if they prove P bounded."""
        reach = enclosure(self.rows(numbers), weights)
        if reach is None:
            return False
        self._box = np.array([-reach, reach])
        return True

    def tighten(self, sides: Array, weights: Weights) -> None:
        """Take weights that bound these sides, however roughly. Side j is `-x_j`, and side d + j is `x_j`."""
        d = len(self.center)
        total = sum_rows(np.vstack([-np.eye(d), np.eye(d)])[sides], self.weigh(weights))
        box = self._bounds()
        rounding = 2 * ROUNDING * (total.value_terms + total.terms @ np.abs(box).max(axis=0))
        most = (box * [[-1], [1]]).ravel()
        most[sides] = np.fmin(most[sides], total.value + most_over(box, total.rest) + rounding)
        self._box = most.reshape(2, d) * [[-1], [1]]
