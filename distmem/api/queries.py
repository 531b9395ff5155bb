"""The methods for the queries that every form has. An `Index` has them as they are, and a `Family` with keys."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from distmem._types import Columns, is_dask_array
from distmem._warnings import warn
from distmem.api.results import Hits, Optima
from distmem.batch.scenarios.source import Scenarios
from distmem.forms.modes import EXACT, Mode
from distmem.forms.opened import Opened
from distmem.geometry.optima import UNPROVED
from distmem.queries.contains import Inside, Separate
from distmem.queries.margin import Margin
from distmem.queries.maximize import Maximize
from distmem.queries.project import Project
from distmem.queries.query import Query
from distmem.queries.shoot import Chord, Shoot
from distmem.queries.tightest import Tightest

_NO_POINTS = dict.fromkeys(("point", "facets", "weights"))


@lru_cache
def _kept_record(kind: Callable[..., Query], atol: float, rtol: float, eps: float) -> Query:
    return kind(atol, rtol, eps=eps)


def _record(kind: Callable[..., Query], atol: Any, rtol: Any, eps: Any) -> Query:
    """Give a query's record. Making one anew would be a tenth of a small call, and they never change."""
    if type(atol) is type(rtol) is type(eps) is float:
        return _kept_record(kind, atol, rtol, eps)
    return kind(atol, rtol, eps=eps)


def _one_end(chords: Columns, end: int) -> Hits:
    """Pick the backward or the forward end of each chord."""
    return Hits(
        **{
            name: column[..., end] if is_dask_array(column) else column[..., end].copy()[()]
            for name, column in chords.items()
        }
    )


class QueryMethods(ABC):
    """Each method makes a query's record, and gives its results their public shape."""

    _opened: Opened[Any]

    @abstractmethod
    def _ask(self, query: Query, given: tuple[Any, ...], mode: Mode = EXACT, scenarios: Any = None) -> Columns:
        """Answer a query on the user's arguments."""

    def contains(
        self,
        points: Any,
        *,
        mode: str = "exact",
        eps: float = 0.1,
        recall: float = 0.9,
        probes: int | None = None,
        atol: float = 1e-12,
        rtol: float = 1e-12,
        scenarios: Scenarios | None = None,
    ) -> Any:
        """Say whether each point is inside, as bool. The boundary is inside. A grid takes `scenarios`."""
        return self._ask(_record(Inside, atol, rtol, eps), (points,), Mode(mode, recall, probes), scenarios)["inside"]

    def separate(
        self,
        points: Any,
        *,
        mode: str = "exact",
        eps: float = 0.1,
        recall: float = 0.9,
        probes: int | None = None,
        atol: float = 1e-12,
        rtol: float = 1e-12,
        scenarios: Scenarios | None = None,
    ) -> Any:
        """Give the number of a row that each point violates, not always the worst, or -1 if the point is inside."""
        return self._ask(_record(Separate, atol, rtol, eps), (points,), Mode(mode, recall, probes), scenarios)["facet"]

    def shoot(
        self,
        origins: Any,
        directions: Any,
        *,
        mode: str = "exact",
        eps: float = 0.1,
        recall: float = 0.9,
        probes: int | None = None,
        atol: float = 1e-12,
        rtol: float = 1e-12,
        assume_inside: bool = False,
    ) -> Hits:
        """Find where each ray leaves. Origins and directions broadcast, and directions may have any length.

        `assume_inside` skips the check of the origins, which is half the work.
        """
        query = Shoot(atol, rtol, bool(assume_inside), eps=eps)
        return Hits(**self._ask(query, (origins, directions), Mode(mode, recall, probes)))

    def chord(
        self, origins: Any, directions: Any, *, atol: float = 1e-12, rtol: float = 1e-12, assume_inside: bool = False
    ) -> tuple[Hits, Hits]:
        """Find both ends of each line: `shoot(origins, -directions)`, and then `shoot(origins, directions)`."""
        chords = self._ask(Chord(atol, rtol, bool(assume_inside)), (origins, directions))
        return _one_end(chords, 0), _one_end(chords, 1)

    def margin(
        self, points: Any, *, atol: float = 1e-12, rtol: float = 1e-12, equalities: bool = True
    ) -> tuple[Any, Any]:
        """Give the least `(b - a.x) / |a|` over the rows at each point, and a row that attains it.

        Inside, that is the distance to the boundary. Outside it is negative, and its size is at most the
        distance to the polytope. An equality row counts as minus its distance. No tolerance is applied,
        so a point on the boundary can be inside and have a margin just below 0.

        With `equalities=False`, rows that hold with `=` on the whole polytope are passed over, stated so or not.
        """
        margins = self._ask(Margin(atol, rtol, equalities=bool(equalities)), (points,))
        return margins["distance"], margins["facet"]

    def tightest(
        self, points: Any, k: int, *, atol: float = 1e-12, rtol: float = 1e-12, equalities: bool = True
    ) -> tuple[Any, Any]:
        """Give the k least of the terms of `margin`, ascending, and their rows. Each is shaped (..., k).

        So the worst violations come first. Ties go by row number. Beyond the last row come inf and -1.
        """
        margins = self._ask(Tightest(atol, rtol, k=k, equalities=bool(equalities)), (points,))
        return margins["distance"], margins["facet"]

    def maximize(self, directions: Any = None, *, scenarios: Scenarios | None = None, points: bool = True) -> Optima:
        """Find the most of `c.x` over the polytope for each direction c, with a proof that is checked on your rows.

        By default, c is the model's `objective`, and the value includes that objective's constant.

        Args:
            directions: With scenarios, one for each, or one for all.
            scenarios: Changes to the polytope. Each gets the answer of an index that was built with it.
            points: If false, only `value` and `status` are given. They are proved all the same.
        """
        query = Maximize(points=bool(points))
        if directions is None:
            header = self._opened.form.header
            query = query.of(header.coordinates.objective)
            directions = header.objective_direction("maximize needs directions")
        best = Optima(**_NO_POINTS | self._ask(query, (directions,), EXACT, scenarios))

        n_unproved = 0 if is_dask_array(best.status) else np.count_nonzero(best.status == UNPROVED)
        noise = self._opened.noise_note() if n_unproved else ""
        if noise:
            warn(f"float64 could not prove {n_unproved:,} of the maxima, whose values are nan{noise}")
        return best

    def project(self, points: Any, *, atol: float = 1e-12, rtol: float = 1e-12) -> tuple[Any, Any]:
        """Give the point of the polytope that is nearest to each point, and its Euclidean distance.

        A point that is inside is its own projection. One that cannot be proved is nan, with a warning.
        """
        nearest = self._ask(Project(atol, rtol), (points,))
        return nearest["point"], nearest["distance"]
