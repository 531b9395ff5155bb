"""Finding balls of similar reflections, such as one line's limits under each of a grid's outages.

It works on the codes, so that it needs no float64 row. Only the widths must be right: all else is a guess at speed.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distmem._types import Array
from distmem.forms.dense.kernels.records import SMALL
from distmem.forms.dense.shard import SPARE_BYTES, leader_bytes
from distmem.forms.dense.whitening import Frame
from distmem.jit.instruction_sets.layout import TILE

_LEAST_ROWS = 8  # in a ball
_MOST_LEADERS = 8192
_SKETCH_DIMS = 32
_TRIALS = 128
_SHELLS = (0.02, 0.1, 0.35)  # a cluster is cut where these shares of the queries reach its rows. The rest are loose
_VISIT_ROWS = TILE + 16  # what a visit costs beyond the ball's own rows: shared tiles, and idle lanes


class Found(NamedTuple):
    members: Array  # the balls' rows, ball by ball
    leaders: Array  # one to a ball
    ends: Array
    widths: Array  # (balls, 2): the leader's gain times the radius, and times the spread of `unit / r`
    rows_scanned: float  # by a query near the boundary, loose ones included


class _Codes:
    def __init__(self, reflections: dict[str, Array], n_dims: int) -> None:
        self.codes = reflections["codes"]
        self.gains = reflections["gains"]
        self.n_dims = n_dims

    def __getitem__(self, picks: Array | slice) -> Array:
        """w, to within `limits.error / gain`."""
        w = self.codes[picks, : self.n_dims].astype(np.float32)
        w -= 128
        w /= self.gains[picks, None]
        return w

    def parts(self) -> Iterator[slice]:
        step = max(256, (1 << 17) // self.n_dims)
        return (slice(start, start + step) for start in range(0, len(self.gains), step))


def _squares(vectors: Array) -> Array:
    return np.einsum("ij,ij->i", vectors, vectors)


def _nearest(points: Array, leaders: Array) -> tuple[Array, Array]:
    """Each point's nearest leader, and the square of its distance."""
    which = np.empty(len(points), np.int64)
    squares = _squares(points)
    table = np.vstack([-2 * leaders.T, _squares(leaders)])
    step = max(64, (1 << 17) // len(leaders))
    for start in range(0, len(points), step):
        part = slice(start, start + step)
        scores = np.pad(points[part], [(0, 0), (0, 1)], constant_values=1) @ table
        which[part] = scores.argmin(axis=1)
        squares[part] += scores[np.arange(len(scores)), which[part]]
    return which, squares


def _has_clusters(w: _Codes, rng: np.random.Generator) -> bool:
    """Whether many rows have several others within a tenth of their length."""
    n = len(w.gains)
    picks = rng.choice(n, min(n, max(2048, n // 16)), replace=False)
    tried = w[picks[:64]]
    counts = np.zeros(64)
    for start in range(64, len(picks), 2048):
        others = w[np.sort(picks[start : start + 2048])]
        counts += (_squares(others)[:, None] - 2 * others @ tried.T < -0.99 * _squares(tried)).sum(axis=0)
    return bool(np.mean(counts * n / len(picks) >= _LEAST_ROWS) > 0.3)


def _sketch(w: _Codes, frame: Frame, rng: np.random.Generator) -> tuple[Array, Array]:
    """The rows in few dimensions, at about their own distances; and trial points on the shard's boundary."""
    d = w.n_dims
    trials = rng.standard_normal((_TRIALS, d))
    trials[::2] = trials[::2] * frame.backward if frame.backward.ndim == 1 else trials[::2] @ frame.backward
    trials = (trials / np.linalg.norm(trials, axis=1, keepdims=True)).astype(np.float32)
    basis = np.linalg.qr(rng.standard_normal((d, min(d, _SKETCH_DIMS))))[0]
    basis = (basis * np.sqrt(d / basis.shape[1])).astype(np.float32)
    sketch = np.empty((len(w.gains), basis.shape[1]), np.float32)
    gauges = np.zeros(_TRIALS, np.float32)
    for part in w.parts():
        sketch[part] = (some := w[part]) @ basis
        gauges = np.maximum(gauges, (some @ trials.T).max(axis=0))
    return sketch, trials[gauges > SMALL] / gauges[gauges > SMALL, None]


def _cover(sketch: Array, radius: float, rng: np.random.Generator) -> Array:
    """Rows that have most others within the radius, chosen greedily while that goes well."""
    left = rng.permutation(len(sketch))
    leaders = list[int]()
    while len(left) and len(leaders) < _MOST_LEADERS:
        tried = sketch[left[:256]]
        squares = _squares(tried)
        fresh = left[:256][~np.tril(squares[:, None] + squares - 2 * tried @ tried.T < radius**2, -1).any(axis=1)]
        which, squares = _nearest(sketch[left], sketch[fresh])
        covered = squares < radius**2
        good = np.bincount(which[covered], minlength=len(fresh)) >= _LEAST_ROWS
        covered[:256] |= np.isin(left[:256], fresh)
        leaders = [*leaders, *fresh[good]]
        left = left[~covered]
        if good.mean() < 0.05:
            break
    return np.array(leaders, np.int64)


def _clusters(sketch: Array, radius: float, rng: np.random.Generator) -> Array | None:
    """Each row's leader: the most central of the rows about one of `_cover`'s."""
    if not len(leaders := _cover(sketch, radius, rng)):
        return None
    which, squares = _nearest(sketch, sketch[leaders])
    near = np.flatnonzero(squares < radius**2)
    sums = [np.bincount(which[near], column, len(leaders)) for column in sketch[near].T]
    means = np.column_stack(sums) / np.maximum(np.bincount(which[near], minlength=len(leaders)), 1)[:, None]
    order = np.argsort(-_squares(sketch - means.astype(np.float32)[which]))
    leaders[which[order]] = order  # the last, and so the nearest, stays
    return leaders[which]


def _radii(w: _Codes, leaders: Array, error: float) -> Array:
    """At least each row's true distance from its leader."""
    radii = np.empty(len(leaders))
    for part in w.parts():
        radii[part] = np.sqrt(_squares(w[part] - w[leaders[part]]))
    # Decoding in float32 errs by 2^-24 of a code, which is below 2^7. The sum of squares errs by d 2^-24.
    inexact = (error + 2.0**-15 * np.sqrt(w.n_dims)) * (1 / w.gains.astype(np.float64) + 1 / w.gains[leaders])
    return radii * (1 + w.n_dims * 2.0**-22) + inexact + 1e-18


def find_balls(reflections: dict[str, Array], error: float, frame: Frame, rng: np.random.Generator) -> Found | None:
    """`error` is `limits.error`."""
    w = _Codes(reflections, len(frame.center))
    gains = reflections["gains"].astype(np.float64)
    if not _has_clusters(w, rng):
        return None
    sketch, trials = _sketch(w, frame, rng)
    if len(trials) < _TRIALS // 4:
        return None
    sizes = np.sqrt(_squares(trials))
    if (leader := _clusters(sketch, 0.3 / np.median(sizes), rng)) is None:
        return None
    radii = _radii(w, leader, error)
    closeness = reflections["nearness"] / gains
    spreads = np.abs(closeness - closeness[leader]) + 1e-6 * (closeness + closeness[leader]) + 2 * SMALL / gains
    heads, cluster = np.unique(leader, return_inverse=True)
    # The radius from which on each trial reaches into each cluster, ascending.
    reached = np.sort((1 - w[heads] @ trials.T) / sizes, axis=1)
    shell = np.sum([radii > reached[cluster, int(share * len(trials))] for share in _SHELLS], axis=0)
    for inner in range(len(_SHELLS)):  # a ball of few rows joins the next, or the loose rows
        here = shell == inner
        shell[here & (np.bincount(cluster[here], minlength=len(heads)) < _LEAST_ROWS)[cluster]] += 1
    # Greater widths could overflow the scan's float32.
    kept = np.flatnonzero((shell < len(_SHELLS)) & (gains[leader] * np.maximum(1e3 * radii, spreads) < 1e12))
    if not len(kept):
        return None
    # Long leaders first, since they settle the most.
    rank = np.argsort(np.argsort(-reflections["lengths"][heads], kind="stable"))
    keys = rank[cluster[kept]] * len(_SHELLS) - shell[kept]
    # The smallest go first, where their leaders would take more memory than the rows may.
    most = SPARE_BYTES * len(gains) // leader_bytes(1, w.n_dims, with_arrays=True)
    places, counts = np.unique(keys, return_inverse=True, return_counts=True)[1:]
    large = np.argsort(np.argsort(-counts, kind="stable"))[places] < max(most, 1)
    kept = kept[large]
    keys = keys[large]
    members = kept[order := np.argsort(keys, kind="stable")]
    starts = np.flatnonzero(np.diff(keys[order], prepend=-len(_SHELLS)))
    ends = np.append(starts[1:], len(members))
    leaders = leader[members[starts]]
    radius, spread = (np.maximum.reduceat(each[members], starts) for each in (radii, spreads))
    shares = (reached[cluster[leaders]] < radius[:, None]).mean(axis=1)
    scanned = len(gains) - len(members) + 2 * len(ends) + 1.3 * shares @ (ends - starts + _VISIT_ROWS)
    widths = np.column_stack([radius, spread]) * gains[leaders, None] * (1 + 1e-5) + 1e-30
    return Found(members, leaders, ends.astype(np.int32), widths.astype(np.float32), float(scanned))
