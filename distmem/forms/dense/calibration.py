"""How many probes LSH mode needs on this polytope, found by measurement."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from distmem._errors import InputError
from distmem._types import Array
from distmem.cluster.job import Job
from distmem.coordinator.coordinator import Coordinator
from distmem.forms.form import Hashing
from distmem.queries.contains import Contains
from distmem.queries.query import Query, check_number, optional_whole
from distmem.queries.search import Search
from distmem.queries.shoot import Shoot

_METHOD = 1  # raise it when a change makes stored calibrations stale
_DOUBT = 1e-3  # the chance that a sample flatters the probes enough to break the promise
_WORTHWHILE = 0.7  # of the exact path's cost
_CHEAP_CYCLES = 3000  # an exact query that costs less cannot be beaten by hashing

logger = logging.getLogger("distmem")


@dataclass(frozen=True)
class Calibration:
    """What LSH mode does for one `eps` and `recall`.

    Attributes:
        path: "lsh", or "exact" where that is no slower.
        reason: Why, in words.
        probes: The number of buckets that a query looks at.
        measured_recall: The recall on the calibration's own queries, for the kind of direction that did worst.
        share_of_rows: The share of the rows that one of those queries looked at.
        least_batch: Fewer queries than this are answered exactly, which is then faster.
    """

    path: str
    reason: str
    probes: int = 0
    measured_recall: float | None = None
    share_of_rows: float | None = None
    least_batch: int = 0


class Mode(NamedTuple):
    mode: str = "exact"
    recall: float = 0.9
    probes: int | None = None


def lower_bound(successes: int, trials: int, doubt: float) -> float:
    """Clopper and Pearson's."""
    from scipy.special import betaincinv

    return float(betaincinv(successes, trials - successes + 1, doubt)) if successes else 0.0


def exit_times(coordinator: Coordinator, x: Array, v: Array, eps: float) -> Array:
    """Where rays reach gauge `1 + eps`."""
    center = coordinator.form.center
    query = Shoot(assume_inside=True)
    t: Array = coordinator.answer(query, center + (x - center) / (1 + eps), v / (1 + eps))[0]["t"]
    return t


def _trial(
    coordinator: Coordinator, eps: float, size: int, rays: bool
) -> tuple[Callable[[int], tuple[Array, int]], Array]:
    """A test of a number of probes, giving its successes and the rows looked at; and each query's family.

    Directions are uniform in the user's coordinates or in the whitened ones, which differ on a skewed
    polytope. Rays start at the centre, or at any depth. The promise must hold in each family.
    """
    form = coordinator.form
    rng = np.random.default_rng([form.header.seed, 4])

    def directions() -> Array:
        plain, white = rng.standard_normal((2, size, form.header.n_dims))
        return np.vstack([plain, form.shaped(white)])

    v = directions()
    family = np.repeat([0, 1], size)
    centres = np.broadcast_to(form.center, v.shape)
    t = exit_times(coordinator, centres, v, eps)
    bounded = np.isfinite(t)
    if not rays:
        points = form.center + v[bounded] * t[bounded, None]

        def test(probes: int) -> tuple[Array, int]:
            columns, tally = coordinator.answer(Contains(probes=probes), points)
            return ~columns["inside"], tally.probed

        return test, family[bounded]

    depths = np.where(bounded, t / (1 + eps), 0) * rng.random(len(t)) ** 0.25
    origins = form.center + v * depths[:, None]
    onward = directions()
    limits = np.concatenate([t, exit_times(coordinator, origins, onward, eps)])
    origins = np.vstack([centres, origins])
    v = np.vstack([v, onward])

    def test_rays(probes: int) -> tuple[Array, int]:
        columns, tally = coordinator.answer(Shoot(assume_inside=True, probes=probes, eps=eps), origins, v)
        return columns["t"] <= limits, tally.probed

    return test_rays, np.concatenate([family, family + 2])


def _measure(coordinator: Coordinator, hashing: Hashing, eps: float, recall: float, rays: bool) -> Calibration:
    n = coordinator.form.header.n_rows
    exact_cycles = coordinator.form.pass_cycles(Contains())[0]
    most = int(_WORTHWHILE * exact_cycles / hashing.probe_cycles)
    size = int(np.clip(50 / max(1 - recall, 1e-9), 2000, 20_000))
    if exact_cycles < _CHEAP_CYCLES or most < 1:
        return Calibration("exact", "the exact path already looks at few rows")
    if lower_bound(size, size, _DOUBT) < recall:
        return Calibration("exact", f"a recall of {recall} is too high to be shown by sampling")

    test, family = _trial(coordinator, eps, size, rays)
    trials = np.bincount(family, minlength=2)

    def attempt(probes: int) -> Calibration | None:
        successes, probed = test(probes)
        wins = np.bincount(family, successes, minlength=2).astype(int)
        if min(lower_bound(*pair, _DOUBT) for pair in zip(wins, trials, strict=True)) < recall:
            return None
        return Calibration("lsh", "calibrated", probes, float((wins / trials).min()), probed / len(family) / n)

    low = 0
    high = min(hashing.tables, most)
    while (best := attempt(high)) is None:
        if high == most:
            return Calibration("exact", f"LSH does not reach a recall of {recall} for less than the exact path costs")
        low = high
        high = min(2 * high, most)
    while high - low > max(1, 0.05 * high):
        middle = (low + high) // 2
        if (better := attempt(middle)) is None:
            low = middle
        else:
            best = better
            high = middle
    share = best.share_of_rows or 0
    saved = _WORTHWHILE * exact_cycles - share * hashing.scan_cycles
    if saved <= 0:
        return Calibration("exact", f"LSH would look at {share:.0%} of the rows, which is no faster")
    # Alone, a query pays for gathering its own buckets. A batch makes two blocks or more, which each gather all.
    gathered = 2 * min(best.probes, hashing.tables) * (2 if rays else 1) * hashing.gather_cycles
    return replace(best, least_batch=0 if share * hashing.gather_cycles < saved else int(gathered / saved))


def _check_recall(recall: object) -> float:
    return 1.0 if recall == 1 else check_number("recall", recall, "a share above 0, up to 1", high=1)


def calibrate(coordinator: Coordinator, eps: float, recall: float, rays: bool, probes: int | None) -> Calibration:
    """It is kept in memory, and in the store where that can be written."""
    form = coordinator.form
    probes = optional_whole("probes", probes, 1)
    eps = check_number("eps", eps, "a finite number above 0")
    recall = _check_recall(recall)
    if isinstance(hashing := form.hashing(), str):
        return Calibration("exact", hashing)
    if probes := probes or hashing.probes:
        return Calibration("lsh", "the probes are fixed, so no recall is promised", probes)
    key = f"{'rays' if rays else 'points'}-{eps!r}-{recall!r}-{_METHOD}"
    known = form.findings.calibrations
    if key not in known and (kept := form.store.recall(key)) is not None:
        known[key] = Calibration(**kept)
    if key not in known:
        # The rays' probes check their origins too, so they must keep the points' promise.
        found = origins = calibrate(coordinator, eps, recall, False, None) if rays else Calibration("lsh", "")
        if origins.path == "lsh":
            with Job(f"calibrate LSH for {'rays' if rays else 'points'}", None, "", coordinator.runner.client):
                found = _measure(coordinator, hashing, eps, recall, rays)
        known[key] = replace(found, probes=max(found.probes, origins.probes)) if found.path == "lsh" else found
        form.store.keep(key, asdict(known[key]))
    return known[key]


def in_mode(
    coordinator: Coordinator, query: Query, count: float | None, mode: Mode
) -> tuple[Query, Calibration | None]:
    """The query as it is to be put for `count` queries, if that is known; and why."""
    if mode.mode == "exact":
        _check_recall(mode.recall)
        if mode.probes is not None:
            raise InputError('probes applies to LSH mode only: add mode="lsh" (--mode lsh)')
        return query, None
    if mode.mode != "lsh":
        raise InputError(f'mode is {mode.mode!r}: give "exact" or "lsh"')
    found = calibrate(coordinator, query.eps, mode.recall, query.search == Search.RAY, mode.probes)
    if count is not None and 0 < count < found.least_batch:
        found = Calibration("exact", f"that is faster for fewer than {found.least_batch:,} queries")
    if found.path == "exact" and found.reason not in (said := coordinator.form.findings.said):
        said.add(found.reason)
        logger.warning("LSH mode answers exactly here: %s", found.reason)
    return replace(query, probes=found.probes), found
