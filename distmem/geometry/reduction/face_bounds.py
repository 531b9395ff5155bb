"""Quick bounds on rows in many dimensions, where a vertex rests on d rows but a good enough bound on far fewer."""

import numpy as np

from distmem._types import Array
from distmem.geometry.lp.dense_lp import MOST_SHARE_ON_FACES
from distmem.geometry.lp.kernels import nearest, pricing
from distmem.geometry.lp.working_set import run_kernel
from distmem.geometry.reduction.quick_bounds import KnownRows
from distmem.geometry.row_set import RowSet

_FAR = 1e11  # boxes' widths. A bound exceeds the best by the point's size over this
_NOISE = 1e-13  # by which a point may be off, where the box is about a unit cube
_SHORT_LIST = 128  # a longer one holds rows that are of no help, and that would be tried first
_MOST_LARGE = 0.25  # of the bounds. Each starts afresh, where one at a vertex starts from its neighbour's


class FaceBounds(KnownRows):
    """Bounds from projecting a target that is far along each row. At every step, the weights and the box give one.

    No row may be an equality.
    """

    _n_bounds = 0
    _n_large = 0

    @property
    def has_large_faces(self) -> bool:
        """Whether so many bounds have rested on so many rows that the simplex method would be quicker."""
        return self._n_large > _MOST_LARGE * self._n_bounds

    def add(self, rows: RowSet) -> None:
        """Add rows that are known to touch P. They get no lower side."""
        self._append(rows, np.zeros(len(rows.b)))
        upper = (self._sides[1] - self._A @ self._middle) * self._factors
        self._pool = self._pool._replace(lower=np.full(len(upper), -np.inf), upper=upper)

    def _solve(self, A: Array, enough: Array) -> tuple[Array, Array, Array]:
        count = len(A)
        d = len(self._units)
        self._lists = self._lists or pricing.make_lists(self._pool, np.arange(d, len(self._A)), d, _SHORT_LIST)
        settings = nearest.NearestSettings(
            floors=np.full((count, d), _NOISE),
            without=np.full(count, -1),
            enough=_FAR * enough,
            turned=False,
            most_rows=d,
        )
        ends = nearest.start(_FAR * A[:, :d], 1, 0)
        listed, core = self._lists
        run_kernel(nearest.in_turn, self._pool, listed, core, ends, settings, np.zeros((4, A.shape[1])))

        self._n_bounds += count
        self._n_large += int(np.count_nonzero(ends.counts > MOST_SHARE_ON_FACES * d))
        most_rows = ends.counts.max(initial=1)
        in_use = np.arange(most_rows) < ends.counts[:, None]
        return ends.rows[:, :most_rows], np.where(in_use, ends.weights[:, :most_rows] / _FAR, 0), ends.points
