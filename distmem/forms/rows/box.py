"""The bounding box of a polytope with rows, with its LPs shared among the workers.

The *sides* are numbered from 0 to 2d - 1. Side j is the maximum of `-x[j]`, and side d + j that of `x[j]`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from distmem._errors import InputError, abridged
from distmem._progress import Stage
from distmem._types import Array
from distmem.cluster.steps import Step, Watcher
from distmem.forms.rows.located import Located
from distmem.forms.rows.oracles import Oracles
from distmem.forms.whole import Answer
from distmem.geometry.box import model_box
from distmem.geometry.box.sides import box_sides
from distmem.geometry.checker import SLACK
from distmem.geometry.location import Location
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, few_rows
from distmem.geometry.row_set import RowSet
from distmem.queries.maximize import Maximize
from distmem.store.chunks import checksum, raw
from distmem.store.pieces import Pieces

SIDES_PER_PIECE = 512  # of a job that can resume: at most that much work is lost when it is cut short
_MOST_PIECES = 16  # for each thread, since every piece sets up the whole model
_CROSSING = 1e-9  # of their size: how far two proved sides may be off, as the checker promises
_VALUES, _PLAN = range(2)  # the two things that are kept of some sides

Run = Callable[[Iterable[Callable[..., Any]], Watcher], Iterator[Any]]  # takes tasks, and what watches their results


def _of_sides(pieces: Pieces, sides: Array) -> Pieces:
    return replace(pieces, job=f"{pieces.job}-{checksum(raw(sides))}")


def _solve_piece(pieces: Pieces, solve: Callable[..., Array], sides: Array, *given: Any) -> tuple[Array, bool]:
    """Give the values of these sides, and whether an earlier run found them. `given` are the oracles, if any."""
    (values,), resumed = _of_sides(pieces, sides).once(_VALUES, lambda: [solve(sides, *given)])
    return values, resumed


def _believed(values: Array, has_points: bool) -> Array:
    """Put nan for each infinite side that is not proved.

    -inf says that P is empty, which is wrong if it `has_points`. If that is in doubt, neither infinity is believed.
    """
    unbelieved = values == -np.inf if has_points else np.isinf(values)
    return np.where(unbelieved, np.nan, values)


def _solve_by_oracles(location: Location, sides: Array, oracles: Oracles) -> Array:
    """Give the values of these sides. A coordinate that P's flat fixes needs no LP."""
    values = np.append(-location.point, location.point)[sides]
    moving = np.ones(len(sides), bool)
    if location.shape == "flat" and location.dimension is not None:
        moving = ~np.tile(oracles.flat(location).fixed, 2)[sides]
    values[moving] = box_sides(oracles.maximizer, sides[moving])
    return values


def _near_best(rows: RowSet, objective: Array, constant: float, fraction: float) -> RowSet:
    """Narrow a model's rows to the points at which the objective is at least this share of its best."""
    best = model_box.maximizer_of(rows).solve(objective[None], whole=fraction == 1)
    status = best.status[0]
    if status == EMPTY:
        return rows
    if status != OPTIMAL:
        reason = "is unbounded" if status == UNBOUNDED else "has no best value that float64 can prove"
        raise InputError(f"fraction is a share of the objective's best, but the objective {reason}")
    return model_box.near_best(rows, objective, constant, best, fraction)


def _sides_by_maximize(polytope: Located[Any], columns: list[str]) -> Array:
    """Give the most of minus each of these coordinates, and then the most of each."""
    axes = polytope.form.header.coordinates.axes(columns, "columns")
    maxima, _ = polytope.coordinator.answer(polytope.prepare(Maximize()), np.vstack([-axes, axes]))
    return np.asarray(maxima["value"])


def as_box(sides: Array) -> Array:
    """Turn those maxima into the lower and the upper sides, shaped (2, count).

    The sides of a fixed coordinate can cross by rounding. If they cross by more, neither is believed.
    """
    box: Array = sides.reshape(2, -1) * [[-1], [1]] + 0.0
    crossed = (box[0] > box[1]) & np.isfinite(box).all(axis=0)
    if crossed.any():
        lower, upper = box[:, crossed]
        usual = np.median(np.abs(box[np.isfinite(box) & (box != 0)]))  # stands for the terms of a side that is 0
        is_rounding = lower - upper <= _CROSSING * (np.abs(lower) + np.abs(upper)) + SLACK * max(usual, 1)
        box[:, crossed] = np.where(is_rounding, (lower + upper) / 2, np.nan)
    return box


def _with_doubt(polytope: Located[Any], box: Array, columns: list[str] | None) -> Answer:
    """Add a warning that names the sides which are nan."""
    names = polytope.form.header.column_names if columns is None else columns
    unproved = [
        f"the {('lower', 'upper')[side]} side of coordinate {names[j] if names else j}"
        for j, side in np.argwhere(np.isnan(box.T))
    ]
    if not unproved:
        return Answer(box)
    return Answer(box, f"float64 could not prove {abridged(unproved)}: the result is nan{polytope.noise_note()}")


class Boxes:
    """Finds the boxes of one polytope, and remembers the whole one."""

    def __init__(self, polytope: Located[Any]) -> None:
        self._polytope = polytope
        self._coordinator = polytope.coordinator
        self._form = polytope.form
        self._whole_box: Array | None = None

    def answer(self, columns: list[str] | None, fraction: float | None, pieces: Pieces) -> Answer:
        """Give the box with a warning that names any unproved side."""
        return _with_doubt(self._polytope, self.find(columns, fraction, pieces), columns)

    def find(self, columns: list[str] | None, fraction: float | None, pieces: Pieces) -> Array:
        """Give the lower sides and the upper, shaped (2, count), with nan where there is no proof."""
        self._polytope.check(Maximize())
        form = self._form
        d = form.n_dims
        places = np.arange(d) if columns is None else form.header.coordinates.places(columns, "columns")
        if self._whole_box is not None and fraction is None and (places < d).all():
            return self._whole_box[:, places]

        if fraction is not None or (form.is_sparse and form.n_rows <= few_rows(d)):
            box = as_box(self._sides_of_a_model(places, fraction, pieces))
        elif columns is None:
            box = as_box(self._all_sides(pieces))
        else:
            box = as_box(_sides_by_maximize(self._polytope, columns))
        if columns is None and fraction is None:
            self._whole_box = box.copy()
        return box

    def _all_sides(self, pieces: Pieces) -> Array:
        location = self._polytope.location()
        d = self._form.n_dims
        if location.shape == "empty":
            return np.full(2 * d, -np.inf)
        solve = partial(_solve_by_oracles, location)
        values = self._in_pieces(np.arange(2 * d), d, pieces, solve, partial(self._polytope.spread, "box-sides"))
        return _believed(values, location.has_points)

    def _sides_of_a_model(self, places: Array, fraction: float | None, pieces: Pieces) -> Array:
        """Give the sides of the coordinates and slacks at these places, for a model with few enough rows to send.

        Each task gets all the rows. Coordinates that are multiples of each other are solved for only once.
        """
        form = self._form
        d = form.n_dims
        coordinates = form.header.coordinates
        objective = None if fraction is None else form.header.objective_direction("leave fraction out")
        if form.impossible_row() is not None:
            return np.full(2 * len(places), -np.inf)

        rows = self._polytope.rows(form.all_numbers())
        with Stage("find the coordinates that are 0"):
            if fraction is not None and objective is not None:
                constant = Maximize().of(coordinates.objective).constant
                rows = next(self._run([partial(_near_best, rows, objective, constant, fraction)]))
            model = next(self._run([partial(model_box.narrow, rows, np.isin(np.arange(d), places))]))
        if model.status == EMPTY:
            return np.full(2 * len(places), -np.inf)
        if not len(model.leaders) and model.status != OPTIMAL:
            return np.full(2 * len(places), np.nan)

        # A coordinate is 0, or a multiple of a leader. Only the leaders' sides take an LP.
        is_slack = places >= d
        leaders, ratios = model.lead(np.append(places[~is_slack], d + places[~is_slack]))
        sides = np.unique(leaders[leaders >= 0])
        solve = partial(model_box.sides_of, rows=model.rows)
        solved = self._in_pieces(sides, len(model.leaders), pieces, solve, self._run)
        of_leaders = np.where(leaders < 0, 0, np.append(solved, 0)[np.searchsorted(sides, leaders)])

        values = np.empty((2, len(places)))
        values[:, ~is_slack] = (ratios * of_leaders).reshape(2, -1)
        if is_slack.any():
            axes = -1.0 * coordinates.balanced[places[is_slack] - d]
            values[:, is_slack] = model_box.maximizer_of(rows).solve(np.vstack([-axes, axes])).value.reshape(2, -1)
        return _believed(values.ravel(), model.status == OPTIMAL)

    def _run(self, tasks: Iterable[Callable[[], Any]], watch: Watcher | None = None) -> Iterator[Any]:
        """Run tasks that need no part of the store."""
        return self._coordinator.runner.run(([Step("box-sides", task)] for task in tasks), watch)

    def _count_pieces(self, sides: Array, pieces: Pieces) -> int:
        coordinator = self._coordinator
        runner = coordinator.runner
        worthwhile = len(sides) * coordinator.cost(Maximize()).seconds / runner.min_task_seconds
        count = int(np.clip(worthwhile, 1, runner.n_threads)) if coordinator.fits_one_worker else 1
        if pieces.folder is not None:
            count *= min(math.ceil(len(sides) / count / SIDES_PER_PIECE), _MOST_PIECES)
            # A run that resumes must cut the sides as the first did, whatever its own threads.
            (planned,), _ = _of_sides(pieces, sides).once(_PLAN, lambda: [np.array(count)])
            count = int(planned)
        return max(count, 1)

    def _in_pieces(self, sides: Array, d: int, pieces: Pieces, solve: Callable[..., Array], run: Run) -> Array:
        """Give the values of these sides of d coordinates, from tasks that each `solve` some."""
        # Each task takes both sides of some coordinates, since the lower and the upper can differ much in cost.
        coordinates = sides % max(d, 1)
        groups = np.array_split(np.unique(coordinates), self._count_pieces(sides, pieces))
        masks = [np.isin(coordinates, group) for group in groups if len(group)]

        values = np.empty(len(sides))
        with self._coordinator.job("bounding box", len(sides), "sides") as job:

            def watch(result: tuple[Array, bool]) -> None:
                solved, resumed = result
                job.advance(len(solved), resumed)

            tasks = (partial(_solve_piece, pieces, solve, sides[mask]) for mask in masks)
            for mask, (solved, _) in zip(masks, run(tasks, watch), strict=True):
                values[mask] = solved
        return values
