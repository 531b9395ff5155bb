"""Finding balls of similar reflections, such as one line's limits under each of a grid's outages.

It works on the codes, so that it needs no float64 row. Only the widths must be right: all else is a guess at speed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import LARGE, SMALL
from distmem.forms.dense.reflections import Reflections
from distmem.forms.dense.shard import SPARE_BYTES, leader_bytes
from distmem.forms.dense.whitening import Whitening
from distmem.jit.instruction_sets.layout import TILE

_LEAST_ROWS = 8  # in a ball. A smaller one saves less than its leader costs
_MOST_LEADERS = 8192  # bounds the time of the search for them
_SKETCH_DIMS = 32  # clusters are sought in a random projection. More dimensions are truer, and slower
_TRIALS = 128  # points on the boundary, which stand for the queries to come
_CLUSTER_RADIUS = 0.3  # within this, w.z differs from the leader's by at most so much at a typical trial point
_STEP_ENTRIES = 1 << 17  # of the arrays that are worked on at once, so that they stay in cache
# A quick test for clusters counts the near neighbours of a few rows, among a sample of the others.
_TESTED_ROWS = 64
_SAMPLE_ROWS = 2048  # or a sixteenth of the rows, if that is more
_LEAST_CLUSTERED_SHARE = 0.3
# Leaders are chosen from so many candidates at a time, until hardly any of those gathers enough rows.
_CANDIDATES = 256
_LEAST_GOOD_SHARE = 0.05
_SHELLS = (0.02, 0.1, 0.35)  # a cluster is cut where these shares of the queries reach its rows. The rest are loose
_VISIT_ROWS = TILE + 16  # what a visit costs beyond the ball's own rows: shared tiles, and idle lanes
# What a leader and a row of a visited ball cost a query, counted in loose rows.
_LEADER_COST = 2
_VISITED_ROW_COST = 1.3


class Grouping(NamedTuple):
    """Some of a shard's reflections, grouped into balls. Rows are given by their places in `Reflections`."""

    members: Array  # the balls' rows, ball by ball
    leaders: Array  # one to a ball
    ends: Array  # where each ball's rows end in `members`
    widths: Array  # (balls, 2): the leader's gain times the radius, and times the spread of `unit / r`
    rows_scanned: float  # by a query near the boundary, loose ones included


class _Decoded:
    """The whitened reflections, decoded from their codes as they are indexed."""

    def __init__(self, reflections: Reflections, n_dims: int) -> None:
        self.codes = reflections.codes
        self.gains = reflections.gains
        self.n_dims = n_dims

    def __getitem__(self, picks: Array | slice) -> Array:
        """Return w for these rows, to within `limits.error / gain`."""
        w = self.codes[picks, : self.n_dims].astype(np.float32)
        w -= 128
        w /= self.gains[picks, None]
        return w

    def parts(self) -> Iterator[slice]:
        """Return slices that cover all the rows, each small enough to stay in cache."""
        step = max(256, _STEP_ENTRIES // self.n_dims)
        return (slice(start, start + step) for start in range(0, len(self.gains), step))


def _squares(vectors: Array) -> Array:
    """Return the square of each vector's length."""
    return np.einsum("ij,ij->i", vectors, vectors)


def _nearest(points: Array, leaders: Array) -> tuple[Array, Array]:
    """Return each point's nearest leader, and the square of the distance to it."""
    nearest = np.empty(len(points), np.int64)
    squares = _squares(points)
    table = np.vstack([-2 * leaders.T, _squares(leaders)])
    step = max(64, _STEP_ENTRIES // len(leaders))
    for start in range(0, len(points), step):
        part = slice(start, start + step)
        scores = np.pad(points[part], [(0, 0), (0, 1)], constant_values=1) @ table
        nearest[part] = scores.argmin(axis=1)
        squares[part] += scores[np.arange(len(scores)), nearest[part]]
    return nearest, squares


def _has_clusters(w: _Decoded, rng: np.random.Generator) -> bool:
    """Say whether many rows have several others within a tenth of their length."""
    n = len(w.gains)
    picks = rng.choice(n, min(n, max(_SAMPLE_ROWS, n // 16)), replace=False)
    tested = w[picks[:_TESTED_ROWS]]
    neighbours = np.zeros(_TESTED_ROWS)
    for start in range(_TESTED_ROWS, len(picks), _SAMPLE_ROWS):
        others = w[np.sort(picks[start : start + _SAMPLE_ROWS])]
        # This is `|other - tested|^2 < 0.01 |tested|^2`, multiplied out.
        is_near = _squares(others)[:, None] - 2 * others @ tested.T < -0.99 * _squares(tested)
        neighbours += is_near.sum(axis=0)
    return bool(np.mean(neighbours * n / len(picks) >= _LEAST_ROWS) > _LEAST_CLUSTERED_SHARE)


def _sketch(w: _Decoded, frame: Whitening, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the rows in few dimensions, at about their own distances, and trial points on the shard's boundary.

    Half of the trials' directions are uniform in the user's coordinates, and half in the whitened ones.
    """
    d = w.n_dims
    trials = rng.standard_normal((_TRIALS, d))
    trials[::2] = trials[::2] * frame.backward if frame.backward.ndim == 1 else trials[::2] @ frame.backward
    trials = (trials / np.linalg.norm(trials, axis=1, keepdims=True)).astype(np.float32)
    basis = np.linalg.qr(rng.standard_normal((d, min(d, _SKETCH_DIMS))))[0]
    basis = (basis * np.sqrt(d / basis.shape[1])).astype(np.float32)
    sketch = np.empty((len(w.gains), basis.shape[1]), np.float32)
    gauges = np.zeros(_TRIALS, np.float32)
    for part in w.parts():
        decoded = w[part]
        sketch[part] = decoded @ basis
        gauges = np.maximum(gauges, (decoded @ trials.T).max(axis=0))
    bounded = gauges > SMALL
    return sketch, trials[bounded] / gauges[bounded, None]


def _cover(sketch: Array, radius: float, rng: np.random.Generator) -> Array:
    """Return rows that have most others within the radius, chosen greedily for as long as that goes well."""
    uncovered = rng.permutation(len(sketch))
    leaders: list[int] = []
    while len(uncovered) and len(leaders) < _MOST_LEADERS:
        candidates = uncovered[:_CANDIDATES]
        points = sketch[candidates]
        squares = _squares(points)
        are_near = squares[:, None] + squares - 2 * points @ points.T < radius**2
        apart = candidates[~np.tril(are_near, -1).any(axis=1)]  # those that are near no earlier candidate

        nearest, squares = _nearest(sketch[uncovered], sketch[apart])
        covered = squares < radius**2
        good = np.bincount(nearest[covered], minlength=len(apart)) >= _LEAST_ROWS
        covered[:_CANDIDATES] |= np.isin(candidates, apart)
        leaders.extend(apart[good])
        uncovered = uncovered[~covered]
        if good.mean() < _LEAST_GOOD_SHARE:
            break
    return np.array(leaders, np.int64)


def _clusters(sketch: Array, radius: float, rng: np.random.Generator) -> Array | None:
    """Return each row's leader, or None if there are none. A leader is the most central row about one of `_cover`'s."""
    leaders = _cover(sketch, radius, rng)
    if not len(leaders):
        return None
    nearest, squares = _nearest(sketch, sketch[leaders])
    near = np.flatnonzero(squares < radius**2)
    sums = [np.bincount(nearest[near], column, len(leaders)) for column in sketch[near].T]
    means = np.column_stack(sums) / np.maximum(np.bincount(nearest[near], minlength=len(leaders)), 1)[:, None]
    order = np.argsort(-_squares(sketch - means.astype(np.float32)[nearest]))
    leaders[nearest[order]] = order  # the last, and so the nearest, stays
    return leaders[nearest]


def _radii(w: _Decoded, leaders: Array, error: float) -> Array:
    """Return an upper bound on each row's true distance from its leader."""
    radii = np.empty(len(leaders))
    for part in w.parts():
        radii[part] = np.sqrt(_squares(w[part] - w[leaders[part]]))
    # Decoding in float32 errs by 2^-24 of a code, nearest is below 2^7. The sum of squares errs by d 2^-24.
    inexact = (error + 2.0**-15 * np.sqrt(w.n_dims)) * (1 / w.gains.astype(np.float64) + 1 / w.gains[leaders])
    return radii * (1 + w.n_dims * 2.0**-22) + inexact + 1e-18


def _spreads(reflections: Reflections, leader: Array) -> Array:
    """Return an upper bound on how far each row's `unit / r` is from its leader's, allowing for float32."""
    gains = reflections.gains.astype(np.float64)
    closeness = reflections.nearness / gains
    return np.abs(closeness - closeness[leader]) + 1e-6 * (closeness + closeness[leader]) + 2 * SMALL / gains


def _shells(radii: Array, cluster: Array, reached: Array) -> Array:
    """Return the shell of its cluster that each row is in, from 0 for the innermost. A loose row has `len(_SHELLS)`.

    `reached` has, for each cluster, the ascending radii from which on the trials reach into it.
    """
    n_clusters, n_trials = reached.shape
    shell = np.sum([radii > reached[cluster, int(share * n_trials)] for share in _SHELLS], axis=0)
    for inner in range(len(_SHELLS)):  # a shell of few rows joins the next, or the loose rows
        here = shell == inner
        too_few = np.bincount(cluster[here], minlength=n_clusters) < _LEAST_ROWS
        shell[here & too_few[cluster]] += 1
    return shell


def _descending_ranks(values: Array) -> Array:
    """Return each value's place in a stable sort from the greatest to the least."""
    return np.argsort(np.argsort(-values, kind="stable"))


def _in_largest_balls(keys: Array, n_rows: int, n_dims: int) -> Array:
    """Return a mask of the rows in as many of the largest balls as memory allows. Rows with one key make a ball."""
    most_balls = SPARE_BYTES * n_rows // leader_bytes(1, n_dims, with_arrays=True)
    _, ball, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    return _descending_ranks(sizes)[ball] < max(most_balls, 1)


def find_balls(reflections: Reflections, error: float, frame: Whitening, rng: np.random.Generator) -> Grouping | None:
    """Group similar reflections into balls, or return None if they do not cluster. `error` is `limits.error`.

    Each cluster is cut into shells about its leader, and each shell makes a ball.
    """
    w = _Decoded(reflections, len(frame.center))
    gains = reflections.gains.astype(np.float64)
    if not _has_clusters(w, rng):
        return None
    sketch, trials = _sketch(w, frame, rng)
    if len(trials) < _TRIALS // 4:  # the shard is unbounded in most directions, so there is too little to judge by
        return None
    trial_lengths = np.sqrt(_squares(trials))
    leader = _clusters(sketch, _CLUSTER_RADIUS / np.median(trial_lengths), rng)
    if leader is None:
        return None

    radii = _radii(w, leader, error)
    spreads = _spreads(reflections, leader)
    cluster_leaders, cluster = np.unique(leader, return_inverse=True)
    reached = np.sort((1 - w[cluster_leaders] @ trials.T) / trial_lengths, axis=1)
    shell = _shells(radii, cluster, reached)
    narrow = gains[leader] * np.maximum(1e3 * radii, spreads) < LARGE  # or the scan's float32 could overflow
    kept = np.flatnonzero((shell < len(_SHELLS)) & narrow)
    if not len(kept):
        return None

    # The keys put the balls of long leaders first, since those settle the most.
    rank = _descending_ranks(reflections.lengths[cluster_leaders])
    keys = rank[cluster[kept]] * len(_SHELLS) - shell[kept]
    large = _in_largest_balls(keys, len(gains), w.n_dims)
    keys = keys[large]
    order = np.argsort(keys, kind="stable")
    members = kept[large][order]
    starts = np.flatnonzero(np.diff(keys[order], prepend=-len(_SHELLS)))
    ends = np.append(starts[1:], len(members))
    leaders = leader[members[starts]]

    radius = np.maximum.reduceat(radii[members], starts)
    spread = np.maximum.reduceat(spreads[members], starts)
    widths = np.column_stack([radius, spread]) * gains[leaders, None] * (1 + 1e-5) + 1e-30  # rounded up, for float32
    visit_shares = (reached[cluster[leaders]] < radius[:, None]).mean(axis=1)
    n_loose = len(gains) - len(members)
    visited_rows = _VISITED_ROW_COST * visit_shares @ (ends - starts + _VISIT_ROWS)
    return Grouping(
        members=members,
        leaders=leaders,
        ends=ends.astype(np.int32),
        widths=widths.astype(np.float32),
        rows_scanned=float(n_loose + _LEADER_COST * len(ends) + visited_rows),
    )
