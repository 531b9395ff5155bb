"""`maximize` and `project` on a polytope with rows: from the solvers in `geometry` to the queries' results."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distmem._types import Columns
from distmem.coordinator.searchable import Searches
from distmem.forms.rows.oracles import Oracles
from distmem.forms.rows.protocol import SolvableRows
from distmem.forms.rows.scenarios.solving import maximize_under
from distmem.geometry.matrices import safe_lengths
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED
from distmem.geometry.project import Projector
from distmem.queries.block import Block, Inputs
from distmem.queries.contains import Inside
from distmem.queries.maximize import Maximize
from distmem.queries.project import Project
from distmem.queries.query import Solved


def maximize(query: Maximize, oracles: Oracles, inputs: Inputs) -> Columns:
    """Give the maxima, with their proofs' rows ascending."""
    if inputs.changes is not None:
        return maximize_under(query, oracles, inputs)
    count, d = inputs.x.shape
    location = query.location
    of_empty = {"value": np.full(count, -np.inf), "status": np.full(count, EMPTY)}
    is_empty = oracles.has_impossible_row if location is None else location.shape == "empty"
    if is_empty:
        return of_empty

    maxima = oracles.maximizer.solve(inputs.x)
    has_points = (maxima.status == OPTIMAL).any() if location is None else location.has_points
    if location is None and not has_points and (maxima.status == UNBOUNDED).any():
        any_point = oracles.maximizer.solve(np.zeros((1, d))).status[0]
        if any_point == EMPTY:
            return of_empty
        has_points = any_point == OPTIMAL

    # A ray proves nothing of a P that may have no point, and a conflict nothing of one that has.
    unbelieved = EMPTY if has_points else UNBOUNDED
    status = np.where(maxima.status == unbelieved, UNPROVED, maxima.status)
    optimal = (status == OPTIMAL)[:, None]
    numbers = maxima.rows[:, :d]
    weights = maxima.weights[:, :d]
    used = optimal & (weights != 0)
    order = np.argsort(np.where(used, numbers, np.iinfo(np.int64).max), axis=1)
    return {
        "value": np.where(status == UNPROVED, np.nan, maxima.value + query.constant),
        "point": np.where(optimal, maxima.point, np.nan),
        "status": status,
        "facets": np.take_along_axis(np.where(used, numbers, -1), order, 1),
        "weights": np.take_along_axis(np.where(used, weights, 0), order, 1),
    }


def project(query: Project, oracles: Oracles, inputs: Inputs) -> Columns:
    """Give the nearest points. A point that is inside is its own."""
    location = query.location
    assert location is not None
    x = inputs.x
    nearest = x.copy()
    outside = ~oracles.ask(Inside(query.atol, query.rtol), x)["inside"]
    if not location.dimension:
        nearest[outside] = location.point if location.has_points else np.nan
    elif outside.any():
        projector = Projector(oracles, oracles.outline, oracles.flat(location), location.point)
        nearest[outside] = projector.project(x[outside])
    with np.errstate(over="ignore", invalid="ignore"):
        return {"distance": safe_lengths(nearest - x), "point": nearest}


_SOLVERS: dict[str, Callable[[Any, Oracles, Inputs], Columns]] = {"maximize": maximize, "project": project}


def solve(searches: Searches[SolvableRows], block: Block[Solved]) -> Columns:
    """Give the results of a block. Its query brings the location to a worker that does not have it."""
    form = searches.form
    query = block.query
    form.location = form.location or query.location
    solver = partial(_SOLVERS[query.name], query, Oracles(searches))
    return block.solve_into(query.blank(block.size, form.n_dims), solver)
