"""Giving a peer as many cores as distmem gets. Every race whose work divides does so here."""

import multiprocessing
import resource
import statistics
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController, threadpool_limits

from jobs.measure import THREADS, timed

# Some peers can take very long or exhaust the memory.
_MOST_BYTES = 8 << 30
_MOST_SECONDS = 900
_start_line: Any = None  # in a peer's process: a barrier, so that all the processes work at the same time


@cache
def _libraries() -> ThreadpoolController:
    """Looking for them takes milliseconds, which a short race must not count."""
    return ThreadpoolController()


def on_threads(work: Callable[[Any], Any], pieces: Iterable[Any], n_threads: int = THREADS) -> list[Any]:
    """For work that lets go of the GIL. Any cores that the threads leave go to BLAS."""
    with _libraries().limit(limits=THREADS // n_threads), ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(work, pieces))


def _enter(start_line: Any) -> None:
    global _start_line
    _start_line = start_line
    resource.setrlimit(resource.RLIMIT_AS, (_MOST_BYTES, _MOST_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (_MOST_SECONDS, _MOST_SECONDS))


def _run(work: Callable[..., Any], args: tuple[Any, ...], set_up: Callable[[], Any], rounds: int) -> tuple[Any, float]:
    runs = []
    with threadpool_limits(1):
        try:
            given = set_up()
            for _ in range(rounds):
                _start_line.wait()
                runs.append(timed(work, *given, *args))
        except BaseException:
            _start_line.abort()
            raise
    return runs[0][0], statistics.median(seconds for _, seconds in runs)


def confined(
    work: Callable[..., Any], *parts: tuple[Any, ...], set_up: Callable[[], Any] = tuple, rounds: int = 1
) -> tuple[list[Any], float]:
    """Call `work(*set_up(), *part)` for each part, in a process of its own with limits.

    Return the results and a time. That is the processes' mean, as if the work were shared evenly, and leaves out their
    start and `set_up`.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(len(parts), context, _enter, (context.Barrier(len(parts)),)) as pool:
        futures = [pool.submit(_run, work, args, set_up, rounds) for args in parts]
        results, seconds = zip(*(future.result() for future in futures), strict=True)
    return list(results), statistics.mean(seconds)


def on_processes(work: Callable[..., Any], items: Any, **options: Any) -> tuple[np.ndarray, float]:
    """For work that holds the GIL: each core gets its share of the items, as `confined` has it. Join the answers."""
    shares = ((items[len(items) * k // THREADS : len(items) * (k + 1) // THREADS],) for k in range(THREADS))
    answers, seconds = confined(work, *shares, **options)
    return np.concatenate(answers), seconds
