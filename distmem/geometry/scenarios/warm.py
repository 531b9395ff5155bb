"""HiGHS on one model whose sides change, so that each LP starts from an earlier one's basis."""

from typing import Any

import numpy as np

from distmem.geometry.arrays import ArrayPolytope
from distmem.geometry.lp.sparse_lp import SparseSolver
from distmem.geometry.outline import Outline
from distmem.geometry.protocol import Polytope
from distmem.geometry.scenarios.change import Change


class WarmSolver(SparseSolver):
    """A `SparseSolver` for one changed polytope after another. The rows that it has fetched stay.

    Each side of each coordinate has a *spare* single, which says nothing until a change puts a new bound there.
    """

    def __init__(self, outline: Outline, limit: float) -> None:
        super().__init__(ArrayPolytope(outline.rows), outline, limit, removed=[])
        if outline.complete:
            self._main.expect_bases()
        d = len(outline.units)
        self._is_left_out = np.isinf(self._sides[1])  # for its size, among the outline's rows
        self._spares = len(self._numbers) + np.arange(2 * d)
        self._singles = np.append(self._singles, self._spares)
        self._columns = np.append(self._columns, np.tile(np.arange(d), 2))
        self._entries = np.append(self._entries, np.repeat([-1.0, 1.0], d))
        self._append(numbers=np.full(2 * d, -1), factors=np.tile(1 / outline.units, 2), sides=np.zeros((2, 2 * d)))
        self._b = np.append(outline.rows.b, np.full(2 * d, np.inf))  # of each row that it holds, before any change
        self._equal = np.append(outline.rows.equal, np.zeros(2 * d, bool))

    def _look_up_fetched(self, old: Polytope) -> None:
        """Note the b of the rows that were fetched for the last change, as it is in the unchanged polytope."""
        fetched = self._numbers[len(self._b) :]
        if len(fetched):
            rows = old.rows(np.sort(fetched))
            b = np.full(len(fetched), np.inf)
            b[np.argsort(fetched)[np.isin(np.sort(fetched), rows.numbers)]] = rows.b
            self._b = np.append(self._b, b)

    def turn_to(self, old: Polytope, change: Change, new: Polytope, basis: Any) -> None:
        """Take up a change that turns `old` into `new`. The next LP starts from `basis`, or else from the last."""
        self._look_up_fetched(old)
        self._polytope = new
        self._is_loosened = False
        self._numbers[self._spares] = -1
        held = np.flatnonzero(self._numbers >= 0)
        b = np.full(len(self._numbers), np.inf)
        b[held] = change.sides_of(self._numbers[held], self._b[held])
        b[np.flatnonzero(self._is_left_out)] = np.inf
        equal = np.zeros(len(b), bool)  # no fetched row is an equality, since the outline has them all
        equal[: len(self._equal)] = self._equal

        added = change.added
        spares = self._spares[added.A.indices + added.A.shape[1] * (added.A.data > 0)]
        self._numbers[spares] = added.numbers
        b[spares] = added.b
        equal[spares] = added.equal

        with np.errstate(over="ignore"):
            upper = self._side_scale * self._factors * b
        self._set_sides(np.s_[:], np.array([np.where(equal & (b < np.inf), upper, -np.inf), upper]))
        self._main.start_from(basis)

    def basis(self) -> Any:
        """The basis of the last LP, for `turn_to`. None if the model may still gain rows."""
        return self._main.basis() if self._outline.complete else None
