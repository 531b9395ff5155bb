"""What sparse rows describe as a whole: a point inside, and whether they are flat or bounded."""

from typing import TYPE_CHECKING

import numpy as np

from distmem._types import Array
from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.checker import stated_box
from distmem.geometry.locating import before_index, centre
from distmem.geometry.locating.interior import relative_interior
from distmem.geometry.location import Location
from distmem.geometry.optima import UNBOUNDED
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import RowSet, merge

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles

_VALUES_AT_ONCE = 1 << 24
_SAMPLE = 8192


def _every(oracles: "Oracles") -> RowSet:
    return oracles.sparse_rows(oracles.form.numbers_at(np.arange(oracles.form.header.n_rows)))


class _Passes:
    """`geometry.protocol.Passes`. Only the rows that it picks are written out."""

    def __init__(self, oracles: "Oracles") -> None:
        self._oracles = oracles
        self._form = oracles.form

    def first_rows(self) -> RowSet:
        form = self._form
        n = self._form.header.n_rows
        d = self._form.header.n_dims
        size = max(_SAMPLE, min(20 * d, 25_000_000 // d), 4 * d)
        places = np.arange(n) if n <= size else np.random.default_rng([form.header.seed, 3]).choice(n, size, False)
        return self._oracles.rows(np.union1d(form.numbers_at(places), form.equalities()))

    def nearest(self, point: Array, axes: Array, count: int, known: Array, ray: bool = False) -> RowSet:
        n = self._form.header.n_rows
        step = _VALUES_AT_ONCE // (axes.shape[1] + 16 if axes.ndim > 1 else 16)
        found = self._oracles.sparse_rows(known[:0])
        for start in range(0, n if len(known) < n else 0, step):
            rows = self._oracles.sparse_rows(self._form.numbers_at(np.arange(start, min(start + step, n))))
            found = ArrayPolytope(merge(found, rows)).nearest(point, axes, count, known, ray)
        return found.dense()


def with_flat(oracles: "Oracles") -> Location:
    passes = _Passes(oracles)
    return centre.locate(passes.first_rows(), np.zeros(oracles.form.header.n_dims), passes).location


def by_lps(oracles: "Oracles") -> Location:
    """A flat's dimension stays unknown."""
    rows = _every(oracles)
    d = oracles.form.header.n_dims
    verdict, point, numbers = relative_interior(Outline.of_all(rows, np.zeros(d)))
    if verdict != "found":
        return Location(verdict, point, None, numbers)
    is_flat = len(numbers) > 0 or bool(rows.equal.any())
    return Location("flat" if is_flat else "full", point, None if is_flat else d, numbers)


def is_bounded(oracles: "Oracles", point: Array, has_flat: bool) -> bool | None:
    if (closed := np.isfinite(stated_box(_every(oracles)))).all():
        return True
    if has_flat:
        return before_index.is_bounded((passes := _Passes(oracles)).first_rows(), point, passes)
    # A way out gains along a random direction or its opposite. That there is none is no proof.
    direction = np.random.default_rng(0).standard_normal(len(point)) * ~closed.all(axis=0)
    if (oracles.maximizer.solve(np.array([direction, -direction])).status == UNBOUNDED).any():
        return False
    return None
