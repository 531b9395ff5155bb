"""What sparse rows describe as a whole: a point inside, and whether they are flat or bounded."""

import numpy as np

from distmem._types import Array
from distmem.forms.rows.oracles import Oracles
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import stated_box
from distmem.geometry.locating import before_index, centre
from distmem.geometry.locating.interior import relative_interior
from distmem.geometry.location import Location
from distmem.geometry.optima import UNBOUNDED
from distmem.geometry.outline import Outline
from distmem.geometry.row_set import RowSet, merge

_VALUES_AT_ONCE = 1 << 24  # that a pass holds for one range of rows, which bounds its memory
_VALUES_PER_ROW = 16  # that a pass holds for a row, beside its products with the axes
_LEAST_SAMPLE = 8192  # rows with which the search for a centre begins
_MOST_SAMPLE_VALUES = 25_000_000  # their coefficients, written out
_SAMPLE_STREAM = 3  # tells the sample's random numbers from others of the same seed


def _all_rows(oracles: Oracles) -> RowSet:
    return oracles.sparse_rows(oracles.form.all_numbers())


class _SparsePasses:
    """A `geometry.protocol.Passes`. Only the rows that it picks are written out."""

    def __init__(self, oracles: Oracles) -> None:
        self._oracles = oracles
        self._form = oracles.form

    def first_rows(self) -> RowSet:
        """Give the equalities, and a sample of the other rows."""
        form = self._form
        n = form.n_rows
        d = form.n_dims
        size = max(_LEAST_SAMPLE, min(20 * d, _MOST_SAMPLE_VALUES // d), 4 * d)
        rng = np.random.default_rng([form.header.seed, _SAMPLE_STREAM])
        places = np.arange(n) if n <= size else rng.choice(n, size, replace=False)
        return self._oracles.rows(np.union1d(form.numbers_at(places), form.equalities()))

    def nearest(self, point: Array, axes: Array, count: int, known: Array, ray: bool = False) -> RowSet:
        n = self._form.n_rows
        nearest = self._oracles.sparse_rows(known[:0])
        if len(known) >= n:
            return nearest.dense()
        n_products = axes.shape[1] if axes.ndim > 1 else 0
        step = _VALUES_AT_ONCE // (n_products + _VALUES_PER_ROW)
        for start in range(0, n, step):
            rows = self._oracles.sparse_rows(self._form.numbers_at(np.arange(start, min(start + step, n))))
            nearest = ArrayPolytope(merge(nearest, rows)).nearest(point, axes, count, known, ray)
        return nearest.dense()


def with_flat(oracles: Oracles) -> Location:
    """Locate the polytope as dense rows are located, with its flat worked out."""
    passes = _SparsePasses(oracles)
    return centre.locate(passes.first_rows(), np.zeros(oracles.form.n_dims), passes).location


def by_lps(oracles: Oracles) -> Location:
    """Locate a polytope that is too large for that. A flat's dimension stays unknown."""
    rows = _all_rows(oracles)
    d = oracles.form.n_dims
    verdict, point, numbers = relative_interior(Outline.of_all(rows, np.zeros(d)))
    if verdict != "found":
        return Location(verdict, point, None, numbers)
    if len(numbers) or rows.equal.any():
        return Location("flat", point, None, numbers)
    return Location("full", point, d, numbers)


def is_bounded(oracles: Oracles, point: Array, has_flat: bool) -> bool | None:
    """Decide whether the polytope is bounded, given a point inside. None says that neither can be proved."""
    has_bound = np.isfinite(stated_box(_all_rows(oracles)))
    if has_bound.all():
        return True
    if has_flat:
        passes = _SparsePasses(oracles)
        return before_index.is_bounded(passes.first_rows(), point, passes)
    # A way out gains along a random direction or its opposite. That there is none is no proof.
    direction = np.random.default_rng(0).standard_normal(len(point)) * ~has_bound.all(axis=0)
    if (oracles.maximizer.solve(np.array([direction, -direction])).status == UNBOUNDED).any():
        return False
    return None
