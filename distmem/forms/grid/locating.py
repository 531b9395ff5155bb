"""Whether a grid has a safe schedule, and whether its safe schedules are bounded."""

import numpy as np

from distmem._types import Array
from distmem.forms.grid.form import GridForm
from distmem.forms.grid.reading import topology
from distmem.forms.rows.oracles import Oracles
from distmem.geometry.locating import before_index, centre
from distmem.geometry.location import Location
from distmem.geometry.optima import EMPTY
from distmem.geometry.row_set import RowSet, depths
from distmem.queries.margin import Margin
from distmem.queries.query import MOST_RANKED
from distmem.queries.tightest import Tightest


class _NearestOfEachLine(Tightest):
    """Each line gives only its own nearest row, since its others are much alike. The search knows it by its name."""

    name = "nearest"


class _SearchPasses:
    """A `geometry.protocol.Passes` that asks for searches. They rank rows in MW, whatever the axes."""

    def __init__(self, oracles: Oracles) -> None:
        self._oracles = oracles

    def nearest(self, point: Array, axes: Array, count: int, known: Array, ray: bool = False) -> RowSet:
        if ray:
            numbers = self._oracles.violated(point[None], np.zeros((1, len(point))), count, rays=True)[0]
        else:
            query = _NearestOfEachLine(k=min(count + len(known), MOST_RANKED))
            numbers = self._oracles.ask(query, point[None])["facet"][0]
        new = numbers[(numbers >= 0) & ~np.isin(numbers, known)]
        rows = self._oracles.rows(np.sort(new[:count]))
        return rows.take(~rows.equal & (depths(rows, point, axes, ray) < np.inf))


def locate(form: GridForm, oracles: Oracles, may_solve: bool) -> Location:
    """Find a safe schedule, or a conflict. Without `may_solve`, only the plain cases are decided."""
    limits = form.model.limits
    no_rows = np.empty(0, np.int64)
    start = np.clip(0, limits[:, 0], limits[:, 1]) if len(limits) else np.zeros(form.n_dims)
    nearest = oracles.ask(Margin(), start[None])
    if nearest["distance"][0] == -np.inf:
        return Location("empty", start, None, nearest["facet"])
    # Every limit holds in both directions, so the schedule with no flows is as central as any.
    if form.settings["coordinates"] == "buses" and nearest["distance"][0] > 0:
        return Location("full", start, len(start), no_rows)
    if not may_solve:
        return Location("unknown", start, None, no_rows)

    if form.rough_center is not None:  # an LP is much the quickest way to a conflict
        attempt = oracles.maximizer.solve(0 * start[None])
        if attempt.status[0] == EMPTY:
            return Location("empty", start, None, np.union1d(attempt.rows[attempt.weights != 0], form.likely_rows()))
    return centre.locate(oracles.rows(form.likely_rows()), start, _SearchPasses(oracles)).location


def is_bounded(form: GridForm, oracles: Oracles, point: Array, may_solve: bool) -> bool | None:
    """Decide whether the safe schedules are bounded, given one. None says that neither is proved."""
    model = form.model
    if form.settings["coordinates"] == "buses":
        limited = np.isfinite(model.ratings[:, 0])
        is_joined_up = np.array_equal(topology.islands(model.ends[limited], len(model.island)), model.island)
        if form.n_dims > len(model.island) - len(model.references):  # power can move freely between joined buses
            if not len(model.added):
                return False
        elif is_joined_up:
            return True  # limits that join up each island bound every angle
        if np.isinf(model.ratings).all() and not len(model.added):
            return False
    if not may_solve:
        return True if np.isfinite(form.stated_box).all() else None
    return before_index.is_bounded(oracles.rows(form.likely_rows()), point, _SearchPasses(oracles))
