"""How many probes LSH mode needs on this polytope, found by measurement."""

import logging
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from distmem._types import Array
from distmem.coordinator.routing import Coordinator
from distmem.dashboard.progress import Job
from distmem.shard.model import gather_cycles, scan_cycles
from distmem.shard.question import Question

_METHOD = 1  # raise it when a change makes stored calibrations stale
_DOUBT = 1e-3  # the chance that a sample flatters the probes enough to break the promise
_WORTHWHILE = 0.7  # of the exact path's cost
_CHEAP_CYCLES = 3000  # an exact query that costs less cannot be beaten by hashing

logger = logging.getLogger("distmem")


@dataclass(frozen=True)
class Calibration:
    """What LSH mode does for one `eps` and `recall`."""

    path: str  # "lsh", or "exact" where that is no slower
    reason: str
    probes: int = 0
    measured_recall: float | None = None  # on the calibration's own queries: the worst family's
    share_of_rows: float | None = None  # that a query looked at
    least_batch: int = 0  # fewer queries are answered exactly, which is then faster


def lower_bound(successes: int, trials: int, doubt: float) -> float:
    """Clopper and Pearson's."""
    from scipy.special import betaincinv

    return float(betaincinv(successes, trials - successes + 1, doubt)) if successes else 0.0


def exit_times(coordinator: Coordinator, x: Array, v: Array, eps: float) -> Array:
    """Where rays reach gauge `1 + eps`."""
    center = coordinator.store.common.frame.center
    question = Question("shoot", assume_inside=True)
    t: Array = coordinator.quietly(question, center + (x - center) / (1 + eps), v / (1 + eps))[0]["t"]
    return t


def has_gauge(coordinator: Coordinator) -> bool:
    manifest = coordinator.store.manifest
    return manifest.shape == "full" and (manifest.depth is None or manifest.depth > 0)


def _trial(
    coordinator: Coordinator, eps: float, size: int, rays: bool
) -> tuple[Callable[[int], tuple[Array, int]], Array]:
    """A test of a number of probes, giving its successes and the rows looked at; and each query's family.

    Directions are uniform in the user's coordinates or in the whitened ones, which differ on a skewed
    polytope. Rays start at the centre, or at any depth. The promise must hold in each family.
    """
    frame, manifest = coordinator.store.common.frame, coordinator.store.manifest
    rng = np.random.default_rng([manifest.seed, 4])

    def directions() -> Array:
        plain, white = rng.standard_normal((2, size, manifest.n_dims))
        return np.vstack([plain, frame.unwhiten(white)])

    v, family = directions(), np.repeat([0, 1], size)
    centres = np.broadcast_to(frame.center, v.shape)
    t = exit_times(coordinator, centres, v, eps)
    bounded = np.isfinite(t)
    if not rays:
        points = frame.center + v[bounded] * t[bounded, None]

        def test(probes: int) -> tuple[Array, int]:
            columns, tally = coordinator.quietly(Question("contains", probes=probes), points)
            return ~columns["inside"], tally.probed

        return test, family[bounded]

    depths = np.where(bounded, t / (1 + eps), 0) * rng.random(len(t)) ** 0.25
    origins, onward = frame.center + v * depths[:, None], directions()
    limits = np.concatenate([t, exit_times(coordinator, origins, onward, eps)])
    origins, v = np.vstack([centres, origins]), np.vstack([v, onward])

    def test_rays(probes: int) -> tuple[Array, int]:
        columns, tally = coordinator.quietly(Question("shoot", assume_inside=True, probes=probes, eps=eps), origins, v)
        return columns["t"] <= limits, tally.probed

    return test_rays, np.concatenate([family, family + 2])


def _measure(coordinator: Coordinator, eps: float, recall: float, rays: bool) -> Calibration:
    manifest = coordinator.store.manifest
    n, d, exact_cycles = manifest.n_facets, manifest.n_dims, sum(shard.cycles for shard in manifest.shards)
    # The cost of a probe: its bucket's rows, with the tiles' padding, and finding it in each shard.
    probe_cycles = 1.3 * (n >> manifest.bits) * scan_cycles(d) + (d / 4 + 40) * len(manifest.shards)
    most = int(_WORTHWHILE * exact_cycles / probe_cycles)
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

    low, high = 0, min(manifest.tables, most)
    while (best := attempt(high)) is None:
        if high == most:
            return Calibration("exact", f"LSH does not reach a recall of {recall} for less than the exact path costs")
        low, high = high, min(2 * high, most)
    while high - low > max(1, 0.05 * high):
        middle = (low + high) // 2
        if (better := attempt(middle)) is None:
            low = middle
        else:
            best, high = better, middle
    share = best.share_of_rows or 0
    saved = _WORTHWHILE * exact_cycles - 1.3 * share * n * scan_cycles(d)
    if saved <= 0:
        return Calibration("exact", f"LSH would look at {share:.0%} of the rows, which is no faster")
    # Alone, a query pays for gathering its own buckets. A batch makes two blocks or more, which each gather all.
    gathered = 2 * min(best.probes, manifest.tables) * (2 if rays else 1) * n * gather_cycles(d)
    return replace(best, least_batch=0 if share * n * gather_cycles(d) < saved else int(gathered / saved))


class Calibrations:
    """Kept in memory, and in the store where that can be written."""

    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._known: dict[str, Calibration] = {}
        self._said: set[str] = set()

    def get(self, eps: float, recall: float, rays: bool, probes: int | None = None) -> Calibration:
        store = self._coordinator.store
        gauged, probes = has_gauge(self._coordinator), probes or store.manifest.probes
        if gauged and probes:
            return Calibration("lsh", "the probes are fixed, so no recall is promised", probes)
        key = f"{'rays' if rays else 'points'}-{eps!r}-{recall!r}-{_METHOD}"
        if key not in self._known:
            if not gauged:
                found = Calibration("exact", "the centre is not in an interior of the polytope, so there is no gauge")
            elif (kept := store.recall_calibration(key)) is not None:
                found = Calibration(**kept)
            else:
                found = self._calibrate(eps, recall, rays)
                store.keep_calibration(key, asdict(found))
            self._known[key] = found
        return self._known[key]

    def for_batch(self, found: Calibration, count: float | None) -> Calibration:
        """What to do for `count` queries, if that is known."""
        if count is not None and 0 < count < found.least_batch:
            found = Calibration("exact", f"that is faster for fewer than {found.least_batch:,} queries")
        if found.path == "exact" and found.reason not in self._said:
            self._said.add(found.reason)
            logger.warning("LSH mode answers exactly here: %s", found.reason)
        return found

    def _calibrate(self, eps: float, recall: float, rays: bool) -> Calibration:
        # The rays' probes check their origins too, so they must keep the points' promise.
        origins = self.get(eps, recall, rays=False) if rays else None
        if origins is not None and origins.path == "exact":
            return origins
        with Job(f"calibrate LSH for {'rays' if rays else 'points'}", None, "", self._coordinator.runner.client):
            found = _measure(self._coordinator, eps, recall, rays)
        if origins is not None and found.path == "lsh":
            return replace(found, probes=max(found.probes, origins.probes))
        return found
