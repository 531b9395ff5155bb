"""Timing entrants side by side."""

import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jobs import peers
from jobs.measure import timed

HARD = [0.99, 1.01]
_LEAST_ROUNDS = 3  # for a median
_AMPLE_SECONDS = 3.0  # rounds that take so long in all have outlasted the machine's short moods
Result = dict[str, Any]


class Entrant(NamedTuple):
    answer: Callable[..., Any]
    count: int  # slow entrants answer only the first queries
    settings: dict[str, Any] | None = None


def _rounds(most: int) -> Iterator[int]:
    began = time.perf_counter()
    for number in range(most):
        if number >= _LEAST_ROUNDS and time.perf_counter() - began > _AMPLE_SECONDS:
            return
        yield number


def race(entrants: dict[str, Entrant], expected: np.ndarray, *queries: np.ndarray, rounds: int = 5) -> Result:
    """Entrants take turns, so that the machine's moods hit all alike. Every answer is checked."""
    seconds: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in _rounds(rounds):
        for name, (answer, count, _) in entrants.items():
            answers, taken = timed(answer, *(each[:count] for each in queries))
            np.testing.assert_allclose(answers, expected[:count], rtol=1e-9, atol=1e-12, err_msg=name)
            seconds[name].append(taken)
    return {
        name: {
            "queries": count,
            "seconds": seconds[name],
            "rate": count / statistics.median(seconds[name]),
            "settings": settings,
        }
        for name, (_, count, settings) in entrants.items()
    }


def numpy_peer(function: peers.Peer, rows: np.ndarray, count: int, *queries: np.ndarray) -> Entrant:
    answer, settings = peers.tuned(function, rows, *(each[:count] for each in queries))
    return Entrant(answer, count, settings)


def medians(entrants: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Seconds, for entrants whose answers are checked apart. They take turns, after one round to warm up."""
    for entrant in entrants.values():
        entrant()
    seconds = [[timed(entrant)[1] for entrant in entrants.values()] for _ in _rounds(rounds)]
    return dict(zip(entrants, np.median(seconds, axis=0).tolist(), strict=True))
