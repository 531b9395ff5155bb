"""How many probes LSH mode needs on this polytope, found by measurement."""

from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.coordinator.coordinator import Coordinator
from distmem.forms.dense.costs import gather_cycles, scan_cycles
from distmem.forms.dense.form import DenseForm
from distmem.forms.modes import Calibration, Modes, exit_times, lower_bound
from distmem.queries.contains import Contains
from distmem.queries.query import Query
from distmem.queries.shoot import Shoot

_METHOD = 2  # raise it when a change makes stored calibrations stale
_STREAM = 4  # tells the trial's random numbers from others of the same seed
_DOUBT = 1e-3  # the chance that a sample flatters the probes enough to break the promise
_WORTHWHILE = 0.7  # of the exact path's cost: for a smaller gain, exact answers are the better bargain
_CHEAP_CYCLES = 3000  # an exact query that costs less cannot be beaten by hashing
_PADDING = 1.3  # a bucket seldom fills its last tile
_CLOSE_ENOUGH = 0.05  # of the probes: the search for their least number ends within that


class _Costs(NamedTuple):
    """What the LSH tables cost a query, in CPU cycles."""

    probe: float  # to look into one bucket of each shard
    scan: float  # to test every row, were they all in buckets
    gather: float  # to fetch every row of one table, which each block must

    @classmethod
    def of(cls, form: DenseForm) -> "_Costs":
        n = form.n_rows
        d = form.n_dims
        per_row = _PADDING * scan_cycles(d)
        per_lookup = d / 4 + 40
        probe = (n >> form.manifest.bits) * per_row + per_lookup * len(form.shards)
        return cls(probe=probe, scan=n * per_row, gather=n * gather_cycles(d))


class _Trial:
    """Queries that are just far enough outside for the promise to cover them, in several kinds.

    Directions are uniform in the user's coordinates or in the whitened ones, which differ on a skewed
    polytope. Rays start at the centre, or at any depth. The promise must hold for each kind.
    """

    def __init__(self, coordinator: Coordinator[DenseForm], eps: float, size: int, rays: bool) -> None:
        form = coordinator.form
        center = form.center
        rng = np.random.default_rng([form.header.seed, _STREAM])
        self._coordinator = coordinator
        self._eps = eps

        def directions() -> Array:
            plain, white = rng.standard_normal((2, size, form.n_dims))
            return np.vstack([plain, form.shaped(white)])

        v = directions()
        kinds = np.repeat([0, 1], size)
        centres = np.broadcast_to(center, v.shape)
        t = exit_times(coordinator, center, centres, v, eps)
        bounded = np.isfinite(t)
        self._v: Array | None = None
        if not rays:
            self._x = center + v[bounded] * t[bounded, None]
            self._kinds = kinds[bounded]
            return

        depths = np.where(bounded, t / (1 + eps), 0) * rng.random(len(t)) ** 0.25  # mostly near the boundary
        origins = center + v * depths[:, None]
        onward = directions()
        self._x = np.vstack([centres, origins])
        self._v = np.vstack([v, onward])
        self._longest = np.concatenate([t, exit_times(coordinator, center, origins, onward, eps)])
        self._kinds = np.concatenate([kinds, kinds + 2])

    def attempt(self, probes: int, recall: float) -> Calibration | None:
        """Try this many probes. None says that they are not shown to reach the recall."""
        query: Query = Contains(probes=probes)
        if self._v is not None:
            query = Shoot(assume_inside=True, probes=probes, eps=self._eps)
        columns, tally = self._coordinator.answer(query, self._x, self._v)
        kept_promise = ~columns["inside"] if self._v is None else columns["t"] <= self._longest

        trials = np.bincount(self._kinds, minlength=2)
        successes = np.bincount(self._kinds, kept_promise, minlength=2).astype(int)
        if min(lower_bound(won, tried, _DOUBT) for won, tried in zip(successes, trials, strict=True)) < recall:
            return None
        share_of_rows = tally.probed / len(self._kinds) / self._coordinator.form.n_rows
        return Calibration("lsh", "calibrated", probes, float((successes / trials).min()), share_of_rows)


def _fewest_probes(trial: _Trial, recall: float, first: int, most: int) -> Calibration | None:
    """Double the probes until they reach the recall, and then bisect."""
    low = 0
    high = min(first, most)
    best = trial.attempt(high, recall)
    while best is None:
        if high == most:
            return None
        low = high
        high = min(2 * high, most)
        best = trial.attempt(high, recall)
    while high - low > max(1, _CLOSE_ENOUGH * high):
        middle = (low + high) // 2
        better = trial.attempt(middle, recall)
        if better is None:
            low = middle
        else:
            best = better
            high = middle
    return best


def measure(coordinator: Coordinator[DenseForm], eps: float, recall: float, rays: bool) -> Calibration:
    """Find the probes that keep the promise, or why the exact path is the better choice."""
    form = coordinator.form
    costs = _Costs.of(form)
    exact_cycles = form.pass_cost(Contains()).cycles
    most_probes = int(_WORTHWHILE * exact_cycles / costs.probe)
    size = int(np.clip(50 / max(1 - recall, 1e-9), 2000, 20_000))  # enough to expect 50 misses at that recall
    if exact_cycles < _CHEAP_CYCLES or most_probes < 1:
        return Calibration("exact", "the exact path already looks at few rows")
    if lower_bound(size, size, _DOUBT) < recall:
        return Calibration("exact", f"a recall of {recall} is too high to be shown by sampling")

    best = _fewest_probes(_Trial(coordinator, eps, size, rays), recall, form.manifest.tables, most_probes)
    if best is None:
        return Calibration("exact", f"LSH does not reach a recall of {recall} for less than the exact path costs")
    share = best.share_of_rows or 0
    saved = _WORTHWHILE * exact_cycles - share * costs.scan
    if saved <= 0:
        return Calibration("exact", f"LSH would look at {share:.0%} of the rows, which is no faster")

    # Alone, a query pays for gathering its own buckets, and all of them if it is inside. A batch makes two blocks or
    # more, which each gather every table.
    if max(share, best.probes / (1 << form.manifest.bits)) * costs.gather < saved:
        return best
    gathered = 2 * form.manifest.tables * (2 if rays else 1) * costs.gather
    return replace(best, least_batch=int(gathered / saved))


class DenseModes(Modes):
    """The modes of a dense index. A calibration is kept in memory, and in the store where that can be written."""

    def __init__(self, coordinator: Coordinator[DenseForm]) -> None:
        super().__init__("the centre is not in an interior of the polytope, so there is no gauge")
        self._coordinator = coordinator
        self._known: dict[str, Calibration] = {}

    @property
    def gauge_center(self) -> Array | None:
        form = self._coordinator.form
        depth = form.manifest.depth
        return form.center if form.manifest.shape == "full" and (depth is None or depth > 0) else None

    def _calibrate(self, eps: float, recall: float, rays: bool, probes: int | None) -> Calibration:
        form = self._coordinator.form
        if self.gauge_center is None:
            return super()._calibrate(eps, recall, rays, probes)
        fixed = probes or form.manifest.probes
        if fixed:
            return Calibration("lsh", "the probes are fixed, so no recall is promised", fixed)

        key = f"{'rays' if rays else 'points'}-{eps!r}-{recall!r}-{_METHOD}"
        if key not in self._known:
            fields = form.store.recall(key)
            if fields is None:
                fields = asdict(self._for_rays(eps, recall) if rays else self._measured(eps, recall, rays=False))
                form.store.keep(key, fields)
            self._known[key] = Calibration(**fields)
        return self._known[key]

    def _measured(self, eps: float, recall: float, rays: bool) -> Calibration:
        with self._coordinator.job(f"calibrate LSH for {'rays' if rays else 'points'}"):
            return measure(self._coordinator, eps, recall, rays)

    def _for_rays(self, eps: float, recall: float) -> Calibration:
        """The rays' probes check their origins too, so they must also keep the points' promise."""
        for_points = self._calibrate(eps, recall, False, None)
        if for_points.path != "lsh":
            return for_points
        for_rays = self._measured(eps, recall, rays=True)
        if for_rays.path != "lsh":
            return for_rays
        return replace(for_rays, probes=max(for_rays.probes, for_points.probes))
