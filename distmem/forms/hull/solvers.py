"""Each query of a hull, answered by asking which points reach furthest."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.forms.form import PointForm
from distmem.forms.hull.geometry import membership, rays
from distmem.forms.hull.geometry.checker import TIGHT, Checker, Mix, Planes
from distmem.forms.hull.geometry.cloud import Cloud, best_first
from distmem.forms.hull.geometry.descent import shortened
from distmem.forms.hull.geometry.extent import Extent
from distmem.forms.hull.geometry.extremes import furthest_along, values_of
from distmem.forms.hull.geometry.membership import INSIDE, UNPROVED, Mixes
from distmem.forms.hull.reach import Reach, Refuted
from distmem.geometry.optima import OptimumStatus
from distmem.queries.block import Inputs
from distmem.queries.query import Query

if TYPE_CHECKING:
    from distmem.coordinator.oracles import Oracles


class StoredCloud:
    """A `Cloud` whose points are in the parts, wherever those are."""

    def __init__(self, oracles: "Oracles", extent: Extent, size: int) -> None:
        self._oracles = oracles
        self.extent = extent
        self.size = size

    def furthest(self, directions: Array, anchors: Array, k: int, depth: float = np.inf) -> tuple[Array, Array]:
        columns = self._oracles.ask(Reach(k=k, depth=depth), directions, anchors)
        return best_first(columns["value"], columns["facet"], depth)

    def refuted(self, planes: Planes) -> Array:
        if not len(planes.levels):
            return np.zeros(0, bool)
        return self._oracles.ask(Refuted(), planes.normals, planes.levels[:, None])["value"][:, 0] == 0

    def fetch(self, numbers: Array) -> tuple[Array, Array]:
        distinct = np.sort(numbers, axis=None)
        distinct = distinct[np.diff(distinct, prepend=-1) > 0]
        places = np.empty(distinct[-1] + 2, np.int64)  # only the pages that are written take memory
        places[distinct] = np.arange(len(distinct))
        places[-1] = -1
        return self._oracles.rows(distinct).A, places[numbers]


def _refuse(unproved: Array, x: Array, what: str) -> None:
    """These answers have no way to say that they are in doubt."""
    if unproved.any():
        point = np.array2string(x[unproved.argmax()], threshold=6)
        raise InputError(f"float64 cannot prove {what.format(point)}: scale the columns, or raise the tolerances")


def _decided(query: Query, cloud: Cloud, x: Array) -> Mixes:
    found = membership.decide(cloud, x, query.atol, query.rtol)
    _refuse(found.verdicts == UNPROVED, x, "whether {} is inside the hull")
    return found


def _contains(query: Query, cloud: Cloud, inputs: Inputs) -> Columns:
    return {"facet": np.where(_decided(query, cloud, inputs.x).verdicts == INSIDE, -1, 0)}


def _shoot(query: Query, cloud: Cloud, inputs: Inputs) -> Columns:
    x = inputs.x
    found = _decided(query, cloud, inputs.x)
    # An origin that only the tolerance lets in starts from its mix.
    is_mix = Checker(cloud.extent, TIGHT).inside(x, Mix(found.points, np.abs(x - cloud.extent.origin)))
    origins = np.where(is_mix[:, None], x, found.points)[inputs.owner]
    inside = (found.verdicts == INSIDE)[inputs.owner]
    t = np.full(inputs.size, np.nan)
    cuts = np.zeros(inputs.size, int)
    t[inside], cuts[inside] = rays.exits(cloud, origins[inside], inputs.v[inside], query.rtol)
    _refuse(inside & np.isnan(t), origins, "where a ray from {} leaves the hull")
    return {"value": t, "facet": np.where(t == np.inf, -1, 0), "steps": cuts}


def _project(query: Query, cloud: Cloud, inputs: Inputs) -> Columns:
    distances, found = membership.nearest(cloud, inputs.x, query.atol, query.rtol)
    return {"distance": distances, "point": np.where(distances[:, None] == 0, inputs.x, found.points)}


def _combination(query: Query, cloud: Cloud, inputs: Inputs) -> Columns:
    distances, found = membership.nearest(cloud, inputs.x, query.atol, query.rtol)
    order = np.argsort(-found.weights, axis=1)
    padding = [(0, 0), (0, inputs.x.shape[1] + 1 - found.rows.shape[1])]
    rows = np.pad(np.take_along_axis(found.rows, order, 1), padding, constant_values=-1)
    weights = np.pad(np.take_along_axis(found.weights, order, 1), padding)
    return {"distance": distances, "point": found.points, "row": rows, "weight": weights}


def _maximize(query: Query, cloud: Cloud, inputs: Inputs) -> Columns:
    directions = shortened(inputs.x)
    points = values_of(cloud, furthest_along(cloud, directions))
    proved = ~cloud.refuted(Checker(cloud.extent).planes_of_maxima(directions, points))
    points[~proved] = np.nan
    return {
        "value": np.einsum("ij,ij->i", inputs.x, points) + 0.0,
        "point": points,
        "status": np.where(proved, OptimumStatus.OPTIMAL, OptimumStatus.UNPROVED),
    }


def _solver(solve: Callable[[Query, Cloud, Inputs], Columns]) -> Callable[[Query, Any, Inputs], Columns]:
    def solver(query: Query, oracles: "Oracles", inputs: Inputs) -> Columns:
        assert isinstance(oracles.form, PointForm)
        with np.errstate(all="ignore"):
            return solve(query, oracles.form.cloud(oracles), inputs)

    return solver


SOLVERS = {
    "contains": _solver(_contains),
    "shoot": _solver(_shoot),
    "chord": _solver(_shoot),
    "project": _solver(_project),
    "combination": _solver(_combination),
    "maximize": _solver(_maximize),
}
