"""The groundwork of a polytope with rows: preparing its queries, and giving its oracles to tasks.

The box, `reduce` and the other jobs in this folder build on it, and `polytope.py` puts them together. Whatever needs
SciPy or HiGHS is imported late here, so that a plain query does not wait for them.
"""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.cluster.steps import Watcher
from distmem.coordinator.searchable import Searches, T
from distmem.formats.polytopes.bounds import BoundRows
from distmem.forms.rows.protocol import SolvableRows, fetch_rows
from distmem.forms.whole import Whole
from distmem.geometry.location import Location
from distmem.queries.margin import Margin
from distmem.queries.maximize import Maximize
from distmem.queries.query import MOST_RANKED, Query, Solved
from distmem.queries.shoot import Shoot
from distmem.queries.tightest import Tightest

if TYPE_CHECKING:
    from distmem.forms.rows.oracles import Oracles
    from distmem.geometry.row_set import RowSet

F = TypeVar("F", bound=SolvableRows, covariant=True)


def _with_oracles(task: Callable[["Oracles"], T], location: Location | None, searches: Searches[SolvableRows]) -> T:
    """Run a task on a worker, which may not know the location yet."""
    from distmem.forms.rows.oracles import Oracles

    searches.form.location = searches.form.location or location
    return task(Oracles(searches))


class Located(Whole[F]):
    """A polytope with rows, as its user's process sees it."""

    _level_rows: Array | None = None

    def oracles(self) -> "Oracles":
        """Give oracles for this process, whose searches the workers do."""
        from distmem.forms.rows.oracles import Oracles

        return Oracles(self.coordinator.searches())

    def rows(self, numbers: Array) -> "RowSet":
        """Write out these ascending rows. A is sparse if the form is."""
        return fetch_rows(self.coordinator.searches(), numbers)

    def spread(self, name: str, tasks: Iterable[Callable[["Oracles"], T]], watch: Watcher | None = None) -> Iterator[T]:
        """Run tasks that each take the oracles, and yield their results in order."""
        location = self.form.location
        return self.coordinator.spread(name, (partial(_with_oracles, task, location) for task in tasks), watch)

    def run(self, name: str, task: Callable[["Oracles"], T]) -> T:
        """Run one task that takes the oracles."""
        return next(self.spread(name, [task]))

    def check_affordable(self, job: str) -> None:
        """Refuse "reduce", "vertices" or "sample or volume" if it would take too long."""

    def settle_center(self) -> None:
        """Make sure that the form has the `center` that solvers start from."""
        self.location()

    def center(self) -> Array:
        self.settle_center()
        return self.form.center

    def noise_note(self) -> str:
        from distmem.forms.rows.noise import noise_note

        return self.run("find-noise", noise_note)

    def facts(self) -> dict[str, Any]:
        return super().facts() | {"center": self.form.center.tolist()}

    def prepare(self, query: Query) -> Query:
        self.check(query)
        if isinstance(query, Shoot) and query.rtol and self._has_uneven_units:
            return replace(query, parallel=(0.0,) * self.form.n_dims)
        if isinstance(query, Margin) and not query.equalities:
            return query.without(self._rows_that_are_level())
        if isinstance(query, Maximize) and query.scenarios is not None:
            own = self._own_bounds if "bounds" in query.scenarios.kinds else BoundRows.joined([])
            query = replace(query, own_bounds=own, batch=uuid.uuid4().hex)
        if isinstance(query, Solved) and (query.needs_location or self.form.rough_center is None):
            return query.about(self.location())
        return query

    def check_scenarios(self, query: Query, kinds: Sequence[str]) -> None:
        super().check_scenarios(query, [kind for kind in kinds if kind != "bounds"])

    def singles(self) -> BoundRows:
        """Find the rows on a single coordinate that could be its own bounds."""
        from distmem.forms.rows.scenarios.own_bounds import find_singles

        return find_singles(self.coordinator)

    @cached_property
    def _own_bounds(self) -> BoundRows:
        from distmem.forms.rows.scenarios.own_bounds import own_among

        return own_among(self.form, self.singles())

    @cached_property
    def _has_uneven_units(self) -> bool:
        """Whether the coordinates' units are so far apart that a ray's angle to a row means nothing."""
        from distmem.geometry.evenness import has_uneven_units, telling_places

        numbers = self.form.numbers_at(telling_places(self.form.n_rows, self.form.n_dims))
        return has_uneven_units(fetch_rows(self.coordinator.searches(reads_here_if_small=True), numbers))

    def _rows_that_are_level(self) -> Array:
        """Give the rows that hold with `=` on all of P: the stated ones, and those through a point of its interior."""
        from distmem.geometry.checker import room_at

        if self._level_rows is not None:
            return self._level_rows
        location = self.location()
        level = self.form.equalities()
        n_ranked = 0
        while location.shape == "flat" and len(level) >= n_ranked:  # while the ranking may have missed some
            n_ranked = min(2 * max(len(level), len(location.rows), 8), MOST_RANKED)
            ranking, _ = self.coordinator.answer(Tightest(k=n_ranked), location.point[None])
            nearest = ranking["facet"][0]
            rows = self.rows(np.sort(nearest[nearest >= 0])).dense()
            level = np.union1d(level, rows.numbers[room_at(rows, location.point) == 0])
            if len(level) >= MOST_RANKED:
                raise InputError(f"over {MOST_RANKED:,} rows hold with =, which is too many to pass over: reduce first")
        self._level_rows = level
        return level
