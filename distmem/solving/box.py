"""The bounding box, with its sides shared among the workers."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError, abridged
from distmem._progress import Stage
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.cluster.steps import Step
from distmem.coordinator.coordinator import Coordinator
from distmem.coordinator.oracles import Oracles
from distmem.forms.form import PointForm
from distmem.geometry.box import model_box
from distmem.geometry.box.sides import box_sides
from distmem.geometry.checker import SLACK
from distmem.geometry.location import Location
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, few_rows
from distmem.geometry.protocol import RowSet
from distmem.queries.maximize import Maximize
from distmem.queries.query import check_number
from distmem.solving.doubts import noise_note
from distmem.solving.locating import find_location, prepared
from distmem.solving.spreading import spread
from distmem.store.chunks import checksum, raw
from distmem.store.pieces import Pieces

_KEPT_SIDES = 512  # in a piece of a job that can resume
_MOST_PIECES = 16  # for each thread, since every piece sets up the whole model
_CROSSING = 1e-9  # of their size: how far two proved sides may be off


def _kept(pieces: Pieces, work: Callable[..., Array], sides: Array, *rest: Any) -> tuple[Array, bool]:
    (values,), resumed = replace(pieces, job=f"{pieces.job}-{checksum(raw(sides))}").once(
        0, lambda: [work(sides, *rest)]
    )
    return values, resumed


def _in_pieces(
    coordinator: Coordinator, sides: Array, d: int, pieces: Pieces, work: Callable[..., Array], run: Callable[..., Any]
) -> Array:
    """`run` takes tasks, and what watches their results."""
    runner = coordinator.runner
    columns = np.unique(sides % max(d, 1))
    values = np.empty(len(sides))
    worth = len(sides) * coordinator.cost(Maximize()).seconds / runner.min_task_seconds
    count = int(np.clip(worth, 1, runner.n_threads)) if coordinator.fits_one_worker else 1
    if pieces.folder:  # a run that resumes must cut the sides as the first did, whatever its own threads
        count *= min(math.ceil(len(sides) / count / _KEPT_SIDES), _MOST_PIECES)
        plan = replace(pieces, job=f"{pieces.job}-{checksum(raw(sides))}")
        count = int(plan.once(1, lambda: [np.array(count)])[0][0])
    # Each task takes both sides of some coordinates, since the lower and the upper can differ much in cost.
    parts = [np.isin(sides % d, some) for some in np.array_split(columns, max(count, 1)) if len(some)]
    with Job("bounding box", len(sides), "sides", runner.client) as job:
        tasks = (partial(_kept, pieces, work, sides[part]) for part in parts)
        for part, (found, _) in zip(parts, run(tasks, lambda done: job.advance(len(done[0]), done[1])), strict=True):
            values[part] = found
    return values


def _believed(values: Array, has_points: bool) -> Array:
    """A ray proves nothing of a P that may have no point, and a conflict nothing of one that has."""
    return np.where((values == -np.inf) | ((values == np.inf) & (not has_points)), np.nan, values)


def _by_oracles(location: Location, sides: Array, oracles: Oracles) -> Array:
    """A coordinate that P's flat fixes needs no LP."""
    values = np.append(-location.point, location.point)[sides]
    moving = np.ones(len(sides), bool)
    if location.shape == "flat" and location.dimension is not None:
        moving = ~np.tile(oracles.flat(location).fixed, 2)[sides]
    values[moving] = box_sides(oracles.maximizer, sides[moving])
    return values


def _of_all_sides(coordinator: Coordinator, pieces: Pieces) -> Array:
    location = find_location(coordinator)
    d = coordinator.form.header.n_dims
    if location.shape == "empty":
        return np.full(2 * d, -np.inf)
    work = partial(_by_oracles, location)
    run = partial(spread, coordinator, "box-sides")
    return _believed(_in_pieces(coordinator, np.arange(2 * d), d, pieces, work, run), location.has_points)


def _near_best(rows: RowSet, objective: Array, constant: float, fraction: float) -> RowSet:
    best = model_box.maximizer_of(rows).solve(objective[None], whole=fraction == 1)
    if best.status[0] not in (OPTIMAL, EMPTY):
        reason = "is unbounded" if best.status[0] == UNBOUNDED else "has no best value that float64 can prove"
        raise InputError(f"fraction is a share of the objective's best, but the objective {reason}")
    return rows if best.status[0] == EMPTY else model_box.near_best(rows, objective, constant, best, fraction)


def _of_a_model(
    coordinator: Coordinator, columns: Array, slacks: Array, fraction: float | None, pieces: Pieces
) -> Array:
    """The most of minus each of these coordinates, then of each. The rows travel with the tasks."""
    form = coordinator.form
    d = coordinator.form.header.n_dims
    objective = None if fraction is None else form.objective("leave fraction out")
    values = np.full((2, len(columns)), -np.inf)
    if form.impossible_row() is not None:
        return values.ravel()

    def run(tasks: Iterable[Callable[[], Any]], watch: Any = None) -> Iterator[Any]:
        return coordinator.runner.run(([Step("box-sides", task)] for task in tasks), watch)

    rows = coordinator.held_rows(form.numbers_at(np.arange(form.header.n_rows)))
    plain = columns < d
    with Stage("find the coordinates that are 0"):
        if objective is not None and fraction is not None:
            constant = Maximize.of(form.header.coordinates.objective).constant
            rows = next(run([partial(_near_best, rows, objective, constant, fraction)]))
        model = next(run([partial(model_box.narrow, rows, np.isin(np.arange(d), columns))]))
    if model.status == EMPTY:
        return values.ravel()
    if not len(model.leaders) and model.status != OPTIMAL:
        return np.full(values.size, np.nan)
    leaders, ratios = model.lead(np.append(columns[plain], d + columns[plain]))
    sides = np.unique(leaders[leaders >= 0])
    found = _in_pieces(
        coordinator, sides, len(model.leaders), pieces, partial(model_box.sides_of, rows=model.rows), run
    )
    led = np.where(leaders < 0, 0, np.append(found, 0)[np.searchsorted(sides, leaders)])
    values[:, plain] = (ratios * led).reshape(2, -1)
    if not plain.all():
        axes = slacks[columns[~plain] - d]
        values[:, ~plain] = model_box.maximizer_of(rows).solve(np.vstack([-axes, axes])).value.reshape(2, -1)
    return _believed(values.ravel(), model.status == OPTIMAL)


def _as_box(values: Array) -> Array:
    """The sides of a fixed coordinate can cross by rounding. If they cross by more, neither is believed."""
    box = values.reshape(2, -1) * [[-1], [1]] + 0.0
    crossed = (box[0] > box[1]) & np.isfinite(box).all(axis=0)
    if crossed.any():
        lower, upper = box[:, crossed]
        usual = np.median(np.abs(box[np.isfinite(box) & (box != 0)]))  # stands for the terms of a side that is 0
        is_rounding = lower - upper <= _CROSSING * (np.abs(lower) + np.abs(upper)) + SLACK * max(usual, 1)
        box[:, crossed] = np.where(is_rounding, (lower + upper) / 2, np.nan)
    return np.asarray(box)


def _listed(columns: Any) -> list[str]:
    return [str(key) for key in ([columns] if np.ndim(columns) == 0 else columns)]


def box_of(coordinator: Coordinator, columns: Any = None, fraction: Any = None, pieces: Pieces | None = None) -> Array:
    """The lower sides, then the upper, shaped (2, count); nan where there is no proof. By default, of all columns."""
    form = coordinator.form
    coordinates = coordinator.form.header.coordinates
    pieces = pieces or Pieces()
    coordinator.cost(Maximize())  # a form may refuse
    if fraction is not None:
        fraction = 1.0 if fraction == 1 else check_number("fraction", fraction, "a share from 0 to 1", 0, 1, True)
    d = coordinates.count
    is_whole = columns is None and fraction is None
    places = np.arange(d) if columns is None else coordinates.places(_listed(columns), "columns")
    if form.findings.box is None and isinstance(form, PointForm):
        form.findings.box = np.array(form.extent[:2])
    if form.findings.box is not None and fraction is None and (places < d).all():
        return form.findings.box[:, places]
    if fraction is not None or (form.is_sparse and form.header.n_rows <= few_rows(d)):
        values = _of_a_model(coordinator, places, -1.0 * coordinates.balanced, fraction, pieces)
    elif is_whole:
        values = _of_all_sides(coordinator, pieces)
    else:
        axes = coordinates.axes(_listed(columns), "columns")
        values = coordinator.answer(prepared(coordinator, Maximize()), np.vstack([-axes, axes]))[0]["value"]
    form.findings.box = _as_box(values) if is_whole else form.findings.box
    return _as_box(values)


def unproved_sides(coordinator: Coordinator, box: Array, columns: Any) -> str:
    """A warning, or ""."""
    names = coordinator.form.header.column_names if columns is None else _listed(columns)
    sides = [
        f"the {('lower', 'upper')[side]} side of coordinate {names[j] if names else j}"
        for j, side in np.argwhere(np.isnan(box.T))
    ]
    return f"float64 could not prove {abridged(sides)}: the result is nan{noise_note(coordinator)}" if sides else ""


def find_box(
    coordinator: Coordinator, columns: Any = None, fraction: Any = None, pieces: Pieces | None = None
) -> Array:
    with Stage("box"):
        box = box_of(coordinator, columns, fraction, pieces)
    if doubt := unproved_sides(coordinator, box, columns):
        warnings.warn(doubt, stacklevel=3)
    return box
