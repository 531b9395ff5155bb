"""How often LSH mode was wrong on the user's own batch."""

from dataclasses import dataclass, replace

import numpy as np

from distmem._types import Array, Columns
from distmem.coordinator.coordinator import Coordinator
from distmem.forms.dense.calibration import exit_times, lower_bound
from distmem.queries.query import Query
from distmem.queries.shoot import RayStatus

_JUST_SHORT = 1 - 1e-9  # of 1 + eps, so that a point at that very gauge counts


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
    return lower_bound(count, trials, 0.025), 1 - lower_bound(trials - count, trials, 0.025)


def audit(coordinator: Coordinator, query: Query, x: Array, v: Array | None, answers: Columns) -> Audit:
    """Compare `answers`, given to `query` for these queries, with the exact ones."""
    exactly = replace(query, probes=0)
    truth = coordinator.answer(exactly, x, v)[0]
    if v is None:
        wrong = answers["inside"] != truth["inside"]
        promised = truth["facet"] >= 0
        if not isinstance(coordinator.form.hashing(), str):
            center = coordinator.form.center
            shrunk = center + (x[promised] - center) / ((1 + query.eps) * _JUST_SHORT)
            promised[promised] = ~coordinator.answer(exactly, shrunk)[0]["inside"]
        missed = wrong & promised
    else:
        promised = truth["status"] <= RayStatus.UNBOUNDED
        wrong = (answers["status"] != truth["status"]) | (promised & (answers["t"] != truth["t"]))
        missed = wrong & promised
        missed[missed] = ~(answers["t"][missed] <= exit_times(coordinator, x[missed], v[missed], query.eps))
    n = len(x)
    n_wrong = int(wrong.sum())
    n_promised = int(promised.sum())
    n_missed = int(missed.sum())
    return Audit(
        sampled=n,
        wrong=n_wrong,
        error_rate=n_wrong / max(n, 1),
        interval=_interval(n_wrong, n),
        promised=n_promised,
        missed=n_missed,
        recall=1 - n_missed / n_promised if n_promised else None,
        recall_interval=_interval(n_promised - n_missed, n_promised),
    )


def draw(size: int, count: int, seed: int) -> Array:
    return np.sort(np.random.default_rng([seed, 5]).choice(count, min(size, count), replace=False))
