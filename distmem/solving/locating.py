"""Whether a polytope is empty, flat or unbounded. What the build did not find is found once, and kept in the store."""

from dataclasses import replace

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.runner import HERE, runner_for
from distmem.coordinator.coordinator import Coordinator
from distmem.forms.form import Members, PointForm
from distmem.forms.registry import build_form
from distmem.geometry.location import Location
from distmem.queries.margin import Margin
from distmem.queries.query import Query, Solved
from distmem.queries.shoot import Shoot
from distmem.queries.tightest import Tightest

_MOST_LEVEL = 100_000
_KEY = "location-2"  # the verdicts of earlier releases, which have no "repeats", did not pass the checker


def find_location(coordinator: Coordinator) -> Location:
    form = coordinator.form
    if form.findings.location is None:
        built = form.header.location or {}
        if (kept := built if "repeats" in built else form.store.recall(_KEY)) is None:
            with Job("find a point inside", None, "", coordinator.runner.client):
                form.store.keep(_KEY, kept := form.locate(coordinator.runner, coordinator.oracles()).to_json())
        form.findings.location = Location.from_json(kept)
    return form.findings.location


def _level_rows(coordinator: Coordinator) -> Array:
    """Those that hold with `=` on all of P: the stated equalities, and the rows through a point of its interior."""
    from distmem.geometry.checker import room_at

    form = coordinator.form
    location = find_location(coordinator)
    if form.findings.level is None:
        numbers = form.equalities()
        count = 0
        while location.shape == "flat" and len(numbers) >= count:
            count = min(2 * max(len(numbers), len(location.rows), 8), _MOST_LEVEL)
            nearest = coordinator.answer(Tightest(k=count), location.point[None])[0]["facet"][0]
            rows = coordinator.rows(np.sort(nearest[nearest >= 0]))
            numbers = np.union1d(numbers, rows.numbers[room_at(rows, location.point) == 0])
            if len(numbers) >= _MOST_LEVEL:
                raise InputError(f"over {_MOST_LEVEL:,} rows hold with =, which is too many to pass over: reduce first")
        form.findings.level = numbers
    return form.findings.level


def prepared(coordinator: Coordinator, query: Query) -> Query:
    """With what it must know of the polytope as a whole. A form that cannot answer it refuses here."""
    coordinator.cost(query)
    query = coordinator.form.adapted(query)
    if isinstance(coordinator.form, Members | PointForm):  # they need no more
        return query
    if isinstance(query, Shoot) and query.rtol and coordinator.has_uneven_units:
        return replace(query, parallel=(0.0,) * coordinator.form.header.n_dims)
    if isinstance(query, Margin) and not query.equalities:
        return query.without(_level_rows(coordinator))
    if not isinstance(query, Solved) or not (query.needs_location or coordinator.form.rough_center is None):
        return query
    return query.about(find_location(coordinator))


def settle_center(coordinator: Coordinator) -> None:
    """After this, `Form.center` can be asked."""
    if coordinator.form.built_center is None:
        find_location(coordinator)


def find_center(coordinator: Coordinator) -> Array:
    """The centre that users see. A family's member gives the one that an index of its own would have."""
    settle_center(coordinator)
    form = coordinator.form
    if form.borrows_center:
        own = build_form(form.source(), [], None, form.header.build_options(False), runner_for(HERE))
        return find_center(Coordinator(own, None))
    return form.center


def find_bounded(coordinator: Coordinator) -> Location:
    """With `bounded` decided, where P has points and float64 allows."""
    form = coordinator.form
    location = find_location(coordinator)
    if location.bounded is None and location.has_points:
        if (bounded := (form.store.recall(_KEY) or {}).get("bounded")) is None:
            with Job("look for a way out", None, "", coordinator.runner.client):
                bounded = form.is_bounded(coordinator.runner, coordinator.oracles(), location.point)
            form.store.keep(_KEY, replace(location, bounded=bounded).to_json())
        location = form.findings.location = replace(location, bounded=bounded)
    return location
