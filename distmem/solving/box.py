"""The bounding box, with its sides shared among the workers."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import abridged
from distmem._progress import Stage
from distmem._types import Array
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.oracles import Oracles
from distmem.dashboard.progress import Job
from distmem.forms.form import PointForm
from distmem.geometry.box import box_sides
from distmem.geometry.location import Location
from distmem.queries.maximize import Maximize
from distmem.solving.locating import find_location, prepared
from distmem.solving.spreading import spread


def _sides(location: Location, sides: Array, oracles: Oracles) -> Array:
    """A coordinate that P's flat fixes needs no LP."""
    values, moving = np.append(-location.point, location.point)[sides], np.ones(len(sides), bool)
    if location.shape == "flat":
        moving = ~np.tile(oracles.flat(location).fixed, 2)[sides]
    values[moving] = box_sides(oracles.maximizer, sides[moving])
    return values


def whole_box(coordinator: Coordinator) -> Array:
    """The lower sides, then the upper, shaped (2, d); nan where there is no proof."""
    if isinstance(coordinator.form, PointForm):
        return np.array(coordinator.form.extent[:2])
    findings, location, d = coordinator.form.findings, find_location(coordinator), coordinator.form.header.n_dims
    if findings.box is None:
        values = np.full(2 * d, -np.inf if location.shape == "empty" else np.nan)
        if location.shape != "empty":
            runner = coordinator.runner
            worth = 2 * d * coordinator.cost(Maximize()).seconds / runner.min_task_seconds
            count = int(np.clip(worth, 1, min(runner.n_threads, d))) if coordinator.fits_one_worker else 1
            # Each task takes both sides of some coordinates, since the lower and the upper can differ much in cost.
            parts = [np.concatenate([part, d + part]) for part in np.array_split(np.arange(d), count)]
            with Job("bounding box", 2 * d, "sides", runner.client) as job:
                tasks = (partial(_sides, location, part) for part in parts)
                found = list(spread(coordinator, "box-sides", tasks, lambda some: job.advance(len(some))))
            values[np.concatenate(parts)] = np.concatenate(found)
            # A ray proves nothing of a P that may have no point, and a conflict nothing of one that has.
            values[(values == -np.inf) | ((values == np.inf) & (not location.has_points))] = np.nan
        box = np.array([0.0 - values[:d], values[d:]])
        crossed = (box[0] > box[1]) & np.isfinite(box).all(axis=0)  # by rounding, where a coordinate is fixed
        box[:, crossed] = box[:, crossed].mean(axis=0)
        findings.box = box
    return findings.box.copy()


def _listed(columns: Any) -> list[str]:
    return [str(key) for key in ([columns] if np.ndim(columns) == 0 else columns)]


def box_of(coordinator: Coordinator, columns: Any) -> Array:
    """Of these coordinates, or of all."""
    coordinator.cost(Maximize())  # a form may refuse
    if columns is None:
        return whole_box(coordinator)
    axes = coordinator.form.header.coordinates.axes(_listed(columns), "columns")
    values = coordinator.answer(prepared(coordinator, Maximize()), np.vstack([-axes, axes]))[0]["value"]
    return np.asarray(values.reshape(2, -1) * [[-1], [1]] + 0.0)


def unproved_sides(coordinator: Coordinator, box: Array, columns: Any) -> str:
    """A warning, or ""."""
    names = coordinator.form.header.column_names if columns is None else _listed(columns)
    sides = [
        f"the {('lower', 'upper')[side]} side of coordinate {names[j] if names else j}"
        for j, side in np.argwhere(np.isnan(box.T))
    ]
    return f"float64 could not prove {abridged(sides)}: the result is nan" * bool(sides)


def find_box(coordinator: Coordinator, columns: Any = None) -> Array:
    with Stage("box"):
        box = box_of(coordinator, columns)
    if doubt := unproved_sides(coordinator, box, columns):
        warnings.warn(doubt, stacklevel=3)
    return box
