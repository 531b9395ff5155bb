"""LPs by HiGHS, for sparse rows in many dimensions. A ray and a conflict are each the optimum of another LP."""

import numpy as np
from scipy import sparse

from distmem._stopping import check_stop, on_own_thread
from distmem._types import Array
from distmem.geometry.lp.highs_program import LAST_BITS, PRECISION, Program, Vertex
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED, Claims, Problems
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.row_set import RowSet
from distmem.geometry.scaling import scale_objectives, scale_rows

_USUAL_SIDE = 1e4  # HiGHS's tolerances are absolute. With most b below this, they are fine, and can still be met
_LOOSENING = 2.0**-44  # rows that miss each other by a rounding error meet, once each b gives way by as little
_CONFLICT = 2.0**-41  # of its terms: the least that the checker takes for a conflict
_UNSEEN = 1e-11  # of what an objective gains: a point that misses no row by more hides nothing, however far it is
_LEAST_WEIGHT = 3e-12  # what two printings of one row differ by, in units of the row
_USUAL_QUANTILE = 0.9  # of the b: the one that is scaled to `_USUAL_SIDE`
_ROWS_PER_ROUND = 256  # at least. More take fewer scans, and make HiGHS's model larger


def _scale_for_sides(rows: RowSet, limit: float) -> float:
    """The power of two that brings most b that are kept to about `_USUAL_SIDE` or below."""
    sizes = np.abs(rows.b[(rows.b != 0) & ((np.abs(rows.b) <= limit) | rows.equal)])
    if not len(sizes):
        return 1.0
    return float(np.exp2(np.rint(np.log2(_USUAL_SIDE / np.quantile(sizes, _USUAL_QUANTILE)))))


class SparseSolver:
    """Makes claims on LPs one at a time, each from the last basis. It works in the outline's units.

    A row with one entry is a *single*, and HiGHS gets it as a bound. The others are *general*.

    Inequalities whose b is above `limit` are left out: HiGHS would rest on them without need, and lose the small
    numbers. `removed` lists rows to do without, and may grow. Where the outline is not complete, `polytope` gives the
    rows that a solution violates, and those stay.
    """

    def __init__(self, polytope: Polytope, outline: Outline, limit: float, removed: list[int]) -> None:
        rows, self._factors = outline.scaled
        A = outline.scaled_matrix
        self._outline = outline
        self._numbers = rows.numbers
        self._polytope = polytope
        self._removed = removed
        self._n_removed = 0
        self._side_scale = _scale_for_sides(rows, limit)
        self._sides = self._sides_of(rows._replace(b=np.where((rows.b > limit) & ~rows.equal, np.inf, rows.b)))

        single = np.diff(A.indptr) == 1
        self._general = np.flatnonzero(~single)
        self._singles = np.flatnonzero(single)
        self._columns = A.indices[A.indptr[self._singles]]
        self._entries = A.data[A.indptr[self._singles]]
        self._owners = np.empty((2, A.shape[1]), np.int64)  # of each bound, by its place among the singles

        self._main = Program(A[self._general], self._sides[:, self._general], self._tightest_bounds())
        self._cone: Program | None = None  # for rays
        self._elastic: Program | None = None  # for conflicts
        self._is_loosened = False

    def _sides_of(self, rows: RowSet) -> Array:
        """The lower and upper sides of scaled rows, as HiGHS gets them."""
        return self._side_scale * np.array([np.where(rows.equal, rows.b, -np.inf), rows.b])

    def _tightest_bounds(self) -> Array:
        """The tightest bounds that the singles give each coordinate. The first row that gives one is its owner."""
        first, second = self._sides.take(self._singles, axis=1) / self._entries
        bounds = np.empty(self._owners.shape)
        for k, (tighter, looser) in enumerate([(np.maximum, np.minimum), (np.minimum, np.maximum)]):
            sides = looser(first, second)
            bounds[k] = looser(-np.inf, np.inf)
            tighter.at(bounds[k], self._columns, sides)
            givers = np.flatnonzero(sides == bounds[k, self._columns])[::-1]
            self._owners[k] = -1
            self._owners[k, self._columns[givers]] = givers
        return bounds

    def _set_sides(self, places: Array | slice, sides: Array) -> None:
        self._sides[:, places] = sides
        self._main.sides = self._sides[:, self._general]
        self._main.bounds = self._tightest_bounds()

    def _loosen(self) -> None:
        """Let every side give way by a rounding error."""
        self._is_loosened = True
        give = np.where(np.isfinite(self._sides), _LOOSENING * np.abs(self._sides), 0) * [[-1], [1]]
        self._set_sides(np.s_[:], self._sides + give)

    def _leave_out(self, numbers: list[int]) -> tuple[Array, Array]:
        """Make the sides of these rows infinite. Return their places, and the sides that they had."""
        places = np.searchsorted(self._numbers, numbers)
        old = self._sides[:, places]
        if len(numbers):
            self._set_sides(places, np.array([[-np.inf], [np.inf]]))
        return places, old

    def _append(self, numbers: Array, factors: Array, sides: Array) -> None:
        """Give places to further rows."""
        self._numbers = np.append(self._numbers, numbers)
        self._factors = np.append(self._factors, factors)
        self._sides = np.hstack([self._sides, sides])

    def _add_violated(self, x: Array, is_ray: bool) -> bool:
        """Hand HiGHS the rows that a point or a ray violates, and say whether there were any."""
        units = self._outline.units
        x = (x * units)[None]
        worst = self._polytope.violated(x, PRECISION * np.abs(x), max(_ROWS_PER_ROUND, len(units) // 2), is_ray)[0]
        new = np.setdiff1d(worst[worst >= 0], self._numbers)
        rows = self._polytope.rows(new) if len(new) else RowSet.none(len(units))
        if not len(rows.b):
            return False
        rows, factors = scale_rows(rows, units)
        self._main.add_rows(sparse.csr_array(rows.A), self._sides_of(rows))
        self._general = np.append(self._general, len(self._numbers) + np.arange(len(rows.b)))
        self._append(rows.numbers, factors, self._sides_of(rows))
        self._cone = None
        self._elastic = None
        return True

    def solve(self, asked: Problems, _: Claims | None) -> Claims:
        """Claims on these problems, in the user's units. Earlier claims are of no use to HiGHS."""
        self._leave_out(self._removed[self._n_removed :])
        self._n_removed = len(self._removed)
        objectives, shifts = scale_objectives(asked.objectives, self._outline.units)
        claims = Claims.blank(*objectives.shape)
        if not len(self._numbers) or (not self._outline.complete and (asked.without >= 0).any()):
            return claims

        # HiGHS leaves a scheduler in its thread, which would then refuse the user's own number of threads.
        on_own_thread(self._solve_each, objectives, asked.without, claims)

        # Without its tiny weights, a row's bound shows that it repeats others.
        claims.weights[(asked.enough[:, None] > -np.inf) & (np.abs(claims.weights) <= _LEAST_WEIGHT)] = 0
        shifts[claims.status == EMPTY] = 0  # a conflict's weights have nothing to do with the objective
        weights = np.ldexp(claims.weights, shifts[:, None]) * self._factors[claims.rows]
        return claims._replace(
            point=claims.point * self._outline.units, rows=self._numbers[claims.rows], weights=weights
        )

    def _solve_each(self, objectives: Array, without: Array, claims: Claims) -> None:
        """Write a claim for each scaled objective, with the rows' places in place of their numbers."""
        for k, number in enumerate(without):
            places, old = self._leave_out([number] if number >= 0 else [])
            out = claims.take(np.s_[k : k + 1])
            self._claim(objectives[k], out)
            while not self._outline.complete and out.status[0] in (OPTIMAL, UNBOUNDED):
                check_stop()
                if not self._add_violated(out.point[0], bool(out.status[0] == UNBOUNDED)):
                    break
                out.put(0, Claims.blank(*out.point.shape).take(0))
                self._claim(objectives[k], out)
            if len(places):
                self._set_sides(places, old)

    def _claim(self, objective: Array, out: Claims) -> None:
        """Write an optimum, a ray or a conflict. After a failure, try once more, from no basis or with looser rows."""
        main = self._main
        was_warm = self._main.is_warm
        vertex = None if (main.bounds[0] > main.bounds[1]).any() else main.solve(objective)
        if vertex is None and main.seems_unbounded and self._claim_ray(objective, out):
            return
        if vertex is None and self._claim_conflict(out):
            return
        if vertex is None and (was_warm or not self._is_loosened):
            if not self._is_loosened:
                self._loosen()
            main.restart()
            vertex = main.solve(objective)
        if vertex is None:
            self._claim_ray(objective, out)
            return

        out.status[0] = OPTIMAL
        out.point[0] = vertex.point / self._side_scale
        self._write_weights(objective, vertex.weights, out)
        if self._outline.are_lopsided(objective[None], out, vertex.excess / self._side_scale / _UNSEEN)[0]:
            out.status[0] = UNPROVED

    def _claim_ray(self, objective: Array, out: Claims) -> bool:
        """Find the unblocked direction within a box that gains most. If it gains, claim it and say so."""
        main = self._main
        sides = np.where(np.isfinite(main.sides), 0, main.sides)
        bounds = np.where(np.isfinite(main.bounds), 0, np.sign(main.bounds) * _USUAL_SIDE)
        self._cone = self._cone or Program(main.A, sides, bounds)
        self._cone.sides = sides
        self._cone.bounds = bounds
        vertex = self._cone.solve(objective)
        if vertex is None or not objective @ vertex.point > LAST_BITS * (np.abs(objective) @ np.abs(vertex.point)):
            return False
        out.status[0] = UNBOUNDED
        out.point[0] = vertex.point / _USUAL_SIDE
        if self._outline.are_lopsided(objective[None], out, vertex.excess / _USUAL_SIDE / _UNSEEN)[0]:
            out.status[0] = UNPROVED
        return True

    def _least_miss(self) -> Vertex | None:
        """The optimum of an LP that shows by how much the rows miss each other. None if they do not, or it fails.

        A further coordinate moves the rows towards a point within the bounds. The LP makes it as small as can be.
        """
        main = self._main
        bounds = np.column_stack([main.bounds, np.array([0, np.inf])])
        values = main.A @ np.clip(0, *main.bounds)
        misses = values.clip(*main.sides) - values
        if not misses.any():
            return None
        column = sparse.csr_array(misses[:, None] / np.abs(misses).max())
        if self._elastic is None or (self._elastic.A[:, [-1]] != column).nnz:
            self._elastic = Program(sparse.hstack([main.A, column], format="csr"), main.sides, bounds)
        self._elastic.sides = main.sides
        self._elastic.bounds = bounds
        d = main.A.shape[1]
        return self._elastic.solve(-np.eye(1, d + 1, d)[0])

    def _claim_conflict(self, out: Claims) -> bool:
        """If the rows conflict by more than rounding, claim that and say so."""
        lower, upper = self._main.bounds
        d = out.point.shape[1]
        crossed = np.flatnonzero(lower - upper > _CONFLICT * (np.abs(lower) + np.abs(upper)))
        if len(crossed):
            owners = self._owners[:, crossed[0]]
            out.rows[0, :2] = self._singles[owners]
            out.weights[0, :2] = [-1, 1] / self._entries[owners]
        else:
            vertex = None if (lower > upper).any() else self._least_miss()
            if vertex is None:
                return False
            x = vertex.point[:d]
            if vertex.point[d] <= _CONFLICT * (np.abs(vertex.weights) @ (abs(self._main.A) @ np.abs(x))):
                return False
            out.point[0] = x / self._side_scale
            self._write_weights(np.zeros(d), vertex.weights, out)
        out.status[0] = EMPTY
        return True

    def _write_weights(self, objective: Array, duals: Array, out: Claims) -> None:
        """Complete the weights on the general rows with some on bounds."""
        rest, terms = self._main.left_by(duals, objective)
        columns = np.flatnonzero(np.abs(rest) > LAST_BITS * terms)
        columns = columns[np.isfinite(self._main.bounds[(rest[columns] > 0).astype(int), columns])]
        owners = self._owners[(rest[columns] > 0).astype(int), columns]
        rows = np.flatnonzero(duals)
        places = np.concatenate([self._singles[owners], self._general[rows]])
        weights = np.concatenate([rest[columns] / self._entries[owners], duals[rows]])

        most_rows = len(objective) if objective.any() else len(objective) + 1  # a conflict can take one more
        kept = np.sort(np.argsort(-np.abs(weights), kind="stable")[:most_rows])
        out.rows[0, : len(kept)] = places[kept]
        out.weights[0, : len(kept)] = weights[kept]
