"""Each query of a hull, answered by asking which points reach furthest. No answer names a facet."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError
from distmem._types import Array, Columns
from distmem.coordinator.searchable import Searches
from distmem.forms.hull.geometry import membership, rays
from distmem.forms.hull.geometry.checker import TIGHT, HullChecker, Mix
from distmem.forms.hull.geometry.cloud import Cloud
from distmem.forms.hull.geometry.descent import shortened
from distmem.forms.hull.geometry.envelope import lowest_mixes
from distmem.forms.hull.geometry.extremes import furthest_along, values_of
from distmem.forms.hull.geometry.membership import INSIDE, OUTSIDE, UNPROVED, Mixes
from distmem.forms.hull.queries import Envelope
from distmem.forms.hull.stored_cloud import PointForm, StoredCloud, StoredLiftedCloud
from distmem.geometry.optima import OptimumStatus
from distmem.queries.block import Block, Found, Inputs
from distmem.queries.query import Query
from distmem.queries.search import Search


def _refuse(unproved: Array, x: Array, what: str) -> None:
    """Stop at the first unproved answer, for the queries whose results have no way to say that they are in doubt."""
    if unproved.any():
        point = np.array2string(x[unproved.argmax()], threshold=6)
        raise InputError(f"float64 cannot prove {what.format(point)}: scale the columns, or raise the tolerances")


def _decided(query: Query, cloud: Cloud, x: Array) -> Mixes:
    mixes = membership.decide(cloud, x, query.atol, query.rtol)
    _refuse(mixes.verdicts == UNPROVED, x, "whether {} is inside the hull")
    return mixes


def _contains(query: Query, cloud: Cloud, inputs: Inputs) -> Columns:
    return {"inside": _decided(query, cloud, inputs.x).verdicts == INSIDE}


def _ray_ends(query: Query, cloud: Cloud, inputs: Inputs) -> Columns:
    """Give the `value` and `steps` that a search for rays would find."""
    x = inputs.x
    mixes = _decided(query, cloud, x)
    # An origin that only the tolerance lets in starts from its mix.
    is_mix = HullChecker(cloud.extent, TIGHT).inside(x, Mix(mixes.points, np.abs(x - cloud.extent.origin)))
    origins = np.where(is_mix[:, None], x, mixes.points)[inputs.owner]
    inside = (mixes.verdicts == INSIDE)[inputs.owner]

    t = np.full(inputs.size, np.nan)
    cuts = np.zeros(inputs.size, int)
    t[inside], cuts[inside] = rays.exits(cloud, origins[inside], inputs.v[inside], query.rtol)
    _refuse(inside & np.isnan(t), origins, "where a ray from {} leaves the hull")
    return {"value": t, "steps": cuts}


def _project(query: Query, cloud: Cloud, inputs: Inputs) -> Columns:
    distances, mixes = membership.nearest(cloud, inputs.x, query.atol, query.rtol)
    return {"distance": distances, "point": np.where(distances[:, None] == 0, inputs.x, mixes.points)}


def _weightiest_first(numbers: Array, weights: Array, n_dims: int) -> Columns:
    """Sort each mix by its weights, and pad it to `d + 1` points."""
    order = np.argsort(-weights, axis=1)
    padding = [(0, 0), (0, n_dims + 1 - numbers.shape[1])]
    return {
        "row": np.pad(np.take_along_axis(numbers, order, 1), padding, constant_values=-1),
        "weight": np.pad(np.take_along_axis(weights, order, 1), padding),
    }


def _combination(query: Query, cloud: Cloud, inputs: Inputs, without: Array | None = None) -> Columns:
    distances, mixes = membership.nearest(cloud, inputs.x, query.atol, query.rtol, without)
    mix = _weightiest_first(mixes.rows, mixes.weights, inputs.x.shape[1])
    return {"distance": distances, "point": mixes.points} | mix


def _leave_one_out(query: Query, cloud: Cloud, inputs: Inputs) -> Columns:
    numbers = inputs.x[:, 0].astype(np.int64)
    return {"own": numbers} | _combination(query, cloud, Inputs(values_of(cloud, numbers)), without=numbers)


def _envelope(query: Query, cloud: Any, inputs: Inputs) -> Columns:
    x = inputs.x
    columns = query.blank(*x.shape)
    mixes = membership.decide(cloud, x, query.atol, query.rtol)
    columns["value"][mixes.verdicts == OUTSIDE] = np.inf
    inside = mixes.verdicts == INSIDE
    if inside.any():
        start = Mixes._make(field[inside] for field in mixes)
        values, numbers, weights = lowest_mixes(cloud, x[inside], start, query.atol, query.rtol)
        for name, column in ({"value": values} | _weightiest_first(numbers, weights, x.shape[1])).items():
            columns[name][inside] = column
    return columns


def maximize(query: Query, cloud: Cloud, inputs: Inputs) -> Columns:
    """Give the point that reaches furthest in each direction, once the checker has found none beyond it."""
    directions = shortened(inputs.x)
    points = values_of(cloud, furthest_along(cloud, directions))
    proved = ~cloud.refuted(HullChecker(cloud.extent).planes_of_maxima(directions, points))
    points[~proved] = np.nan
    return {
        "value": np.einsum("ij,ij->i", inputs.x, points) + 0.0,
        "point": points,
        "status": np.where(proved, OptimumStatus.OPTIMAL, OptimumStatus.UNPROVED),
    }


SOLVERS: dict[str, Callable[[Query, Cloud, Inputs], Columns]] = {
    "contains": _contains,
    "shoot": _ray_ends,
    "chord": _ray_ends,
    "project": _project,
    "combination": _combination,
    "leave_one_out": _leave_one_out,
    "envelope": _envelope,
    "maximize": maximize,
}


def solve(searches: Searches[PointForm], block: Block[Query]) -> Columns:
    """Give the results of a block."""
    query = block.query
    cloud = StoredLiftedCloud(searches, query.heights) if isinstance(query, Envelope) else StoredCloud(searches)
    solver = partial(SOLVERS[query.name], query, cloud)
    with np.errstate(all="ignore"):
        if query.search != Search.RAY:
            return block.solve_into(query.blank(block.size, searches.form.n_dims), solver)
        found = Found.blank(query, block.size, np.nan)
        block.solve_into(found._asdict(), solver)
        return query.finish(block, found)
