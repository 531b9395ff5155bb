"""How often LSH mode was wrong on the user's own batch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmem._types import Array, Columns
from distmem.forms.modes import exit_times, lower_bound
from distmem.forms.opened import Opened
from distmem.queries.query import Query
from distmem.queries.shoot import RayStatus

_JUST_SHORT = 1 - 1e-9  # of 1 + eps, so that a point at that very gauge counts
_TAIL = 0.025  # on each side of a 95% interval
_STREAM = 5  # tells the audit's random numbers from others of the same seed


@dataclass(frozen=True)
class Audit:
    """A random sample of a batch in LSH mode, answered again exactly.

    Attributes:
        sampled: The number of queries in the sample.
        wrong: How many of their answers differ from the exact ones.
        error_rate: That as a share.
        interval: Its 95% interval, by Clopper and Pearson's method.
        promised: How many the promise covers: points at least `eps` beyond the boundary, or rays from inside.
        missed: How many of those were called inside, or ended more than `eps` beyond the boundary.
        recall: The share of those that was not missed; None if there are none.
        recall_interval: Its 95% interval.
    """

    sampled: int
    wrong: int
    error_rate: float
    interval: tuple[float, float]
    promised: int
    missed: int
    recall: float | None
    recall_interval: tuple[float, float]


def _interval(count: int, trials: int) -> tuple[float, float]:
    return lower_bound(count, trials, _TAIL), 1 - lower_bound(trials - count, trials, _TAIL)


def _judge_points(opened: Opened[Any], exact: Query, x: Array, answers: Columns) -> tuple[Array, Array, Array]:
    """Mark the answers that are wrong, those that the promise covers, and those that break it."""
    truth, _ = opened.coordinator.answer(exact, x)
    wrong = answers["inside"] != truth["inside"]
    promised = truth["facet"] >= 0
    center = opened.modes.gauge_center
    if center is not None:
        shrunk = center + (x[promised] - center) / ((1 + exact.eps) * _JUST_SHORT)
        promised[promised] = ~opened.coordinator.answer(exact, shrunk)[0]["inside"]
    return wrong, promised, wrong & promised


def _judge_rays(opened: Opened[Any], exact: Query, x: Array, v: Array, answers: Columns) -> tuple[Array, Array, Array]:
    """Mark the answers that are wrong, those that the promise covers, and those that break it."""
    truth, _ = opened.coordinator.answer(exact, x, v)
    promised = truth["status"] <= RayStatus.UNBOUNDED
    wrong = (answers["status"] != truth["status"]) | (promised & (answers["t"] != truth["t"]))
    missed = wrong & promised
    center = opened.modes.gauge_center
    if center is not None:
        longest = exit_times(opened.coordinator, center, x[missed], v[missed], exact.eps)
        missed[missed] = ~(answers["t"][missed] <= longest)
    return wrong, promised, missed


def audit(opened: Opened[Any], query: Query, x: Array, v: Array | None, answers: Columns) -> Audit:
    """Compare `answers`, which `query` gave for these points or rays, with the exact ones."""
    exact = replace(query, probes=0)
    masks = _judge_points(opened, exact, x, answers) if v is None else _judge_rays(opened, exact, x, v, answers)
    n_wrong, n_promised, n_missed = (int(mask.sum()) for mask in masks)
    return Audit(
        sampled=len(x),
        wrong=n_wrong,
        error_rate=n_wrong / max(len(x), 1),
        interval=_interval(n_wrong, len(x)),
        promised=n_promised,
        missed=n_missed,
        recall=1 - n_missed / n_promised if n_promised else None,
        recall_interval=_interval(n_promised - n_missed, n_promised),
    )


def draw(size: int, count: int, seed: int) -> Array:
    """Pick the places of up to `size` of `count` queries, ascending."""
    return np.sort(np.random.default_rng([seed, _STREAM]).choice(count, min(size, count), replace=False))
