"""`maximize` on a grid under scenarios. They are solved in waves, and what that leaves gets the solvers of any rows."""

from functools import partial
from typing import Any

import numpy as np

from distmem._types import Array, Columns
from distmem.coordinator.searchable import Searches
from distmem.formats.polytopes.bounds import BoundRows, replacement
from distmem.forms.grid.moving import MovingGrid
from distmem.forms.rows.lending import borrowed
from distmem.forms.rows.oracles import Oracles
from distmem.forms.rows.scenarios.solving import maximize_under
from distmem.geometry.lp.maximize import Maximizer
from distmem.geometry.optima import OPTIMAL, UNPROVED, Maxima
from distmem.geometry.scenarios.in_waves import WaveSolver
from distmem.queries.block import Block, Inputs
from distmem.queries.changes import BoundChanges
from distmem.queries.maximize import Maximize


def _boxes(own: BoundRows, bounds: BoundChanges | None, count: int, n_dims: int) -> Array:
    """Give each scenario's bounds, as `Moving.boxes` has them."""
    boxes = np.broadcast_to(own.box(n_dims).T[:, None], (2, count, n_dims))
    if bounds is None:
        return boxes
    boxes = boxes.copy()
    places = np.s_[:, bounds.owners, bounds.columns]
    boxes[places] = np.where(np.isnan(bounds.limits.T), boxes[places], bounds.limits.T)
    return boxes


def _tightest(rows: BoundRows, n_dims: int) -> tuple[Array, Array]:
    """Give for each of `-x <= -lower` and then `x <= upper` the row that states it, and the factor on its weight."""
    box = rows.box(n_dims)
    places, sides = np.nonzero(rows.sides & (box[rows.columns] == (rows.b / rows.entries)[:, None]))
    bounds = rows.columns[places] + n_dims * sides
    numbers = np.full(2 * n_dims, -1)
    numbers[bounds] = rows.numbers[places]
    factors = np.zeros(2 * n_dims)
    factors[bounds] = (2 * sides - 1) / rows.entries[places]
    return numbers, factors


def _on_own_rows(maxima: Maxima, form: Any, bounds: BoundChanges | None) -> tuple[Array, Array]:
    """Give the ascending rows and the weights of some optima, with each bound as the row that its scenario has."""
    count, d = maxima.point.shape
    own = form.own_bounds
    numbers, factors = (np.broadcast_to(each, (count, 2 * d)) for each in _tightest(own, d))
    if bounds is not None:
        numbers = numbers.copy()
        factors = factors.copy()
        for place in np.flatnonzero(np.diff(bounds.starts)).tolist():
            dropped, added = replacement(own, *bounds.of(place), form.next_number)
            changed = BoundRows.joined([own.take(~np.isin(own.numbers, dropped)), added])
            numbers[place], factors[place] = _tightest(changed, d)

    rows = maxima.rows[:, :d]
    is_bound = rows < 2 * d
    which = np.arange(count)[:, None], np.where(is_bound, rows, 0)
    weights = maxima.weights[:, :d] * np.where(is_bound, factors[which], 1) + 0.0
    rows = np.where(is_bound, numbers[which], rows - 2 * d)
    order = np.argsort(np.where(weights != 0, rows, np.iinfo(np.int64).max), axis=1)
    return np.take_along_axis(np.where(weights != 0, rows, -1), order, 1), np.take_along_axis(weights, order, 1)


def _new_solver(oracles: Oracles, form: Any) -> WaveSolver | None:
    """Make a solver, or give None if noise in the rows may decide an answer."""
    if Maximizer(oracles, oracles.outline).noise_may_decide:
        return None
    return WaveSolver(oracles.outline, np.setdiff1d(form.equalities(), form.own_bounds.numbers))


def _maximize(query: Maximize, searches: Searches[Any], inputs: Inputs) -> Columns:
    form = searches.form
    changes = inputs.changes
    assert changes is not None
    oracles = Oracles(searches)
    columns = query.blank(inputs.size, form.n_dims)
    boxes = _boxes(form.own_bounds, changes.bounds, inputs.size, form.n_dims)
    grids = MovingGrid(searches, changes, form.own_bounds, boxes)
    directions = np.broadcast_to(inputs.x, (inputs.size, form.n_dims))

    with borrowed(form.idle_solvers, partial(_new_solver, oracles, form)) as solver:
        for places, maxima in () if solver is None else solver.solve(grids, directions):
            columns["status"][places] = maxima.status
            columns["value"][places] = maxima.value + query.constant
            is_optimal = maxima.status == OPTIMAL
            if query.points and is_optimal.any():
                optimal = places[is_optimal]
                bounds = None if changes.bounds is None else changes.bounds.take(optimal)
                columns["point"][optimal] = maxima.point[is_optimal]
                columns["facets"][optimal], columns["weights"][optimal] = _on_own_rows(
                    maxima.take(is_optimal), form, bounds
                )

    left = np.flatnonzero(columns["status"] == UNPROVED)
    if len(left):
        for name, column in maximize_under(query, oracles, inputs.take(left)).items():
            columns[name][left] = column
    return columns


def solve(searches: Searches[Any], block: Block[Maximize]) -> Columns:
    """Give the results of a block that has scenarios. Its query brings the location to a worker that lacks it."""
    form = searches.form
    query = block.query
    form.location = form.location or query.location
    return block.solve_into(query.blank(block.size, form.n_dims), partial(_maximize, query, searches))
