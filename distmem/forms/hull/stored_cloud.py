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
from distmem.forms.hull.queries import Reach, Refuted


class PointForm(Protocol):
    """What this file needs of `form.HullForm`."""

    n_rows: int
    n_dims: int

    @property
    def extent(self) -> Extent:
        """The columns' ranges."""

    def parts_with(self, numbers: Array) -> list[int]:
        """List the parts that hold any of these ascending points."""

    def points(self, numbers: Array, parts: Sequence[Any]) -> Array:
        """Copy out those of these ascending points that are in these parts."""


def _points_in(numbers: Array, form: PointForm, parts: Sequence[Any]) -> Array:
    return form.points(numbers, parts)


class StoredCloud:
    """A `geometry.cloud.Cloud` whose every question is a search."""

    def __init__(self, searches: Searches[PointForm]) -> None:
        self._searches = searches
        self.extent = searches.form.extent
        self.size = searches.form.n_rows

    def furthest(self, directions: Array, anchors: Array, k: int, depth: float = np.inf) -> tuple[Array, Array]:
        ranking = self._searches.ask(Reach(k=k, depth=depth), directions, anchors)
        return best_first(ranking["value"], ranking["row"], depth)

    def refuted(self, planes: PlaneClaims) -> Array:
        if not len(planes.levels):
            return np.zeros(0, bool)
        return np.asarray(self._searches.ask(Refuted(), planes.normals, planes.levels[:, None])["value"][:, 0] == 0)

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
