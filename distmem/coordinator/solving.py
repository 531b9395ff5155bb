"""A block of queries that a solver answers, on the oracles: `maximize` and `project`."""

import warnings
from dataclasses import replace

import numpy as np

from distmem._errors import InputError, abridged
from distmem._types import Array
from distmem.coordinator.oracles import Oracles
from distmem.geometry.location import Location
from distmem.geometry.maximize import Maximizer
from distmem.geometry.optima import EMPTY, OPTIMAL, UNBOUNDED, UNPROVED
from distmem.geometry.project import Projector
from distmem.geometry.protocol import safe_lengths
from distmem.shard.cascade import Tally
from distmem.shard.query_block import QueryBlock
from distmem.shard.question import Question

_BLANK = {"float64": np.nan, "int64": -1, "int8": UNPROVED}
_MOST_VALUES = 1 << 20


def blank_columns(question: Question, count: int, n_dims: int) -> dict[str, Array]:
    types = question.result_types(n_dims).items()
    return {
        name: np.full((count, *shape), 0 if name == "weights" else _BLANK[kind], kind) for name, (kind, shape) in types
    }


def _maximize(maximizer: Maximizer, location: Location, directions: Array) -> dict[str, Array]:
    found, d = maximizer.solve(directions), directions.shape[1]
    # A ray proves nothing of a P that may have no point, and a conflict nothing of one that has.
    status = np.where(found.status == (EMPTY if location.has_points else UNBOUNDED), UNPROVED, found.status)
    optimal = (status == OPTIMAL)[:, None]
    used = optimal & (found.weights[:, :d] != 0)
    order = np.argsort(np.where(used, found.facets[:, :d], np.iinfo(np.int64).max), axis=1)
    return {
        "value": np.where(status == UNPROVED, np.nan, found.value),
        "point": np.where(optimal, found.point, np.nan),
        "status": status,
        "facets": np.take_along_axis(np.where(used, found.facets[:, :d], -1), order, 1),
        "weights": np.take_along_axis(np.where(used, found.weights[:, :d], 0), order, 1),
    }


def _project(oracles: Oracles, location: Location, question: Question, x: Array) -> dict[str, Array]:
    outside = ~oracles.ask(Question("contains", question.atol, question.rtol), x)["inside"]
    points, targets = x.copy(), x[outside]
    if len(targets) and not location.has_points:
        points[outside] = np.nan
    elif len(targets) and not location.dimension:
        points[outside] = location.point
    elif len(targets):
        points[outside] = Projector(oracles, oracles.outline, oracles.flat(location), location.point).project(targets)
    with np.errstate(over="ignore", invalid="ignore"):
        return {"distance": safe_lengths(points - x), "point": points}


def solve(location: Location, block: QueryBlock | InputError, oracles: Oracles) -> QueryBlock | InputError:
    if isinstance(block, InputError):
        return block
    question, d = block.question, block.x.shape[1]
    columns, step = blank_columns(question, len(block.valid), d), max(1, _MOST_VALUES // d)
    if question.kind == "maximize" and location.shape == "empty":
        columns["value"][block.active], columns["status"][block.active] = -np.inf, EMPTY
        return replace(block, solved=columns)
    maximizer = Maximizer(oracles, oracles.outline) if question.kind == "maximize" else None
    for start in range(0, len(block.x), step):
        x = block.x[start : start + step]
        found = _maximize(maximizer, location, x) if maximizer else _project(oracles, location, question, x)
        for name, column in found.items():
            columns[name][block.active[start : start + step]] = column
    # The stages count scans, of which a query has many.
    return replace(block, solved=columns, tally=Tally(seconds=oracles.tally.seconds))


def warn_of_unproved(distances: Array, first: int = 0) -> None:
    if len(failed := np.flatnonzero(np.isnan(distances))):
        names = abridged([str(first + k) for k in failed[:11]], len(failed))
        warnings.warn(f"no nearest point could be proved in float64 for point {names}: the result is nan", stacklevel=4)
