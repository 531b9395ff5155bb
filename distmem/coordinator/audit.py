"""How often LSH mode was wrong on the user's own batch."""

from dataclasses import dataclass, replace

import numpy as np

from distmem._types import Array
from distmem.coordinator.calibration import exit_times, has_gauge, lower_bound
from distmem.coordinator.routing import Coordinator
from distmem.coordinator.tasks import Columns
from distmem.shard.question import Question, RayStatus


@dataclass(frozen=True)
class Audit:
    """A random sample of a batch, answered again exactly. Intervals are Clopper-Pearson's, at 95%."""

    sampled: int
    wrong: int  # answers that differ from the exact ones
    error_rate: float
    interval: tuple[float, float]
    promised: int  # queries that the promise covers: points with gauge >= 1 + eps, or rays from inside
    missed: int  # of those: points called inside, or rays that end beyond 1 + eps
    recall: float | None
    recall_interval: tuple[float, float]


def _interval(count: int, trials: int) -> tuple[float, float]:
    return lower_bound(count, trials, 0.025), 1 - lower_bound(trials - count, trials, 0.025)


def audit(coordinator: Coordinator, question: Question, x: Array, v: Array | None, answers: Columns) -> Audit:
    """Compare `answers`, given to `question` for these queries, with the exact ones."""
    exactly = replace(question, probes=0)
    truth = coordinator.quietly(exactly, x, v)[0]
    if v is None:
        wrong, promised = answers["inside"] != truth["inside"], truth["facet"] >= 0
        if has_gauge(coordinator):
            center = coordinator.store.common.frame.center
            # Just short of 1 + eps, so that a point at that very gauge counts.
            shrunk = center + (x[promised] - center) / ((1 + question.eps) * (1 - 1e-9))
            promised[promised] = ~coordinator.quietly(exactly, shrunk)[0]["inside"]
        missed = wrong & promised
    else:
        promised = truth["status"] <= RayStatus.UNBOUNDED
        wrong = (answers["status"] != truth["status"]) | (promised & (answers["t"] != truth["t"]))
        missed = wrong & promised
        missed[missed] = ~(answers["t"][missed] <= exit_times(coordinator, x[missed], v[missed], question.eps))
    n, n_wrong, n_promised, n_missed = len(x), int(wrong.sum()), int(promised.sum()), int(missed.sum())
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
