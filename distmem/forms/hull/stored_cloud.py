"""A hull's stored points as its solvers see them, wherever the parts are."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from distmem._types import Array
from distmem.coordinator.searchable import Searches
from distmem.forms.hull.geometry.checker import PlaneClaims
from distmem.forms.hull.geometry.cloud import best_first
from distmem.forms.hull.geometry.extent import Extent
from distmem.forms.hull.geometry.heights import origin_of
from distmem.forms.hull.queries import Below, Reach, Refuted, Undercut

_SAMPLED = 256  # points, from which the envelope's origin is chosen. It need only be near most of them


class PointForm(Protocol):
    """What this file needs of `form.HullForm`."""

    n_rows: int
    n_dims: int

    @property
    def extent(self) -> Extent:
        """The columns' ranges."""

    def places_of(self, numbers: Array) -> Array:
        """Give the places of these points among all that are held."""

    def scattered_numbers(self, count: int) -> Array:
        """Give the numbers of up to `count` points, from all over the store."""

    def parts_with(self, numbers: Array) -> list[int]:
        """List the parts that hold any of these ascending points."""

    def points(self, numbers: Array, parts: Sequence[Any]) -> Array:
        """Copy out those of these ascending points that are in these parts."""


def _points_in(numbers: Array, form: PointForm, parts: Sequence[Any]) -> Array:
    return form.points(numbers, parts)


def _followed_by(values: Array, without: Array | None) -> Array:
    """Add a last column with the number of a point to pass over, or -1. Float64 holds any such number exactly."""
    return np.column_stack([values, np.full(len(values), -1) if without is None else without])


class StoredCloud:
    """A `geometry.cloud.Cloud` whose every question is a search."""

    def __init__(self, searches: Searches[PointForm]) -> None:
        self._searches = searches
        self.extent = searches.form.extent
        self.size = searches.form.n_rows

    def furthest(
        self, directions: Array, anchors: Array, k: int, depth: float = np.inf, without: Array | None = None
    ) -> tuple[Array, Array]:
        ranking = self._searches.ask(Reach(k=k, depth=depth), directions, _followed_by(anchors, without))
        return best_first(ranking["value"], ranking["row"], depth)

    def refuted(self, planes: PlaneClaims, without: Array | None = None) -> Array:
        if not len(planes.levels):
            return np.zeros(0, bool)
        verdicts = self._searches.ask(Refuted(), planes.normals, _followed_by(planes.levels, without))
        return np.asarray(verdicts["value"][:, 0] == 0)

    def points(self, numbers: Array) -> Array:
        """Copy out these ascending points."""
        form = self._searches.form
        pieces = self._searches.read(form.parts_with(numbers), partial(_points_in, numbers))
        return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty((0, form.n_dims)), *pieces])

    def fetch(self, numbers: Array) -> tuple[Array, Array]:
        ordered = np.sort(numbers, axis=None)
        distinct = ordered[np.diff(ordered, prepend=-1) > 0]
        places = np.empty(distinct[-1] + 2, np.int64)  # only the pages that are written take memory
        places[distinct] = np.arange(len(distinct))
        places[-1] = -1
        return self.points(distinct), places[numbers]


class StoredLiftedCloud(StoredCloud):
    """A `geometry.envelope.LiftedCloud`. `heights` go by the points' places, and None stands for the default ones."""

    def __init__(self, searches: Searches[PointForm], heights: Array | None) -> None:
        super().__init__(searches)
        self._heights = heights
        self.origin, usual_square = origin_of(self.points(searches.form.scattered_numbers(_SAMPLED)))
        self.height_span = usual_square if heights is None else float(np.ptp(heights))

    def given_heights(self, numbers: Array) -> Array | None:
        return None if self._heights is None else self._heights[self._searches.form.places_of(numbers)]

    def below(self, planes: Array, k: int) -> Array:
        return np.asarray(self._searches.ask(Below(k=k, heights=self._heights, origin=self.origin), planes)["row"])

    def undercut(self, planes: Array) -> Array:
        query = Undercut(heights=self._heights, origin=self.origin)
        return np.asarray(self._searches.ask(query, planes)["value"][:, 0] == 0)
